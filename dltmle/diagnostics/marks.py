"""Finds a few conditions on a table's own columns that mark a set of rows, and says them in words.

Each row has a score, and a set's score is the sum of its rows'. So one sort and one running sum try every threshold.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Flags, Floats
from dltmle.diagnostics.markers import Marker

_MOST_CONDITIONS, _BEAM, _MOST_COLUMNS = 3, 3, 16
_SLACK = 0.03  # the share of its rows that a set may lose, for a rounder threshold


@dataclass(frozen=True)
class Condition:
    marker: Marker
    below: bool
    cut: float

    @property
    def holds(self) -> Flags:
        return self.marker.values < self.cut if self.below else self.marker.values > self.cut

    def __str__(self) -> str:
        if self.marker.words:
            return self.marker.words[not self.below]
        return f"{self.marker.name} {'below' if self.below else 'above'} {self.cut + 0.0:.10g}"


def meeting(conditions: list[Condition], rows: int) -> Flags:
    return np.logical_and.reduce([np.ones(rows, bool), *[own.holds for own in conditions]])


def _roundest(low: float, high: float) -> float:
    """The number with the fewest digits that is over `low`, and not over `high`."""
    first = -math.floor(math.log10(max(abs(low), abs(high)))) - 1
    for digits in range(first, first + 12):
        if low < (number := round(math.floor(round(high * 10.0**digits, 6)) / 10.0**digits, digits)):
            return min(number, high)
    return high


def _best_cuts(marker: Marker, among: Flags, score: Floats, standardized: bool) -> list[tuple[float, Condition]]:
    """For the low values and for the high. If `standardized`, a set has its centred score over that score's spread."""
    order, found = marker.order.compress(among.take(marker.order)), list[tuple[float, Condition]]()
    rising, sums = marker.values.take(order).astype(float), score.take(order).cumsum()
    if not len(steps := np.flatnonzero(rising[1:] != rising[:-1])):
        return found
    from_the_top = -1, -rising[::-1], len(order) - 2 - steps[::-1], sums[-1] - sums.take(steps[::-1])
    for sign, values, ends, total in ((1, rising, steps, sums.take(steps)), from_the_top):
        if standardized:
            share = (ends + 1) / len(order)
            total = (total - share * sums[-1]) / np.sqrt((ends + 1) * (1 - share))
        end = ends[total.argmax()]
        cut = _roundest(float(values[math.ceil((1 - _SLACK) * end)]), float(values[end + 1]))
        found.append((float(total.max()), Condition(marker, sign > 0, sign * cut)))
    return found


def best_conditions(markers: list[Marker], among: Flags, score: Floats, standardized: bool) -> list[Condition]:
    """The best first."""
    found = [own for marker in markers for own in _best_cuts(marker, among, score, standardized)]
    return [condition for _, condition in sorted(found, key=lambda own: -own[0])]


def most_telling(markers: list[Marker], score: Floats) -> list[Marker]:
    """Of many columns, those whose value or distance from its middle goes most with the score."""
    if len(markers) <= _MOST_COLUMNS:
        return markers
    centred = score - score.mean()

    def strength(marker: Marker) -> float:
        known = marker.values[~np.isnan(marker.values)]
        if not len(known):
            return 0.0
        low, middle, high = (
            (0, 0, 1) if marker.words else np.quantile(known[:: 1 + len(known) // 500], (0.02, 0.5, 0.98))
        )
        values = np.nan_to_num(marker.values.clip(low, high) - middle)
        return max(abs(float(centred @ own)) / (float(own.std()) or np.inf) for own in (values, np.abs(values)))

    return sorted(markers, key=lambda marker: -strength(marker))[:_MOST_COLUMNS]


def best_set(markers: list[Marker], among: Flags, score: Floats, cost: float) -> tuple[float, list[Condition]]:
    """The conditions whose rows have the greatest score, less a `cost` for each condition, and what is so left.

    Each but the last is found by how far it shifts the mean score, as it may mark nothing by itself. All are then moved
    to their best places.
    """
    rows = len(score)

    def worth(conditions: list[Condition]) -> float:
        return float(score[among & meeting(conditions, rows)].sum()) - cost * len(conditions)

    def moved(conditions: list[Condition]) -> list[Condition]:
        for position, condition in enumerate(conditions):
            others = among & meeting(conditions[:position] + conditions[position + 1 :], rows)
            for _, better in _best_cuts(condition.marker, others, score, False):
                if better.below == condition.below:
                    conditions = [*conditions[:position], better, *conditions[position + 1 :]]
        return conditions

    tried: list[list[Condition]] = [[]]
    starts: list[list[Condition]] = [[]]
    for depth in range(_MOST_CONDITIONS):
        longer = []
        for start in starts:
            within = among & meeting(start, rows)
            tried += [moved([*start, last]) for last in best_conditions(markers, within, score, False)[:1]]
            if depth < _MOST_CONDITIONS - 1:
                longer += [
                    [*start, own] for own in best_conditions(markers, within, score, True)[: 1 if start else _BEAM]
                ]
        starts = longer
    best = max(tried, key=worth)
    return worth(best), best
