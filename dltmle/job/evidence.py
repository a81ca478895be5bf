"""Out-of-fold predictions, in the forms that estimators and diagnostics read."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from dltmle.arrays import Flags, Ints
from dltmle.data.population import Population
from dltmle.diagnostics.followers import weights_table
from dltmle.diagnostics.overlap import Gap, overlap_table
from dltmle.diagnostics.tally import Tally
from dltmle.estimand.starting_values import Modifiers
from dltmle.estimators.chain_store import ChainStore
from dltmle.estimators.solution import Sample, Solution
from dltmle.estimators.table import Estimator
from dltmle.inference.curves import Curves
from dltmle.inference.modifiers import Projection, project
from dltmle.inference.question import Question
from dltmle.inference.support import Support
from dltmle.inference.tables import with_groups
from dltmle.runtime.team import Team


@dataclass(frozen=True)
class Group:
    """Everyone, or a subgroup in which someone has weight."""

    label: Any
    index: int | None
    members: Ints
    support: Support


@dataclass(frozen=True)
class Evidence:
    chains: ChainStore
    horizons: list[int]  # periods
    tally: Tally
    population: Population
    impossible: Flags  # (policies, periods): where a policy asks for a switch that nobody ever makes
    team: Team
    of_splits: list[ChainStore] = field(default_factory=list)  # if `chains` average over several splits into folds
    gaps: list[Gap] = field(default_factory=list)
    with_subgroups: bool = True
    _solved: dict[tuple[Estimator, int], Solution] = field(default_factory=dict)

    @cached_property
    def groups(self) -> list[Group]:
        mass, subgroups, groups = self.population.mass, self.tally.subgroups, []
        for index, label in [(None, None), *(subgroups.shown if self.with_subgroups else ())]:
            members = np.arange(len(mass)) if index is None else np.flatnonzero(subgroups.index == index)
            if total := float(mass[members].sum()):
                groups.append(Group(label, index, members, self.tally.followers.support(index, total, self.impossible)))
        return groups

    def of_everyone(self) -> Evidence:
        return replace(self, with_subgroups=False)

    def sample(self, policy: int, group: Group) -> Sample:
        mass, trust = self.population.mass, group.support.trust(policy, self.horizons)
        if group.index is not None:
            mass = mass * (self.tally.subgroups.index == group.index)
        if self.chains.stages > len(trust):  # the U between two periods is regressed on those who reach the second
            trust = trust.repeat(2, axis=0)[1:]
        return Sample(self.chains, policy, mass, self.team, trust)

    def solution(self, estimator: Estimator, policy: int, group: Group | None = None) -> Solution:
        """Each subgroup is solved on its own. Everyone's solution is kept, as influence values and predictions need it."""
        if group and group.index is not None:
            return estimator.solve(self.sample(policy, group))
        if (estimator, policy) not in self._solved:
            self._solved[estimator, policy] = estimator.solve(self.sample(policy, self.groups[0]))
        return self._solved[estimator, policy]

    def projection(self, modifiers: Modifiers, estimator: Estimator, everyone: Curves, span: float) -> Projection:
        solutions = [self.solution(estimator, policy) for policy in range(self.chains.policies)]
        return project(modifiers, self.chains, solutions, everyone, span, self.population, self.team)

    def diagnostics(self, question: Question) -> dict[str, pl.DataFrame]:
        return {
            "weights": with_groups([(group.label, weights_table(question, group.support)) for group in self.groups]),
            "overlap": overlap_table(question, self.gaps),
            **self.tally.balance.tables(question),
            **self.tally.calibration.tables(),
        }
