"""Trials that start in different periods, and share their patients' rows.

A trial's *age* in a row is the number of periods since its start. A rule that counts periods is a different rule at each
age until it settles, and each of those is a *phase*, which learners see as a policy of its own. A policy's *course* lists
its phases, and the last goes on for good. Most rules have just one.

Q then depends on a trial only through its phase and the periods that it has left. So a row's horizons count from its own
period, and a phase's Q with j periods left is the mean of the next phase's V with j - 1 left, in the next row.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dltmle.arrays import Flags, Floats, Ints
from dltmle.data.schema import Schema


@dataclass(frozen=True, eq=False)
class Trials:
    """When time starts, once an eligibility rule has been applied."""

    rule: str | None
    which: str  # first or every
    # The cohort's schema, but with `times`, `time_name`, `ends` and `outcomes_seen` counted from time zero.
    clock: Schema
    last_start: int  # the period

    @property
    def roll(self) -> bool:
        """If every trial starts in its patient's first row, the job is a plain one on fewer patients."""
        return self.last_start > 0


class Stride(NamedTuple):
    """The trials that reach one age."""

    age: int
    phase: int
    rows: Ints  # rising
    entering: Floats  # the product of each one's factors so far


def walk(starts: Flags, course: Sequence[int], onward: Mapping[int, Floats | Flags], ages: int) -> Iterator[Stride]:
    """A trial ends at a row whose factor for going `onward` in its phase is zero, as that of a patient's last row must be."""
    rows = np.flatnonzero(starts)
    entering = np.ones(len(rows))
    for age in range(ages):
        if not len(rows):
            return
        phase = course[min(age, len(course) - 1)]
        yield Stride(age, phase, rows, entering)
        entering = np.minimum(entering * onward[phase][rows], 1e150)
        going_on = np.flatnonzero(entering)
        rows, entering = rows[going_on] + 1, entering[going_on]


def has_next_row(period: Ints) -> Flags:
    return np.append(period[1:] > 0, False)


def reached_in_each_phase(strides: Iterator[Stride], course: Sequence[int], rows: int) -> dict[int, Flags]:
    reached = {phase: np.zeros(rows, bool) for phase in course}
    for stride in strides:
        reached[stride.phase][stride.rows] = True
    return reached


def has_trial_of_age(starts: Flags, period: Ints, youngest: int, oldest: int) -> Flags:
    """For each row, whether one of its patient's trials started between so many periods ago."""
    row, started = np.arange(len(period)), np.append(0, starts.cumsum())
    return (period >= youngest) & (started[(row - youngest + 1).clip(0)] > started[row - np.minimum(oldest, period)])


def since_first_start(starts: Flags, period: Ints) -> Flags:
    """The rows that are not only history."""
    return has_trial_of_age(starts, period, 0, len(period))
