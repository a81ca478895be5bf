"""A question put to a cohort: policies and horizons. It cuts the cohort into blocks of arrays."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from dltmle import limits
from dltmle.data.cohort import Cohort
from dltmle.data.decisions import find_period
from dltmle.data.population import Population
from dltmle.data.roles import EXIT, FRACTION, PERIOD
from dltmle.data.runs import FIRST, carried_forward
from dltmle.data.schema import Schema, joint_level
from dltmle.errors import InputError
from dltmle.estimand.block import Block
from dltmle.estimand.features import encode, encode_actions, feature_names
from dltmle.estimand.mechanisms import list_mechanisms
from dltmle.estimand.policy import read_policies
from dltmle.estimand.policy.assignment import Assignment
from dltmle.estimand.strata import Rows, fit_timing
from dltmle.estimand.timing import Timing
from dltmle.native.tables import Array

Horizons = str | Sequence[Any] | int | float | None
_PREVIOUS = "dltmle:previous:"
_ALL_HORIZONS_UP_TO, _GRID = 60, 24
# Rows times columns in one block, which keeps a block and its predictions to a few hundred megabytes.
_BLOCK_CELLS = 16_000_000


def choose_horizons(schema: Schema, wanted: Horizons) -> Array:
    """The periods to estimate at. By default every one with an outcome, or an even grid if those are very many."""
    seen = np.arange(len(schema.times)) if schema.survival else np.flatnonzero(schema.outcomes_seen)
    if wanted is None and len(seen) > _ALL_HORIZONS_UP_TO:
        return seen[np.linspace(-1, len(seen) - 1, _GRID + 1).round().astype(int)[1:]]
    if wanted is None or (isinstance(wanted, str) and wanted in ("all", "last")):
        return seen[-1:] if wanted == "last" else seen
    labels = wanted.split(",") if isinstance(wanted, str) else np.atleast_1d(np.array(wanted, object))
    periods = np.unique([find_period(schema.times, label, "--horizons", schema.time_name) for label in labels])
    if not len(periods):
        raise InputError("--horizons is empty. Give all, last, or times.")
    if len(unseen := np.setdiff1d(periods, seen)):
        raise InputError(
            f"--horizons: '{schema.outcome.name}' is never measured at {schema.time_name} = {schema.times[unseen[0]]}."
        )
    return periods


def _population(cohort: Cohort, by: str | None) -> Population:
    schema = cohort._schema
    roles, by = schema.roles, by or schema.roles.by
    if by and by not in [column.name for column in schema.baseline]:
        raise InputError(f"--by {by}: this cohort has no such baseline column. Read the data again with it.")
    weights, clusters, groups = (name and cohort._first_values(name) for name in (roles.weights, roles.cluster, by))
    if by and schema.kinds[by] == "yes/no":
        groups = cohort._first_values(by).replace_strict({0.0: "no", 1.0: "yes"})
    return Population.of(cohort.patients, weights=weights, clusters=clusters, groups=groups)


class Task:
    """What a learner is asked for. Learners read `horizons`, `mechanisms`, `policies`, `periods` and `stops`, and call `block`."""

    def __init__(
        self, cohort: Cohort, policies: Mapping[str, Any], horizons: Horizons = None, by: str | None = None
    ) -> None:
        if not isinstance(cohort, Cohort):
            raise InputError(f"Expected a Cohort, not a {type(cohort).__name__}. Make one with Cohort.from_long.")
        self.cohort, schema = cohort, cohort._schema
        self.schema = schema
        self.policies = read_policies(policies, schema)
        self.horizons = choose_horizons(schema, horizons)
        self.periods = int(self.horizons[-1]) + 1
        self.estimates = len(self.policies) * len(self.horizons)
        limits.enforce(self.estimates, limits.ESTIMATES, "Policies times horizons", "Choose fewer with --horizons.")
        self.population = _population(cohort, by)
        self.mechanisms = list_mechanisms(schema, self.policies, self.horizons)
        self.stops = any(mechanism.sees == "outcome" for mechanism in self.mechanisms)
        self.lengths = np.minimum(cohort._lengths, self.periods)
        # Each period's first horizon that is not before it, and its first that is after it.
        self.horizon_from, self.horizon_after = (
            np.searchsorted(self.horizons, np.arange(self.periods), side) for side in ("left", "right")
        )

        competing = schema.roles.competing_value
        ends = [0.0, 1.0] if schema.survival else [schema.outcome.low, schema.outcome.high]
        ends += [] if competing is None else [competing]
        self.low, self.high = (0.0, 1.0) if set(ends) <= {0, 1} else (min(ends), max(ends))
        self.span = self.high - self.low or 1.0
        self.competing_value = ((competing or 0.0) - self.low) / self.span if competing is not None else 0.0
        self._history = list(schema.covariates)
        if not schema.survival and any(schema.outcomes_seen[: self.periods - 1]):
            self._history.append(replace(schema.outcome, name=_PREVIOUS + schema.outcome.name))
        self.baseline_names = [name for column in schema.baseline for name in feature_names(column, varying=False)]
        self.covariate_names = [
            name.replace(_PREVIOUS, "previous ")
            for column in self._history
            for name in feature_names(column, varying=True)
        ]
        self.features = len(self.baseline_names) + len(self.covariate_names)
        limits.enforce(self.features, limits.FEATURES, "Features after coding text as indicators", "Group rare levels.")
        self._levels = None
        if not schema.continuous:
            combinations = list(itertools.product(*[column.levels or () for column in schema.treatments]))
            self._levels = encode_actions(
                pl.DataFrame(combinations, list(schema.roles.treatment), orient="row"), schema.treatments
            )
        options = len(self.policies) if self._levels is None else len(self._levels)
        per_row = (
            40
            + 3 * self.features
            + (min(options, len(self.policies)) + 2 * self.stops) * self.estimates
            + 3 * options * len(self.policies)
        )
        self.block_rows = max(self.periods, _BLOCK_CELLS // (per_row + (100 if schema.loss_follows_events else 0)))
        self.timing: Timing | None = None
        if schema.loss_follows_events:
            levels = 1 if self._levels is None else len(self._levels)
            self.strata, timing = fit_timing(self.periods, levels, self.population.mass, self._rows_for_timing)
            self.timing = timing if timing.reasons else None

    def _rows_for_timing(self) -> Iterator[Rows]:
        def features(raw: pl.DataFrame, frame: pl.DataFrame, period: Array) -> Array:
            baseline, covariates = self._features(raw, frame, period)
            return np.hstack([baseline[(period == 0).cumsum() - 1], covariates])

        for patients in self.pieces(np.arange(self.cohort.patients)):
            raw, frame, level = self._frames(patients)
            period, exit, fraction = (frame[name].to_numpy() for name in (PERIOD, EXIT, FRACTION))
            patient = patients[(period == 0).cumsum() - 1]
            yield Rows(patient, period, level, exit, fraction, functools.partial(features, raw, frame, period))

    def _features(self, raw: pl.DataFrame, frame: pl.DataFrame, period: Array) -> tuple[Array, Array]:
        """(patients, features) of the baseline, and (rows, features) of the covariates."""
        columns, starts = self.schema.baseline, np.flatnonzero(period == 0)
        baseline = np.zeros((len(starts), 0), np.float32)
        if columns:
            baseline = encode(frame.select(column.name for column in columns)[starts], columns)
        return baseline, encode(frame, self._history, raw, period)

    def pieces(self, patients: Array, rows: int | None = None) -> list[Array]:
        """The patients, in the order given, cut into even runs that each fit in one block. Each run is sorted."""
        ends = self.lengths[patients].cumsum()
        count = -(-int(ends[-1]) // (rows or self.block_rows)) if len(ends) else 0
        cuts = np.searchsorted(ends, np.arange(1, count) * (ends[-1] / count)) if count else []
        return [np.sort(piece) for piece in np.split(patients, cuts) if len(piece)]

    def _frames(self, patients: Array) -> tuple[pl.DataFrame, pl.DataFrame, Array]:
        schema = self.schema
        raw = self.cohort._rows(patients)
        if self.periods < len(schema.times):
            raw = raw.filter(pl.col(PERIOD) < self.periods)
        previous = pl.when(~FIRST).then(pl.col(schema.outcome.name).shift())
        raw = raw.with_columns(previous.alias(column.name) for column in self._history[len(schema.covariates) :])
        frame = raw.with_columns(carried_forward(column.name) for column in self._history if column.blanks)
        level = np.zeros(frame.height, np.int64) if schema.continuous else joint_level(frame, schema.treatments)
        return raw, frame, level

    def assignments(self, patients: Array) -> tuple[pl.DataFrame, pl.DataFrame, Array, list[Assignment]]:
        """The patients' rows as stored and with blanks carried forward, their treatment levels, and the policies' answers."""
        raw, frame, level = self._frames(patients)
        return raw, frame, level, [policy.assign(frame, level) for policy in self.policies]

    def block(self, patients: Array) -> Block:
        """The arrays of these patients, whose numbers must rise."""
        schema = self.schema
        raw, frame, level, assignments = self.assignments(patients)
        period, rows = frame[PERIOD].to_numpy().astype(np.int64), np.arange(frame.height)
        starts = np.flatnonzero(period == 0)
        if self._levels is None:
            observed = encode_actions(frame, schema.treatments)
            doses = np.stack([encode_actions(a.dose, schema.treatments) for a in assignments if a.dose is not None], 1)
            branching = (doses != observed[:, None]).any(2)
            options, actions = np.repeat(rows[:, None], len(assignments), 1), [observed, doses[branching]]
            shares = [np.broadcast_to(own, options.shape) for own in np.eye(len(assignments))]
        else:
            shares = [a.share for a in assignments if a.share is not None]
            branching = np.sum(shares, axis=0) > 0
            branching[rows, level] = False
            options, actions = np.full(branching.shape, -1), [self._levels[level], self._levels[branching.nonzero()[1]]]
            options[rows, level] = rows
        options[branching] = len(rows) + np.arange(len(actions[1]))
        baseline, covariates = self._features(raw, frame, period)
        return Block(
            task=self,
            patients=patients,
            offsets=np.append(starts, len(rows)),
            period=period,
            exit=frame[EXIT].to_numpy(),
            outcome=(frame[schema.outcome.name].to_numpy() - self.low) / self.span,
            level=level,
            baseline=baseline,
            covariates=covariates,
            candidate_row=np.append(rows, branching.nonzero()[0]),
            action=np.vstack(actions),
            options=options,
            shares=shares,
            inflows=[assignment.inflow for assignment in assignments],
            fraction=frame[FRACTION].to_numpy() if FRACTION in frame.columns else None,
        )
