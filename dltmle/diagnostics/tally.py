"""All the sums that the diagnostics need, gathered in one pass over the blocks."""

from __future__ import annotations

import numpy as np

from dltmle.arrays import Floats
from dltmle.data.population import Subgroups
from dltmle.diagnostics.balance import BalanceSums
from dltmle.diagnostics.calibration import CalibrationSums
from dltmle.diagnostics.followers import FollowerSums, Outcomes
from dltmle.estimand.block import Block, MechanismLogits
from dltmle.estimand.exposure import outcome_weight
from dltmle.estimand.links import Weights
from dltmle.estimand.mechanisms import decided_periods
from dltmle.estimand.task import Task
from dltmle.runtime.team import Team


class Tally:
    def __init__(
        self,
        subgroups: Subgroups,
        bound: float,
        followers: FollowerSums,
        balance: BalanceSums,
        calibration: CalibrationSums,
    ) -> None:
        self.subgroups, self.bound = subgroups, bound
        self.followers, self.balance, self.calibration = followers, balance, calibration

    @staticmethod
    def of(task: Task, subgroups: Subgroups, bound: float) -> Tally:
        """An empty one."""
        estimand, schema, policies = task.estimand, task.estimand.schema, len(task.estimand.courses)
        decided = np.ones(estimand.length, bool) if estimand.rolls else decided_periods(schema)[: task.periods]
        times = list(range(1, task.periods + 1)) if estimand.rolls else estimand.clock.times[: task.periods]
        return Tally(
            subgroups,
            bound,
            FollowerSums(max(1, len(subgroups.labels)), policies, estimand.length, estimand.rolls, schema.recurrent),
            BalanceSums(policies, decided, len(schema.level_counts[0]) or 1, task.features.names),
            CalibrationSums([own.name for own in task.mechanisms], times),
        )

    @staticmethod
    def of_followers_alone(patients: int, bound: float, policies: int, periods: int) -> Tally:
        balance, calibration = (
            BalanceSums(policies, np.ones(periods, bool), 1, []),
            CalibrationSums([], [*range(1, periods + 1)]),
        )
        return Tally(Subgroups.none(patients), bound, FollowerSums(1, policies, periods), balance, calibration)

    def add_followers(self, block: Block, weights: list[Weights]) -> None:
        schema, group = block.estimand.schema, self.subgroups.index[block.patients][block.patient]
        fraction = block.fraction if schema.events_inside else None
        outcomes = Outcomes.of(block, schema.survival, group, block.mass, outcome_weight(block), fraction)
        for policy in range(len(block.estimand.courses)):
            if block.rolls:
                after = [own.after for own in weights]
                self.followers.add_trials(
                    policy, outcomes, block.patient, block.walk(policy, weights), after, self.bound
                )
            else:
                self.followers.add(policy, outcomes, weights[policy].after, self.bound)

    def add(self, block: Block, mechanisms: MechanismLogits, weights: list[Weights], whole: bool) -> None:
        """A block that is not `whole` lacks the rows of those who have left every policy.

        Where trials roll it lacks none, and the whole blocks are the sample that balance is judged on.
        """
        self.add_followers(block, weights)
        if not block.rolls:
            self.balance.add(block, weights)
        elif whole:
            self.balance.add_trials(block, weights, self.bound)
        if whole:
            self.calibration.add(block, mechanisms)

    @property
    def sums(self) -> list[Floats]:
        """Every array that it holds. The first has the largest weights, and the others add up."""
        return [self.followers.largest, *self.followers.sums, *self.balance.sums, *self.calibration.sums]

    def absorb(self, other: Tally) -> None:
        for position, (own, more) in enumerate(zip(self.sums, other.sums, strict=True)):
            (np.add if position else np.maximum)(own, more, out=own)

    def sum_over_ranks(self, team: Team) -> None:
        for position, own in enumerate(self.sums):
            own[...] = team.sum(own, "SUM" if position else "MAX")
