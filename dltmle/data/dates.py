"""Reads dates and moments as days since 1970."""

from __future__ import annotations

import re
from datetime import date, datetime
from functools import partial

import polars as pl

from dltmle.data.cells import Cells, Convert, Reading
from dltmle.errors import DataError

_DAYS = ["%Y-%m-%d", "%Y/%m/%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d-%b-%Y", "%d%b%Y"]
_DAYS += ["%d %b %Y", "%d %B %Y", "%b %d, %Y", "%B %d, %Y", "%d/%m/%y", "%m/%d/%y", "%d.%m.%y", "%d-%b-%y", "%Y-%m"]
_DAYS += ["%Y.%m.%d", "%d%b%y"]
_LOOKS_LIKE_A_DATE = r"^(\d{1,4}[-/. ]?\w{1,9}[-/. ]?\d{2,4}|\w+ \d+, \d{4})"
_CLOCK = (
    r"(?i)[T :_](?<hour>\d{1,2}):(?<minute>\d\d)(?::(?<second>\d\d(?:\.\d+)?))? ?(?<half>[AP]M)? ?"
    r"(?:(?:UTC|GMT)?(?<sign>[+-])(?<hours>\d\d):?(?<minutes>\d\d)?|(?<zone>[A-Z]{1,4}))?(?:\[.+\])?$"
)
# Hours ahead of UTC. Where a name has several meanings, only its difference from its summer time matters.
_ZONES = {"Z": 0, "UTC": 0, "GMT": 0, "BST": 1, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "JST": 9}
_ZONES |= {
    "EST": -5,
    "EDT": -4,
    "CST": -6,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
    "AEST": 10,
    "AEDT": 11,
}
_LAST_SHORT_YEAR = 2039  # of two digits, 40 is 1940
_SAMPLE = 2_000
_MOST_LABELS = 100_000

MONTH_NAMES = "january february march april may june july august september october november december".split()  # noqa: SIM905
_MONTH = rf"(?P<name>{'|'.join(f'{name[:3]}(?:{name[3:]})?' for name in MONTH_NAMES)}|sept)"
# Labels for a part of a year, and the months in each such part. Weeks have none.
_PARTS = {"q": 3, "h": 6, "m": 1, "w": 0}
_LABELS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?P<year>\d{4})[-_/ ]?(?P<part>[qhmw])(?P<number>\d\d?)",
        r"(?P<part>[qhmw])(?P<number>\d\d?)[-_/ ](?P<year>\d{4})",
        r"(?P<number>\d\d?)[-/](?P<year>\d{4})",
        r"(?P<year>\d{4})/(?P<number>\d\d?)",
        rf"{_MONTH}[-_/. ]*(?P<year>\d{{4}})",
        rf"(?P<year>\d{{4}})[-_/ ]?{_MONTH}",
    )
]
_MONTH_AND_TWO_DIGITS = re.compile(rf"{_MONTH}(?P<mark>[-/ ]?)\d\d", re.IGNORECASE)


def digits_in(form: str) -> int:
    """How long a date is in a form that is all digits."""
    return len(datetime(2000, 1, 1).strftime(form))


def days_since_1970(moment: date) -> float:
    moment = moment if isinstance(moment, datetime) else datetime(moment.year, moment.month, moment.day)
    return (moment.replace(tzinfo=None) - datetime(1970, 1, 1)).total_seconds() / 86400


def _days(moment: pl.Expr) -> pl.Expr:
    return moment.dt.epoch("us") / 86400e6


def read_moments(cells: Cells) -> Reading:
    """A column that its file already holds as dates or moments."""
    zoned = any(getattr(dtype, "time_zone", None) for dtype in cells.dtypes)
    return Reading("date", _days, (lambda moment: _days(moment.dt.replace_time_zone(None))) if zoned else None)


def _whole(text: pl.Expr, form: str) -> pl.Expr:
    if re.fullmatch("(%[a-zA-Z])+", form):  # all digits, of which a column of numbers has lost the leading zero
        text = text.cast(pl.String).str.replace(r"\.0+$", "")
        digits = digits_in(form)
        text = pl.when(text.str.len_chars() >= digits - 3).then(text.str.zfill(digits))
    moment = text.str.to_datetime(form, time_unit="us", strict=False)
    if "%y" in form:
        moment = pl.when(moment.dt.year() > _LAST_SHORT_YEAR).then(moment.dt.offset_by("-100y")).otherwise(moment)
    return _days(pl.when(moment.dt.year() > 999).then(moment))


def _moment(text: pl.Expr, form: str, *, clocks: bool, zones: bool = True) -> pl.Expr:
    """`form` is that of the day. With `clocks` a time of day may follow, and with `zones` its zone is allowed for."""
    if not clocks:
        return _whole(text, form)
    parts = text.str.extract_groups(_CLOCK).struct

    def number(name: str) -> pl.Expr:
        return parts.field(name).cast(pl.Float64).fill_null(0)

    half = parts.field("half").str.to_uppercase()
    hour = pl.when(half.is_null()).then(number("hour")).otherwise(number("hour") % 12 + 12 * (half == "PM"))
    seconds = 3600 * hour + 60 * number("minute") + number("second")
    ahead = (3600 * number("hours") + 60 * number("minutes")) * pl.when(parts.field("sign") == "-").then(-1).otherwise(
        1
    )
    named = parts.field("zone").fill_null("Z").str.to_uppercase()
    ahead += 3600 * named.replace_strict(_ZONES, default=None, return_dtype=pl.Float64)
    day = _whole(text.str.replace(_CLOCK, ""), form)
    return pl.when((seconds <= 86400) & (number("minute") < 60)).then(day + (seconds - ahead * zones) / 86400)


def _differ(one: Convert, other: Convert, text: pl.Expr) -> pl.Expr:
    return one(text) != other(text)


def read_dates(cells: Cells, declared: str | None) -> Reading | None:
    """A text column of dates, or None if it is something else. Forms are tried on a sample, and then held to all cells."""
    sample = cells.distinct(_SAMPLE).rename("text").to_frame()
    text = pl.col("text")
    if not declared and sample.select(text.str.contains(_LOOKS_LIKE_A_DATE).sum()).item() < sample.height / 2:
        return None
    clocks = not re.search("%[HIRT]", declared or "") and cells.count(lambda cell: cell.str.contains(r"\d:\d\d"))[0] > 0
    converters = {form: partial(_moment, form=form, clocks=clocks) for form in ([declared] if declared else _DAYS)}
    days = sample.select(text.str.replace(_CLOCK, "")) if clocks else sample
    try:
        hits = {form: days.select(_whole(text, form).count()).item() for form in converters}
    except (pl.exceptions.PolarsError, ValueError) as error:
        raise DataError(f"--date-format '{declared}' cannot be used: {str(error).splitlines()[0]}") from error
    forms = [form for form, count in hits.items() if count]
    filled, *counts = cells.readable(lambda cell: cell, *[converters[form] for form in forms])
    if not forms or max(counts) < filled / 2:
        return None
    best, *rivals = [form for form, count in zip(forms, counts, strict=True) if count == max(counts)]
    if max(counts) < filled:
        cells.refuse(
            lambda cell: converters[best](cell).is_null(),
            f"holds dates like {best}, but is",
            "Write every date in one way.",
        )
    for rival in rivals:
        advice = f"Say which with --date-format '{best}' or --date-format '{rival}'"
        differ = partial(_differ, converters[best], converters[rival])
        cells.refuse(differ, "could have the day or the month first: it is", advice)
    return Reading("date", converters[best], partial(converters[best], zones=False) if clocks else None)


def _part_of_a_year(label: str) -> tuple[float, int] | None:
    """The first day of 2020Q1, 2020m1 or Jan 2020, and how many months it stands for."""
    match = next(filter(None, (pattern.fullmatch(label) for pattern in _LABELS)), None)
    if not match:
        return None
    fields = match.groupdict()
    year, months = int(fields["year"]), _PARTS[fields.get("part", "m").lower()]
    number = int(fields.get("number") or [name[:3] for name in MONTH_NAMES].index(fields["name"][:3].lower()) + 1)
    try:
        first = date(year, (number - 1) * months + 1, 1) if months else date.fromisocalendar(year, number, 1)
    except ValueError:
        return None
    return days_since_1970(first), months


def _by_format(label: str, form: str) -> tuple[float, int] | None:
    """A form with no day stands for a month. One with no year is taken to be in a leap year."""
    dated = re.search("%[Yy]", form)
    try:
        if label.isdigit():
            label = label.zfill(digits_in(form))
        moment = datetime.strptime(label if dated else f"2000 {label}", form if dated else f"%Y {form}")
    except (ValueError, re.error):
        return None
    if "%y" in form and moment.year > _LAST_SHORT_YEAR:
        moment = moment.replace(year=moment.year - 100)
    return days_since_1970(moment), 0 if re.search("%[dj]", form) else 1


def _month_and_year_form(cells: Cells, labels: list[str]) -> str | None:
    """Jan-20 is a month of 2020 if such months follow one another evenly. Otherwise it may be a day of January."""
    matches = [match for label in labels if (match := _MONTH_AND_TWO_DIGITS.fullmatch(label))]
    if len(matches) <= len(labels) / 2:
        return None
    start = ("%b" if all(len(match["name"]) == 3 for match in matches) else "%B") + matches[0]["mark"]
    months = sorted(round(found[0] / 30.4375) for match in matches if (found := _by_format(match[0], start + "%y")))
    steps = {later - earlier for earlier, later in zip(months, months[1:], strict=False)}  # noqa: RUF007
    if len(steps) != 1 or steps == {12}:
        cells.refuse(
            lambda cell: cell.is_not_null(),
            "could hold a month and a year, or a month and a day: it is",
            f"Say which with --date-format '{start}%y' or --date-format '{start}%d'",
        )
    return start + "%y"


def read_calendar_labels(cells: Cells, declared: str | None) -> Reading | None:
    """A column of times that name months, quarters or weeks, or that follow a `declared` form with no year or no day."""
    if not cells.is_text and not declared:
        return None
    labels = cells.distinct(_MOST_LABELS).to_list()
    if not labels or len(labels) == _MOST_LABELS:
        return None
    if declared and re.search("%[Yy]", declared) and re.search("%[dejF]", declared):
        return None
    form = declared or _month_and_year_form(cells, labels)
    parsed = {
        label: found for label in labels if (found := _by_format(label, form) if form else _part_of_a_year(label))
    }
    if len(parsed) <= len(labels) / 2:
        return None
    example, months = next(iter(parsed)), next(iter(parsed.values()))[1]
    days = {label: day for label, (day, own) in parsed.items() if own == months}

    def convert(_: pl.Expr) -> pl.Expr:
        return cells.label().replace_strict(days, default=None, return_dtype=pl.Float64)

    cells.refuse(lambda cell: convert(cell).is_null(), f"holds times like {example}, but is", "Write each in one way.")
    return Reading("date", convert, spelled={day: label for label, day in sorted(days.items())}, months=months)
