"""Intervals, simultaneous bands and p-values."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from statistics import NormalDist
from typing import Any

import numpy as np

from dltmle.arrays import Flags, Floats
from dltmle.errors import OptionError

_DRAWS = 20_000
_MOST_REMEMBERED = 500  # horizons. A larger covariance is not worth its memory.
Interval = Callable[[Floats, Floats, Floats | float], tuple[Floats, Floats]]  # from an estimate, its SE and a quantile


def checked_level(level: Any) -> float:
    if isinstance(level, bool) or not isinstance(level, Real) or not 1e-6 <= float(level) <= 1 - 1e-9:
        raise OptionError(f"--level must lie between 0 and 1, such as 0.9 for 90% intervals, and not {level!r}.")
    return float(level)


def percent(level: float) -> str:
    return f"{100 * level:.10g}%"


@dataclass(frozen=True)
class Confidence:
    level: float = 0.95
    freedom: Floats | float = math.inf  # degrees, of Student's t, for each estimate

    @property
    def tail(self) -> float:
        """The chance of missing on each side."""
        return round((1 - self.level) / 2, 14)

    @property
    def normal_quantile(self) -> float:
        return NormalDist().inv_cdf(1 - self.tail)

    @property
    def quantile(self) -> Floats | float:
        if np.isinf(self.freedom).all():
            return self.normal_quantile
        from scipy.special import stdtrit

        return stdtrit(self.freedom, 1 - self.tail)

    def as_far_out(self, normal_quantile: float) -> Floats | float:
        """The quantile that leaves the same tail as this one of the normal. Student's t departs further, the further out."""
        if np.isinf(self.freedom).all():
            return normal_quantile
        from scipy.special import stdtrit

        return np.maximum(-stdtrit(self.freedom, NormalDist().cdf(-normal_quantile)), self.quantile)

    def two_sided(self, statistic: Floats) -> Floats:
        if np.isinf(self.freedom).all():
            return np.array([math.erfc(abs(z) / math.sqrt(2)) for z in statistic])
        from scipy.special import stdtr

        return 2 * stdtr(self.freedom, -np.abs(statistic))


def pooled_freedom(variances: Floats, freedom: Floats) -> Floats:
    """Of a sum of terms, which are the first axis: the harmonic mean of theirs, weighted by their variances.

    That is Satterthwaite's figure if the terms' variances err together, as where they share clusters, and else less.
    """
    shares = np.nan_to_num(variances, nan=0, posinf=0) + np.finfo(float).tiny
    with np.errstate(divide="ignore", over="ignore"):
        return 1 / (shares / shares.sum(0) / freedom).sum(0)


@lru_cache(maxsize=2)
def _normals(size: int) -> Floats:
    return np.random.default_rng(0).standard_normal((size, _DRAWS if size <= 256 else _DRAWS // 10), np.float32)


def band_quantile(covariance: Floats, level: float = 0.95) -> float:
    """The quantile of the largest |Z|, drawn from the estimates' correlation alone."""
    find = _band_quantile if len(covariance) <= _MOST_REMEMBERED else _band_quantile.__wrapped__
    return find(covariance.astype(float).tobytes(), len(covariance), level)


@lru_cache(maxsize=8)  # each contrast with an unsupported policy asks again for both policies' own bands
def _band_quantile(cells: bytes, size: int, level: float) -> float:
    covariance = np.frombuffer(cells).reshape(size, size)
    se, pointwise = np.sqrt(np.diag(covariance)), Confidence(level).normal_quantile
    if len(se) < 2:
        return pointwise
    normals = _normals(len(se))
    if (1 - level) * normals.shape[1] < 20:  # too far out for the draws; Sidak's quantile is never too small
        return Confidence(level ** (1 / len(se))).normal_quantile
    strength, basis = np.linalg.eigh(covariance / np.outer(se, se))
    root = ((basis * np.sqrt(strength.clip(0))) @ basis.T).astype(np.float32)
    return max(pointwise, float(np.quantile(np.abs(root @ normals).max(0), level)))


def logit_can_hold(risk: Floats, se: Floats) -> Flags:
    """Against an edge the logit's derivative blows up, and would stretch an interval over all of [0, 1]."""
    return se < 1.25 * np.minimum(risk, 1 - risk)


def interval(estimate: Floats, se: Floats, quantile: Floats | float, scale: str = "linear") -> tuple[Floats, Floats]:
    """Symmetric on the `linear`, `log` or `logit` scale, wherever that scale can hold the estimate."""
    half = quantile * se
    lower, upper = estimate - half, estimate + half
    with np.errstate(all="ignore"):
        if scale == "log":
            factor = np.exp(np.minimum(half / estimate, 200))
            return np.where(estimate > 0, estimate / factor, lower), np.where(estimate > 0, estimate * factor, upper)
        if scale == "logit":
            inside = logit_can_hold(estimate, se)
            factor, odds = np.exp(half / (estimate * (1 - estimate))), estimate / (1 - estimate)
            lower = np.where(inside, odds / (odds + factor), np.maximum(lower, 0))
            upper = np.where(inside, odds / (odds + 1 / factor), np.minimum(upper, 1))
    return lower, upper


def p_value(estimate: Floats, se: Floats, scale: str, confidence: Confidence) -> Floats:
    """Two-sided, against 0 on the `linear` scale and 1 on the `log`. It is below 1 - level where the interval excludes that."""
    with np.errstate(all="ignore"):
        if scale == "log":
            return confidence.two_sided(np.where(estimate > 0, np.log(estimate) * estimate, estimate - 1) / se)
        return confidence.two_sided(estimate / se)


def summary(
    estimate: Floats,
    covariance: Floats,
    known: Flags,
    confidence: Confidence,
    ends: Interval = interval,
    bands_by_tail: bool = True,
) -> dict[str, Floats]:
    """The six columns of one curve, with NaN for whatever is unknowable."""
    variance = np.diag(covariance)
    known = known & np.isfinite(estimate) & np.isfinite(variance) & (variance > 1e-24 * np.square(estimate))
    se = np.sqrt(np.where(known, variance, np.nan))
    simultaneous = band_quantile(covariance[np.ix_(known, known)], confidence.level)
    lower, upper = ends(estimate, se, confidence.quantile)
    in_proportion = simultaneous * confidence.quantile / confidence.normal_quantile
    band_lower, band_upper = ends(estimate, se, confidence.as_far_out(simultaneous) if bands_by_tail else in_proportion)
    return {
        "estimate": np.where(np.isfinite(estimate), estimate, np.nan),
        "se": se,
        "lower": lower,
        "upper": upper,
        "band_lower": band_lower,
        "band_upper": band_upper,
    }
