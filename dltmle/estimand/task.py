"""An estimand put to a cohort. It cuts the cohort into blocks of arrays."""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from dltmle.arrays import Flags, Floats, Ints
from dltmle.data.cohort import Cohort, require_cohort
from dltmle.data.population import Population
from dltmle.data.roles import EXIT, FRACTION, RECURRED, STARTS
from dltmle.data.trajectories import Exit, is_loss
from dltmle.estimand.block import Block, Endings
from dltmle.estimand.candidates import of_doses, of_levels
from dltmle.estimand.definition import Estimand, Horizons
from dltmle.estimand.enrolment import Enrolment, enrol
from dltmle.estimand.factored import level_features, of_factors, option_count
from dltmle.estimand.history import Features, History
from dltmle.estimand.known import known_probability
from dltmle.estimand.mechanisms import Mechanism
from dltmle.estimand.policy.assignment import Policy
from dltmle.estimand.strata import Rows, Strata, fit_timing
from dltmle.estimand.timing import Timing, moments
from dltmle.estimand.trials import since_first_start

# Rows times columns in one block, which keeps a block and its predictions to a few hundred megabytes.
BLOCK_CELLS = 16_000_000


@dataclass(frozen=True, eq=False, init=False)
class Task:
    """What a learner is asked for. Learners read `horizons`, `mechanisms`, `policies`, `periods` and `stops`, and call `block`."""

    cohort: Cohort  # with an eligibility rule, of those who enter
    estimand: Estimand
    enrolment: Enrolment | None

    def __init__(
        self,
        cohort: Cohort,
        policies: Mapping[str, Any],
        horizons: Horizons = None,
        *,
        treatment_probability: str | float | None = None,
        enrolment: Enrolment | None = None,
    ) -> None:
        enrolment = enrolment or enrol(require_cohort(cohort), None, None, horizons, threads=1)
        cohort, trials = (enrolment.cohort, enrolment.trials) if enrolment else (cohort, None)
        object.__setattr__(self, "cohort", cohort)
        object.__setattr__(
            self, "estimand", Estimand.of(cohort._schema, policies, horizons, treatment_probability, trials)
        )
        object.__setattr__(self, "enrolment", enrolment)

    @property
    def policies(self) -> list[Policy]:
        return self.estimand.policies

    @property
    def horizons(self) -> Ints:
        return self.estimand.horizons

    @property
    def mechanisms(self) -> list[Mechanism]:
        return self.estimand.mechanisms

    @property
    def periods(self) -> int:
        return self.estimand.periods

    @property
    def stops(self) -> bool:
        return self.estimand.stops

    @property
    def population(self) -> Population:
        return self.cohort._population

    @functools.cached_property
    def population_of_trials(self) -> Population:
        """Each patient counts once for each of their trials."""
        if not self.estimand.rolls:
            return self.population
        pairs = zip(self.cohort._shards, self.cohort._offsets, strict=True)
        counts = [np.add.reduceat(frame[STARTS].to_numpy(), offsets[:-1], dtype=int) for frame, offsets in pairs]
        return replace(self.population, mass=self.population.mass * np.concatenate(counts))

    def starts(self, history: History) -> Flags | None:
        return history.stored[STARTS].to_numpy() if self.estimand.rolls else None

    @functools.cached_property
    def features(self) -> Features:
        return Features.of(self.estimand.schema, self.periods)

    @functools.cached_property
    def lengths(self) -> Ints:
        """Each patient's rows, up to the last horizon."""
        return np.minimum(self.cohort._lengths, self.periods)

    @property
    def options(self) -> int:
        """How many actions a row has to choose from."""
        if self.estimand.schema.factored:
            return sum(map(option_count, self.policies)) + len(self.estimand.partial_actions)
        return len(self.policies) if self.features.level_actions is None else len(self.features.level_actions)

    @functools.cached_property
    def cells_of_policies(self) -> int:
        """For each row, beside its features and its predictions."""
        cells, schema = 40 + 3 * self.options * len(self.policies), self.estimand.schema
        if schema.factored:  # each option's action, and each policy's laws and inflow
            cells += 2 * (1 + self.options) * sum(level_features(column).shape[1] for column in schema.treatments)
            factors = [factor for policy in self.policies for factor in policy.factors]
            cells += 6 * sum(math.prod(factor.sizes(schema)) for factor in factors)
        return cells

    @functools.cached_property
    def block_rows(self) -> int:
        branches = self.options if self.estimand.schema.factored else min(self.options, len(self.policies))
        predictions = (branches + 2 * self.stops) * self.estimand.estimates
        cells = self.cells_of_policies + 3 * len(self.features.names) + predictions
        cells += round(12 * self.estimand.schema.codes_in_a_row)
        if self.estimand.schema.loss_follows_events:
            cells += 100
        return max(self.periods, BLOCK_CELLS // cells)

    @property
    def timing(self) -> Timing | None:
        """When in their periods patients leave, where that matters."""
        return self._strata_and_timing[1] if self._strata_and_timing else None

    @functools.cached_property
    def _strata_and_timing(self) -> tuple[Strata, Timing] | None:
        if not self.estimand.schema.loss_follows_events:
            return None

        def batches() -> Iterator[Rows]:
            for patients in self.pieces(np.arange(self.cohort.patients)):
                history = self.history(patients)
                exit, fraction = history.stored[EXIT].to_numpy(), history.stored[FRACTION].to_numpy()
                features = functools.partial(self.features.by_row, history)
                rows = Rows(patients[history.patient], history.period, history.level, exit, fraction, features)
                starts = self.starts(history)
                yield rows if starts is None else rows.among(since_first_start(starts, history.period))

        levels = 1 if self.features.level_actions is None else len(self.features.level_actions)
        strata, timing = fit_timing(self.periods, levels, self.population.mass, batches)
        return (strata, timing) if timing.reasons else None

    def pieces(self, patients: Ints, rows: int | None = None, lengths: Ints | None = None) -> list[Ints]:
        """The patients, in the order given, cut into even runs that each fit in one block. Each run is sorted.

        `lengths` has the rows of every patient of the cohort, if not all of their rows are wanted.
        """
        if not len(patients):
            return []
        ends = (self.lengths if lengths is None else lengths)[patients].cumsum()
        count = -(-int(ends[-1]) // (rows or self.block_rows))
        cuts = np.searchsorted(ends, np.arange(1, count) * (ends[-1] / count))
        return [np.sort(piece) for piece in np.split(patients, cuts) if len(piece)]

    def history(self, patients: Ints, lengths: Ints | None = None) -> History:
        return self.features.history(
            self.cohort._rows(patients, (self.lengths if lengths is None else lengths)[patients])
        )

    def block(self, patients: Ints) -> Block:
        """The arrays of these patients, whose numbers must rise."""
        return self._everyone.part(patients) if self._everyone else self.block_of_first_rows(patients)

    @functools.cached_property
    def _everyone(self) -> Block | None:
        """A cohort that fits in one block is read and coded once, and not a dozen times for each fold."""
        return (
            self.block_of_first_rows(np.arange(self.cohort.patients)) if self.lengths.sum() <= self.block_rows else None
        )

    def block_of_first_rows(self, patients: Ints, lengths: Ints | None = None) -> Block:
        """As for `pieces`. A patient's last row here may then say that another follows, so this is only for predicting."""
        cluster = self.population.cluster
        clusters = None if cluster is None else cluster[patients]
        return self._block(self.history(patients, lengths), patients, self.population.mass[patients], clusters)

    def block_of_new_patients(self, rows: pl.DataFrame) -> Block:
        """From one row for each, with the columns that the cohort stores."""
        return self._block(self.features.history(rows), np.arange(rows.height), np.ones(rows.height), None)

    def _block(self, history: History, patients: Ints, mass: Floats, clusters: Ints | None) -> Block:
        estimand, schema, frame = self.estimand, self.estimand.schema, history.carried
        assignments = [policy.assign(frame, history.levels) for policy in self.policies]
        if schema.factored:
            candidates = of_factors(estimand, history, assignments)
        elif self.features.level_actions is None:
            candidates = of_doses(estimand, history, assignments)
        else:
            candidates = of_levels(history.level, self.features.level_actions, assignments)
        patient, exit, known = history.patient, frame[EXIT].to_numpy(), estimand.treatment_probability
        baseline, covariates = self.features.baseline(history), self.features.covariates(history)
        outcome = (frame[schema.outcome.name].to_numpy() - estimand.low) / estimand.span
        starts, endings = self.starts(history), None
        if self._strata_and_timing:
            (strata, timing), fraction = self._strata_and_timing, frame[FRACTION].to_numpy()
            stratum = strata.of(history.period, history.level, lambda: np.hstack([baseline[patient], covariates]))
            endings = Endings(moments(stratum, fraction, exit), timing)
            if RECURRED in frame.columns:
                at = moments(stratum, frame[RECURRED].to_numpy(), np.full(len(exit), Exit.EVENT))
                endings = replace(endings, events=np.nan_to_num(outcome), event_moment=at)
        return Block(
            offsets=history.offsets,
            period=history.period,
            exit=exit,
            outcome=np.where(is_loss(exit), np.nan, outcome) if schema.recurrent else outcome,
            fraction=frame[FRACTION].to_numpy() if FRACTION in frame.columns else None,
            horizons=estimand.horizons,
            stops=estimand.stops,
            competing_value=estimand.competing_value,
            recurrent=schema.recurrent,
            last_start=estimand.periods - estimand.length,
            starts=starts,
            estimand=estimand,
            patients=patients,
            mass=mass[patient] if starts is None else mass[patient] * since_first_start(starts, history.period),
            level=history.level,
            levels=history.levels,
            baseline=baseline,
            covariates=covariates,
            inflows=[assignment.inflow for assignment in assignments],
            known_probability=None if known is None else known_probability(schema, known, history.stored),
            endings=endings,
            codes=self.features.codes(history),
            clusters=clusters,
            meets={index: own.meets for index, own in enumerate(assignments) if own.meets is not None},
            **vars(candidates),
        )
