"""Fits Q from the last period back: each period's regression of the next period's V, for every policy and horizon.

Information so crosses all periods in one sweep, where temporal-difference steps would move it one period at a time.
"""

from __future__ import annotations

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.data.trajectories import Exit
from dltmle.estimand.law import policy_probabilities
from dltmle.learners.linear.path import Pooled
from dltmle.learners.linear.terms import Terms
from dltmle.learners.linear.values import Rest, Values, fitted_together
from dltmle.learners.protocol import PredictMechanisms
from dltmle.learners.scales import Logistic, Straight
from dltmle.native import _cpu
from dltmle.runtime.threads import own_threads

_COST_OF_FREEDOM = 1.4  # of each degree, in generalized cross-validation, which at 1 tends to smooth too little
_PENALTIES = 10.0 ** np.arange(-2, 5.1, 0.5)
_ROWS_IN_CACHE = 2048


def _stretches(rows: int) -> list[slice]:
    return [slice(first, first + _ROWS_IN_CACHE) for first in range(0, rows, _ROWS_IN_CACHE)]


def _fitted_means(linear: Floats, intercept: Floats, weight: Floats, scale: Logistic) -> Floats:
    """`weight @ scale.mean(linear + intercept)`"""
    return _cpu.fitted_means(linear, intercept, weight, isinstance(scale, Straight), own_threads())


def _ridge(x: Floats, target: Floats, weight: Floats, scale: Logistic) -> tuple[Floats, Floats]:
    """Intercepts and slopes of the targets' index, with one penalty chosen by generalized cross-validation.

    The intercepts then move until the fitted means are the targets'.
    """
    weight, y = (weight / weight.sum()).astype(np.float32), scale.index(target)
    x_mean, y_mean = weight @ x, weight @ y
    of_x, across, of_y = np.zeros((x.shape[1], x.shape[1])), np.zeros((x.shape[1], y.shape[1])), 0.0
    for rows in _stretches(len(x)):
        root = np.sqrt(weight[rows] * len(x))[:, None]
        left, right = ((x[rows] - x_mean) * root).astype(float), ((y[rows] - y_mean) * root).astype(float)
        of_x, across, of_y = of_x + left.T @ left, across + left.T @ right, of_y + np.vdot(right, right)
    strength, basis = np.linalg.eigh(of_x)
    rotated = basis.T @ across
    inverse = 1 / (strength.clip(0) + _PENALTIES[:, None])
    residual = of_y - (inverse * (2 - strength * inverse)) @ np.square(rotated).sum(1)
    spare = np.maximum(len(x) - 1 - _COST_OF_FREEDOM * inverse @ strength, 1e-6)
    slopes = (basis @ (inverse[np.argmin(residual.clip(1e-12) / spare**2)][:, None] * rotated)).astype(np.float32)
    intercept, linear, wanted = y_mean - x_mean @ slopes, x @ slopes, scale.index(weight @ target)
    for _ in range(3):
        intercept += wanted - scale.index(_fitted_means(linear, intercept, weight, scale))
    return intercept, slopes


def _regress_next_values(
    values: Values, going_on: Ints, next_values: Floats, scale: Logistic, intercepts: Floats
) -> Rest:
    """Of one period's rows that are `going_on`. Where there are none, a policy has no slopes and keeps its `intercepts`.

    Those are (policies, later horizons), and are the period after's. `next_values` has the same for each of the rows.
    """
    block, terms = values.block, values.after_outcome(0, going_on[:0]).columns
    coefficients = np.zeros((1 + terms, *intercepts.shape), np.float32)
    coefficients[0], bounds = intercepts, np.array([intercepts, intercepts], np.float32)
    for group in fitted_together(block):
        rows, targets = going_on, next_values
        if block.meets:
            counted = block.counted(group[0])[going_on]
            rows, targets = going_on[counted], next_values[:, group][counted]
        if not len(rows):
            continue
        targets = np.ascontiguousarray(targets).reshape(len(rows), -1)
        fitted = np.vstack(_ridge(values.after_outcome(group[0], rows).matrix(), targets, block.mass[rows], scale))
        coefficients[:, group] = fitted.reshape(1 + terms, len(group), -1)
        bounds[:, group] = scale.index(_cpu.column_ranges(targets)).reshape(2, len(group), -1)
    return Rest(coefficients.reshape(1 + terms, -1), bounds.reshape(2, -1) if len(going_on) else None)


class RestFit:
    """Each period's regression, averaged over the blocks that it has been given, by their rows in that period."""

    def __init__(self) -> None:
        self.periods: dict[int, Rest] = {}
        self._rows: dict[int, int] = {}

    def _average(self, period: int, rest: Rest, rows: int) -> None:
        if before := self._rows.get(period, 0):
            earlier, share = self.periods[period], rows / (before + rows)
            bounds = np.vstack([own.bounds for own in (earlier, rest) if own.bounds is not None])
            rest = Rest(
                earlier.coefficients + share * (rest.coefficients - earlier.coefficients), _cpu.column_ranges(bounds)
            )
        self.periods[period], self._rows[period] = rest, before + rows

    def add(self, terms: Terms, pooled: Pooled, mechanisms: PredictMechanisms | None) -> None:
        """If another learner has fitted the `mechanisms`, an odds multiplier is defined by those."""
        block = terms.block
        values = Values(terms, pooled.predict_outcomes(terms, np.arange(block.candidates)))
        probabilities = block.probabilities
        if any(policy.odds for policy in block.estimand.policies):
            law = mechanisms(block) if mechanisms else pooled.predict_mechanisms(terms)
            probabilities = policy_probabilities(block, law)
        intercepts = np.full((len(probabilities), len(block.horizons)), pooled.outcomes.outcome[0])
        goes_on = (block.exit == Exit.CONTINUES) & (block.mass > 0) & (block.period < block.periods - 1)
        successors = block.estimand.successors
        # Where trials roll even the last period has later horizons. No trial reads them, and they keep their intercepts.
        for period in np.flatnonzero(block.horizon_after < len(block.horizons)).tolist()[::-1]:
            rows, of_later = block.rows_by_period[period], intercepts[:, block.horizon_after[period] :]
            going_on, next_values = rows[goes_on[rows]], np.zeros((0, *of_later.shape), np.float32)
            if len(going_on):
                next_values = values.of_policies(going_on + 1, period + 1, self.periods.get(period + 1), probabilities)
            if len(going_on) and block.rolls:
                next_values = next_values[:, successors, block.onward_horizons]
            rest = _regress_next_values(values, going_on, next_values, terms.form.scale, of_later)
            of_later[:] = rest.coefficients[0].reshape(of_later.shape)
            self._average(period, rest, len(going_on))
