"""How a statement, its settings and its lent tables reach ClickHouse: through chdb, or through a client."""

from __future__ import annotations

import os
import uuid
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

from subduck.engines import ctrl_c
from subduck.engines.clickhouse_dialect import CLICKHOUSE
from subduck.engines.clickhouse_settings import Settings
from subduck.engines.scratch import Scratch
from subduck.errors import import_extra
from subduck.trees import nodes as sql

# A server takes 131,072 bytes in one field of a form.
_FIELD_BYTES = 100_000


@dataclass(frozen=True)
class LentTable:
    content: bytes  # an Arrow file
    structure: str  # its columns and their types


class Channel(ABC):
    errors: tuple[type[Exception], ...]

    def __init__(self, con: Any) -> None:
        self._con = con
        self.lent: dict[str, LentTable] = {}

    @abstractmethod
    def run(self, text: str, settings: Settings, *, has_result: bool) -> bytes:
        """Run a statement and return its result as an Arrow file.

        Unlike a stream, a file cannot be read if it was cut short.
        """

    def lend(self, name: str, table: LentTable) -> None:
        self.lent[name] = table

    def take_back(self, name: str) -> None:
        del self.lent[name]

    def file_of(self, name: str) -> str | None:
        """Return the path from which a statement must read a table, or None if it is not lent as a file."""
        return None

    def close(self) -> None:  # noqa: B027 (only files need it)
        """Remove what is left of the lent tables."""


class _InProcess(Channel):
    """A channel to chdb, which takes no external data but can read local files."""

    def __init__(self, con: Any) -> None:
        super().__init__(con)
        self._scratch = Scratch()

    def _path(self, name: str) -> str:
        return os.path.join(self._scratch.path("lend"), name)

    def lend(self, name: str, table: LentTable) -> None:
        with self._scratch.explaining("lend"), open(self._path(name), "wb") as file:
            file.write(table.content)
        super().lend(name, table)

    def take_back(self, name: str) -> None:
        super().take_back(name)
        with suppress(OSError):
            os.remove(self._path(name))

    def file_of(self, name: str) -> str | None:
        return self._path(name) if name in self.lent else None

    def close(self) -> None:
        self._scratch.remove()


class ChdbSession(_InProcess):
    errors = (RuntimeError,)

    def _set(self, values: Mapping[str, str | None]) -> None:
        assignments = [
            f"{name} = {'DEFAULT' if value is None else CLICKHOUSE.render(sql.text(value))}"
            for name, value in values.items()
        ]
        if assignments:
            self._con.query(f"SET {', '.join(assignments)}")

    def run(self, text: str, settings: Settings, *, has_result: bool) -> bytes:
        # A SETTINGS clause would come too late for the limits of the parser, so the session itself is changed.
        with ctrl_c.held_back():
            self._set(settings.chosen)
            try:
                return bytes(self._con.query(text, "Arrow").bytes())
            finally:
                self._set(settings.replaced())


def _driver() -> Any:
    return import_extra("clickhouse_connect.driver", "clickhouse")


class ChdbClient(_InProcess):
    """clickhouse-connect's client with chdb beneath it."""

    def __init__(self, con: Any) -> None:
        super().__init__(con)
        self.errors = (_driver().exceptions.Error,)

    def run(self, text: str, settings: Settings, *, has_result: bool) -> bytes:
        with ctrl_c.held_back():
            return bytes(self._con.raw_query(text, settings=dict(settings.chosen), fmt="Arrow" if has_result else None))


class _RepeatedName(str):
    """The name of a field that a form has several times.

    The driver keeps fields in a dict, so no two of these names may be equal.
    """

    __eq__ = object.__eq__
    __hash__ = object.__hash__


class _Form:
    """Lent tables and the rest of a statement, in the shape of the driver's `ExternalData`.

    With external data the driver puts the statement in the URL, which servers and proxies keep short. But a server
    joins all fields called `query`, those of the URL first, so the statement can go on in the body.
    """

    def __init__(self, rest: str, tables: Mapping[str, LentTable]) -> None:
        self.query_params: dict[str, str] = {}
        self.form_data: dict[str, object] = {}
        encoded = rest.encode()
        for start in range(0, len(encoded), _FIELD_BYTES):
            self.form_data[_RepeatedName("query")] = encoded[start : start + _FIELD_BYTES]
        for name, table in tables.items():
            # The server reads a file as it arrives, so its format and structure must come before it.
            self.form_data[f"{name}_format"] = "Arrow"
            self.form_data[f"{name}_structure"] = table.structure
            self.form_data[name] = (name, table.content, "application/octet-stream")


class HttpClient(Channel):
    def __init__(self, con: Any) -> None:
        super().__init__(con)
        self.errors = (_driver().exceptions.Error,)

    def run(self, text: str, settings: Settings, *, has_result: bool) -> bytes:
        if has_result:
            text += "\n FORMAT Arrow"
        form = None
        tables = {name: table for name, table in self.lent.items() if name in text}
        # A client that always sends forms would put the whole statement in one field.
        if tables or getattr(self._con, "form_encode_query_params", False):
            text, space, rest = text.partition(" ")
            form = _Form(space + rest, tables)
        query_id = str(uuid.uuid4())
        options = settings.chosen | {"query_id": query_id}
        try:
            return bytes(self._con.raw_query(text, settings=options, external_data=form))
        except (KeyboardInterrupt, _driver().exceptions.OperationalError):
            self._kill(query_id)
            raise

    def _kill(self, query_id: str) -> None:
        """Stop a statement that nobody waits for. A server would run it to its end, and keep its session locked."""
        text = f"KILL QUERY WHERE query_id = {CLICKHOUSE.render(sql.text(query_id))} SYNC"
        with suppress(*self.errors):
            self._con.raw_query(text, settings={"session_id": str(uuid.uuid4())})
