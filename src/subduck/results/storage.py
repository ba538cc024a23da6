"""Versioned JSON for fits and plans.

A file is {"subduck": kind, "version": n, "sha256": ..., "content": ...}. The content is frozen
dataclasses by class and field name, so renaming either needs a new version and a migration here.
Only the classes passed to `read` are ever built.
"""

from __future__ import annotations

import dataclasses
import hashlib
import json
import math
import os
import secrets
from collections.abc import Iterable
from typing import Any

import numpy as np

from subduck.errors import StorageError

VERSION = 1
_DTYPES = {"f": "float64", "i": "int64", "u": "int64", "b": "bool"}


def _encode(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        if not type(value).__module__.startswith("subduck."):
            raise StorageError(f"{type(value).__name__} is not one of subduck's own classes, so it cannot be saved.")
        fields = {field.name: _encode(getattr(value, field.name)) for field in dataclasses.fields(value)}
        return {"class": type(value).__name__, "fields": fields}
    if isinstance(value, np.ndarray):
        dtype, flat = _DTYPES.get(value.dtype.kind, "object"), value.ravel().tolist()
        plain = dtype != "object" and np.isfinite(value).all()
        return {"array": flat if plain else [_encode(item) for item in flat], "dtype": dtype, "shape": value.shape}
    if isinstance(value, dict):
        return {"pairs": [[_encode(key), _encode(item)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_encode(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    return {"float": repr(value)} if isinstance(value, float) and not math.isfinite(value) else value


def _decode(value: Any, classes: dict[str, type]) -> Any:
    match value:
        case {"class": name, "fields": fields}:
            return classes[name](**{key: _decode(item, classes) for key, item in fields.items()})
        case {"array": flat, "dtype": dtype, "shape": shape} if dtype in (*_DTYPES.values(), "object"):
            return np.array([float(x["float"]) if isinstance(x, dict) else x for x in flat], dtype).reshape(shape)
        case {"pairs": pairs}:
            return {_decode(key, classes): _decode(item, classes) for key, item in pairs}
        case {"float": text}:
            return float(text)
        case list():
            return tuple(_decode(item, classes) for item in value)
    return value


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def write(path: str | os.PathLike[str], kind: str, value: object) -> None:
    """Atomically: a reader sees the old file or the new one."""
    content = _encode(value)
    document = {"subduck": kind, "version": VERSION, "sha256": _digest(content), "content": content}
    unfinished = f"{os.fspath(path)}.{secrets.token_hex(4)}.tmp"
    try:
        with open(unfinished, "x", encoding="utf-8") as file:
            file.write(json.dumps(document, allow_nan=False) + "\n")
            file.flush()
            os.fsync(file.fileno())
        os.replace(unfinished, path)
    except OSError as error:
        raise StorageError(f"{os.fspath(path)!r} cannot be written: {error.strerror}.") from error
    finally:
        if os.path.exists(unfinished):
            os.remove(unfinished)


def read(path: str | os.PathLike[str], classes: Iterable[type]) -> Any:
    name = repr(os.fspath(path))
    try:
        with open(path, "rb") as file:
            document = json.load(file)
    except OSError as error:
        raise StorageError(f"{name} cannot be read: {error.strerror}.") from error
    except (ValueError, RecursionError) as error:
        raise StorageError(f"{name} is damaged, or is not a saved fit or plan: it is not valid JSON.") from error
    if not isinstance(document, dict) or "subduck" not in document or not isinstance(document.get("version"), int):
        raise StorageError(f"{name} is not a fit or a plan saved by subduck.")
    if document["version"] > VERSION:
        raise StorageError(
            f"{name} has format version {document['version']}, and this subduck reads up to {VERSION}. Upgrade it."
        )
    if document.get("sha256") != _digest(document.get("content")):
        raise StorageError(f"{name} is damaged or was edited: its checksum does not match. Save it again.")
    try:
        return _decode(document["content"], {kind.__name__: kind for kind in classes})
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise StorageError(f"{name} is damaged: {error!r} while reading it. Save it again.") from error
