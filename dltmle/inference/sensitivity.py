"""Intervals for the bounds of estimators/confounding_bounds.py, and the Gamma at which a conclusion tips.

A bound is the reported estimate, moved by as much as the mean influence value moves from Gamma = 1. Its standard error
grows as the plain one does, and its interval is formed as the estimate's is. So Gamma = 1 gives the usual row.
A difference lies between  lower - the reference's upper  and  upper - the reference's lower.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from dltmle.arrays import Flags, Floats, Ints
from dltmle.inference import tables
from dltmle.inference.curves import Curves
from dltmle.inference.question import Question

LOWER, UPPER = 0, 1
# Where the tipping point is looked for. Over many periods even a slight Gamma adds up.
GRID = (1.0, 1.02, 1.05, 1.1, 1.15, 1.2, 1.3, 1.4, 1.5, 1.75, 2.0, 2.5, 3.0, 4.0, 5.0, 7.0, 10.0)


@dataclass(frozen=True)
class Bounds:
    """On the outcome's own scale. The first Gamma is 1, and they rise. A policy's sides are at 2 * its position, and after."""

    gammas: list[float]
    horizons: list[int]  # periods
    served: Flags  # (policies,): whether it is of a kind that has bounds
    shift: Floats  # (gammas, horizons, sides)
    covariance: Floats  # (gammas, horizons, sides, sides), of the plain influence values


def _moved(question: Question, curves: Curves, bounds: Bounds, number: int, side: Ints) -> Curves:
    """Each policy's bound on its own `side`, as if it were the estimate. Horizons are taken one at a time."""
    chosen, horizons = 2 * np.arange(len(side)) + side, np.arange(len(bounds.horizons))
    outward = np.where(side == UPPER, 1, -1)[:, None]
    widest = (outward * bounds.shift[: number + 1, :, chosen].transpose(0, 2, 1)).max(0)  # noise never narrows a bound
    estimate = curves.estimate + outward * widest
    estimate = estimate.clip(np.fmin(question.low, curves.estimate), np.fmax(curves.ceiling, curves.estimate))

    def spread_and_correlation(covariance: Floats) -> tuple[Floats, Floats]:
        sd = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2).clip(np.finfo(float).tiny ** 0.25))
        return sd, covariance / sd[:, :, None] / sd[:, None]

    blocks = curves.covariance.reshape(2 * curves.estimate.shape)
    usual, at_one, own = (
        spread_and_correlation(covariance)
        for covariance in (blocks[:, horizons, :, horizons], *bounds.covariance[[0, number]][:, :, chosen][..., chosen])
    )
    sd, correlation = usual[0] * own[0] / at_one[0], (usual[1] + own[1] - at_one[1]).clip(-1, 1)
    covariance = np.zeros(blocks.shape)
    covariance[:, horizons, :, horizons] = correlation * sd[:, :, None] * sd[:, None]
    # With no event the influence values say nothing of how far the limit would move.
    known = curves.known & ((curves.binomial_size == 0) | (number == 0))
    return replace(curves, estimate=estimate, covariance=covariance.reshape(curves.covariance.shape), known=known)


def sensitivity_table(question: Question, curves: Curves, bounds: Bounds, reference: str) -> pl.DataFrame:
    """For each Gamma: each policy's own rows, whose `reference` is null, and then the differences."""
    question, curves = tables.at_horizons(question, curves, bounds.horizons)
    is_reference, parts = np.array(question.policies) == reference, []
    for number, gamma in enumerate(bounds.gammas):
        sides = []
        for side in (LOWER, UPPER):
            alike = _moved(question, curves, bounds, number, np.full(len(is_reference), side))
            opposed = _moved(question, curves, bounds, number, np.where(is_reference, 1 - side, side))
            differences = tables.contrasts_of_kinds(question, opposed, reference, ["difference"])
            sides.append(pl.concat([tables.estimates_table(question, alike), differences], how="diagonal"))
        low, high = sides
        columns = {"low": low["estimate"], "high": high["estimate"], "lower": low["lower"], "upper": high["upper"]}
        parts.append(low.select("policy", "reference", "horizon", gamma=gamma, **columns, supported="supported"))
    served = [name for name, own in zip(question.policies, bounds.served, strict=True) if own]
    return pl.concat(parts).filter(pl.col("policy").is_in(served) & pl.col("reference").is_in(served).fill_null(True))


def _reaches_zero(gammas: Floats, low: Floats, high: Floats) -> float:
    """The least Gamma at which the range holds 0, by interpolation in its logarithm. It is NaN if none of these does."""
    distance = np.maximum(low, -high)
    if not (distance <= 0).any():
        return np.nan
    first = int((distance <= 0).argmax())
    before = max(first - 1, 0)
    return float(np.exp(np.interp(0, distance[[first, before]], np.log(gammas[[first, before]]))))


def tipping_table(grid: pl.DataFrame) -> pl.DataFrame:
    """From the rows of `GRID` at one horizon. `gamma` is where the interval reaches no difference."""
    rows, keys = [], ["policy", "reference", "horizon"]
    for key, own in grid.drop_nulls("reference").group_by(keys, maintain_order=True):
        gammas, low, high, lower, upper = (own[name].to_numpy() for name in ("gamma", "low", "high", "lower", "upper"))
        has_intervals = bool(own["supported"].all()) and not np.isnan([lower, upper]).any()
        found = [_reaches_zero(gammas, *ends) if has_intervals else np.nan for ends in ((lower, upper), (low, high))]
        rows.append((*key, *found, has_intervals))
    columns = {"gamma": pl.Float64, "gamma_of_estimate": pl.Float64, "supported": pl.Boolean}
    return pl.DataFrame(rows, {**grid.select(keys).schema, **columns}, orient="row").fill_nan(None)
