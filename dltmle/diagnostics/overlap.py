"""The share of patients who reach a decision at which they cannot follow a policy, or cannot stay in view, and what marks them.

They are found in two ways. A search of the table's own columns finds sets in which next to nobody has what
is asked for, whatever the fitted model makes of them. The fitted chances then find those whom no sharp rule marks.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from dltmle.arrays import Flags, Floats, Ints, in_columns, row_sums
from dltmle.data.population import design_effect
from dltmle.diagnostics.markers import Marker, list_markers
from dltmle.diagnostics.marks import Condition, best_condition, best_set, meeting, most_telling
from dltmle.diagnostics.one_trial import OneTrial
from dltmle.errors import Notice
from dltmle.estimand.block import Block, MechanismLogits
from dltmle.estimand.history import History
from dltmle.estimand.law import chance_of_meeting, factor_law, treatment_law
from dltmle.estimand.mechanisms import Kind, decided_periods
from dltmle.estimand.policy.assignment import Policy
from dltmle.estimand.policy.factors import Factor
from dltmle.estimand.task import Task
from dltmle.inference.question import Question
from dltmle.logistic import class_probabilities, expit
from dltmle.runtime.threads import side_by_side

NEXT_TO_NO_CHANCE = 0.01
LEAST_SHARE = 0.04  # so that a sample seldom misses a true 5%
# A set's score is the log likelihood ratio of the first chance against the second, or against everyone's if that is less.
_HARDLY_EVER, _SELDOM = 0.002, 0.15
_EVIDENCE, _LEAST_BY_THE_MODEL = 3.0, 30  # beside the cost of each condition; patients
_MOST_SETS, _MOST_LEVELS = 3, 4
_TREND_RANGE, _NEWTON_STEPS = (0.02, 0.98), 12  # quantiles, beyond which a wild value has no more pull
_PATIENTS, _CELLS = 6_000, 12_000_000


def sampled_patients(task: Task) -> Ints:
    """An even sample that fits one block."""
    rows = min(task.block_rows, _CELLS // (1 + len(task.features.names)))
    step = max(math.ceil(task.cohort.patients / _PATIENTS), math.ceil(task.lengths.sum() / rows))
    return np.arange(0, task.cohort.patients, step)


@dataclass(frozen=True)
class _Asked:
    """A level of treatment, any that meets a policy's condition, or escape from one kind of loss. Each array is (rows,)."""

    probability: Floats  # with which it is asked for
    given: Flags  # it was the observed one
    chance: Floats  # of that, as fitted
    is_known: bool = False  # the chance was given, and not fitted


@dataclass(frozen=True)
class Gap:
    """One policy's lack of overlap."""

    policy: int
    share: float  # of the patients, had they followed it until then
    first: int  # the period from which that share is enough to warn of
    marked_by: list[str]


def _most_asked(probability: Floats) -> Ints:
    demand = probability.sum(0)
    return np.argsort(-demand)[: min(_MOST_LEVELS, np.count_nonzero(demand))]


def _asked_of_columns(block: Block, mechanisms: MechanismLogits, policy: Policy, history: History) -> list[_Asked]:
    """A factor's fitted chance is given the columns before it, so it counts only where those are as the policy asks."""
    laws, asked, agrees = policy.assign(history.carried, history.levels).laws, [], np.ones(block.rows, bool)
    assert laws is not None
    for factor in policy.factors:
        joint = factor_law(block, mechanisms, factor).reshape(block.rows, *factor.sizes(policy.schema))
        for axis, column in enumerate(factor.columns, 1):
            law = joint.sum(tuple(set(range(1, joint.ndim)) - {axis}))
            for level in _most_asked(laws[column]):
                chance, is_known = np.where(agrees, law[:, level], 1.0), block.known_probability is not None
                asked.append(_Asked(laws[column][:, level], block.levels[:, column] == level, chance, is_known))
        for column in factor.columns:
            agrees = agrees & (in_columns(laws[column], block.levels[:, column]) > 0)
    return asked


def _asked_of_levels(block: Block, mechanisms: MechanismLogits, policy: Policy, probability: Floats) -> list[_Asked]:
    """The levels of the columns that the policy sets. Their chances are given the columns that it leaves."""
    schema, is_left = policy.schema, np.array([choice.natural for choice in policy.choices])
    levels = np.indices(schema.level_sizes).reshape(len(is_left), -1).T
    of_set, of_left = (Factor(tuple(np.flatnonzero(own))).level(schema, levels) for own in (~is_left, is_left))
    law = treatment_law(block, mechanisms) * (of_left == of_left[block.level, None])
    summing = np.eye(of_set.max() + 1)[of_set]
    probability, law = probability[:, : len(levels)] @ summing, law @ summing / row_sums(law)[:, None]
    given, is_known = of_set[block.level], block.known_probability is not None
    return [_Asked(probability[:, own], given == own, law[:, own], is_known) for own in _most_asked(probability)]


def _asked(block: Block, mechanisms: MechanismLogits, policy: int, history: History) -> list[_Asked]:
    """The natural course and an odds multiplier need no overlap, and a shifted dose has only a density."""
    rule, probability = block.estimand.policies[policy], block.probabilities[policy]
    if rule.keeps:
        return [_Asked(np.ones(block.rows), block.meets[policy], chance_of_meeting(block, mechanisms, policy))]
    if rule.natural or rule.odds or block.estimand.schema.continuous:
        return []
    if block.estimand.schema.factored:
        return _asked_of_columns(block, mechanisms, rule, history)
    return _asked_of_levels(block, mechanisms, rule, probability)


def _usual(given: Flags, first: Flags, among: Flags) -> Floats:
    """For each row, the share that is given it `among` these: at the first decision, or at the later ones."""
    return np.array([given[own].mean() if own.any() else 0.0 for own in (among & ~first, among & first)])[first * 1]


def _score(given: Flags, usual: Floats) -> Floats:
    usual = np.clip(usual, _HARDLY_EVER, _SELDOM)
    return np.where(given, np.log(_HARDLY_EVER / usual), np.log((1 - _HARDLY_EVER) / (1 - usual)))


def _trend(values: Floats, given: Flags, at: Floats) -> Floats:
    """The chance `at` these values, by a logistic slope through the others, which is carried no further than they span."""
    low, high = np.quantile(values, _TREND_RANGE)
    scale = float(high - low) or 1.0
    design = np.column_stack([np.ones(len(values)), (values.clip(low, high) - low) / scale])
    coefficients = np.zeros(2)
    for _ in range(_NEWTON_STEPS):  # with a faint ridge, in case a threshold separates these too
        chance = expit(design @ coefficients)
        curvature = (design.T * chance * (1 - chance)) @ design + 1e-3 * np.eye(2)
        coefficients += np.linalg.solve(curvature, design.T @ (given - chance) - 1e-3 * coefficients)
    return expit(coefficients[0] + coefficients[1] * ((at - low) / scale).clip(-1, 2))


def _is_a_cliff(conditions: list[Condition], among: Flags, given: Flags, cost: float) -> bool:
    """Whether the set stands out from as many rows just beyond each threshold, and from the slope of all that are beyond it."""
    members = among & meeting(conditions, len(given))
    for condition in (own for own in conditions if not own.marker.words):
        is_beyond = among & ~members & meeting([own for own in conditions if own is not condition], len(given))
        order = condition.marker.order if condition.below else condition.marker.order[::-1]
        beyond, values = order[is_beyond[order]], condition.marker.values
        if not len(beyond):
            return False
        nearby = given[beyond[: members.sum()]].mean()
        on_the_slope = _trend(values[beyond], given[beyond], values[members])
        if _score(given[members], np.minimum(nearby, on_the_slope)).sum() <= cost * len(conditions):
            return False
    return True


def _sharp_sets(markers: list[Marker], given: Flags, first: Flags, cluster: Ints | None) -> list[tuple[str, Flags]]:
    """Sets of these rows in which next to nobody is given what is asked for. `first` marks the first decision."""
    cost, left = math.log(2 * len(markers)) + _EVIDENCE, np.ones(len(given), bool)
    score = _score(given, _usual(given, first, left))
    if score.clip(0).sum() <= cost:  # not even all who go without would be enough
        return []
    markers, sets = most_telling(markers, score), list[tuple[str, Flags]]()
    for _ in range(_MOST_SETS):
        worth, conditions = best_set(markers, left, score, cost)
        members = left & meeting(conditions, len(given))
        if not (conditions and worth > 0 and given[members].mean() <= NEXT_TO_NO_CHANCE):
            break
        others = left & ~members
        evidence = score[members].sum()
        if cluster is not None:  # how far a cluster's rows go together is judged outside the set
            evidence /= max(1.0, design_effect((given - _usual(given, first, others)) * others, cluster))
        if evidence > cost * len(conditions) and _is_a_cliff(conditions, left, given, cost):
            sets.append((" and ".join(map(str, conditions)), members))
        left = others
    return sets


def _roughly(markers: list[Marker], marked: Flags, period: Ints) -> str:
    """Rows are compared within their period. Else the first decision, at which chances are least, would be the best mark."""
    words = f"a fitted chance under {NEXT_TO_NO_CHANCE:.0%}"
    usual = (np.bincount(period, marked) / np.bincount(period).clip(1))[period]
    if usual[marked].mean() < 0.9:
        score = marked - usual
        if condition := best_condition(most_telling(markers, score), usual > 0, score):
            return f"{words}, which is commonest with {condition}"
    return f"{words}, which nearly all then have"


def _closed_to(
    block: Block, age: Ints, markers: list[Marker], asked: _Asked, rows: Ints, first: int
) -> list[tuple[str, Floats]]:
    """The sets, among these rows, that do not get what is asked. `first` is the first `age` with a decision.

    Each comes with every row's probability of being so asked.
    """
    if not len(rows):
        return []
    markers, sets = [own.at(rows) for own in markers], []
    if markers and not asked.is_known:
        cluster = None if block.clusters is None else block.clusters[block.patient[rows]]
        sets = _sharp_sets(markers, asked.given[rows], age[rows] == first, cluster)
    unlikely = asked.chance[rows] < NEXT_TO_NO_CHANCE * asked.probability[rows]
    for _, members in sets:
        unlikely &= ~members
    if len(np.unique(block.patient[rows[unlikely]])) >= _LEAST_BY_THE_MODEL:
        sets.append((_roughly(markers, unlikely, age[rows]), unlikely))
    return [(words, asked.probability * np.isin(np.arange(block.rows), rows[members])) for words, members in sets]


@dataclass(frozen=True)
class _Barrier:
    words: str
    blocked: Floats  # (rows,) the probability of being asked for what the row cannot get
    delay: int = 0  # periods until that bears on an outcome


def _to_staying(block: Block, age: Ints, markers: list[Marker], mechanisms: MechanismLogits) -> list[_Barrier]:
    """Every policy also asks that its patients stay in view."""
    barriers = []
    for mechanism in (own for own in block.estimand.mechanisms if own.censors):
        examples, stays, chance = block.examples[mechanism.name], np.ones(block.rows, bool), np.ones(block.rows)
        stays[examples.row] = examples.label == 0
        chance[examples.row] = class_probabilities(mechanisms[mechanism.name])[:, 0]
        asked, rows = _Asked(np.ones(block.rows), stays, chance), examples.row[age[examples.row] >= 0]
        for words, blocked in _closed_to(block, age, markers, asked, rows, 0):
            barriers.append(_Barrier(f"{words} (who are lost from view)", blocked, int(mechanism.kind is Kind.STOP)))
    return barriers


def _share_by_period(block: Block, trial: OneTrial, policy: int, barriers: list[_Barrier], followed: Flags) -> Floats:
    """A patient has the weight of the first row at a barrier, and counts by the chance of having been stopped by then."""
    blocked, inside = np.zeros((len(block.patients), block.estimand.length + 1)), np.flatnonzero(trial.age >= 0)
    for barrier in barriers:
        blocked[block.patient[inside], trial.age[inside] + barrier.delay] += barrier.blocked[inside]
    blocked = np.minimum(blocked[:, :-1], 1) * followed
    rows = np.flatnonzero(sum((barrier.blocked for barrier in barriers), np.zeros(block.rows)))
    patients, firsts = np.unique(block.patient[rows], return_index=True)
    stopped = (trial.mass * trial.before[policy])[rows[firsts]] @ (1 - np.cumprod(1 - blocked[patients], axis=1))
    return np.minimum(stopped / (trial.mass[trial.age == 0].sum() or 1), 1)


def find_gaps(task: Task, block: Block, mechanisms: MechanismLogits, trial: OneTrial, followed: Flags) -> list[Gap]:
    """`followed` is (policies, periods). Where nobody at all follows a policy, that is another cause."""
    history, courses = task.history(block.patients), task.estimand.courses
    markers, decided, gaps = list_markers(task, history), decided_periods(block.estimand.schema), []

    def to_following(policy: int) -> list[_Barrier]:
        reached = (trial.before[policy] * trial.mass > 0) & decided[block.period] & followed[policy, trial.age]
        barriers = []
        for position, phase in enumerate(courses[policy]):
            in_phase = reached & trial.in_phase(position, courses[policy])
            for asked in _asked(block, mechanisms, phase, history):
                # What a modified policy asks for depends on what was given, so it says nothing of which rows to compare.
                rows = np.flatnonzero(in_phase & ((asked.probability > 0) | task.policies[phase].modifies))
                barriers += [
                    _Barrier(*found) for found in _closed_to(block, trial.age, markers, asked, rows, trial.first)
                ]
        return barriers

    searches = [
        partial(_to_staying, block, trial.age, markers, mechanisms),
        *[partial(to_following, own) for own in range(len(courses))],
    ]
    to_staying, *of_policies = side_by_side(lambda search: search(), searches)
    for policy, own in enumerate(of_policies):
        barriers = to_staying + own
        share = _share_by_period(block, trial, policy, barriers, followed[policy])
        if share[-1] >= LEAST_SHARE:
            alone = {one.words: _share_by_period(block, trial, policy, [one], followed[policy])[-1] for one in barriers}
            named = [words for words, part in alone.items() if part >= min(share[-1] / 10, max(alone.values()))]
            gaps.append(Gap(policy, float(share[-1]), int((share >= LEAST_SHARE).argmax()), named))
    return gaps


def overlap_table(question: Question, gaps: list[Gap]) -> pl.DataFrame:
    return pl.DataFrame(
        {
            "policy": pl.Series([question.policies[gap.policy] for gap in gaps], dtype=pl.String),
            "time": pl.Series(question.times, strict=False).gather([gap.first for gap in gaps]),
            "share": pl.Series([gap.share for gap in gaps], dtype=pl.Float64),
            "marked_by": pl.Series([", or ".join(gap.marked_by) for gap in gaps], dtype=pl.String),
        }
    )


def overlap_warnings(question: Question, gaps: list[Gap]) -> list[Notice]:
    parts = [
        f"Policy '{row['policy']}' from {question.time_name} = {row['time']}: {row['share']:.0%} of patients cannot follow it, those with {row['marked_by']}."
        for row in overlap_table(question, gaps).iter_rows(named=True)
    ]
    advice = "Next to none of them is seen to follow it, so their outcomes under it are extrapolated, and no interval allows for that. Leave them out of the cohort, or let the rule spare them."
    return [Notice("no_overlap", " ".join([*parts, advice]))] if parts else []
