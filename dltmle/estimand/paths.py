"""Patients' trajectories as the recursion for Q sees them: how each row ends, and which predictions stand in it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from dltmle.arrays import Flags, Floats, Ints
from dltmle.data.trajectories import Exit, is_event, is_loss


@dataclass(frozen=True, eq=False)
class Paths:
    """Rows are patient-periods at risk, patient after patient.

    A *candidate* is a row with an action: first every row with its observed one, then the *branches*, which are other
    actions that some policy would take. *Nodes* are the candidates, followed, when rows can just stop, by one for each
    row that stands for the moment after its outcome. A candidate's prediction is called Q, and that later node's U.
    """

    offsets: Ints  # (patients + 1,) into the rows
    period: Ints  # (rows,) from 0
    exit: Ints  # (rows,) codes of Exit
    outcome: Floats  # (rows,) scaled to [0, 1]; NaN where unseen
    candidate_row: Ints  # (candidates,)
    options: Ints  # (rows, options) the candidate for each action that a policy may take, or -1
    horizons: Ints  # periods
    stops: bool  # whether rows can just stop
    competing_value: float  # the scaled outcome after a competing event
    # The outcome is the period's number of events, and Q their sum from that period to the horizon.
    recurrent: bool = field(default=False, kw_only=True)
    # If above 0, some trial starts as late as this period, and each row's horizons count from its own, as in trials.py.
    last_start: int = field(default=0, kw_only=True)

    @property
    def rolls(self) -> bool:
        return self.last_start > 0

    @property
    def periods(self) -> int:
        return self.last_start + int(self.horizons[-1]) + 1

    @property
    def rows(self) -> int:
        return len(self.period)

    @property
    def candidates(self) -> int:
        return len(self.candidate_row)

    @property
    def nodes(self) -> int:
        return self.candidates + self.rows * self.stops

    @property
    def node_row(self) -> Ints:
        return np.append(self.candidate_row, np.arange(self.rows * self.stops))

    def after_outcome(self, rows: Ints) -> Ints:
        """The nodes that hold these rows' U."""
        return self.candidates + rows

    @cached_property
    def patient(self) -> Ints:
        """Each row's patient, counted within the block."""
        return np.repeat(np.arange(len(self.offsets) - 1), np.diff(self.offsets))

    @cached_property
    def branch_offsets(self) -> Ints:
        """(patients + 1,) into the branches, which are in the order of their rows."""
        return np.searchsorted(self.candidate_row[self.rows :], self.offsets)

    @cached_property
    def uncensored(self) -> Flags:
        return ~is_loss(self.exit)

    @cached_property
    def survives(self) -> Flags:
        return self.uncensored & ~is_event(self.exit)

    @cached_property
    def final_value(self) -> Floats:
        """The outcome at which each row's chain ends, if it ends there."""
        competes = (self.exit == Exit.COMPETING) & (not self.recurrent)
        return np.where(competes, self.competing_value, np.nan_to_num(self.outcome)).astype(float, copy=False)

    @property
    def _own_horizon(self) -> Ints:
        """(periods,): the horizon that each period's own outcome is."""
        return np.arange(self.periods) * (not self.rolls)

    @cached_property
    def horizon_from(self) -> Ints:
        """(periods,): the position of the first horizon that is not before each period."""
        return np.searchsorted(self.horizons, self._own_horizon, "left")

    @cached_property
    def horizon_after(self) -> Ints:
        """(periods,): the position of the first horizon that is after each period."""
        return np.searchsorted(self.horizons, self._own_horizon, "right")

    @cached_property
    def horizon_beyond(self) -> Ints:
        """(periods,): the position of the first horizon that lies after the last period, or else their number."""
        return np.searchsorted(self.horizons, self._own_horizon + self.periods - np.arange(self.periods))

    @property
    def onward_horizons(self) -> slice:
        """Of the next period's horizons from its own on, those that are this period's later ones."""
        return slice(-1 if self.rolls else None)

    @cached_property
    def at_horizon(self) -> Flags:
        """(rows,): whether the row's period is a horizon."""
        return (self.horizon_from < self.horizon_after)[self.period]

    @cached_property
    def rows_by_period(self) -> list[Ints]:
        return _grouped(self.period, self.periods)

    @cached_property
    def candidates_by_period(self) -> list[Ints]:
        """In each period the rows come first, in order, and then the branches."""
        return _grouped(self.period[self.candidate_row], self.periods)


def _grouped(period: Ints, periods: int) -> list[Ints]:
    order = np.argsort(period.astype(np.int16), kind="stable")
    return list(np.split(order, np.bincount(period, minlength=periods).cumsum()[:-1]))
