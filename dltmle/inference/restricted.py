"""The restricted mean time free of the event, as a linear function of a risk curve."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dltmle.arrays import Floats
from dltmle.errors import OptionError
from dltmle.inference.curves import Curves
from dltmle.inference.intervals import pooled_freedom
from dltmle.inference.question import Question


def check_restricted_mean(question: Question) -> None:
    if not question.survival:
        raise OptionError(
            f"--rmst needs a survival outcome, and '{question.outcome}' is a {'recurrent' if question.recurrent else 'measured'} one."
        )
    if len(question.horizons) != len(question.times):
        raise OptionError("The restricted mean needs the risk in every period. Fit again with --rmst.")


def _areas(question: Question, curves: Curves, widths: Floats, lived: Floats, noise: Floats) -> tuple[Question, Curves]:
    """Up to each horizon, the sum over periods of  width * (1 - lived * F_before - (1 - lived) * F).

    F is the risk at the period's end, and F_before that at its start. `lived`, (policies, periods), is the fraction of the
    period that those with an event in it have lived through, and `noise` is that fraction's variance.
    """
    check_restricted_mean(question)
    policies, periods = curves.estimate.shape

    def time_lost(risk: Floats) -> Floats:
        """Linear in the risks, which are the last two axes: (..., policies, periods)."""
        before = np.concatenate([np.zeros_like(risk[..., :1]), risk[..., :-1]], axis=-1)
        return (widths * (lived * before + (1 - lived) * risk)).cumsum(-1)

    area = widths.cumsum() - time_lost(curves.estimate)
    blocks = curves.covariance.reshape(policies, periods, policies, periods)
    covariance = time_lost(time_lost(blocks).transpose(2, 3, 0, 1))
    added = (noise * (widths * np.diff(curves.estimate, axis=1, prepend=0)) ** 2).cumsum(1)
    earlier = np.minimum.outer(np.arange(periods), np.arange(periods))
    for policy in range(policies):
        covariance[policy, :, policy] += added[policy][earlier]
    variances = curves.variance.T[:, :, None] * (np.arange(periods)[:, None, None] <= np.arange(periods))
    # An event costs only a share of the time up to a horizon. It is that of a risk that rises evenly to 1 there.
    ends = widths.cumsum()
    share_lost = time_lost(np.broadcast_to(ends, curves.estimate.shape)) / ends**2
    means = replace(
        curves,
        estimate=area,
        ceiling=np.tile(ends, (policies, 1)),
        equivalent_size=curves.equivalent_size / share_lost.clip(1e-6),
        freedom=pooled_freedom(variances, curves.freedom.T[:, :, None]),
        covariance=covariance.reshape(curves.covariance.shape),
        known=np.minimum.accumulate(curves.known, axis=1),
        supported=np.minimum.accumulate(curves.supported, axis=1),
    )
    return replace(question, span=np.inf), means


def restricted_means(question: Question, curves: Curves) -> tuple[Question, Curves]:
    """The area under the curve of 1 - risk, in time."""
    widths = np.diff(question.ends or np.arange(1, len(question.times) + 1), prepend=0)
    return _areas(question, curves, widths, curves.event_fraction, curves.event_fraction_variance)


def whole_periods(question: Question, curves: Curves) -> tuple[Question, Curves]:
    """The periods completed without the event, times their common width. The period of the event counts for nothing."""
    nothing = np.zeros(curves.estimate.shape)
    return _areas(question, curves, np.full(len(question.times), question.period_width), nothing, nothing)
