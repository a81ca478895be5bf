"""From targeted estimates to the curves that are reported, with a named warning wherever the data cannot carry one."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dltmle.diagnostics.sums import Support
from dltmle.errors import Notice, counted, listed
from dltmle.estimators.tmle import Targeted
from dltmle.inference.intervals import Z
from dltmle.native.tables import Array

_FEW_FOLLOWERS = 20  # effective
_FEW_CLUSTERS = 20
_OFTEN_BOUNDED = 0.02


@dataclass(frozen=True)
class Question:
    """What was estimated. Results store it."""

    policies: list[str]
    rules: list[str]
    times: list[Any]  # every period's label, up to the last horizon
    horizons: list[int]  # periods, from 0
    time_name: str = "period"
    outcome: str = "outcome"
    treatment: str = "treatment"
    survival: bool = True
    competing: str | None = None  # an event that ends follow-up and is not censoring
    censored: bool = False
    low: float = 0.0  # the outcome is low + span * (the scale that was fitted)
    span: float = 1.0
    period_width: float = 1.0
    by: str | None = None
    clustered: bool = False
    ends: list[float] | None = None  # the time from entry to the end of every period; by default 1, 2 and so on
    numbers: list[float | None] | None = None  # the value that each member of a family of policies was made with

    @property
    def is_risk(self) -> bool:
        return (self.low, self.span) == (0, 1)

    @property
    def horizon_labels(self) -> list[Any]:
        return [self.times[period] for period in self.horizons]


@dataclass(frozen=True)
class Curves:
    """On the outcome's own scale."""

    estimate: Array  # (policies, horizons)
    covariance: Array  # of the flattened estimates
    known: Array  # (policies, horizons): whether the data give the estimate a standard error
    followed: Array  # (policies, horizons): whether anyone who follows the policy is observed there
    units: int
    event_fraction: Array  # (policies, horizons): the mean share of its period that had passed at an event
    event_fraction_variance: Array


def finish_curves(
    question: Question,
    targeted: Targeted,
    support: Support,
    method: str,
    group: Any = None,
    impossible: Array | None = None,
) -> tuple[Curves, list[Notice]]:
    """`impossible`, (policies, periods), marks where a policy cannot be followed, whoever seems to. It has had its warning."""
    at = question.horizons
    estimate, covariance = targeted.estimate.copy(), targeted.covariance.copy()
    se, effective = np.sqrt(np.diag(covariance)).reshape(estimate.shape), support.effective[:, at]
    barred = np.zeros(estimate.shape, bool) if impossible is None else impossible[:, at]
    nobody = (support.seen[:, at] == 0) | barred
    # With no events the influence values vanish. The exact binomial limit for the effective sample stands in for them.
    events = (support.events.cumsum(1) if question.survival else support.events)[:, at]
    crude = np.nan_to_num(support.crude[:, at], nan=0.5)
    no_events, all_events = (
        question.is_risk & ~nobody & flag for flag in ((events == 0) & (crude == 0), crude > 1 - 1e-12)
    )
    edge = no_events | all_events
    if method != "none":
        estimate[edge] = all_events[edge]
    floor = (
        1 - 0.025 ** (1 / np.maximum(effective * support.seen[:, at] / np.maximum(support.followers[:, at], 1), 1))
    ) / Z
    covariance[np.diag_indices_from(covariance)] += np.where(edge, floor**2, 0).ravel()
    flat = (se < 1e-9) | (targeted.units < 2)
    constant = ~nobody & ~edge & (flat | ((support.seen[:, at] < 2) & (not question.survival)))
    known = np.where(nobody, support.followers[:, :1].astype(bool) & ~flat, ~constant)
    if question.survival:
        for curve, usable in zip(estimate, known & ~nobody, strict=True):
            _never_falling(curve, usable)

    total, few = support.total_weight[:, at], effective < _FEW_FOLLOWERS
    unsolved = known & ~edge & (np.abs(targeted.score) > se / math.log(max(targeted.units, 3))) & (method != "none")
    findings = {
        "no_followers": (nobody & ~barred, "nobody who follows it is observed {at}. The estimate extrapolates from the outcome model, which its standard error does not allow for, so any interval spans all that the data leave possible. Choose an earlier horizon, or a policy nearer to practice."),
        "no_events": (no_events, "nobody who follows it has had the event {at}. The interval is the binomial limit for their effective number. Choose a later horizon, or report only the upper limit."),
        "all_events": (all_events, "everyone who follows it has had the event {at}. The interval is the binomial limit for their effective number. Choose an earlier horizon."),
        "no_variation": (constant, "the outcomes of those who follow it do not vary {at}, so there is no interval. Check the outcome column, or use a larger group."),
        "few_followers": (known & ~nobody & few, f"its followers count as fewer than {_FEW_FOLLOWERS} patients after weighting {{at}}, so the interval may be too narrow. Choose an earlier horizon, or a policy nearer to practice."),
        "weights_bounded": (support.bounded[:, at] > _OFTEN_BOUNDED, f"the bound cuts more than {_OFTEN_BOUNDED:.0%} of the weights {{at}}, so the estimate leans on the outcome model. Compare it with a larger --weight-bound."),
        "weight_sum": (known & ~barred & (np.abs(total - 1) > np.maximum(0.2, 3.5 * support.total_weight_se[:, at])), "the weights add up to far from the number of patients {at}. Some patients may never follow it, the treatment model may be wrong, or the rule may use something outside the history. Check the balance and calibration tables."),
        "not_converged": (unsolved, "targeting did not solve its equation {at}, so the interval may not cover. Try --targeting sequential."),
    }  # fmt: skip
    within = "" if group is None else f" with {question.by} = {group}"
    notices = [
        Notice(code, f"Policy '{name}'{within}: " + text.replace("{at}", _where(question, row)))
        for code, (hits, text) in findings.items()
        for name, row in zip(question.policies, hits, strict=True)
        if row.any()
    ]
    if question.clustered and targeted.units < _FEW_CLUSTERS:
        notices.append(
            Notice(
                "few_clusters",
                f"With only {counted(targeted.units, 'cluster')}{within}, standard errors are rough. Intervals use Student's t; read them with care.",
            )
        )
    return Curves(
        question.low + question.span * estimate,
        question.span**2 * covariance,
        known,
        ~nobody,
        targeted.units,
        support.event_fraction[:, at],
        support.event_fraction_variance[:, at],
    ), notices


def _where(question: Question, hits: Array) -> str:
    labels, index = question.horizon_labels, np.flatnonzero(hits)
    unbroken = len(index) > 3 and index[-1] - index[0] == len(index) - 1
    return f"at {question.time_name} = " + (
        f"{labels[index[0]]} to {labels[index[-1]]}" if unbroken else listed(labels[i] for i in index)
    )


def _never_falling(curve: Array, known: Array) -> None:
    """The nearest rising curve, in place. An extrapolated point never moves one that the data support."""
    if (np.diff(curve[known]) < 0).any():
        from scipy.optimize import isotonic_regression

        curve[known] = isotonic_regression(curve[known]).x
    ceiling = np.minimum.accumulate(np.where(known, curve, np.inf)[::-1])[::-1]
    curve[:] = np.maximum.accumulate(np.minimum(curve, ceiling))
