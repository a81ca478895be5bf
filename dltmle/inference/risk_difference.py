"""The interval for a difference of two risks, which leans as their own intervals do.

A small risk and its standard error rise together, so an interval that is symmetric about a difference misses far more often on
one side than on the other. Each risk is much nearer to normal on the scale of its own interval. So the interval is the range of the
difference over the ellipse of pairs, on that scale, that lie within the quantile of the estimated pair.

It tends to the symmetric interval as the standard errors shrink.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Floats
from dltmle.inference.arcsine import Arcsine
from dltmle.inference.intervals import interval, logit_can_hold
from dltmle.logistic import expit, logit

_ANGLES = np.linspace(0, 2 * np.pi, 360, endpoint=False)[:, None]


def _peak(around: Floats) -> Floats:
    """The maximum of each column, which is a smooth function of the angle: that of a parabola through its highest point."""
    top = around.argmax(0)[None]
    before, at, after = (np.take_along_axis(around, (top + step) % len(around), 0)[0] for step in (-1, 0, 1))
    bend = 2 * at - before - after
    return at + np.divide((after - before) ** 2, 8 * bend, out=np.zeros_like(at), where=bend > 0)


@dataclass(frozen=True)
class Logit:
    """The scale for a proportion that is measured and not counted, and for any risk in a result of format 5 or 6."""

    def forward(self, risk: Floats, se: Floats) -> tuple[Floats, Floats]:
        """Against an edge the logit has no standard error."""
        return logit(risk, margin=0), np.where(logit_can_hold(risk, se) & (se > 0), se / (risk * (1 - risk)), np.nan)

    def back(self, logits: Floats) -> Floats:
        return expit(logits)


@dataclass(frozen=True)
class TwoRisks:
    """The difference is the first less the second. Where the scale cannot hold both, its interval is symmetric."""

    risk: Floats  # (2, horizons)
    se: Floats  # (2, horizons)
    covariance: Floats  # (horizons,)
    scale: Arcsine | Logit

    def _on_the_scale(self) -> tuple[Floats, Floats, Floats]:
        """The two risks, their standard errors, and their correlation."""
        correlation = np.nan_to_num(self.covariance / self.se.prod(0)).clip(-1, 1)
        return *self.scale.forward(self.risk, self.se), correlation

    def interval(self, difference: Floats, se: Floats, quantile: Floats | float) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            centre, spread, correlation = self._on_the_scale()
            # Two cosines that are out of step by the arc cosine of a correlation trace its ellipse.
            first = centre[0] + quantile * spread[0] * np.cos(_ANGLES)
            second = centre[1] + quantile * spread[1] * np.cos(_ANGLES - np.arccos(correlation))
            around = self.scale.back(first) - self.scale.back(second)
        leans, (lower, upper) = np.isfinite(spread.sum(0) + se), interval(difference, se, quantile)
        least, most = np.minimum(-_peak(-around), difference), np.maximum(_peak(around), difference)
        return np.where(leans, least, lower), np.where(leans, most, upper)

    def statistic(self, difference: Floats, se: Floats) -> Floats:
        """The quantile at which the interval just reaches 0. It always does if the half events alone turn the sign."""
        with np.errstate(all="ignore"):
            centre, spread, correlation = self._on_the_scale()
            apart = (centre[0] - centre[1]) / np.sqrt((spread**2).sum(0) - 2 * correlation * spread.prod(0))
            return np.where(
                np.isfinite(spread.sum(0) + se), np.where(apart * difference > 0, apart, 0), difference / se
            )
