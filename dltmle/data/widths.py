"""The width of a period as users give it: 30, 1/12, 2 weeks or month."""

from __future__ import annotations

import re
from typing import Any

from dltmle.errors import OptionError

_DAYS = {"hour": 1 / 24, "day": 1, "week": 7}
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_WITH_UNIT = re.compile(rf"\s*(\d{{0,6}})\s*({'|'.join(_DAYS | _MONTHS)})s?\s*", re.IGNORECASE)


def checked_period(given: Any) -> float | str:
    """A number, or a count and a unit in one spelling, such as `3 month`."""
    if isinstance(given, str) and (match := _WITH_UNIT.fullmatch(given)) and int(match[1] or 1) > 0:
        return f"{int(match[1] or 1)} {match[2].lower()}"
    try:
        top, _, bottom = str(given).partition("/")
        width = float(top) / float(bottom or 1)
    except (ValueError, ZeroDivisionError):
        width = 0
    if not 0 < width < float("inf"):
        raise OptionError(f"--period must be a positive width, such as 30, 1/12 or month, not {given}.")
    return width


def width_and_months(period: float | str) -> tuple[float, int]:
    """A period's width, and how many calendar months it is, or 0. Hours, days and weeks come as days."""
    if not isinstance(period, str):
        return period, 0
    count, unit = period.split()
    return (int(count) * _DAYS[unit], 0) if unit in _DAYS else (int(count), int(count) * _MONTHS[unit])
