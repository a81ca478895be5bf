"""The fused CUDA step as an engine. Data stays on the device, and a run of steps is one call.

The optimizer's state comes back after each run, as validation and checkpoints need it anyway. So the CPU's engine can
take over at any point, and does when the device fails.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dltmle.arrays import Floats, Ints, relative_error
from dltmle.learners.network.batches import Packed, take_tokens
from dltmle.learners.network.engine import STATE, CpuEngine, Regularization, Step
from dltmle.native import Architecture, HeadTable, Tokens, _cpu
from dltmle.runtime.gpu import Gpu
from dltmle.runtime.team import Team

MOST_HEAD_DIM, MOST_WEIGHTS = 20, 1 << 22  # as in csrc/cuda/step.h
# A unit that rounding moves across ReLU's bend changes a gradient by more than rounding.
_LOGIT_TOLERANCE, _GRADIENT_TOLERANCE = 1e-4, 2e-2


def obstacle(architecture: Architecture, team: Team) -> str | None:
    """Why the fused step cannot train this network, if it cannot."""
    if team.size > 1:
        return "several ranks share its steps"
    if (head_dim := architecture.width // architecture.heads) > MOST_HEAD_DIM:
        return f"its heads are {head_dim} wide, and a larger nhead would bring them within {MOST_HEAD_DIM}"
    return f"it has more than {MOST_WEIGHTS:,} weights" if architecture.size > MOST_WEIGHTS else None


@dataclass(frozen=True)
class Run:
    """What the CUDA module's `train` takes."""

    data: Any
    state: Floats  # a row for each of STATE, which it updates
    steps: Sequence[Step]
    dropout: float
    weight_decay: float


@dataclass(frozen=True)
class _Bound:
    architecture: Architecture
    tokens: Tokens
    table: HeadTable
    on_gpu: Any

    @cached_property
    def on_cpu(self) -> _cpu.Dataset:
        return _cpu.Dataset(self.architecture, self.tokens, self.table)


def _sample(tokens: Tokens) -> Ints:
    """The first few patients, and the longest."""
    lengths = np.diff(tokens.offsets)
    return np.unique([*range(min(3, len(lengths))), lengths.argmax()])


class CudaEngine:
    def __init__(self, architecture: Architecture, regularization: Regularization, threads: int, gpu: Gpu) -> None:
        self.architecture, self.regularization, self.gpu = architecture, regularization, gpu
        self.cpu = CpuEngine(architecture, regularization, threads, Team())
        self._checked_training = self._checked_prediction = False

    def in_training(self) -> AbstractContextManager[None]:
        return self.gpu.convoy.joined()

    def _upload(self, tokens: Tokens, table: HeadTable | None) -> Any:
        return self.gpu.module.Dataset(self.gpu.index, self.architecture, tokens, table)

    def _random_weights(self) -> Floats:
        """For the checks. A network that corrects starts with heads of zero, which would hide any fault."""
        rng = np.random.default_rng(0)
        return self.architecture.initialize(rng) + 0.02 * rng.standard_normal(self.architecture.size, np.float32)

    def _check_training(self, tokens: Tokens, table: HeadTable) -> None:
        tokens, table = Packed.of(tokens, table).take(_sample(tokens))
        weights, dropout, seed = self._random_weights(), self.regularization.dropout, 1
        logits, _, gradient = self._upload(tokens, table).gradient(weights, dropout, seed)
        expected_logits, expected = np.empty_like(logits), np.empty_like(gradient)
        on_cpu = _cpu.Dataset(self.architecture, tokens, table)
        on_cpu.run(weights, np.arange(len(tokens.trained)), expected_logits, expected, dropout, seed, 1)
        self.gpu.require_agreement("network's outputs", relative_error(logits, expected_logits), _LOGIT_TOLERANCE)
        self.gpu.require_agreement("network's gradients", relative_error(gradient, expected), _GRADIENT_TOLERANCE)
        self._checked_training = self._checked_prediction = True

    def _check_prediction(self, tokens: Tokens) -> None:
        tokens, weights = take_tokens(tokens, _sample(tokens)), self._random_weights()
        error = relative_error(self._upload(tokens, None).predict(weights), self.cpu.predict(tokens, weights))
        self.gpu.require_agreement("network's outputs", error, _LOGIT_TOLERANCE)
        self._checked_prediction = True

    def bind(self, tokens: Tokens, table: HeadTable) -> _Bound:
        if not self._checked_training:
            self.gpu.attempt(lambda: self._check_training(tokens, table))
        return _Bound(self.architecture, tokens, table, self.gpu.attempt(lambda: self._upload(tokens, table)))

    def train(self, data: _Bound, steps: Sequence[Step]) -> float:
        state = np.stack([self.cpu.vectors[name] for name in STATE])
        run = Run(data.on_gpu, state, steps, self.regularization.dropout, self.regularization.weight_decay)
        loss = self.gpu.attempt(lambda: self.gpu.convoy.run(run))
        if loss is None:
            return self.cpu.train(data.on_cpu, steps)
        self.cpu.restore(dict(zip(STATE, state, strict=True)))
        return loss

    def predict(self, tokens: Tokens, parameters: Floats) -> Floats:
        if not self._checked_prediction and len(tokens.trained):
            self.gpu.attempt(lambda: self._check_prediction(tokens))
        logits = self.gpu.attempt(lambda: self._upload(tokens, None).predict(parameters))
        return self.cpu.predict(tokens, parameters) if logits is None else logits

    def state(self) -> dict[str, Floats]:
        return self.cpu.state()

    def restore(self, state: dict[str, Floats]) -> None:
        self.cpu.restore(state)
