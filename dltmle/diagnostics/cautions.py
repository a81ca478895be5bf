"""A named warning wherever the data cannot carry a curve."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dltmle.arrays import Flags
from dltmle.diagnostics.overlap import Gap
from dltmle.errors import Notice, counted, listed
from dltmle.estimators.table import Estimator
from dltmle.inference.curves import Estimated
from dltmle.inference.question import Question
from dltmle.inference.support import Standing, Support, last_supported_text

_FEW_FOLLOWERS = 20  # effective
_FEW_CLUSTERS = 20
_OFTEN_BOUNDED = 0.02
_MOST_PLACES = 12
_EXTRAPOLATES = "The estimate extrapolates from the outcome model, which its standard error does not allow for, so any interval spans all that the data leave possible"
_NEARER = "Choose an earlier horizon, or a policy nearer to practice."
# Each cause has a code, and its message follows the policies and horizons that it touches.
_CAUSES = {
    "nobody": ("no_followers", "nobody who follows the policy is observed. {without_followers}. {last}" + _NEARER),
    "handful": ("few_followers", "a handful of followers carry the estimate, so it is not supported{when_thin}. Any interval spans all that the data leave possible. {last}" + _NEARER),
    "few": ("few_followers", f"the followers count as fewer than {_FEW_FOLLOWERS} patients after weighting, so the interval is rough. {_NEARER}"),
    "no_events": ("no_events", "nobody who follows the policy has had the event. The interval is the binomial limit for their effective number, and a ratio has none. Choose a later horizon, or report only the risk's upper limit."),
    "all_events": ("all_events", "everyone who follows the policy has had the event. The interval is the binomial limit for their effective number. Choose an earlier horizon."),
    "constant": ("no_variation", "the outcomes of those who follow the policy do not vary, so there is no interval. Check the outcome column, or use a larger group."),
    "bounded": ("weights_bounded", f"the bound cuts more than {_OFTEN_BOUNDED:.0%} of the weights, so the estimate {{when_bounded}}. Compare it with a larger --weight-bound."),
    "weight_sum": ("weight_sum", "the weights add up to far from the number of patients. Some patients may never follow the policy, the treatment model may be wrong, or the rule may use something outside the history. Check the balance and calibration tables."),
    "unsolved": ("not_converged", "targeting did not solve its equation, so the interval may not cover. Try --targeting sequential."),
    "outside": ("out_of_range", "the estimate fell outside what the outcome can be, which heavy weights can cause{when_outside}. --estimator tmle stays inside."),
    "one_cluster": ("few_clusters", "the followers count as little more than one cluster by their weights, so the estimate is not supported. Any interval spans all that the data leave possible. Use smaller clusters, if they are independent."),
}  # fmt: skip
OF_THE_ESTIMATOR = ("not_converged", "out_of_range")  # the others are of the data


@dataclass(frozen=True)
class Assessed:
    """Everyone, or a subgroup."""

    label: Any
    estimated: Estimated
    support: Support
    standing: Standing


def _whose(question: Question, policy: int, group: Assessed) -> str:
    return f"'{question.policies[policy]}'" + (
        "" if group.label is None else f" with {question.group_text(group.label)}"
    )


def _where(question: Question, hits: Flags) -> str:
    labels, index = question.horizon_labels, np.flatnonzero(hits)
    unbroken = len(index) > 3 and index[-1] - index[0] == len(index) - 1
    return f"at {question.time_name} = " + (
        f"{labels[index[0]]} to {labels[index[-1]]}" if unbroken else listed(labels[i] for i in index)
    )


def _last_supported(question: Question, policy: int, group: Assessed) -> str:
    times = [question.times[period] for period in np.flatnonzero(group.support.carried[policy])]
    return last_supported_text(question, _whose(question, policy, group), times) + " "


def _findings(question: Question, group: Assessed, lacks_overlap: Flags) -> dict[str, Flags]:
    """Where each cause applies. What only follows from a graver one, or from an impossible switch, is not told again."""
    estimated, support, standing = group.estimated, group.support.at(question.horizons), group.standing
    ordinary, allowed_score = standing.known & standing.supported, estimated.se / math.log(max(estimated.units, 3))
    far_from_one = np.abs(support.total_weight - 1) > np.maximum(0.2, 3.5 * support.total_weight_se)
    return {
        "nobody": standing.nobody & ~support.impossible,
        "handful": standing.handful,
        "few": ordinary & (support.effective < _FEW_FOLLOWERS),
        "no_events": standing.no_events,
        "all_events": standing.all_events,
        "constant": standing.constant,
        "bounded": standing.supported & ~lacks_overlap & (support.bounded > _OFTEN_BOUNDED),
        "weight_sum": ordinary & ~lacks_overlap & far_from_one,
        "unsolved": ordinary & ~standing.at_edge & (np.abs(estimated.unsolved) > allowed_score),
        "outside": ~standing.at_edge & (np.abs(estimated.estimate - 0.5) > 0.5 + 1e-9),
        "one_cluster": standing.one_cluster,
    }


def _few_clusters(question: Question, groups: list[Assessed]) -> list[Notice]:
    counts = []
    for group in groups if question.clustered else ():
        ordinary = group.standing.supported & group.standing.known
        effective = min(group.estimated.units, round(group.estimated.freedom[ordinary].min(initial=1e9) + 1))
        if effective < _FEW_CLUSTERS:
            within = "" if group.label is None else f" with {question.group_text(group.label)}"
            clusters = counted(group.estimated.units, "cluster") + within
            as_few = f"{clusters}, which count as only {effective} by their weights"
            counts.append(f"only {clusters}" if effective == group.estimated.units else as_few)
    message = f"With {listed(counts, _MOST_PLACES)}, standard errors are rough. Intervals use Student's t; read them with care."
    return [Notice("few_clusters", message)] if counts else []


def curve_warnings(question: Question, estimator: Estimator, groups: list[Assessed], gaps: list[Gap]) -> list[Notice]:
    words = {
        "without_followers": _EXTRAPOLATES if estimator.uses_values else "Weighting alone has no estimate there",
        "when_thin": ", and leans on the outcome model" if estimator.fades else "",
        "when_bounded": "leans on the outcome model" if estimator.uses_values else "is not fully adjusted",
        "when_outside": ", and is reported at the nearer edge" if question.is_risk else "",
    }
    lacks_overlap = np.zeros((len(question.policies), len(question.horizons)), bool)
    for gap in gaps:
        lacks_overlap[gap.policy] = np.array(question.horizons) >= gap.first
    findings = [_findings(question, group, lacks_overlap) for group in groups]
    notices: list[Notice] = []
    for cause, (code, message) in _CAUSES.items():
        touched = [
            (policy, group, hits)
            for group, found in zip(groups, findings, strict=True)
            for policy, hits in enumerate(found[cause])
            if hits.any()
        ]
        shown, more = touched[:_MOST_PLACES], len(touched) - _MOST_PLACES
        places = [f"{_whose(question, policy, group)} {_where(question, hits)}" for policy, group, hits in shown]
        last = [_last_supported(question, policy, group) for policy, group, _ in shown]
        untold = "".join(own for own in last if not any(own in notice.message for notice in notices))
        if touched:
            where = "; ".join(places) + (f"; and {more} more" if more > 0 else "")
            notices.append(Notice(code, f"Policy {where}: {message.format(last=untold, **words)}"))
    return notices + _few_clusters(question, groups)


def empty_groups(question: Question, labels: list[Any]) -> list[Notice]:
    message = f"Everyone with {question.group_text(listed(labels, _MOST_PLACES))} has weight zero, so there is no estimate for them."
    return [Notice("empty_group", message)] if labels else []
