"""Classical LTMLE: one regression on the whole history for each period, policy and horizon, from the last period back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dltmle.data.trajectories import Exit
from dltmle.errors import optional
from dltmle.estimand import links
from dltmle.estimand.block import Block, Predictions
from dltmle.estimand.exposure import outcome_weight
from dltmle.estimand.task import Task
from dltmle.estimators.weights import Weights, link_weights
from dltmle.learners.binary import class_splits, joined_splits, maximum_likelihood
from dltmle.learners.protocol import FitContext
from dltmle.logistic import expit, logit
from dltmle.native.tables import Array

Predict = Callable[[Array], Array]  # regressors to logits
# Fits regressors, outcomes in [0, 1] and weights, with a seed.
Regress = Callable[[Array, Array, Array, int], Predict]
_Q_LIMIT = float(logit(1 - 1e-4))  # as in R's ltmle


def glm(x: Array, y: Array, weight: Array, seed: int) -> Predict:
    beta = maximum_likelihood(np.column_stack([np.ones(len(x)), x]), y, weight)
    return lambda new: beta[0] + new @ beta[1:]


def _history(block: Block, node: Array, period: int, sees: str, actions: Array | None = None) -> Array:
    """The baseline, and every covariate and action so far. `actions` replaces the observed earlier ones."""
    row = block.candidate_row[node]
    past = row[:, None] - np.arange(period, -1, -1)
    earlier = (block.action if actions is None else actions)[past[:, :-1]]
    parts = [block.baseline[block.patient[row]], block.covariates[past], earlier]
    if sees != "history":
        parts.append(block.action[node])
    if sees == "outcome" and not block.task.schema.survival:
        parts += [np.nan_to_num(block.outcome[row, None]), np.isnan(block.outcome[row, None])]
    return np.hstack([part.reshape(len(row), int(np.prod(part.shape[1:]))) for part in parts], dtype=float)


def _intercept(offset: Array, y: Array, weight: Array) -> float:
    low, high = -20.0, 20.0
    for _ in range(60 if weight.any() else 0):
        middle = (low + high) / 2
        low, high = (middle, high) if weight @ (y - expit(offset + middle)) > 0 else (low, middle)
    return (low + high) / 2


@dataclass
class RegressionModel:
    regress: Regress
    context: FitContext
    fits: dict[tuple[Any, ...], Any] = field(default_factory=dict)

    def _fit(self, x: Array, y: Array, weight: Array) -> Predict:
        x, y, weight = x[weight > 0], y[weight > 0], weight[weight > 0]
        if len(y) and x.shape[1] and y.min() < y.max():
            return self.regress(x, y, weight, self.context.seed)
        constant = logit(np.average(y, weights=weight) if len(y) else 0.5, 1e-9)
        return lambda new: np.full(len(new), constant)

    def mechanisms(self, block: Block, fitting: bool) -> dict[str, Array]:
        logits = {}
        for mechanism in block.task.mechanisms:
            examples = block.examples[mechanism.name]
            logits[mechanism.name] = np.zeros((len(examples.row), mechanism.columns))
            weight = block.mass[examples.row] * examples.exposure
            for period in range(block.task.periods):
                here = np.flatnonzero(block.period[examples.row] == period)
                x = _history(block, examples.node[here], period, mechanism.sees)
                if fitting:
                    mass, splits = weight[here], class_splits(examples.label[here], mechanism.classes)
                    self.fits[mechanism.name, period] = [self._fit(x[rows], y, mass[rows]) for rows, y in splits]
                if len(here):
                    logits[mechanism.name][here] = joined_splits([fit(x) for fit in self.fits[mechanism.name, period]])
        return logits

    def values(self, block: Block, weights: list[Weights] | None, mass: Array) -> Array:
        """Given the links' weights it fits as it goes. `mass` is each row's weight in the regressions of its outcome."""
        task = block.task
        values = np.zeros((block.nodes, len(task.policies), len(task.horizons)))
        for index, policy in enumerate(task.policies):
            # R's convention, where a policy fixes the actions: predict with all of them set to the policy's.
            actions = None
            if not (policy.random or policy.modifies):
                actions = block.action[block.options[np.arange(block.rows), block.shares[index].argmax(1)]]
            for period in reversed(range(task.periods)):
                self._period(block, index, period, actions, values[:, index], weights[index] if weights else None, mass)
                if weights:
                    self.context.report((index + 1 - period / task.periods) / len(task.policies))
        return values

    def _period(
        self,
        block: Block,
        policy: int,
        period: int,
        actions: Array | None,
        values: Array,
        weights: Weights | None,
        mass: Array,
    ) -> None:
        task, nodes, rows = block.task, block.candidates_by_period[period], block.rows_by_period[period]
        observed, wanted = _history(block, rows, period, "action"), _history(block, nodes, period, "action", actions)
        going, later = block.exit[rows] == Exit.CONTINUES, task.horizon_after[period]

        def step(key: tuple[Any, ...], x: Array, new: Array, y: Array, used: Array, weight: Array) -> Array:
            """One regression and, for sequential targeting, its fluctuation: the next regression is on the result."""
            if weights:
                fit = self._fit(x[used], y[used], mass[rows[used]])
                offset, targeted = (
                    fit(x).clip(-_Q_LIMIT, _Q_LIMIT) if len(x) else y,
                    self.context.targeting == "sequential",
                )
                self.fits[key] = fit, _intercept(offset, y, weight * block.mass[rows]) if targeted else 0.0
            fit, epsilon = self.fits[key]
            return fit(new).clip(-_Q_LIMIT, _Q_LIMIT) + epsilon if len(new) else np.zeros(0)

        link = weights.link[rows] if weights else np.zeros((len(rows), links.SLOTS))
        final, seen = links.final_value(block)[rows], links.filled_slots(block)[rows, links.OUTCOME]
        for horizon in range(task.horizon_from[period], len(task.horizons)):
            y, used, weight = final, seen, link[:, links.OUTCOME]
            if horizon >= later:
                following = np.zeros(len(rows))
                if weights:
                    options, share = block.options[rows[going] + 1], weights.share[rows[going] + 1]
                    following[going] = (share * expit(values[options, horizon])).sum(1)
                if task.stops:
                    x = _history(block, rows, period, "outcome")
                    bridge = step((policy, period, horizon, "U"), x, x, following, going, link[:, links.BRIDGE])
                    values[block.candidates + rows, horizon], following = bridge, expit(bridge)
                survives = block.survives[rows]
                y, used, weight = (
                    np.where(survives, following, final),
                    block.uncensored[rows],
                    np.where(survives, link[:, links.ONWARD], weight),
                )
            values[nodes, horizon] = step((policy, period, horizon), observed, wanted, y, used, weight)

    def predict(self, block: Block) -> Predictions:
        return Predictions(self.mechanisms(block, fitting=False), self.values(block, None, block.mass))


@dataclass(frozen=True)
class RegressionLearner:
    regress: Regress = glm

    def fit(self, task: Task, patients: Array, context: FitContext) -> RegressionModel:
        block, model = task.block(patients), RegressionModel(self.regress, context)
        mechanisms = model.mechanisms(block, fitting=True)
        weights = link_weights(block, mechanisms, context.weight_bound)
        model.values(block, weights, block.mass * outcome_weight(block, mechanisms))
        return model


class SklearnLearner(RegressionLearner):
    """Classical LTMLE with a scikit-learn regressor, whose `fit` takes `sample_weight`, in every regression.

    Its targets lie in [0, 1], and its predictions are clipped to that range less `margin`.
    """

    def __init__(self, regressor: Any, margin: float = 1e-3) -> None:
        clone = optional("sklearn.base", "learners", "SklearnLearner").clone

        def regress(x: Array, y: Array, weight: Array, seed: int) -> Predict:
            fitted = clone(regressor).fit(x, y, sample_weight=weight)
            return lambda new: logit(fitted.predict(new), margin)

        super().__init__(regress)
