"""A ridge regression whose penalties maximize the evidence, so that it needs no tuning, and that can take in more rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.learners.alike import group_alike
from dltmle.learners.design import Design
from dltmle.learners.products import definite
from dltmle.learners.scales import Logistic, Straight
from dltmle.logistic import logit
from dltmle.native import _cpu
from dltmle.runtime.threads import own_threads

FIXED = -1  # the group of coefficients whose prior is weak and not learned
_WEAK_VARIANCE = 50.0
# How many coefficients' worth of evidence a group's variance counts for in each member's own.
_POOLING = 2.0
# How often the variances are updated before each Newton step: from a start at zero, and from the fit to a sample of the rows.
_UPDATES_FROM_ZERO, _UPDATES_FROM_A_SAMPLE = (0, 0, 4, 4, 4, 4, 4), (8, 8, 4)
_WORTH_A_SAMPLE, _SAMPLED = 30_000, 1 / 7  # rows, and a share of them


@dataclass(frozen=True)
class Posterior:
    mean: Floats
    precision: Floats | None  # None if the rows never varied, and so gave only an intercept
    alike: tuple[float, float] = (0.0, 0.0)  # for such rows, the sums of their weights and of their weighted outcomes


@dataclass(frozen=True)
class _Point:
    """The weighted sums over the rows at `beta`, which csrc/cpu/likelihood.h defines. The last two may be left at zero."""

    beta: Floats
    index: Floats  # (rows,), group after group
    loss: float
    squared_error: float
    curvature: float
    score: Floats
    information: Floats


class _Likelihood:
    """Of some rows, as the coefficients move. An outcome between 0 and 1 has its own dispersion."""

    def __init__(self, design: Design, y: Floats, weight: Floats, scale: Logistic, beta: Floats) -> None:
        self._rows, self._groups = len(y), group_alike(design)
        self._observed = [
            (y[own.examples].astype(np.float32), weight[own.examples].astype(np.float32)) for own in self._groups
        ]
        self._straight, self._fractional = isinstance(scale, Straight), bool(((y > 0) & (y < 1)).any())
        self.point = self._at(beta, derivatives=True)

    def _at(self, beta: Floats, derivatives: bool) -> _Point:
        indices, totals = [], np.zeros(3)
        score, information = np.zeros(len(beta)), np.zeros((len(beta), len(beta)))
        for group, (y, weight) in zip(self._groups, self._observed, strict=True):
            coefficients = group.coefficients(beta).astype(np.float32)
            index, own_totals, own_score, products = _cpu.likelihood(
                group.inputs.parts, coefficients, y, weight, self._straight, derivatives, own_threads()
            )
            indices.append(index)
            totals += own_totals
            if derivatives:
                score += group.sums(own_score)
                information += group.products(definite(products))
        loss, squared_error, curvature = totals
        return _Point(beta, np.concatenate(indices), loss, squared_error, curvature, score, information)

    @property
    def _dispersion(self) -> float:
        if not self._fractional:
            return 1.0
        spare = max(1 - 5 / self._rows, 0.2)
        return float(np.clip(self.point.squared_error / self.point.curvature / spare, 1e-5, 1))

    def expansion(self) -> tuple[Floats, Floats]:
        """The information H, and the pull H beta + score. With a prior's precision P the best is (H + P)^-1 pull."""
        information = self.point.information / self._dispersion
        return information, information @ self.point.beta + self.point.score / self._dispersion

    def newton_step(
        self, information: Floats, pull: Floats, prior_mean: Floats, precision: Floats, small: float
    ) -> bool:
        """Takes it, halved until it does no harm.

        It is the last, as is then returned, if twice the gain that the whole step promised is under `small`.
        """
        start, dispersion = self.point, self._dispersion
        move = np.linalg.solve(information + precision, pull + precision @ prior_mean) - start.beta
        is_last = bool(move @ (information + precision) @ move < small)

        def objective(point: _Point) -> float:
            away = point.beta - prior_mean
            return float(point.loss / dispersion + away @ precision @ away / 2)

        rate, point = 1.0, self._at(start.beta + move, derivatives=not is_last)
        if np.abs(point.index - start.index).max() > 1:
            while rate > 1e-3 and objective(point) > objective(start):
                rate /= 2
                point = self._at(start.beta + rate * move, derivatives=False)
        self.point = point if is_last or rate == 1 else self._at(point.beta, derivatives=True)
        return is_last


def _better_variances(variance: Floats, groups: Ints, information: Floats, pull: Floats, doubt: Floats) -> Floats:
    """MacKay's update: a coefficient's square over the share of it that the data determine, drawn toward its group's."""
    learned, covariance = groups != FIXED, np.linalg.inv(information + np.diag(1 / variance))
    size, used = ((covariance @ pull) ** 2)[learned], (1 - np.diag(covariance) / variance)[learned].clip(1e-9)
    member, better, used = groups[learned], variance.copy(), used * doubt[learned]
    pooled = np.bincount(member, size) / np.bincount(member, used).clip(1e-9)
    better[learned] = ((size + _POOLING * pooled[member]) / (used + _POOLING)).clip(1e-8, 100 * _WEAK_VARIANCE)
    return better


def empirical_bayes(
    x: Design, y: Floats, weight: Floats, groups: Ints, scale: Logistic, doubt: Floats | float = 1.0
) -> Posterior:
    """Column 0 is the intercept.

    Each group of columns has a learned prior variance, and each column's own is drawn toward it: interactions that the
    data do not need shrink to nothing, and a strong confounder among idle ones is hardly shrunk at all. A group's
    variance goes to zero unless its coefficients' mean squared z is over their `doubt`.
    """
    beta: Floats
    beta, zeros = np.zeros((2, x.columns))
    beta[0] = logit((weight @ y + 0.5) / (weight.sum() + 1))
    if not weight.any() or y.min() == y.max():
        return Posterior(beta, None, (float(weight.sum()), float(weight @ y)))
    updates: tuple[int, ...] = _UPDATES_FROM_ZERO
    least_steps, small = 5, 0.1
    if len(y) >= _WORTH_A_SAMPLE:
        some = np.flatnonzero(np.random.default_rng(0).random(len(y)) < _SAMPLED)
        rough = empirical_bayes(x.among(some), y[some], weight[some], groups, scale, doubt)
        if rough.precision is not None:  # So near, what a step leaves is of the order of its square.
            beta, updates, least_steps, small = rough.mean, _UPDATES_FROM_A_SAMPLE, 2, x.columns / 10
    rows, variance = _Likelihood(x, y, weight, scale, beta), np.where(groups != FIXED, 0.1, _WEAK_VARIANCE)
    for step in range(30):
        information, pull = rows.expansion()
        for _ in range(updates[step] if step < len(updates) else 0):
            variance = _better_variances(variance, groups, information, pull, np.broadcast_to(doubt, groups.shape))
        if rows.newton_step(
            information, pull, zeros, np.diag(1 / variance), small if step + 1 >= least_steps else -np.inf
        ):
            break
    return Posterior(rows.point.beta, information + np.diag(1 / variance))


def with_more_rows(
    earlier: Posterior, x: Design, y: Floats, weight: Floats, groups: Ints, scale: Logistic
) -> Posterior:
    """The earlier posterior is the prior for these rows, so the earlier rows need not be in memory."""
    if not weight.any():
        return earlier
    if earlier.precision is None:
        # The earlier rows were like these but for their outcome, so each of these also stands for its share of them.
        (before, outcomes), now = earlier.alike, weight.sum()
        if y.min() == y.max():
            return replace(earlier, alike=(before + now, outcomes + float(weight @ y)))
        return empirical_bayes(x, (now * y + outcomes) / (now + before), weight * (1 + before / now), groups, scale)
    rows = _Likelihood(x, y, weight, scale, earlier.mean)
    for _ in range(10):
        information, pull = rows.expansion()
        if rows.newton_step(information, pull, earlier.mean, earlier.precision, small=x.columns):
            break
    return Posterior(rows.point.beta, earlier.precision + information)
