"""Estimates that combine by the delta method."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Self

import numpy as np

from dltmle.arrays import Floats
from dltmle.errors import OptionError
from dltmle.inference.intervals import Confidence, interval, percent


@dataclass(frozen=True, eq=False)
class Estimate:
    """A number with its uncertainty, which `+`, `-`, `*`, `/`, `np.log` and `np.exp` carry along.

    A ratio's interval is symmetric on the log scale. `np.log`, `np.exp`, and arithmetic of a ratio with a constant, map
    the interval's two ends, so that `1 - ratio` excludes 0 just when the ratio's interval excludes 1.
    """

    estimate: float
    # The error as a weighted sum of independent unit errors, for each independent source of them.
    _loadings: Mapping[Hashable, Floats] = field(repr=False)
    _family: Hashable = field(repr=False)  # only estimates of one family have a known covariance
    _scale: str = field(default="linear", repr=False)  # on which the interval is symmetric
    _confidence: Confidence = field(default_factory=Confidence, repr=False)
    _followed: bool = field(default=True, repr=False)  # if not, the standard error is too small to build an interval on
    _mapped_ends: tuple[float, float] | None = field(default=None, repr=False)  # in place of a symmetric interval

    @property
    def se(self) -> float:
        """NaN where the data give no standard error."""
        return float(np.sqrt(sum(np.square(loading).sum() for loading in self._loadings.values())))

    @property
    def lower(self) -> float:
        return self._interval()[0]

    @property
    def upper(self) -> float:
        return self._interval()[1]

    def _interval(self) -> tuple[float, float]:
        if not self._followed:
            return np.nan, np.nan
        if self._mapped_ends:
            return self._mapped_ends
        lower, upper = interval(np.array(self.estimate), np.array(self.se), self._confidence.quantile, self._scale)
        return float(lower), float(upper)

    def __float__(self) -> float:
        return self.estimate

    def __repr__(self) -> str:
        level = percent(self._confidence.level)
        return f"{self.estimate:.4g} (SE {self.se:.2g}, {level} CI {self.lower:.4g} to {self.upper:.4g})"

    def _combine(self, other: Estimate, value: float, own: float, theirs: float, scale: str = "linear") -> Self:
        """A function of two estimates, with this value and these two derivatives."""
        if other._family != self._family:
            raise OptionError(
                "These estimates' covariance is not known: they come from different results or other patients, or from groups that overlap or share clusters."
            )
        loadings = {source: own * loading for source, loading in self._loadings.items()}
        for source, loading in other._loadings.items():
            loadings[source] = loadings.get(source, 0) + theirs * loading
        followed = self._followed and other._followed
        return replace(
            self, estimate=float(value), _loadings=loadings, _scale=scale, _followed=followed, _mapped_ends=None
        )

    def _apply(
        self, function: Callable[[Floats], Floats], slope: float, maps_ends: bool, scale: str = "linear"
    ) -> Self:
        """A monotone function of this estimate, with this derivative."""
        with np.errstate(all="ignore"):
            value, lower, upper = function(np.array([self.estimate, *self._interval()])).tolist()
            loadings = {source: slope * loading for source, loading in self._loadings.items()}
        ends = (upper, lower) if slope < 0 else (lower, upper)
        return replace(self, estimate=value, _loadings=loadings, _scale=scale, _mapped_ends=ends if maps_ends else None)

    @property
    def _is_skewed(self) -> bool:
        return self._scale == "log" or self._mapped_ends is not None

    def _affine(self, factor: float, shift: float = 0.0, scale: str = "linear") -> Self:
        return self._apply(lambda value: factor * value + shift, factor, self._is_skewed, scale)

    def __add__(self, other: Estimate | float) -> Self:
        if isinstance(other, Estimate):
            return self._combine(other, self.estimate + other.estimate, 1, 1)
        return self._affine(1, _constant(other))

    def __sub__(self, other: Estimate | float) -> Self:
        if isinstance(other, Estimate):
            return self._combine(other, self.estimate - other.estimate, 1, -1)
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
