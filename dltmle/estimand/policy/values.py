"""The value of a part of a rule, and how numbers, words and columns meet in one comparison."""

from __future__ import annotations

from dataclasses import dataclass

import polars as pl

from dltmle.data.cells import TRUTH
from dltmle.data.names import plain
from dltmle.data.schema import Column
from dltmle.errors import PolicyError, listed


@dataclass(frozen=True)
class Value:
    expr: pl.Expr
    type: str  # number, text, bool or null
    word: str | None = None  # of a literal, which takes its meaning from the column that it meets
    column: Column | None = None
    never: bool = False  # null means that something has not happened yet, and then no comparison holds
    # Where it rests on a result that is no number, such as ln(-1). It is null there, and no else branch can hide that.
    undefined: pl.Expr | None = None

    def number(self) -> pl.Expr:
        if self.type != "text":
            return self.expr.cast(pl.Float64)
        if self.word is None:
            raise PolicyError(f"uses the text {f'column {self.column.name!r}' if self.column else 'value'} as a number")
        if plain(self.word) in TRUTH:
            return pl.lit(TRUTH[plain(self.word)])
        try:
            return pl.lit(float(self.word))
        except ValueError:
            raise PolicyError(f"uses '{self.word}' where a number is needed") from None

    def truth(self) -> pl.Expr:
        return self.expr if self.type == "bool" else self.number() != 0

    def meeting(self, column: Column | None) -> Value:
        """This value, spelled as `column` spells it."""
        if column is None or self.word is None:
            return self
        if column.kind == "date" and self.type == "text":
            return Value(pl.lit(self.word).str.to_datetime(time_unit="us").dt.epoch("us") / 86400e6, "number")
        if not column.is_text:
            return Value(self.number(), "number")
        levels = column.levels or []
        meant = [self.word] if self.word in levels else [level for level in levels if plain(level) == plain(self.word)]
        if len(meant) != 1:
            raise PolicyError(f"names '{self.word}', but '{column.name}' only takes the values {listed(levels)}")
        return Value(pl.lit(meant[0]), "text")


def aligned(values: list[Value], column: Column | None = None) -> tuple[list[pl.Expr], str]:
    column = next((value.column for value in values if value.column), column)
    values = [value.meeting(column) for value in values]
    if {value.type for value in values} - {"null"} == {"text"}:
        return [value.expr.cast(pl.String) for value in values], "text"
    return [value.number() for value in values], "number"


def as_written(value: pl.Expr, number: float) -> pl.Expr:
    """A value that is compared with this number. Stored in single precision 6.1 is 6.0999999, and must still equal 6.1."""
    return value.replace(pl.Series([number]).cast(pl.Float32)[0], number) if number % 1 > 0 else value
