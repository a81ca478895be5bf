"""Features that are each too faint to be found may still confound together. A score for each response adds their effects up.

With u a feature's score statistic and v its variance, the effects' own variance is about  t = sum(u^2 - v) / sum(v^2).  Where
that is more than chance gives, they are fitted together by one Newton step with a ridge penalty near 1 / t:

    (X' W X + penalty) effects = X' residual,    with the regressions' own terms taken out of X

Conjugate gradients solve it from products with X alone, so the work grows only as the number of features.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.estimand.block import Block
from dltmle.learners.products import products_and_scores
from dltmle.learners.search.rare import version_by_row
from dltmle.learners.search.regressions import Regressions

_VERSIONS, _ITERATIONS = 10, 10
_PENALTIES = np.array([0.25, 1, 4, 32], np.float32)  # over t, which is too large where features are correlated
_EVIDENCE = 3.0  # standard errors


@dataclass(frozen=True)
class Faint:
    """The scores. As for `rare.Scores`, training reads them in versions that were each fitted without its patients."""

    effects: Floats  # (versions, features, scores), float32

    @property
    def for_new_patients(self) -> Faint:
        return Faint(self.effects[-1:])

    def values(self, block: Block, features: Floats) -> Floats:
        """(rows, scores). Codes may have been given columns after the features since."""
        versions, width, scores = self.effects.shape
        every = features[:, :width] @ np.hstack([*self.effects])
        return every.reshape(-1, versions, scores)[np.arange(block.rows), version_by_row(block, max(1, versions - 1))]

    def document(self) -> Any:
        return self.effects.tolist()

    @staticmethod
    def from_document(document: Any) -> Faint:
        return Faint(np.array(document, np.float32))


def _conjugate_gradients(times: Callable[[Floats], Floats], right: Floats, diagonal: Floats) -> Floats:
    """Many systems at once, each along the first axis."""
    solution, left = np.zeros_like(right), right
    direction = left / diagonal
    size = (left * direction).sum(0)
    for _ in range(_ITERATIONS):
        moved = times(direction)
        step = size / ((direction * moved).sum(0) + 1e-30)
        solution, left = solution + step * direction, left - step * moved
        before, size = size, (left**2 / diagonal).sum(0)
        direction = left / diagonal + size / (before + 1e-30) * direction
    return solution


def _ridge_effects(
    regressions: Regressions, response: int, x: Floats, version: Ints, variance: Floats, penalty: float
) -> Floats:
    """(versions, features), at the penalty that best predicts the rows that each version leaves out."""
    own, base, unexplained = regressions.responses[response], regressions.base, regressions.unexplained
    mean = own.scale.mean(regressions.coefficients[response].astype(np.float32) @ base)
    residual, curvature = unexplained.residual[response], own.weight * own.scale.slope(mean)
    curvature *= unexplained.information[response].sum() / curvature.sum()  # in the residual's units
    is_in = version != np.arange(_VERSIONS + 1)[:, None]
    weight, penalties = (is_in * curvature)[:, :, None], np.float32(penalty) * _PENALTIES
    products, _ = products_and_scores(base, weight[:, :, 0], None)
    inverse = np.linalg.inv(products + np.diag(regressions.ridge[response])).astype(np.float32)

    def on_base(weighted: Floats) -> Floats:
        """The fitted values of each version's regression on the base. Rows' arrays are (versions, rows, penalties)."""
        return base.T @ (inverse @ (base @ weighted))

    def to_rows(effects: Floats) -> Floats:
        return np.tensordot(x, effects, 1).swapaxes(0, 1)

    def to_features(weighted: Floats) -> Floats:
        return np.tensordot(x, weighted - weight * on_base(weighted), (0, 1))

    right = to_features((is_in * residual)[:, :, None]).repeat(len(penalties), 2)
    diagonal = variance.astype(np.float32)[:, None, None] + penalties
    effects = _conjugate_gradients(lambda own: to_features(weight * to_rows(own)) + penalties * own, right, diagonal)
    scores = to_rows(effects)
    left_out = (scores - on_base(weight * scores))[version, np.arange(len(version))]
    merit = residual @ left_out / np.sqrt(curvature @ left_out**2 + 1e-30)
    return effects[:, :, merit.argmax()].T / (scores[-1, :, merit.argmax()].std() + 1e-30)


def shown_together(score: Floats, variance: Floats) -> dict[int, float]:
    """t, for each response in which it is more than chance gives. Both are (responses, features)."""
    excess, size = (score**2 - variance).sum(1), (variance**2).sum(1)
    return {
        own: excess[own] / size[own] for own in range(len(size)) if excess[own] > _EVIDENCE * math.sqrt(2 * size[own])
    }


def fit_faint(
    block: Block, regressions: Regressions, features: Floats, left: Ints, variance: Floats, spreads: dict[int, float]
) -> Faint:
    """`variance` is (responses, the features that are `left`), and `spreads` has t for each response that gets a score."""
    x, version = features.take(left, 1), version_by_row(block, _VERSIONS)
    effects = np.zeros((_VERSIONS + 1, features.shape[1], len(spreads)), np.float32)
    for position, (own, spread) in enumerate(spreads.items()):
        effects[:, left, position] = _ridge_effects(regressions, own, x, version, variance[own], 1 / spread)
    return Faint(effects)
