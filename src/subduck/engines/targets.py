"""Where a write goes. It is made under another name, and takes the target's place only when it is whole."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
from collections.abc import Iterator

from subduck.engines.names import unique_name
from subduck.sources.paths import is_remote


def staging_name() -> str:
    return unique_name("staging")


def local_target(path: str) -> str | None:
    """Return a local target's absolute path, which no engine can misread, or None for a remote target."""
    path = re.sub(r"^file:(//(localhost)?)?(?=/)", "", path)
    return None if is_remote(path) else os.path.abspath(os.path.expanduser(path))


@contextlib.contextmanager
def staged_file(target: str) -> Iterator[str]:
    """Yield a hidden path beside the target, and then move what was written there onto the target."""
    staging = os.path.join(os.path.dirname(target), f".{staging_name()}")
    try:
        yield staging
        with open(staging, "r+b") as file:
            os.fsync(file.fileno())
        if os.path.exists(target):
            shutil.copymode(target, staging)
        os.replace(staging, target)
    finally:
        with contextlib.suppress(OSError):
            os.remove(staging)
