"""Fits the linear path: the mechanisms, then the one-period outcome, and then Q from the last period back.

Information so crosses all periods in one sweep, where temporal-difference steps would move it one period at a time.
"""

from __future__ import annotations

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.data.trajectories import Exit
from dltmle.estimand.block import Block, MechanismLogits
from dltmle.estimand.exposure import event_exposure, outcome_weight
from dltmle.estimand.law import policy_probabilities
from dltmle.estimand.links import policy_value
from dltmle.learners.binary import class_splits, empirical_bayes, joined_splits
from dltmle.learners.linear.path import LinearPath, Period, Pooled, zero_values
from dltmle.learners.linear.terms import Form, Terms, curvature_scores
from dltmle.learners.protocol import PredictMechanisms
from dltmle.logistic import expit, logit

_PENALTIES = 10.0 ** np.arange(-2, 5.1, 0.5)
# A feature that is curved in any one model enters every model as a curve, as its confounding needs both sides. Chance
# gives this chi-squared once in 100,000 tries, so a straight truth keeps its straight fit.
_CURVE_EVIDENCE, _MOST_CURVES = 33.0, 12
_SCORED_CELLS = 20_000_000


class _PooledFitter:
    """Fits the regressions over all periods. While no feature is a curve, it keeps each one's strongest sign of being so."""

    def __init__(self, terms: Terms) -> None:
        self.terms, self.block = terms, terms.block
        self.curvature: Floats = np.zeros(terms.core.shape[1])
        self.logits: MechanismLogits = {}
        mechanisms = self._mechanisms()
        self.pooled = Pooled(mechanisms, *self._outcomes())

    def _fit(self, x: Floats, groups: Ints, y: Floats, row: Ints, weight: Floats) -> Floats:
        coefficients, terms = empirical_bayes(x, y, weight, groups).astype(np.float32), self.terms
        if not terms.form.bent:
            some = slice(None, None, 1 + terms.core.shape[1] * len(row) // _SCORED_CELLS)
            fitted = expit(x[some] @ coefficients)
            scores = curvature_scores(terms.form, terms.core[row[some]], y[some], fitted, weight[some])
            self.curvature = np.maximum(self.curvature, scores)
        return coefficients

    def _mechanisms(self) -> list[Floats]:
        fitted = []
        for mechanism in self.block.estimand.mechanisms:
            examples = self.block.examples[mechanism.name]
            x, groups = self.terms.pooled(examples.node, mechanism.sees)
            weight = self.block.mass[examples.row] * examples.exposure
            splits = class_splits(examples.label, mechanism.classes)
            fitted.append(np.array([self._fit(x[at], groups, y, examples.row[at], weight[at]) for at, y in splits]))
            self.logits[mechanism.name] = joined_splits(list(fitted[-1] @ x.T))
        return fitted

    def _outcomes(self) -> tuple[Floats, Floats | None]:
        """The coefficients of the outcome, and of the competing event if there is one."""
        block = self.block
        weight = block.mass * outcome_weight(block, self.logits)
        x, groups = self.terms.pooled(np.arange(block.rows), "action")
        rows = np.flatnonzero(~np.isnan(block.outcome))
        outcome = self._fit(x[rows], groups, block.outcome[rows], rows, weight[rows])
        if (
            block.endings and block.estimand.schema.survival
        ):  # again, with those who were event-free for part of a period
            rows = np.flatnonzero(block.exit != Exit.COMPETING)
            exposed = block.mass * event_exposure(block, block.endings, x @ outcome)
            outcome = self._fit(x[rows], groups, np.nan_to_num(block.outcome[rows]), rows, exposed[rows])
        if not (competes := block.exit == Exit.COMPETING).any():
            return outcome, None
        rows = np.flatnonzero(block.uncensored)
        return outcome, self._fit(x[rows], groups, competes[rows] * 1.0, rows, weight[rows])

    def curved_features(self) -> tuple[int, ...]:
        count = min(_MOST_CURVES, int((self.curvature > _CURVE_EVIDENCE).sum()))
        return tuple(sorted(np.argsort(-self.curvature)[:count].tolist()))


def _ridge(x: Floats, target: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Intercepts and slopes of logit(target), with one penalty chosen by generalized cross-validation.

    The intercepts then move until the fitted probabilities have the targets' mean.
    """
    weight = (weight / weight.sum()).astype(np.float32)
    y, root = logit(target, 1e-5), np.sqrt(weight * len(x))[:, None]
    x_mean, y_mean = weight @ x, weight @ y
    left, right = ((x - x_mean) * root).astype(float), (y - y_mean) * root
    strength, basis = np.linalg.eigh(left.T @ left)
    rotated = basis.T @ (left.T @ right)
    inverse = 1 / (strength.clip(0) + _PENALTIES[:, None])
    residual = np.square(right).sum(dtype=float) - (inverse * (2 - strength * inverse)) @ np.square(rotated).sum(1)
    spare = np.maximum(len(x) - 1 - 1.4 * inverse @ strength, 1e-6)
    slopes = (basis @ (inverse[np.argmin(residual.clip(1e-12) / spare**2)][:, None] * rotated)).astype(np.float32)
    intercept, linear, wanted = y_mean - x_mean @ slopes, x @ slopes, logit(weight @ target)
    for _ in range(3):
        intercept += wanted - logit(weight @ expit(linear + intercept))
    return intercept, slopes


def _fit_rest(terms: Terms, pooled: Pooled, probabilities: list[Floats]) -> dict[int, Floats]:
    """For each period but the last, regresses the next period's V among those who go on to it."""
    block, logits, rest = terms.block, zero_values(terms.block), {}
    # Where nobody goes on, a period has no slopes and keeps the intercepts of the period after it.
    intercepts = np.full(logits.shape[1:], pooled.outcome[0])
    Period(terms, pooled, block.periods - 1).fill(logits, None)
    for number in reversed(range(block.periods - 1)):
        period = Period(terms, pooled, number)
        later, rows = period.later, period.rows
        goes_on = np.flatnonzero((block.exit[rows] == Exit.CONTINUES) & (block.mass[rows] > 0))
        slopes: Floats = np.zeros((period.after_outcome.shape[1], intercepts[:, later:].size), np.float32)
        if len(goes_on):
            following = rows[goes_on] + 1
            next_values = [
                policy_value(logits[:, policy, later:], block.options[following], probability[following])
                for policy, probability in enumerate(probabilities)
            ]
            fitted, slopes = _ridge(period.after_outcome[goes_on], np.hstack(next_values), block.mass[rows[goes_on]])
            intercepts[:, later:] = fitted.reshape(len(probabilities), -1)
        rest[number] = np.vstack([intercepts[:, later:].ravel(), slopes], dtype=np.float32)
        period.fill(logits, rest[number])
    return rest


def fit_linear_path(block: Block, mechanisms: PredictMechanisms | None = None) -> LinearPath:
    """If another learner has fitted the `mechanisms`, an odds multiplier is defined by those."""
    fitter = _PooledFitter(Terms(block, Form()))
    if bent := fitter.curved_features():
        fitter = _PooledFitter(Terms(block, Form(bent)))
    probabilities = policy_probabilities(block, mechanisms(block) if mechanisms else fitter.logits)
    return LinearPath(fitter.terms.form, fitter.pooled, _fit_rest(fitter.terms, fitter.pooled, probabilities))
