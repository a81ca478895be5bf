"""95% intervals and simultaneous bands."""

from __future__ import annotations

from functools import lru_cache
from statistics import NormalDist

import numpy as np

from dltmle.native.tables import Array

Z = NormalDist().inv_cdf(0.975)
_DRAWS = 20_000


def pointwise_quantile(clusters: int | None) -> float:
    if clusters is None:
        return Z
    from scipy.special import stdtrit

    return float(stdtrit(max(clusters - 1, 1), 0.975))


@lru_cache(maxsize=2)
def _normals(size: int) -> Array:
    return np.random.default_rng(0).standard_normal((size, _DRAWS if size <= 256 else _DRAWS // 10), np.float32)


def band_quantile(covariance: Array) -> float:
    """The 95% quantile of the largest |Z|, drawn from the estimates' correlation alone."""
    se = np.sqrt(np.diag(covariance))
    if len(se) < 2:
        return Z
    strength, basis = np.linalg.eigh(covariance / np.outer(se, se))
    root = ((basis * np.sqrt(strength.clip(0))) @ basis.T).astype(np.float32)
    return max(Z, float(np.quantile(np.abs(root @ _normals(len(se))).max(0), 0.95)))


def interval(estimate: Array, se: Array, quantile: float, scale: str) -> tuple[Array, Array]:
    """Symmetric on the `linear`, `log` or `logit` scale, wherever that scale can hold the estimate."""
    half = quantile * se
    lower, upper = estimate - half, estimate + half
    with np.errstate(all="ignore"):
        if scale == "log":
            factor = np.exp(np.minimum(half / estimate, 200))
            return np.where(estimate > 0, estimate / factor, lower), np.where(estimate > 0, estimate * factor, upper)
        if scale == "logit":
            # Against an edge the logit's derivative blows up, and would stretch the interval over all of [0, 1].
            inside = se < 1.25 * np.minimum(estimate, 1 - estimate)
            factor, odds = np.exp(half / (estimate * (1 - estimate))), estimate / (1 - estimate)
            lower = np.where(inside, odds / (odds + factor), np.maximum(lower, 0))
            upper = np.where(inside, odds / (odds + 1 / factor), np.minimum(upper, 1))
    return lower, upper


def summary(estimate: Array, covariance: Array, known: Array, scale: str, clusters: int | None) -> dict[str, Array]:
    """The six columns of one curve, with NaN for whatever is unknowable."""
    variance = np.diag(covariance)
    known = known & np.isfinite(estimate) & np.isfinite(variance) & (variance > 1e-24 * np.square(estimate))
    se, quantile = np.sqrt(np.where(known, variance, np.nan)), pointwise_quantile(clusters)
    lower, upper = interval(estimate, se, quantile, scale)
    band_lower, band_upper = interval(
        estimate, se, band_quantile(covariance[np.ix_(known, known)]) * quantile / Z, scale
    )
    estimate = np.where(np.isfinite(estimate), estimate, np.nan)
    return {
        "estimate": estimate,
        "se": se,
        "lower": lower,
        "upper": upper,
        "band_lower": band_lower,
        "band_upper": band_upper,
    }
