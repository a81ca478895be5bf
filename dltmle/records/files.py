"""The Parquet and CSV files of a folder or a zip, read a batch at a time."""

from __future__ import annotations

import csv
import gzip
import os
import shutil
import tempfile
import zipfile
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path, PurePosixPath
from typing import IO, Any

import pyarrow as pa
from pyarrow import csv as arrow_csv
from pyarrow import parquet

from dltmle.data.readers.sources import reading
from dltmle.errors import DataError, Notice, listed

_PARQUET, _TEXT = (".parquet", ".pq"), (".csv", ".tsv", ".csv.gz", ".tsv.gz")
_BATCH_ROWS, _BLOCK_BYTES = 500_000, 1 << 24
_BYTES_OF_A_ROW = 40  # of text, to guess how many there are


@dataclass(frozen=True)
class File:
    source: Path  # the folder, the zip, or the file itself
    inside: str  # its path within that
    size: int

    @property
    def name(self) -> str:
        return str(self.source / self.inside)

    @property
    def words(self) -> list[str]:
        """The names of its folders and its own, in lower case and with no suffix."""
        *folders, own = PurePosixPath((self.inside or self.source.name).lower()).parts
        return [*folders, own.partition(".")[0]]

    @property
    def is_table(self) -> bool:
        return self.name.lower().endswith((*_PARQUET, *_TEXT))

    @property
    def _is_parquet(self) -> bool:
        return self.name.lower().endswith(_PARQUET)

    @contextmanager
    def _opened(self) -> Iterator[IO[bytes]]:
        with reading(self.name), ExitStack() as held:
            file: Any
            if self.inside and self.source.is_file():
                file = held.enter_context(held.enter_context(zipfile.ZipFile(self.source)).open(self.inside))
                if self._is_parquet:  # which is not read from start to end
                    shutil.copyfileobj(file, copy := held.enter_context(tempfile.TemporaryFile()))
                    file = copy
            else:
                file = held.enter_context((self.source / self.inside).open("rb"))
            if self.name.lower().endswith(".gz"):
                file = held.enter_context(gzip.GzipFile(fileobj=file, mode="rb"))
            yield file

    @cached_property
    def _header(self) -> tuple[list[str], int, str]:
        """Its columns, about how many rows it has, and the delimiter if it is text."""
        if not self.size:
            return [], 0, ","
        with self._opened() as file:
            if self._is_parquet:
                stored = parquet.ParquetFile(file)
                return stored.schema_arrow.names, stored.metadata.num_rows, ""
            line = file.readline(1 << 20).splitlines()[0]
            if line.startswith((b"\xff\xfe", b"\xfe\xff")):
                raise DataError(f"{self.name} is in UTF-16. Save it as UTF-8.")
            text = line.decode("utf-8-sig", errors="replace")
        delimiter = max(",\t;|", key=text.count)
        rows = self.size * (6 if self.name.lower().endswith(".gz") else 1) // _BYTES_OF_A_ROW
        return next(csv.reader([text], delimiter=delimiter)) if text.strip() else [], rows, delimiter

    @property
    def columns(self) -> list[str]:
        """In lower case."""
        return [name.strip().lower() for name in self._header[0]]

    @property
    def rows(self) -> int:
        """For text, only a guess."""
        return self._header[1]

    def batches(self, wanted: Collection[str], as_dictionary: Collection[str] = ()) -> Iterator[pa.RecordBatch]:
        """Of those `wanted` columns that it has, named in lower case. All the cells of a text file are text."""
        written, _, delimiter = self._header
        if twice := [name for name in wanted if self.columns.count(name) > 1]:
            raise DataError(f"{self.name} has two columns named '{twice[0]}'. Keep one.")
        names = {own: written[self.columns.index(own)] for own in wanted if own in self.columns}
        if not names:
            return
        with self._opened() as file:
            if self._is_parquet:
                stored = parquet.ParquetFile(
                    file, read_dictionary=[names[own] for own in as_dictionary if own in names]
                )
                batches = stored.iter_batches(_BATCH_ROWS, columns=list(names.values()))
            elif not any(part.strip() for part in (b"".join(file.read(1 << 20).splitlines()[1:]), file.read(1))):
                return
            else:
                file.seek(0)
                batches = arrow_csv.open_csv(
                    file,
                    arrow_csv.ReadOptions(block_size=_BLOCK_BYTES, column_names=written, skip_rows=1),
                    arrow_csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, invalid_row_handler=_if_blank),
                    arrow_csv.ConvertOptions(
                        include_columns=list(names.values()), column_types=dict.fromkeys(written, pa.string())
                    ),
                )
            for batch in batches:
                yield pa.RecordBatch.from_arrays([batch[own] for own in names.values()], list(names))


def _if_blank(line: Any) -> str:
    """What pyarrow is to do with a line that has too few or too many cells."""
    return "error" if line.text.strip() else "skip"


def _is_shown(path: str) -> bool:
    """Hidden files are not, nor those that macOS and Spark put beside the data."""
    return not any(part.startswith((".", "_")) for part in PurePosixPath(path).parts)


def _could_be_read(path: Path) -> bool:
    """A table behind a broken link is then refused, and any other such file is nothing to us."""
    return path.exists() or path.name.lower().endswith((*_PARQUET, *_TEXT))


def unread_warnings(read: list[File], passed_over: list[File]) -> list[Notice]:
    """The files that are `passed_over` look as if they held records."""
    warnings = []
    if empty := [own.name for own in read if not own.size]:
        warnings.append(Notice("empty_files", f"These hold nothing, as if a copy had failed: {listed(empty)}."))
    if passed_over:
        message = f"These are not read: {listed([own.name for own in passed_over])}. Only Parquet and CSV files are, and in OMOP only those named as their table, as death.csv, death_1.csv and death/part.csv are."
        warnings.append(Notice("files_ignored", message))
    return warnings


def list_files(source: Path) -> list[File]:
    if source.is_dir():
        paths = [Path(folder, name) for folder, _, names in os.walk(source, followlinks=True) for name in names]
        inside = sorted(own for path in paths if _is_shown(own := path.relative_to(source).as_posix()))
        with reading(str(source)):
            return [File(source, own, (source / own).stat().st_size) for own in inside if _could_be_read(source / own)]
    if not source.is_file():
        raise DataError(f"There is no folder or zip at {source}.")
    if (alone := File(source, "", source.stat().st_size)).is_table:
        return [alone]
    with reading(str(source)), zipfile.ZipFile(source) as archive:
        members = sorted(archive.infolist(), key=lambda member: member.filename)
    return [
        File(source, own.filename, own.file_size) for own in members if _is_shown(own.filename) and not own.is_dir()
    ]
