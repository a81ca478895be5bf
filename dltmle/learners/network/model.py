"""A transformer with its weights: its predictions, its loss, and what is stored of it."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field, replace

import numpy as np

from dltmle.arrays import Flags, Floats, row_sums
from dltmle.estimand.block import Block, MechanismLogits, Predictions
from dltmle.estimand.following import read_by_followers
from dltmle.estimand.law import policy_probabilities
from dltmle.learners.groundwork import Groundwork
from dltmle.learners.linear.terms import Terms
from dltmle.learners.network.engine import Engine
from dltmle.learners.network.heads import LossWeights, head_table
from dltmle.learners.network.hyperparameters import Hyperparameters
from dltmle.learners.network.seen import seen_alone, seen_beside
from dltmle.learners.network.tokens import TokenLayout
from dltmle.learners.network.training import Course
from dltmle.learners.protocol import OwnModel, PredictMechanisms
from dltmle.learners.scoring import LATER, NETWORK, OUTCOME, Gain
from dltmle.native import Architecture, HeadTable, Tokens, _cpu
from dltmle.runtime.checkpoint import State


def corrected_values(block: Block, linear: Floats, correction: Floats, of_outcome: float, of_later: float) -> Floats:
    """The linear path's logits, with these shares of the correction at each node's own period and at later horizons."""
    is_later = np.arange(len(block.horizons)) >= block.horizon_after[block.period[block.node_row]][:, None]
    return linear + correction * np.where(is_later, np.float32(of_later), np.float32(of_outcome))[:, None]


def layout_of(block: Block, terms: Terms | None, groundwork: Groundwork | None) -> TokenLayout:
    """With `terms`, for a network that corrects the path that they are of."""
    if terms and groundwork:
        return TokenLayout(block, skips=True, seen=seen_beside(terms, groundwork.inputs))
    return TokenLayout(block, skips=False, seen=seen_alone(block))


def _summed_loss(logits: Floats, table: HeadTable[np.ndarray]) -> float:
    return _cpu.td_loss(logits, table, np.empty_like(logits), 1)


@dataclass(frozen=True)
class TransformerModel(OwnModel):
    architecture: Architecture
    hyperparameters: Hyperparameters
    engine: Engine
    parameters: Floats
    groundwork: Groundwork | None  # what the network corrects, or else only a pilot for the mechanisms
    corrects: bool  # the network's logits are added to the linear path's
    course: Course = field(default_factory=Course)
    diverged: bool = False

    @property
    def gains(self) -> list[Gain]:
        return [*(self.groundwork.gains if self.groundwork else ()), *[Gain(**own) for own in self.course.gains]]

    def _share(self, model: str) -> float:
        """How much of the correction this model keeps. Where a fit does not say, it is already in the heads' weights."""
        if self.course.gains:
            return sum(own.weight for own in self.gains if (own.model, own.component) == (model, NETWORK))
        views = self.architecture.split(self.parameters)
        return float(views["head_weight"].any() or views["head_bias"].any())

    def _network(self, block: Block, terms: Terms | None, wanted: Flags | None) -> Predictions:
        """A branch that no policy has `wanted` gets no token, and its values mean nothing."""
        if wanted is None:
            layout = layout_of(block, terms, self.groundwork)
            return layout.gather(self.engine.predict(layout.tokens, self.parameters))
        part, place = block.with_branches(row_sums(wanted) > 0)
        predicted = self._network(part, terms, None)
        return Predictions(predicted.mechanisms, predicted.values.take(place, 0))

    def _network_mechanisms(self, block: Block, terms: Terms | None) -> MechanismLogits:
        return self._network(block.with_branches()[0], terms, None).mechanisms

    def _corrected_mechanisms(self, linear: MechanismLogits, network: MechanismLogits) -> MechanismLogits:
        return {
            name: own + share * network[name] if (share := self._share(name)) else own for name, own in linear.items()
        }

    def predict(self, block: Block) -> Predictions:
        return self._predict(block, None)

    def predict_for_followers(self, block: Block) -> Predictions:
        return self._predict(block, read_by_followers(block))

    def _predict(self, block: Block, wanted: Flags | None) -> Predictions:
        """A network of which nothing was kept is not run."""
        if not (self.corrects and self.groundwork):
            return self._network(block, None, wanted)
        terms = self.groundwork.path.terms(block)
        linear, shares = self.groundwork.path.predict(terms, wanted), (self._share(OUTCOME), self._share(LATER))
        if not any(shares):
            return Predictions(self._mechanisms(terms, linear.mechanisms), linear.values)
        network = self._network(block, terms, wanted)
        values = corrected_values(block, linear.values, network.values, *shares)
        return Predictions(self._corrected_mechanisms(linear.mechanisms, network.mechanisms), values)

    def _mechanisms(self, terms: Terms, linear: MechanismLogits) -> MechanismLogits:
        if not any(map(self._share, linear)):
            return linear
        return self._corrected_mechanisms(linear, self._network_mechanisms(terms.block, terms))

    def predict_mechanisms(self, block: Block) -> MechanismLogits:
        if not (self.corrects and self.groundwork):
            return self._network_mechanisms(block, None)
        terms = self.groundwork.path.terms(block)
        return self._mechanisms(terms, self.groundwork.path.pooled.predict_mechanisms(terms))

    def view(self, block: Block) -> tuple[TokenLayout, Predictions | None]:
        """What training has of a block: its tokens, and the predictions that the network is to correct."""
        if not (self.corrects and self.groundwork):
            return layout_of(block, None, None), None
        terms = self.groundwork.trial.terms(block)
        return layout_of(block, terms, self.groundwork), self.groundwork.trial.predict(terms)

    def training_data(
        self, block: Block, weights: LossWeights, mechanisms: PredictMechanisms | None = None
    ) -> tuple[Tokens[np.ndarray], HeadTable[np.ndarray]]:
        """`mechanisms` are another learner's, if it has fitted them."""
        layout, linear = self.view(block)
        tokens = replace(layout.tokens, baseline=layout.scatter(linear)) if linear else layout.tokens
        pilot = mechanisms(block) if mechanisms else self._pilot(block, linear)
        return tokens, head_table(layout, policy_probabilities(block, pilot), weights, pilot)

    def _pilot(self, block: Block, linear: Predictions | None) -> MechanismLogits:
        if linear:
            return linear.mechanisms
        return self.groundwork.predict_mechanisms(block) if self.groundwork else {}

    def loss(self, block: Block, weights: LossWeights) -> float:
        """The training loss, summed over the block's patients, with as much of the correction as was kept."""
        layout, linear = self.view(block)
        pilot = self._pilot(block, linear)
        table = head_table(layout, policy_probabilities(block, pilot), weights, pilot)
        return _summed_loss(layout.scatter(self.predict(block)), table)

    def starting_loss(self, block: Block, weights: LossWeights) -> float:
        """The same of a network that is not yet trained. One that corrects then adds nothing to its baseline."""
        tokens, table = self.training_data(block, weights)
        logits = self.engine.predict(tokens, self.parameters) if tokens.baseline is None else tokens.baseline
        return _summed_loss(logits, table)

    def description(self) -> State:
        """All of the model that training does not change. Every checkpoint holds it."""
        facts = {"architecture": asdict(self.architecture), "hyperparameters": asdict(self.hyperparameters)}
        stored = self.groundwork.state() if self.groundwork else State({}, {})
        return State(stored.arrays, facts | stored.facts)
