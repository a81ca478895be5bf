"""Logistic regressions for a 0/1 or fractional outcome, and many classes as a run of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.logistic import cross_entropy, expit, logit

FIXED = -1  # the group of coefficients whose prior is weak and not learned
_WEAK_VARIANCE = 50.0
# How many coefficients' worth of evidence a group's variance counts for in each member's own.
_POOLING = 2.0


def maximum_likelihood(x: Floats, y: Floats, weight: Floats) -> Floats:
    """Unpenalized Newton steps, stopped as R's glm stops them. Collinear columns share their coefficient."""
    fitted = logit((y + 0.5) / 2)
    beta: Floats = np.zeros(x.shape[1])
    deviance = np.inf
    for step in range(25):
        p = expit(fitted)
        curvature = weight * p * (1 - p)
        proposal = np.linalg.lstsq((x.T * curvature) @ x, x.T @ (curvature * fitted + weight * (y - p)), rcond=1e-13)[0]
        for _ in range(20):
            new = float(2 * weight @ cross_entropy(x @ proposal, y))
            if step == 0 or new <= deviance * (1 + 1e-12):
                break
            proposal = (proposal + beta) / 2
        beta, fitted, change, deviance = proposal, x @ proposal, abs(deviance - new), new
        if change < 1e-11 * (deviance + 0.1):
            break
    return beta


def empirical_bayes(x: Floats, y: Floats, weight: Floats, groups: Ints) -> Floats:
    """A ridge fit whose penalties maximize the evidence, so that it needs no tuning. Column 0 is the intercept.

    Each group of columns has a learned prior variance, and each column's own is drawn toward it: interactions that the
    data do not need shrink to nothing, and a strong confounder among idle ones is hardly shrunk at all.
    """
    beta = np.zeros(x.shape[1])
    beta[0] = logit((weight @ y + 0.5) / (weight.sum() + 1))
    if not weight.any() or y.min() == y.max():
        return beta
    y, weight = y.astype(np.float32), weight.astype(np.float32)
    learned, fractional = groups != FIXED, bool(((y > 0) & (y < 1)).any())
    variance, member = np.where(learned, 0.1, _WEAK_VARIANCE), groups[learned]
    fitted, scaled = np.full(len(y), beta[0], np.float32), np.empty_like(x)
    for step in range(30):
        p = expit(fitted)
        curvature = weight * p * (1 - p)
        dispersion = (
            np.clip(weight @ (y - p) ** 2 / curvature.sum() / max(1 - 5 / len(y), 0.2), 1e-5, 1) if fractional else 1.0
        )
        np.multiply(x, np.sqrt(curvature)[:, None], out=scaled)
        hessian = (scaled.T @ scaled).astype(float) / dispersion
        hessian[np.diag_indices_from(hessian)] *= 1 + 1e-5  # float32 rounding must not make it indefinite
        pull = hessian @ beta + (weight * (y - p)) @ x / dispersion
        for _ in range(4 if 2 <= step < 7 else 0):
            covariance = np.linalg.inv(hessian + np.diag(1 / variance))
            size, used = ((covariance @ pull) ** 2)[learned], (1 - np.diag(covariance) / variance)[learned].clip(1e-9)
            pooled = np.bincount(member, size) / np.bincount(member, used).clip(1e-9)
            variance[learned] = ((size + _POOLING * pooled[member]) / (used + _POOLING)).clip(
                1e-8, 100 * _WEAK_VARIANCE
            )
        move = np.linalg.solve(hessian + np.diag(1 / variance), pull) - beta
        shift, gain = x @ move.astype(np.float32), move @ (hessian @ move + move / variance)

        def objective(rate: float) -> float:
            loss = (weight * cross_entropy(fitted + rate * shift, y)).sum(dtype=float) / dispersion  # noqa: B023
            return float(loss + ((beta + rate * move) ** 2 / variance).sum() / 2)  # noqa: B023

        rate = 1.0
        if np.abs(shift).max() > 1:
            start = objective(0.0)
            while rate > 1e-3 and objective(rate) > start:
                rate /= 2
        beta, fitted = beta + rate * move, fitted + np.float32(rate) * shift
        if step >= 4 and gain < 0.1:
            break
    return beta


def class_splits(label: Ints, classes: int) -> Iterator[tuple[Ints | slice, Floats]]:
    """For each class but the last: the examples in it or above it, and whether each is above it."""
    for split in range(classes - 1):
        members = np.flatnonzero(label >= split) if split else slice(None)  # a slice spares a copy of the regressors
        yield members, (label[members] > split) * 1.0


def joined_splits(above: Sequence[Floats]) -> Floats:
    """Class logits from the logits of `class_splits`."""
    splits = np.stack(above, 1)
    if len(above) == 1:
        return splits
    passed = np.cumsum(-np.logaddexp(0, -splits), axis=1)
    return np.pad(passed, ((0, 0), (1, 0))) + np.pad(-np.logaddexp(0, splits), ((0, 0), (0, 1)))
