"""A transformer with its weights: its predictions, its loss, and what is stored of it."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace

import numpy as np

from dltmle.arrays import Floats
from dltmle.estimand.block import Block, MechanismLogits, Predictions
from dltmle.estimand.law import policy_probabilities
from dltmle.learners.linear.path import LinearPath
from dltmle.learners.network.engine import Engine
from dltmle.learners.network.heads import LossWeights, head_table
from dltmle.learners.network.hyperparameters import Hyperparameters
from dltmle.learners.network.tokens import TokenLayout
from dltmle.learners.network.training import Course
from dltmle.learners.protocol import OwnModel, PredictMechanisms
from dltmle.native import Architecture, HeadTable, Tokens, _cpu
from dltmle.runtime.checkpoint import State

_LINEAR = "linear."


@dataclass(frozen=True)
class TransformerModel(OwnModel):
    architecture: Architecture
    hyperparameters: Hyperparameters
    engine: Engine
    parameters: Floats
    linear: LinearPath | None  # what the network corrects, or else only a pilot for the mechanisms
    corrects: bool  # the network's logits are added to the linear path's
    course: Course = field(default_factory=Course)
    diverged: bool = False

    def _network(self, block: Block) -> Predictions:
        layout = TokenLayout(block, skips=self.corrects)
        return layout.gather(self.engine.predict(layout.tokens, self.parameters))

    @property
    def _is_idle(self) -> bool:
        """Whether held-out patients kept none of the correction, so that the network would only add zeros."""
        views = self.architecture.split(self.parameters)
        return not (views["head_weight"].any() or views["head_bias"].any())

    def predict(self, block: Block) -> Predictions:
        if not (self.corrects and self.linear):
            return self._network(block)
        linear = self.linear.predict(block)
        if self._is_idle:
            return linear
        network = self._network(block)
        values = np.add(network.values, linear.values, out=linear.values)
        return Predictions(_added(network.mechanisms, linear.mechanisms), values)

    def predict_mechanisms(self, block: Block) -> MechanismLogits:
        if not (self.corrects and self.linear):
            return self._network(block).mechanisms
        linear = self.linear.predict_mechanisms(block)
        return linear if self._is_idle else _added(self._network(block).mechanisms, linear)

    def training_data(
        self, block: Block, weights: LossWeights, mechanisms: PredictMechanisms | None = None
    ) -> tuple[Tokens[np.ndarray], HeadTable[np.ndarray]]:
        """`mechanisms` are another learner's, if it has fitted them."""
        layout = TokenLayout(block, skips=self.corrects)
        tokens, pilot = layout.tokens, {}
        if self.linear and self.corrects:
            linear = self.linear.predict(block)
            tokens, pilot = replace(tokens, baseline=layout.scatter(linear)), linear.mechanisms
        elif self.linear:
            pilot = self.linear.predict_mechanisms(block)
        if mechanisms:
            pilot = mechanisms(block)
        return tokens, head_table(layout, policy_probabilities(block, pilot), weights, pilot)

    def loss(self, block: Block, weights: LossWeights) -> float:
        """The training loss, summed over the block's patients."""
        tokens, table = self.training_data(block, weights)
        logits = self.engine.predict(tokens, self.parameters)
        losses = np.empty(logits.shape[1])
        _cpu.td_loss(logits, table, np.empty_like(logits), losses)
        return float(losses.sum())

    def description(self) -> State:
        """All of the model that training does not change. Every checkpoint holds it."""
        facts = {"architecture": asdict(self.architecture), "hyperparameters": asdict(self.hyperparameters)}
        if self.linear is None:
            return State({}, facts)
        arrays = {_LINEAR + name: array for name, array in self.linear.arrays().items()}
        return State(arrays, facts | {"form": asdict(self.linear.form)})


def _added(first: MechanismLogits, second: MechanismLogits) -> MechanismLogits:
    return {name: logits + second[name] for name, logits in first.items()}


def stored_linear_path(saved: State) -> LinearPath | None:
    arrays = {name.removeprefix(_LINEAR): array for name, array in saved.arrays.items() if name.startswith(_LINEAR)}
    return LinearPath.from_stored(arrays, saved.facts.get("form")) if arrays else None
