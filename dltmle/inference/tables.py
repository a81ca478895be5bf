"""Tables derived from one group's curves: estimates and contrasts."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from dltmle.arrays import Floats
from dltmle.inference.curves import BY_HORIZON, Curves, confidence
from dltmle.inference.intervals import p_value, summary
from dltmle.inference.question import Question

# A function of two policies' values that rises in the first and falls in the second, its two derivatives, and the scale
# on which its interval is symmetric.
_CONTRASTS: dict[str, tuple[Callable[[Floats, Floats], tuple[Floats, Floats, Floats]], str]] = {
    "difference": (lambda a, b: (a - b, np.ones_like(a), -np.ones_like(b)), "linear"),
    "ratio": (lambda a, b: (a / b, a / b / a, -a / b**2), "log"),
    "odds_ratio": (lambda a, b: ((r := a * (1 - b) / (b * (1 - a))), r / (a * (1 - a)), -r / (b * (1 - b))), "log"),
}
_ENDS = (("lower", "upper"), ("band_lower", "band_upper"))


def _summary(
    question: Question, curves: Curves, value: Floats, slopes: dict[int, Floats], scale: str
) -> dict[str, Floats]:
    """One curve that is a function of the policies' curves, horizon by horizon. `slopes` are its derivatives in them."""
    policies, horizons = curves.estimate.shape
    blocks = curves.covariance.reshape(policies, horizons, policies, horizons)
    covariance = sum(np.outer(slopes[a], slopes[b]) * blocks[a, :, b] for a in slopes for b in slopes)
    return summary(
        value,
        np.asarray(covariance),
        np.logical_and.reduce(curves.known[list(slopes)]),
        scale,
        confidence(question, curves),
    )


def _policy_summary(question: Question, curves: Curves, policy: int) -> dict[str, Floats]:
    """Where nobody follows the policy any more, the data say only that a risk has not fallen."""
    scale, lost = "logit" if question.is_risk else "linear", ~curves.followed[policy] & curves.known[policy]
    columns = _summary(question, curves, curves.estimate[policy], {policy: np.ones(len(lost))}, scale)
    for lower, upper in _ENDS:
        reached = (
            np.fmax.accumulate(np.where(lost, question.low, columns[lower])) if question.survival else question.low
        )
        floor, ceiling = (
            (np.fmin(reached, columns[lower]), question.low + question.span)
            if np.isfinite(question.span)
            else (np.nan, np.nan)
        )
        columns[lower], columns[upper] = np.where(lost, floor, columns[lower]), np.where(lost, ceiling, columns[upper])
    return columns


def _rows(question: Question, keys: dict[str, str], columns: dict[str, Floats]) -> pl.DataFrame:
    labels = {name: [key] * len(question.horizons) for name, key in keys.items()}
    finite = {name: np.where(np.isfinite(values), values, np.nan) for name, values in columns.items()}
    return pl.DataFrame(
        labels | {"horizon": pl.Series(question.horizon_labels, strict=False)} | finite, nan_to_null=True
    )


def estimates_table(question: Question, curves: Curves) -> pl.DataFrame:
    return pl.concat(
        _rows(question, {"policy": name}, _policy_summary(question, curves, i))
        for i, name in enumerate(question.policies)
    )


def contrasts_table(question: Question, curves: Curves, reference: str) -> pl.DataFrame:
    base = question.policies.index(reference)
    theirs = _policy_summary(question, curves, base)
    tables = [
        _rows(question, dict.fromkeys(("policy", "reference", "kind"), ""), theirs | {"p_value": theirs["se"]}).clear()
    ]
    for index, name in enumerate(question.policies):
        for kind, (function, scale) in _CONTRASTS.items():
            if index == base or (kind == "odds_ratio" and not question.is_risk):
                continue
            with np.errstate(all="ignore"):
                value, *slopes = function(curves.estimate[index], curves.estimate[base])
                columns = _summary(question, curves, value, dict(zip((index, base), slopes, strict=True)), scale)
                lost = ~curves.followed[[index, base]].all(0)
                tested = p_value(value, columns["se"], scale, confidence(question, curves))
                columns["p_value"] = np.where(lost, np.nan, tested)
                if lost.any():
                    own = _policy_summary(question, curves, index)
                    for end, opposite in (*_ENDS, *[pair[::-1] for pair in _ENDS]):
                        columns[end] = np.where(lost, function(own[end], theirs[opposite])[0], columns[end])
            tables.append(_rows(question, {"policy": name, "reference": reference, "kind": kind}, columns))
    return pl.concat(tables)


def at_horizons(question: Question, curves: Curves, periods: list[int]) -> tuple[Question, Curves]:
    keep = np.isin(question.horizons, periods)
    flat = np.tile(keep, len(question.policies))
    by_horizon = {name: getattr(curves, name)[:, keep] for name in BY_HORIZON}
    chosen = replace(curves, covariance=curves.covariance[np.ix_(flat, flat)], **by_horizon)
    return replace(question, horizons=periods), chosen


def with_groups(parts: list[tuple[Any, pl.DataFrame]]) -> pl.DataFrame:
    """Everyone's table and then each subgroup's, with a column `group` if there are any."""
    if len(parts) == 1:
        return parts[0][1]
    labels = [group for group, table in parts for _ in range(table.height)]
    column = pl.Series("group", labels, pl.Series([parts[1][0]]).dtype)
    return pl.concat([table for _, table in parts]).insert_column(0, column)
