"""A trino:// URL, in the form that SQLAlchemy and Ibis take."""

from __future__ import annotations

import getpass
import json
from collections.abc import Callable
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from subduck.engines.refusals import step_failed
from subduck.errors import ArgumentError, import_extra, listing
from subduck.sources.secrets import MALFORMED_URL, has_unescaped_password


def _scheme(text: str) -> str:
    if text not in ("http", "https"):
        raise ValueError
    return text


def _seconds(text: str) -> float:
    if not 0 < float(text) < float("inf"):
        raise ValueError
    return float(text)


def _header(text: str) -> str:
    """Return text that HTTP can carry in a header, which only Latin-1 can be."""
    return text.encode("latin-1").decode("latin-1")


def _flag_or_path(text: str) -> bool | str:
    return {"true": True, "false": False}.get(text.lower(), text)


# Each option has the name of an argument of the driver, and this function to read its value.
_OPTIONS: dict[str, Callable[[str], object]] = {
    "http_scheme": _scheme,
    "verify": _flag_or_path,
    "source": _header,
    "timezone": str,
    "session_properties": lambda text: dict(json.loads(text)),
    "request_timeout": _seconds,
}


def _options(query: str) -> dict[str, Any]:
    options = {}
    for name, text in parse_qsl(query, keep_blank_values=True):
        # A value is never shown, since a stray & in a password would make it part of one.
        if name not in _OPTIONS:
            raise ArgumentError(
                f"A trino:// URL takes the options {listing(list(_OPTIONS))}, and not {name!r}. For any other, pass a "
                "connection from trino.dbapi.connect."
            )
        try:
            options[name] = _OPTIONS[name](text)
        except (ValueError, TypeError):
            raise ArgumentError(f"The URL's {name} has a value that the driver does not take.") from None
    return options


def connect_to(url: str) -> Any:
    """Return a connection. The driver sends nothing until the first statement."""
    driver = import_extra("trino", "trino")
    try:
        parts = urlsplit(url)
        port = parts.port
    except ValueError:
        parts = None
    if parts is None or not parts.hostname or has_unescaped_password(url):
        raise step_failed("connect", "trino", MALFORMED_URL)
    names = [unquote(name) for name in parts.path.split("/") if name]
    if len(names) > 2:
        raise ArgumentError("A trino:// URL ends in /catalog/schema. Pass the table's name as the data.")
    options = _options(parts.query)
    user = unquote(parts.username or "") or getpass.getuser()
    if max(map(ord, user)) > 255:
        raise ArgumentError("Trino's client sends a user's name in Latin-1, and the URL's has other characters.")
    needs_tls = parts.password or "verify" in options
    if needs_tls and options.setdefault("http_scheme", "https") != "https":
        raise ArgumentError("A password and the option verify need TLS. Leave http_scheme=http out of the URL.")
    if parts.password:
        options["auth"] = driver.auth.BasicAuthentication(user, unquote(parts.password))
    place = dict(zip(("catalog", "schema"), names, strict=False))
    # The driver reads the host as a URL's, in which an IPv6 address needs its brackets.
    host = f"[{parts.hostname}]" if ":" in parts.hostname else parts.hostname
    try:
        return driver.dbapi.connect(host=host, port=port, user=user, **place, **options)
    except (KeyError, ValueError):
        raise ArgumentError("The URL's timezone is not known. Give a name such as Europe/Berlin.") from None
