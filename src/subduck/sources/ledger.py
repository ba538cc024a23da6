"""The files that an updatable fit has read, and the choice of those that it has yet to read."""

from __future__ import annotations

import fnmatch
import hashlib
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from subduck.errors import SourceError
from subduck.sources.paths import is_matched, is_remote, parts_of
from subduck.sources.secrets import redact

# A digest covers so many bytes at each end of a file.
_DIGESTED_BYTES = 65_536
WITHOUT_CHECKS = "update(data, check=False), or pass --no-check to the command"


class NothingNew(Exception):
    """The fit has read all of the data's files."""


@dataclass(frozen=True)
class Version:
    """What can be known of a file's content without opening it."""

    size: int
    told_by: str  # the kind of `mark`. Marks of different kinds cannot be compared
    mark: str

    def differs_from(self, other: Version) -> bool:
        return self.size != other.size or (self.told_by == other.told_by and self.mark != other.mark)


@dataclass(frozen=True)
class SeenFile:
    name: str  # its real path, or its URL without any secret
    format: str
    version: Version
    digest: str | None  # the same for copies of the file
    table: str | None  # the Delta or Iceberg table that it belongs to
    conditions: tuple[int, ...]  # the conditions that it was read under, by their places in the fit's list
    is_gone: bool = False  # the file no longer exists, and an update without checks has accepted that


def name_of(path: str) -> str:
    return redact(path.partition("?")[0]) if is_remote(path) else os.path.realpath(path)


def local_version(path: str) -> Version:
    status = os.stat(path)
    return Version(status.st_size, "time", str(status.st_mtime_ns))


def _digest(path: str, version: Version, table: str | None) -> str | None:
    """Return a text that is equal for files with the same rows, or None if that would take a request to find."""
    # The rows also have the values that their folders name.
    digest = hashlib.sha256(repr([version.size, *(part for part in parts_of(path)[:-1] if "=" in part)]).encode())
    if table is not None:
        digest.update(os.path.basename(path).encode())
    elif not is_remote(path):
        with open(path, "rb") as file:
            digest.update(file.read(_DIGESTED_BYTES))
            file.seek(max(version.size - _DIGESTED_BYTES, 0))
            digest.update(file.read())
    elif version.told_by == "tag":
        digest.update(version.mark.encode())
    else:
        return None
    return digest.hexdigest()[:20]


def lies_in(name: str, base: str, patterns: list[str]) -> bool:
    """Return whether a file of this name would be among those of a folder, or of a glob that starts there."""
    start = parts_of(name_of(base))
    parts = parts_of(name)
    return parts[: len(start)] == start and is_matched(parts[len(start) :], patterns, fnmatch.fnmatch)


@dataclass
class FileChoice:
    """The files that one call of an updatable fit reads. `choose` picks them, and notes them in `chosen`."""

    seen: Mapping[str, SeenFile]  # by name
    condition: int  # the place of this call's condition
    settling: frozenset[int]  # a file that was read under one of these conditions has no further row for this call
    check: bool
    chosen: list[SeenFile] = field(default_factory=list)
    # These are the files found to be gone or only touched. Noting that lets the next call have its checks again.
    amended: list[SeenFile] = field(default_factory=list)

    def format_of(self, path: str) -> str | None:
        """Return the format of a file that this call need not open, or None for any other."""
        seen = self.seen.get(name_of(path)) if self.seen and self.check else None
        return seen.format if seen is not None and self.settling.intersection(seen.conditions) else None

    def _refuse_gone(self, present: set[str], is_covered: Callable[[SeenFile], bool]) -> None:
        for file in self.seen.values():
            if file.name in present or file.is_gone or not is_covered(file):
                continue
            if self.check:
                raise SourceError(
                    f"The file {file.name!r} is gone{' from the table' if file.table else ''}, and the fit still "
                    "counts its rows. If they were deleted or written again, as by a compaction, refit. If the files "
                    f"that are new hold only new rows, call {WITHOUT_CHECKS}."
                )
            self.amended.append(replace(file, is_gone=True))

    def _has_changed(self, seen: SeenFile, path: str, version: Version) -> bool:
        if not seen.version.differs_from(version):
            return False
        if self.check:
            raise SourceError(
                f"The file {seen.name!r} has changed since the fit read it, and its old rows cannot be taken out. "
                f"Refit. If it was only touched, or now holds only new rows, call {WITHOUT_CHECKS}."
            )
        if seen.digest is None or seen.digest != _digest(path, version, seen.table):
            return True
        self.amended.append(replace(seen, version=version))
        return False

    def _new(self, path: str, kind: str, version: Version, table: str | None) -> SeenFile:
        return SeenFile(name_of(path), kind, version, _digest(path, version, table), table, (self.condition,))

    def _refuse_copies(self) -> None:
        originals = {file.digest: file.name for file in self.seen.values() if file.digest is not None}
        for file in self.chosen:
            if file.name not in self.seen and file.digest in originals:
                raise SourceError(
                    f"The file {file.name!r} is a copy of {originals[file.digest]!r}, whose rows the fit has counted. "
                    f"Leave it out. If its rows are new all the same, call {WITHOUT_CHECKS}."
                )

    def choose(
        self,
        versions: Mapping[str, Version],
        kind: str,
        is_covered: Callable[[SeenFile], bool],
        table: str | None = None,
    ) -> list[str]:
        """Return those of the data's files that may have new rows.

        `is_covered` says whether a file that was read before should be among them.
        """
        names = {path: name_of(path) for path in versions}
        self._refuse_gone(set(names.values()), is_covered)
        paths = []
        for path, version in versions.items():
            seen = self.seen.get(names[path])
            if seen is None or self._has_changed(seen, path, version):
                self.chosen.append(self._new(path, kind, version, table))
            elif not self.settling.intersection(seen.conditions):
                self.chosen.append(replace(seen, version=version, conditions=(*seen.conditions, self.condition)))
            else:
                continue
            paths.append(path)
        if not paths:
            raise NothingNew
        if self.check:
            self._refuse_copies()
        return paths

    @property
    def earlier_conditions(self) -> Sequence[int]:
        """Return the conditions under which some of the chosen files were read before."""
        return sorted({place for file in self.chosen for place in file.conditions[:-1]})
