"""Estimates that combine by the delta method."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Self

import numpy as np

from dltmle.errors import InputError
from dltmle.inference.intervals import interval, pointwise_quantile
from dltmle.native.tables import Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """A number with its uncertainty. `+`, `-`, `*` and `/` with another or with a constant carry the uncertainty along."""

    estimate: float
    # The error as a weighted sum of independent unit errors, for each independent source of them.
    _loadings: Mapping[Hashable, Array] = field(repr=False)
    _family: Hashable = field(repr=False)  # only estimates of one family have a known covariance
    _scale: str = field(default="linear", repr=False)
    _clusters: int | None = field(default=None, repr=False)
    _followed: bool = field(default=True, repr=False)  # if not, the standard error is too small to build an interval on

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
        ends = interval(np.float64(self.estimate), np.float64(self.se), pointwise_quantile(self._clusters), self._scale)
        return (float(ends[0]), float(ends[1])) if self._followed else (np.nan, np.nan)

    def __float__(self) -> float:
        return self.estimate

    def __repr__(self) -> str:
        return f"{self.estimate:.4g} (SE {self.se:.2g}, 95% CI {self.lower:.4g} to {self.upper:.4g})"

    def _combine(self, other: Estimate | float, value: float, own: float, theirs: float, scale: str = "linear") -> Self:
        loadings = {source: own * loading for source, loading in self._loadings.items()}
        if isinstance(other, Estimate):
            if other._family != self._family:
                raise InputError(
                    "These estimates' covariance is not known: they come from different results or other patients, or from groups that overlap or share clusters."
                )
            for source, loading in other._loadings.items():
                loadings[source] = loadings.get(source, 0) + theirs * loading
        elif not isinstance(other, Real):
            raise TypeError(f"An estimate combines with another or with a number, not with {type(other).__name__}.")
        followed = self._followed and getattr(other, "_followed", True)
        return replace(self, estimate=float(value), _loadings=loadings, _scale=scale, _followed=followed)

    def __add__(self, other: Estimate | float) -> Self:
        return self._combine(other, self.estimate + float(other), 1, 1)

    def __sub__(self, other: Estimate | float) -> Self:
        return self._combine(other, self.estimate - float(other), 1, -1)

    def __mul__(self, other: Estimate | float) -> Self:
        return self._combine(other, self.estimate * float(other), float(other), self.estimate)

    def __truediv__(self, other: Estimate | float) -> Self:
        inverse = 1 / float(other) if float(other) else np.nan
        scale = "log" if isinstance(other, Estimate) else "linear"
        return self._combine(other, self.estimate * inverse, inverse, -self.estimate * inverse**2, scale)

    def __rtruediv__(self, other: float) -> Self:
        inverse = 1 / self.estimate if self.estimate else np.nan
        return self._combine(other, other * inverse, -other * inverse**2, 0)

    def __rsub__(self, other: float) -> Self:
        return self._combine(
            other, other - self.estimate, -1, 0, "logit" if other == 1 and self._scale == "logit" else "linear"
        )

    def __neg__(self) -> Self:
        return self * -1

    __radd__, __rmul__ = __add__, __mul__
