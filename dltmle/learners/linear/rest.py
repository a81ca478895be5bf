"""Fits Q from the last period back: each period's regression of the next period's V, for every policy and horizon.

Information so crosses all periods in one sweep, where temporal-difference steps would move it one period at a time.
"""

from __future__ import annotations

import numpy as np

from dltmle.arrays import Flags, Floats
from dltmle.data.trajectories import Exit
from dltmle.estimand.law import policy_probabilities
from dltmle.estimand.links import policy_value
from dltmle.learners.linear.path import Period, Pooled, Rest, fitted_together, zero_values
from dltmle.learners.linear.terms import Terms
from dltmle.learners.protocol import PredictMechanisms
from dltmle.learners.scales import Logistic

_PENALTIES = 10.0 ** np.arange(-2, 5.1, 0.5)


def _ridge(x: Floats, target: Floats, weight: Floats, scale: Logistic) -> tuple[Floats, Floats]:
    """Intercepts and slopes of the targets' index, with one penalty chosen by generalized cross-validation.

    The intercepts then move until the fitted means are the targets'.
    """
    weight = (weight / weight.sum()).astype(np.float32)
    y, root = scale.index(target), np.sqrt(weight * len(x))[:, None]
    x_mean, y_mean = weight @ x, weight @ y
    left, right = ((x - x_mean) * root).astype(float), (y - y_mean) * root
    strength, basis = np.linalg.eigh(left.T @ left)
    rotated = basis.T @ (left.T @ right)
    inverse = 1 / (strength.clip(0) + _PENALTIES[:, None])
    residual = np.square(right).sum(dtype=float) - (inverse * (2 - strength * inverse)) @ np.square(rotated).sum(1)
    spare = np.maximum(len(x) - 1 - 1.4 * inverse @ strength, 1e-6)
    slopes = (basis @ (inverse[np.argmin(residual.clip(1e-12) / spare**2)][:, None] * rotated)).astype(np.float32)
    intercept, linear, wanted = y_mean - x_mean @ slopes, x @ slopes, scale.index(weight @ target)
    for _ in range(3):
        intercept += wanted - scale.index(weight @ scale.mean(linear + intercept))
    return intercept, slopes


def _range(values: Floats) -> Floats:
    return np.array([values.min(0), values.max(0)], np.float32)


def _regress_next_values(
    period: Period, goes_on: Flags, logits: Floats, probabilities: list[Floats], intercepts: Floats
) -> Rest:
    """Where nobody goes on, a policy has no slopes and keeps the `intercepts` of the period after."""
    block, scale, terms = period.block, period.scale, period.before_outcome().columns
    coefficients = np.zeros((1 + terms, *intercepts.shape), np.float32)
    coefficients[0], bounds = intercepts, np.array([intercepts, intercepts], np.float32)
    for group in fitted_together(block):
        used = goes_on & block.counted(group[0])[period.rows]
        if not used.any():
            continue
        rows, later = period.rows[used], logits[:, :, period.later :]
        targets = np.hstack(
            [
                policy_value(later[:, policy], block.options[rows + 1], probabilities[policy][rows + 1])
                for policy in group
            ]
        )
        fitted = np.vstack(_ridge(period.after_outcome(group[0], rows).matrix(), targets, block.mass[rows], scale))
        coefficients[:, group] = fitted.reshape(1 + terms, len(group), -1)
        bounds[:, group] = scale.index(_range(targets)).reshape(2, len(group), -1)
    return Rest(coefficients.reshape(1 + terms, -1), bounds.reshape(2, -1) if goes_on.any() else None)


class RestFit:
    """Each period's regression, averaged over the blocks that it has been given, by their rows in that period."""

    def __init__(self) -> None:
        self.periods: dict[int, Rest] = {}
        self._rows: dict[int, int] = {}

    def _average(self, period: int, rest: Rest, rows: int) -> Rest:
        if before := self._rows.get(period, 0):
            earlier, share = self.periods[period], rows / (before + rows)
            bounds = np.vstack([own.bounds for own in (earlier, rest) if own.bounds is not None])
            rest = Rest(earlier.coefficients + share * (rest.coefficients - earlier.coefficients), _range(bounds))
        self.periods[period], self._rows[period] = rest, before + rows
        return rest

    def add(self, terms: Terms, pooled: Pooled, mechanisms: PredictMechanisms | None) -> None:
        """If another learner has fitted the `mechanisms`, an odds multiplier is defined by those."""
        block, logits, outcomes = terms.block, zero_values(terms.block), pooled.predict_outcomes(terms)
        probabilities = block.probabilities
        if any(policy.odds for policy in block.estimand.policies):
            law = mechanisms(block) if mechanisms else pooled.predict_mechanisms(terms)
            probabilities = policy_probabilities(block, law)
        intercepts = np.full((len(probabilities), len(block.horizons)), pooled.outcomes.outcome[0])
        Period(terms, outcomes, block.periods - 1).fill(logits, None)
        for number in reversed(range(block.periods - 1)):
            period = Period(terms, outcomes, number)
            goes_on = (block.exit[period.rows] == Exit.CONTINUES) & (block.mass[period.rows] > 0)
            rest = _regress_next_values(period, goes_on, logits, probabilities, intercepts[:, period.later :])
            intercepts[:, period.later :] = rest.coefficients[0].reshape(len(probabilities), -1)
            period.fill(logits, self._average(number, rest, int(goes_on.sum())))
