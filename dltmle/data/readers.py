"""Opens a file, a folder or a data frame as a stream of batches. A new format is a function and a line in `_READERS`."""

from __future__ import annotations

import difflib
import os
import re
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import polars as pl

from dltmle.data.delimited import HEADER_SEARCH_ROWS, Delimited, Recognizer, find_header
from dltmle.data.roles import Roles
from dltmle.errors import InputError, listed, optional

_BATCH_CELLS = 1 << 23


def plain(name: str) -> str:
    """A name without the differences that people do not mean: case, and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\ufeff", "").replace("\u200b", "").split()).casefold()


def name_pattern(name: str) -> re.Pattern[str]:
    """Matches plain column names, with a group for a wide name's `{t}`."""
    return re.compile("(.+)".join(re.escape(part) for part in plain(name).split("{t}", 1)))


@dataclass(frozen=True)
class Table:
    name: str
    columns: list[str]
    rows: int  # may count blank lines
    read: Callable[[list[int]], Iterator[pl.DataFrame]]  # batches of the columns at these positions
    delimiter: str | None = None

    def find(self, name: str, option: str) -> int:
        matches = [i for i, column in enumerate(self.columns) if column == name]
        matches = matches or [i for i, column in enumerate(self.columns) if plain(column) == plain(name)]
        if len(matches) > 1:
            raise InputError(f"{self.name} has {len(matches)} columns named '{name}' ({option}). Rename all but one.")
        if not matches:
            close = difflib.get_close_matches(name, self.columns, 1)
            hint = f"Did you mean '{close[0]}'?" if close else f"Its columns are {listed(self.columns, 20)}."
            raise InputError(f"{self.name} has no column '{name}' ({option}). {hint}")
        return matches[0]

    def batches(self, sources: dict[str, int]) -> Iterator[pl.DataFrame]:
        """Batches with a column for each name, from the position that it maps to."""
        positions = sorted(set(sources.values()))
        with _reading(self.name):
            for batch in self.read(positions):
                series = dict(zip(positions, batch.get_columns(), strict=True))
                yield pl.DataFrame([series[position].alias(name) for name, position in sources.items()])


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own ways to fail on a damaged file
        raise InputError(f"Cannot read {name}: {str(error).splitlines()[0] if str(error) else repr(error)}") from error


def _from_frame(name: str, frame: pl.DataFrame) -> Table:
    def read(positions: list[int]) -> Iterator[pl.DataFrame]:
        return frame[:, positions].iter_slices(_BATCH_CELLS // len(positions))

    return Table(name, frame.columns, frame.height, read)


def _from_pandas(name: str, frame: Any) -> Table:
    if any(level is not None and level not in frame.columns for level in frame.index.names):
        frame = frame.reset_index()

    def convert(position: int) -> pl.Series:
        column = frame.iloc[:, position]
        if column.dtype == object:  # may mix numbers and words, which the checks on text then report
            column = column.astype("string")
        return pl.Series(str(position), pl.from_pandas(column))

    def read(positions: list[int]) -> Iterator[pl.DataFrame]:
        return pl.DataFrame([convert(position) for position in positions]).iter_slices(_BATCH_CELLS // len(positions))

    return Table(name, [str(column) for column in frame.columns], len(frame), read)


def _delimited(path: Path, wanted: Recognizer, roles: Roles) -> Table:
    text = Delimited(path, wanted)
    return Table(str(path), text.columns, text.rows, text.batches, text.delimiter)


def _parquet(path: Path, wanted: Recognizer, roles: Roles) -> Table:
    from pyarrow import parquet

    def is_part(file: Path) -> bool:
        return file.suffix.lower() in (".parquet", ".pq") and file.is_file() and not file.name.startswith((".", "_"))

    def keys(file: Path) -> dict[str, str]:
        """Columns that are kept in folder names, as in `year=2020/part-0.parquet`."""
        return dict(part.split("=", 1) for part in file.relative_to(path).parent.parts if "=" in part)

    files = sorted(filter(is_part, path.rglob("*"))) if path.is_dir() else [path]
    if not files:
        raise InputError(f"{path} is a folder with no Parquet files in it, and is not a cohort store.")
    columns = list(dict.fromkeys([*parquet.read_schema(files[0]).names, *keys(files[0])]))

    def read(positions: list[int]) -> Iterator[pl.DataFrame]:
        names = [columns[position] for position in positions]
        for file in files:
            with _reading(str(file)), parquet.ParquetFile(file, buffer_size=1 << 16, pre_buffer=False) as source:
                inside = [name for name in names if name in source.schema_arrow.names]
                if absent := [name for name in names if name not in inside and name not in keys(file)]:
                    raise InputError(f"{file} has no column '{absent[0]}', though {files[0]} has.")
                for batch in source.iter_batches(_BATCH_CELLS // len(names), columns=inside, use_threads=False):
                    yield pl.DataFrame(batch).select(
                        name if name in inside else pl.lit(keys(file)[name]).alias(name) for name in names
                    )

    return Table(str(path), columns, sum(parquet.read_metadata(file).num_rows for file in files), read)


def _arrow(path: Path, wanted: Recognizer, roles: Roles) -> Table:
    with path.open("rb") as file:
        read = pl.read_ipc if file.read(6) == b"ARROW1" else pl.read_ipc_stream
        file.seek(0)
        return _from_frame(str(path), read(file))


def _excel(path: Path, wanted: Recognizer, roles: Roles) -> Table:
    book = optional("fastexcel", "files", "Reading Excel").read_excel(path)
    if roles.sheet is not None and roles.sheet not in book.sheet_names:
        raise InputError(f"{path} has no sheet '{roles.sheet}'. Its sheets are {listed(book.sheet_names)}.")
    options = []
    for sheet in [roles.sheet] if roles.sheet else book.sheet_names:
        top = book.load_sheet(sheet, header_row=None, skip_rows=0, n_rows=HEADER_SEARCH_ROWS, dtypes="string")
        rows = [[cell or "" for cell in row] for row in top.to_polars().rows()]
        options.append((*find_header(rows, wanted), sheet, rows))
    merit, index, sheet, rows = max(options, key=lambda option: option[0][0])
    if not rows:
        raise InputError(f"{path} is empty.")
    if merit[0] and len(alike := [option[2] for option in options if option[0][0] == merit[0]]) > 1:
        raise InputError(f"{path}: the sheets {listed(alike)} all hold these columns. Choose one with --sheet.")
    body = book.load_sheet(sheet, header_row=None, skip_rows=index + 1, schema_sample_rows=None).to_polars()
    return Table(str(path), rows[index], body.height, _from_frame("", body).read)


def _statistical(function: str) -> Callable[[Path, Recognizer, Roles], Table]:
    def open_file(path: Path, wanted: Recognizer, roles: Roles) -> Table:
        read = getattr(optional("pyreadstat", "files", "Reading SAS, Stata and SPSS"), function)
        return _from_frame(str(path), read(str(path), output_format="polars")[0])

    return open_file


_READERS: dict[str, Callable[[Path, Recognizer, Roles], Table]] = {
    **dict.fromkeys([".parquet", ".pq"], _parquet),
    **dict.fromkeys([".arrow", ".arrows", ".feather", ".ipc"], _arrow),
    **dict.fromkeys([".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"], _excel),
    **dict.fromkeys([".sav", ".zsav"], _statistical("read_sav")),
    ".por": _statistical("read_por"),
    ".dta": _statistical("read_dta"),
    ".sas7bdat": _statistical("read_sas7bdat"),
    ".xpt": _statistical("read_xport"),
}


def open_table(source: Any, roles: Roles) -> Table:
    if isinstance(source, pl.LazyFrame | pl.DataFrame):
        return _from_frame("the table", source.lazy().collect())
    if hasattr(source, "iloc"):
        return _from_pandas("the table", source)
    if not isinstance(source, str | os.PathLike):
        with _reading(f"a {type(source).__name__} as a table"):
            return _from_frame("the table", pl.DataFrame(source))
    path = Path(source)
    if not path.exists():
        raise InputError(f"{path} does not exist.")
    if not path.is_dir() and not path.is_file():
        raise InputError(f"{path} is a pipe or a device, and dltmle reads its input twice. Save it to a file first.")
    if path.is_file() and path.stat().st_size == 0:
        raise InputError(f"{path} is empty.")
    names = {plain(column) for column in roles.columns}
    patterns = [name_pattern(column) for column in roles.columns if "{t}" in column]

    def wanted(cell: str) -> bool:
        return plain(cell) in names or any(pattern.fullmatch(plain(cell)) for pattern in patterns)

    with _reading(str(path)):
        return (_parquet if path.is_dir() else _READERS.get(path.suffix.lower(), _delimited))(path, wanted, roles)
