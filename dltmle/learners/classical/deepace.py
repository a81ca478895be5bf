"""DeepACE (Frauen et al. 2023), a baseline of the paper: an LSTM with variational dropout and a targeting loss.

Its learned epsilon shapes the fit through the loss. The predictions are the unperturbed Q, so `--targeting td` gives
the paper's DeepACE with a star.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor, nn

from dltmle import limits, ops
from dltmle.arrays import Ints
from dltmle.errors import OptionError, PolicyError
from dltmle.estimand.block import Block, Predictions
from dltmle.estimand.links import Weights, build_links, regression_slots
from dltmle.estimand.task import Task
from dltmle.learners.network.heads import LossWeights, head_table
from dltmle.learners.network.hyperparameters import Hyperparameters
from dltmle.learners.network.tokens import HISTORY, OUTCOME, TokenLayout
from dltmle.learners.protocol import FitContext, OwnLearner, Weighting
from dltmle.runtime.checkpoint import Checkpoint

_DEFAULTS = Hyperparameters(hidden_size=32, dropout=0.1, learning_rate=1e-3, alpha=0.1, beta=0.05)


class Network(nn.Module):
    def __init__(
        self, layout: TokenLayout, h: Hyperparameters, generator: torch.Generator, dependence: str | None
    ) -> None:
        super().__init__()
        block, size, columns = layout.block, h.hidden_size, layout.columns.count
        self.dropout, self.generator, self.dependence = h.dropout, generator, dependence
        self.cell = nn.LSTMCell(layout.tokens.values[HISTORY].shape[1], size)
        # One head for each moment of a period: before the action, after it, and after the outcome.
        extras = (0, block.action.shape[1], block.action.shape[1] + 2)
        self.heads = nn.ModuleList(
            nn.Sequential(nn.Linear(size + n, size), nn.ELU(), nn.Linear(size, columns)) for n in extras
        )
        self.epsilon = nn.Parameter(torch.zeros(len(block.estimand.policies), len(block.horizons)))
        for name, parameter in self.named_parameters():
            if name != "epsilon":
                nn.init.uniform_(parameter, -(size**-0.5), size**-0.5, generator)

    def forward(self, layout: TokenLayout) -> Tensor:
        block, inputs = layout.block, torch.from_numpy(layout.tokens.values[HISTORY])
        state = memory = inputs.new_zeros(len(block.patients), self.cell.hidden_size)
        # Variational dropout: one mask for a patient's whole trajectory.
        rate = self.dropout * self.training
        mask = (torch.rand(state.shape, generator=self.generator) >= rate) / (1 - rate)
        states = []
        for period in range(int(block.period.max()) + 1):
            state, memory = self.cell(
                inputs[np.minimum(block.offsets[:-1] + period, block.offsets[1:] - 1)], (state, memory)
            )
            state = state * mask
            states.append(state)
        hidden, action = torch.stack(states)[block.period, block.patient], torch.from_numpy(block.action)
        logits = inputs.new_zeros(len(layout.tokens.kind), layout.columns.count)
        logits[layout.history_token] = self.heads[0](hidden)
        logits[layout.candidate_token] = self.heads[1](torch.cat([hidden[block.candidate_row], action], 1))
        if layout.has_outcome_tokens:
            outcome = torch.from_numpy(layout.tokens.values[OUTCOME][:, :2])
            logits[layout.outcome_token] = self.heads[2](torch.cat([hidden, action[: block.rows], outcome], 1))
        return logits

    def targeting_loss(self, layout: TokenLayout, logits: Tensor, weights: list[Weights]) -> Tensor:
        """Weighted squared residuals along Q_t - epsilon * (the sum of I_s from t on)."""
        block, columns = layout.block, layout.columns
        values = logits[layout.candidate_token, columns.q]
        if block.stops:
            values = torch.cat([values, logits[layout.outcome_token, columns.u]])
        q, total = values.sigmoid().unflatten(1, self.epsilon.shape), logits.new_zeros(())
        horizon = np.arange(len(block.horizons))
        for policy, own in enumerate(weights):
            links = build_links(block, own.probability, (own.link > 0) & regression_slots(block), np.arange(block.rows))
            prediction = q[links.node, policy]
            # The policies are not random, so a link has at most one term, and its coefficient is 1.
            next_value = torch.zeros_like(prediction)
            next_value[torch.from_numpy(np.diff(links.terms.offsets) > 0)] = q[links.terms.node, policy].detach()
            serves = (horizon >= links.first[:, None]) & (horizon < links.last[:, None])
            weight = torch.from_numpy(own.link[links.row, links.slot][:, None] * serves).float()
            constant = torch.from_numpy(links.constant).float()[:, None]
            residual = next_value + constant - prediction + self.epsilon[policy] * weight
            mass = torch.from_numpy(block.mass[links.row, None]).float()
            total = total + (mass * weight * residual**2).sum()
        return total

    def predict(self, block: Block) -> Predictions:
        layout = TokenLayout(block, skips=True)
        with torch.no_grad():
            return layout.gather(self(layout).numpy())


@dataclass(frozen=True)
class DeepAceLearner(OwnLearner):
    overrides: Mapping[str, float] = field(default_factory=dict)

    def check(self, task: Task) -> None:
        if task.estimand.rolls or task.estimand.schema.recurrent:
            raise OptionError(
                "--learner deepace serves neither a recurrent outcome nor trials that start after entry. Use the default learner."
            )
        for policy in task.policies:
            sets_a_level = not (policy.random or policy.keeps or policy.modifies) or policy.natural
            if task.estimand.schema.continuous or not sets_a_level:
                raise PolicyError(
                    f"--learner deepace serves only static and dynamic policies of a discrete treatment, and '{policy.name}' is not one. Use the default learner."
                )

    def dependence(self, weighting: Weighting | None) -> str | None:
        return f"a bound of {weighting.bound!r}" if weighting else None

    def _untrained(self, task: Task, context: FitContext) -> Network:
        h, example = _DEFAULTS.updated(self.overrides), TokenLayout(task.block(np.arange(1)), skips=True)
        limits.enforce(11 * h.hidden_size**2, limits.WEIGHTS, "Weights in the network", "Choose a smaller hidden_size.")
        return Network(example, h, torch.Generator().manual_seed(context.seed), self.dependence(context.weighting))

    def fit(self, task: Task, patients: Ints, context: FitContext) -> Network:
        assert context.weighting
        h, rng, estimates = (
            _DEFAULTS.updated(self.overrides),
            np.random.default_rng(context.seed),
            task.estimand.estimates,
        )
        network, loss_weights = self._untrained(task, context), LossWeights(h.alpha, h.alpha, 1 / estimates)
        batches = np.array_split(rng.permutation(patients), -(-len(patients) // h.batch_size))
        layouts = [TokenLayout(task.block(np.sort(batch)), skips=True) for batch in batches]
        tables = [head_table(layout, layout.block.probabilities, loss_weights).to("cpu") for layout in layouts]
        given = [context.mechanisms(layout.block) for layout in layouts] if context.mechanisms else None
        optimizer = torch.optim.Adam(network.parameters(), h.learning_rate)
        for epoch in range(h.max_epochs):
            for index in rng.permutation(len(layouts)):
                layout, logits = layouts[index], network(layouts[index])
                mechanisms = given[index] if given else layout.gather(logits.detach().numpy()).mechanisms
                weights = context.weighting.weights(layout.block, mechanisms)
                targeting = network.targeting_loss(layout, logits, weights) / estimates
                optimizer.zero_grad()
                ((ops.td_loss(logits, tables[index]) + h.beta * targeting) / len(batches[index])).backward()
                optimizer.step()
            context.report((epoch + 1) / h.max_epochs)
        return network.eval()

    def store(self, model: Network, checkpoint: Checkpoint) -> None:
        arrays = {name: tensor.numpy() for name, tensor in model.state_dict().items()}
        checkpoint.save(arrays, {"dependence": model.dependence})

    def restore(self, task: Task, context: FitContext) -> Network | None:
        saved, network = context.checkpoint.load(), self._untrained(task, context)
        if saved is None or saved.facts["dependence"] != network.dependence:
            return None
        network.load_state_dict({name: torch.tensor(array) for name, array in saved.arrays.items()})
        return network.eval()
