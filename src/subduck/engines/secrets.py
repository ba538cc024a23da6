"""Passwords and keys in URLs and connection strings, as far as they can be recognised."""

from __future__ import annotations

import re

_KEY = r"\b(?:\w*(?:password|passwd|secret)\w*|pwd|\w*token|sig|signature|credential|\w*(?:api|account|access)_?key)"
_NAMED_ARGUMENT = rf"({_KEY}\s*(?::=|=>)\s*')[^']+"
_SECRETS = re.compile(
    r"(://[^/:@\s']*:)[^\s']*(?=@)"
    r"|(\bhttps?://)[^/:@\s']+(?=@)"
    rf"|({_KEY}\s*=\s*)''[^']+''"
    rf"|{_NAMED_ARGUMENT}"
    rf"|({_KEY}=)[^\s&';]+",
    re.IGNORECASE,
)
# In SQL this would be a comparison, but inside a string it is a setting.
_SETTING = re.compile(rf"({_KEY}\s*=\s*)(?:''?[^']+''?|[^\s&';]+)", re.IGNORECASE)
_STRING = re.compile(r"'(?:[^']|'')*+'|\$(\w*)\$.*?\$\1\$", re.DOTALL)


def _hidden(match: re.Match[str]) -> str:
    return f"{match[match.lastindex or 0]}***"


def redact(text: str) -> str:
    """For logs and messages. No list of patterns is complete, so what is saved does not rely on this."""
    text = _SECRETS.sub(_hidden, text)
    return _STRING.sub(lambda string: _SETTING.sub(_hidden, string[0]), text)


def holds_secret(value: str) -> bool:
    """Whether a URL, or the content of a string in SQL, does."""
    return bool(_SECRETS.search(value) or _SETTING.search(value))


def names_secret(written: str) -> bool:
    """Whether SQL passes one as a named argument."""
    return re.search(_NAMED_ARGUMENT, written, re.IGNORECASE) is not None
