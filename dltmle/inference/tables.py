"""Tables derived from one group's curves: estimates, contrasts and restricted means."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl

from dltmle.errors import InputError
from dltmle.inference.curves import Curves, Question
from dltmle.inference.intervals import summary
from dltmle.native.tables import Array


def _rows(question: Question, curves: Curves, keys: dict[str, str], value: Array, slopes: dict[int, Array], scale: str) -> pl.DataFrame:
    """One curve that is a function of the policies' curves, horizon by horizon. `slopes` are its derivatives in them."""
    policies, horizons = curves.estimate.shape
    blocks = curves.covariance.reshape(policies, horizons, policies, horizons)
    covariance = sum(np.outer(slopes[a], slopes[b]) * blocks[a, :, b] for a in slopes for b in slopes)
    columns = summary(value, covariance, curves.known[list(slopes)].all(0), scale, curves.units if question.clustered else None)
    labels = {name: [key] * horizons for name, key in keys.items()}
    return pl.DataFrame(labels | {"horizon": pl.Series(question.horizon_labels, strict=False)} | columns, nan_to_null=True)


def estimates_table(question: Question, curves: Curves) -> pl.DataFrame:
    ones, scale = np.ones(len(question.horizons)), "logit" if question.is_risk else "linear"
    return pl.concat(_rows(question, curves, {"policy": name}, curves.estimate[i], {i: ones}, scale) for i, name in enumerate(question.policies))


def contrasts_table(question: Question, curves: Curves, reference: str) -> pl.DataFrame:
    base = question.policies.index(reference)
    b, ones = curves.estimate[base], np.ones(len(question.horizons))
    tables = [_rows(question, curves, dict.fromkeys(("policy", "reference", "kind"), ""), b, {base: ones}, "linear").clear()]
    with np.errstate(all="ignore"):
        for index, (name, a) in enumerate(zip(question.policies, curves.estimate, strict=True)):
            # A ratio of zero has no interval on the log scale.
            ratio, odds = a / b, a / (1 - a) / (b / (1 - b))
            kinds = {"difference": (a - b, ones, -ones, "linear"), "ratio": (ratio, ratio / a, -ratio / b, "log")}
            if question.is_risk:
                kinds["odds_ratio"] = (odds, odds / (a * (1 - a)), -odds / (b * (1 - b)), "log")
            for kind, (value, own, theirs, scale) in kinds.items() if index != base else ():
                keys = {"policy": name, "reference": reference, "kind": kind}
                tables.append(_rows(question, curves, keys, value, {index: own, base: theirs}, scale))
    return pl.concat(tables)


def check_restricted_mean(question: Question) -> None:
    if not question.survival:
        raise InputError(f"--rmst needs a survival outcome, and '{question.outcome}' is a measured one.")
    if len(question.horizons) != len(question.times):
        raise InputError("The restricted mean needs the risk in every period. Fit again with --rmst.")


def restricted_means(question: Question, curves: Curves) -> tuple[Question, Curves]:
    """Time free of the event up to each horizon: the periods completed without it, times their width."""
    check_restricted_mean(question)
    policies, horizons = curves.estimate.shape
    blocks = curves.covariance.reshape(policies, horizons, policies, horizons).cumsum(1).cumsum(3)
    width, known = question.period_width, np.minimum.accumulate(curves.known, axis=1)
    means = Curves(width * (1 - curves.estimate).cumsum(1), width**2 * blocks.reshape(curves.covariance.shape), known, curves.units)
    return replace(question, span=np.inf), means


def at_horizons(question: Question, curves: Curves, periods: list[int]) -> tuple[Question, Curves]:
    keep = np.isin(question.horizons, periods)
    flat = np.tile(keep, len(question.policies))
    chosen = Curves(curves.estimate[:, keep], curves.covariance[np.ix_(flat, flat)], curves.known[:, keep], curves.units)
    return replace(question, horizons=periods), chosen
