"""Applies every policy to every patient before any fitting, to refuse a bad rule early and to count who follows it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from dltmle.data.roles import EXIT, PERIOD
from dltmle.data.trajectories import Exit
from dltmle.design.task import Task
from dltmle.errors import InputError, Notice, counted
from dltmle.native import _cpu
from dltmle.native.tables import Array
from dltmle.policy.assignment import Policy

# A shift always carries the most extreme few doses past the observed range.
_OUTSIDE_SHARE = 0.01


@dataclass(frozen=True)
class Survey:
    followers: Array  # (policies, periods): uncensored, with every action so far possible under the policy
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


def survey(task: Task) -> Survey:
    schema, shape = task.schema, (len(task.policies), task.periods)
    followers, outside, rows = np.zeros(shape, int), np.zeros(shape, int), 0
    for patients in task.pieces(np.arange(task.cohort.patients), 4 * task.block_rows):
        _, frame, level, assignments = task.assignments(patients)
        period, uncensored = frame[PERIOD].to_numpy(), frame[EXIT].to_numpy() < Exit.ENDS_BEFORE
        offsets = np.append(np.flatnonzero(period == 0), len(period))
        rows += len(period)
        for index, (policy, assignment) in enumerate(zip(task.policies, assignments, strict=True)):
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
    warnings = []
    for policy, counts in zip(task.policies, outside, strict=True):
        if counts.sum() > _OUTSIDE_SHARE * rows * schema.continuous:
            what = (
                "a dose outside the observed range"
                if schema.continuous
                else "a treatment that nobody had in that period"
            )
            where = f"{counted(counts.sum(), 'row')}, first at {schema.time_name} = {schema.times[np.flatnonzero(counts)[0]]}"
            warnings.append(
                Notice(
                    "outside_support",
                    f"'{policy.name}' asks for {what} in {where}. The estimate extrapolates there. Limit the rule to what was observed, or choose an earlier horizon.",
                )
            )
    return Survey(followers, warnings)
