"""The search's own small regressions, one for each response, and what they leave unexplained.

For a new term f, the score is sum(f * residual), and its variance is sum(f^2 * information) less what the regressors
explain of that. The squared score over its variance is the chi-squared statistic for adding f.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Floats
from dltmle.data.schema import FEW_LEVELS
from dltmle.estimand.block import Block
from dltmle.estimand.features import brief_action_features
from dltmle.learners.products import products_and_scores
from dltmle.learners.search.responses import Response
from dltmle.runtime.threads import over_rows

RIDGE = 0.25  # a weak prior on every coefficient, which keeps a term that holds in a handful of rows from counting
_PERIOD_BINS = 12


@dataclass(frozen=True)
class Unexplained:
    """Each is (responses, rows), in units of the log likelihood."""

    residual: Floats
    # Halfway between the residual's expected square and its own. Events where none was expected, and heavy sampling
    # weights, then do not pass for evidence.
    information: Floats


class Regressions:
    """Each has the action if it may see it, the previous action, the period, some plain `features`, and the terms."""

    def __init__(self, block: Block, responses: list[Response], features: Floats) -> None:
        """`features` is (features, rows)."""
        bins = min(block.periods, _PERIOD_BINS)
        eras = block.period * bins // block.periods == np.arange(1, bins)[:, None]
        brief = brief_action_features(block.estimand.schema.treatments, block.action.shape[1], FEW_LEVELS)
        action, previous = block.action[: block.rows, brief], block.previous_action[:, np.append(brief, True)]
        parts = [np.ones((1, block.rows)), action.T, previous.T, eras, features]
        self.responses, self.base = responses, np.vstack(parts, dtype=np.float32)
        self.of_features = slice(len(self.base) - len(features), len(self.base))
        self.ridge = np.full((len(responses), len(self.base)), RIDGE)
        self.ridge[:, 0] = 1e-3
        self.ridge[[not own.sees_action for own in responses], 1 : 1 + action.shape[1]] = 1e15
        self.coefficients = np.zeros(self.ridge.shape)
        self.coefficients[:, 0] = [own.scale.index(own.weight @ own.y / own.weight.sum()) for own in responses]
        self.unexplained = self.refit(self.base, self.coefficients)

    def ridge_of(self, regressors: int) -> Floats:
        return np.pad(self.ridge, ((0, 0), (0, regressors - len(self.base))), constant_values=RIDGE)

    def refit(self, table: Floats, start: Floats) -> Unexplained:
        """`table` has the base and then the terms, and `start` is (responses, regressors)."""
        problems = list(zip(self.responses, start, self.ridge_of(len(table)), strict=True))
        fits = over_rows(lambda problem: _newton(*problem, table), problems, table.shape[1])
        self.coefficients, residual, information = (np.array(own) for own in zip(*fits, strict=True))
        self.unexplained = Unexplained(residual, information)
        return self.unexplained


def _newton(response: Response, beta: Floats, ridge: Floats, table: Floats) -> tuple[Floats, Floats, Floats]:
    """The coefficients, and each row's residual and information."""
    y, weight, scale = response.y, response.weight, response.scale
    index, is_binary = beta.astype(np.float32) @ table, response.is_binary

    def unexplained() -> tuple[Floats, Floats, float]:
        mean = scale.mean(index)
        error, curvature = weight * (y - mean), weight * scale.slope(mean)
        dispersion = 1.0 if is_binary else max(float(error @ (y - mean) / curvature.sum()), 1e-5)
        dispersion *= response.design_effect
        return error / dispersion, curvature / dispersion, dispersion

    residual, curvature, dispersion = unexplained()
    for _ in range(12):
        (information,), (score,) = products_and_scores(table, curvature[None], residual[None])
        score -= ridge * beta
        move = np.linalg.solve(information + np.diag(ridge), score)
        shift, rate = move.astype(np.float32) @ table, 1.0
        if np.abs(shift).max() > 1:
            start = (weight * scale.loss(index, y)).sum(dtype=float) + dispersion * ridge @ beta**2 / 2
            while rate > 1e-3 and start < (
                (weight * scale.loss(index + rate * shift, y)).sum(dtype=float)
                + dispersion * ridge @ (beta + rate * move) ** 2 / 2
            ):
                rate /= 2
        beta, index = beta + rate * move, index + rate * shift
        residual, curvature, dispersion = unexplained()
        if move @ score < 20:  # what is left after a step is of the order of its square, over the information
            break
    return beta, residual, (weight * curvature + response.design_effect * residual**2) / 2
