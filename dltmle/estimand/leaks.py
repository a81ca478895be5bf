"""Warns of a column or a code that all but reveals the same period's treatment, as that drug's own prescription does, or its event.

Treatment is often sticky, and last period's predicts it well. So each is judged by what it adds to last period's.
An event is judged as if it were a treatment with no past.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Flags, Floats, Ints
from dltmle.data.schema import Column, Schema, level_index
from dltmle.errors import Notice, listed
from dltmle.estimand.history import Codes, History
from dltmle.estimand.task import Task

_ROWS, _CELLS, _LEAST_ROWS, _BINS = 60_000, 6_000_000, 50, 24
# The shares of the treatment's entropy that a value must remove: beside last period's treatment, or less of that if it
# also removes most of it alone. A confounder would need about 8 in log odds for a standard deviation to do either.
_BESIDE, _BESIDE_AND_ALONE = 0.85, (0.4, 0.7)
# A code may mark only some of the treated. Then hardly any row with it has another treatment, though many should.
_SHARE_OF_EXCEPTIONS, _LEAST_EXPECTED = 0.03, 30.0
_LEAST_SURPRISES = (0.5, 3.0, 8.0)  # minus the log of the chance that an idle code would come with just one level
_LEAST_EVENTS = 15.0  # that should have kept a flag's last value, where hardly any did


@dataclass(frozen=True)
class _Decisions:
    """One treatment column in the rows where it is decided. A dose counts by its quartile."""

    rows: Ints
    patient: Ints
    level: Ints
    before: Ints  # the level in the period before, or one more than the highest in a first period
    levels: int

    @staticmethod
    def of(history: History, column: Column, decided: list[int]) -> _Decisions:
        values = history.carried[column.name]
        level = level_index(values, column.levels).clip(0) if column.levels else _binned(values.to_numpy(), 4)
        levels, rows = int(level.max()) + 1, np.flatnonzero(np.isin(history.period, decided))
        patient, before = (history.period == 0).cumsum(), np.where(history.period > 0, np.roll(level, 1), levels)
        return _Decisions(rows, patient[rows], level[rows], before[rows], levels)

    @staticmethod
    def of_events(history: History, outcome: Column) -> _Decisions:
        """The rows with a known outcome, in periods that have events. Else a clock would seem to reveal events that all come late."""
        event = history.stored[outcome.name].to_numpy()
        rows = np.flatnonzero(~np.isnan(event) & np.isin(history.period, history.period[event == 1]))
        return _Decisions(rows, history.patient[rows], (event[rows] == 1).astype(int), np.zeros_like(rows), 2)

    def at(self, which: Ints | Flags) -> _Decisions:
        return _Decisions(self.rows[which], self.patient[which], self.level[which], self.before[which], self.levels)

    def counts(self, bins: Ints | int, count: int) -> Floats:
        """(bins, level before, level)"""
        shape = count, self.levels + 1, self.levels
        cell = (bins * shape[1] + self.before) * shape[2] + self.level
        return np.bincount(cell, minlength=int(np.prod(shape))).reshape(shape).astype(float)


def _binned(values: Floats, bins: int, parts_ties: bool = False) -> Ints:
    """By the quantiles of a sample, which are read off its sorted values in a fraction of `np.quantile`'s time.

    If it `parts_ties`, a value that fills a bin has one to itself, as a whole period does among the days observed.
    """
    sample = np.sort(values[:: 1 + len(values) // 2000])
    if not (known := np.count_nonzero(~np.isnan(sample))):
        return np.zeros(len(values), int)
    edges = np.interp(np.arange(1, bins) / bins * (known - 1), np.arange(known), sample[:known]).astype(values.dtype)
    if parts_ties:
        edges[:-1] = np.where(edges[:-1] == edges[1:], np.nextafter(edges[:-1], -np.inf), edges[:-1])
    return np.searchsorted(np.unique(edges), np.nan_to_num(values))


def _entropy(counts: Floats) -> Floats:
    """Of the last axis, summed over the one before it. Each cell that is used costs a little, so chance explains nothing."""
    shares = counts / counts.sum(-1, keepdims=True).clip(1)
    cost = counts.any(-1) * (counts.shape[-1] - 1) / 2
    return (cost - (counts * np.log(shares.clip(1e-12))).sum(-1)).sum(-1)


def _reveals(counts: Floats) -> Flags:
    """For each of (values, bins, level before, level)."""
    values, _, _, levels = counts.shape
    beside = 1 - _entropy(counts.reshape(values, -1, levels)) / _entropy(counts.sum(1))
    alone = 1 - _entropy(counts.sum(2)) / _entropy(counts.sum((1, 2))[:, None])
    return (beside > _BESIDE) | ((beside > _BESIDE_AND_ALONE[0]) & (alone > _BESIDE_AND_ALONE[1]))


def _marks(present: Floats, everyone: Floats) -> Flags:
    """`present` is (codes, level before, level): the rows with each. Only a level that is not the usual one can be marked."""
    usual = everyone / everyone.sum(1, keepdims=True).clip(1)
    rows = present.sum((1, 2))[:, None]
    exceptions, expected = rows - present.sum(1), rows - present.sum(2) @ usual
    return ((expected > _LEAST_EXPECTED) & (exceptions < _SHARE_OF_EXCEPTIONS * expected))[:, 1:].any(1)


def _revealing_features(features: Floats, decisions: _Decisions) -> list[int]:
    found, everyone = [], decisions.counts(0, 1)[0]
    for index, values in enumerate(features[decisions.rows].T):
        counts = decisions.counts(_binned(values, _BINS, parts_ties=True), _BINS)
        used = counts[counts.any((1, 2))]
        if _reveals(used[None])[0] or (len(used) == 2 and _marks(used[1:], everyone)[0]):
            found.append(index)
    return found


def _revealing_codes(position: Ints, code: Ints, decisions: _Decisions) -> list[int]:
    """Each `code` is in the decision at its `position`."""
    common = np.flatnonzero(np.bincount(code) >= _LEAST_EXPECTED)
    if not len(common):
        return []
    kept = np.isin(code, common)
    own = decisions.at(position[kept])
    present, everyone = own.counts(np.searchsorted(common, code[kept]), len(common)), decisions.counts(0, 1)[0]
    revealing = _reveals(np.stack([present, everyone - present], 1)) | _marks(present, everyone)
    return common[revealing].tolist()


def _revealed_by_a_group(position: Ints, code: Ints, decisions: _Decisions) -> list[int]:
    """A drug may have hundreds of product codes, none of them common.

    Half of the decisions pick the codes that only ever come with one level, and the other half judge them as one code.
    """
    picks, everyone = decisions.patient % 2 == 0, decisions.counts(0, 1)[0]
    judges = decisions.at(~picks)
    for level in range(1, decisions.levels):
        usual = everyone[:, level] / everyone.sum(1).clip(1)
        surprise = np.where(decisions.level == level, -np.log(usual.clip(1e-6))[decisions.before], -np.inf)
        evidence = np.bincount(code, np.where(picks, surprise, 0)[position])
        for least in _LEAST_SURPRISES:
            has_one = np.bincount(position, evidence[code] > least, len(picks)) > 0
            counts = judges.counts(has_one[~picks].astype(int), 2)
            if _marks(counts[1:], counts.sum(0))[0]:
                return np.flatnonzero(evidence > least).tolist()
    return []


def _named_codes(schema: Schema, codes: Codes | None, decisions: _Decisions) -> list[str]:
    if not codes:
        return []
    decided = np.isin(codes.row, decisions.rows)
    entries = np.searchsorted(decisions.rows, codes.row[decided]), codes.code[decided], decisions
    return [*map(schema.code_name, _revealing_codes(*entries) or _revealed_by_a_group(*entries))]


def _flags_that_events_turn(features: Floats, period: Ints, events: _Decisions) -> list[int]:
    """Those that keep a value from one row to the next, but hardly ever into the row of an event."""
    later, found = events.at(period[events.rows] > 0), []
    is_event = later.level == 1
    for index, (before, now) in enumerate(zip(features[later.rows - 1].T, features[later.rows].T, strict=True)):
        values = (now.min(), now.max()) if len(now) else ()
        for value in values if np.isin(now, values).all() else ():
            had, kept = before == value, (before == value) & (now == value)
            expected = (had & is_event).sum() * (kept & ~is_event).sum() / max(1, (had & ~is_event).sum())
            if expected > _LEAST_EVENTS and (kept & is_event).sum() < _SHARE_OF_EXCEPTIONS * expected:
                found.append(index)
    return found


def _final_statuses(features: Floats, history: History, events: _Decisions) -> list[int]:
    """Those whose value in a patient's first row tells whether they ever have the event."""
    rows = np.flatnonzero(history.period == 0)
    has_event = np.isin(history.patient[rows], events.patient[events.level == 1])
    ever = _Decisions(rows, history.patient[rows], has_event.astype(int), np.zeros_like(rows), 2)
    if len(ever.rows) < _LEAST_ROWS or not _LEAST_EVENTS < ever.level.sum() < len(ever.rows) - _LEAST_EVENTS:
        return []
    tables = (ever.counts(_binned(values, _BINS, parts_ties=True), _BINS) for values in features[ever.rows].T)
    return [index for index, counts in enumerate(tables) if _reveals(counts[None])[0]]


def _revealing_the_outcome(task: Task, history: History, features: Floats, codes: Codes | None) -> list[Notice]:
    schema = task.estimand.schema
    if not schema.survival:
        return []
    events = _Decisions.of_events(history, schema.outcome)
    if len(events.rows) < _LEAST_ROWS or not _LEAST_EVENTS < events.level.sum() < len(events.rows):
        return []
    columns = {*_revealing_features(features, events), *_flags_that_events_turn(features, history.period, events)}
    columns.update(_final_statuses(features, history, events))
    found = [*[f"'{task.features.names[index]}'" for index in sorted(columns)], *_named_codes(schema, codes, events)]
    message = f"The same period's '{schema.outcome.name}' is all but revealed, or ruled out, by {listed(found)}. If that is filled in once the event is known, as a final status, the time observed or a flag of eligibility may be, leave it out or give its value from before the event: the models otherwise learn the outcome from it, and the estimate may be far off."
    return [Notice("reveals_outcome", message)] if found else []


def leak_warnings(task: Task) -> list[Notice]:
    """From an even sample of the patients."""
    schema, names = task.estimand.schema, task.features.names
    step = 1 + int(task.lengths.sum()) // min(_ROWS, _CELLS // (1 + len(names)))
    history = task.history(np.arange(0, task.cohort.patients, step))
    features, codes, notices = task.features.by_row(history), task.features.codes(history), []
    changes = features - np.roll(features, 1, 0) * (history.period > 0)[:, None]  # a running total reveals by these
    for column in schema.treatments:
        decisions = _Decisions.of(history, column, schema.decided[column.name])
        if len(decisions.rows) < _LEAST_ROWS or not np.ptp(decisions.level):
            continue
        columns = _revealing_features(features, decisions)
        found = [f"'{names[index]}'" for index in columns]
        found += [
            f"the change in '{names[index]}'"
            for index in _revealing_features(changes, decisions)
            if index not in columns
        ]
        if found := [*found, *_named_codes(schema, codes, decisions)]:
            message = f"The same period's '{column.name}' is all but revealed by {listed(found)}. If that is recorded with the treatment or after it, as its own prescription is, leave it out or move it to the next period: adjusting for it hides the effect. If it does come first, such patients have almost no chance of another treatment, and the estimate extrapolates."
            notices.append(Notice("reveals_treatment", message))
    return [*notices, *_revealing_the_outcome(task, history, features, codes)]
