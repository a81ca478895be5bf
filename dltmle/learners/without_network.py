"""The default learner with no network: the linear path, with or without the search's terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Ints
from dltmle.estimand.task import Task
from dltmle.learners.groundwork import Groundwork, hold_out, lay_groundwork
from dltmle.learners.protocol import FitContext, OwnLearner
from dltmle.runtime.checkpoint import Checkpoint


@dataclass(frozen=True)
class PathLearner(OwnLearner):
    searches: bool

    @property
    def reads_codes(self) -> bool:  # type: ignore[override]
        return self.searches

    def fit(self, task: Task, patients: Ints, context: FitContext) -> Groundwork:
        held, training = hold_out(task, patients, np.random.default_rng(context.seed))
        return lay_groundwork(task, training, held, context.mechanisms, searches=self.searches, screens=False)

    def store(self, model: Groundwork, checkpoint: Checkpoint) -> None:
        state = model.state()
        checkpoint.save(state.arrays, state.facts)

    def restore(self, task: Task, context: FitContext) -> Groundwork | None:
        saved = context.checkpoint.load()
        return Groundwork.from_state(saved) if saved else None
