"""A clickhouse:// URL: whether it asks for TLS, and which of its options are the driver's or the server's."""

from __future__ import annotations

import re
from typing import Any
from urllib.parse import parse_qsl, unquote, urlsplit

from subduck.engines.refusals import step_failed
from subduck.errors import ArgumentError, import_extra
from subduck.sources.secrets import MALFORMED_URL, has_unescaped_password, without_password

# An option without a value is on.
_FLAG = {
    **dict.fromkeys(("", "1", "true", "t", "yes", "y", "on"), True),
    **dict.fromkeys(("0", "false", "f", "no", "n", "off"), False),
}
_MODE = {
    **dict.fromkeys(("require", "required", "strict", "verify-ca", "verify-full"), True),
    **dict.fromkeys(("disable", "disabled"), False),
}
_PROTOCOL = {"https": True, "http": False}
# How ClickHouse's various drivers ask for TLS, in lower case and without underscores.
_TLS_OPTIONS = {
    **dict.fromkeys(("secure", "ssl", "tls", "https", "usessl", "usetls"), _FLAG),
    **dict.fromkeys(("protocol", "interface", "scheme"), _PROTOCOL),
    "sslmode": _MODE,
}
# An option that looks like this is not a server setting. The server would say so only after it had the password.
_ABOUT_TLS = re.compile(r"secur(?!ity)|(?<!lo)ssl|tls|https|encrypt|cert(?!ain)|^verify$|skipverify")
_CERTIFICATES = ("ca_cert", "client_cert", "client_cert_key")
_TIMEOUTS = ("connect_timeout", "send_receive_timeout")


def _seconds(name: str, value: str) -> int:
    if not value.isdecimal() or not int(value):
        raise ArgumentError(f"The URL's {name} must be a positive whole number of seconds, as in {name}=3600.")
    return int(value)


def _unknown_tls_option(name: str) -> ArgumentError:
    # The value is left out, since a stray & in a password would make it part of one.
    return ArgumentError(
        f"It is not clear whether the URL's option {name!r} asks for TLS, so no connection was made. Write "
        "secure=true or secure=false. For other options of TLS, pass a client from clickhouse_connect.get_client."
    )


def client_arguments(query: str) -> dict[str, Any]:
    """Return the arguments of the driver's `get_client` for the part of a URL after its question mark."""
    arguments: dict[str, Any] = {}
    settings: dict[str, str] = {}
    wants_tls: set[bool] = set()
    for name, value in parse_qsl(query, keep_blank_values=True):
        plain = re.sub(r"[\s_-]", "", name.lower())
        if name in _TIMEOUTS:
            arguments[name] = _seconds(name, value)
        elif name in _CERTIFICATES:
            arguments[name] = value
            wants_tls.add(True)
        elif value.lower() in _TLS_OPTIONS.get(plain, ()):
            wants_tls.add(_TLS_OPTIONS[plain][value.lower()])
        elif plain in _TLS_OPTIONS or _ABOUT_TLS.search(plain):
            raise _unknown_tls_option(name)
        elif value:
            settings[name] = value
    if len(wants_tls) > 1:
        raise ArgumentError("The URL's options ask both for TLS and for none. Keep only secure=true or secure=false.")
    return arguments | {"secure": True in wants_tls, "settings": settings}


def connect_to(url: str) -> Any:
    driver = import_extra("clickhouse_connect", "clickhouse")
    reason = MALFORMED_URL
    if not has_unescaped_password(url):
        address, _, query = url.partition("?")
        arguments = client_arguments(query)
        try:
            # The driver's early versions do not undo the percent-encoding of a password.
            password = unquote(urlsplit(address).password or "")
            return driver.get_client(dsn=address, password=password, **arguments)
        except (driver.driver.exceptions.Error, ValueError) as error:
            reason = without_password(str(error).strip(), url)
    raise step_failed("connect", "clickhouse", reason)
