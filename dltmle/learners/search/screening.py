"""Of very many features, finds those that get a coefficient of their own. faint.py sums the others up.

A regression's work grows as the square and the cube of its columns, and this grows as their number. Features are taken in
rounds, each for what the earlier ones leave unexplained, and only on evidence that chance would hardly give the best of them all.

If the others together still show more than chance gives, the whole regression adjusts for them far better than scores do. So
none is then left out, as long as that regression can be afforded.
"""

from __future__ import annotations

import numpy as np

from dltmle.arrays import Floats
from dltmle.estimand.block import Block
from dltmle.learners.products import weighted_products
from dltmle.learners.scales import LOGISTIC
from dltmle.learners.search.dependence import discounted
from dltmle.learners.search.faint import Faint, fit_faint, shown_together
from dltmle.learners.search.regressions import RIDGE, Regressions
from dltmle.learners.search.responses import list_responses
from dltmle.learners.search.selection import cost
from dltmle.learners.search.signals import Column

MOST_FEATURES, MOST_IF_FAINT = 200, 1_000
_IN_A_ROUND, _ROWS_AT_ONCE = 40, 2048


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
            break
        kept, left = np.append(kept, left[best]), np.delete(left, best)
    if not (spreads := shown_together(score, variance)):
        return tuple(left.tolist()), None
    if len(kept) + len(left) <= MOST_IF_FAINT:
        return (), None
    return tuple(left.tolist()), fit_faint(block, regressions, features, left, variance, spreads)
