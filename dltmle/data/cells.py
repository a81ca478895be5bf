"""Decides what each column holds, from all of its cells, and converts it. Nothing ambiguous is guessed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import polars as pl

from dltmle import limits
from dltmle.data.complaints import Complaints
from dltmle.data.readers import plain
from dltmle.data.roles import Roles
from dltmle.data.shards import Shards
from dltmle.errors import InputError, listed

BLANKS = ["", ".", "na", "n/a", "#n/a", "<na>", "nan", "null", "\\n"]
TRUTH = {"yes": 1.0, "y": 1.0, "true": 1.0, "t": 1.0, "no": 0.0, "n": 0.0, "false": 0.0, "f": 0.0}
_SPACES = " \0\x1a\t\r\n\u00a0\u200b\u202f\ufeff"
_COULD_BE_THOUSANDS = r"^[+-]?[1-9]\d{0,2}%s\d{3}$"
_NUMBER_WITH_A_MARK = r"^[<>≤≥~$€£(-]{0,2}\s?\d[\d.,' ]*\s?[^\d]{0,8}$"
_DAYS = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%d%b%Y"]
_DAYS += ["%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d-%b-%y", "%Y-%m"]
_DATE_FORMATS = _DAYS + [day + clock for day in _DAYS[:5] for clock in (" %H:%M:%S%.f", " %H:%M")]
_DATE_FORMATS += ["%Y-%m-%dT%H:%M:%S%.f", "%Y-%m-%dT%H:%M:%S%.f%#z"]


def stripped(column: pl.Expr) -> pl.Expr:
    return column.str.strip_chars(_SPACES).str.replace(r'^"(.*)"$', "$1")


def as_label(name: str, dtype: pl.DataType) -> pl.Expr:
    """A column as text, where 7.0 is 7 and '007' stays '007'."""
    column = pl.col(name).fill_nan(None) if dtype.is_float() else pl.col(name)
    if dtype.is_integer():
        return column.cast(pl.String)
    text = stripped(column.cast(pl.String)).str.replace(r"^(-?\d+)\.0+$", "$1")
    return pl.when(~text.is_in(["", ".", "NA", "NULL", "NaN", "#N/A"])).then(text).alias(name)


def tidy_cells(batch: pl.DataFrame, complaints: Complaints) -> pl.DataFrame:
    """Leaves only numbers, dates and stripped text, with every spelling of a blank as null."""
    changes = []
    for name, dtype in batch.schema.items():
        column = pl.col(name)
        if dtype.is_float():
            changes.append(column.fill_nan(None))
        elif dtype in (pl.String, pl.Categorical, pl.Enum):
            text = stripped(column.cast(pl.String))
            changes.append(pl.when(~text.str.to_lowercase().is_in(BLANKS)).then(text).alias(name))
        elif dtype in (pl.Date, pl.Datetime):
            changes.append(column.cast(pl.Datetime("us")))
        elif dtype == pl.Duration:
            changes.append(column.dt.total_microseconds() / 86400e6)
        elif dtype in (pl.Boolean, pl.Null, pl.Decimal):
            changes.append(column.cast(pl.Float64))
        elif not dtype.is_integer():
            raise InputError(f"{complaints.source}: '{name}' holds {dtype}. dltmle reads numbers, dates and text.")
    return batch.with_columns(changes)


@dataclass(frozen=True)
class Reading:
    kind: str  # number, yes/no, date or text
    convert: Callable[[pl.Expr], pl.Expr]


def _number(text: pl.Expr, decimal: str) -> pl.Expr:
    group = r"\." if decimal == "," else ","
    text = text.str.normalize("NFKC").str.replace("\u2212", "-", literal=True)
    grouped = text.str.contains(rf"^[+-]?[1-9]\d{{0,2}}([{group}' \u00a0\u202f]\d{{3}})+([{decimal}]\d*)?$")
    text = pl.when(grouped).then(text.str.replace_all(rf"[{group}' \u00a0\u202f]", "")).otherwise(text)
    if decimal == ",":
        text = pl.when(~text.str.contains(".", literal=True)).then(text.str.replace(",", ".", literal=True))
    return text.cast(pl.Float64, strict=False)


def _truth(text: pl.Expr) -> pl.Expr:
    words = TRUTH | {"1": 1.0, "0": 0.0, "1.0": 1.0, "0.0": 0.0}
    return text.str.to_lowercase().replace_strict(words, default=None, return_dtype=pl.Float64)


def _days(moment: pl.Expr) -> pl.Expr:
    return moment.dt.epoch("us") / 86400e6


def _date(text: pl.Expr, form: str) -> pl.Expr:
    moment = text.str.to_datetime(form, time_unit="us", strict=False)
    return _days(pl.when(moment.dt.year() > 999).then(moment))


def _differ(form: str, other: str, text: pl.Expr) -> pl.Expr:
    return _date(text, form) != _date(text, other)


def _succeeds(convert: Callable[[pl.Expr], pl.Expr]) -> Callable[[pl.Expr], pl.Expr]:
    return lambda text: convert(text).is_not_null()


class ColumnReader:
    def __init__(self, shards: Shards, roles: Roles, complaints: Complaints, delimiter: str | None) -> None:
        self.shards, self.roles, self.complaints, self.delimiter = shards, roles, complaints, delimiter
        schemas = [frame.schema for frame in shards]
        self.dtypes = {name: {schema[name] for schema in schemas} for name in schemas[0]}

    def read(self, name: str, *, as_text: bool = False) -> Reading:
        if as_text:
            return self._text(name)
        if self.dtypes[name] == {pl.Datetime("us")}:
            return Reading("date", _days)
        if pl.String not in self.dtypes[name]:
            exact = pl.Float32 if self.dtypes[name] == {pl.Float32} and name in self.roles.covariates else pl.Float64
            return Reading("number", lambda column: column.cast(exact))
        reading = self._from_text(name)
        return Reading(reading.kind, lambda column: reading.convert(column.cast(pl.String)))

    def names_reasons(self, name: str) -> bool:
        """Whether a censoring column gives its reasons in words, with no number but 0 among them."""
        if pl.String not in self.dtypes[name]:
            return False
        filled, truths, codes = self._count(
            name, pl.Expr.is_not_null, lambda text: _truth(text).is_not_null(), lambda text: _number(text, ".") != 0
        )
        return truths < filled and not codes

    def _count(self, name: str, *tests: Callable[[pl.Expr], pl.Expr]) -> list[int]:
        text = pl.col(name).cast(pl.String)
        sums = [test(text).sum().alias(str(index)) for index, test in enumerate(tests)]
        return list(pl.concat([frame.select(sums) for frame in self.shards]).sum().row(0))

    def _readable(self, name: str, *converters: Callable[[pl.Expr], pl.Expr]) -> list[int]:
        return self._count(name, *map(_succeeds, converters))

    def _refuse(self, name: str, bad: Callable[[pl.Expr], pl.Expr], problem: str, advice: str) -> None:
        for frame in self.shards:
            self.complaints.refuse(frame, bad(pl.col(name).cast(pl.String)), f"'{name}' {problem}", advice, name)

    def _from_text(self, name: str) -> Reading:
        def simple(text: pl.Expr) -> pl.Expr:
            return text.cast(pl.Float64, strict=False)

        filled, numbers = self._readable(name, lambda text: text, simple)
        if numbers == filled and self.roles.decimal != ",":
            if self.delimiter == ";" and not self.roles.decimal:
                self._refuse_thousands_dots(name)
            return Reading("number", simple)
        dots, commas, truths = self._readable(name, lambda t: _number(t, "."), lambda t: _number(t, ","), _truth)
        if truths == filled:
            return Reading("yes/no", _truth)
        if dots == commas == filled and not self.roles.decimal and self.delimiter != ";":
            self._refuse(
                name,
                lambda text: _number(text, ".") != _number(text, ","),
                "could have a decimal comma or a thousands separator: it is",
                "Say which with --decimal , or --decimal .",
            )
        decimal = self.roles.decimal or ("," if commas > dots or (commas == dots and self.delimiter == ";") else ".")
        numbers = commas if decimal == "," else dots
        if numbers == filled:
            return Reading("number", lambda text: _number(text, decimal))
        if date := self._dates(name, filled):
            return date
        advice = (
            f"Correct it, or leave it blank if it is unknown. If the column holds categories, add --categorical {name}."
        )
        if truths > max(numbers, 0.9 * filled):
            self._refuse(
                name, lambda text: text.is_not_null() & _truth(text).is_null(), "holds yes or no, but is", advice
            )
        if numbers > 0.1 * filled or self._count(name, lambda text: _number(text, decimal) % 1 != 0)[0]:
            self._refuse(
                name,
                lambda text: text.is_not_null() & _number(text, decimal).is_null(),
                "holds numbers, but is",
                advice,
            )
        marked = self._count(name, lambda text: text.str.contains(_NUMBER_WITH_A_MARK))[0]
        if marked > filled / 2 and next(iter(self.shards))[name].n_unique() > 12:
            advice = f"Remove the units or signs. If the column holds categories, add --categorical {name}."
            self._refuse(
                name,
                lambda text: text.is_not_null() & _number(text, decimal).is_null(),
                "looks like numbers, but is",
                advice,
            )
        if numbers:
            self.complaints.say(
                "numbers_as_levels",
                f"'{name}' is read as categories, though {numbers:,} of its {filled:,} values are numbers. If it is a measurement, blank its words. --categorical {name} confirms the reading.",
                warn=True,
            )
        return self._text(name)

    def _refuse_thousands_dots(self, name: str) -> None:
        """In a file with decimal commas, 1.234 may be a thousand and more."""
        dotted, grouped = self._count(
            name, lambda t: t.str.contains(r"\."), lambda t: t.str.contains(_COULD_BE_THOUSANDS % r"\.")
        )
        others = [other for other, dtypes in self.dtypes.items() if pl.String in dtypes]
        if dotted == grouped > 0 and any(
            self._count(other, lambda t: t.str.contains(r"^-?\d+,\d+$"))[0] for other in others
        ):
            self._refuse(
                name,
                lambda text: text.str.contains(r"\."),
                "could have a decimal point or a thousands separator: it is",
                "Say which with --decimal . or --decimal ,",
            )

    def _dates(self, name: str, filled: int) -> Reading | None:
        if (
            self._count(name, lambda text: text.str.contains(r"^(\d{1,4}[-/. ]?\w{1,9}[-/. ]?\d{2,4}|\w+ \d+, \d{4})"))[
                0
            ]
            < filled / 2
        ):
            return None
        forms = [self.roles.date_format] if self.roles.date_format else _DATE_FORMATS
        try:
            counts = self._readable(name, *[partial(_date, form=form) for form in forms])
        except pl.exceptions.PolarsError as error:
            raise InputError(
                f"--date-format '{self.roles.date_format}' cannot be used: {str(error).splitlines()[0]}"
            ) from error
        if max(counts) < filled / 2:
            return None
        best, *rivals = [form for form, count in zip(forms, counts, strict=True) if count == max(counts)]
        self._refuse(
            name,
            lambda text: text.is_not_null() & _date(text, best).is_null(),
            f"holds dates like {best}, but is",
            "Write every date in one way.",
        )
        for rival in rivals:
            advice = f"Say which with --date-format '{best}' or --date-format '{rival}'."
            self._refuse(
                name,
                partial(_differ, best, rival),
                "could have the day or the month first: it is",
                advice,
            )
        return Reading("date", lambda text: _date(text, best))

    def _text(self, name: str) -> Reading:
        """Spellings that differ only in case or spacing become the commonest of them."""
        counts: Counter[str] = Counter()
        for frame in self.shards:
            labels = frame.select(as_label(name, frame.schema[name])).to_series().drop_nulls()
            counts.update(dict(labels.value_counts(name="dltmle:count").rows()))
            limits.enforce(
                len(counts),
                limits.LEVELS,
                f"{self.complaints.source}: levels of the text column '{name}'",
                "Group its rare levels, or leave it out.",
            )
        chosen: dict[str, str] = {}
        for level in sorted(counts, key=lambda level: (-counts[level], level)):
            chosen.setdefault(plain(level), level)
        merged = {level: chosen[plain(level)] for level in counts if chosen[plain(level)] != level}
        if merged:
            self.complaints.say(
                "levels_merged", f"In '{name}', {listed(f'{a!r} is read as {b!r}' for a, b in merged.items())}."
            )
        dtype = pl.String() if pl.String in self.dtypes[name] else next(iter(self.dtypes[name]))
        return Reading("text", lambda _: as_label(name, dtype).replace(merged))
