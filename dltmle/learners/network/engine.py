"""What the training loop needs from a back end, and the CPU back end: one native call for the gradient, one for Adam."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.native import Architecture, HeadTable, Tokens, _cpu
from dltmle.runtime.interruption import stop_if_abandoned
from dltmle.runtime.team import Team
from dltmle.runtime.threads import own_threads

# The flat vectors that make up an optimizer's state.
STATE = ("parameters", "mean", "square", "average")


@dataclass(frozen=True)
class Step:
    number: int  # from 1
    patients: Ints  # this rank's part of the batch
    scale: float  # turns the gradient's sum over all ranks into a mean
    seed: int
    rate: float
    average_rate: float


@dataclass(frozen=True)
class Regularization:
    dropout: float = 0.0
    weight_decay: float = 0.0


class Engine(Protocol):
    def in_training(self) -> AbstractContextManager[None]:
        """Says that runs of steps will keep coming, so that other folds may wait to share them."""

    def bind(self, tokens: Tokens, table: HeadTable) -> Any:
        """Readies data for `train`."""

    def train(self, data: Any, steps: Sequence[Step]) -> float:
        """Takes the steps, and returns the sum of this rank's scaled losses."""

    def predict(self, tokens: Tokens, parameters: Floats) -> Floats:
        """Logits without dropout, (tokens, columns)."""

    def state(self) -> dict[str, Floats]: ...

    def restore(self, state: dict[str, Floats]) -> None: ...


class CpuEngine:
    def __init__(self, architecture: Architecture, regularization: Regularization, threads: int, team: Team) -> None:
        self.architecture, self.regularization, self.threads, self.team = architecture, regularization, threads, team
        self.vectors = {name: np.zeros(architecture.size, np.float32) for name in STATE}
        self.gradient = np.zeros(architecture.size, np.float32)

    def in_training(self) -> AbstractContextManager[None]:
        return nullcontext()

    def bind(self, tokens: Tokens, table: HeadTable) -> _cpu.Dataset:
        return _cpu.Dataset(self.architecture, tokens, table)

    def train(self, data: _cpu.Dataset, steps: Sequence[Step]) -> float:
        parameters, mean, square, average = (self.vectors[name] for name in STATE)
        dropout, decay = self.regularization.dropout, self.regularization.weight_decay
        loss = 0.0
        for step in steps:
            stop_if_abandoned()
            loss += step.scale * data.run(
                parameters, step.patients, None, self.gradient, dropout, step.seed, self.threads
            )
            gradient = self.team.sum(self.gradient)
            _cpu.adam(
                parameters, gradient, mean, square, average, step.number, step.rate, step.scale, decay,
                step.average_rate, self.threads,
            )  # fmt: skip
        return loss

    def predict(self, tokens: Tokens, parameters: Floats) -> Floats:
        logits = np.empty((len(tokens.kind), self.architecture.columns), np.float32)
        data = _cpu.Dataset(self.architecture, tokens, None)
        data.run(parameters, np.arange(len(tokens.trained)), logits, None, 0.0, 0, own_threads(self.threads))
        return logits

    def state(self) -> dict[str, Floats]:
        return {name: vector.copy() for name, vector in self.vectors.items()}

    def restore(self, state: dict[str, Floats]) -> None:
        self.vectors = {name: state[name].copy() for name in STATE}
