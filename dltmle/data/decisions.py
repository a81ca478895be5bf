"""Finds a period by its label, and the periods in which each treatment is decided."""

from __future__ import annotations

from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import polars as pl

from dltmle.data.complaints import Complaints
from dltmle.data.names import as_number, plain
from dltmle.data.roles import EXIT, PERIOD, Roles
from dltmle.data.runs import FIRST, carried_forward
from dltmle.data.shards import Shards
from dltmle.data.trajectories import Exit, blank_treatment_advice
from dltmle.errors import DataError, OptionError, listed


def find_period(times: list[Any], wanted: Any, option: str, time_name: str) -> int:
    """The period with this label, however a number is spelled or rounded."""
    number = as_number(wanted)
    found = [index for index, time in enumerate(times) if plain(str(time)) == plain(str(wanted))]
    if not found and number is not None and abs(number) < float("inf"):
        distances = {
            index: abs(own - number) for index, time in enumerate(times) if (own := as_number(time)) is not None
        }
        places = -int(Decimal(repr(number)).as_tuple().exponent)
        for tolerance in (1e-9 * max(1, abs(number)), 0.501 * 10.0**-places if places > 1 else 0):
            found = found or [index for index, distance in distances.items() if distance <= tolerance]
    if len(found) != 1:
        raise OptionError(
            f"{option}: there is no period at {time_name} = {wanted}. The periods run from {times[0]} to {times[-1]}: {listed(times)}."
        )
    return found[0]


@dataclass(frozen=True)
class Decisions:
    periods: dict[str, list[int]]  # in which each treatment column is decided
    unchanging: list[str]  # the columns that are recorded in several periods and never change for anyone


def find_decisions(shards: Shards, roles: Roles, times: list[Any], complaints: Complaints) -> Decisions:
    given = sorted(
        {find_period(times, time, "--treatment-times", complaints.time_name) for time in roles.treatment_times}
    )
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
