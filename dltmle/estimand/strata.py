"""The strata within which the times of loss have one cumulative hazard: a period, a level of treatment, and a class.

Classes are there for cohorts in which some kinds of patient are lost early in a period and others late. They are bins of
a linear prediction of that time. Where no feature predicts it, there is one class.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from dltmle.arrays import Flags, Floats, Ints
from dltmle.data.trajectories import is_event, is_loss
from dltmle.estimand.timing import Timing, moments

_EVIDENCE = 4.0  # standard errors of a correlation, which chance gives once in 16,000 tries
_MOST_FEATURES, _MOST_CLASSES = 10, 6
_LOST_PER_CLASS = 100
_SAMPLE_CELLS = 10_000_000
# A period and level is only split into classes if at least this many rows of each complete it.
_LEAST_COMPLETING = 5


@dataclass(frozen=True)
class Rows:
    """Some patients' periods at risk."""

    patient: Ints
    period: Ints
    level: Ints
    exit: Ints
    fraction: Floats
    features: Callable[[], Floats]  # (rows, features): the baseline and the covariates

    def among(self, chosen: Flags) -> Rows:
        columns = self.patient[chosen], self.period[chosen], self.level[chosen], self.exit[chosen]
        return Rows(*columns, self.fraction[chosen], lambda: self.features()[chosen])


@dataclass(frozen=True)
class Strata:
    levels: int
    slopes: dict[int, float]  # by feature, of the prediction of when in a period a loss comes
    cuts: Floats  # between the classes of that prediction
    split: Flags  # (periods * levels,) whether each has classes

    @property
    def classes(self) -> int:
        return len(self.cuts) + 1

    def of(self, period: Ints, level: Ints, features: Callable[[], Floats]) -> Ints:
        cell = period.astype(np.int64) * self.levels + level
        if not self.slopes:
            return cell
        return cell * self.classes + np.searchsorted(self.cuts, _score(features(), self.slopes)) * self.split[cell]


def _score(features: Floats, slopes: dict[int, float]) -> Floats:
    """Term by term, so that a row gets the same bits in any block."""
    score = np.zeros(len(features))
    for index, slope in slopes.items():
        score += slope * features[:, index].astype(float)
    return score


def _centred(values: Floats, group: Ints) -> Floats:
    return values - (np.bincount(group, values) / np.bincount(group))[group]


def _choose_classes(strata: Strata, batches: Iterable[Rows]) -> Strata:
    """Regresses the fraction at which patients are lost on their features, within each period, level and reason."""
    parts, cells = [], 0
    for rows in batches:
        lost = is_loss(rows.exit)
        group = strata.of(rows.period, rows.level, rows.features) * 256 + rows.exit
        parts.append((rows.features()[lost], rows.fraction[lost], group[lost]))
        if (cells := cells + parts[-1][0].size) > _SAMPLE_CELLS or not parts[-1][0].shape[1]:
            break
    features, fraction, keys = (np.concatenate(part) for part in zip(*parts, strict=True))
    if not features.size:
        return strata
    group = np.unique(keys, return_inverse=True)[1]
    x, y = np.column_stack([_centred(column, group) for column in features.T]), _centred(fraction, group)
    evidence = np.abs(y @ x) / np.sqrt(y**2 @ x**2).clip(1e-6)
    chosen = [int(index) for index in np.argsort(-evidence)[:_MOST_FEATURES] if evidence[index] > _EVIDENCE]
    if not chosen:
        return strata
    slopes = dict(zip(chosen, np.linalg.lstsq(x[:, chosen], y, rcond=1e-6)[0].tolist(), strict=True))
    score, count = _score(features, slopes), int(np.clip(len(y) // _LOST_PER_CLASS, 2, _MOST_CLASSES))
    values = np.unique(score)
    tops = np.arange(len(values) - 1)  # each class's largest value
    if len(values) > _MOST_CLASSES:
        tops = np.unique(np.searchsorted(values, np.quantile(score, np.arange(1, count) / count)).clip(0, tops[-1]))
    return replace(strata, slopes=slopes, cuts=(values[tops] + values[tops + 1]) / 2)


def fit_timing(periods: int, levels: int, mass: Floats, batches: Callable[[], Iterable[Rows]]) -> tuple[Strata, Timing]:
    """`batches` gives every patient's rows, and `mass` is each patient's sampling weight."""
    strata = _choose_classes(Strata(levels, {}, np.zeros(0), np.ones(periods * levels, bool)), batches())
    shape, endings = (periods * levels, strata.classes), []
    entering, finishing, completing = np.zeros((3, shape[0] * shape[1]))
    for rows in batches():
        stratum, weight = strata.of(rows.period, rows.level, rows.features), mass[rows.patient]
        ends = is_event(rows.exit) | is_loss(rows.exit)
        for total, counts in ((entering, weight > 0), (finishing, (weight > 0) & ~ends), (completing, weight * ~ends)):
            total += np.bincount(stratum, counts, len(total))
        endings.append((rows.patient[ends], stratum[ends], rows.fraction[ends], rows.exit[ends]))
    patient, stratum, fraction, exit = (np.concatenate(part) for part in zip(*endings, strict=True))

    split = ((finishing >= _LEAST_COMPLETING) | (entering == 0)).reshape(shape).all(1)
    cell, own_class = np.divmod(np.arange(len(completing)), strata.classes)
    merged = cell * strata.classes + own_class * split[cell]
    timing = Timing.of(
        patient,
        moments(merged[stratum], fraction, exit),
        exit,
        mass[patient],
        np.bincount(merged, completing, len(completing)).astype(float),
    )
    return replace(strata, split=split), timing
