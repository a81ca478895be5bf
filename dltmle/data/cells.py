"""Single cells: their blanks and stray spaces, and questions about all the cells of a column."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import polars as pl

from dltmle import limits
from dltmle.data.complaints import Complaints
from dltmle.data.shards import Shards
from dltmle.errors import DataError

BLANKS = ["", ".", "na", "n/a", "#n/a", "<na>", "nan", "-nan", "+nan", "null", "\\n"]
TRUTH = {"yes": 1.0, "y": 1.0, "true": 1.0, "t": 1.0, "no": 0.0, "n": 0.0, "false": 0.0, "f": 0.0}
_SPACES = " \0\x1a\t\r\n\u00a0\u200b\u202f\ufeff"
_TIMES, _SAMPLED_CELLS = "dltmle:count", 2_000
Convert = Callable[[pl.Expr], pl.Expr]


def stripped(column: pl.Expr) -> pl.Expr:
    return column.str.strip_chars(_SPACES).str.replace(r'^"(.*)"$', "$1")


def as_label(name: str, dtype: pl.DataType) -> pl.Expr:
    """A column as text, where 7.0 is 7 and '007' stays '007'."""
    column = pl.col(name).fill_nan(None) if dtype.is_float() else pl.col(name)
    if dtype.is_integer():
        return column.cast(pl.String)
    text = stripped(column.cast(pl.String)).str.replace(r"^(-?\d+)\.0+$", "$1")
    return pl.when(~text.is_in(["", ".", "NA", "NULL", "NaN", "nan", "<NA>", "#N/A"])).then(text).alias(name)


def labels_of(cells: pl.Series) -> pl.Series:
    """`as_label`, worked out once for each run of equal cells, as a patient's ids are."""
    runs = cells.rle().struct.field("value").to_frame("cell")
    return runs.select(as_label("cell", cells.dtype)).to_series().gather(cells.rle_id()).alias(cells.name)


def typed_ids(ids: pl.Series, are_text: bool) -> pl.Series:
    """Whole numbers, unless the table had them as text, or one such as '007' would then lose its spelling."""
    numbers = ids.cast(pl.Int64, strict=False)
    return ids if are_text or not numbers.cast(pl.String).equals(ids) else numbers


def refuse_nested_types(batch: pl.DataFrame, complaints: Complaints) -> None:
    for name, dtype in batch.schema.items():
        if dtype.is_nested() or dtype in (pl.Object, pl.Time):
            raise DataError(
                f"{complaints.source}: '{name}' holds {dtype}. dltmle reads numbers, dates and text, and lists only in --codes."
            )


def _tidy_text(text: pl.Series, is_a_number: pl.Series) -> pl.Series:
    """Most cells of a text table are plain numbers, which need nothing and take far less time to recognize than to strip."""
    if is_a_number.all():
        return text
    others = (~is_a_number).arg_true()
    cell = pl.first()
    tidied = text.gather(others).to_frame().select(stripped(cell))
    tidied = tidied.select(pl.when(~cell.str.to_lowercase().is_in(BLANKS)).then(cell))
    return text.clone().scatter(others, tidied.to_series())


def tidy_cells(batch: pl.DataFrame) -> pl.DataFrame:
    """Leaves only numbers, dates and stripped text, with every spelling of a blank as null."""
    changes, texts = [], []
    for name, dtype in batch.schema.items():
        column = pl.col(name)
        if dtype.is_float():
            changes.append(column.fill_nan(None))
        elif dtype == pl.Date:
            changes.append(column.cast(pl.Datetime("us")))
        elif dtype == pl.Datetime:
            changes.append(column.dt.cast_time_unit("us"))
        elif dtype == pl.Duration:
            changes.append(column.dt.total_microseconds() / 86400e6)
        elif dtype in (pl.Boolean, pl.Decimal):
            changes.append(column.cast(pl.Float64))
        elif dtype != pl.Null and not dtype.is_integer():
            changes.append(column.cast(pl.String))
            texts.append(name)
    batch = batch.with_columns(changes)
    numbers = batch[texts].select(pl.all().cast(pl.Float64, strict=False).is_not_nan().fill_null(False))
    return batch.with_columns(_tidy_text(batch[own.name], own) for own in numbers)


@dataclass(frozen=True)
class Reading:
    """How to convert a column. Dates become days since 1970."""

    kind: str  # number, yes/no, date, text or codes
    convert: Convert
    wall_clock: Convert | None = None  # for moments with a time zone: the date and time that the local clock showed
    spelled: dict[float, str] = field(default_factory=dict)  # for labels such as 2020Q1: each day's label
    months: int = 0  # the months that such a label stands for


class Cells:
    """One column, over all shards."""

    def __init__(self, name: str, dtypes: set[pl.DataType], shards: Shards, complaints: Complaints) -> None:
        self.name, self.shards, self.complaints = name, shards, complaints
        self.dtypes = dtypes - {pl.Null()} or {pl.Float64()}
        self.is_text = pl.String in self.dtypes

    def _tallied(self) -> Shards:
        """The cells, with how many TIMES each comes. Text that often repeats is listed once, and so is looked at once."""

        def tally(frame: pl.DataFrame) -> pl.DataFrame:
            cells = frame[self.name]
            if cells.dtype == pl.String and cells.head(_SAMPLED_CELLS).n_unique() <= _SAMPLED_CELLS // 10:
                return cells.to_frame().group_by(self.name, maintain_order=True).len(_TIMES).cast({_TIMES: pl.Int64})
            return cells.to_frame().with_columns(pl.lit(1, pl.Int64).alias(_TIMES))

        return self.shards.viewed(tally)

    def count(self, *tests: Convert) -> list[int]:
        """How many cells pass each test, which sees them as text."""
        text = pl.col(self.name).cast(pl.String)
        sums = [pl.col(_TIMES).filter(test(text)).sum().alias(str(index)) for index, test in enumerate(tests)]
        return list(self._tallied().select(*sums).sum().row(0))

    def readable(self, *converters: Convert) -> list[int]:
        """How many cells each converter gives a value for."""

        def succeeds(convert: Convert) -> Convert:
            return lambda text: convert(text).is_not_null()

        return self.count(*map(succeeds, converters))

    def refuse(self, bad: Convert, problem: str, advice: str) -> None:
        text = pl.col(self.name).cast(pl.String)
        self.shards.refuse(text.is_not_null() & bad(text), f"'{self.name}' {problem}", advice, self.name)

    def label(self) -> pl.Expr:
        return as_label(self.name, pl.String() if self.is_text else next(iter(self.dtypes)))

    def distinct(self, most: int) -> pl.Series:
        """Up to `most` of the different values, as text."""
        found = self._tallied().select(self.label().drop_nulls().unique(maintain_order=True).head(most))
        return found.to_series().unique(maintain_order=True).head(most)

    def levels(self) -> Counter[str]:
        def check(count: int) -> None:
            what = f"{self.complaints.source}: levels of the text column '{self.name}'"
            limits.enforce(count, limits.LEVELS, what, "Group its rare levels, or leave it out.")

        def count(frame: pl.DataFrame) -> dict[str, int]:
            own = frame.group_by(self.label()).agg(pl.col(_TIMES).sum()).drop_nulls()
            check(own.height)
            return dict(own.rows())

        counts: Counter[str] = Counter()
        for own in self._tallied().each(count):
            counts.update(own)
        check(len(counts))
        return counts
