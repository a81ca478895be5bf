"""The interval for a mean of events, which holds down to a single event and to none.

A count's standard error rises with the count, and the angle  asin(sqrt(p))  takes that out. Half an event and half a non-event
are added first, each of weight  h = 1 / (2 n),  where n is the size of a simple sample in which an event would weigh as much:

    angle = asin(sqrt((p + h) / (1 + 2 h)))        its variance = (se^2 + 2 h^2) / (4 (p + h) (1 - p + h))

With equal weights that is close to the mid-p binomial interval. The upper end is never under the exact limit for no events
in n, nor the lower end over that for no non-events.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Floats
from dltmle.inference.intervals import Confidence


@dataclass(frozen=True)
class Arcsine:
    """For a quantity between `least` and `most`, of which p is the share of the way."""

    size: Floats  # n
    least: float = 0.0
    most: Floats | float = 1.0

    def _share(self, estimate: Floats) -> Floats:
        return np.clip((estimate - self.least) / (self.most - self.least), 0, 1)

    def _value(self, share: Floats) -> Floats:
        return self.least + (self.most - self.least) * share

    def _with_no_events(self, quantile: Floats | float) -> Floats:
        """The exact upper limit for p,  1 - tail^(1 / n)."""
        from scipy.special import log_ndtr

        return -np.expm1(log_ndtr(-quantile) / self.size)

    def _angle(self, estimate: Floats, se: Floats) -> tuple[Floats, Floats]:
        """The angle and its standard error. At an edge `se` only stands in for the exact limit, and counts for nothing."""
        p, h = self._share(estimate), 0.5 / self.size
        variance = (se / (self.most - self.least)) ** 2 * ((p > 1e-12) & (p < 1 - 1e-12))
        angle = np.arcsin(np.sqrt((p + h) / (1 + 2 * h)))
        return angle, np.sqrt((variance + 2 * h**2) / (4 * (p + h) * (1 - p + h)))

    def forward(self, estimate: Floats, se: Floats) -> tuple[Floats, Floats]:
        """For a difference. The standard error is large enough to reach the exact limits at 95%, and so about right at any level."""
        (angle, angle_se), usual = self._angle(estimate, se), Confidence().normal_quantile
        to_the_limit = np.arcsin(np.sqrt(self._with_no_events(usual))) - np.minimum(angle, np.pi / 2 - angle)
        return angle, np.maximum(angle_se, to_the_limit / usual)

    def back(self, angle: Floats) -> Floats:
        return self._value(np.sin(np.clip(angle, 0, np.pi / 2)) ** 2)

    def interval(self, estimate: Floats, se: Floats, quantile: Floats | float) -> tuple[Floats, Floats]:
        (angle, angle_se), with_none = self._angle(estimate, se), self._with_no_events(quantile)
        lower = np.minimum(self.back(angle - quantile * angle_se), self._value(1 - with_none))
        upper = np.maximum(self.back(angle + quantile * angle_se), self._value(with_none))
        return np.minimum(lower, estimate), np.maximum(upper, estimate)
