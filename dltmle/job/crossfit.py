"""Fits a model for each fold, and turns its predictions for that fold's patients into chains."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from dltmle.diagnostics import tally
from dltmle.estimand.block import Block, Predictions
from dltmle.estimand.exposure import RateSums
from dltmle.estimand.task import Task
from dltmle.estimand.timing import Baselines
from dltmle.estimators.chain_store import ChainStore
from dltmle.estimators.chains import build_chains, check_predictions, stage_count
from dltmle.estimators.reductions import make_reductions
from dltmle.estimators.weights import link_weights
from dltmle.job.infer import Evidence
from dltmle.learners.protocol import FitContext, Learner, Model
from dltmle.native.tables import Array
from dltmle.runtime.checkpoint import Checkpoint
from dltmle.runtime.progress import Progress

Output = TypeVar("Output")


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def limited_threads(context: FitContext) -> Iterator[None]:
    """BLAS keeps to one thread, where it repeats bit for bit and does not spin against the kernels' threads."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        if context.backend.name == "cpu":
            yield
            return
        import torch

        before = torch.get_num_threads()
        torch.set_num_threads(context.threads)
        try:
            yield
        finally:
            torch.set_num_threads(before)


def _in_waves(jobs: Sequence[Callable[[], Output]], workers: int, progress: Progress) -> Iterator[Output]:
    """The jobs' outputs in order, with no more than `workers` of them running or waiting to be taken."""
    if workers == 1:
        yield from (job() for job in jobs)
        return
    with ThreadPoolExecutor(workers) as pool:
        try:
            running = [pool.submit(job) for job in jobs[:workers]]
            for index in range(len(jobs)):
                while not wait(running[:1], timeout=0.1).done:
                    pass  # polars' signal handler restarts a wait with no limit, which would hold Ctrl-C back
                output = running.pop(0).result()
                running += [pool.submit(job) for job in jobs[index + workers : index + workers + 1]]
                yield output
        except BaseException:
            progress.cancelled.set()
            raise


@dataclass(frozen=True)
class CrossFit:
    task: Task
    folds: int
    context: FitContext
    progress: Progress

    @functools.cached_property
    def _fold(self) -> Array:
        return self.task.population.folds(self.folds, self.context.seed)

    @property
    def _workers(self) -> int:
        """Folds are independent, so each gets a thread of its own before any gets a second."""
        context = self.context
        return min(self.folds, context.threads) if context.backend.name == "cpu" and context.team.size == 1 else 1

    def fit(self, learner: Learner, folder: Path | None) -> list[Model]:
        context, jobs = self.context, []
        with self.progress.stage("Fitting", self.folds) as reports:
            for fold, report in enumerate(reports):
                own = replace(
                    context,
                    seed=int(np.random.SeedSequence([context.seed, fold]).generate_state(1)[0]),
                    threads=context.threads // self._workers,
                    report=report,
                    checkpoint=Checkpoint(folder / f"fold-{fold + 1}.safetensors" if folder else None, context.team),
                )
                jobs.append(
                    functools.partial(
                        learner.fit, self.task, np.flatnonzero((self._fold != fold) | (self.folds == 1)), own
                    )
                )
            return list(_in_waves(jobs, self._workers, self.progress))

    def _over_blocks(
        self, title: str, models: Sequence[Model], use: Callable[[Block, Predictions], Callable[[], None]]
    ) -> None:
        """Predicts each of this rank's blocks by its fold's model. `use` runs on any thread, and what it returns on this one."""
        task, team = self.task, self.context.team

        def predict(model: Model, patients: Array) -> Callable[[], None]:
            block = task.block(patients)
            predictions = model.predict(block)
            check_predictions(block, predictions)
            return use(block, predictions)

        jobs = [
            functools.partial(predict, model, piece)
            for fold, model in enumerate(models)
            for piece in task.pieces(np.array_split(np.flatnonzero(self._fold == fold), team.size)[team.rank])
        ]
        with self.progress.stage(title) as (report,):
            # Blocks are recorded in order, so that sums do not depend on which thread finished first.
            for index, record in enumerate(_in_waves(jobs, self._workers, self.progress)):
                record()
                report((index + 1) / len(jobs))

    def _baselines(self, models: Sequence[Model]) -> Baselines:
        """When in each period patients are lost, given the predicted rates of loss of all of them."""
        rates = RateSums.zeros(self.task)
        self._over_blocks("Timing losses", models, lambda block, own: lambda: rates.add(block, own.mechanisms))
        return rates.baselines(self.context.team)

    def predict(self, models: Sequence[Model], impossible: Array | None = None) -> Evidence:
        task, context, team = self.task, self.context, self.context.team
        reductions = make_reductions(context.backend, context.threads)
        store = ChainStore(reductions, len(task.policies), len(task.horizons), stage_count(task.periods, task.stops))
        sums, baselines = tally.empty_sums(task), self._baselines(models) if task.timing else None

        def to_chains(block: Block, predictions: Predictions) -> Callable[[], None]:
            weights = link_weights(
                block, predictions.mechanisms, context.weight_bound, reductions.cumulate, predictions.values, baselines
            )
            chains = [build_chains(block, predictions.values[:, index], own) for index, own in enumerate(weights)]

            def record() -> None:
                store.add(block.patients, chains)
                tally.add_block(sums, block, predictions, weights, context.weight_bound)

            return record

        self._over_blocks("Predicting", models, to_chains)
        sums.share_out(team)
        return Evidence(store, sums, task.population, impossible)
