"""Of very many features, finds those that get a coefficient of their own, and sums the others up in a few scores.

A regression's work grows as the square and the cube of its columns, and this grows as their number. Features are taken in
rounds, each for what the earlier ones leave unexplained, and only on evidence that chance would hardly give the best of them
all. Those that are left may still confound together. So for each response in which they show more than chance gives, their
effects are shrunk and added up:

    score = the sum over features of  x * u / (v + 1 / t)

with u the feature's score statistic, v its variance, and t the variance of the effects, which is  sum(u^2 - v) / sum(v^2).
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.estimand.block import Block
from dltmle.learners.products import weighted_products
from dltmle.learners.scales import LOGISTIC
from dltmle.learners.search.dependence import discounted
from dltmle.learners.search.rare import version_by_row
from dltmle.learners.search.regressions import RIDGE, Regressions
from dltmle.learners.search.responses import list_responses
from dltmle.learners.search.selection import cost
from dltmle.learners.search.signals import Column

MOST_FEATURES = 200
_IN_A_ROUND, _VERSIONS, _ROWS_AT_ONCE = 40, 5, 2048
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


def _statistics(regressions: Regressions, features: Floats) -> tuple[Floats, Floats]:
    """Each is (responses, features): the score statistic for adding the feature, and its variance."""
    base, unexplained = regressions.base, regressions.unexplained
    squares = np.zeros((len(unexplained.residual), features.shape[1]))
    across = np.zeros((len(squares), len(base), features.shape[1]))
    for first in range(0, len(features), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        information = unexplained.information[:, rows]
        squares += information @ features[rows] ** 2
        across += (information[:, None] * base[:, rows]) @ features[rows]
    for response, (information, ridge) in enumerate(zip(unexplained.information, regressions.ridge, strict=True)):
        on_base = np.linalg.solve(weighted_products(base, information) + np.diag(ridge), across[response])
        squares[response] -= (across[response] * on_base).sum(0)
    return unexplained.residual @ features, squares.clip(0) + RIDGE


def _faint(block: Block, regressions: Regressions, features: Floats, left: Ints, variance: Floats) -> Faint | None:
    """`variance` is (responses, the features that are `left`)."""
    version, effects = version_by_row(block, _VERSIONS), []
    for residual, own_variance in zip(regressions.unexplained.residual, variance, strict=True):
        parts = ((residual * (version == np.arange(_VERSIONS)[:, None])) @ features)[:, left]
        whole = parts.sum(0)
        if (excess := (whole**2 - own_variance).sum()) <= _EVIDENCE * math.sqrt(2 * own_variance @ own_variance):
            continue
        shares = np.append(np.full(_VERSIONS, 1 - 1 / _VERSIONS), 1)[:, None]
        shrunk = np.zeros((_VERSIONS + 1, features.shape[1]), np.float32)
        shrunk[:, left] = np.vstack([whole - parts, whole]) / (
            shares * own_variance + own_variance @ own_variance / excess
        )
        effects.append(shrunk / (features @ shrunk[-1]).std())
    return Faint(np.stack(effects, 2)) if effects else None


def screen(block: Block, features: Floats, left_out: tuple[int, ...]) -> tuple[tuple[int, ...], Faint | None]:
    """The features to leave out, beside those that are `left_out` already, and their scores."""
    left, kept = np.delete(np.arange(features.shape[1]), np.array(left_out, int)), np.zeros(0, int)
    if len(left) <= MOST_FEATURES:
        return (), None
    if not (responses := discounted(block, features, list_responses(block, LOGISTIC))):
        return tuple(left.tolist()), None
    least_gain = cost(Column("feature", 0), set(), len(left), len(responses))
    while True:
        regressions = Regressions(block, responses, features[:, kept].T)
        score, variance = (own[:, left] for own in _statistics(regressions, features))
        gain = (score**2 / variance).sum(0) / 2
        best = np.argsort(-gain, kind="stable")[: min(_IN_A_ROUND, MOST_FEATURES - len(kept))]
        if not len(best := best[gain[best] > least_gain]):
            return tuple(left.tolist()), _faint(block, regressions, features, left, variance)
        kept, left = np.append(kept, left[best]), np.delete(left, best)
