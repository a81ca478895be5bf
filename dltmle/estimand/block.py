"""A set of patients as arrays, and what a learner predicts for them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from dltmle.data.trajectories import Exit
from dltmle.estimand.timing import moments
from dltmle.native.tables import Array

if TYPE_CHECKING:
    from dltmle.estimand.task import Task


@dataclass(frozen=True)
class Examples:
    """One mechanism's classification problem in a block."""

    row: Array
    node: Array  # the candidate whose action the mechanism sees, if it sees one; else the row
    label: Array  # the observed class
    # Below 1 for a row that an event or another loss ended early, and that so had less time to be lost in.
    exposure: Array | float = 1.0


@dataclass(frozen=True)
class Predictions:
    """A learner's output for a block, all as logits."""

    # For each mechanism, (examples, 1) if it has two classes and (examples, classes) otherwise.
    mechanisms: dict[str, Array]
    # (nodes, policies, horizons): the outcome, scaled to [0, 1], that is expected if the policy is followed from the
    # next period on. Horizons before a node's period are not read.
    values: Array


@dataclass(frozen=True)
class Block:
    """Rows are patient-periods at risk, patient after patient.

    A *candidate* is a row with an action: first every row with its observed one, then the *branches*, which are other
    actions that some policy would take. *Nodes* are the candidates, followed, when rows can just stop, by one for each
    row that stands for the moment after its outcome.
    """

    task: Task
    patients: Array  # (patients,) numbers in the cohort
    offsets: Array  # (patients + 1,) into the rows
    period: Array  # (rows,) from 0
    exit: Array  # (rows,) codes of Exit
    outcome: Array  # (rows,) scaled to [0, 1]; NaN where unseen
    level: Array  # (rows,) the joint level of a discrete treatment
    baseline: Array  # (patients, features)
    covariates: Array  # (rows, features), with a measured outcome's last value
    candidate_row: Array  # (candidates,)
    action: Array  # (candidates, features)
    options: Array  # (rows, options) the candidate for each action that a policy may take, or -1
    shares: list[Array]  # for each policy, (rows, options): the probability of each
    inflows: list[Array | None]  # as in Assignment
    fraction: Array | None = None  # (rows,) of the period that had passed at an event or a loss, if the table says

    @property
    def rows(self) -> int:
        return len(self.period)

    @property
    def candidates(self) -> int:
        return len(self.candidate_row)

    @property
    def nodes(self) -> int:
        return self.candidates + self.rows * self.task.stops

    @cached_property
    def patient(self) -> Array:
        """Each row's patient, counted within the block."""
        return np.repeat(np.arange(len(self.patients)), np.diff(self.offsets))

    @cached_property
    def mass(self) -> Array:
        """Each row's sampling weight."""
        return self.task.population.mass[self.patients][self.patient]

    @cached_property
    def uncensored(self) -> Array:
        return self.exit < Exit.ENDS_BEFORE

    @cached_property
    def survives(self) -> Array:
        return self.uncensored & (self.exit != Exit.EVENT) & (self.exit != Exit.COMPETING)

    @cached_property
    def moment(self) -> Array:
        """When each row ends, as timing.py orders exits."""
        stratum = self.task.strata.of(
            self.period, self.level, lambda: np.hstack([self.baseline[self.patient], self.covariates])
        )
        return moments(stratum, self.fraction, self.exit)

    @cached_property
    def previous_action(self) -> Array:
        """The last period's action, zero in the first period, and an indicator of that period."""
        first = (self.period == 0)[:, None]
        return np.hstack([np.roll(self.action[: self.rows], 1, axis=0) * ~first, first], dtype=np.float32)

    @cached_property
    def rows_by_period(self) -> list[Array]:
        return _grouped(self.period, self.task.periods)

    @cached_property
    def candidates_by_period(self) -> list[Array]:
        """In each period the rows come first, in order, and then the branches."""
        return _grouped(self.period[self.candidate_row], self.task.periods)

    @cached_property
    def examples(self) -> dict[str, Examples]:
        return {mechanism.name: mechanism.examples(self) for mechanism in self.task.mechanisms}


def _grouped(period: Array, periods: int) -> list[Array]:
    order = np.argsort(period.astype(np.int16), kind="stable")
    return np.split(order, np.bincount(period, minlength=periods).cumsum()[:-1])
