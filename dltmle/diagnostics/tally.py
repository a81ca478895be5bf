"""All the sums that the diagnostics need, gathered in one pass over the blocks."""

from __future__ import annotations

from dltmle.arrays import Flags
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

    def add(self, block: Block, mechanisms: MechanismLogits, weights: list[Weights]) -> None:
        schema, group = block.estimand.schema, self.subgroups.index[block.patients][block.patient]
        fraction = block.fraction if schema.events_inside else None
        outcomes = Outcomes.of(block, schema.survival, group, block.mass, outcome_weight(block), fraction)
        for policy, own in enumerate(weights):
            self.followers.add(policy, outcomes, own.after, self.bound)
        self.balance.add(block, weights)
        self.calibration.add(block, mechanisms)

    def absorb(self, other: Tally) -> None:
        self.followers.absorb(other.followers)
        self.balance.absorb(other.balance)
        self.calibration.absorb(other.calibration)

    def sum_over_ranks(self, team: Team) -> None:
        for sums in (self.followers, self.balance, self.calibration):
            sums.sum_over_ranks(team)
