"""Passes over the patients with each predicted by the model that never saw them."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, TypeVar

import numpy as np

from dltmle.arrays import Ints
from dltmle.data.population import Subgroups
from dltmle.diagnostics.one_trial import OneTrial
from dltmle.diagnostics.overlap import Gap, find_gaps, sampled_patients
from dltmle.diagnostics.tally import Tally
from dltmle.estimand.block import Block, MechanismLogits, Predictions
from dltmle.estimand.links import Weights
from dltmle.estimand.timing import LossHazards
from dltmle.estimators.chain_store import AnyChains, ChainBlock, ChainStore
from dltmle.estimators.chains import build_chains, stage_count
from dltmle.estimators.reductions import Reductions, make_reductions
from dltmle.estimators.trial_chains import TrialReductions, build_trial_chains
from dltmle.estimators.weights import Weigher
from dltmle.estimators.within_period import RateSums
from dltmle.job.evidence import Evidence
from dltmle.job.folds import workers
from dltmle.job.held_out import HeldOut, mean_predictions
from dltmle.job.plan import Plan
from dltmle.job.predicted import KeptBlocks, Predicted
from dltmle.job.remembered import Remembered
from dltmle.learners.protocol import Model, can_store
from dltmle.runtime.progress import Progress
from dltmle.runtime.threads import in_waves

Output = TypeVar("Output")
# Once a patient has left every policy, their rows serve only the tables of calibration. Those need no more than this.
CALIBRATED_ROWS = 1_000_000


class _Piece(NamedTuple):
    patients: Ints
    whole: bool = True  # or else only with the rows that some policy reaches


@dataclass(frozen=True)
class Weighted:
    """A block with its out-of-fold mechanisms, and each policy's weights."""

    block: Block
    mechanisms: MechanismLogits
    weights: list[Weights]


@dataclass(frozen=True)
class Valued:
    """The same with its values too, averaged over the splits."""

    block: Block
    predictions: Predictions
    weights: list[Weights]


class CrossFit:
    def __init__(self, plan: Plan, models: list[Model]) -> None:
        self.plan, self.models = plan, models
        self.remembered: Remembered | None = None  # if `evidence` is to be asked for again, with other bounds
        self._hazards: LossHazards | None = None

    @cached_property
    def _reductions(self) -> Reductions:
        return TrialReductions() if self.plan.task.estimand.rolls else make_reductions(self.plan.context.backend)

    def _of_block(self, block: Block) -> HeldOut:
        plan = self.plan
        models = [self.models[first : first + plan.folds] for first in range(0, plan.fits, plan.folds)]
        return HeldOut(block, plan.splits[:, block.patients], models)

    def _held_out(self, piece: _Piece) -> HeldOut:
        task, reach = self.plan.task, self.plan.adherence.reach
        return self._of_block(
            task.block(piece.patients) if piece.whole else task.block_of_first_rows(piece.patients, reach)
        )

    def _pieces(self, all_whole: bool) -> list[_Piece]:
        """This rank's, from its own run of the shards. Each shard is a random set of patients, so some are a sample."""
        plan, task, team = self.plan, self.plan.task, self.plan.context.team
        own = np.array_split(np.arange(task.cohort.patients), team.size)[team.rank]
        stride = 1 if all_whole or not can_store(plan.learner) else max(1, task.lengths.sum() // CALIBRATED_ROWS)
        is_whole, pieces = task.cohort._shard_of(own) % stride == 0, []
        for fold, whole in itertools.product(range(plan.folds), (True, False)):
            patients = own[(plan.splits[0, own] == fold) & (is_whole == whole)]
            lengths = None if whole else plan.adherence.reach
            pieces += [_Piece(run, whole) for run in task.pieces(patients, task.block_rows // plan.repeats, lengths)]
        return pieces

    def _over_pieces(
        self, title: str, work: Callable[[_Piece], Output], progress: Progress, all_whole: bool
    ) -> Iterator[Output]:
        """The work's output for each of this rank's blocks, always in the same order."""
        jobs = [partial(work, piece) for piece in self._pieces(all_whole)]
        with progress.stage(title) as (report,):
            outputs = in_waves(jobs, workers(self.plan, len(jobs)), self.plan.context.threads)
            for index, output in enumerate(outputs):
                yield output
                report((index + 1) / len(jobs))

    def _weigher(self, bound: float, progress: Progress) -> Weigher:
        """Where follow-up ends inside periods, the weights first need everyone's predicted rates of loss."""
        task = self.plan.task
        if task.timing and self._hazards is None:
            rates = RateSums(task.timing, task.cohort.patients)

            def work(piece: _Piece) -> tuple[Block, MechanismLogits]:
                return (held := self._held_out(piece)).block, held.mechanisms()

            for block, logits in self._over_pieces("Timing losses", work, progress, all_whole=True):
                rates.add(block, logits)
            self._hazards = rates.hazards(self.plan.context.team)
        return Weigher(bound, self._reductions.cumulate, self._hazards)

    def _weighted(self, weigh: Weigher, piece: _Piece) -> Weighted:
        mechanisms = (held := self._held_out(piece)).mechanisms()
        return Weighted(held.block, mechanisms, weigh(held.block, mechanisms))

    def weighted(self, bound: float, progress: Progress) -> Iterator[Weighted]:
        """A pass that predicts no values."""
        work = partial(self._weighted, self._weigher(bound, progress))
        return self._over_pieces("Weighting", work, progress, all_whole=True)

    def _valued(self, weigh: Weigher, piece: _Piece) -> Valued:
        mean = mean_predictions((held := self._held_out(piece)).predictions())
        return Valued(held.block, mean, weigh(held.block, mean.mechanisms, mean.values))

    def valued_sample(self, bound: float, progress: Progress) -> Valued:
        """The same on every rank."""
        return self._valued(self._weigher(bound, progress), _Piece(sampled_patients(self.plan.task)))

    def over_valued(
        self, title: str, work: Callable[[Valued], Output], bound: float, progress: Progress
    ) -> Iterator[Output]:
        weigh = self._weigher(bound, progress)
        return self._over_pieces(title, lambda piece: work(self._valued(weigh, piece)), progress, all_whole=False)

    def at_time_zero(self, work: Callable[[Block, MechanismLogits], Output]) -> list[Output]:
        """On every rank, the work's outputs for everyone's first rows, or else for all the rows of a sample.

        The patients are in order.
        """
        plan, task = self.plan, self.plan.task
        if task.estimand.rolls or not can_store(plan.learner):
            held = self._held_out(_Piece(sampled_patients(task)))
            return [work(held.block, held.mechanisms())]
        team, ones = plan.context.team, np.ones(task.cohort.patients, int)

        def of_first_rows(patients: Ints) -> Output:
            held = self._of_block(task.block_of_first_rows(patients, ones))
            return work(held.block, held.mechanisms())

        pieces = task.pieces(np.array_split(np.arange(len(ones)), team.size)[team.rank], lengths=ones)
        jobs = [partial(of_first_rows, patients) for patients in pieces]
        outputs = list(in_waves(jobs, workers(plan, len(jobs)), threads=plan.context.threads))
        return [own for of_rank in team.gathered(outputs) for own in of_rank]

    def _empty_tally(self, subgroups: Subgroups, bound: float) -> Tally:
        return Tally.of(self.plan.task, subgroups, bound)

    def tally(self, subgroups: Subgroups, bound: float, progress: Progress) -> Tally:
        weigh, tally = self._weigher(bound, progress), self._empty_tally(subgroups, bound)

        def work(piece: _Piece) -> Tally:
            own, of_block = self._weighted(weigh, piece), self._empty_tally(subgroups, bound)
            of_block.add(own.block, own.mechanisms, own.weights, piece.whole)
            return of_block

        for of_block in self._over_pieces("Weighting", work, progress, all_whole=False):
            tally.absorb(of_block)
        tally.sum_over_ranks(self.plan.context.team)
        return tally

    def _empty_store(self) -> ChainStore:
        estimand = self.plan.task.estimand
        stages = stage_count(estimand.length, estimand.stops)
        return ChainStore(self._reductions, len(estimand.courses), len(estimand.asked_horizons), stages)

    def _gaps(self, weigh: Weigher, sample: Ints, known: dict[bytes, MechanismLogits]) -> list[Gap]:
        """Every rank looks at the same `sample`. It is predicted again, unless its part in each fold is `known`."""
        task, adherence = self.plan.task, self.plan.adherence
        held = self._held_out(_Piece(sample))
        parts = {fold: sample[held.folds[0] == fold].tobytes() for fold in np.unique(held.folds[0]).tolist()}
        if all(part in known for part in parts.values()):
            mechanisms = held.merged(0, {fold: known[part] for fold, part in parts.items()})
        else:
            mechanisms = held.mechanisms()
        trial = OneTrial.of(held.block, weigh(held.block, mechanisms), weigh.bound)
        return find_gaps(task, held.block, mechanisms, trial, (adherence.followers > 0) & ~adherence.impossible)

    def _predicted(
        self, weigh: Weigher, tally: Tally, piece: _Piece, diagnosed: bool = True,
        known: dict[bytes, MechanismLogits] | None = None,
    ) -> Predicted:  # fmt: skip
        """The `tally` is empty. A whole piece's mechanisms are added to the `known`."""
        block = (held := self._held_out(piece)).block

        def predict() -> list[Predictions]:
            splits = held.predictions()
            return [mean_predictions(splits), *splits] if len(splits) > 1 else splits

        mean, *splits = self.remembered.recalled_or_made(piece.patients, predict) if self.remembered else predict()
        if known is not None and piece.whole:
            known[piece.patients.tobytes()] = mean.mechanisms

        def chained(predictions: Predictions) -> tuple[list[Weights], list[AnyChains]]:
            weights = weigh(block, predictions.mechanisms, predictions.values)
            if block.rolls:
                policies = range(len(block.estimand.courses))
                return weights, [
                    build_trial_chains(block, own, predictions.values, weights, weigh.bound) for own in policies
                ]
            return weights, [
                build_chains(block, predictions.values[:, policy], own.probability, own.link, block.regressed(policy))
                for policy, own in enumerate(weights)
            ]

        weights, chains = chained(mean)
        if diagnosed:
            tally.add(block, mean.mechanisms, weights, piece.whole)
        else:
            tally.add_followers(block, weights)
        return Predicted(tally, [chains, *[chained(own)[1] for own in splits]])

    def evidence(
        self, subgroups: Subgroups, bound: float, progress: Progress, kept: KeptBlocks | None = None,
        diagnosed: bool = True,
    ) -> Evidence:  # fmt: skip
        """From the predictions averaged over the splits. Each of several splits has chains of its own too.

        Unless it is `diagnosed` it has only what estimates need: no balance, calibration or gaps.
        """
        plan, weigh = self.plan, self._weigher(bound, progress)
        empty_tally = partial(self._empty_tally, subgroups, bound)
        tally, stores = empty_tally(), [self._empty_store() for _ in range(1 + plan.repeats * (plan.repeats > 1))]
        sample = sampled_patients(plan.task)
        known: dict[bytes, MechanismLogits] | None = {} if len(sample) == plan.task.cohort.patients else None

        def work(piece: _Piece) -> tuple[Tally, list[ChainBlock]]:
            make = partial(self._predicted, weigh, empty := empty_tally(), piece, diagnosed, known)
            own = kept.kept_or_made(piece.patients, empty, make) if kept else make()
            return own.tally, [
                store.kept(piece.patients, chains) for store, chains in zip(stores, own.chains, strict=True)
            ]

        for of_block, blocks in self._over_pieces("Predicting", work, progress, all_whole=False):
            tally.absorb(of_block)
            for store, block in zip(stores, blocks, strict=True):
                store.blocks.append(block)
        tally.sum_over_ranks(plan.context.team)
        return Evidence(
            stores[0], plan.asked.question.horizons, tally, plan.task.population_of_trials, plan.adherence.impossible,
            plan.context.team, stores[1:], self._gaps(weigh, sample, known or {}) if diagnosed else [],
        )  # fmt: skip
