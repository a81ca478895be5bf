"""The linear path: regularized regressions that the network only has to correct.

Mechanisms and the one-period outcome are pooled over periods. Q is then built backward as
`hazard + (1 - hazard) * rest`, where `rest` regresses the next period's value for every policy and horizon at once.
Information so crosses all periods in one sweep, where temporal-difference steps would move it one period at a time.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dltmle.data.trajectories import Exit
from dltmle.estimand.block import Block, Predictions
from dltmle.estimand.exposure import event_exposure, outcome_weight
from dltmle.estimators.weights import final_shares
from dltmle.learners.binary import class_splits, empirical_bayes, joined_splits
from dltmle.learners.linear.terms import LinearTerms, curvature_scores
from dltmle.logistic import expit, logit
from dltmle.native.tables import Array

_PENALTIES = 10.0 ** np.arange(-2, 5.1, 0.5)
# A feature that is curved in any one model enters every model as a curve, as its confounding needs both sides. Chance
# gives this chi-squared once in 100,000 tries, so a straight truth keeps its straight fit.
_CURVE_EVIDENCE, _MOST_CURVES = 33.0, 12
_SCORED_CELLS = 20_000_000


def _ridge(x: Array, target: Array, weight: Array) -> tuple[Array, Array]:
    """Slopes and intercepts of logit(target), with one penalty chosen by generalized cross-validation.

    The intercepts then move until the fitted probabilities have the targets' mean.
    """
    share = (weight / weight.sum()).astype(np.float32)
    y, root = logit(target, 1e-5), np.sqrt(share * len(x))[:, None]
    x_mean, y_mean = share @ x, share @ y
    left, right = ((x - x_mean) * root).astype(float), (y - y_mean) * root
    strength, basis = np.linalg.eigh(left.T @ left)
    rotated = basis.T @ (left.T @ right)
    inverse = 1 / (strength.clip(0) + _PENALTIES[:, None])
    residual = np.square(right).sum(dtype=float) - (inverse * (2 - strength * inverse)) @ np.square(rotated).sum(1)
    spare = np.maximum(len(x) - 1 - 1.4 * inverse @ strength, 1e-6)
    slopes = (basis @ (inverse[np.argmin(residual.clip(1e-12) / spare**2)][:, None] * rotated)).astype(np.float32)
    intercept, linear, wanted = y_mean - x_mean @ slopes, x @ slopes, logit(share @ target)
    for _ in range(3):
        intercept += wanted - logit(share @ expit(linear + intercept))
    return slopes, intercept


def _pooled_fits(terms: LinearTerms) -> tuple[dict[str, Array], Array]:
    """The mechanisms' and the one-period outcome's coefficients, and each feature's strongest sign of a curve in any."""
    block, arrays, scores = terms.block, {}, np.zeros(terms.core.shape[1])

    def fit(x: Array, groups: Array, y: Array, row: Array, weight: Array) -> Array:
        beta = empirical_bayes(x, y, weight, groups).astype(np.float32)
        if not terms.curves.shape[1]:
            some = slice(None, None, 1 + terms.core[:1].size * len(row) // _SCORED_CELLS)
            found = curvature_scores(terms.core[row[some]], y[some], expit(x[some] @ beta), weight[some])
            np.maximum(scores, found, out=scores)
        return beta

    logits: dict[str, Array] = {}
    for index, mechanism in enumerate(block.task.mechanisms):
        examples = block.examples[mechanism.name]
        (x, groups), splits = (
            terms.pooled(examples.node, mechanism.sees),
            class_splits(examples.label, mechanism.classes),
        )
        weight = block.mass[examples.row] * examples.exposure
        betas = np.array([fit(x[rows], groups, y, examples.row[rows], weight[rows]) for rows, y in splits])
        arrays[f"mechanism.{index}"], logits[mechanism.name] = betas, joined_splits(list(betas @ x.T))
    weight = block.mass * outcome_weight(block, logits)
    x, groups = terms.pooled(np.arange(block.rows), "action")
    seen, present = np.flatnonzero(~np.isnan(block.outcome)), np.flatnonzero(block.uncensored)
    arrays["outcome"] = fit(x[seen], groups, block.outcome[seen], seen, weight[seen])
    if block.task.timing and block.task.schema.survival:  # again, with those who were event-free for part of a period
        rows, exposed = (
            np.flatnonzero(block.exit != Exit.COMPETING),
            block.mass * event_exposure(block, x @ arrays["outcome"]),
        )
        arrays["outcome"] = fit(x[rows], groups, np.nan_to_num(block.outcome[rows]), rows, exposed[rows])
    if (competing := block.exit == Exit.COMPETING).any():
        arrays["competing"] = fit(x[present], groups, competing[present] * 1.0, present, weight[present])
    return arrays, scores


@dataclass(frozen=True)
class LinearPath:
    arrays: dict[str, Array]

    @staticmethod
    def fit(block: Block) -> LinearPath:
        terms = LinearTerms(block, np.zeros(0, np.int64))
        arrays, scores = _pooled_fits(terms)
        bent = np.sort(np.argsort(-scores)[: min(_MOST_CURVES, int((scores > _CURVE_EVIDENCE).sum()))])
        if len(bent):
            terms = LinearTerms(block, bent)
            arrays, _ = _pooled_fits(terms)
        arrays["bent"] = bent
        path = LinearPath(arrays)
        path._values(terms, final_shares(block, path._mechanisms(terms)))
        return path

    def predict(self, block: Block) -> Predictions:
        terms = LinearTerms(block, self.arrays["bent"])
        return Predictions(self._mechanisms(terms), self._values(terms))

    def _mechanisms(self, terms: LinearTerms) -> dict[str, Array]:
        logits = {}
        for index, mechanism in enumerate(terms.block.task.mechanisms):
            x, _ = terms.pooled(terms.block.examples[mechanism.name].node, mechanism.sees)
            logits[mechanism.name] = joined_splits(list(self.arrays[f"mechanism.{index}"] @ x.T))
        return logits

    def _values(self, terms: LinearTerms, shares: list[Array] | None = None) -> Array:
        """Every node's logits. Given the policies' shares, it also fits each period's regression on the way back."""
        block, task = terms.block, terms.block.task
        policies, horizons = len(task.policies), len(task.horizons)
        values = np.zeros((block.nodes, policies, horizons), np.float32)
        sees_outcome = task.stops and not task.schema.survival
        level = np.full((policies, horizons), self.arrays["outcome"][0])  # stands in where a fold has nobody left
        for period in reversed(range(task.periods)):
            nodes, rows = block.candidates_by_period[period], block.rows_by_period[period]
            first, later = task.horizon_from[period], task.horizon_after[period]
            pooled, _ = terms.pooled(nodes, "action")
            outcome = expit(pooled @ self.arrays["outcome"])
            q = np.empty((len(nodes), policies, horizons - first), np.float32)
            q[:, :, : later - first] = outcome[:, None, None]
            if later < horizons:
                x = known = terms.per_period(nodes, outcome if sees_outcome else None)
                if sees_outcome:
                    known = terms.per_period(
                        rows, np.where(np.isnan(block.outcome[rows]), outcome[: len(rows)], block.outcome[rows])
                    )
                if shares is not None:
                    going = np.flatnonzero((block.exit[rows] == Exit.CONTINUES) & (block.mass[rows] > 0))
                    slopes = np.zeros((x.shape[1], level[:, later:].size), np.float32)
                    if len(going):
                        target = next_values(block, values, shares, rows[going] + 1, later)
                        slopes, intercept = _ridge(
                            known[going], target.reshape(len(going), -1), block.mass[rows[going]]
                        )
                        level[:, later:] = intercept.reshape(policies, -1)
                    self.arrays[f"rest.{period}"] = np.vstack([level[:, later:].ravel(), slopes], dtype=np.float32)
                rest, shape = self.arrays[f"rest.{period}"], (-1, policies, horizons - later)
                q[:, :, later - first :] = expit(x @ rest[1:] + rest[0]).reshape(shape)
                if task.stops:
                    values[block.candidates + rows, :, later:] = (known[: len(rows)] @ rest[1:] + rest[0]).reshape(
                        shape
                    )
                if task.schema.survival:
                    q[:, :, later - first :] += outcome[:, None, None] * (1 - q[:, :, later - first :])
            if "competing" in self.arrays:
                q += expit(pooled @ self.arrays["competing"])[:, None, None] * (np.float32(task.competing_value) - q)
            values[nodes, :, first:] = logit(q)
        return values


def next_values(block: Block, values: Array, shares: list[Array], rows: Array, first: int) -> Array:
    """V in these rows, (rows, policies, horizons from `first`), from their candidates' logits."""
    mixed = np.zeros((len(rows), len(shares), values.shape[2] - first), values.dtype)
    for policy, share in enumerate(shares):
        for option in range(share.shape[1]):
            taking = np.flatnonzero(share[rows, option])
            chosen = expit(values[block.options[rows[taking], option], policy, first:])
            mixed[taking, policy] += share[rows[taking], option][:, None].astype(values.dtype) * chosen
    return mixed
