"""Decides how a number becomes a feature where its mean and standard deviation would not do.

One 9999 among values near 1, or a lab value that spans four orders of magnitude, makes the standard deviation so large
that the other patients all look alike. The confounder is then in the model and adjusts for nothing. Such a column is
given to every learner twice: by its value, held within wide limits, and by its rank.
"""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from dltmle.arrays import Floats
from dltmle.data.missing_codes import likely_codes

LARGEST_FEATURE = 10.0  # in standard deviations. Anything larger would swamp a layer norm.
_SKEWNESS = 2.5  # an exponential distribution has 2
_SPREAD_RATIO = 1.5  # of the standard deviation to the one that the quartiles imply
_UNLIKE_SPREADS = 1.5  # of one crowd's standard deviation to the other's
_TAIL, _REACH = 0.01, 3.0
_KNOTS = 64
_CROWD = 10


@dataclass(frozen=True)
class Coding:
    low: float  # the value is held between these
    high: float
    centre: float
    scale: float
    knots: list[float]  # quantiles, between which the rank is interpolated
    scores: list[float]  # the normal score of the rank at each
    codes: list[float]  # likely codes for "unknown", which each get an indicator in place of a value
    # The ends of a gap between two crowds of values. The upper crowd then gets an indicator, and ranks are within each.
    gap: list[float] | None


def _distinct(ordered: Floats) -> Floats:
    return ordered[np.append(True, np.diff(ordered) > 0)]


def _is_ordinary(ordered: Floats, distinct: Floats, mean: float, sd: float) -> bool:
    """`ordered` is a sample. `distinct` has its values and the whole column's two ends, whose mean and sd these are."""
    low, high = distinct[0], distinct[-1]
    if len(distinct) <= 2:
        return True
    if max(high - mean, mean - low) > LARGEST_FEATURE * sd:
        return False
    if high - low <= 12 * np.diff(distinct).min():  # a short scale, such as a grade or a small count
        return True
    (lower, upper), standard = np.quantile(ordered, [0.25, 0.75]), (ordered - mean) / sd
    return bool(sd <= _SPREAD_RATIO * (upper - lower) / 1.349 and abs(np.mean(standard**2 * standard)) <= _SKEWNESS)


def _wide_gap(ordered: Floats) -> int | None:
    """The position of the last value before a wide gap with a crowd of values on each side."""
    few = max(_CROWD, len(ordered) // 100)
    inner = ordered[few - 1 : len(ordered) - few + 1]
    at = few - 1 + int(np.diff(inner).argmax())
    below, above = ordered[at], ordered[at + 1]
    if above - below <= 0.15 * (inner[-1] - inner[0]):
        return None
    # In a thin tail the neighbours of a gap are far apart too.
    neighbours = max(
        below - ordered[at + 1 - _CROWD], ordered[at + _CROWD] - above, np.median(np.diff(_distinct(ordered)))
    )
    return at if above - below > 3 * neighbours else None


def _empty_stretch(ordered: Floats) -> tuple[float, float] | None:
    """The ends of a gap between two crowds of values, as two units give, or a 0 that stands for "not measured"."""
    if len(ordered) < 10 * _CROWD or len(_distinct(ordered)) <= 12:
        return None
    at = _wide_gap(ordered)
    if at is None and ordered[0] > 0:  # units multiply, so their gap is plainest in the logarithms
        at = _wide_gap(np.log(ordered))
        at = at if at and ordered[at + 1] > 3 * ordered[at] else None
    if at is None:
        return None
    # Another unit scales the spread, and a code has none. Crowds that spread alike are two kinds of patient on one scale.
    narrower, wider = sorted([ordered[: at + 1].std(), ordered[at + 1 :].std()])
    return (float(ordered[at]), float(ordered[at + 1])) if wider > _UNLIKE_SPREADS * narrower else None


def _limits(values: Floats) -> tuple[float, float]:
    """Beyond the outer percentiles by three times their distance from the median, which few true values are."""
    median = float(np.median(values))
    # Where most values are one number, as zero is for many costs, the percentiles are those of the others.
    others = values[values != median] if (values == median).mean() > 0.5 and np.ptp(values) else values
    lower = min(median, float(np.quantile(others, _TAIL, method="higher")))
    upper = max(median, float(np.quantile(others, 1 - _TAIL, method="lower")))
    return lower - _REACH * (median - lower), upper + _REACH * (upper - median)


def _normal_scores(ordered: Floats) -> tuple[list[float], list[float]]:
    """Some of the values, the least and the greatest among them, and the normal score of each one's rank."""
    normal = NormalDist()
    levels = [0, *[normal.cdf(z) for z in np.linspace(-3.5, 3.5, _KNOTS)], 1]
    knots = np.unique(np.quantile(ordered, levels, method="nearest"))
    midranks = (np.searchsorted(ordered, knots, "left") + np.searchsorted(ordered, knots, "right")) / (2 * len(ordered))
    return knots.tolist(), [normal.inv_cdf(rank) for rank in midranks]


def choose_coding(values: Floats, mean: float, sd: float, low: float, high: float) -> Coding | None:
    """None for a column that can simply be standardized."""
    if not len(values) or not sd:
        return None
    values = np.sort(values)
    distinct = _distinct(np.concatenate([[low], values, [high]]))
    if codes := likely_codes(distinct):
        values = values[~np.isin(values, codes)]
    gap = _empty_stretch(values)
    if not len(values) or (not codes and not gap and _is_ordinary(values, distinct, mean, sd)):
        return None
    least, most = _limits(values)
    held = values.clip(least, most)
    scale = max(held.std(), np.abs(held - held.mean()).max() / LARGEST_FEATURE) or 1.0
    knots, scores = _normal_scores(values[values <= gap[0]] if gap else values)
    if gap:
        upper_knots, upper_scores = _normal_scores(values[values >= gap[1]])
        knots, scores = knots + upper_knots, scores + upper_scores
    return Coding(least, most, float(held.mean()), float(scale), knots, scores, codes, list(gap) if gap else None)
