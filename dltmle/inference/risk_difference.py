"""The interval for a difference of two risks, which leans as their own intervals do.

A small risk and its standard error rise together, so an interval that is symmetric about a difference misses far more often on
one side than on the other. The two logits are much nearer to normal. So the interval is the range of the difference over the
ellipse of pairs of logits that lie within the quantile of the estimated pair.

It is the symmetric interval where the standard errors are small, and the other risk's own where one is known exactly. It
excludes 0 just when the odds ratio's interval excludes 1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Flags, Floats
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
class TwoRisks:
    """The difference is the first less the second. Where either risk is against an edge, its interval is symmetric."""

    risk: Floats  # (2, horizons)
    se: Floats  # (2, horizons)
    covariance: Floats  # (horizons,)

    @property
    def _have_logits(self) -> Flags:
        return np.logical_and(*(logit_can_hold(self.risk, self.se) & (self.se > 0)))

    def _logits(self) -> tuple[Floats, Floats, Floats]:
        """The two logits, their standard errors, and their correlation."""
        se = self.se / (self.risk * (1 - self.risk))
        return logit(self.risk, margin=0), se, np.clip(self.covariance / self.se.prod(0), -1, 1)

    def interval(self, difference: Floats, se: Floats, quantile: Floats | float) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            logits, logit_se, correlation = self._logits()
            # Two cosines that are out of step by the arc cosine of a correlation trace its ellipse.
            first = logits[0] + quantile * logit_se[0] * np.cos(_ANGLES)
            second = logits[1] + quantile * logit_se[1] * np.cos(_ANGLES - np.arccos(correlation))
            around = expit(first) - expit(second)
        leans, (lower, upper) = self._have_logits & np.isfinite(se), interval(difference, se, quantile)
        return np.where(leans, -_peak(-around), lower), np.where(leans, _peak(around), upper)

    def statistic(self, difference: Floats, se: Floats) -> Floats:
        """The quantile at which the interval just reaches 0."""
        with np.errstate(all="ignore"):
            logits, logit_se, correlation = self._logits()
            apart = (logits[0] - logits[1]) / np.sqrt((logit_se**2).sum(0) - 2 * correlation * logit_se.prod(0))
            return np.where(self._have_logits & np.isfinite(se), apart, difference / se)
