"""A model for each fold, and passes over the patients with each predicted by the model that never saw them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.data.population import Subgroups
from dltmle.diagnostics.tally import Tally
from dltmle.errors import FitError
from dltmle.estimand.block import Block, MechanismLogits, Predictions
from dltmle.estimand.links import Weights
from dltmle.estimand.timing import LossHazards
from dltmle.estimators.chain_store import ChainStore
from dltmle.estimators.chains import PolicyChains, build_chains, stage_count
from dltmle.estimators.reductions import Reductions, make_reductions
from dltmle.estimators.weights import Weigher
from dltmle.estimators.within_period import RateSums
from dltmle.job.plan import Plan
from dltmle.learners.protocol import FitContext, Model, predict, predict_mechanisms, restored_or_fitted
from dltmle.runtime.checkpoint import Checkpoint
from dltmle.runtime.progress import Progress
from dltmle.runtime.threads import in_waves

Output = TypeVar("Output")


def workers(plan: Plan) -> int:
    """Folds are independent, so each gets a thread of its own before any gets a second."""
    context = plan.context
    return min(plan.folds, context.threads) if context.backend.name == "cpu" and context.team.size == 1 else 1


def fold_context(plan: Plan, fold: int, folder: Path | None) -> FitContext:
    context = plan.context
    return replace(
        context,
        seed=int(np.random.SeedSequence([context.seed, fold]).generate_state(1)[0]),
        threads=context.threads // workers(plan),
        checkpoint=Checkpoint.of_fold(folder, fold, context.team),
    )


def fit_folds(plan: Plan, folder: Path | None, progress: Progress) -> list[Model]:
    """With a `folder`, each fold resumes from its checkpoint there."""
    task, fold_of = plan.task, plan.task.population.folds(plan.folds, plan.context.seed)
    with progress.stage("Fitting", plan.folds) as reports:
        jobs = []
        for fold, report in enumerate(reports):
            patients = np.flatnonzero(fold_of != fold) if plan.folds > 1 else np.arange(len(fold_of))
            context = replace(fold_context(plan, fold, folder), report=report)
            jobs.append(partial(restored_or_fitted, plan.learner, task, patients, context))
        return list(in_waves(jobs, workers(plan), progress))


def _check(name: str, logits: Floats | None, shape: tuple[int, ...]) -> None:
    if not isinstance(logits, np.ndarray) or logits.shape != shape:
        raise FitError(f"The learner's predictions for '{name}' must have the shape {shape}, in a numpy array.")
    with np.errstate(invalid="ignore"):
        if np.isnan(logits.sum()) and np.isnan(logits).any():
            raise FitError(
                f"The learner's predictions for '{name}' hold NaN. If training diverged, lower the learning rate."
            )


def _check_mechanisms(block: Block, logits: MechanismLogits) -> None:
    for mechanism in block.estimand.mechanisms:
        _check(mechanism.name, logits.get(mechanism.name), (len(block.examples[mechanism.name].row), mechanism.columns))


def checked_predictions(model: Model, block: Block) -> Predictions:
    predictions = predict(model, block)
    _check("values", predictions.values, (block.nodes, len(block.estimand.policies), len(block.horizons)))
    _check_mechanisms(block, predictions.mechanisms)
    return predictions


def checked_mechanisms(model: Model, block: Block) -> MechanismLogits:
    logits = predict_mechanisms(model, block)
    _check_mechanisms(block, logits)
    return logits


@dataclass(frozen=True)
class Weighted:
    """A block with its out-of-fold mechanisms, and each policy's weights."""

    block: Block
    mechanisms: MechanismLogits
    weights: list[Weights]


class CrossFit:
    def __init__(self, plan: Plan, models: list[Model]) -> None:
        self.plan, self.models = plan, models
        self._hazards: LossHazards | None = None

    @cached_property
    def fold(self) -> Ints:
        return self.plan.task.population.folds(self.plan.folds, self.plan.context.seed)

    @cached_property
    def _reductions(self) -> Reductions:
        return make_reductions(self.plan.context.backend, self.plan.context.threads)

    def _over_blocks(self, title: str, work: Callable[[Model, Block], Output], progress: Progress) -> Iterator[Output]:
        """The work's output for each of this rank's blocks, always in the same order."""
        task, team = self.plan.task, self.plan.context.team

        def job(model: Model, patients: Ints) -> Output:
            return work(model, task.block(patients))

        jobs = [
            partial(job, model, piece)
            for fold, model in enumerate(self.models)
            for piece in task.pieces(np.array_split(np.flatnonzero(self.fold == fold), team.size)[team.rank])
        ]
        with progress.stage(title) as (report,):
            for index, output in enumerate(in_waves(jobs, workers(self.plan), progress)):
                yield output
                report((index + 1) / len(jobs))

    def _weigher(self, bound: float, progress: Progress) -> Weigher:
        """Where follow-up ends inside periods, the weights first need everyone's predicted rates of loss."""
        task = self.plan.task
        if task.timing and self._hazards is None:
            rates = RateSums(task.timing, task.cohort.patients)
            for block, logits in self._over_blocks(
                "Timing losses", lambda model, block: (block, checked_mechanisms(model, block)), progress
            ):
                rates.add(block, logits)
            self._hazards = rates.hazards(self.plan.context.team)
        return Weigher(bound, self._reductions.cumulate, self._hazards)

    def weighted(self, bound: float, progress: Progress) -> Iterator[Weighted]:
        """A pass that predicts no values."""
        weigh = self._weigher(bound, progress)

        def work(model: Model, block: Block) -> Weighted:
            mechanisms = checked_mechanisms(model, block)
            return Weighted(block, mechanisms, weigh(block, mechanisms))

        return self._over_blocks("Weighting", work, progress)

    def _empty_tally(self, subgroups: Subgroups, bound: float) -> Tally:
        task = self.plan.task
        mechanisms = [mechanism.name for mechanism in task.mechanisms]
        return Tally(subgroups, bound, len(task.policies), task.periods, task.features.names, mechanisms)

    def tally(self, subgroups: Subgroups, bound: float, progress: Progress) -> Tally:
        tally = self._empty_tally(subgroups, bound)
        for own in self.weighted(bound, progress):
            tally.add(own.block, own.mechanisms, own.weights)
        tally.sum_over_ranks(self.plan.context.team)
        return tally

    def chains_and_tally(self, subgroups: Subgroups, bound: float, progress: Progress) -> tuple[ChainStore, Tally]:
        task, weigh, tally = self.plan.task, self._weigher(bound, progress), self._empty_tally(subgroups, bound)
        store = ChainStore(
            self._reductions, len(task.policies), len(task.horizons), stage_count(task.periods, task.stops)
        )

        def work(model: Model, block: Block) -> tuple[Weighted, list[PolicyChains]]:
            predictions = checked_predictions(model, block)
            weights = weigh(block, predictions.mechanisms, predictions.values)
            chains = [
                build_chains(block, predictions.values[:, policy], own.probability, own.link, block.regressed(policy))
                for policy, own in enumerate(weights)
            ]
            return Weighted(block, predictions.mechanisms, weights), chains

        for own, chains in self._over_blocks("Predicting", work, progress):
            store.add(own.block.patients, chains)
            tally.add(own.block, own.mechanisms, own.weights)
        tally.sum_over_ranks(self.plan.context.team)
        return store, tally
