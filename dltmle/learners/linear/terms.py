"""The regressors of the linear path."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.estimand.block import Block
from dltmle.estimand.features import outcome_features
from dltmle.estimand.mechanisms import Sees
from dltmle.learners.bayes import FIXED
from dltmle.learners.linear.form import Form
from dltmle.learners.search.rare import features_by_row, reader_of
from dltmle.learners.search.signals import Reader

SURE_GROUPS = (FIXED, 1, 8)  # of `Terms.pooled`: the treatments, the periods, and the terms that the search has found


def _no_columns(rows: int) -> Floats:
    return np.zeros((rows, 0), np.float32)


def curvature_scores(form: Form, features: Floats, residual: Floats, variance: Floats) -> Floats:
    """For each feature, the chi-squared score statistic for adding its ramps to a fit that has it as a straight line."""
    scores = np.zeros(features.shape[1])
    if not residual.any():
        return scores
    dispersion = residual @ residual / variance.sum()
    for index, feature in enumerate(map(np.ascontiguousarray, features.T)):
        x = np.hstack([np.ones((len(residual), 1)), feature[:, None], form.ramps(feature[:, None])])
        information, score = (x.T * variance) @ x, residual @ x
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
        self.core = np.delete(self.features, form.left_out, 1) if form.left_out else self.features
        self.curves = form.ramps(self.core[:, list(form.bent)])
        self.previous = block.previous_action[:, :-1]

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

    def lagged(self, values: Floats, row: Ints) -> Floats:
        """These rows' earlier `values`, which are (rows, columns), side by side. Before the first period they are zero."""
        period, lags = self.block.period[row], range(1, min(self.form.lags, self.block.periods - 1) + 1)
        return np.hstack(
            [_no_columns(len(row))] + [values[row - lag * (period >= lag)] * (period >= lag)[:, None] for lag in lags]
        )

    @cached_property
    def memory(self) -> Floats:
        """Fading averages of earlier covariates, and of actions before the last."""
        block, kept = self.block, self.form.memory
        latest = self.previous
        if self.core.shape[1] <= self.form.most_remembered:
            latest = np.hstack([self.varying, self.previous])
        memory = np.zeros(latest.shape, latest.dtype)
        for rows in block.rows_by_period[1:]:
            memory[rows] = kept * memory[rows - 1] + 2 * (1 - kept) * latest[rows - 1]
        return memory

    def pooled(self, node: Ints, sees: Sees, censors: bool = False) -> tuple[Floats, Ints]:
        """Regressors for one model over all periods, and the prior group of each.

        Censoring often climbs steeply with time. In one group with the covariates, that trend would loosen their prior.
        """
        block, form, periods, schema = self.block, self.form, self.block.periods, self.block.estimand.schema
        row, nothing = block.candidate_row[node], _no_columns(len(node))
        period, core, previous = block.period[row], self.core[row], self.previous[row]
        action = nothing if sees == "history" else block.action[node]
        trend = ((period - (periods - 1) / 2) / (periods / 3.5)).astype(np.float32)[:, None]
        outcome = outcome_features(block.outcome[row]) if sees == "outcome" and not schema.survival else nothing
        bins = min(periods, form.period_bins)
        # With few periods each may have its own slopes. With many, only the first, where treatment starts.
        eras = (period[:, None] == np.arange(periods - 1 if periods <= form.few_periods else 1)).astype(np.float32)
        fixed = [np.ones((len(row), 1), np.float32), block.previous_action[row], action]
        learned = [
            np.hstack([core, trend, outcome]),
            np.eye(bins, dtype=np.float32)[period * bins // periods],
            self.memory[row],
            form.products(eras, core, action, previous if 2 < periods <= form.few_periods else nothing),
            form.products(previous, core, trend),
            form.products(action, core, previous, trend),
            form.products(action, action) if schema.continuous or len(schema.treatments) > 1 else nothing,
            self.curves[row],
            self.found[row],
            form.products(np.hstack([action, previous]), self.found[row]),
        ]
        groups = [FIXED] * sum(part.shape[1] for part in fixed)
        groups += [group for group, part in enumerate(learned) for _ in range(part.shape[1])]
        if censors:
            groups[groups.count(FIXED) + core.shape[1]] = FIXED
        return np.hstack(fixed + learned), np.array(groups)

    def per_period(self, node: Ints, index: Floats) -> Floats:
        """Regressors for a model of one period, scaled so that a common penalty falls hardest on the least likely.

        `index` is the fitted outcome's for every candidate, so whatever its model has found reaches every horizon.
        """
        row, action = self.block.candidate_row[node], self.block.action[node]
        core, previous = self.core[row], self.previous[row]
        interactions = self.form.products(action, core, previous, action)
        parts = [3 * action, core, 2 * previous, 0.5 * self.memory[row], 0.5 * interactions, 2 * self.curves[row]]
        parts += [self.found[row], self.underlying[row]]
        if self.form.lags:
            parts += [index[node, None], self.lagged(index[:, None], row), self.lagged(self.previous, row)]
        return np.hstack(parts, dtype=np.float32)
