"""A figure's curve through every period, where only some periods were estimated as horizons.

Let F be the estimates, and W the followers' weighted outcome, which every period has. The curve is W(t) + gap(t). At each
supported horizon the gap is F - W, so the curve passes through the estimate, and at time zero it is 0. In between it changes

- in step with W, for an outcome that never falls. The rise from one estimate to the next is then shared among the
  periods as the weighted events are;
- in step with the periods, for a measurement.

Past the last supported horizon the gap stays as it is. These values have no interval, and are in no table.
"""

from __future__ import annotations

import numpy as np
import polars as pl

from dltmle.arrays import Floats, Ints
from dltmle.inference.question import Question

_SLOW_CLOCK = 1e-12  # a period's share of a rise in which there is no event at all


def through_the_estimates(question: Question, weighted: Floats, horizons: Ints, estimates: Floats) -> Floats:
    """For every period, as `weighted` is. `horizons` are the periods of the `estimates`."""
    periods = np.arange(1, len(weighted) + 1)
    clock = weighted + _SLOW_CLOCK * periods if question.never_falls else periods
    curve = weighted + np.interp(clock, np.append(0, clock[horizons]), np.append(0, estimates - weighted[horizons]))
    return curve.clip(question.low, question.low + question.span)


def _other_periods(question: Question, estimates: pl.DataFrame, weights: pl.DataFrame) -> pl.DataFrame:
    """Of one policy: rows for the periods that are supported, and are not horizons."""
    weighted = weights["weighted"].cast(pl.Float64).to_numpy()
    is_known = weights["supported"].to_numpy() & np.isfinite(weighted)
    horizons = np.array([question.times.index(time) for time in estimates["horizon"]])
    values = estimates["estimate"].cast(pl.Float64).to_numpy()
    holds = estimates["supported"].to_numpy() & is_known[horizons] & np.isfinite(values)
    curve = through_the_estimates(question, weighted, horizons[holds], values[holds])
    is_known[horizons] = False
    return weights.select("policy", "supported", horizon="time", estimate=pl.Series(curve)).filter(is_known)


def in_every_period(question: Question, estimates: pl.DataFrame, weights: pl.DataFrame) -> pl.DataFrame:
    """One group's estimates with those further rows, in order of time. `is_horizon` tells the two kinds apart.

    `weights` is that group's table of diagnostics, which in a result of an earlier format has no weighted outcome.
    """
    parts = [estimates.with_columns(is_horizon=True)]
    for (policy,), own in estimates.group_by("policy") if "weighted" in weights.columns else ():
        parts.append(_other_periods(question, own, weights.filter(policy=policy)).with_columns(is_horizon=False))
    table = pl.concat(parts, how="diagonal_relaxed")
    return table.sort(pl.col("horizon").replace_strict(question.times, range(len(question.times))), maintain_order=True)
