"""What the table's times mean: plain numbers, labels, or dates in one of their disguises."""

from __future__ import annotations

import re
import shlex
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from typing import Any

import numpy as np
import polars as pl

from dltmle.data.cells import Convert, Reading
from dltmle.data.complaints import Complaints, date_label, tidy_number
from dltmle.data.dates import MONTH_NAMES, days_since_1970, digits_in
from dltmle.data.names import plain
from dltmle.data.shards import Shards
from dltmle.errors import DataError, listed

# Months differ in length, and visits come a little early or late.
STEP_SLACK = 0.25
_FIRST_YEAR, _LAST_YEAR = 1900, 2100
_OTHER_DIGITS = ("%y%m%d", "%d%m%Y", "%m%d%Y", "%m%Y", "%Y%j", "%Y%m%d%H%M", "%Y%m%d%H%M%S")
_MOST_DAYS = 366 * (_LAST_YEAR - _FIRST_YEAR)


@dataclass(frozen=True)
class Clock:
    kind: str = "number"  # or date, or text
    time: Convert = lambda column: column  # from a typed column to a number, which for dates is days since 1970
    label: Callable[[float], Any] = tidy_number  # from that number back to what the table wrote
    months: int = 0  # what one step stands for, where times name months or quarters


def on_one_clock(shards: Shards, readings: dict[str, Reading]) -> dict[str, Reading]:
    """Moments with time zones are instants, unless all show one time of day. Those are dates, in summer as in winter."""
    if not any(reading.wall_clock for reading in readings.values()):
        return readings
    walls = {name: reading.wall_clock or reading.convert for name, reading in readings.items()}
    seconds_of_day = {
        second
        for name, wall in walls.items()
        for second in shards.distinct((wall(pl.col(name)) * 86400).round() % 86400, 2)
    }
    if len(seconds_of_day) > 1:
        return readings
    return {name: replace(reading, convert=walls[name]) for name, reading in readings.items()}


def _as_dates(values: set[float], form: str) -> dict[float, float]:
    """The days since 1970 of those numbers whose digits are a date of this form."""
    days, digits = {}, digits_in(form)
    for value in values:
        text = str(int(value)) if abs(value) < 1e15 and value % 1 == 0 else ""
        try:
            moment = datetime.strptime(text.zfill(digits) if digits - 1 <= len(text) <= digits else "", form)
        except ValueError:
            continue
        if _FIRST_YEAR <= moment.year <= _LAST_YEAR:
            days[value] = days_since_1970(moment)
    return days


def _dates_in_digits(shards: Shards, readings: dict[str, Reading], complaints: Complaints) -> Clock | None:
    """Numbers such as 20200131 or 202001, whose differences are not lengths of time."""
    values: set[float] = set()
    for name, reading in readings.items():
        values |= shards.distinct(reading.convert(pl.col(name)), _MOST_DAYS)
    if not values or max(values) < 10_000:
        return None
    for form, months in (("%Y%m%d", 0), ("%Y%m", 1)):
        days = _as_dates(values, form) if len(values) < _MOST_DAYS else {}
        if len(days) <= 0.7 * len(values):
            continue
        for name, reading in readings.items():
            problem = f"'{name}' holds dates like {int(min(days))}, but is"
            shards.refuse(~reading.convert(pl.col(name)).is_in(list(days)), problem, "Correct it.", name)
        complaints.say("dates_in_digits", f"Times such as {int(min(days))} are read as dates.")
        written = {day: int(value) for value, day in days.items()}
        return Clock(
            "date",
            lambda column: column.replace_strict(days, default=None, return_dtype=pl.Float64),  # noqa: B023
            lambda day: written.get(day) or date_label(day),  # noqa: B023
            months,
        )
    some = set(sorted(values)[:: len(values) // 500 + 1])
    if forms := [form for form in _OTHER_DIGITS if len(_as_dates(some, form)) == len(some) >= 3]:
        advice = " or ".join(f"--date-format {form}" for form in forms)
        complaints.say(
            "digits_may_be_dates",
            f"Times such as {int(min(values))} are read as plain numbers, but each could be a date. If they are, add {advice}",
            warn=True,
        )
    return None


def read_clock(shards: Shards, readings: dict[str, Reading], complaints: Complaints) -> Clock:
    """`readings` are those of the time column, or of the start and the stop."""
    kinds = {name: reading.kind for name, reading in readings.items()}
    if "text" in kinds.values():
        return Clock("text")
    if "date" not in kinds.values():
        return _dates_in_digits(shards, readings, complaints) or Clock()
    if len(set(kinds.values())) > 1:
        found = " and ".join(f"'{name}' holds {kind}s" for name, kind in kinds.items())
        raise DataError(f"{complaints.source}: {found}. Write both as dates, or both as numbers.")
    written = {day: label for reading in readings.values() for day, label in reading.spelled.items()}
    months = min(reading.months for reading in readings.values())
    return Clock("date", label=lambda day: written.get(day) or date_label(day), months=months)


def advice_for_labels(labels: Sequence[str]) -> str:
    """How to give times that are text. An order is only proposed where the labels themselves show it."""
    starts = [name[:3] for name in MONTH_NAMES]
    numbers = [re.findall(r"(?<!\w)-?\d+(?:\.\d+)?|\d+(?:\.\d+)?", label) for label in labels]
    order: list[float] = []
    if all(plain(label) in (*MONTH_NAMES, *starts) for label in labels):
        order = [starts.index(plain(label)[:3]) for label in labels]
    elif len({re.sub(r"-?[\d.]+", "", plain(label)) for label in labels}) == 1 and all(len(n) == 1 for n in numbers):
        order = [float(found[0]) for found in numbers]
    if not order:
        return f"List the labels in the order of time with --times, separated by commas. They are {listed(sorted(labels), 40)}."
    ordered = [label for _, label in sorted(zip(order, labels, strict=True))]
    return f"If this is their order, add --times {shlex.quote(','.join(ordered))}"


def evenly_spaced(times: Any) -> bool:
    steps = np.diff(times)
    return not len(steps) or steps.max() <= (1 + STEP_SLACK) * steps.min()


def period_ends(times: Any, may_count_from_zero: bool = True) -> list[float]:
    """The time from entry to the end of each period, given the times that label the periods.

    Each period runs from the time before its own. The first is as long as the second, except that uneven times which start
    near zero, such as 1, 3, 6 and 12, count from zero.
    """
    times = np.asarray(times, float)
    if len(times) == 1:
        return [1.0]
    steps = np.diff(times)
    from_zero = may_count_from_zero and not evenly_spaced(times) and 0 <= times[0] <= steps.sum()
    return (times if from_zero else times - times[0] + steps[0]).tolist()
