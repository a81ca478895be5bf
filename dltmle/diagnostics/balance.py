"""At each decision, those who follow a policy against those who deviate from it, among all who have followed it so far.

With a the policy's chance of the observed treatment, a row counts a as a follower and 1 - a as a deviator. With r its
ratio in the weights, r - a has the same mean as 1 - a given the history. So followers who are weighted by r - a should
look like the deviators: for a static policy, that is by their odds of deviating. Both also carry their weights so far.

A difference is followers less deviators, over the root of the mean of the two groups' unweighted variances.
"""

from __future__ import annotations

import numpy as np
import polars as pl

from dltmle.arrays import Flags, Floats
from dltmle.diagnostics.grids import grid_table, ratio
from dltmle.estimand.block import Block
from dltmle.estimand.links import Weights
from dltmle.inference.question import Question
from dltmle.runtime.team import Team

DECISIONS = ("starting", "going on")  # the first decision, and all later ones
_NO_VARIANCE = 1e-9  # features are of about unit size


def _agreement(block: Block, policy: int, probability: Floats) -> Floats:
    if policy in block.meets:
        return block.meets[policy] * 1.0
    return (probability * (block.options == np.arange(block.rows)[:, None])).sum(1)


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


def _mean_difference(sums: Floats, say: Floats) -> Floats:
    """Over the periods, which are the second axis, with this say for each."""
    difference = _difference(sums)
    say = say[..., None] * np.isfinite(difference)
    return ratio((say * np.nan_to_num(difference)).sum(1), say.sum(1))


class BalanceSums:
    def __init__(self, policies: int, decided: Flags, features: list[str]) -> None:
        """`decided` says in which periods a treatment is."""
        self._features, self._decided = features, decided
        # By policy, period, followers or deviators, and feature. A last feature of 1 gives the groups' sizes.
        self._plain, self._squares, self._weighted = np.zeros((3, policies, len(decided), 2, len(features) + 1))

    def add(self, block: Block, weights: list[Weights]) -> None:
        features = np.hstack(
            [block.baseline[block.patient], block.covariates, np.ones((block.rows, 1))], dtype=np.float32
        )
        for policy, own in enumerate(weights):
            agrees = _agreement(block, policy, own.probability)
            plain = np.stack([agrees, 1 - agrees]) * block.mass
            weighted = np.stack([(own.ratio - agrees).clip(0), 1 - agrees]) * own.before * block.mass
            for period in np.flatnonzero(self._decided):
                rows = block.rows_by_period[period]
                rows = rows[own.before[rows] > 0]
                values = features[rows].astype(float)
                self._plain[policy, period] += plain[:, rows] @ values
                self._squares[policy, period] += plain[:, rows] @ values**2
                self._weighted[policy, period] += weighted[:, rows] @ values

    def sum_over_ranks(self, team: Team) -> None:
        self._plain, self._squares, self._weighted = map(team.sum, (self._plain, self._squares, self._weighted))

    def _pooled(self, periods: Flags) -> tuple[Floats, Floats]:
        """Followers are compared with the deviators of their own period. A period has Mantel and Haenszel's say."""
        plain, squares, weighted = (own[:, periods] for own in (self._plain, self._squares, self._weighted))
        sizes, scale = plain[..., -1], _scale(plain.sum(1), squares.sum(1))
        say = np.nan_to_num(ratio(sizes.prod(-1), sizes.sum(-1)))
        return _mean_difference(plain, say) / scale, _mean_difference(weighted, say) / scale

    def tables(self, question: Question) -> dict[str, pl.DataFrame]:
        """For each period, and pooled for each kind of decision. Where nobody follows or nobody deviates they are null."""
        scale, kind = _scale(self._plain, self._squares), np.minimum(self._decided.cumsum() - 1, 1)
        keys = {"policy": question.policies, "time": question.times, "covariate": self._features}
        by_period = grid_table(
            keys, {"unweighted": _difference(self._plain) / scale, "weighted": _difference(self._weighted) / scale}
        )
        names = pl.Series(
            [DECISIONS[own] if decided else None for own, decided in zip(kind, self._decided, strict=True)],
            dtype=pl.String,
        )
        decision = names.gather(np.indices(scale.shape)[1].ravel())
        unweighted, weighted = np.stack([self._pooled(self._decided & (kind == own)) for own in (0, 1)], axis=2)
        pooled = grid_table(
            {"policy": question.policies, "decision": list(DECISIONS), "covariate": self._features},
            {"unweighted": unweighted, "weighted": weighted},
        )
        return {"balance": by_period.with_columns(decision=decision), "balance_by_decision": pooled}
