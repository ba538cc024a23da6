"""The file around the content: its kind, format version and checksum."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Callable
from typing import Any

from subduck.engines.targets import staged_file
from subduck.errors import StorageError
from subduck.results.saved import version1

VERSION = 2


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def _laid_out(value: Any, indent: str = "") -> str:
    """Return the value as JSON text, with one line for each list of numbers and each small object.

    That lets files be read and compared.
    """
    inner = f"{indent}  "
    if isinstance(value, list) and value and isinstance(value[0], list | dict):
        return f"[\n{inner}" + f",\n{inner}".join(_laid_out(item, inner) for item in value) + f"\n{indent}]"
    text = json.dumps(value, allow_nan=False)
    if not isinstance(value, dict) or len(text) < 200:
        return text
    lines = (f"{json.dumps(key)}: {_laid_out(item, inner)}" for key, item in value.items())
    return f"{{\n{inner}" + f",\n{inner}".join(lines) + f"\n{indent}}}"


def write(path: str | os.PathLike[str], kind: str, content: dict[str, Any]) -> None:
    """Write the content to a file atomically, so that a reader sees either the old file or the new one."""
    document = {"subduck": kind, "version": VERSION, "sha256": _digest(content), "content": content}
    try:
        with staged_file(os.fspath(path)) as staging, open(staging, "x", encoding="utf-8") as file:
            file.write(_laid_out(document) + "\n")
    except OSError as error:
        raise StorageError(f"{os.fspath(path)!r} cannot be written: {error.strerror}.") from error


def read(path: str | os.PathLike[str], build: Callable[[str, dict[str, Any]], Any]) -> Any:
    """Check a saved file, and return what `build` makes of it.

    `build` gets the kind, and the content in today's format.
    """
    name = repr(os.fspath(path))
    try:
        with open(path, "rb") as file:
            document = json.load(file)
    except OSError as error:
        raise StorageError(f"{name} cannot be read: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise StorageError(f"{name} is damaged, or is not a saved fit or plan: it is not valid JSON.") from error
    if not (
        isinstance(document, dict)
        and document.get("subduck") in ("fit", "plan")
        and isinstance(document.get("version"), int)
    ):
        raise StorageError(f"{name} is not a fit or a plan saved by subduck.")
    if document["version"] > VERSION:
        raise StorageError(
            f"{name} has format version {document['version']}, and this subduck reads up to {VERSION}. Upgrade it."
        )
    if document.get("sha256") != _digest(document.get("content")):
        raise StorageError(f"{name} is damaged or was edited: its checksum does not match. Save it again.")
    kind = document["subduck"]
    content = document["content"]
    try:
        if document["version"] == 1:
            content = version1.migrated(kind, content)
        return build(kind, content)
    except (LookupError, TypeError, ValueError, AttributeError, StopIteration) as error:
        raise StorageError(f"{name} is damaged: {error!r} while reading it. Save it again.") from error
