"""Finds a few conditions on a table's own columns that mark a set of rows, and says them in words.

Each row has a score, and a set's score is the sum of its rows'. So one sort and one running sum try every threshold.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Flags, Floats, Ints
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


@dataclass(frozen=True)
class _Side:
    """The cuts that keep a marker's low values, or with a `sign` of -1 its high ones."""

    marker: Marker
    sign: int
    values: Floats  # times the sign, and rising
    ends: Ints  # for each cut, the last of those that it keeps
    scores: Floats  # and the score of all that it keeps
    whole_score: float

    def best(self, standardized: bool) -> tuple[float, int]:
        """A score and an end. If `standardized`, a set has its centred score over that score's spread."""
        scores = self.scores
        if standardized:
            share = (self.ends + 1) / len(self.values)
            scores = (scores - share * self.whole_score) / np.sqrt((self.ends + 1) * (1 - share))
        return float(scores[at := scores.argmax()]), int(self.ends[at])

    def condition(self, end: int) -> Condition:
        cut = _roundest(float(self.values[math.ceil((1 - _SLACK) * end)]), float(self.values[end + 1]))
        return Condition(self.marker, self.sign > 0, self.sign * cut)


def _sides(marker: Marker, among: Flags, score: Floats) -> list[_Side]:
    order = marker.order.compress(among.take(marker.order))
    rising, sums = marker.values.take(order), score.take(order).cumsum()
    if not len(steps := np.flatnonzero(rising[1:] != rising[:-1])):
        return []
    below = sums.take(steps)
    return [
        _Side(marker, 1, rising, steps, below, sums[-1]),
        _Side(marker, -1, -rising[::-1], len(order) - 2 - steps[::-1], sums[-1] - below[::-1], sums[-1]),
    ]


def _best_of(sides: list[_Side], standardized: bool, most: int) -> list[Condition]:
    """The best first."""
    found = sorted(((*side.best(standardized), side) for side in sides), key=lambda own: -own[0])
    return [side.condition(end) for _, end, side in found[:most]]


def best_condition(markers: list[Marker], among: Flags, score: Floats) -> Condition | None:
    """The one that shifts the mean score most."""
    best = _best_of([side for marker in markers for side in _sides(marker, among, score)], True, 1)
    return best[0] if best else None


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
            same_side = [own for own in _sides(condition.marker, others, score) if (own.sign > 0) == condition.below]
            for better in _best_of(same_side, False, 1):
                conditions = [*conditions[:position], better, *conditions[position + 1 :]]
        return conditions

    tried: list[list[Condition]] = [[]]
    starts: list[list[Condition]] = [[]]
    for depth in range(_MOST_CONDITIONS):
        longer = []
        for start in starts:
            within = among & meeting(start, rows)
            sides = [side for marker in markers for side in _sides(marker, within, score)]
            tried += [moved([*start, last]) for last in _best_of(sides, False, 1)]
            if depth < _MOST_CONDITIONS - 1:
                longer += [[*start, own] for own in _best_of(sides, True, 1 if start else _BEAM)]
        starts = longer
    best = max(tried, key=worth)
    return worth(best), best
