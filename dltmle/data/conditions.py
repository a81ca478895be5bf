"""A role that is a condition on one column, such as `status = 2`. It is parsed as SQL, and never executed."""

from __future__ import annotations

import operator
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from dltmle.data.cells import TRUTH
from dltmle.data.names import as_number, plain
from dltmle.errors import OptionError, listed

# The roles that may be conditions.
CONDITIONAL = ("treatment", "outcome", "censoring", "observed", "competing", "end_of_study")
_LEADING_COLUMN = re.compile(
    r'\s*(?:not\s+)?\(?\s*("[^"]+"|.+?)\s*(?:[<>=]|!=|\s(?:not\s+)?(?:in\s*\(|between\s)|\sis\s)', re.IGNORECASE
)
_COLUMN = "dltmle_column"
_COMPARISONS = {
    "eq": operator.eq, "neq": operator.ne, "gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le,
}  # fmt: skip
# Compares the column with a value that the condition names.
_Compare = Callable[[Callable[[Any, Any], pl.Expr], str], pl.Expr]


def column_in(text: str) -> str | None:
    """The column that a condition starts with, or None if the text is no condition."""
    match = _LEADING_COLUMN.match(text)
    return match[1].strip('"') if match else None


def _stands_for(column: pl.Expr, value: float) -> pl.Expr:
    """Whether a cell is the value but for rounding. A short decimal such as 0.1 may have been kept in single precision."""
    if value % 1 and value == float(f"{value:.7g}"):
        return column.cast(pl.Float32) == pl.lit(value, pl.Float32)
    return (column % 1 != 0) & ((column - value).abs() <= 1e-14 * abs(value))


@dataclass(frozen=True)
class Condition:
    text: str
    option: str
    column: str
    tree: Any

    @staticmethod
    def parse(text: str, option: str) -> Condition:
        import sqlglot

        column = column_in(text)
        assert column
        name = re.compile(rf"""('[^']*')|"{re.escape(column)}"|(?<![\w.]){re.escape(column)}(?![\w.])""")
        try:
            tree = sqlglot.parse_one(name.sub(lambda match: match[1] or _COLUMN, text), dialect="duckdb")
        except (sqlglot.errors.SqlglotError, RecursionError):
            tree = sqlglot.exp.Null()
        condition = Condition(text, option, column, tree)
        condition._compile(tree, pl.lit(0), lambda comparison, word: pl.lit(True))  # refuses it now if it is malformed
        return condition

    @property
    def words(self) -> list[str]:
        """The values that it names."""
        found: list[str] = []

        def collect(comparison: Any, word: str) -> pl.Expr:
            found.append(word)
            return pl.lit(True)

        self._compile(self.tree, pl.lit(0), collect)
        return found

    @property
    def names_text(self) -> bool:
        return any(as_number(word) is None for word in self.words)

    def of_numbers(self, column: pl.Expr, labels: Mapping[float, str]) -> pl.Expr:
        """1, 0 or null in each row. A word stands for the code that has it as its label."""
        codes = TRUTH | {plain(label): code for code, label in labels.items()}

        def compare(comparison: Any, word: str) -> pl.Expr:
            value = codes.get(plain(word)) if as_number(word) is None else as_number(word)
            if value is None:
                raise self._error(f"names '{word}', but '{self.column}' holds numbers")
            return comparison(pl.when(_stands_for(column, value)).then(value).otherwise(column), value)

        return self._compile(self.tree, column, compare).cast(pl.Float64)

    def of_text(self, column: pl.Expr, levels: list[str]) -> pl.Expr:
        def compare(comparison: Any, word: str) -> pl.Expr:
            meant = [word] if word in levels and len(word) < 3 else [x for x in levels if plain(x) == plain(word)]
            if comparison not in (operator.eq, operator.ne):
                raise self._error(f"puts the text of '{self.column}' in order. Use =, <> or in (...)")
            if not meant:
                raise self._error(f"names '{word}', but '{self.column}' only takes the values {listed(levels)}")
            return column.is_in(meant) if comparison is operator.eq else ~column.is_in(meant)

        return self._compile(self.tree, column, compare).cast(pl.Float64)

    def _error(self, problem: str) -> OptionError:
        return OptionError(f'The condition {self.option} "{self.text}" {problem}.')

    def _values(self, node: Any, *values: Any) -> Iterator[str]:
        """The values with which `node` compares the column."""
        if node.this.key != "column" or node.this.name != _COLUMN:
            raise self._malformed()
        for value in values:
            if value.key == "neg" and value.this.key == "literal":
                yield "-" + value.this.name
            elif value.key == "boolean":
                yield str(value.this).lower()
            elif value.key in ("literal", "column") and value.name != _COLUMN:  # a shell may have eaten a word's quotes
                yield value.name
            else:
                raise self._malformed()

    def _malformed(self) -> OptionError:
        return self._error(
            f"must compare one column with values, as in {self.column} = 2, {self.column} >= 1 or {self.column} in (1, 2)"
        )

    def _compile(self, node: Any, column: pl.Expr, compare: _Compare) -> pl.Expr:
        if node.key == "paren":
            return self._compile(node.this, column, compare)
        if node.key == "not":
            return ~self._compile(node.this, column, compare)
        if node.key in ("and", "or"):
            left, right = (self._compile(side, column, compare) for side in (node.this, node.expression))
            return left & right if node.key == "and" else left | right
        if node.key in _COMPARISONS:
            (word,) = self._values(node, node.expression)
            return compare(_COMPARISONS[node.key], word)
        if node.key == "between":
            low, high = self._values(node, node.args["low"], node.args["high"])
            return compare(operator.ge, low) & compare(operator.le, high)
        if node.key == "in" and node.expressions:
            return pl.any_horizontal([compare(operator.eq, word) for word in self._values(node, *node.expressions)])
        if node.key == "is" and node.expression.key == "null" and node.this.name == _COLUMN:
            return column.is_not_null() if node.args.get("negate") else column.is_null()
        raise self._malformed()
