"""Those who go on following a policy against all who could have, without weights and with them."""

from __future__ import annotations

import numpy as np
import polars as pl

from dltmle.diagnostics.grids import grid_table, ratio
from dltmle.estimand.block import Block
from dltmle.estimand.links import Weights
from dltmle.inference.question import Question
from dltmle.runtime.team import Team


class BalanceSums:
    def __init__(self, policies: int, periods: int, features: list[str]) -> None:
        self._features = features
        self._sums = np.zeros((policies, periods, 4, len(features) + 1))  # of each feature, and of 1, in four ways

    def add(self, block: Block, weights: list[Weights], bound: float) -> None:
        features = np.hstack(
            [block.baseline[block.patient], block.covariates, np.ones((block.rows, 1))], dtype=np.float32
        )
        for sums, own in zip(self._sums, weights, strict=True):
            ways = np.stack([own.before > 0, own.after > 0, own.before, np.minimum(own.after, bound)]) * block.mass
            for period, rows in enumerate(block.rows_by_period):
                reached = rows[own.before[rows] > 0]
                sums[period] += ways[:, reached] @ features[reached]

    def sum_over_ranks(self, team: Team) -> None:
        self._sums = team.sum(self._sums)

    def table(self, question: Question) -> pl.DataFrame:
        """Differences in standard deviations."""
        means = ratio(self._sums[..., :-1], self._sums[..., -1:])
        could, do, could_weighted, do_weighted = np.moveaxis(means, 2, 0)
        keys = {"policy": question.policies, "time": question.times, "covariate": self._features}
        return grid_table(keys, {"unweighted": do - could, "weighted": do_weighted - could_weighted})
