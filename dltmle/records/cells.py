"""Reads a batch's cells as ids, numbers and times, however a database has exported them. A bad one is refused by name."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import polars as pl
import pyarrow as pa

from dltmle.data.cells import BLANKS
from dltmle.errors import DataError, listed
from dltmle.records.files import File

_DAY = 86_400_000  # milliseconds
_WRITTEN_TIME = (
    r"^(\d{4})[-/]?(\d\d)[-/]?(\d\d)(?:[ T](\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))?(?: ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?))?)?$"
)


class Cells:
    """`first_row` is the number of the batch's first data row in its file."""

    def __init__(self, file: File, batch: pa.RecordBatch, first_row: int, patient: str | None) -> None:
        self.file, self.batch, self._first_row, self._patient = file, batch, first_row, patient

    def _column(self, name: str) -> pl.Series:
        """All blank if the file lacks it. Text is stripped, with null for each spelling of a blank."""
        if name not in self.batch.schema.names:
            return pl.Series(name, dtype=pl.Float64).extend_constant(None, len(self.batch))
        series = pl.Series(name, self.batch[name])
        if series.dtype in (pl.String, pl.Categorical, pl.Enum):
            text = series.cast(pl.String).str.strip_chars()
            return text.set(text.str.to_lowercase().is_in(BLANKS), None)
        return series.fill_nan(None) if series.dtype.is_float() else series

    def refuse(self, bad: pl.Series, name: str, advice: str) -> None:
        if (bad := bad.fill_null(False)).any():
            row = bad.arg_max() or 0
            value = self._column(name)[row]
            patient = self._column(self._patient)[row] if self._patient and self._patient != name else None
            whose = "" if patient is None else f" for patient {patient}"
            shown = "blank" if value is None else f"{str(value)!r:.80}"
            raise DataError(
                f"{self.file.name}: '{name}' is {shown}{whose} in data row {self._first_row + row}. {advice}"
            )

    def whole_numbers(self, name: str, required: bool = False) -> pl.Series:
        column = self._column(name)
        if column.dtype == pl.String:
            numbers = column.str.replace(r"\.0*$", "").cast(pl.Int64, strict=False)
        elif column.dtype.is_float():  # past 2^53 two ids could have become one
            numbers = column.set(((column % 1 != 0) | (column.abs() > 2**53)).fill_null(False), None).cast(pl.Int64)
        else:
            numbers = column.cast(pl.Int64, strict=False) if column.dtype.is_numeric() else column.clear(len(column))
        self.refuse(numbers.is_null() & (column.is_not_null() | required), name, "It must be a whole number.")
        return numbers.cast(pl.Int64)

    def numbers(self, name: str) -> pl.Series:
        column = self._column(name)
        numbers = (
            column.clear(len(column)).cast(pl.Float64)
            if column.dtype.is_nested()
            else column.cast(pl.Float64, strict=False)
        )
        self.refuse(
            column.is_not_null() & ~numbers.is_finite().fill_null(False), name, "It must be a number, or blank."
        )
        return numbers

    def times(self, name: str) -> pl.Series:
        """Milliseconds since 1970, by the local clock."""
        column = self._column(name)
        if column.dtype == pl.Datetime:
            return column.dt.replace_time_zone(None).dt.epoch("ms")
        if column.dtype == pl.Date:
            return column.cast(pl.Int64) * _DAY
        if column.null_count() == len(column):
            return column.clear(len(column)).cast(pl.Int64)
        times = column.clear(len(column)) if column.dtype.is_nested() else _from_text(column.cast(pl.String))
        self.refuse(
            times.is_null() & column.is_not_null(),
            name,
            "It must be a date, such as 2020-01-31, with or without a time.",
        )
        return times


def _from_text(text: pl.Series) -> pl.Series:
    """Each different time is parsed once."""
    distinct = text.drop_nulls().unique()
    year, month, day, *clock = distinct.str.extract_groups(_WRITTEN_TIME).struct.unnest()
    date = (year + "-" + month + "-" + day).str.to_date("%Y-%m-%d", strict=False)
    hours, minutes, seconds = (own.cast(pl.Float64).fill_null(0) for own in clock)
    moment = (1000 * (3600 * hours + 60 * minutes + seconds)).cast(pl.Int64)
    times = date.cast(pl.Int64) * _DAY + moment.set(moment >= _DAY, None)
    return text.replace_strict(distinct, times, default=None, return_dtype=pl.Int64)


def day_of(times: pl.Series) -> pl.Series:
    return (times // _DAY).cast(pl.Int32)


def moment_of(times: pl.Series) -> pl.Series:
    """Within its day."""
    return (times % _DAY).cast(pl.Int32)


def read_cells(
    file: File,
    required: Sequence[str],
    optional: Sequence[str] = (),
    patient: str | None = None,
    codes: Sequence[str] = (),
) -> Iterator[Cells]:
    """A file with no content at all is an empty table."""
    if file.columns and (missing := [name for name in required if name not in file.columns]):
        raise DataError(f"{file.name} has no column '{missing[0]}'. Its columns are {listed(file.columns, 20)}.")
    first_row = 1
    for batch in file.batches([*required, *optional], codes):
        yield Cells(file, batch, first_row, patient)
        first_row += len(batch)
