"""Who enters, and when. It counts who is left out, and by which clause.

With K the last horizon, a trial starts in a period in which the patient is at risk and eligible, treatment is decided,
and K periods of the study are left. Each patient enters the first such trial, or every one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from dltmle.arrays import Flags, Ints
from dltmle.data.cohort import Cohort
from dltmle.data.complaints import tidy_number
from dltmle.data.part import part_of_cohort
from dltmle.data.roles import PERIOD
from dltmle.data.schema import Schema
from dltmle.data.trajectories import completes_period
from dltmle.errors import DataError, Notice, OptionError, counted, listed
from dltmle.estimand.definition import ALL_HORIZONS_UP_TO, Horizons, choose_horizons
from dltmle.estimand.eligibility import Eligibility
from dltmle.estimand.mechanisms import decided_periods
from dltmle.estimand.policy.patterns import unmatched_patterns
from dltmle.estimand.trials import Trials
from dltmle.runtime.crew import Crew

FIRST, EVERY = "first", "every"
_AT_RISK = "at risk in the table"
_BY_NUMBER = "follow-up period"
_MANY_WITHOUT_ROOM = 0.1  # of the patients who are otherwise eligible


@dataclass(frozen=True)
class Enrolment:
    cohort: Cohort  # of those who enter
    trials: Trials
    flow: pl.DataFrame  # the patients and the patient-periods that each step leaves out, and that remain
    as_read: Schema
    notes: list[Notice]
    warnings: list[Notice]

    @property
    def count(self) -> int:
        """Of trials, over all patients."""
        return int(self.flow["periods"][-1])


@dataclass(frozen=True)
class _Shard:
    """Of its rows."""

    period: Ints
    failed: Ints  # the position of the first clause that is not met, or the number of clauses
    blank: Ints  # for each clause, how many rows a blank left out there
    completed: int  # the periods up to the last that an eligible patient completes with an outcome


def _patient(period: Ints) -> Ints:
    return (period == 0).cumsum() - 1


def _read(rule: Eligibility | None, cohort: Cohort, shard: int) -> _Shard:
    rows = cohort._shards.loaders[shard]()
    period, clauses = rows[PERIOD].to_numpy().astype(np.int16), rule.met(rows).get_columns() if rule else []
    failed, blank = np.full(rows.height, len(clauses), np.int16), np.zeros(len(clauses), int)
    for position, met in enumerate(clauses):
        still_in = failed == len(clauses)
        blank[position] = np.count_nonzero(still_in & met.is_null().to_numpy())
        failed[still_in & ~met.fill_null(False).to_numpy()] = position
    patient = _patient(period)
    ever = np.bincount(patient, failed == len(clauses))[patient] > 0
    completes = rows.select(completes_period(cohort._schema.roles, rows.columns)).to_series().to_numpy()
    return _Shard(period, failed, blank, int(period[ever & completes].max(initial=-1)) + 1)


def _firsts(starts: Flags, period: Ints) -> Flags:
    rows, first = np.flatnonzero(starts), np.zeros(len(starts), bool)
    first[rows[np.diff(_patient(period)[rows], prepend=-1) > 0]] = True
    return first


class _Funnel:
    """The rows in which a trial may still start, and a record of each step that narrowed them."""

    def __init__(self, shards: list[_Shard], source: str) -> None:
        self.shards, self._source = shards, source
        self.starts = [np.ones(len(own.period), bool) for own in shards]
        self._steps = [(_AT_RISK, *self._counts())]

    def _counts(self) -> tuple[int, int]:
        pairs = zip(self.starts, self.shards, strict=True)
        patients = sum(int(_firsts(starts, own.period).sum()) for starts, own in pairs)
        return patients, sum(map(np.count_nonzero, self.starts))

    def narrow(self, step: str, kept: list[Flags], advice: str = "", always: bool = False) -> None:
        """A step that leaves nobody out is recorded only if it is to be `always`."""
        self.starts = [starts & own for starts, own in zip(self.starts, kept, strict=True)]
        patients, periods = self._counts()
        if patients < 2:
            before = "; ".join(f"{name}: {counted(count, 'patient')}" for name, count, _ in self._steps)
            raise DataError(
                f"{self._source}: {counted(patients, 'patient')} left after '{step}' ({before}). {advice}".strip()
            )
        if always or periods < self._steps[-1][2]:
            self._steps.append((step, patients, int(periods)))

    def to_periods(self, step: str, allowed: Flags, advice: str) -> None:
        self.narrow(step, [allowed[own.period] for own in self.shards], advice)

    def by_period(self, periods: int, firsts_only: bool) -> Ints:
        counts = np.zeros(periods, int)
        for starts, own in zip(self.starts, self.shards, strict=True):
            counts += np.bincount(own.period[_firsts(starts, own.period) if firsts_only else starts], minlength=periods)
        return counts

    @property
    def patients(self) -> int:
        return self._steps[-1][1]

    def table(self) -> pl.DataFrame:
        return _flow(self._steps)


def _flow(steps: list[tuple[str, int, int]]) -> pl.DataFrame:
    table = pl.DataFrame(steps, {"step": pl.String, "patients": pl.Int64, "periods": pl.Int64}, orient="row")
    left_out = {f"{name}_left_out": -pl.col(name).diff().fill_null(0) for name in ("patients", "periods")}
    return table.with_columns(**left_out).select("step", "patients_left_out", "patients", "periods_left_out", "periods")


def flow_of_everyone(cohort: Cohort) -> pl.DataFrame:
    """Where there is no eligibility rule."""
    return _flow([(_AT_RISK, cohort.patients, cohort._schema.rows_at_risk)])


def _since_time_zero(schema: Schema, periods: int) -> Schema:
    """Periods of one width go by time, and others by their number."""
    ends = np.array(schema.ends[:periods])
    by_time = ends[0] not in (0, 1) and np.allclose(np.diff(ends, prepend=0), ends[0])
    labels = [tidy_number(end) for end in ends] if by_time else list(range(1, periods + 1))
    name = "follow-up time" if by_time else _BY_NUMBER
    return replace(schema, times=labels, time_name=name, ends=ends.tolist(), outcomes_seen=[1] * periods)


def _default_length(starts: Ints, periods: int, which: str) -> int:
    """The most periods for which at least half of the `starts`, which are counted by period, leave room."""
    median = int(np.searchsorted(starts.cumsum(), starts.sum() / 2))
    if not starts[1:].any():
        return periods
    return max(1, min(periods - median, ALL_HORIZONS_UP_TO, -(-periods // 2) if which == EVERY else periods))


def _leave_room(
    funnel: _Funnel, schema: Schema, clock: Schema, which: str, horizons: Horizons
) -> tuple[Ints, list[Notice]]:
    """Narrows the starts to those from which every horizon can be seen. Returns the horizons, and a note on a default."""
    periods, every_period, notes = len(clock.times), np.arange(len(schema.times)), []
    if horizons is None or (isinstance(horizons, str) and horizons in ("all", "last")):
        starts = funnel.by_period(len(schema.times), firsts_only=which == FIRST)
        asked = np.array([_default_length(starts, periods, which) - 1])
        if starts[1:].any():
            message = f"Each trial is followed to {clock.time_name} = {clock.times[asked[-1]]}, and starts only where the study leaves room for that. --horizons chooses another length, and with it which trials count."
            notes.append(Notice("trial_length", message))
    else:
        asked = choose_horizons(clock, horizons)
    last = clock.times[asked[-1]]
    funnel.to_periods(f"room for a horizon of {last}", every_period + asked[-1] < periods, "Choose an earlier horizon.")
    if schema.measured:
        seen = np.pad(schema.outcomes_seen, (0, periods)) > 0
        measured = seen[every_period[:, None] + asked].all(1)
        funnel.to_periods(
            f"'{schema.outcome.name}' is measured at each horizon", measured, "Choose others with --horizons."
        )
    return asked, notes


def _blank_notes(rule: Eligibility, shards: list[_Shard]) -> list[Notice]:
    counts = np.sum([own.blank for own in shards], axis=0)
    blanks = [f"'{clause}' in {counted(int(n), 'period')}" for clause, n in zip(rule.clauses, counts, strict=True) if n]
    message = f"A clause that a blank leaves open is not met, as with lag() in a first row: {listed(blanks)}."
    return [Notice("eligibility_blank", message)] if blanks else []


def _clock_of_trials(schema: Schema, clock: Schema, starts: Ints, length: int) -> Schema:
    """`starts` are the periods in which some trial does. A measured outcome has a horizon only where all of them see it."""
    seen = np.array(schema.outcomes_seen)[starts[:, None] + np.arange(length)].min(0)
    numbered = starts.any() and clock.time_name == _BY_NUMBER  # uneven periods have no one length
    ends = [float(label) for label in clock.times] if numbered else clock.ends
    return replace(
        schema, times=clock.times[:length], time_name=clock.time_name, ends=ends[:length], outcomes_seen=seen.tolist()
    )


def enrol(
    cohort: Cohort, eligible: str | None, trials: str | None, horizons: Horizons, threads: int
) -> Enrolment | None:
    """Options that are given here come before the cohort's own. It is None if there are neither."""
    schema = cohort._schema
    eligible, trials = schema.roles.eligible if eligible is None else eligible, trials or schema.roles.trials
    if eligible is None and trials is None:
        return None
    if not isinstance(eligible, str | None) or trials not in (FIRST, EVERY, None):
        raise OptionError(f"--eligible must be a rule as text, and --trials must be {FIRST} or {EVERY}.")
    rule, which = None if eligible is None else Eligibility(eligible, schema), trials or FIRST
    shards = cohort._over_shards(partial(_read, rule, cohort), Crew(threads))
    funnel = _Funnel(shards, schema.source)
    for position, clause in enumerate(rule.clauses if rule else ()):
        funnel.narrow(clause, [own.failed > position for own in shards], "Check the rule of --eligible.", always=True)
    advice = (
        "A treatment that nobody changes counts as decided only at the start. --treatment-times names other periods."
    )
    funnel.to_periods("treatment is decided", decided_periods(schema), advice)
    if not (periods := max(own.completed for own in shards)):
        raise DataError(f"{schema.source}: no eligible patient completes a period with an outcome.")

    clock, otherwise_eligible = _since_time_zero(schema, periods), funnel.patients
    asked, notes = _leave_room(funnel, schema, clock, which, horizons)
    if which == FIRST:
        firsts = [_firsts(starts, own.period) for starts, own in zip(funnel.starts, shards, strict=True)]
        funnel.narrow("the patient's first such period", firsts)
    starts = np.flatnonzero(funnel.by_period(len(schema.times), firsts_only=False))
    length = int(asked[-1]) + 1
    part = Cohort(
        *part_of_cohort(schema, cohort._shards, funnel.starts, int(starts[-1]) + length, threads), cohort._origin
    )

    warnings = unmatched_patterns("--eligible", rule.patterns, schema) if rule else []
    if (without_room := otherwise_eligible - funnel.patients) > _MANY_WITHOUT_ROOM * otherwise_eligible:
        message = f"{counted(without_room, 'patient')} of {otherwise_eligible:,} become eligible only where the last horizon cannot be seen, and are left out. The answer is for the others. An earlier horizon keeps more."
        warnings.append(Notice("no_room", message))
    design = Trials(eligible, which, _clock_of_trials(part._schema, clock, starts, length), int(starts[-1]))
    return Enrolment(
        part, design, funnel.table(), schema, [*(_blank_notes(rule, shards) if rule else ()), *notes], warnings
    )
