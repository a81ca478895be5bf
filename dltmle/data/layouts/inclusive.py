"""Recognizes rows that include their stop, as days 1 to 30 and 31 to 60 do."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Flags, Floats
from dltmle.data.clock import Clock
from dltmle.data.layouts.ruler import months_later, resolution

_SECOND = 1 / 86400


@dataclass(frozen=True)
class Step:
    """The least difference between two times as the table writes them: a day, say, or a month."""

    length: float
    months: int = 0

    def after(self, time: Floats) -> Floats:
        return months_later(time, np.full(len(time), self.months)) if self.months else time + self.length

    def separates(self, stop: Floats, start: Floats) -> Flags:
        return np.abs(self.after(stop) - start) < self.length / 20


def step_between_rows(clock: Clock, start: Floats, stop: Floats, continues: Flags) -> tuple[Step, float]:
    """The step that most often lies between a row and the next, and the share of such pairs that it lies between."""
    if clock.months:
        steps = [Step(30.0 * clock.months, clock.months)]
    elif clock.kind == "date":
        steps = [Step(length) for length in (1.0, _SECOND, 60 * _SECOND)]
    else:
        steps = [Step(resolution(np.append(start, stop)))]
    rows = np.flatnonzero(continues[:-1])
    # A row of no length that touches its neighbour says nothing about how stops are meant.
    empty = start == stop
    rows = rows[(start[rows + 1] != stop[rows]) | ~(empty[rows] | empty[rows + 1])]
    shares = [float(step.separates(stop[rows], start[rows + 1]).mean()) if len(rows) else 0.0 for step in steps]
    return steps[int(np.argmax(shares))], max(shares)
