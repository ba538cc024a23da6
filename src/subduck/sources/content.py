"""What a file holds, judged by its first bytes, and the bytes behind its compression."""

from __future__ import annotations

import bz2
import gzip
import importlib
import lzma
import os
import re
import sys
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import IO, Any

from subduck.errors import SourceError, SubduckError
from subduck.sources.paths import is_parquet, is_remote
from subduck.sources.secrets import redact

PARQUET = "Parquet"
ARROW = "Arrow"
JSON_LINES = "JSON lines"
CSV = "CSV"
READABLE = (PARQUET, ARROW, JSON_LINES, CSV)

_FIRST_BYTES = 4_096
_COMPRESSIONS = {
    "gzip": rb"\x1f\x8b",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "bzip2": rb"BZh\d1AY",
    "xz": rb"\xfd7zXZ",
    "zip": rb"PK\x03\x04",
}
_SUFFIXES = {"gzip": ".gz", "zstd": ".zst"}
# Each entry gives a format's first bytes, its extensions if those bytes are no sure sign, and the code that loads it.
_FOREIGN = {
    "Excel": (rb"\xd0\xcf\x11\xe0", "xlsx xlsm xlsb ods", "pandas.read_excel({})"),
    "Stata": (rb"<stata_dta>", "dta", "pandas.read_stata({})"),
    "SPSS": (rb"\$FL[23]", "", "pandas.read_spss({})"),
    "SAS": (rb"HEADER RECORD\*{7}", "sas7bdat", "pandas.read_sas({})"),
    "R": (rb"X\n\x00\x00\x00|RDX[23]", "", "pyreadr.read_r({})"),
    "ORC": (rb"(?s)ORC.*\x00", "orc", "pyarrow.dataset.dataset({}, format='orc')"),
    "Avro": (rb"Obj\x01", "", "polars.read_avro({})"),
    "HDF5": (rb"\x89HDF", "", "pandas.read_hdf({})"),
    "pickle": (rb"\x80[\x02-\x05]", "", "pandas.read_pickle({})"),
    "Arrow stream": (rb"\xff{4}", "", "pyarrow.ipc.open_stream({}).read_all()"),
    "Feather 1": (rb"FEA1", "", "pandas.read_feather({})"),
    "XML": (rb"<\?xml", "", "pandas.read_xml({})"),
    "SQLite": (rb"SQLite format 3", "", "pandas.read_sql('SELECT * FROM your_table', sqlite3.connect({}))"),
    "DuckDB": (rb"(?s).{8}DUCK.{1,7}\x00", "", "'your_table', con={}"),
    "JSON": (rb'\s*(\[\s*[\[{]|\{\s*")', "", "pandas.read_json({})"),
}
_JSON_LINE = re.compile(rb'(\xef\xbb\xbf)?\s*\{[ \t]*"[^\n]*(\}\s*(\n|\Z)|[^\n]{3000}\Z)')
# UTF-16 and UTF-32 show themselves by a byte-order mark, or by the zero bytes between letters.
_WIDE_TEXT = re.compile(rb"\xff\xfe|\xfe\xff|\x00\x00\xfe\xff|\x00?([^\x00]\x00){2}")
_TEXT_EXTENSIONS = {CSV: "csv tsv psv tab txt dat data", JSON_LINES: "jsonl ndjson json"}


@dataclass(frozen=True)
class DataFile:
    path: str
    format: str  # one of READABLE, or the name of a format that is not read
    compression: str | None = None
    first_line: bytes = b""

    @property
    def name(self) -> str:
        return repr(redact(self.path))


def extension_of(path: str) -> str:
    """Return a path's extension in lower case, ignoring a compression suffix such as `.gz`."""
    name = path.partition("?")[0] if is_remote(path) else path
    return os.path.splitext(re.sub(r"\.(gz|zst|bz2|xz|zip)$", "", name.lower()))[1][1:]


def format_by_name(path: str) -> str | None:
    if is_parquet(path):
        return PARQUET
    return next((name for name, known in _TEXT_EXTENSIONS.items() if extension_of(path) in known.split()), None)


def _members(archive: zipfile.ZipFile) -> list[str]:
    return [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]


@contextmanager
def opened(path: str, compression: str | None) -> Iterator[IO[bytes]]:
    """Open a local file as a stream of decompressed bytes."""
    try:
        with ExitStack() as stack:
            file: Any = stack.enter_context(open(path, "rb"))
            if compression == "zip":
                archive = stack.enter_context(zipfile.ZipFile(file))
                file = archive.open(_members(archive)[0])
            elif compression == "zstd":
                module = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
                file = importlib.import_module(module).open(file)
            elif compression is not None:
                library: Any = {"gzip": gzip, "bzip2": bz2, "xz": lzma}[compression]
                file = library.open(file)
            yield stack.enter_context(file)
    except (SubduckError, UnicodeError):
        raise
    except Exception as error:  # each decompressor has errors of its own
        raise SourceError(f"{path!r} cannot be read: {error}. Copy or write it again.") from error


def check_complete(file: DataFile) -> None:
    """Raise if a local compressed file is damaged or cut short.

    DuckDB ignores checksums, and may take a file that is cut short for a shorter table.
    """
    if file.compression is not None and not is_remote(file.path):
        with opened(file.path, file.compression) as stream:
            while stream.read(1 << 22):
                pass


def _format_of(start: bytes, path: str, compression: str | None) -> str:
    if start.startswith((b"PAR1\x15", b"ARROW1\x00")):
        name = PARQUET if start.startswith(b"PAR1") else ARROW
        return name if compression is None else f"{compression}-compressed {name}"
    if _JSON_LINE.match(start):
        return JSON_LINES
    for name, (magic, _, _) in _FOREIGN.items():
        if re.match(magic, start):
            return name
    if start[257:262] == b"ustar":
        return "tar"
    return CSV if b"\0" not in start or _WIDE_TEXT.match(start) else "binary"


def identify(path: str) -> DataFile:
    if is_remote(path):
        name = path.partition("?")[0].lower()
        compression = next((kind for kind, suffix in _SUFFIXES.items() if name.endswith(suffix)), None)
        return DataFile(path, format_by_name(path) or PARQUET, compression)
    if is_parquet(path):
        # The name is trusted, so that DuckDB reports a damaged file instead of a folder's listing skipping it.
        return DataFile(path, PARQUET)
    for name, (_, extensions, _) in _FOREIGN.items():
        if extension_of(path) in extensions.split():
            return DataFile(path, name)
    with opened(path, None) as file:
        start = file.read(_FIRST_BYTES)
        compression = next((kind for kind, magic in _COMPRESSIONS.items() if re.match(magic, start)), None)
        if compression == "zip" and len(_members(zipfile.ZipFile(file))) != 1:
            return DataFile(path, "zip")
    if compression is not None:
        with opened(path, compression) as file:
            start = file.read(_FIRST_BYTES)
    first_line = re.split(rb"[\r\n]", start)[0]
    return DataFile(
        path=path, format=_format_of(start, path, compression), compression=compression, first_line=first_line
    )


def foreign_format(file: DataFile) -> SourceError:
    if file.format in _FOREIGN:
        _, _, loader = _FOREIGN[file.format]
        remedy = f"Pass this as the data: {loader.format(repr(file.path))}"
    elif file.format == "binary":
        remedy = "Save it as Parquet, or as CSV in UTF-8."
    else:
        remedy = "Unpack it, and give what it holds."
    return SourceError(f"{file.name} is not read, because its format is {file.format}. {remedy}")
