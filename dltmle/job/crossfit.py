"""A model for each fold, and passes over the patients with each predicted by the model that never saw them."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TypeVar

import numpy as np

from dltmle.arrays import Ints
from dltmle.data.population import Subgroups
from dltmle.diagnostics.overlap import Gap, find_gaps, sampled_patients
from dltmle.diagnostics.tally import Tally
from dltmle.estimand.block import Block, MechanismLogits, Predictions
from dltmle.estimand.links import Weights
from dltmle.estimand.mechanisms import decided_periods
from dltmle.estimand.timing import LossHazards
from dltmle.estimators.chain_store import ChainStore
from dltmle.estimators.chains import PolicyChains, build_chains, stage_count
from dltmle.estimators.reductions import Reductions, make_reductions
from dltmle.estimators.weights import Weigher
from dltmle.estimators.within_period import RateSums
from dltmle.job.evidence import Evidence
from dltmle.job.held_out import HeldOut, mean_predictions
from dltmle.job.plan import Plan
from dltmle.learners.protocol import FitContext, Model, restored_or_fitted
from dltmle.runtime.checkpoint import Checkpoint
from dltmle.runtime.progress import Progress
from dltmle.runtime.threads import in_waves

Output = TypeVar("Output")


def workers(plan: Plan) -> int:
    """Folds are independent, so each gets a thread of its own before any gets a second."""
    context = plan.context
    return min(plan.fits, context.threads) if context.backend.name == "cpu" and context.team.size == 1 else 1


def fold_context(plan: Plan, fold: int, folder: Path | None) -> FitContext:
    context = plan.context
    return replace(
        context,
        seed=int(np.random.SeedSequence([context.seed, fold]).generate_state(1)[0]),
        threads=context.threads // workers(plan),
        checkpoint=Checkpoint.of_fold(folder, fold, context.team),
    )


def fit_folds(plan: Plan, folder: Path | None, progress: Progress) -> list[Model]:
    """The folds of one split after another, numbered on. With a `folder`, each resumes from its checkpoint there."""
    with progress.stage("Fitting", plan.fits) as reports:
        jobs = []
        for number, report in enumerate(reports):
            split, fold = divmod(number, plan.folds)
            patients = np.flatnonzero((plan.splits[split] != fold) | (plan.folds == 1))
            context = replace(fold_context(plan, number, folder), report=report)
            jobs.append(partial(restored_or_fitted, plan.learner, plan.task, patients, context))
        return list(in_waves(jobs, workers(plan), progress))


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
    def _reductions(self) -> Reductions:
        return make_reductions(self.plan.context.backend, self.plan.context.threads)

    def _held_out(self, patients: Ints) -> HeldOut:
        plan = self.plan
        models = [self.models[first : first + plan.folds] for first in range(0, plan.fits, plan.folds)]
        return HeldOut(plan.task.block(patients), plan.splits[:, patients], models)

    def _over_blocks(self, title: str, work: Callable[[HeldOut], Output], progress: Progress) -> Iterator[Output]:
        """The work's output for each of this rank's blocks, always in the same order."""
        plan, task, team = self.plan, self.plan.task, self.plan.context.team

        def job(patients: Ints) -> Output:
            return work(self._held_out(patients))

        jobs = []
        for fold in range(plan.folds):
            own = np.array_split(np.flatnonzero(plan.splits[0] == fold), team.size)[team.rank]
            jobs += [partial(job, piece) for piece in task.pieces(own, task.block_rows // plan.repeats)]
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
                "Timing losses", lambda held: (held.block, held.mechanisms()), progress
            ):
                rates.add(block, logits)
            self._hazards = rates.hazards(self.plan.context.team)
        return Weigher(bound, self._reductions.cumulate, self._hazards)

    def weighted(self, bound: float, progress: Progress) -> Iterator[Weighted]:
        """A pass that predicts no values."""
        weigh = self._weigher(bound, progress)

        def work(held: HeldOut) -> Weighted:
            mechanisms = held.mechanisms()
            return Weighted(held.block, mechanisms, weigh(held.block, mechanisms))

        return self._over_blocks("Weighting", work, progress)

    def _empty_tally(self, subgroups: Subgroups, bound: float) -> Tally:
        task = self.plan.task
        mechanisms = [mechanism.name for mechanism in task.mechanisms]
        schema = task.estimand.schema
        decided, levels = decided_periods(schema)[: task.periods], len(schema.level_counts[0]) or 1
        return Tally(subgroups, bound, len(task.policies), decided, levels, task.features.names, mechanisms)

    def tally(self, subgroups: Subgroups, bound: float, progress: Progress) -> Tally:
        tally = self._empty_tally(subgroups, bound)
        for own in self.weighted(bound, progress):
            tally.add(own.block, own.mechanisms, own.weights)
        tally.sum_over_ranks(self.plan.context.team)
        return tally

    def _empty_store(self) -> ChainStore:
        task = self.plan.task
        return ChainStore(
            self._reductions, len(task.policies), len(task.horizons), stage_count(task.periods, task.stops)
        )

    def _gaps(self, weigh: Weigher) -> list[Gap]:
        """Every rank looks at the same sample of the patients."""
        task, adherence = self.plan.task, self.plan.adherence
        held = self._held_out(sampled_patients(task))
        mechanisms, followed = held.mechanisms(), (adherence.followers > 0) & ~adherence.impossible
        return find_gaps(task, held.block, mechanisms, weigh(held.block, mechanisms), followed)

    def evidence(self, subgroups: Subgroups, bound: float, progress: Progress) -> Evidence:
        """From the predictions averaged over the splits. Each of several splits has chains of its own too."""
        plan, weigh, tally = self.plan, self._weigher(bound, progress), self._empty_tally(subgroups, bound)
        store, of_splits = self._empty_store(), [self._empty_store() for _ in range(plan.repeats) if plan.repeats > 1]

        def chained(block: Block, predictions: Predictions) -> tuple[list[Weights], list[PolicyChains]]:
            weights = weigh(block, predictions.mechanisms, predictions.values)
            return weights, [
                build_chains(block, predictions.values[:, policy], own.probability, own.link, block.regressed(policy))
                for policy, own in enumerate(weights)
            ]

        def work(held: HeldOut) -> tuple[Ints, Tally, list[PolicyChains], list[list[PolicyChains]]]:
            splits = held.predictions()
            apart = [chained(held.block, own)[1] for own in splits] if of_splits else []
            weights, chains = chained(held.block, mean := mean_predictions(splits))
            of_block = self._empty_tally(subgroups, bound)
            of_block.add(held.block, mean.mechanisms, weights)
            return held.block.patients, of_block, chains, apart

        for patients, of_block, chains, apart in self._over_blocks("Predicting", work, progress):
            tally.absorb(of_block)
            store.add(patients, chains)
            for split_store, split_chains in zip(of_splits, apart, strict=True):
                split_store.add(patients, split_chains)
        tally.sum_over_ranks(plan.context.team)
        return Evidence(
            store, plan.asked.question.horizons, tally, plan.task.population, plan.adherence.impossible,
            plan.context.team, of_splits, self._gaps(weigh),
        )  # fmt: skip
