"""From an estimator's answer to the curves that are reported."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from dltmle.arrays import Flags, Floats
from dltmle.estimators.table import Estimator
from dltmle.inference.imputations import Imputations
from dltmle.inference.intervals import Confidence
from dltmle.inference.question import Question
from dltmle.inference.support import LEAST_FREEDOM, Standing, Support

BY_HORIZON = (
    "estimate",
    "ceiling",
    "known",
    "supported",
    "freedom",
    "binomial_size",
    "equivalent_size",
    "event_fraction",
    "event_fraction_variance",
)


@dataclass(frozen=True)
class Estimated:
    """One group's answer as the estimator gives it, on the outcome's [0, 1] scale."""

    estimate: Floats  # (policies, horizons)
    unsolved: Floats  # (policies, horizons): the score that targeting left
    covariance: Floats  # of the flattened estimates
    freedom: Floats  # (policies, horizons): the degrees of freedom of each variance
    equivalent_size: Floats  # (policies, horizons), as in `Curves`
    units: int  # independent patients or clusters

    @property
    def se(self) -> Floats:
        return np.sqrt(np.diag(self.covariance)).reshape(self.estimate.shape)


@dataclass(frozen=True)
class Curves:
    """On the outcome's own scale. The arrays of `BY_HORIZON` are (policies, horizons)."""

    estimate: Floats
    ceiling: Floats  # the most that it could be. The least is the question's `low`.
    covariance: Floats  # of the flattened estimates
    known: Flags  # whether the data give the estimate a standard error
    supported: Flags  # whether enough followers are observed there to carry an interval
    freedom: Floats  # of its variance, and infinite for a normal quantile
    binomial_size: Floats  # the sample whose binomial limit stands in for the standard error, or 0
    equivalent_size: Floats  # that of arcsine.py, or 0 where that interval is not used
    event_fraction: Floats  # the mean fraction of its period that had passed at an event
    event_fraction_variance: Floats
    units: int
    imputations: Imputations | None = None  # if these were pooled

    @property
    def variance(self) -> Floats:
        return np.diag(self.covariance).reshape(self.estimate.shape)

    def between(self, policy: int, other: int) -> Floats:
        """The covariance of two policies' curves, (horizons, horizons)."""
        return self.covariance.reshape(2 * self.estimate.shape)[policy, :, other]


def _binomial_variance(size: Floats, level: float) -> Floats:
    """With no events the influence values vanish. This makes the interval reach the exact limit for 0 events in `size`."""
    at = Confidence(level)
    limit = 1 - at.tail ** (1 / np.maximum(size, 1))
    return np.diag(np.where(size > 0, (limit / at.normal_quantile) ** 2, 0).ravel())


def at_level(curves: Curves, old: float, new: float) -> Curves:
    change = _binomial_variance(curves.binomial_size, new) - _binomial_variance(curves.binomial_size, old)
    return replace(curves, covariance=curves.covariance + change)


def _never_falling(curve: Floats, trusted: Flags) -> Floats:
    """The nearest rising curve. An extrapolated point never moves one that the data support."""
    curve = curve.copy()
    if (np.diff(curve[trusted]) < 0).any():
        from scipy.optimize import isotonic_regression

        curve[trusted] = isotonic_regression(curve[trusted]).x
    next_trusted = np.minimum.accumulate(np.where(trusted, curve, np.inf)[::-1])[::-1]
    return np.maximum.accumulate(np.minimum(curve, next_trusted))


def finish_curves(
    question: Question, estimator: Estimator, estimated: Estimated, support: Support, standing: Standing
) -> Curves:
    support, estimate, known = support.at(question.horizons), estimated.estimate, standing.known
    if estimator.uses_weights:  # targeting only tends to these
        estimate = np.where(standing.no_events, 0.0, np.where(standing.all_events, 1.0, estimate))
    if question.never_falls:
        trusted = known & ~standing.nobody & ~standing.handful
        estimate = np.array([_never_falling(*own) for own in zip(estimate, trusted, strict=True)])
    if question.is_risk:
        estimate = estimate.clip(0, 1)
    if not estimator.uses_values:
        estimate, known = np.where(standing.nobody, np.nan, estimate), known & ~standing.nobody

    effective_seen = np.maximum(support.effective * support.seen / np.maximum(support.followers, 1), 1)
    binomial_size, equivalent_size = np.where(standing.at_edge, effective_seen, 0.0), estimated.equivalent_size
    return Curves(
        estimate=question.low + question.span * estimate,
        ceiling=np.full(estimate.shape, question.low + question.span),
        covariance=question.span**2 * (estimated.covariance + _binomial_variance(binomial_size, question.level)),
        known=known,
        supported=standing.supported,
        freedom=np.where(standing.at_edge & (not question.clustered), np.inf, estimated.freedom.clip(LEAST_FREEDOM)),
        binomial_size=binomial_size,
        equivalent_size=np.where(standing.at_edge & (equivalent_size > 0), binomial_size, equivalent_size),
        event_fraction=support.event_fraction,
        event_fraction_variance=support.event_fraction_variance,
        units=estimated.units,
    )
