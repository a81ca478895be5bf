"""Predictions for new patients: V_1, the outcome expected under each policy given the first row alone.

It is the mean over the folds' models. A policy that reads the natural treatment is averaged over the fitted law of that
treatment. Where there is no such law, it needs the treatment itself.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from dltmle.arrays import Floats, in_columns
from dltmle.data.first_rows import FirstRows
from dltmle.data.roles import ID
from dltmle.errors import DataError, Notice, listed
from dltmle.estimand.block import Block
from dltmle.estimand.history import every_level
from dltmle.estimand.law import is_law_known, policy_probabilities, treatment_law
from dltmle.estimand.links import policy_value
from dltmle.estimand.task import Task
from dltmle.inference.question import Question
from dltmle.job.crossfit import CrossFit
from dltmle.job.folds import workers
from dltmle.job.held_out import checked
from dltmle.learners.protocol import predict
from dltmle.runtime.threads import in_waves


def _first_levels(task: Task) -> list[int]:
    """The levels of a discrete treatment that anyone had in the first period."""
    return np.flatnonzero(task.estimand.schema.level_counts[0]).tolist()


def _has_first_law(task: Task) -> bool:
    """A column gives the chance only of the treatment that a patient had, which a new one has not."""
    estimand = task.estimand
    has_law = estimand.schema.tabulated and not isinstance(estimand.treatment_probability, str)
    return has_law and bool(is_law_known(estimand)[0])


def columns_beyond_history(task: Task) -> list[str]:
    """The columns of the first period's treatment that these policies may need."""
    needs_law = any(policy.modifies or policy.odds for policy in task.policies)
    if _has_first_law(task) or not needs_law:
        return []
    known = task.estimand.treatment_probability
    has_odds = any(policy.odds for policy in task.policies)
    return [*task.estimand.schema.roles.treatment, *([known] if has_odds and isinstance(known, str) else [])]


def check_entry(task: Task, first: FirstRows, wanted: list[int]) -> list[Notice]:
    """Where patients enter at different times, a rule that reads the time needs each new patient's."""
    time, policies = task.estimand.schema.roles.time, [task.policies[at] for at in wanted]
    if not first.entry_unknown:
        return []
    if timed := [policy.name for policy in policies if any(time in choice.clocks for choice in policy.choices)]:
        raise DataError(
            f"{first.source} has no '{time}', which the policy {listed(timed)} reads. Add each patient's time of entry."
        )
    functions = [policy.name for policy in policies if policy.opaque]
    message = f"{first.source} has no '{time}', so the function of {listed(functions)} is given one of the cohort's times of entry. If it reads that column, add it."
    return [Notice("other_entry", message)] if functions else []


@dataclass(frozen=True)
class _Predictor:
    crossfit: CrossFit
    epsilon: Floats  # (policies, horizons): the first stage's

    @property
    def task(self) -> Task:
        return self.crossfit.plan.task

    @property
    def rows_at_once(self) -> int:
        """A block is predicted by every fold's model, and perhaps at every level."""
        return max(1, self.task.block_rows // (2 * self.crossfit.plan.fits))

    def _values(self, block: Block) -> tuple[Floats, Floats]:
        """For each fold's model: V_1, (folds, patients, policies, horizons), and the chance of the block's treatment."""
        values, chances = [], []
        for model in self.crossfit.models:
            predictions = checked(block, predict(model, block))
            logits = predictions.values[: block.candidates, : len(self.epsilon)]
            logits = logits[:, :, np.isin(block.horizons, block.estimand.asked_horizons)].astype(float) + self.epsilon
            probabilities = enumerate(policy_probabilities(block, predictions.mechanisms)[: len(self.epsilon)])
            values.append(np.stack([policy_value(logits[:, at], block.options, own) for at, own in probabilities], 1))
            if _has_first_law(self.task):
                chances.append(in_columns(treatment_law(block, predictions.mechanisms), block.level))
        return np.array(values), np.array(chances)

    def _at_levels(self, rows: pl.DataFrame, levels: list[int]) -> tuple[Floats, Floats]:
        """The same, had the patients each of these levels, which are a first axis. A few patients take many in one block."""
        task, treatments, parts = self.task, every_level(self.task.estimand.schema), []
        # Copies need ids of their own, which a user's function might not know.
        at_once = 1 if any(policy.opaque for policy in task.policies) else max(1, self.rows_at_once // rows.height)
        for first in range(0, len(levels), at_once):
            level = np.repeat(levels[first : first + at_once], rows.height)
            copies = rows[np.arange(len(level)) % rows.height].with_columns(treatments[level])
            copy = pl.int_range(pl.len()) // rows.height + 1
            copies = copies.with_columns(
                pl.when(copy == 1).then(ID).otherwise(pl.format("{} (copy {})", ID, copy)).alias(ID)
            )
            parts.append(self._values(task.block_of_new_patients(copies)))

        def by_level(arrays: tuple[Floats, ...]) -> Floats:
            joined = np.concatenate(arrays, 1)
            return joined.reshape(len(joined), len(levels), rows.height, *joined.shape[2:]).swapaxes(0, 1)

        values, chances = zip(*parts, strict=True)
        return by_level(values), by_level(chances) if _has_first_law(task) else np.zeros(0)

    def _refuse(self, policies: list[str], first: FirstRows) -> None:
        raise DataError(
            f"{first.source} has no {listed(first.absent)}. The policy {listed(policies)} starts from the treatment that a patient would have had, and this fit has no model of that to average over. Add the first period's value, or leave the policy out with policies=."
        )

    def __call__(self, rows: pl.DataFrame, first: FirstRows, wanted: list[int]) -> Floats:
        """(patients, wanted policies, horizons), on the outcome's [0, 1] scale."""
        task, policies = self.task, self.task.policies
        if columns_beyond_history(task) and not first.absent:
            return self._values(task.block_of_new_patients(rows))[0].mean(0)[:, wanted]
        if not task.estimand.schema.tabulated:
            if modified := [policies[at].name for at in wanted if policies[at].modifies]:
                self._refuse(modified, first)
            return self._values(task.block_of_new_patients(rows))[0].mean(0)[:, wanted]
        levels = _first_levels(task) if any(policies[at].modifies for at in wanted) else _first_levels(task)[:1]
        values, chances = self._at_levels(rows, levels)
        if len(levels) > 1 and _has_first_law(task):
            return (values * chances[..., None, None]).sum(0).mean(0)[:, wanted]
        unknown = [
            at
            for at in wanted
            if np.ptp(values[..., at, :], axis=0).max() > 1e-6 or (policies[at].odds and first.absent)
        ]
        if unknown:
            self._refuse([policies[at].name for at in unknown], first)
        return values[0].mean(0)[:, wanted]


def _never_falling(risks: Floats) -> Floats:
    """Midway between the least rising curve above each patient's, and the greatest below it."""
    return (np.maximum.accumulate(risks, -1) + np.minimum.accumulate(risks[..., ::-1], -1)[..., ::-1]) / 2


def prediction_table(
    crossfit: CrossFit, question: Question, first: FirstRows, epsilon: Floats, policies: list[int], horizons: list[int]
) -> pl.DataFrame:
    """`policies` and `horizons` are positions. Rows go by policy, horizon and id, so that they can share their labels."""
    plan, predictor = crossfit.plan, _Predictor(crossfit, epsilon)
    ids = first.ids
    order = ids.arg_sort()
    position, estimates = order.to_numpy().argsort(), np.empty((len(policies), len(horizons), len(ids)))
    done = 0
    for frame in first.shards:
        jobs = [partial(predictor, rows, first, policies) for rows in frame.iter_slices(predictor.rows_at_once)]
        for values in in_waves(jobs, workers(plan, len(jobs)), threads=plan.context.threads):
            values = _never_falling(values) if question.never_falls else values
            rows = position[done : done + len(values)]
            estimates[:, :, rows] = question.low + question.span * values[:, :, horizons].transpose(1, 2, 0)
            done += len(values)
    ids, everyone = ids[order].alias("id"), np.zeros(len(ids), np.uint32)
    names = [pl.Series("policy", [question.policies[at]]).gather(everyone) for at in policies]
    labels = pl.Series("horizon", question.horizon_labels, strict=False)
    times = [labels[at : at + 1].gather(everyone) for at in horizons]
    parts = [
        pl.DataFrame([ids, name, time, pl.Series("estimate", estimates[policy, horizon])])
        for policy, name in enumerate(names)
        for horizon, time in enumerate(times)
    ]
    return pl.concat(parts, rechunk=False)
