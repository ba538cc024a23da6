"""Passwords and keys in URLs and connection strings, as far as they can be recognised."""

from __future__ import annotations

import re
from urllib.parse import unquote

MALFORMED_URL = "the URL is malformed. Percent-encode any special characters in the password."
_KEY = r"\b(?:\w*(?:password|passwd|secret)\w*|pwd|\w*token|sig|signature|credential|\w*(?:api|account|access)_?key)"
# Every pattern below needs one of these. Looking for them first is far quicker, and most statements have none.
_HINTS = ("://", "passw", "secret", "pwd", "token", "sig", "credential", "api", "account", "access")
_NAMED_ARGUMENT = rf"({_KEY}\s*(?::=|=>)\s*')[^']+"
_SECRETS = re.compile(
    r"(://[^/:@\s']*:)[^\s']*(?=@)"
    r"|(\bhttps?://)[^/:@\s']+(?=@)"
    rf"|({_KEY}\s*=\s*)''[^']+''"
    rf"|{_NAMED_ARGUMENT}"
    rf"|({_KEY}=)[^\s&';]+",
    re.IGNORECASE,
)
# In SQL, `password = x` is a comparison. Inside a string it is a setting, so this is applied only there.
_SETTING = re.compile(rf"({_KEY}\s*=\s*)(?:''?[^']+''?|[^\s&';]+)", re.IGNORECASE)
_STRING = re.compile(r"'(?:[^']|'')*+'|\$(\w*)\$.*?\$\1\$", re.DOTALL)


def _hidden(match: re.Match[str]) -> str:
    return f"{match[match.lastindex or 0]}***"


def redact(text: str) -> str:
    """Return the text with recognisable secrets masked, for logs and messages.

    No list of patterns is complete, so what is saved does not rely on this.
    """
    lowered = text.casefold()
    if text.isascii() and not any(hint in lowered for hint in _HINTS):
        return text
    text = _SECRETS.sub(_hidden, text)
    return _STRING.sub(lambda string: _SETTING.sub(_hidden, string[0]), text)


def _password_of(url: str) -> str:
    return url.partition("://")[2].rpartition("@")[0].partition(":")[2]


def has_unescaped_password(url: str) -> bool:
    """Return whether the URL's password holds a character that should be percent-encoded.

    A driver would take part of such a password for the host, and quote it in its error.
    """
    return any(mark in _password_of(url) for mark in "@/?#")


def without_password(message: str, url: str) -> str:
    message = message.replace(url, redact(url))
    for secret in {_password_of(url), unquote(_password_of(url))} - {""}:
        message = message.replace(secret, "***")
    return message


def holds_secret(value: str) -> bool:
    """Return whether a URL, or the content of a string in SQL, holds a secret."""
    return bool(_SECRETS.search(value) or _SETTING.search(value))


def names_secret(written: str) -> bool:
    """Return whether SQL passes a secret as a named argument."""
    return re.search(_NAMED_ARGUMENT, written, re.IGNORECASE) is not None
