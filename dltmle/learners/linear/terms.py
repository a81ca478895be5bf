"""The regressors of the linear path."""

from __future__ import annotations

from enum import IntEnum, auto
from functools import cached_property

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.estimand.block import Block
from dltmle.estimand.features import brief_action_features, outcome_features
from dltmle.estimand.mechanisms import Sees
from dltmle.learners.design import Design, Inputs, Regressors
from dltmle.learners.linear.form import Form
from dltmle.learners.products import weighted_products
from dltmle.learners.search.rare import features_by_row, reader_of
from dltmle.learners.search.signals import Reader
from dltmle.native import _cpu


class Group(IntEnum):
    """Of the regressors of a model over all periods. The coefficients of each group have a prior in common."""

    INTERCEPT = auto()
    TREATMENTS = auto()
    FEATURES = auto()
    TREND = auto()
    PERIODS = auto()
    MEMORY = auto()
    BY_ERA = auto()
    BY_LAST_ACTION = auto()
    BY_ACTION = auto()
    AMONG_ACTIONS = auto()
    CURVES = auto()
    FOUND = auto()
    FOUND_BY_ACTION = auto()
    LEVELS = auto()
    LAST_LEVELS = auto()
    BESIDE = auto()


def curvature_scores(form: Form, features: Floats, residual: Floats, variance: Floats) -> Floats:
    """For each feature, the chi-squared score statistic for adding its ramps to a fit that has it as a straight line."""
    scores = np.zeros(features.shape[1])
    if not residual.any():
        return scores
    dispersion, x = residual @ residual / variance.sum(), np.ones((len(residual), 1 + len(form.knots)), np.float32)
    residual, variance = residual.astype(np.float32), variance.astype(np.float32)
    for index, feature in enumerate(np.ascontiguousarray(features.T)):
        x[:, 1], x[:, 2:] = feature, form.ramps(feature[:, None])
        information, score = weighted_products(x.T, variance), (residual @ x).astype(float)
        # The ridge keeps a piece with next to no expected events from passing for evidence.
        whole, straight = (
            score[:n] @ np.linalg.solve(information[:n, :n] + 0.1 * np.eye(n), score[:n]) for n in (len(score), 2)
        )
        scores[index] = (whole - straight) / dispersion
    return scores


class Terms:
    def __init__(self, block: Block, form: Form) -> None:
        self.block, self.form = block, form
        self.features = features_by_row(block, form.items.own_columns)
        kept = np.delete(np.arange(self.features.shape[1]), np.array(form.left_out, int))
        self.core = self.features.take(kept, 1) if form.left_out else self.features
        if form.faint:
            self.core = np.hstack([self.core, form.faint.values(block, self.features)])
        self.curves = form.ramps(self.core.take(np.array(form.bent, int), 1))
        # The indicators of a treatment with many levels enter no product, lag or average.
        action, previous = np.asarray(block.action, np.float32), block.previous_action[:, :-1]
        brief = brief_action_features(block.estimand.schema.treatments, action.shape[1], form.few_levels)
        self._action, self._levels = action.compress(brief, 1), action.compress(~brief, 1)
        self.previous, self._last_levels = previous.compress(brief, 1), previous.compress(~brief, 1)

    @cached_property
    def reader(self) -> Reader:
        return reader_of(self.block, self.features, self.form.items, self.form.scores)

    @cached_property
    def found(self) -> Floats:
        return self.form.found.values(self.reader)

    @cached_property
    def underlying(self) -> Floats:
        return self.form.underlying.values(self.reader)

    @cached_property
    def varying(self) -> Floats:
        """The part of `core` that changes over time."""
        baseline = self.block.baseline.shape[1]
        return self.core[:, baseline - sum(feature < baseline for feature in self.form.left_out) :]

    def lagged(self, values: Floats) -> Floats:
        """Each row's earlier `values`, which are (rows, columns), side by side. Before the first period they are zero."""
        block, lags = self.block, min(self.form.lags, self.block.periods - 1)
        lagged = np.zeros((block.rows, lags, values.shape[1]), np.float32)
        for lag in range(1, lags + 1):
            lagged[lag:, lag - 1] = values[:-lag]
            lagged[np.flatnonzero(block.period < lag), lag - 1] = 0
        return lagged.reshape(block.rows, lags * values.shape[1])

    @cached_property
    def _earlier_actions(self) -> Floats:
        return self.lagged(self.previous)

    @cached_property
    def memory(self) -> Floats:
        """Fading averages of earlier covariates, and of actions before the last.

        With k for what is kept,  memory[t] = k * memory[t - 1] + 2 * (1 - k) * latest[t - 1],  from 0 in the first period.
        """
        block, kept = self.block, self.form.memory
        latest = self.previous
        if self.core.shape[1] <= self.form.most_remembered:
            latest = np.hstack([self.varying, self.previous])
        return _cpu.fading_sums(latest, block.offsets, kept, 2 * (1 - kept))

    @cached_property
    def _of_periods(self) -> list[Floats]:
        """Tables with a row for each period: the intercept, the trend, indicators of runs of periods, of eras and of the first."""
        periods, form = self.block.periods, self.form
        period, bins = np.arange(periods)[:, None], min(periods, form.period_bins)
        trend = (period - (periods - 1) / 2) / (periods / 3.5)
        # With few periods each may have its own slopes. With many, only the first, where treatment starts.
        eras = period == np.arange(periods - 1 if periods <= form.few_periods else 1)
        tables = np.ones((periods, 1)), trend, period * bins // periods == np.arange(bins), eras, period == 0
        return [table.astype(np.float32) for table in tables]

    def pooled(self, node: Ints, sees: Sees, last_levels: bool = True) -> tuple[Design, Ints]:
        """Regressors for one model over all periods, and the `Group` of each. levels.py has its own `last_levels`."""
        block, form, schema = self.block, self.form, self.block.estimand.schema
        node, row = np.ascontiguousarray(node), block.candidate_row[node]
        period = block.period[row]
        intercept, trend, bins, eras, first = ([Inputs(table, period)] for table in self._of_periods)
        core, previous, found = ([Inputs(table, row)] for table in (self.core, self.previous, self.found))
        action = [] if sees == "history" else [Inputs(self._action, node)]
        sees_outcome = sees == "outcome" and not schema.survival
        outcome = [Inputs(outcome_features(block.as_input(block.outcome)), row)] if sees_outcome else []
        by_era = core + action + (previous if 2 < block.periods <= form.few_periods else [])
        several = schema.continuous or len(schema.treatments) > 1
        parts = [
            (Group.INTERCEPT, Regressors(intercept)),
            (Group.TREATMENTS, Regressors([*previous, *first, *action])),
            (Group.FEATURES, Regressors(core)),
            (Group.TREND, Regressors(trend)),
            (Group.FEATURES, Regressors(outcome)),
            (Group.PERIODS, Regressors(bins)),
            (Group.MEMORY, Regressors([Inputs(self.memory, row)])),
            (Group.BY_ERA, form.products(eras, by_era)),
            (Group.BY_LAST_ACTION, form.products(previous, core + trend)),
            (Group.BY_ACTION, form.products(action, core + previous + trend)),
            (Group.AMONG_ACTIONS, form.products(action, action if several else [])),
            (Group.CURVES, Regressors([Inputs(self.curves, row)])),
            (Group.FOUND, Regressors(found)),
            (Group.FOUND_BY_ACTION, form.products(action + previous, found)),
            (Group.LEVELS, Regressors([Inputs(self._levels, node)] if action else [])),
            (Group.LAST_LEVELS, Regressors([Inputs(self._last_levels, row)] if last_levels else [])),
        ]
        groups, regressors = zip(*parts, strict=True)
        return Design(len(node), regressors), np.repeat(groups, [own.columns for own in regressors])

    def per_period(self, node: Ints, index: Floats, earlier_index: Floats) -> list[Regressors]:
        """Regressors for a model of one period, scaled so that a common penalty falls hardest on the least likely.

        `index` is the fitted outcome's for every candidate, so whatever its model has found reaches every horizon.
        `earlier_index` is the rows' own, `lagged`.
        """
        row = self.block.candidate_row[node]
        action, core, previous = Inputs(self._action, node), Inputs(self.core, row), Inputs(self.previous, row)
        parts = [
            Regressors([action], scale=3),
            Regressors([core]),
            Regressors([previous], scale=2),
            Regressors([Inputs(self.memory, row)], scale=0.5),
            self.form.products([action], [core, previous, action], scale=0.5),
            Regressors([Inputs(self.curves, row)], scale=2),
            Regressors([Inputs(self.found, row), Inputs(self.underlying, row)]),
            Regressors([Inputs(self._levels, node)]),
        ]
        if self.form.lags:
            earlier = [Inputs(earlier_index, row), Inputs(self._earlier_actions, row)]
            parts.append(Regressors([Inputs(index[:, None], node), *earlier]))
        return parts
