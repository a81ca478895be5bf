"""Columns that hold a set of codes in each row, such as a period's diagnoses. They never become indicators.

A cell is kept as its distinct codes in order, joined by `SEPARATOR`, and an empty set as null. So the rows of a cohort
cost what their codes cost, however many different codes there are.
"""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from dltmle import limits
from dltmle.arrays import Ints
from dltmle.data.cells import BLANKS, as_label, stripped
from dltmle.data.complaints import Complaints
from dltmle.data.shards import Shards
from dltmle.errors import DataError

SEPARATOR = "\x1f"  # a code from a list may hold spaces
_WORD = r"[^\s\x00\x1a\x1f\u200b\ufeff]+"
_OTHER_SEPARATORS = r"""[,;]|^[\[{]|\w\|\w"""
_JOINERS = r"[/+*&~^:\\]"
_MOSTLY_MISREAD = 0.2  # of the filled cells


def as_sets(name: str) -> pl.Expr:
    """A stored column as lists."""
    return pl.col(name).str.split(SEPARATOR).fill_null([])


def as_stored(lists: pl.Expr) -> pl.Expr:
    joined = lists.list.drop_nulls().list.unique().list.sort().list.join(SEPARATOR)
    return pl.when(joined != "").then(joined)


def from_cells(batch: pl.DataFrame, name: str, complaints: Complaints) -> pl.Expr:
    """The stored form of a table's column: of lists, of text with spaces between its codes, or of one number a row."""
    dtype = batch.schema[name]
    if isinstance(dtype, pl.List | pl.Array) and not dtype.inner.is_nested():
        code = pl.element().fill_nan(None) if dtype.inner.is_float() else pl.element()
        code = stripped(code.cast(pl.String)).str.replace_all(SEPARATOR, " ", literal=True)
        code = code.str.replace(r"\.0$", "") if dtype.inner.is_float() else code
        lists = pl.col(name).cast(pl.List(dtype.inner)).list.eval(pl.when(code != "").then(code))
        return as_stored(lists).alias(name)
    if dtype.is_nested() or dtype.is_temporal() or dtype in (pl.Object, pl.Boolean):
        raise DataError(
            f"{complaints.source}: '{name}' (--codes) holds {dtype}. Give each row's codes as a list, or as text with spaces between them."
        )
    text = as_label(name, dtype) if dtype.is_numeric() else stripped(pl.col(name).cast(pl.String))
    return as_stored(pl.when(~text.str.to_lowercase().is_in(BLANKS)).then(text).str.extract_all(_WORD)).alias(name)


def _joined_code(shards: Shards, name: str) -> str | None:
    """One such as `E11/I10`. Those marks are also used inside codes, so they count only if every part is itself a code."""
    cells = pl.col(name).cast(pl.String).drop_nulls()
    if not shards.any(cells.str.contains(_JOINERS)):
        return None
    codes = shards.distinct(cells.str.split(SEPARATOR).explode())
    marked = sorted(code for code in codes if code and re.search(_JOINERS, code))
    return next((code for code in marked if codes.issuperset(re.split(_JOINERS, code))), None)


def check_separators(shards: Shards, name: str, complaints: Complaints) -> None:
    """For a column that was text. `E11,I10` would pass for one code, and neither diagnosis would be adjusted for."""
    odd = pl.col(name).cast(pl.String).str.contains(_OTHER_SEPARATORS)
    counts = shards.sums(odd=odd, filled=odd.count())
    advice = "Only spaces part codes in text. If the marks belong to the codes, give each row's as a list, in Parquet or a data frame."

    def check(frame: pl.DataFrame) -> None:
        shown = frame.with_columns(pl.col(name).cast(pl.String).str.replace_all(SEPARATOR, " ", literal=True))
        if counts["odd"] > _MOSTLY_MISREAD * counts["filled"]:
            complaints.refuse(
                shown, odd, f"'{name}' (--codes) seems to part its codes by other marks, as in", advice, name
            )
        message = f"'{name}' has a comma, a semicolon, a bar or a bracket in {{rows}} (first: {{first}}). {advice}"
        complaints.tally(shown, odd, "marks_in_codes", message)

    shards.each(check)
    if (joined := _joined_code(shards, name)) is not None:
        message = f"'{name}' has the code '{joined}', whose parts are codes of their own in other rows. {advice}"
        complaints.say("marks_in_codes", message, warn=True)


def holds(name: str, pattern: str) -> pl.Expr:
    """Whether a stored cell has a code that matches. In the pattern only * is special, and stands for any characters."""
    literal = [pl.escape_regex(part) for part in re.split(r"\*+", pattern)]
    code = f"[^{SEPARATOR}]*".join(literal)
    return pl.col(name).str.contains(f"(?:^|{SEPARATOR}){code}(?:$|{SEPARATOR})").fill_null(False)


@dataclass(frozen=True)
class Vocabulary:
    """The codes of all of a cohort's columns of codes, commonest first. Models know a code by its position here."""

    codes: list[str]
    columns: list[int]  # for each code, the position of its column among those given to --codes
    rows: list[int]  # that hold it

    @staticmethod
    def of(shards: Shards, names: tuple[str, ...], source: str) -> Vocabulary:
        def added_up(parts: list[pl.DataFrame]) -> pl.DataFrame:
            counts = pl.concat(parts).group_by("column", "code").agg(pl.col("rows").sum())
            limits.enforce(counts.height, limits.CODES, f"{source}: different codes", "Shorten them to their groups.")
            return counts

        def count(frame: pl.DataFrame) -> pl.DataFrame:
            parts = []
            for position, name in enumerate(names):
                own = frame.select(code=pl.col(name).drop_nulls().str.split(SEPARATOR).explode()).drop_nulls()
                own = own.group_by("code").agg(rows=pl.len().cast(pl.Int64))
                parts.append(own.with_columns(column=pl.lit(position, pl.Int32)))
            return added_up(parts)

        counts = added_up(shards.each(count))
        counts = counts.sort("rows", "column", "code", descending=[True, False, False])
        return Vocabulary(counts["code"].to_list(), counts["column"].to_list(), counts["rows"].to_list())

    def __len__(self) -> int:
        return len(self.codes)

    @cached_property
    def _table(self) -> pl.DataFrame:
        columns = {"column": pl.Series(self.columns, dtype=pl.Int32), "code": pl.Series(self.codes, dtype=pl.String)}
        return pl.DataFrame(columns).with_row_index("position")

    def of_column(self, column: int) -> pl.DataFrame:
        """`position, code`"""
        return self._table.filter(pl.col("column") == column).drop("column")

    def entries(self, frame: pl.DataFrame, names: tuple[str, ...]) -> tuple[Ints, Ints]:
        """The row and the position of each code in these rows, by row. One that is not here has the position after the last."""
        parts = []
        for column, name in enumerate(names):
            cells = frame.select(code=name).with_row_index("row").drop_nulls()
            own = cells.with_columns(pl.col("code").str.split(SEPARATOR)).explode("code").drop_nulls()
            parts.append(own.join(self.of_column(column), "code", how="left", maintain_order="left"))
        found = parts[0] if len(parts) == 1 else pl.concat(parts).sort("row", maintain_order=True)
        return found["row"].to_numpy().astype(np.int64), found["position"].fill_null(len(self)).to_numpy().astype(
            np.int64
        )
