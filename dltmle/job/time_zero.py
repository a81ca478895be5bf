"""The tables that describe a fit's patients: who entered, what they were like, and how their follow-up ended."""

from __future__ import annotations

import numpy as np
import polars as pl

from dltmle.arrays import Floats, Ints, in_columns
from dltmle.diagnostics.baseline import ReadColumns, baseline_table, missing_table
from dltmle.diagnostics.endings import endings_table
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


def describe_follow_up(task: Task, last_horizon: int) -> dict[str, pl.DataFrame]:
    """To that horizon, which may come before the fit's own last."""
    schema, periods = task.estimand.schema, task.periods - (task.estimand.length - 1 - last_horizon)
    return {
        "missing": missing_table(schema, task.cohort.patients, periods),
        "endings": endings_table(schema, periods, task.estimand.rolls),
    }
