"""Measures time since entry in periods, so that a time which was meant to be a period's end is exactly that.

An event written as 0.167 years belongs to the second month, though 0.167 is past 2/12. Times are moved onto a boundary
only where the table shows that they were meant to be there.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from dltmle.arrays import Flags, Floats, Ints
from dltmle.data.clock import Clock
from dltmle.data.complaints import Complaints
from dltmle.data.widths import width_and_months
from dltmle.errors import DataError, counted

_SINGLE_PRECISION = 2.4e-7  # two roundings of a float32
_HOUR = 1 / 24
_MONTH = 365.25 / 12
_SMALLEST_PILE = 10


def _month_of(days: Floats) -> Ints:
    return np.floor(days).astype("datetime64[D]").astype("datetime64[M]").astype(np.int64)


def _first_day(month: Ints) -> Floats:
    return month.astype("datetime64[M]").astype("datetime64[D]").astype(float)


def months_later(days: Floats, months: Ints) -> Floats:
    """The same day of the month, or the last day of a month that is too short for it."""
    month, target = _month_of(days), _month_of(days) + months
    day, length = np.floor(days) - _first_day(month), _first_day(target + 1) - _first_day(target)
    return _first_day(target) + np.minimum(day, length - 1) + days % 1


def months_between(entry: Floats, time: Floats) -> Floats:
    """Whole calendar months, and the fraction of the next. From one month's last day to another's is a whole number."""
    apart = _month_of(time) - _month_of(entry)
    whole = apart - (months_later(entry, apart) > time + 1e-9)
    before, after = months_later(entry, whole), months_later(entry, whole + 1)
    both_last = (_month_of(entry + 1) > _month_of(entry)) & (_month_of(time + 1) > _month_of(time))
    return np.where(both_last & (entry % 1 == time % 1), apart, whole + (time - before) / (after - before))


def resolution(times: Floats) -> float:
    """1, 0.1, 0.01 and so on: the last decimal place that the times are written to. 0 if they are not rounded."""
    single = _in_single_precision(times)
    for places in range(7):
        scaled = times * 10**places
        error = np.abs(scaled) * (_SINGLE_PRECISION if single else 1e-13)
        if error.max(initial=0) < 0.05 and (np.abs(scaled - scaled.round()) <= error).all():
            return 10.0**-places
    return 0.0


def _in_single_precision(times: Floats) -> bool:
    """Whether the times are float32 values, or the shortest decimals of such values."""
    with np.errstate(over="ignore"):
        single = times[:2000].astype(np.float32)
    kept = (single == times[:2000]) | (single.astype(str).astype(float) == times[:2000])
    return bool(kept.all() and (times % 1 != 0).any())


@dataclass(frozen=True)
class Ruler:
    width: float  # of a period, in the unit in which horizons and restricted means are reported
    length: float  # of a period, in the table's unit
    months: int = 0  # if not 0, a period is this many calendar months
    whole_days: bool = False  # times are dates, which daylight saving has moved by an hour
    single: bool = False  # times have float32's rounding
    slack: float = 0.0  # how far from a boundary a rounded time may be
    piles: Floats | None = field(default=None, repr=False)  # if given, only these positions are taken for rounded

    def periods(self, entry: Floats, time: Floats) -> Floats:
        """The periods from `entry` to `time`: a whole number exactly at a period's end."""
        position = self._unrounded(entry, time)
        size = np.maximum(np.abs(time), np.abs(entry)) / self.length
        noise = _SINGLE_PRECISION * (size if self.single else position) + 1e-14 * size
        rounded = np.ones(len(position), bool) if self.piles is None else np.isin(position.round(7), self.piles)
        near = np.abs(position - position.round()) <= np.minimum(noise, 0.01) + rounded * self.slack / self.length
        return np.where(near, position.round(), position)

    def ends(self, origin: float, periods: Ints) -> Floats:
        """The time at which each of these periods ends, counting periods from 1."""
        if self.months:
            return months_later(np.full(len(periods), origin), periods * self.months)
        return origin + periods * self.length

    def share_on_boundaries(self, entry: Floats, time: Floats) -> float:
        later = time > entry
        return float((self.periods(entry[later], time[later]) % 1 == 0).mean()) if later.any() else 0.0

    def _unrounded(self, entry: Floats, time: Floats) -> Floats:
        if self.whole_days:
            entry, time = entry.round(), entry.round() + (time - entry).round()
        with np.errstate(over="ignore"):
            position = months_between(entry, time) / self.months if self.months else (time - entry) / self.length
        return np.minimum(position, 1e15)


def _near_misses(ruler: Ruler, entry: Floats, time: Floats) -> tuple[Floats, Ints, Floats]:
    """The positions that are on no boundary, how often each occurs, and its distance from the nearest in the table's unit."""
    position = ruler.periods(entry, time)
    values, counts = np.unique(position[(position % 1 != 0) & (position > 0.5)].round(7), return_counts=True)
    return values, counts, np.abs(values - values.round()) * ruler.length


def _stand_out(counts: Ints, near: Flags, beside: Flags) -> Flags:
    """Which of the times `near` a boundary are more common than chance makes those `beside` them."""
    if near.all() or (not beside.any() and counts[near].sum() >= 4):
        return near
    return near & (counts >= max(_SMALLEST_PILE, 5 * counts[beside].max(initial=1)))


def _allowing_for_rounding(ruler: Ruler, entry: Floats, time: Floats, step: float) -> Ruler:
    """`step` is the last decimal place of the times."""
    slack = next((slack for slack in (0.999 * step, 0.501 * step) if slack <= 0.2 * ruler.length), 0.0)
    values, counts, distance = _near_misses(ruler, entry, time)
    near = distance <= slack
    meant = _stand_out(counts, near, ~near & (distance <= 3 * slack))
    if near.any() and near.all():
        return replace(ruler, slack=slack)
    # Among times that are also elsewhere, only the boundary itself, as it would be rounded, can stand for it.
    meant &= distance <= 0.501 * step
    return replace(ruler, slack=slack, piles=values[meant]) if meant.any() else ruler


def _allowing_for_summer_time(ruler: Ruler, entry: Floats, time: Floats) -> Ruler:
    """For times that miss a boundary by exactly an hour."""
    values, counts, distance = _near_misses(ruler, entry, time)
    hours = distance / _HOUR
    on_the_hour = np.abs(hours - hours.round()) < 0.01
    meant = _stand_out(counts, on_the_hour & (hours.round() == 1), on_the_hour & np.isin(hours.round(), (2, 3)))
    return replace(ruler, slack=1.01 * _HOUR, piles=values[meant]) if meant.any() and ruler.length >= 1 else ruler


def _calendar_ruler(ruler: Ruler, entry: Floats, time: Floats, clock: Clock) -> Ruler | None:
    """A period of calendar months, where --period is a number but the dates go by months."""
    if clock.months and ruler.width < 28 and (ruler.width * clock.months) % 1 == 0:
        months = int(ruler.width * clock.months)
        return replace(ruler, months=months, length=months * _MONTH)
    months = round(ruler.width / _MONTH)
    if months and -0.085 < ruler.width / (months * _MONTH) - 1 < 0.02:
        monthly = replace(ruler, months=1, length=_MONTH)
        if monthly.share_on_boundaries(entry, time) == 1 and ruler.share_on_boundaries(entry, time) < 1:
            return replace(ruler, months=months, length=months * _MONTH)
    return None


def fit_ruler(period: float | str, clock: Clock, entry: Floats, time: Floats) -> Ruler:
    """`time` holds the table's times, or a sample of them, and `entry` the patient's first time beside each."""
    width, months = width_and_months(period)
    if isinstance(period, str) and clock.kind != "date":
        raise DataError(f"--period '{period}' needs dates. These times are numbers, so give the width in their unit.")
    both = np.concatenate([time, entry])
    if clock.kind == "date":
        off = np.abs((time - entry) - (time - entry).round())
        by_the_day = bool((off <= _HOUR + 1e-9).all() and (months or width >= 1))
        ruler = Ruler(width, months * _MONTH or width, months, whole_days=by_the_day and off.max(initial=0) > 1e-9)
        if not isinstance(period, str):
            ruler = _calendar_ruler(ruler, entry, time, clock) or ruler
        if not by_the_day:
            return _allowing_for_summer_time(ruler, entry, time)
        return ruler if ruler.months else _allowing_for_rounding(ruler, entry, time, 1)
    step, single = resolution(both), _in_single_precision(both)
    ruler = _allowing_for_rounding(Ruler(width, width, single=single), entry, time, step)
    # The width itself may be rounded, as 0.0833 is from 1/12.
    parts = round(min(1 / width, 1e9))
    if parts > 1 and 0 < abs(parts * width - 1) < 0.011:
        exact = _allowing_for_rounding(Ruler(width, 1 / parts, single=single), entry, time, step)
        if exact.share_on_boundaries(entry, time) > max(0.9, ruler.share_on_boundaries(entry, time)):
            return exact
    return ruler


def report_ruler(ruler: Ruler, period: float | str, complaints: Complaints) -> None:
    if ruler.months and not isinstance(period, str):
        complaints.say(
            "calendar_months",
            f"The dates go by calendar months, so --period {period:g} is read as {counted(ruler.months, 'calendar month')}. --period '{ruler.months} month' says so outright.",
            warn=True,
        )
    elif not ruler.months and ruler.length != ruler.width:
        complaints.say(
            "rounded_times", f"--period {period} is read as 1/{1 / ruler.length:.0f}, by which the times go."
        )
    if ruler.slack or ruler.whole_days:
        within = "an hour" if ruler.slack in (0, 1.01 * _HOUR) else f"{ruler.slack:.1g}"
        complaints.say(
            "rounded_times",
            f"Times that were rounded to within {within} of a period's end are read as that end.",
            warn=ruler.piles is not None
            and bool((ruler.piles > ruler.piles.round()).any()),  # an event may move a period
        )
