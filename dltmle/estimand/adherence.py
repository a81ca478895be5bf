"""Applies every policy to every patient before any fitting, to refuse a bad rule early and to count who follows it."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

import numpy as np
import polars as pl

from dltmle.data.roles import EXIT, PERIOD
from dltmle.data.schema import level_index
from dltmle.data.trajectories import Exit
from dltmle.errors import InputError, Notice, counted
from dltmle.estimand.policy.assignment import Assignment, Policy
from dltmle.estimand.switches import Switches
from dltmle.estimand.task import Task
from dltmle.native import _cpu
from dltmle.native.tables import Array

# A shift always carries the most extreme few doses past the observed range.
_OUTSIDE_SHARE = 0.01


@dataclass(frozen=True)
class Survey:
    followers: Array  # (policies, periods): uncensored, with every action so far possible under the policy
    impossible: Array  # (policies, periods): the policy has by then asked for a switch that nobody ever makes
    digests: list[str]  # of what each policy assigns in every row, which is what a fit depends on
    warnings: list[Notice]


def _refuse_point_mass(policy: Policy, observed: pl.Series, assigned: pl.Series) -> None:
    """A cap piles many doses onto one value, where the observed doses have no mass, so no density ratio exists."""
    moved = pl.DataFrame({"from": observed, "to": assigned}).filter(pl.col("from") != pl.col("to"))
    piles = moved.group_by("to").agg(pl.col("from").n_unique(), pl.len()).sort("from", "to", descending=True)
    if piles.height:
        value, sources, rows = piles.row(0)
        if sources >= 4 and (observed == value).sum() < max(2, rows / 100):
            name = observed.name
            raise InputError(
                f"The rule for policy '{policy.name}' ({policy.text}) sets '{name}' to exactly {value:g} in "
                f"{counted(rows, 'row')}. A continuous treatment has no patients at one exact value, so this has no density "
                f"ratio. Leave those doses as they are, as in: case when {name} + 1 <= 3 then {name} + 1 else {name} end"
            )


def _assigned_bytes(policy: Policy, assignment: Assignment, level: Array) -> bytes:
    """Row after row, so that a digest does not depend on where blocks end. Float32 drops one machine's own rounding."""
    parts = []
    if (share := assignment.share) is not None:
        # A rule that ignores the natural treatment gives the observed one with the same chance whatever that is.
        unmodified = np.broadcast_to(share[np.arange(len(level)), level][:, None], share.shape)
        parts += [share, unmodified if assignment.inflow is None else assignment.inflow]
    if assignment.dose is not None:
        for column in policy.schema.treatments:
            dose = assignment.dose[column.name]
            parts.append(level_index(dose, column.levels) if column.levels else dose.to_numpy())
    return np.column_stack(parts).astype(np.float32).tobytes()


def _where(task: Task, counts: Array) -> str:
    first = task.schema.times[np.flatnonzero(counts)[0]]
    return f"{counted(int(counts.sum()), 'row')}, first at {task.schema.time_name} = {first}"


def _support_warnings(task: Task, outside: Array, rows: int) -> list[Notice]:
    continuous = task.schema.continuous
    what = "a dose outside the observed range" if continuous else "a treatment that nobody had in that period"
    return [
        Notice(
            "outside_support",
            f"'{policy.name}' asks for {what} in {_where(task, counts)}. The estimate extrapolates there. Limit the rule to what was observed, or choose an earlier horizon.",
        )
        for policy, counts in zip(task.policies, outside, strict=True)
        if counts.sum() > _OUTSIDE_SHARE * rows * continuous
    ]


def _switch_warnings(task: Task, impossible: Array, columns: list[str]) -> list[Notice]:
    schema, warnings = task.schema, []
    for policy, periods, column in zip(task.policies, impossible, columns, strict=True):
        if periods.any():
            advice = "Choose a rule that keeps to what patients do"
            if len(schema.decided[column]) == 1:
                advice = f"To apply the rule at the start alone, add --treatment-times {schema.times[schema.decided[column][0]]}"
            warnings.append(
                Notice(
                    "no_followers",
                    f"Policy '{policy.name}': from {schema.time_name} = {schema.times[periods.argmax()]} it asks patients to leave a level of '{column}' that nobody in the data ever leaves, so nobody can follow it there. The estimate extrapolates, and any interval spans all that the data leave possible. {advice}",
                )
            )
    return warnings


def _held_warnings(task: Task, overruled: Array) -> list[Notice]:
    return [
        Notice(
            "rule_not_applied",
            f"Policy '{policy.name}' acts only in the periods where treatment is decided, and the treatment is kept in between. Its rule would have changed it in {_where(task, counts)}. --treatment-times sets those periods.",
        )
        for policy, counts in zip(task.policies, overruled, strict=True)
        if counts.any() and not task.schema.roles.treatment_times
    ]


def survey(task: Task) -> Survey:
    schema, shape = task.schema, (len(task.policies), task.periods)
    followers, outside, overruled, rows = np.zeros(shape, int), np.zeros(shape, int), np.zeros(shape, int), 0
    switches = None if schema.continuous else Switches(schema, *shape)
    digests = [hashlib.sha256(repr(policy.odds).encode()) for policy in task.policies]
    for patients in task.pieces(np.arange(task.cohort.patients), 4 * task.block_rows):
        _, frame, level, assignments = task.assignments(patients)
        period, uncensored = frame[PERIOD].to_numpy(), frame[EXIT].to_numpy() < Exit.ENDS_BEFORE
        offsets = np.append(np.flatnonzero(period == 0), len(period))
        rows += len(period)
        if switches:
            switches.add_observed(period, level)
        for index, (policy, assignment) in enumerate(zip(task.policies, assignments, strict=True)):
            digests[index].update(_assigned_bytes(policy, assignment, level))
            possible, beyond = uncensored, np.zeros(len(period), bool)
            if assignment.dose is not None:
                for column in (column for column in schema.treatments if column.levels is None):
                    dose = assignment.dose[column.name]
                    _refuse_point_mass(policy, frame[column.name], dose)
                    beyond |= ((dose < column.low) | (dose > column.high)).fill_null(False).to_numpy()
            elif assignment.share is not None:
                own = (
                    assignment.share[np.arange(len(level)), level]
                    if assignment.inflow is None
                    else assignment.inflow.sum(1)
                )
                possible = uncensored & (own > 0)
                if policy.odds is None:
                    beyond = ((assignment.share > 0) & (np.array(schema.level_counts) == 0)[period]).any(1)
            following = _cpu.cumulative_weights(possible * 1.0, offsets, 1.0, 1) > 0
            followers[index] += np.bincount(period[following], minlength=task.periods)
            reached = (period == 0) | np.roll(following, 1)
            outside[index] += np.bincount(period[beyond & reached], minlength=task.periods)
            overruled[index] += np.bincount(period[assignment.overruled & reached], minlength=task.periods)
            if switches and policy.odds is None:  # an odds multiplier never asks for what has no chance
                switches.add_policy(index, period, level, assignment.share, reached)
    impossible, columns = switches.impossible(followers[:, 0]) if switches else (np.zeros(shape, bool), [""] * shape[0])
    warnings = _support_warnings(task, outside, rows) + _switch_warnings(task, impossible, columns)
    return Survey(
        followers, impossible, [digest.hexdigest() for digest in digests], warnings + _held_warnings(task, overruled)
    )
