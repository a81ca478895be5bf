"""All the sums that the diagnostics need, gathered in one pass over the blocks."""

from __future__ import annotations

import numpy as np

from dltmle.arrays import Flags, Floats
from dltmle.data.population import Subgroups
from dltmle.diagnostics.balance import BalanceSums
from dltmle.diagnostics.calibration import CalibrationSums
from dltmle.diagnostics.followers import FollowerSums, Outcomes
from dltmle.estimand.block import Block, MechanismLogits
from dltmle.estimand.exposure import outcome_weight
from dltmle.estimand.links import Weights
from dltmle.runtime.team import Team


class Tally:
    def __init__(
        self,
        subgroups: Subgroups,
        bound: float,
        policies: int,
        decided: Flags,
        levels: int,
        features: list[str],
        mechanisms: list[str],
    ) -> None:
        """`decided` says for each period whether a treatment is."""
        self.subgroups, self.bound, periods = subgroups, bound, len(decided)
        self.followers = FollowerSums(max(1, len(subgroups.labels)), policies, periods)
        self.balance = BalanceSums(policies, decided, levels, features)
        self.calibration = CalibrationSums(mechanisms, periods)

    def add(self, block: Block, mechanisms: MechanismLogits, weights: list[Weights], whole: bool) -> None:
        """A block that is not `whole` lacks the rows of those who have left every policy."""
        schema, group = block.estimand.schema, self.subgroups.index[block.patients][block.patient]
        fraction = block.fraction if schema.events_inside else None
        outcomes = Outcomes.of(block, schema.survival, group, block.mass, outcome_weight(block), fraction)
        for policy, own in enumerate(weights):
            self.followers.add(policy, outcomes, own.after, self.bound)
        self.balance.add(block, weights)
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
