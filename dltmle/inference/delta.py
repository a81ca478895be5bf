"""Estimates that combine by the delta method."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Self

import numpy as np

from dltmle.arrays import Floats
from dltmle.errors import OptionError
from dltmle.inference.arcsine import Arcsine
from dltmle.inference.intervals import Confidence, interval, percent, pooled_freedom
from dltmle.inference.risk_difference import Logit, TwoRisks

ANY_RANGE = (-np.inf, np.inf)


@dataclass(frozen=True, eq=False)
class Errors:
    """The sources of error behind a family of estimates. Each source is a vector of errors."""

    family: Hashable  # only estimates of one family have a known covariance
    # By pair of sources, each pair once. With none at all, every error is independent of the others and has variance 1.
    covariances: Mapping[tuple[Hashable, Hashable], Floats | None] = field(default_factory=dict)

    def covariance(self, a: Hashable, of_a: Floats, b: Hashable, of_b: Floats) -> float:
        """Of two weighted sums of errors. A pair of sources that is not listed is independent, and None is unknown."""
        if not self.covariances:
            return float(of_a @ of_b) if a == b else 0.0
        if (a, b) not in self.covariances:
            return self.covariance(b, of_b, a, of_a) if (b, a) in self.covariances else 0.0
        matrix = self.covariances[a, b]
        if matrix is None:
            raise OptionError(
                "This result does not hold the covariance of these groups, which overlap or share clusters."
            )
        return float(of_a @ matrix @ of_b)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A number with its uncertainty, which `+`, `-`, `*`, `/`, `np.log` and `np.exp` carry along.

    A ratio's interval is symmetric on the log scale, a risk's leans away from the edge, and so does that of a difference of two. `np.log`, `np.exp`,
    and arithmetic of any of those with a constant, map the interval's two ends, so that `1 - ratio` excludes 0 just when the ratio's interval excludes 1.
    """

    estimate: float
    _loadings: Mapping[Hashable, Floats] = field(repr=False)  # its error, as a weighted sum of each source's
    _errors: Errors = field(repr=False)
    _scale: str = field(default="linear", repr=False)  # on which the interval is symmetric
    _confidence: Confidence = field(default_factory=Confidence, repr=False)
    _supported: bool = field(default=True, repr=False)  # if not, no interval is built on the standard error
    _mapped_ends: tuple[float, float] | None = field(default=None, repr=False)  # in place of a symmetric interval
    _range: tuple[float, float] = field(default=ANY_RANGE, repr=False)  # of the parameter, which no interval leaves
    _leans_differences: bool = field(default=False, repr=False)  # as its result does
    _equivalent_size: float = field(default=0.0, repr=False)  # if not 0, its interval is that of arcsine.py

    @property
    def se(self) -> float:
        """NaN where the data give no standard error."""
        return float(np.sqrt(np.maximum(self._covariance(self), 0)))

    def _covariance(self, other: Estimate) -> float:
        pairs = itertools.product(self._loadings.items(), other._loadings.items())
        return sum(self._errors.covariance(*own, *theirs) for own, theirs in pairs)

    @property
    def lower(self) -> float:
        return self._interval()[0]

    @property
    def upper(self) -> float:
        return self._interval()[1]

    def _interval(self) -> tuple[float, float]:
        if not self._supported or (self._scale == "log" and self.estimate == 0):  # a ratio of 0 has no logarithm
            return np.nan, np.nan
        arcsine = self._arcsine()
        ends = arcsine.interval if arcsine else partial(interval, scale=self._scale)
        lower, upper = self._mapped_ends or ends(np.array(self.estimate), np.array(self.se), self._confidence.quantile)
        least, most = min(self._range[0], self.estimate), max(self._range[1], self.estimate)
        return float(np.maximum(lower, least)), float(np.minimum(upper, most))

    def _arcsine(self) -> Arcsine | None:
        least, most = self._range
        return Arcsine(np.array(self._equivalent_size), least, most) if self._equivalent_size and least < most else None

    def _common_scale(self, other: Estimate) -> Arcsine | Logit | None:
        """That on which the interval for their difference is formed, if it leans."""
        if self._arcsine() and other._arcsine() and self._range == other._range:
            return Arcsine(np.array([[self._equivalent_size], [other._equivalent_size]]), *self._range)
        return Logit() if self._leans_differences and self._scale == other._scale == "logit" else None

    def __float__(self) -> float:
        return self.estimate

    def __repr__(self) -> str:
        if not self._supported:
            return f"{self.estimate:.4g} (not supported by the data, so no interval)"
        level = percent(self._confidence.level)
        return f"{self.estimate:.4g} (SE {self.se:.2g}, {level} CI {self.lower:.4g} to {self.upper:.4g})"

    def _combine(self, other: Estimate, value: float, own: float, theirs: float, scale: str = "linear") -> Self:
        """A function of two estimates, with this value and these two derivatives."""
        if other._errors.family != self._errors.family:
            raise OptionError(
                "These estimates' covariance is not known: they come from different results or other patients."
            )
        loadings = {source: own * loading for source, loading in self._loadings.items()}
        for source, loading in other._loadings.items():
            loadings[source] = loadings.get(source, 0) + theirs * loading
        for one, another in itertools.combinations(loadings.items(), 2):
            self._errors.covariance(*one, *another)  # refuses now, if one is unknown
        variances = np.square([own * self.se, theirs * other.se])
        freedom = pooled_freedom(variances, np.array([self._confidence.freedom, other._confidence.freedom]))
        return replace(
            self,
            estimate=float(value),
            _loadings=loadings,
            _scale=scale,
            _confidence=replace(self._confidence, freedom=float(freedom)),
            _supported=self._supported and other._supported,
            _mapped_ends=None,
            _equivalent_size=0.0,
            _range=ANY_RANGE,
        )

    def _plus(self, other: Estimate, sign: float) -> Self:
        least, most = np.add(self._range, np.sort(sign * np.array(other._range))).tolist()
        total = replace(self._combine(other, self.estimate + sign * other.estimate, 1, sign), _range=(least, most))
        if sign > 0 or not (scale := self._common_scale(other)):
            return total
        risks = TwoRisks(
            np.array([[self.estimate], [other.estimate]]),
            np.array([[self.se], [other.se]]),
            np.array([self._covariance(other)]),
            scale,
        )
        lower, upper = risks.interval(np.array([total.estimate]), np.array([total.se]), total._confidence.quantile)
        return replace(total, _mapped_ends=(lower.item(), upper.item()))

    def _apply(
        self, function: Callable[[Floats], Floats], slope: float, maps_ends: bool, scale: str = "linear"
    ) -> Self:
        """A monotone function of this estimate, with this derivative."""
        with np.errstate(all="ignore"):
            value, lower, upper = function(np.array([self.estimate, *self._interval()])).tolist()
            loadings = {source: slope * loading for source, loading in self._loadings.items()}
        ends = (upper, lower) if slope < 0 else (lower, upper)
        return replace(
            self,
            estimate=value,
            _loadings=loadings,
            _scale=scale,
            _mapped_ends=ends if maps_ends else None,
            _equivalent_size=0.0,
            _range=ANY_RANGE,
        )

    @property
    def _is_skewed(self) -> bool:
        return self._scale in ("log", "logit") or self._mapped_ends is not None or self._equivalent_size > 0

    def _affine(self, factor: float, shift: float = 0.0, scale: str = "linear") -> Self:
        least, most = sorted(factor * end + shift if abs(factor) > 0 else end for end in self._range)
        mapped = self._apply(lambda value: factor * value + shift, factor, self._is_skewed, scale)
        return replace(mapped, _range=(least, most), _equivalent_size=self._equivalent_size if abs(factor) > 0 else 0.0)

    def __add__(self, other: Estimate | float) -> Self:
        if isinstance(other, Estimate):
            return self._plus(other, 1)
        return self._affine(1, _constant(other))

    def __sub__(self, other: Estimate | float) -> Self:
        if isinstance(other, Estimate):
            return self._plus(other, -1)
        return self._affine(1, -_constant(other))

    def __rsub__(self, other: float) -> Self:
        is_survival = _constant(other) == 1 and self._scale == "logit"
        return self._affine(-1, _constant(other), "logit" if is_survival else "linear")

    def __mul__(self, other: Estimate | float) -> Self:
        if isinstance(other, Estimate):
            return self._combine(other, self.estimate * other.estimate, other.estimate, self.estimate)
        return self._affine(_constant(other))

    def __truediv__(self, other: Estimate | float) -> Self:
        if isinstance(other, Estimate):
            inverse = _inverse(other.estimate)
            return self._combine(other, self.estimate * inverse, inverse, -self.estimate * inverse**2, "log")
        return self._affine(_inverse(_constant(other)))

    def __rtruediv__(self, other: float) -> Self:
        top, inverse, (lower, upper) = _constant(other), _inverse(self.estimate), self._interval()
        maps_ends = self._is_skewed and lower * upper > 0  # 1 / x is monotone only on one side of zero
        return self._apply(lambda value: top * (1 / np.where(value == 0, np.nan, value)), -top * inverse**2, maps_ends)

    def __neg__(self) -> Self:
        return self._affine(-1)

    __radd__, __rmul__ = __add__, __mul__

    def log(self) -> Self:
        """What `np.log` calls. An interval that reaches down to zero then has no lower end."""
        if not self.estimate >= 0:
            return self._affine(np.nan)
        return self._apply(lambda value: np.log(value.clip(0)), _inverse(self.estimate), True)

    def exp(self) -> Self:
        """What `np.exp` calls."""
        with np.errstate(over="ignore"):
            return self._apply(np.exp, float(np.exp(self.estimate)), True)


def _constant(other: object) -> float:
    if not isinstance(other, Real):
        raise TypeError(f"An estimate combines with another or with a number, not with {type(other).__name__}.")
    return float(other)


def _inverse(value: float) -> float:
    return 1 / value if value else np.nan
