"""Tables about the cohort's single patients. Each is filled a block at a time, in the order of their ids."""

from __future__ import annotations

import numpy as np
import polars as pl

from dltmle.arrays import Floats, gather_runs, in_columns, offsets_of
from dltmle.estimand.block import Block, MechanismLogits
from dltmle.estimand.law import chance_of_factors, chance_of_meeting, is_law_known, treatment_law
from dltmle.estimand.task import Task
from dltmle.estimand.trials import has_next_row, walk
from dltmle.estimators.solution import Solution
from dltmle.job.crossfit import CrossFit
from dltmle.job.evidence import Evidence
from dltmle.runtime.progress import Progress


def influence_table(task: Task, evidence: Evidence, solution: Solution, horizon: int) -> pl.DataFrame:
    """On the outcome's own scale, and times each patient's sampling weight. `horizon` is a position among the fitted."""
    influence, ids = np.zeros(task.cohort.patients), task.cohort._ids
    for block in evidence.chains.blocks:
        influence[block.patients] = solution.influence(block)[:, horizon]
    mass = evidence.population.mass
    influence = evidence.team.sum(influence) * (mass / mass.mean()) * task.estimand.span
    return pl.DataFrame({"id": ids, "influence": influence})[ids.arg_sort()]


def _of_observed_treatment(block: Block, mechanisms: MechanismLogits, policy: int) -> Floats:
    """NaN for a dose, which has only a density ratio, and where no policy needed the treatment to be modelled.

    All that a policy with a condition observes of the treatment is whether it met that. Of a factored treatment a policy
    observes the columns that it sets.
    """
    if policy in block.meets:
        chance = chance_of_meeting(block, mechanisms, policy)
        return np.where(block.meets[policy], chance, 1 - chance)
    if block.estimand.policies[policy].factors:
        return chance_of_factors(block, mechanisms, policy)
    if not block.estimand.schema.tabulated:
        return np.full(block.rows, np.nan)
    probability = in_columns(treatment_law(block, mechanisms), block.level)
    return np.where(is_law_known(block.estimand)[block.period], probability, np.nan)


def _weights_of_trials(crossfit: CrossFit, policy: int, bound: float, progress: Progress) -> pl.DataFrame:
    """A row of the cohort comes once for each trial that it is in."""
    plan, parts = crossfit.plan, []
    for own in crossfit.weighted(bound, progress):
        block, course = own.block, plan.task.estimand.courses[policy]
        assert block.starts is not None
        chances = {phase: _of_observed_treatment(block, own.mechanisms, phase) for phase in course}
        followed = {stride.age: stride for stride in block.walk(policy, own.weights)}
        at_risk = dict.fromkeys(course, has_next_row(block.period))
        for age, phase, rows, _ in walk(block.starts, course, at_risk, len(block.horizons)):
            entering = np.zeros(block.rows)
            if age in followed:
                entering[followed[age].rows] = followed[age].entering
            columns = {
                "patient": block.patients[block.patient[rows]],
                "trial": (block.period[rows] - age + 1).astype(np.int32),
                "period": np.full(len(rows), age + 1, np.int32),
                "probability": chances[phase][rows],
                "weight": np.minimum(entering * own.weights[phase].after, bound)[rows],
            }
            parts.append(pl.DataFrame(columns, nan_to_null=True))
    table = pl.concat([part for of_rank in plan.context.team.gathered(parts) for part in of_rank])
    patient = table["patient"].to_numpy()
    table = table.with_columns(
        id=plan.task.cohort._ids.gather(patient), fold=plan.splits[0, patient].astype(np.int32) + 1
    )
    return table.select("id", "trial", "period", "fold", "probability", "weight").sort("id", "trial", "period")


def weights_table(crossfit: CrossFit, policy: int, bound: float, progress: Progress) -> pl.DataFrame:
    task, team = crossfit.plan.task, crossfit.plan.context.team
    if task.estimand.rolls:
        return _weights_of_trials(crossfit, policy, bound, progress)
    ids = task.cohort._ids
    order = ids.arg_sort().to_numpy()
    lengths, position = task.lengths[order], order.argsort()
    offsets = offsets_of(lengths)
    probability, weight, period = np.zeros(offsets[-1]), np.zeros(offsets[-1]), np.zeros(offsets[-1], np.int32)
    for own in crossfit.weighted(bound, progress):
        rows, _ = gather_runs(offsets, position[own.block.patients])
        period[rows] = own.block.period + 1
        probability[rows] = _of_observed_treatment(own.block, own.mechanisms, policy)
        weight[rows] = np.minimum(own.weights[policy].after, bound)
    columns = {
        "id": ids.gather(np.repeat(order, lengths)),
        **({"trial": np.ones(offsets[-1], np.int32)} if task.enrolment else {}),
        "period": team.sum(period),
        "fold": np.repeat(crossfit.plan.splits[0, order].astype(np.int32) + 1, lengths),
        "probability": pl.Series(team.sum(probability), nan_to_null=True),
        "weight": team.sum(weight),
    }
    return pl.DataFrame(columns)
