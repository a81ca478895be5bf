"""Decides what each column holds, from all of its cells. Nothing ambiguous is guessed."""

from __future__ import annotations

import shlex
from collections.abc import Mapping

import polars as pl

from dltmle.data.cells import TRUTH, Cells, Reading
from dltmle.data.complaints import Complaints
from dltmle.data.conditions import Condition
from dltmle.data.dates import read_calendar_labels, read_dates, read_moments
from dltmle.data.levels import read_levels
from dltmle.data.roles import Roles
from dltmle.data.shards import Shards

_COULD_BE_THOUSANDS = r"^[+-]?[1-9]\d{0,2}\.\d{3}$"
_RAISED_OR_LOWERED = "[²³¹\u2070-\u209f]"
_NUMBER_WITH_A_MARK = r"^[<>≤≥~$€£(-]{0,2}\s?\d[\d.,' ]*\s?[^\d]{0,8}$"


def number_in(text: pl.Expr, decimal: str) -> pl.Expr:
    group = r"\." if decimal == "," else ","
    text = pl.when(~text.str.contains(_RAISED_OR_LOWERED)).then(text)  # 10³ would else become 103
    text = text.str.normalize("NFKC").str.replace("\u2212", "-", literal=True)
    grouped = text.str.contains(rf"^[+-]?[1-9]\d{{0,2}}([{group}' \u00a0\u202f]\d{{3}})+([{decimal}]\d*)?$")
    text = pl.when(grouped).then(text.str.replace_all(rf"[{group}' \u00a0\u202f]", "")).otherwise(text)
    if decimal == ",":
        text = pl.when(~text.str.contains(".", literal=True)).then(text.str.replace(",", ".", literal=True))
    return text.cast(pl.Float64, strict=False)


def _simple_number(text: pl.Expr) -> pl.Expr:
    return text.cast(pl.Float64, strict=False)


def _truth(text: pl.Expr) -> pl.Expr:
    words = TRUTH | {"1": 1.0, "0": 0.0, "1.0": 1.0, "0.0": 0.0}
    return text.str.to_lowercase().replace_strict(words, default=None, return_dtype=pl.Float64)


class ColumnReader:
    def __init__(self, shards: Shards, roles: Roles, complaints: Complaints, delimiter: str | None) -> None:
        self.roles, self.complaints, self.delimiter = roles, complaints, delimiter
        schemas = shards.schemas
        self.cells = {
            name: Cells(name, {schema[name] for schema in schemas}, shards, complaints) for name in schemas[0]
        }

    def read(self, name: str) -> Reading:
        cells = self.cells[name]
        if name in self.roles.categorical or (name == self.roles.censoring and self._names_reasons(cells)):
            return read_levels(cells, merge=name not in self.roles.categorical)
        if all(dtype == pl.Datetime for dtype in cells.dtypes):
            return read_moments(cells)
        if not cells.is_text:
            exact = pl.Float32 if cells.dtypes == {pl.Float32} and name in self.roles.covariates else pl.Float64
            return Reading("number", lambda column: column.cast(exact))
        reading = self._from_text(cells)
        if reading.kind == "date":
            return reading
        return Reading(reading.kind, lambda column: reading.convert(column.cast(pl.String)))

    def read_yes_no(self, name: str) -> Reading:
        """For a column that is known to hold those answers, however few of them these cells show."""
        self.cells[name].refuse(lambda text: _truth(text).is_null(), "should hold yes or no, but is", "Correct it.")
        return Reading("yes/no", lambda column: _truth(column.cast(pl.String)))

    def read_times(self, name: str) -> Reading:
        cells = self.cells[name]
        if self.roles.times and name == self.roles.time:
            return read_levels(cells, merge=False)
        if cells.dtypes == {pl.Float32}:  # by way of its shortest decimal, so that 0.1 stays 0.1
            return Reading("number", lambda column: column.cast(pl.String).cast(pl.Float64))
        declared = self.roles.date_format
        is_a_length = name == self.roles.follow_up and not self.roles.time
        if is_a_length or all(dtype == pl.Datetime for dtype in cells.dtypes):
            return self.read(name)
        dates = read_calendar_labels(cells, declared) or (read_dates(cells, declared) if declared else None)
        return dates or self.read(name)

    def read_condition(self, name: str, condition: Condition, labels: Mapping[float, str]) -> Reading:
        cells = self.cells[name]
        if not condition.words or (cells.is_text and condition.names_text):
            holds = condition.of_text(cells.label(), list(cells.levels()) if condition.words else [])
            return Reading("yes/no", lambda _: holds)
        if cells.is_text:
            values = self._from_text(cells)
            if values.kind in ("text", "date"):
                advice = f"Name a value in quotes, as in {condition.column} = '{cells.distinct(1)[0]}'."
                cells.refuse(lambda text: _simple_number(text).is_null(), "needs numbers, but its column is", advice)
            return Reading("yes/no", lambda column: condition.of_numbers(values.convert(column), labels))
        return Reading("yes/no", lambda column: condition.of_numbers(column.cast(pl.Float64), labels))

    def _names_reasons(self, cells: Cells) -> bool:
        """Whether a censoring column gives its reasons in words, with no number but 0 among them."""
        if not cells.is_text:
            return False
        filled, truths, codes = cells.count(
            pl.Expr.is_not_null, lambda text: _truth(text).is_not_null(), lambda text: number_in(text, ".") != 0
        )
        return truths < filled and not codes

    def _from_text(self, cells: Cells) -> Reading:
        filled, numbers = cells.readable(lambda text: text, _simple_number)
        if numbers == filled and self.roles.decimal != ",":
            if self.delimiter == ";" and not self.roles.decimal:
                self._refuse_thousands_dots(cells)
            self._warn_of_leading_zeros(cells)
            return Reading("number", _simple_number)
        dots, commas, truths = cells.readable(lambda t: number_in(t, "."), lambda t: number_in(t, ","), _truth)
        if truths == filled and not self._are_alleles(cells):
            return Reading("yes/no", _truth)
        if dots == commas == filled and not self.roles.decimal and self.delimiter != ";":
            cells.refuse(
                lambda text: number_in(text, ".") != number_in(text, ","),
                "could have a decimal comma or a thousands separator: it is",
                "Say which with --decimal , or --decimal .",
            )
        decimal = self.roles.decimal or ("," if commas > dots or (commas == dots and self.delimiter == ";") else ".")
        numbers = commas if decimal == "," else dots
        if numbers == filled:
            return Reading("number", lambda text: number_in(text, decimal))
        if dates := read_dates(cells, self.roles.date_format):
            return dates
        self._refuse_stray_words(cells, decimal, filled, numbers, truths)
        if numbers:
            self.complaints.say(
                "numbers_as_levels",
                f"'{cells.name}' is read as categories, though {numbers:,} of its {filled:,} values are numbers. If it is a measurement, blank its words. --categorical {cells.name} confirms the reading.",
                warn=True,
            )
        return read_levels(cells, merge=True)

    def _warn_of_leading_zeros(self, cells: Cells) -> None:
        if cells.name in (*self.roles.baseline, *self.roles.covariates):
            first = cells.shards.of_first(lambda frame: frame[cells.name].head(2000).cast(pl.String))
            if len(padded := first.filter(first.str.contains(r"^0\d"))):
                self.complaints.say(
                    "codes_as_numbers",
                    f"'{cells.name}' is read as a quantity, though values such as {padded[0]} look like codes. If they are, add --categorical {shlex.quote(cells.name)}",
                    warn=True,
                )

    @staticmethod
    def _are_alleles(cells: Cells) -> bool:
        """T and t with no F beside them are two levels, not one answer."""
        values = cells.distinct(3).to_list()
        return len(values) == 2 and len(values[0]) == 1 and values[0].swapcase() == values[1]

    def _refuse_stray_words(self, cells: Cells, decimal: str, filled: int, numbers: int, truths: int) -> None:
        def no_number(text: pl.Expr) -> pl.Expr:
            return number_in(text, decimal).is_null()

        name = cells.name
        as_levels = f"If the column holds categories, add --categorical {shlex.quote(name)}"
        if name in (self.roles.time, self.roles.start, self.roles.stop, self.roles.follow_up):
            as_levels = "If the times are labels, give them all, in order, with --times."
        advice = f"Correct it, or leave it blank if it is unknown, as --missing {name}=VALUE does. {as_levels}"
        if truths > max(numbers, 0.9 * filled):
            cells.refuse(lambda text: _truth(text).is_null(), "holds yes or no, but is", advice)
        if numbers > 0.1 * filled or cells.count(lambda text: number_in(text, decimal) % 1 != 0)[0]:
            cells.refuse(no_number, "holds numbers, but is", advice)
        marked = cells.count(lambda text: text.str.contains(_NUMBER_WITH_A_MARK))[0]
        if marked > filled / 2 and len(cells.distinct(13)) > 12:
            cells.refuse(no_number, "looks like numbers, but is", f"Remove the units or signs. {as_levels}")

    def _refuse_thousands_dots(self, cells: Cells) -> None:
        """In a file with decimal commas, 1.234 may be a thousand and more."""
        dotted, grouped = cells.count(lambda t: t.str.contains(r"\."), lambda t: t.str.contains(_COULD_BE_THOUSANDS))
        others = [other for other in self.cells.values() if other.is_text]
        if dotted == grouped > 0 and any(other.count(lambda t: t.str.contains(r"^-?\d+,\d+$"))[0] for other in others):
            cells.refuse(
                lambda text: text.str.contains(r"\."),
                "could have a decimal point or a thousands separator: it is",
                "Say which with --decimal . or --decimal ,",
            )
