"""The regressors of the linear path."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.estimand.block import Block
from dltmle.estimand.features import outcome_features
from dltmle.estimand.mechanisms import Sees
from dltmle.learners.binary import FIXED


@dataclass(frozen=True)
class Form:
    """Which terms a path has. A fit stores this, as its coefficients mean nothing without it."""

    bent: tuple[int, ...] = ()  # the features that enter as curves
    knots: tuple[float, ...] = (-2.2, -1.4, -0.7, 0.0, 0.7, 1.4, 2.2)  # of those curves, in standard deviations
    memory: float = 0.7  # what is left of the past after one period
    most_remembered: int = 80  # with more features than this, only actions have fading averages
    most_products: int = 160  # in one set of interactions; past this the network alone looks for them
    period_bins: int = 16
    few_periods: int = 5  # with no more than these, each period may have its own slopes

    def ramps(self, features: Floats) -> Floats:
        """For each feature, straight pieces between knots. Beyond the knots they are flat, so nothing extrapolates."""
        knots = np.array(self.knots, np.float32)
        pieces = np.clip(features[:, :, None], knots[:-1], knots[1:]) - (knots[:-1] + knots[1:]) / 2
        return pieces.reshape(len(features), features.shape[1] * (len(knots) - 1))

    def products(self, left: Floats, *right: Floats) -> Floats:
        """Each column of `left` times each of those in `right`, or no columns if those would be too many."""
        count = left.shape[1] * sum(part.shape[1] for part in right)
        if count > self.most_products:
            return _no_columns(len(left))
        return (left[:, :, None] * np.hstack(right)[:, None, :]).reshape(len(left), count)


def _no_columns(rows: int) -> Floats:
    return np.zeros((rows, 0), np.float32)


def curvature_scores(form: Form, features: Floats, y: Floats, fitted: Floats, weight: Floats) -> Floats:
    """For each feature, the chi-squared score statistic for adding its ramps to a fit that has it as a straight line."""
    spread, residual, scores = weight**2 * fitted * (1 - fitted), weight * (y - fitted), np.zeros(features.shape[1])
    if not residual.any():
        return scores
    dispersion = residual @ residual / spread.sum()
    for index, feature in enumerate(map(np.ascontiguousarray, features.T)):
        x = np.hstack([np.ones((len(y), 1)), feature[:, None], form.ramps(feature[:, None])])
        information, score = (x.T * spread) @ x, residual @ x
        # The ridge keeps a piece with next to no expected events from passing for evidence.
        whole, straight = (
            score[:n] @ np.linalg.solve(information[:n, :n] + 0.1 * np.eye(n), score[:n]) for n in (len(score), 2)
        )
        scores[index] = (whole - straight) / dispersion
    return scores


class Terms:
    def __init__(self, block: Block, form: Form) -> None:
        self.block, self.form = block, form
        self.core = np.hstack([block.baseline[block.patient], block.covariates])
        self.curves = form.ramps(self.core[:, list(form.bent)])
        self.previous = block.previous_action[:, :-1]

    @cached_property
    def memory(self) -> Floats:
        """Fading averages of earlier covariates, and of actions before the last."""
        block, kept = self.block, self.form.memory
        latest = self.previous
        if block.features <= self.form.most_remembered:
            latest = np.hstack([block.covariates, self.previous])
        memory = np.zeros(latest.shape, latest.dtype)
        for rows in block.rows_by_period[1:]:
            memory[rows] = kept * memory[rows - 1] + 2 * (1 - kept) * latest[rows - 1]
        return memory

    def pooled(self, node: Ints, sees: Sees) -> tuple[Floats, Ints]:
        """Regressors for one model over all periods, and the prior group of each."""
        block, form, periods, schema = self.block, self.form, self.block.periods, self.block.estimand.schema
        row, nothing = block.candidate_row[node], _no_columns(len(node))
        period, core, previous = block.period[row], self.core[row], self.previous[row]
        action = nothing if sees == "history" else block.action[node]
        trend = ((period - (periods - 1) / 2) / (periods / 3.5)).astype(np.float32)[:, None]
        outcome = outcome_features(block.outcome[row]) if sees == "outcome" and not schema.survival else nothing
        bins = min(periods, form.period_bins)
        # With few periods each may have its own slopes. With many, only the first, where treatment starts.
        eras = (period[:, None] == np.arange(periods - 1 if periods <= form.few_periods else 1)).astype(np.float32)
        fixed = [np.ones((len(row), 1), np.float32), block.previous_action[row], action]
        learned = [
            np.hstack([core, trend, outcome]),
            np.eye(bins, dtype=np.float32)[period * bins // periods],
            self.memory[row],
            form.products(eras, core, action, previous if 2 < periods <= form.few_periods else nothing),
            form.products(previous, core, trend),
            form.products(action, core, previous, trend),
            form.products(action, action) if schema.continuous or len(schema.treatments) > 1 else nothing,
            self.curves[row],
        ]
        groups = [FIXED] * sum(part.shape[1] for part in fixed)
        groups += [group for group, part in enumerate(learned) for _ in range(part.shape[1])]
        return np.hstack(fixed + learned), np.array(groups)

    def per_period(self, node: Ints, outcome: Floats | None = None) -> Floats:
        """Regressors for a model of one period, scaled so that a common penalty falls hardest on the least likely."""
        row, action = self.block.candidate_row[node], self.block.action[node]
        core, previous = self.core[row], self.previous[row]
        interactions = self.form.products(action, core, previous, action)
        parts = [3 * action, core, 2 * previous, 0.5 * self.memory[row], 0.5 * interactions, 2 * self.curves[row]]
        if outcome is not None:
            parts.append(8 * (outcome[:, None] - 0.5))
        return np.hstack(parts, dtype=np.float32)
