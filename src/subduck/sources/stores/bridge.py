"""A store as a file system that DuckDB can read. This imports fsspec, which is optional."""

from __future__ import annotations

import datetime
import io
import threading
import zlib
from typing import Any

from fsspec import AbstractFileSystem

from subduck.sources.stores.storage import Storage
from subduck.sources.stores.store import Store


class _Reader(io.RawIOBase):
    def __init__(self, store: Store, url: str) -> None:
        self._store = store
        self._url = url
        self._position = 0
        # DuckDB's threads share one file, and each seeks and then reads without a lock. A read must start where its
        # own thread sought, and only a read that follows no seek goes on from the last.
        self._sought = threading.local()

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origins = {io.SEEK_SET: 0, io.SEEK_CUR: self._position, io.SEEK_END: self._store.file(self._url).size}
        position = origins[whence] + offset
        self._sought.position = position
        self._position = position
        return position

    def tell(self) -> int:
        return self._position

    def read(self, size: int = -1) -> bytes:
        start = vars(self._sought).pop("position", self._position)
        content = self._store.read(self._url, start, self._store.file(self._url).size if size < 0 else size)
        self._position = start + len(content)
        return content


class Bridge(AbstractFileSystem):  # type: ignore[misc]
    cachable = False

    def __init__(self, scheme: str, storage: Storage) -> None:
        super().__init__()
        self.protocol = (scheme,)
        self._store_of = storage.store

    @classmethod
    def _strip_protocol(cls, path: str) -> str:
        return path

    def glob(self, path: str, **_: Any) -> list[str]:
        return self._store_of(path).matching(path)

    def info(self, path: str, **_: Any) -> dict[str, Any]:
        return {"name": path, "type": "file", "size": self._store_of(path).file(path).size}

    def modified(self, path: str) -> datetime.datetime:
        """Return a past time that stands for the file's version.

        DuckDB checks its caches by this, and a store's own times are too coarse to tell two versions apart.
        """
        seconds = 1 + zlib.crc32(self._store_of(path).file(path).version.encode()) % 2**30
        return datetime.datetime.fromtimestamp(seconds, datetime.UTC)

    def _open(self, path: str, mode: str = "rb", **_: Any) -> _Reader:
        if mode != "rb":
            raise io.UnsupportedOperation("This file system only reads.")
        return _Reader(self._store_of(path), path)
