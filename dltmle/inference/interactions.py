"""The test that a policy's difference from the reference is the same in every subgroup.

With d the k subgroups' differences and V their covariance, Wald's statistic is  W = (C d)' (C V C')^-1 (C d),  where C takes
each from the first. V is itself estimated, and poorly in a small subgroup, so Welch's correction applies. With w the
subgroups' shares of the total precision, and nu their degrees of freedom,

    h = the sum of (1 - w)^2 / nu        W / (k - 1) / (1 + 2 (k - 2) h / (k^2 - 1))  is  F(k - 1, (k^2 - 1) / (3 h))
"""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import polars as pl

from dltmle.arrays import Floats
from dltmle.inference.curves import Curves
from dltmle.inference.intervals import pooled_freedom
from dltmle.inference.question import Question
from dltmle.inference.variance import Pairs


def welch(differences: Floats, covariance: Floats, freedom: Floats) -> float:
    """The p-value, or NaN if there is nothing to compare."""
    from scipy.special import fdtrc

    k = len(differences)
    if k < 2 or not np.isfinite(covariance).all():
        return np.nan
    from_first = np.eye(k)[1:] - np.eye(k)[0]
    gaps, spread = from_first @ differences, from_first @ covariance @ from_first.T
    if np.linalg.matrix_rank(spread, hermitian=True) < k - 1:  # fewer clusters than subgroups
        return np.nan
    precision = 1 / np.diag(covariance)
    h = np.sum((1 - precision / precision.sum()) ** 2 / freedom)
    statistic = gaps @ np.linalg.solve(spread, gaps) / (k - 1) / (1 + 2 * (k - 2) * h / (k**2 - 1))
    return float(fdtrc(k - 1, (k**2 - 1) / (3 * h), statistic))


def _tested(groups: list[Curves], pairs: Pairs, both: list[int], at: int) -> tuple[float, int]:
    """The p-value at one horizon, and how many subgroups support both policies there. The others are left out."""
    cells, signs = np.array(both) * groups[0].estimate.shape[1] + at, np.array([1.0, -1.0])

    def covariance(a: int, b: int) -> float:
        if (pair := (min(a, b), max(a, b))) not in pairs:
            return 0.0
        return np.nan if (own := pairs[pair]) is None else float(signs @ own[np.ix_(cells, cells)] @ signs)

    numbers = [
        number
        for number, own in enumerate(groups)
        if number and (own.known & own.supported)[both, at].all() and covariance(number, number) > 0
    ]
    chosen = [groups[number] for number in numbers]
    freedom = [
        min(pooled_freedom(own.variance[both, at], own.freedom[both, at]), max(own.units - 1, 1)) for own in chosen
    ]
    matrix = np.array([[covariance(a, b) for b in numbers] for a in numbers])
    return welch(np.array([signs @ own.estimate[both, at] for own in chosen]), matrix, np.array(freedom)), len(chosen)


def interactions_table(
    question: Question, groups: list[Curves], pairs: Pairs, reference: str, horizons: list[int]
) -> pl.DataFrame:
    """`groups` starts with everyone."""
    base, rows = question.position_of(reference), []
    for (policy, name), period in itertools.product(enumerate(question.policies), horizons):
        if policy != base:
            tested = _tested(groups, pairs, [policy, base], question.horizons.index(period))
            rows.append((name, reference, question.times[period], *tested))
    columns: dict[str, Any] = {"policy": pl.String, "reference": pl.String, "horizon": question.horizon_type}
    return pl.DataFrame(rows, columns | {"p_value": pl.Float64, "groups": pl.Int64}, orient="row").fill_nan(None)
