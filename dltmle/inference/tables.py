"""Tables derived from one group's curves: estimates and contrasts."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from dltmle.arrays import Flags, Floats
from dltmle.errors import OptionError
from dltmle.inference.arcsine import Arcsine
from dltmle.inference.curves import BY_HORIZON, Curves
from dltmle.inference.derived_contrasts import number_needed, with_e_values
from dltmle.inference.imputations import Imputations
from dltmle.inference.intervals import Confidence, Interval, interval, p_value, pooled_freedom, summary
from dltmle.inference.question import Question
from dltmle.inference.risk_difference import Logit, TwoRisks


def _of_cumulative_hazards(a: Floats, b: Floats) -> tuple[Floats, Floats, Floats]:
    """A risk's cumulative hazard is  -ln(1 - risk)."""
    own, theirs = -np.log1p(-a), -np.log1p(-b)
    return own / theirs, own / theirs / (own * (1 - a)), -own / theirs**2 / (1 - b)


# A function of two policies' values that rises in the first and falls in the second, its two derivatives, and the scale
# on which its interval is symmetric.
_CONTRASTS: dict[str, tuple[Callable[[Floats, Floats], tuple[Floats, Floats, Floats]], str]] = {
    "difference": (lambda a, b: (a - b, np.ones_like(a), -np.ones_like(b)), "linear"),
    "ratio": (lambda a, b: (a / b, a / b / a, -a / b**2), "log"),
    "odds_ratio": (lambda a, b: ((r := a * (1 - b) / (b * (1 - a))), r / (a * (1 - a)), -r / (b * (1 - b))), "log"),
    "hazard_ratio": (_of_cumulative_hazards, "log"),
}
FURTHER_CONTRASTS = ("hazard_ratio", "nnt")  # which are given only if they are asked for
_ENDS = (("lower", "upper"), ("band_lower", "band_upper"))


def _confidence(question: Question, curves: Curves, slopes: dict[int, Floats]) -> Confidence:
    variances = np.array([slope**2 * curves.variance[policy] for policy, slope in slopes.items()])
    if curves.imputations and len(slopes) > 1:
        total = np.sum([slopes[a] * slopes[b] * np.diag(curves.between(a, b)) for a in slopes for b in slopes], 0)
        return Confidence(question.level, curves.imputations.freedom_of_contrast(slopes, variances, total))
    return Confidence(question.level, pooled_freedom(variances, curves.freedom[list(slopes)]))


def _summary(
    question: Question, curves: Curves, value: Floats, slopes: dict[int, Floats], ends: Interval
) -> dict[str, Floats]:
    """One curve that is a function of the policies' curves, horizon by horizon. `slopes` are its derivatives in them."""
    covariance = sum(np.outer(slopes[a], slopes[b]) * curves.between(a, b) for a in slopes for b in slopes)
    known = np.logical_and.reduce(curves.known[list(slopes)])
    confidence = _confidence(question, curves, slopes)
    return summary(value, np.asarray(covariance), known, confidence, ends, question.bands_by_tail)


def _keep_within(question: Question, columns: dict[str, Floats], least: Floats | float, most: Floats) -> None:
    """An estimate that is itself out of range, as a one-step can be, stays inside its interval."""
    for lower, upper in _ENDS if question.cuts_intervals else ():
        columns[lower] = np.maximum(columns[lower], np.fmin(least, columns["estimate"]))
        columns[upper] = np.minimum(columns[upper], np.fmax(most, columns["estimate"]))


def _arcsine(question: Question, curves: Curves, policies: int | list[int]) -> Arcsine | None:
    size = curves.equivalent_size[policies]
    return Arcsine(size, question.low, curves.ceiling[0]) if size.all() else None


def _policy_summary(question: Question, curves: Curves, policy: int) -> dict[str, Floats]:
    """Where the data do not support the policy any more, they say only that a risk has not fallen."""
    lost, arcsine = ~curves.supported[policy] & curves.known[policy], _arcsine(question, curves, policy)
    ends = arcsine.interval if arcsine else partial(interval, scale=question.scale)
    columns = _summary(question, curves, curves.estimate[policy], {policy: np.ones(len(lost))}, ends)
    for lower, upper in _ENDS:
        reached = np.fmax.accumulate(np.where(lost | (not question.never_falls), question.low, columns[lower]))
        floor = np.fmin(reached, columns["estimate"]) if question.never_falls else question.low
        columns[lower] = np.where(lost, floor if np.isfinite(question.span) else np.nan, columns[lower])
        columns[upper] = np.where(
            lost, curves.ceiling[policy] if np.isfinite(question.span) else np.nan, columns[upper]
        )
    _keep_within(question, columns, question.low, curves.ceiling[policy])
    return columns


def _rows(question: Question, keys: dict[str, str], columns: dict[str, Floats], supported: Flags) -> pl.DataFrame:
    labels = {name: [key] * len(question.horizons) for name, key in keys.items()}
    finite = {name: np.where(np.isfinite(values), values, np.nan) for name, values in columns.items()}
    horizon = pl.Series(question.horizon_labels, strict=False)
    return pl.DataFrame(labels | {"horizon": horizon} | finite | {"supported": supported}, nan_to_null=True)


def estimates_table(question: Question, curves: Curves) -> pl.DataFrame:
    return pl.concat(
        _rows(question, {"policy": name}, _policy_summary(question, curves, i), curves.supported[i])
        for i, name in enumerate(question.policies)
    )


def _contrast(question: Question, curves: Curves, kind: str, policy: int, base: int) -> dict[str, Floats]:
    """Where either policy is unsupported, the interval spans all that the two policies' own intervals allow."""
    function, scale = _CONTRASTS[kind]
    value, of_policy, of_base = function(curves.estimate[policy], curves.estimate[base])
    slopes, lost = {policy: of_policy, base: of_base}, ~curves.supported[[policy, base]].all(0)
    confidence, both = _confidence(question, curves, slopes), [policy, base]
    leans_on = _arcsine(question, curves, both) or (
        Logit() if question.is_risk and question.leans_differences else None
    )
    if kind == "difference" and leans_on:
        se, covariance = np.sqrt(curves.variance[both]), np.diag(curves.between(*both))
        risks = TwoRisks(curves.estimate[both], se, covariance, leans_on)
        columns = _summary(question, curves, value, slopes, risks.interval)
        tested = confidence.two_sided(risks.statistic(value, columns["se"]))
    else:
        columns = _summary(question, curves, value, slopes, partial(interval, scale=scale))
        tested = p_value(value, columns["se"], scale, confidence)
    columns["p_value"] = np.where(lost, np.nan, tested)
    if lost.any():
        own, theirs = (_policy_summary(question, curves, index) for index in both)
        is_monotone = kind == "difference" or question.low >= 0
        for end, opposite in (*_ENDS, *[pair[::-1] for pair in _ENDS]):
            extreme = function(own[end], theirs[opposite])[0] if is_monotone else np.nan
            columns[end] = np.where(lost, extreme, columns[end])
    if kind == "difference":
        _keep_within(question, columns, question.low - curves.ceiling[base], curves.ceiling[policy] - question.low)
    elif question.low >= 0:
        _keep_within(question, columns, 0.0, np.full(len(value), np.inf))
    return columns


def contrasts_of_kinds(question: Question, curves: Curves, reference: str, kinds: Sequence[str]) -> pl.DataFrame:
    base = question.policies.index(reference)
    any_columns = _policy_summary(question, curves, base) | {"p_value": curves.estimate[base]}
    keys = dict.fromkeys(("policy", "reference", "kind"), "")
    tables = [_rows(question, keys, any_columns, curves.supported[base]).clear()]
    for index, name in enumerate(question.policies):
        for kind in kinds if index != base else ():
            with np.errstate(all="ignore"):
                columns = _contrast(question, curves, kind, index, base)
            keys = {"policy": name, "reference": reference, "kind": kind}
            tables.append(_rows(question, keys, columns, curves.supported[index] & curves.supported[base]))
    return pl.concat(tables)


def check_contrasts(question: Question, further: Sequence[str]) -> None:
    if unknown := [kind for kind in further if kind not in (*_CONTRASTS, *FURTHER_CONTRASTS)]:
        raise OptionError(f"--contrasts takes {' and '.join(FURTHER_CONTRASTS)}, and not {unknown[0]!r}.")
    if "hazard_ratio" in further and not question.survival:
        raise OptionError(f"A hazard ratio needs a survival outcome, and '{question.outcome}' is not one.")
    if "nnt" in further and not question.is_risk:
        raise OptionError(f"A number needed to treat needs an outcome of 0 or 1, and '{question.outcome}' is not one.")


def contrasts_table(question: Question, curves: Curves, reference: str, further: Sequence[str] = ()) -> pl.DataFrame:
    kinds = ["difference", "ratio", *["odds_ratio"] * question.is_risk, *["hazard_ratio"] * ("hazard_ratio" in further)]
    table = contrasts_of_kinds(question, curves, reference, kinds)
    if "nnt" in further:
        table = pl.concat([table, number_needed(table.filter(kind="difference"))], how="diagonal")
        table = table.sort(pl.col("policy").cast(pl.Enum(question.policies)), maintain_order=True)
    return with_e_values(table, question.is_risk or question.recurrent)


def robustness_table(
    question: Question, answers: dict[str, Curves], reference: str, horizons: list[int]
) -> pl.DataFrame:
    """For each `analysis`, each policy's rows, whose `reference` is null, and then the differences."""
    parts = []
    for name, curves in answers.items():
        shown = at_horizons(question, curves, horizons)
        own = [estimates_table(*shown), contrasts_of_kinds(*shown, reference, ["difference"])]
        parts.append(pl.concat(own, how="diagonal").with_columns(analysis=pl.lit(name)))
    return pl.concat(parts).select(
        "analysis", "policy", "reference", "horizon", "estimate", "se", "lower", "upper", "supported"
    )


def headline_period(question: Question, curves: Curves, reference: str, horizons: list[int]) -> int:
    """The last of these at which the data support half of the contrasts that they ever do, or else half of the policies.

    The natural course is nearly always supported, and so counts only if nothing else does.
    """
    supported, base = curves.supported[:, np.isin(question.horizons, horizons)], question.position_of(reference)
    is_other, intervenes = np.arange(len(supported)) != base, np.array(question.rules) != "natural"
    for own in (
        (supported & supported[base])[is_other & intervenes],
        (supported & supported[base])[is_other],
        supported,
    ):
        if (counts := own.sum(0)).any():
            return horizons[np.flatnonzero(counts >= min(own.any(1).sum() / 2, counts.max()))[-1]]
    return horizons[-1]


def at_horizons(question: Question, curves: Curves, periods: list[int]) -> tuple[Question, Curves]:
    keep = np.isin(question.horizons, periods)
    flat = np.tile(keep, len(question.policies))
    by_horizon = {name: getattr(curves, name)[:, keep] for name in BY_HORIZON}
    if own := curves.imputations:
        by_horizon["imputations"] = Imputations(own.estimate[..., keep], own.freedom[..., keep])
    chosen = replace(curves, covariance=curves.covariance[np.ix_(flat, flat)], **by_horizon)
    return replace(question, horizons=periods), chosen


def with_groups(parts: list[tuple[Any, pl.DataFrame]]) -> pl.DataFrame:
    """Everyone's table and then each subgroup's, with a column `group` if there are any."""
    if len(parts) == 1:
        return parts[0][1]
    labels = [group for group, table in parts for _ in range(table.height)]
    column = pl.Series("group", labels, pl.Series([parts[1][0]]).dtype)
    return pl.concat([table for _, table in parts]).insert_column(0, column)
