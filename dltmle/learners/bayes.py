"""A ridge regression whose penalties maximize the evidence, so that it needs no tuning, and that can take in more rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.learners.products import weighted_products
from dltmle.learners.scales import Logistic
from dltmle.logistic import logit

FIXED = -1  # the group of coefficients whose prior is weak and not learned
_WEAK_VARIANCE = 50.0
# How many coefficients' worth of evidence a group's variance counts for in each member's own.
_POOLING = 2.0


@dataclass(frozen=True)
class Posterior:
    mean: Floats
    precision: Floats | None  # None if the rows never varied, and so gave only an intercept


class _Likelihood:
    """Of some rows, as the coefficients move. An outcome between 0 and 1 has its own dispersion."""

    def __init__(self, x: Floats, y: Floats, weight: Floats, scale: Logistic, beta: Floats) -> None:
        self.x, self.y, self.weight, self.scale = x, y.astype(np.float32), weight.astype(np.float32), scale
        self.beta, self.index = beta, x @ beta.astype(np.float32)
        self._fractional, self._dispersion = bool(((y > 0) & (y < 1)).any()), 1.0

    def expansion(self) -> tuple[Floats, Floats]:
        """The information H, and the pull H beta + score. With a prior's precision P the best is (H + P)^-1 pull."""
        mean = self.scale.mean(self.index)
        curvature, error = self.weight * self.scale.slope(mean), self.y - mean
        if self._fractional:
            spare = max(1 - 5 / len(error), 0.2)
            self._dispersion = float(np.clip(self.weight @ error**2 / curvature.sum() / spare, 1e-5, 1))
        information = weighted_products(self.x.T, curvature) / self._dispersion
        return information, information @ self.beta + (self.weight * error) @ self.x / self._dispersion

    def newton_step(self, information: Floats, pull: Floats, prior_mean: Floats, precision: Floats) -> float:
        """Takes it, halved until it does no harm, and returns twice the gain that the whole step promised."""
        move = np.linalg.solve(information + precision, pull + precision @ prior_mean) - self.beta
        shift = self.x @ move.astype(np.float32)

        def objective(rate: float) -> float:
            loss = (self.weight * self.scale.loss(self.index + rate * shift, self.y)).sum(dtype=float)
            away = self.beta + rate * move - prior_mean
            return float(loss / self._dispersion + away @ precision @ away / 2)

        rate = 1.0
        if np.abs(shift).max() > 1:
            start = objective(0.0)
            while rate > 1e-3 and objective(rate) > start:
                rate /= 2
        self.beta, self.index = self.beta + rate * move, self.index + np.float32(rate) * shift
        return float(move @ (information + precision) @ move)


def _better_variances(variance: Floats, groups: Ints, information: Floats, pull: Floats, doubt: Floats) -> Floats:
    """MacKay's update: a coefficient's square over the share of it that the data determine, drawn toward its group's."""
    learned, covariance = groups != FIXED, np.linalg.inv(information + np.diag(1 / variance))
    size, used = ((covariance @ pull) ** 2)[learned], (1 - np.diag(covariance) / variance)[learned].clip(1e-9)
    member, better, used = groups[learned], variance.copy(), used * doubt[learned]
    pooled = np.bincount(member, size) / np.bincount(member, used).clip(1e-9)
    better[learned] = ((size + _POOLING * pooled[member]) / (used + _POOLING)).clip(1e-8, 100 * _WEAK_VARIANCE)
    return better


def empirical_bayes(
    x: Floats, y: Floats, weight: Floats, groups: Ints, scale: Logistic, doubt: Floats | float = 1.0
) -> Posterior:
    """Column 0 is the intercept.

    Each group of columns has a learned prior variance, and each column's own is drawn toward it: interactions that the
    data do not need shrink to nothing, and a strong confounder among idle ones is hardly shrunk at all. A group's
    variance goes to zero unless its coefficients' mean squared z is over their `doubt`.
    """
    beta, zeros = np.zeros((2, x.shape[1]))
    beta[0] = logit((weight @ y + 0.5) / (weight.sum() + 1))
    if not weight.any() or y.min() == y.max():
        return Posterior(beta, None)
    rows, variance = _Likelihood(x, y, weight, scale, beta), np.where(groups != FIXED, 0.1, _WEAK_VARIANCE)
    for step in range(30):
        information, pull = rows.expansion()
        for _ in range(4 if 2 <= step < 7 else 0):
            variance = _better_variances(variance, groups, information, pull, np.broadcast_to(doubt, groups.shape))
        if rows.newton_step(information, pull, zeros, np.diag(1 / variance)) < 0.1 and step >= 4:
            break
    return Posterior(rows.beta, information + np.diag(1 / variance))


def with_more_rows(
    earlier: Posterior, x: Floats, y: Floats, weight: Floats, groups: Ints, scale: Logistic
) -> Posterior:
    """The earlier posterior is the prior for these rows, so the earlier rows need not be in memory."""
    if not weight.any():
        return earlier
    if earlier.precision is None:
        return empirical_bayes(x, y, weight, groups, scale) if y.min() < y.max() else earlier
    rows = _Likelihood(x, y, weight, scale, earlier.mean)
    for _ in range(10):
        information, pull = rows.expansion()
        if rows.newton_step(information, pull, earlier.mean, earlier.precision) < x.shape[1]:
            break
    return Posterior(rows.beta, earlier.precision + information)
