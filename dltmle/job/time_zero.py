"""The tables that describe a fit's patients: who entered, what they were like, and how their follow-up ended."""

from __future__ import annotations

import numpy as np
import polars as pl

from dltmle.arrays import Floats, Ints, in_columns
from dltmle.diagnostics.baseline import baseline_table, missing_table
from dltmle.diagnostics.endings import endings_table
from dltmle.estimand.block import Block, MechanismLogits
from dltmle.estimand.enrolment import flow_of_everyone
from dltmle.estimand.law import is_law_known, treatment_law
from dltmle.job.crossfit import CrossFit


def _rows_and_chances(block: Block, mechanisms: MechanismLogits) -> tuple[Ints, Ints, Floats]:
    """Each row of time zero: its patient, its period, and the chance of its treatment, or NaN."""
    rows = np.flatnonzero(block.period == 0 if block.starts is None else block.starts)
    chance = np.full(len(rows), np.nan)
    if block.estimand.schema.tabulated:
        fitted = in_columns(treatment_law(block, mechanisms), block.level)[rows]
        chance = np.where(is_law_known(block.estimand)[block.period[rows]], fitted, np.nan)
    return block.patients[block.patient[rows]], block.period[rows], chance


def describe_patients(crossfit: CrossFit, bound: float) -> dict[str, pl.DataFrame]:
    task, schema = crossfit.plan.task, crossfit.plan.task.estimand.schema
    patient, period, chance = map(np.concatenate, zip(*crossfit.at_time_zero(_rows_and_chances), strict=True))
    order = np.lexsort((period, patient))
    patient, period, chance = patient[order], period[order], chance[order]
    lengths = np.zeros(task.cohort.patients, int)
    lengths[patient] = period + 1  # the last of each patient's holds
    history = task.history(patients := np.flatnonzero(lengths), lengths)
    rows = history.carried[history.offsets[np.searchsorted(patients, patient)] + period]
    return {
        "baseline": baseline_table(schema, rows, task.population.mass[patient], 1 / np.maximum(chance, 1 / bound)),
        "missing": missing_table(schema, task.cohort.patients, task.periods),
        "flow": task.enrolment.flow if task.enrolment else flow_of_everyone(task.cohort),
        "endings": endings_table(schema, task.periods, task.estimand.rolls),
    }
