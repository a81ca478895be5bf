"""A named warning wherever the data cannot carry a curve."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from dltmle.arrays import Flags
from dltmle.errors import Notice, counted, listed
from dltmle.estimators.table import Estimator
from dltmle.inference.curves import Estimated
from dltmle.inference.question import Question
from dltmle.inference.support import Standing, Support

_FEW_FOLLOWERS = 20  # effective
_FEW_CLUSTERS = 20
_OFTEN_BOUNDED = 0.02
_EXTRAPOLATES = "The estimate extrapolates from the outcome model, which its standard error does not allow for, so any interval spans all that the data leave possible"
_MESSAGES = {
    "no_followers": "nobody who follows it is observed {at}. {without_followers}. Choose an earlier horizon, or a policy nearer to practice.",
    "no_events": "nobody who follows it has had the event {at}. The interval is the binomial limit for their effective number. Choose a later horizon, or report only the upper limit.",
    "all_events": "everyone who follows it has had the event {at}. The interval is the binomial limit for their effective number. Choose an earlier horizon.",
    "no_variation": "the outcomes of those who follow it do not vary {at}, so there is no interval. Check the outcome column, or use a larger group.",
    "few_followers": f"its followers count as fewer than {_FEW_FOLLOWERS} patients after weighting {{at}}, so the interval may be too narrow. Choose an earlier horizon, or a policy nearer to practice.",
    "weights_bounded": f"the bound cuts more than {_OFTEN_BOUNDED:.0%} of the weights {{at}}, so the estimate {{when_bounded}}. Compare it with a larger --weight-bound.",
    "weight_sum": "the weights add up to far from the number of patients {at}. Some patients may never follow it, the treatment model may be wrong, or the rule may use something outside the history. Check the balance and calibration tables.",
    "not_converged": "targeting did not solve its equation {at}, so the interval may not cover. Try --targeting sequential.",
    "out_of_range": "the estimate fell outside what the outcome can be {at}, which heavy weights can cause{when_outside}. --estimator tmle stays inside.",
}
OF_THE_ESTIMATOR = ("not_converged", "out_of_range")  # the others are of the data


def _where(question: Question, hits: Flags) -> str:
    labels, index = question.horizon_labels, np.flatnonzero(hits)
    unbroken = len(index) > 3 and index[-1] - index[0] == len(index) - 1
    return f"at {question.time_name} = " + (
        f"{labels[index[0]]} to {labels[index[-1]]}" if unbroken else listed(labels[i] for i in index)
    )


def _findings(estimated: Estimated, support: Support, standing: Standing) -> dict[str, Flags]:
    """For each code, the (policies, horizons) where it applies. An impossible switch has had a warning of its own."""
    known, allowed_score = standing.known, estimated.se / math.log(max(estimated.units, 3))
    far_from_one = np.abs(support.total_weight - 1) > np.maximum(0.2, 3.5 * support.total_weight_se)
    return {
        "no_followers": standing.nobody & ~support.impossible,
        "no_events": standing.no_events,
        "all_events": standing.all_events,
        "no_variation": standing.constant,
        "few_followers": known & ~standing.nobody & (support.effective < _FEW_FOLLOWERS),
        "weights_bounded": support.bounded > _OFTEN_BOUNDED,
        "weight_sum": known & ~support.impossible & far_from_one,
        "not_converged": known & ~standing.at_edge & (np.abs(estimated.unsolved) > allowed_score),
        "out_of_range": ~standing.at_edge & (np.abs(estimated.estimate - 0.5) > 0.5 + 1e-9),
    }


def curve_warnings(
    question: Question, estimator: Estimator, estimated: Estimated, support: Support, standing: Standing, group: Any
) -> list[Notice]:
    within = "" if group is None else f" with {question.by} = {group}"
    words = {
        "without_followers": _EXTRAPOLATES if estimator.uses_values else "Weighting alone has no estimate there",
        "when_bounded": "leans on the outcome model" if estimator.uses_values else "is not fully adjusted",
        "when_outside": ", and is reported at the nearer edge" if question.is_risk else "",
    }
    notices = [
        Notice(code, f"Policy '{name}'{within}: " + _MESSAGES[code].format(at=_where(question, hits), **words))
        for code, found in _findings(estimated, support.at(question.horizons), standing).items()
        for name, hits in zip(question.policies, found, strict=True)
        if hits.any()
    ]
    if question.clustered and estimated.units < _FEW_CLUSTERS:
        message = f"With only {counted(estimated.units, 'cluster')}{within}, standard errors are rough. Intervals use Student's t; read them with care."
        notices.append(Notice("few_clusters", message))
    return notices


def empty_group(question: Question, group: Any) -> Notice:
    return Notice(
        "empty_group", f"Everyone with {question.by} = {group} has weight zero, so that subgroup has no estimate."
    )
