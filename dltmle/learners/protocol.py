"""What `estimate` asks of a learner."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

from dltmle.estimand.block import Block, Predictions
from dltmle.estimand.task import Task
from dltmle.native.tables import Array
from dltmle.runtime.backend import Backend
from dltmle.runtime.checkpoint import Checkpoint
from dltmle.runtime.progress import Report
from dltmle.runtime.team import Team


@dataclass(frozen=True)
class FitContext:
    """`seed`, `threads` and `report` are for any learner. The other fields serve the built-in ones."""

    seed: int = 0  # differs from fold to fold
    threads: int = 1
    report: Report = lambda share: None  # call it with the share of the fit that is done
    targeting: str = "td"
    weight_bound: float = float("inf")
    backend: Backend = field(default_factory=Backend)
    team: Team = field(default_factory=Team)
    checkpoint: Checkpoint = field(default_factory=Checkpoint)


class Model(Protocol):
    def predict(self, block: Block) -> Predictions: ...


class Learner(Protocol):
    def fit(self, task: Task, patients: Array, context: FitContext) -> Model:
        """Fits on these patients alone. Folds are fitted at the same time, on separate threads."""
