"""From chains to each estimator's curves, for everyone and for each subgroup, with their warnings and diagnostics."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import polars as pl

from dltmle.arrays import Flags, Floats, Ints
from dltmle.data.population import Population
from dltmle.diagnostics.cautions import OF_THE_ESTIMATOR, curve_warnings, empty_group
from dltmle.diagnostics.followers import weights_table
from dltmle.diagnostics.tally import Tally
from dltmle.errors import Notice
from dltmle.estimators.chain_store import ChainStore
from dltmle.estimators.solution import Sample, Solution
from dltmle.estimators.table import Estimator
from dltmle.inference.curves import Estimated, finish_curves
from dltmle.inference.question import Question
from dltmle.inference.support import Support, standing_of
from dltmle.inference.tables import with_groups
from dltmle.inference.variance import Covariances, CovarianceSums
from dltmle.job.options import Request
from dltmle.job.result_file import Answer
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
    """Out-of-fold predictions, in the forms that estimators and diagnostics read."""

    chains: ChainStore
    tally: Tally
    population: Population
    impossible: Flags  # (policies, periods): where a policy asks for a switch that nobody ever makes
    team: Team
    _solved: dict[tuple[Estimator, int], Solution] = field(default_factory=dict)

    @cached_property
    def groups(self) -> list[Group]:
        mass, subgroups, groups = self.population.mass, self.tally.subgroups, []
        for index, label in [(None, None), *enumerate(subgroups.labels)]:
            members = np.arange(len(mass)) if index is None else np.flatnonzero(subgroups.index == index)
            if total := float(mass[members].sum()):
                groups.append(Group(label, index, members, self.tally.followers.support(index, total, self.impossible)))
        return groups

    def solution(self, estimator: Estimator, policy: int, subgroup: int | None = None) -> Solution:
        """Each subgroup is solved on its own. Everyone's solution is kept, as influence values and predictions need it."""
        mass = self.population.mass
        if subgroup is not None:
            return estimator.solve(
                Sample(self.chains, policy, mass * (self.tally.subgroups.index == subgroup), self.team)
            )
        if (estimator, policy) not in self._solved:
            self._solved[estimator, policy] = estimator.solve(Sample(self.chains, policy, mass, self.team))
        return self._solved[estimator, policy]

    def diagnostics(self, question: Question) -> dict[str, pl.DataFrame]:
        weights = with_groups([(group.label, weights_table(question, group.support)) for group in self.groups])
        return {"weights": weights, "balance": self.tally.balance.table(question)} | self.tally.calibration.tables(
            question
        )

    def warnings(self, question: Question) -> list[Notice]:
        """Those that hold whatever the estimator."""
        estimated = {group.index for group in self.groups}
        empty = [label for index, label in enumerate(self.tally.subgroups.labels) if index not in estimated]
        return [empty_group(question, label) for label in empty] + self.tally.calibration.warnings(
            len(self.population.mass)
        )


def _covariances(evidence: Evidence, solutions: list[list[Solution]]) -> Covariances:
    """`solutions` has one for each group and policy."""
    store, population, groups = evidence.chains, evidence.population, evidence.groups
    sums = CovarianceSums(
        store.policies * store.horizons, population.mass, population.cluster, [g.members for g in groups]
    )
    for block in store.blocks:
        of_subgroups: dict[int, tuple[Ints, Floats]] = {}
        for number, group in enumerate(groups[1:], 1):
            positions = np.flatnonzero(evidence.tally.subgroups.index[block.patients] == group.index)
            of_subgroups[number] = positions, np.hstack([own.influence(block)[positions] for own in solutions[number]])
        sums.add(block.patients, np.hstack([own.influence(block) for own in solutions[0]]), of_subgroups)
    return sums.finish(evidence.team)


def _answer(question: Question, evidence: Evidence, estimator: Estimator) -> tuple[Answer, list[Notice]]:
    policies = range(len(question.policies))
    solutions = [
        [evidence.solution(estimator, policy, group.index) for policy in policies] for group in evidence.groups
    ]
    covariances = _covariances(evidence, solutions)
    curves, warnings = [], []
    for number, group in enumerate(evidence.groups):
        estimated = Estimated(
            estimate=np.array([own.estimate for own in solutions[number]]),
            unsolved=np.array([own.unsolved for own in solutions[number]]),
            covariance=covariances.within[number],
            units=covariances.units[number],
        )
        standing = standing_of(question, group.support, estimated.se, estimated.units)
        curves.append((group.label, finish_curves(question, estimator, estimated, group.support, standing)))
        warnings += curve_warnings(question, estimator, estimated, group.support, standing, group.label)
    return Answer(curves, {pair: question.span**2 * own for pair, own in covariances.between.items()}), warnings


def infer(
    question: Question, request: Request, evidence: dict[str, Evidence]
) -> tuple[dict[str, Answer], list[Notice]]:
    """Each estimator's answer from its own evidence. Of those that are only compared, just their own failings are told."""
    answers, warnings, of_others = {}, [], []
    for name, estimator in request.estimators.items():
        answers[name], notices = _answer(question, evidence[name], estimator)
        if name == request.estimator:
            warnings = notices
        else:
            failings = [notice for notice in notices if notice.code in OF_THE_ESTIMATOR]
            of_others += [
                Notice(notice.code, f"In the comparison, for {name}: {notice.message}") for notice in failings
            ]
    return answers, [*warnings, *of_others, *evidence[request.estimator].warnings(question)]
