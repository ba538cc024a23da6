"""A call's own folder inside the system's temporary one."""

from __future__ import annotations

import errno
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

from subduck.errors import EngineError

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def temporary_folder_error(reason: str, step: str) -> EngineError:
    # Python sets `tempdir` once it has found a folder. If it found none, the reason lists those that it tried.
    folder = "" if tempfile.tempdir is None else f" {tempfile.gettempdir()!r}"
    return EngineError(
        f"The temporary folder{folder} cannot be written ({reason}). Make room in it, or name another folder in the "
        "environment variable TMPDIR before Python starts, or in tempfile.tempdir.",
        step,
    )


class Scratch:
    """A private folder that is made when it is first needed."""

    def __init__(self) -> None:
        self._folder: tempfile.TemporaryDirectory[str] | None = None

    def path(self, step: str) -> str:
        if self._folder is None:
            try:
                self._folder = tempfile.TemporaryDirectory(prefix="subduck-", ignore_cleanup_errors=True)
            except OSError as error:
                raise temporary_folder_error(error.strerror or str(error), step) from error
        return self._folder.name

    def is_named_in(self, message: str) -> bool:
        return self._folder is not None and self._folder.name in message

    @contextmanager
    def explaining(self, step: str) -> Iterator[None]:
        """Name the folder in the error of a block that writes to it, and to no other place."""
        try:
            yield
        except OSError as error:
            if error.errno not in _NO_ROOM and not self.is_named_in(str(error.filename)):
                raise
            raise temporary_folder_error(error.strerror or str(error), step) from error

    def remove(self) -> None:
        if self._folder is not None:
            self._folder.cleanup()
