"""The regressors of the linear path."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dltmle.estimand.block import Block
from dltmle.learners.binary import FIXED
from dltmle.native.tables import Array

_MEMORY = 0.7  # what is left of the past after one period
_MOST_PRODUCTS = 160  # in one set of interactions; past this the network alone looks for them
_PERIOD_BINS = 16
_KNOTS = np.array([-2.2, -1.4, -0.7, 0, 0.7, 1.4, 2.2], np.float32)  # in standard deviations


def _products(left: Array, right: Array) -> Array:
    if left.shape[1] * right.shape[1] > _MOST_PRODUCTS:
        return left[:, :0]
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])


def ramps(features: Array) -> Array:
    """For each feature, straight pieces between knots. Beyond the knots they are flat, so nothing extrapolates."""
    pieces = np.clip(features[:, :, None], _KNOTS[:-1], _KNOTS[1:]) - (_KNOTS[:-1] + _KNOTS[1:]) / 2
    return pieces.reshape(len(features), features.shape[1] * (len(_KNOTS) - 1))


def curvature_scores(features: Array, y: Array, fitted: Array, weight: Array) -> Array:
    """For each feature, the chi-squared score statistic for adding its ramps to a fit that has it as a straight line."""
    spread, residual, scores = weight**2 * fitted * (1 - fitted), weight * (y - fitted), np.zeros(features.shape[1])
    if not residual.any():
        return scores
    dispersion = residual @ residual / spread.sum()
    for index, feature in enumerate(features.T):
        x = np.hstack([np.ones((len(y), 1)), feature[:, None], ramps(feature[:, None])])
        information, score = (x.T * spread) @ x, residual @ x
        # The ridge keeps a piece with next to no expected events from passing for evidence.
        whole, straight = (
            score[:n] @ np.linalg.solve(information[:n, :n] + 0.1 * np.eye(n), score[:n]) for n in (len(score), 2)
        )
        scores[index] = (whole - straight) / dispersion
    return scores


class LinearTerms:
    def __init__(self, block: Block, bent: Array) -> None:
        """`bent` are the features that enter as curves."""
        self.block = block
        self.core = np.hstack([block.baseline[block.patient], block.covariates])
        self.curves = ramps(self.core[:, bent])
        self.previous = block.previous_action[:, :-1]

    @cached_property
    def memory(self) -> Array:
        """Fading averages of earlier covariates, and of actions before the last."""
        block = self.block
        latest = np.hstack(
            [block.covariates[:, : block.covariates.shape[1] * (block.task.features <= 80)], self.previous]
        )
        memory = np.zeros_like(latest)
        for rows in block.rows_by_period[1:]:
            memory[rows] = _MEMORY * memory[rows - 1] + 2 * (1 - _MEMORY) * latest[rows - 1]
        return memory

    def _outcome(self, row: Array) -> Array:
        outcome = self.block.outcome[row]
        both = np.stack([4 * np.nan_to_num(outcome - 0.5), np.isnan(outcome)], 1, dtype=np.float32)
        return both[:, : 0 if self.block.task.schema.survival else 2]

    def pooled(self, node: Array, sees: str) -> tuple[Array, Array]:
        """Regressors for one model over all periods, and the prior group of each."""
        block, periods = self.block, self.block.task.periods
        row = block.candidate_row[node]
        period, core, previous = block.period[row], self.core[row], self.previous[row]
        action = block.action[node][:, : 0 if sees == "history" else None]
        trend = ((period - (periods - 1) / 2) / (periods / 3.5)).astype(np.float32)[:, None]
        bins = min(periods, _PERIOD_BINS)
        # With few periods each may have its own slopes. With many, only the first, where treatment starts.
        eras = (period[:, None] == np.arange(periods - 1 if periods <= 5 else 1)).astype(np.float32)
        fixed = [np.ones((len(row), 1), np.float32), block.previous_action[row], action]
        learned = [
            np.hstack([core, trend, self._outcome(row)][: 2 + (sees == "outcome")]),
            np.eye(bins, dtype=np.float32)[period * bins // periods],
            self.memory[row],
            _products(eras, np.hstack([core, action, previous[:, : 0 if periods <= 2 or periods > 5 else None]])),
            _products(previous, np.hstack([core, trend])),
            _products(action, np.hstack([core, previous, trend])),
            _products(
                action,
                action[:, : None if block.task.schema.continuous or len(block.task.schema.treatments) > 1 else 0],
            ),
            self.curves[row],
        ]
        groups = [FIXED] * sum(part.shape[1] for part in fixed)
        groups += [group for group, part in enumerate(learned) for _ in range(part.shape[1])]
        return np.hstack(fixed + learned), np.array(groups)

    def per_period(self, node: Array, outcome: Array | None) -> Array:
        """Regressors for a model of one period, scaled so that a common penalty falls hardest on the least likely."""
        row, action = self.block.candidate_row[node], self.block.action[node]
        core, previous = self.core[row], self.previous[row]
        parts = [
            3 * action,
            core,
            2 * previous,
            0.5 * self.memory[row],
            0.5 * _products(action, np.hstack([core, previous, action])),
            2 * self.curves[row],
        ]
        if outcome is not None:
            parts.append(8 * (outcome[:, None] - 0.5))
        return np.hstack(parts, dtype=np.float32)
