"""Applies every policy to every patient before any fitting, to refuse a bad rule early and to count who follows it."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Flags, Ints, Numbers, in_columns, row_sums
from dltmle.data.fingerprint import joined
from dltmle.data.roles import EXIT
from dltmle.data.schema import level_index
from dltmle.data.trajectories import is_loss
from dltmle.errors import Notice, counted
from dltmle.estimand.doses import ExactDoses
from dltmle.estimand.following import could_be_followed, reached_rows, strides
from dltmle.estimand.history import History
from dltmle.estimand.known import KnownCheck, known_probability
from dltmle.estimand.policy.assignment import Assignment, Policy
from dltmle.estimand.policy.patterns import unmatched_patterns
from dltmle.estimand.switches import Switches
from dltmle.estimand.task import BLOCK_CELLS, Task
from dltmle.runtime.crew import Crew

# A shift always carries the most extreme few doses past the observed range.
_OUTSIDE_SHARE = 0.01


@dataclass(frozen=True)
class Adherence:
    """Of the policies that were asked for, by periods since time zero. A patient counts once for each of their trials."""

    followers: Ints  # (policies, periods): uncensored, with every action so far possible under the policy
    impossible: Flags  # (policies, periods): the policy has by then asked for a switch that nobody ever makes
    digests: list[str]  # of what each policy assigns in every row, which is what a fit depends on
    warnings: list[Notice]
    reach: Ints  # (patients,): how many of each one's rows come before they have left every policy, and that row too


def _assigned_bytes(policy: Policy, assignment: Assignment, level: Ints) -> bytes:
    """Row after row, so that a digest does not depend on where blocks end. Float32 drops one machine's own rounding."""
    parts: list[Numbers] = [] if assignment.meets is None else [assignment.meets]
    if (probability := assignment.probability) is not None:
        # A rule that ignores the natural treatment gives the observed one with the same chance whatever that is.
        unmodified = np.broadcast_to(in_columns(probability, level)[:, None], probability.shape)
        parts += [probability, unmodified if assignment.inflow is None else assignment.inflow]
    elif assignment.laws is not None:
        parts += assignment.laws if assignment.inflow is None else [*assignment.laws, assignment.inflow]
    if assignment.dose is not None:
        for column in policy.schema.treatments:
            dose = assignment.dose[column.name]
            parts.append(level_index(dose, column.levels) if column.levels else dose.to_numpy())
    columns = [column for part in parts for column in part.reshape(len(level), -1).T]
    return np.stack(columns, 1, dtype=np.float32).tobytes()


def _where(task: Task, counts: Ints) -> str:
    clock = task.estimand.clock
    return f"{counted(int(counts.sum()), 'row')}, first at {clock.time_name} = {clock.times[np.flatnonzero(counts)[0]]}"


def _support_warnings(task: Task, outside: Ints, rows: int) -> list[Notice]:
    continuous = task.estimand.schema.continuous
    what = "a dose outside the observed range" if continuous else "a treatment that nobody had in that period"
    return [
        Notice(
            "outside_support",
            f"'{policy.name}' asks for {what} in {_where(task, counts)}. The estimate extrapolates there. Limit the rule to what was observed, or choose an earlier horizon.",
        )
        for policy, counts in zip(task.estimand.asked_policies, outside, strict=True)
        if counts.sum() > _OUTSIDE_SHARE * rows * continuous
    ]


def _switch_warnings(task: Task, impossible: Flags, columns: list[str]) -> list[Notice]:
    schema, clock, warnings = task.estimand.schema, task.estimand.clock, []
    for policy, periods, column in zip(task.estimand.asked_policies, impossible, columns, strict=True):
        if periods.any():
            advice = "Choose a rule that keeps to what patients do"
            if len(schema.decided[column]) == 1:
                advice = f"To apply the rule at the start alone, add --treatment-times {schema.times[schema.decided[column][0]]}"
            warnings.append(
                Notice(
                    "no_followers",
                    f"Policy '{policy.name}': from {clock.time_name} = {clock.times[periods.argmax()]} it asks patients to leave a level of '{column}' that nobody in the data ever leaves, so nobody can follow it there. The estimate extrapolates, and any interval spans all that the data leave possible. {advice}",
                )
            )
    return warnings


def _held_warnings(task: Task, overruled: Ints) -> list[Notice]:
    return [
        Notice(
            "rule_not_applied",
            f"Policy '{policy.name}' acts only in the periods where treatment is decided, and the treatment is kept in between. Its rule would have changed it in {_where(task, counts)}. --treatment-times sets those periods.",
        )
        for policy, counts in zip(task.estimand.asked_policies, overruled, strict=True)
        if counts.any() and not task.estimand.schema.roles.treatment_times
    ]


def _pattern_warnings(task: Task) -> list[Notice]:
    warnings = []
    for policy in task.estimand.asked_policies:
        patterns = [pair for choice in policy.choices for pair in choice.patterns]
        warnings += unmatched_patterns(f"Policy '{policy.name}'", patterns, task.estimand.schema)
    return warnings


def _outside_support(policy: Policy, history: History, assignment: Assignment) -> Flags:
    """The rows in which the policy asks for a dose, or a level in that period, that nobody had."""
    schema, outside = policy.schema, np.zeros(len(history.level), bool)
    if assignment.dose is not None:
        for column in (column for column in schema.treatments if column.levels is None):
            dose = assignment.dose[column.name]
            outside |= ((dose < column.low) | (dose > column.high)).fill_null(False).to_numpy()
    elif assignment.laws is not None and policy.odds is None:
        laws = assignment.laws if assignment.probability is None else [assignment.probability]
        for law, counts in zip(laws, schema.column_counts or [schema.level_counts], strict=True):
            if (unseen := np.array(counts) == 0).any():
                outside |= row_sums(law * unseen.take(history.period, 0)) > 0
    return outside


class _Findings:
    """Of one shard, or of several together."""

    def __init__(self, task: Task) -> None:
        schema, known, shape = (
            task.estimand.schema,
            task.estimand.treatment_probability,
            (len(task.estimand.courses), task.estimand.length),
        )
        self.followers, self.outside, self.overruled = np.zeros((3, *shape), int)
        self.switches = None if schema.continuous else Switches(schema, *shape)
        self.known_check = None if known is None else KnownCheck(schema, known, len(task.policies))
        self.exact_doses = ExactDoses(len(task.policies))
        self.reach: list[Ints] = []

    def add(self, task: Task, history: History, assignments: list[Assignment]) -> None:
        period, level, starts, ages = history.period, history.level, task.starts(history), task.estimand.length
        uncensored, reached_by_any = ~is_loss(history.stored[EXIT].to_numpy()), np.full(len(period), starts is not None)
        if self.switches:
            self.switches.add_observed(period, history.levels)
        if self.known_check:
            stated = known_probability(task.estimand.schema, self.known_check.source, history.stored)
            self.known_check.add_observed(period, level, stated)
        for policy, course in enumerate(task.estimand.courses):
            follows, outside = {}, {}
            for phase in course:
                own = assignments[phase]
                self.exact_doses.add(phase, task.policies[phase], history, own)
                follows[phase] = uncensored & could_be_followed(level, own.meets, own.inflow, own.probability)
                outside[phase] = _outside_support(task.policies[phase], history, own)
            reached = reached_rows(follows, period, starts, ages)
            stretches: list[tuple[int, Ints, Ints]]  # each a phase, its rows, and their ages
            if starts is None:
                reached_by_any |= reached[policy]
                stretches = [(policy, np.flatnonzero(reached[policy]), period[reached[policy]])]
            else:
                stretches = [
                    (own.phase, own.rows, np.full(len(own.rows), own.age))
                    for own in strides(follows, period, starts, ages)
                ]
            for phase, rows, age in stretches:
                own, later = assignments[phase], period[rows] > 0
                for counts, holds in (
                    (self.followers, follows[phase]),
                    (self.outside, outside[phase]),
                    (self.overruled, own.overruled),
                ):
                    counts[policy] += np.bincount(age[holds[rows]], minlength=ages)
                # An odds multiplier never asks for what has no chance.
                if self.switches and own.laws is not None and task.policies[phase].odds is None:
                    self.switches.add_policy(policy, rows[later], age[later], history.levels, own.laws)
            for phase in course if self.known_check else ():
                assert self.known_check
                self.known_check.add_policy(
                    phase, task.policies[phase], history, assignments[phase], stated, reached[phase]
                )
        self.reach.append(np.add.reduceat(reached_by_any, history.offsets[:-1], dtype=np.int32))

    def absorb(self, later: _Findings) -> None:
        self.followers += later.followers
        self.outside += later.outside
        self.overruled += later.overruled
        self.reach += later.reach
        self.exact_doses.absorb(later.exact_doses)
        if self.switches and later.switches:
            self.switches.absorb(later.switches)
        if self.known_check and later.known_check:
            self.known_check.absorb(later.known_check)


def _digests(task: Task, patients: Ints, findings: _Findings | None = None) -> list[str]:
    """Applies every policy to these patients, and adds what it sees to the `findings`."""
    digests = [hashlib.sha256(repr(policy.odds).encode()) for policy in task.policies]
    # Rules copy no column, so only a table of rows by levels for each policy bounds a piece.
    for piece in task.pieces(patients, max(4 * task.block_rows, BLOCK_CELLS // task.cells_of_policies)):
        history = task.history(piece)
        assignments = [policy.assign(history.carried, history.levels) for policy in task.policies]
        for digest, policy, assignment in zip(digests, task.policies, assignments, strict=True):
            digest.update(_assigned_bytes(policy, assignment, history.level))
        if findings:
            findings.add(task, history, assignments)
    return [digest.hexdigest() for digest in digests]


def digests_before_format_5(task: Task) -> list[str]:
    """A fit then had one for all of the rows, which no two threads could share."""
    return _digests(task, np.arange(task.cohort.patients))


def check_adherence(task: Task, crew: Crew) -> Adherence:
    def of_shard(shard: int) -> tuple[_Findings, list[str]]:
        return (own := _Findings(task)), _digests(task, task.cohort._patients_of(shard), own)

    by_shard, found = task.cohort._over_shards(of_shard, crew), _Findings(task)
    for own, _ in by_shard:
        found.absorb(own)
    impossible, columns = np.zeros(found.followers.shape, bool), [""] * len(task.estimand.courses)
    if found.switches:
        impossible, columns = found.switches.impossible(task.estimand.schema, found.followers[:, 0])
    warnings = [
        *found.exact_doses.warnings(task.policies),
        *_support_warnings(
            task, found.outside, int(found.followers.sum(1).max() if task.estimand.rolls else task.lengths.sum())
        ),
        *_switch_warnings(task, impossible, columns),
        *_held_warnings(task, found.overruled),
        *_pattern_warnings(task),
        *(found.known_check.warnings(task.estimand.schema, task.policies) if found.known_check else ()),
    ]
    digests = [*map(joined, zip(*[digests for _, digests in by_shard], strict=True))]
    digests = [joined([digests[phase] for phase in course]) for course in task.estimand.courses]
    return Adherence(found.followers, impossible, digests, warnings, np.concatenate(found.reach))
