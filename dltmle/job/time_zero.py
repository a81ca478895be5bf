"""The tables that describe a fit's patients: who entered, what they were like, and how their follow-up ended."""

from __future__ import annotations

import numpy as np
import polars as pl

from dltmle.arrays import Floats, Ints, in_columns
from dltmle.diagnostics.baseline import ReadColumns, baseline_table, missing_table
from dltmle.diagnostics.endings import LastRows, endings_table
from dltmle.estimand.block import Block, MechanismLogits
from dltmle.estimand.enrolment import flow_of_everyone
from dltmle.estimand.law import is_law_known, treatment_law
from dltmle.estimand.task import Task
from dltmle.job.crossfit import CrossFit


def _rows_and_chances(block: Block, mechanisms: MechanismLogits) -> tuple[Ints, Ints, Floats]:
    """Each row of time zero: its patient, its period, and the chance of its treatment, or NaN."""
    rows = np.flatnonzero(block.period == 0 if block.starts is None else block.starts)
    chance = np.full(len(rows), np.nan)
    if block.estimand.schema.tabulated:
        fitted = in_columns(treatment_law(block, mechanisms), block.level)[rows]
        chance = np.where(is_law_known(block.estimand)[block.period[rows]], fitted, np.nan)
    return block.patients[block.patient[rows]], block.period[rows], chance


def _reader(task: Task, patient: Ints, period: Ints) -> ReadColumns:
    """Of these rows, which are in order. Everyone's first rows are read only a few columns at a time."""
    if len(patient) == task.cohort.patients and not period.any():
        return task.cohort._first_rows
    lengths = np.zeros(task.cohort.patients, int)
    lengths[patient] = period + 1  # the last of each patient's holds
    history = task.history(patients := np.flatnonzero(lengths), lengths)
    return history.carried[history.offsets[np.searchsorted(patients, patient)] + period].select


def describe_patients(crossfit: CrossFit, bound: float) -> dict[str, pl.DataFrame]:
    task, schema = crossfit.plan.task, crossfit.plan.task.estimand.schema
    patient, period, chance = map(np.concatenate, zip(*crossfit.at_time_zero(_rows_and_chances), strict=True))
    read, mass = _reader(task, patient, period), task.population.mass[patient]
    del patient, period  # which are large
    return {
        "baseline": baseline_table(schema, read, mass, 1 / np.maximum(chance, 1 / bound)),
        "flow": task.enrolment.flow if task.enrolment else flow_of_everyone(task.cohort),
    }


def last_rows(task: Task, last_horizon: int) -> LastRows:
    """That horizon may come before the fit's own last."""
    if task.estimand.rolls:
        return LastRows.of_trials(task.estimand.schema, task.cohort._shards, last_horizon)
    return LastRows.from_entry(task.estimand.schema, last_horizon)


def describe_follow_up(task: Task, last: LastRows, trials: str | None) -> dict[str, pl.DataFrame]:
    schema = task.estimand.schema
    return {
        "missing": missing_table(schema, task.cohort.patients, last.without_a_measurement),
        "endings": endings_table(schema, last, has_many_trials=trials == "every"),
    }
