"""From chains to each estimator's curves, for everyone and for each subgroup, with their warnings and diagnostics."""

from __future__ import annotations

from dataclasses import replace
from itertools import product

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.diagnostics.cautions import OF_THE_ESTIMATOR, Assessed, curve_warnings, empty_groups
from dltmle.diagnostics.overlap import overlap_warnings
from dltmle.errors import Notice
from dltmle.estimators.chain_store import ChainBlock
from dltmle.estimators.solution import Solution
from dltmle.estimators.table import Estimator
from dltmle.inference.curves import Estimated, finish_curves
from dltmle.inference.heavy_weights import Allowance, allowance
from dltmle.inference.question import Question
from dltmle.inference.shared_events import with_own_events
from dltmle.inference.support import standing_of
from dltmle.inference.variance import ROBUST, Covariances, CovarianceSums, plain_freedom
from dltmle.job.evidence import Evidence, Group
from dltmle.job.options import Request
from dltmle.job.result_file import Answer
from dltmle.runtime.progress import Report, part_of, unreported


def _covariances(evidence: Evidence, solutions: list[list[Solution]]) -> Covariances:
    """`solutions` has one for each group and policy."""
    store, population, groups = evidence.chains, evidence.population, evidence.groups
    sums = CovarianceSums(
        store.policies * store.horizons, population.mass, population.cluster, [g.members for g in groups]
    )

    def of_block(block: ChainBlock) -> tuple[Ints, Floats, dict[int, tuple[Ints, Floats]]]:
        of_subgroups: dict[int, tuple[Ints, Floats]] = {}
        for number, group in enumerate(groups[1:], 1):
            positions = np.flatnonzero(evidence.tally.subgroups.index[block.patients] == group.index)
            of_subgroups[number] = positions, np.hstack([own.influence(block)[positions] for own in solutions[number]])
        return block.patients, np.hstack([own.influence(block) for own in solutions[0]]), of_subgroups

    for influence in store.each(of_block):
        sums.add(*influence)
    return sums.finish(evidence.team)


def _between_splits(evidence: Evidence, estimator: Estimator, group: Group) -> Floats | float:
    """The covariance that is left in an average over so many splits into folds."""
    if not evidence.of_splits:
        return 0.0
    samples = [evidence.sample(policy, group) for policy in range(evidence.chains.policies)]
    estimates = [
        np.concatenate([estimator.solve(replace(sample, store=store)).estimate for sample in samples])
        for store in evidence.of_splits
    ]
    return np.cov(estimates, rowvar=False) / len(estimates)


def answer_of(
    question: Question, evidence: Evidence, estimator: Estimator, robust: bool, report: Report = unreported
) -> tuple[Answer, list[Notice]]:
    groups, policies = evidence.groups, range(len(question.policies))
    solutions: list[list[Solution]] = [[] for _ in groups]
    allowances: list[list[Allowance]] = [[] for _ in groups]
    steps = 2 * len(groups) * len(policies) + 1
    for done, ((number, group), policy) in enumerate(product(enumerate(groups), policies)):
        solution = evidence.solution(estimator, policy, group)
        report((2 * done + 1) / steps)
        if robust:
            allowances[number].append(allowance(evidence.sample(policy, group), solution, evidence.population.cluster))
            solution = allowances[number][-1].applied(solution)
        solutions[number].append(solution)
        report((2 * done + 2) / steps)
    covariances = _covariances(evidence, solutions)
    curves, assessed = [], []
    for number, group in enumerate(groups):
        estimate, units = np.array([own.estimate for own in solutions[number]]), covariances.units[number]
        estimated = Estimated(
            estimate=estimate,
            unsolved=np.array([own.unsolved for own in solutions[number]]),
            covariance=covariances.within[number],
            freedom=np.full(estimate.shape, plain_freedom(units, question.clustered)),
            equivalent_size=np.zeros(estimate.shape),
            units=units,
        )
        if robust:
            covariance = estimated.covariance + _between_splits(evidence, estimator, group)
            if question.is_risk or question.recurrent:
                covariance = with_own_events(covariance, estimate, group.support.events_at_horizons(question))
            estimated = replace(
                estimated,
                covariance=covariance,
                freedom=np.array([own.freedom for own in allowances[number]]),
                equivalent_size=np.array([own.equivalent_size for own in allowances[number]]),
            )
        standing = standing_of(question, group.support, estimated.se, units, estimated.freedom)
        curves.append((group.label, finish_curves(question, estimator, estimated, group.support, standing)))
        assessed.append(Assessed(group.label, estimated, group.support, standing))
    between = {pair: question.span**2 * own for pair, own in covariances.between.items()}
    return Answer(curves, between), curve_warnings(question, estimator, assessed, evidence.gaps)


def _whatever_the_estimator(question: Question, evidence: Evidence) -> list[Notice]:
    estimated = {group.index for group in evidence.groups}
    empty = [label for index, label in evidence.tally.subgroups.shown if index not in estimated]
    return [
        *overlap_warnings(question, evidence.gaps),
        *empty_groups(question, empty),
        *evidence.tally.calibration.warnings(),
    ]


def infer(
    question: Question, request: Request, variance: str, evidence: dict[str, Evidence], report: Report = unreported
) -> tuple[dict[str, Answer], list[Notice]]:
    """Each estimator's answer from its own evidence. Of those that are only compared, just their own failings are told."""
    answers, warnings, of_others = {}, [], []
    for number, (name, estimator) in enumerate(request.estimators.items()):
        own_part = part_of(report, number / len(evidence), (number + 1) / len(evidence))
        answers[name], notices = answer_of(question, evidence[name], estimator, variance == ROBUST, own_part)
        if name == request.estimator:
            warnings = notices
        else:
            failings = [notice for notice in notices if notice.code in OF_THE_ESTIMATOR]
            of_others += [
                Notice(notice.code, f"In the comparison, for {name}: {notice.message}") for notice in failings
            ]
    return answers, [*warnings, *of_others, *_whatever_the_estimator(question, evidence[request.estimator])]
