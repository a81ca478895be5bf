"""At each decision, those who follow a policy against those who deviate from it, among all who have followed it so far.

With a the policy's chance of the observed treatment, a row counts a as a follower and 1 - a as a deviator. With r its
ratio in the weights, r - a has the same mean as 1 - a given the history. So followers who are weighted by r - a should
look like the deviators: for a static policy, that is by their odds of deviating. Both also carry their weights so far.

A difference is followers less deviators, over the root of the mean of the two groups' unweighted variances.

A policy that treats some and not others would have their differences cancel. So each level that it asks for is a stratum,
and the strata's differences are averaged by size, under the sign of the largest stratum's.
"""

from __future__ import annotations

import numpy as np
import polars as pl

from dltmle.arrays import Flags, Floats, Ints, row_sums
from dltmle.diagnostics.grids import grid_table, ratio
from dltmle.estimand.block import Block
from dltmle.estimand.links import Weights
from dltmle.inference.question import Question
from dltmle.native import _cpu

DECISIONS = ("starting", "going on")  # the first decision, and all later ones
_MOST_STRATA = 8  # later levels share the last
_CELLS_AT_ONCE = 40_000  # rows times strata, so that they stay in cache
_NO_VARIANCE = 1e-9  # features are of about unit size


def _agreement(block: Block, policy: int, probability: Floats, rows: Ints) -> Floats:
    """`probability` is that of these rows."""
    if policy in block.meets:
        return block.meets[policy][rows] * 1.0
    return row_sums(probability * (block.options.take(rows, 0) == rows[:, None]))


def _by_stratum(
    block: Block, policy: int, own: Weights, strata: int, rows: Ints, before: Floats
) -> tuple[Floats, Floats]:
    """(strata, followers or deviators, these rows): how much each row counts, without and with weights.

    `before` is each one's weight so far.
    """
    probability, rule = own.probability.take(rows, 0), block.estimand.policies[policy]
    agrees, mass = _agreement(block, policy, probability, rows), block.mass[rows]
    observed, asked = np.zeros((2, strata, len(rows)))
    if strata == 1 or rule.keeps or rule.modifies:
        observed[0] = asked[0] = 1
    else:
        observed[:] = np.minimum(block.level[rows], strata - 1) == np.arange(strata)[:, None]
        asked[:-1], asked[-1] = probability[:, : strata - 1].T, row_sums(probability[:, strata - 1 :])
    deviators = (asked - observed * agrees).clip(0)
    plain = np.stack([observed * agrees, deviators], axis=1)
    weighted = np.stack([observed * (own.ratio[rows] - agrees).clip(0), deviators], axis=1)
    return plain * mass, weighted * (before * mass)


def _scale(sums: Floats, squares: Floats) -> Floats:
    """Both are (..., followers or deviators, features and then 1). A flag that parts the groups has only its whole spread."""

    def variance(first: Floats, second: Floats) -> Floats:
        return ratio(second[..., :-1], first[..., -1:]) - ratio(first[..., :-1], first[..., -1:]) ** 2

    within, whole = variance(sums, squares).mean(-2), variance(sums.sum(-2), squares.sum(-2))
    chosen = np.where(within > _NO_VARIANCE, within, whole)
    return np.sqrt(np.where(chosen > _NO_VARIANCE, chosen, np.nan))


def _difference(sums: Floats) -> Floats:
    means = ratio(sums[..., :-1], sums[..., -1:])
    return means[..., 0, :] - means[..., 1, :]


def _say(sums: Floats) -> Floats:
    """Mantel and Haenszel's, of each comparison."""
    sizes = sums[..., -1]
    return np.nan_to_num(ratio(sizes.prod(-1), sizes.sum(-1)))[..., None]


def _mean(values: Floats, say: Floats, axis: int) -> Floats:
    say = say * np.isfinite(values)
    return ratio((say * np.nan_to_num(values)).sum(axis), say.sum(axis))


def _over_strata(differences: Floats, say: Floats) -> Floats:
    """The strata are the last axis but one."""
    largest = (say * np.isfinite(differences)).argmax(-2, keepdims=True)
    return np.copysign(_mean(np.abs(differences), say, -2), np.take_along_axis(differences, largest, -2)[..., 0, :])


class BalanceSums:
    def __init__(self, policies: int, decided: Flags, levels: int, features: list[str]) -> None:
        """`decided` says in which periods a treatment is. A continuous one has one level."""
        self._features, self._decided, self._strata = features, decided, min(levels, _MOST_STRATA)
        # By policy, period, stratum, followers or deviators, and feature. A last feature of 1 gives the groups' sizes.
        shape = (policies, len(decided), self._strata, 2, len(features) + 1)
        self._plain, self._squares, self._weighted = np.zeros((3, *shape))
        self._rows_at_once = _CELLS_AT_ONCE // self._strata

    def add(self, block: Block, weights: list[Weights]) -> None:
        is_decided = self._decided[block.period]
        for policy, own in enumerate(weights):
            rows = np.flatnonzero(is_decided & (own.before > 0))
            for first in range(0, len(rows), self._rows_at_once):
                here = rows[first : first + self._rows_at_once]
                counts = _by_stratum(block, policy, own, self._strata, here, own.before[here])
                self._add(block, policy, block.period[here], here, *counts)

    def add_trials(self, block: Block, weights: list[Weights], bound: float) -> None:
        """Where trials roll. Their ages take the place of periods."""
        for policy in range(len(block.estimand.courses)):
            for age, phase, rows, entering in block.walk(policy, weights):
                counts = _by_stratum(block, phase, weights[phase], self._strata, rows, np.minimum(entering, bound))
                self._add(block, policy, np.full(len(rows), age), rows, *counts)

    def _add(self, block: Block, policy: int, period: Ints, rows: Ints, plain: Floats, weighted: Floats) -> None:
        """With x a row's features and then 1, its period's sums gain  plain * x,  plain * x^2  and  weighted * x."""
        groups = 2 * self._strata
        plain, weighted = plain.reshape(groups, len(rows)), weighted.reshape(groups, len(rows))
        sums = [own[policy].reshape(len(self._decided), groups, -1) for own in self.sums]
        _cpu.balance_sums(
            (block.baseline, block.patient[rows]), (block.covariates, rows), period, plain, weighted, sums
        )

    @property
    def sums(self) -> list[Floats]:
        return [self._plain, self._squares, self._weighted]

    def _pooled(self, periods: Flags) -> list[Floats]:
        """Without and with weights. Followers are compared with the deviators of their own period and stratum."""
        plain, squares, weighted = (own[:, periods] for own in (self._plain, self._squares, self._weighted))
        say, scale = _say(plain), _scale(plain.sum(1), squares.sum(1))
        return [_over_strata(_mean(_difference(own), say, 1) / scale, say.sum(1)) for own in (plain, weighted)]

    def tables(self, question: Question) -> dict[str, pl.DataFrame]:
        """For each period, and pooled for each kind of decision. Where nobody follows or nobody deviates they are null."""
        scale, kind = _scale(self._plain, self._squares), np.minimum(self._decided.cumsum() - 1, 1)
        keys = {"policy": question.policies, "time": question.times, "covariate": self._features}
        sums = {"unweighted": self._plain, "weighted": self._weighted}
        columns = {name: _over_strata(_difference(own) / scale, _say(self._plain)) for name, own in sums.items()}
        by_period = grid_table(keys, columns)
        names = pl.Series(
            [DECISIONS[own] if decided else None for own, decided in zip(kind, self._decided, strict=True)],
            dtype=pl.String,
        )
        decision = names.gather(np.indices(columns["weighted"].shape)[1].ravel())
        unweighted, weighted = np.stack([self._pooled(self._decided & (kind == own)) for own in (0, 1)], axis=2)
        pooled = grid_table(
            {"policy": question.policies, "decision": list(DECISIONS), "covariate": self._features},
            {"unweighted": unweighted, "weighted": weighted},
        )
        return {"balance": by_period.with_columns(decision=decision), "balance_by_decision": pooled}
