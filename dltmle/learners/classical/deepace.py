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
from dltmle.errors import InputError
from dltmle.estimand.block import Block, Predictions
from dltmle.estimand.links import build_links, filled_slots
from dltmle.estimand.task import Task
from dltmle.estimators.weights import link_weights
from dltmle.learners.network.hyperparameters import Hyperparameters
from dltmle.learners.network.tokens import LossWeights, TokenLayout
from dltmle.learners.protocol import FitContext
from dltmle.native.tables import Array

_DEFAULTS = Hyperparameters(hidden_size=32, dropout=0.1, learning_rate=1e-3, alpha=0.1, beta=0.05)


class Network(nn.Module):
    def __init__(self, layout: TokenLayout, h: Hyperparameters, generator: torch.Generator) -> None:
        super().__init__()
        block, size, columns = layout.block, h.hidden_size, layout.columns.count
        self.dropout, self.generator = h.dropout, generator
        self.cell = nn.LSTMCell(layout.tokens.values[1].shape[1], size)
        # One head for each moment of a period: before the action, after it, and after the outcome.
        extras = (0, block.action.shape[1], block.action.shape[1] + 2)
        self.heads = nn.ModuleList(
            nn.Sequential(nn.Linear(size + n, size), nn.ELU(), nn.Linear(size, columns)) for n in extras
        )
        self.epsilon = nn.Parameter(torch.zeros(len(block.task.policies), len(block.task.horizons)))
        for name, parameter in self.named_parameters():
            if name != "epsilon":
                nn.init.uniform_(parameter, -(size**-0.5), size**-0.5, generator)

    def forward(self, layout: TokenLayout) -> Tensor:
        block, inputs = layout.block, torch.from_numpy(layout.tokens.values[1])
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
        if layout.per_row == 3:
            outcome = torch.from_numpy(layout.tokens.values[3][:, :2])
            logits[layout.outcome_token] = self.heads[2](torch.cat([hidden, action[: block.rows], outcome], 1))
        return logits

    def targeting_loss(self, layout: TokenLayout, logits: Tensor, bound: float) -> Tensor:
        """Weighted squared residuals along Q_t - epsilon * (the sum of I_s from t on)."""
        block, columns = layout.block, layout.columns
        values = torch.cat(
            [logits[layout.candidate_token, columns.q], *[logits[layout.outcome_token, columns.u]] * block.task.stops]
        )
        q, total = values.sigmoid().unflatten(1, self.epsilon.shape), logits.new_zeros(())
        for policy, weights in enumerate(link_weights(block, layout.gather(logits.detach().numpy()).mechanisms, bound)):
            links = build_links(block, weights.share, (weights.link > 0) & filled_slots(block))
            owner = torch.from_numpy(np.repeat(np.arange(len(links.row)), np.diff(links.term_offsets)))
            own, horizon = q[links.node, policy], np.arange(q.shape[2])
            target = torch.zeros_like(own).index_add(0, owner, q[links.term_node, policy].detach())
            weight = weights.link[links.row, links.slot][:, None] * (
                (horizon >= links.first[:, None]) & (horizon < links.last[:, None])
            )
            scale = torch.from_numpy(weight).float()
            residual = target + torch.from_numpy(links.constant).float()[:, None] - own + self.epsilon[policy] * scale
            total = total + (scale * residual**2).sum()
        return total

    def predict(self, block: Block) -> Predictions:
        layout = TokenLayout(block, skips=True)
        with torch.no_grad():
            return layout.gather(self(layout).numpy())


@dataclass(frozen=True)
class DeepAceLearner:
    overrides: Mapping[str, float] = field(default_factory=dict)

    def check(self, task: Task) -> None:
        for policy in task.policies:
            if task.schema.continuous or policy.random or (policy.modifies and not policy.natural):
                raise InputError(
                    f"--learner deepace serves only static and dynamic policies of a discrete treatment, and '{policy.name}' is not one. Use the default learner."
                )

    def fit(self, task: Task, patients: Array, context: FitContext) -> Network:
        h, rng = _DEFAULTS.updated(self.overrides), np.random.default_rng(context.seed)
        batches = np.array_split(rng.permutation(patients), -(-len(patients) // h.batch_size))
        layouts = [TokenLayout(task.block(np.sort(batch)), skips=True) for batch in batches]
        tables = [
            layout.head_table(layout.block.shares, LossWeights(h.alpha, h.alpha, 1 / task.estimates)).to("cpu")
            for layout in layouts
        ]
        limits.enforce(11 * h.hidden_size**2, limits.WEIGHTS, "Weights in the network", "Choose a smaller hidden_size.")
        network = Network(layouts[0], h, torch.Generator().manual_seed(context.seed))
        optimizer = torch.optim.Adam(network.parameters(), h.learning_rate)
        for epoch in range(h.max_epochs):
            for index in rng.permutation(len(layouts)):
                logits = network(layouts[index])
                targeting = network.targeting_loss(layouts[index], logits, context.weight_bound) / task.estimates
                optimizer.zero_grad()
                ((ops.td_loss(logits, tables[index]) + h.beta * targeting) / len(batches[index])).backward()
                optimizer.step()
            context.report((epoch + 1) / h.max_epochs)
        return network.eval()
