"""Finds a period by its label, and the periods in which each treatment is decided."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import polars as pl

from dltmle.arrays import Floats
from dltmle.data.complaints import Complaints
from dltmle.data.names import as_number, plain
from dltmle.data.roles import EXIT, PERIOD, Roles
from dltmle.data.runs import FIRST, carried_forward
from dltmle.data.shards import Shards
from dltmle.data.trajectories import Exit, blank_treatment_advice
from dltmle.errors import DataError, OptionError, listed

_MOMENT = re.compile(r"(\d{4}-\d\d-\d\d)[ t](\d\d:\d\d:\d\d)(?:\.0+)?")


def _near(times: Floats, number: float | None) -> list[int]:
    """The periods whose label is this number, or else rounds to it."""
    if number is None or not abs(number) < float("inf"):
        return []
    distances = np.abs(times - number)
    places = -int(Decimal(repr(number)).as_tuple().exponent)
    exact = np.flatnonzero(distances <= 1e-9 * max(1, abs(number)))
    found = exact if len(exact) or places <= 1 else np.flatnonzero(distances <= 0.501 * 10.0**-places)
    return [*map(int, found)]


def _spelling(label: Any) -> str:
    """Python, pandas and numpy each write a moment in their own way, and give a date the time 00:00:00."""
    moment = _MOMENT.fullmatch(text := plain(str(label)))
    return f"{moment[1]} {moment[2]}".removesuffix(" 00:00:00") if moment else text


def periods_labelled(times: list[Any], labels: Iterable[Any], option: str, time_name: str) -> list[int]:
    """The period with each of these labels, however a number is spelled or rounded."""
    by_spelling, periods = defaultdict(list), []
    for index, time in enumerate(times):
        by_spelling[_spelling(time)].append(index)
    numbers = np.array([as_number(time) for time in times], float)
    for wanted in labels:
        found = by_spelling.get(_spelling(wanted)) or _near(numbers, as_number(wanted))
        if len(found) != 1:
            raise OptionError(
                f"{option}: there is no period at {time_name} = {wanted}. The periods run from {times[0]} to {times[-1]}: {listed(times)}."
            )
        periods += found
    return periods


@dataclass(frozen=True)
class Decisions:
    periods: dict[str, list[int]]  # in which each treatment column is decided
    unchanging: list[str]  # the columns that are recorded in several periods and never change for anyone


def find_decisions(shards: Shards, roles: Roles, times: list[Any], complaints: Complaints) -> Decisions:
    given = sorted({*periods_labelled(times, roles.treatment_times, "--treatment-times", complaints.time_name)})
    decided, unchanging = {}, []
    for name in roles.treatment:
        column, period = pl.col(name), pl.col(PERIOD)
        recorded = shards.distinct(period.filter(column.is_not_null() & (period < len(times))))
        moves = ~FIRST & (column != carried_forward(name).shift()) & (period < len(times))
        if given:
            problem = f"'{name}' changes outside --treatment-times, to"
            shards.refuse(moves & ~period.is_in(given), problem, "Add that time, or correct the value.", name)
        elif not recorded:
            raise DataError(f"{complaints.source}: '{name}' is blank in every row.")
        elif len(recorded) > 1 and not shards.any(moves):
            shards.refuse(
                column.is_null() & period.is_in(sorted(recorded)) & (pl.col(EXIT) < Exit.ENDS_BEFORE.value),
                f"'{name}' is blank",
                blank_treatment_advice(roles),
            )
            recorded = {min(recorded)}
            unchanging.append(name)
        decided[name] = given or sorted(recorded)
        if len(decided[name]) < len(times):
            complaints.say(
                "treatment_times",
                f"'{name}' is decided only at {listed(times[t] for t in decided[name])}, and stays as it is in the other periods. --treatment-times sets these times.",
            )
    return Decisions(decided, unchanging)
