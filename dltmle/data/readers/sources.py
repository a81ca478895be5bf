"""Gets at a table's bytes: in a file, in a pipe, compressed, or in an archive."""

from __future__ import annotations

import bz2
import gzip
import lzma
import sys
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any

import polars as pl

from dltmle.errors import DataError, InputError, listed
from dltmle.runtime.files import explained


def _zstd(file: IO[bytes]) -> Any:
    import pyarrow as pa

    return pa.CompressedInputStream(pa.PythonFile(file, "r"), "zstd")


# By the bytes that a stream starts with.
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"\x28\xb5\x2f\xfd": _zstd,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_COMPRESSED_SUFFIXES = (".gz", ".tgz", ".gzip", ".bgz", ".xz", ".zst", ".zstd", ".bz2")
_TEXT_SUFFIXES = (".csv", ".tsv", ".tab", ".psv")


@dataclass(frozen=True)
class Source:
    name: str  # for messages
    file_name: str  # whose suffix may tell the format
    open: Callable[[], IO[bytes]]
    path: Path | None = None  # where these very bytes lie, if they do
    origin: Path | None = None  # the file that they come from, which may be compressed or an archive
    # Temporary folders, which are removed when the last source that needs them is dropped.
    _scratch: list[tempfile.TemporaryDirectory[str]] = field(default_factory=list)

    @staticmethod
    def at(path: Path) -> Source:
        return Source(str(path), path.name, lambda: path.open("rb"), path, path if path.is_file() else None)

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.file_name).suffix.lower()

    def head(self, size: int = 64) -> bytes:
        with self.open() as file:
            return file.read(size)

    def scratch_folder(self) -> Path:
        self._scratch.append(tempfile.TemporaryDirectory(prefix="dltmle-"))
        return Path(self._scratch[-1].name)

    def on_disk(self) -> Source:
        """The same bytes in a file of their own, for readers that seek or that read twice."""
        if self.path:
            return self
        path = self.scratch_folder() / f"table{self.suffix}"
        with self.open() as original:
            _copy(original, path)
        return replace(self, open=lambda: path.open("rb"), path=path)


@contextmanager
def reading(name: str) -> Iterator[None]:
    """Each library has its own ways to fail on a damaged file. All become one kind of error."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except (Exception, pl.exceptions.PanicException) as error:
        raise DataError(f"Cannot read {name}: {str(error).splitlines()[0] if str(error) else repr(error)}") from error


def _copy(original: IO[bytes], path: Path) -> None:
    scratch = f"scratch files in {tempfile.gettempdir()} (TMPDIR moves them)"
    with path.open("wb") as copy:
        while piece := original.read(1 << 20):
            with explained(scratch):
                copy.write(piece)
                copy.flush()


def standard_input() -> Source:
    if sys.stdin is None or sys.stdin.isatty():
        raise DataError("'-' reads the table from standard input, but nothing is piped in.")
    return Source("standard input", "", lambda: sys.stdin.buffer).on_disk()


def decompressed(source: Source) -> Source:
    head = source.head()
    for start, decompress in _DECOMPRESSORS.items():
        if head.startswith(start):
            inner = source.file_name
            if source.suffix in _COMPRESSED_SUFFIXES:
                inner = inner[: -len(source.suffix)]
            return replace(source, file_name=inner, open=lambda: decompress(source.open()), path=None)  # noqa: B023
    return source


def is_archive(source: Source) -> bool:
    head = source.head(262)
    return head[:4] in (b"PK\x03\x04", b"PK\x05\x06") or head[257:] == b"ustar"


def _members(source: Source) -> tuple[list[str], Callable[[str], Any]]:
    """The names of the files in a zip or tar archive, and what opens one."""
    path = source.on_disk().path
    assert path
    if source.head(2) == b"PK":
        archive = zipfile.ZipFile(path)
        return [name for name in archive.namelist() if not name.endswith("/")], archive.open
    tar = tarfile.TarFile(path)
    return [member.name for member in tar if member.isfile()], tar.extractfile


def unpacked(source: Source, chosen: str | None, suffixes: Collection[str]) -> Source:
    """The one table in an archive, or the folder of Parquet parts. `suffixes` are those of formats other than text."""
    names, open_member = _members(source)
    if "xl/workbook.xml" in names or {"mimetype", "content.xml"} <= set(names):  # a workbook without its name
        return replace(source, file_name="table.xlsx" if "xl/workbook.xml" in names else "table.ods")
    files = [name for name in names if not any(part.startswith((".", "_", "/")) for part in PurePosixPath(name).parts)]
    known = (*suffixes, *_TEXT_SUFFIXES, *_COMPRESSED_SUFFIXES)
    tables = [name for name in files if name.lower().endswith(known)] or files
    if chosen in files:
        tables = [chosen]
    if not tables:
        raise DataError(f"{source.name} is an archive with no file in it.")
    if len(tables) == 1:
        member = tables[0]
        return replace(
            source, name=f"{member} in {source.name}", file_name=member, open=lambda: open_member(member), path=None
        )
    if all(name.lower().endswith(".parquet") and ("=" in name or "part" in name.lower()) for name in tables):
        folder = source.scratch_folder()
        for name in tables:  # none leads outside the folder: such names start with a point or a slash
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            with open_member(name) as part:
                _copy(part, folder / name)
        return replace(source, path=folder)
    raise DataError(f"{source.name} holds several tables: {listed(tables)}. Choose one with --sheet '{tables[0]}'.")
