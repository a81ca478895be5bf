"""The baseline: Deep LTMLE's training step in stock eager PyTorch, on padded batches, with a second pass for the policy."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional


@dataclass(frozen=True)
class Shape:
    tau: int
    dim_emb: int = 32
    hidden: int = 32
    layers: int = 4
    heads: int = 4
    batch: int = 64
    covariates: int = 5
    dropout: float = 0.0

    @property
    def width(self) -> int:
        return self.dim_emb + 8

    def hparams(self, epochs: int) -> dict[str, Any]:
        sizes = {"dim_emb": self.dim_emb, "hidden_size": self.hidden, "num_layers": self.layers, "nhead": self.heads}
        return sizes | {"batch_size": self.batch, "dropout": self.dropout, "max_epochs": epochs}

    def arrays(self, patients: int) -> tuple[np.ndarray, ...]:
        """W, L, A, C and Y, with an event along the way for about a quarter of the patients."""
        rng, size = np.random.default_rng(0), (patients, self.tau, 1)
        events = np.maximum.accumulate(rng.random(size) < 0.3 / self.tau, axis=1) * 1.0
        covariates = rng.normal(size=(patients, self.tau + 1, self.covariates))
        return covariates[:, 0], covariates[:, 1:], rng.integers(0, 2, size) * 1.0, 0 * events, events


class PaddedNetwork(nn.Module):
    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.project = nn.ModuleList(nn.Linear(n, shape.dim_emb) for n in (shape.covariates, shape.covariates, 1))
        self.kind_codes, self.time_codes = nn.Parameter(torch.randn(3, 4)), nn.Parameter(torch.randn(shape.tau + 1, 4))
        self.stack = nn.ModuleList(
            nn.TransformerEncoderLayer(shape.width, shape.heads, shape.hidden, shape.dropout, batch_first=True)
            for _ in range(shape.layers)
        )
        self.head = nn.Linear(shape.width, 2)
        position = torch.arange(2 * shape.tau + 1)
        self.kinds, self.periods = torch.where(position > 0, 2 - position % 2, 0), (position + 1) // 2
        self.future = torch.full((len(position),) * 2, -torch.inf).triu(1)

    def embed(self, baseline: Tensor, covariates: Tensor, actions: Tensor) -> Tensor:
        first, history, action = (
            f(x) for f, x in zip(self.project, (baseline[:, None], covariates, actions), strict=True)
        )
        values = torch.cat([first, torch.cat([history, action], 2).view(len(first), -1, first.shape[2])], 1)
        codes = torch.cat([self.kind_codes[self.kinds], self.time_codes[self.periods]], 1)
        return torch.cat([values, codes.expand(len(first), -1, -1)], 2)

    def logits(self, *inputs: Tensor) -> Tensor:
        x = self.embed(*inputs)
        for layer in self.stack:
            x = layer(x, self.future, is_causal=True)
        out: Tensor = self.head(x)
        return out

    def forward(self, baseline: Tensor, covariates: Tensor, actions: Tensor, events: Tensor) -> Tensor:
        with torch.no_grad():
            treated = self.logits(baseline, covariates, torch.ones_like(actions))
        return padded_loss(self.logits(baseline, covariates, actions), treated, actions, events)


def padded_loss(observed: Tensor, treated: Tensor, actions: Tensor, events: Tensor) -> Tensor:
    """Column 0 is the treatment's logit, and the others are Q's."""
    onward = functional.pad(treated[:, 4::2, 1:].detach().sigmoid(), (0, 0, 0, 1))
    at_risk = 1 - functional.pad(events[:, :-1], (0, 0, 1, 0))
    bce = functional.binary_cross_entropy_with_logits
    values = bce(observed[:, 2::2, 1:], events + (1 - events) * onward, at_risk, reduction="sum")
    return (values + 0.05 * bce(observed[:, 1::2, :1], actions, at_risk, reduction="sum")) / len(events)


def batch_of(shape: Shape, device: str = "cpu") -> list[Tensor]:
    return [
        torch.tensor(x, dtype=torch.float32, device=device) for i, x in enumerate(shape.arrays(shape.batch)) if i != 3
    ]


def training_step(shape: Shape, compiled: bool = False, device: str = "cpu") -> Callable[[], None]:
    with torch.device(device):
        network = PaddedNetwork(shape)
    loss: Any = torch.compile(network) if compiled else network
    batch, optimizer = batch_of(shape, device), torch.optim.Adam(network.parameters(), 5e-4, fused=True)

    def step() -> None:
        optimizer.zero_grad()
        loss(*batch).backward()
        optimizer.step()

    return step


def patients_per_second(shape: Shape, seconds: float = 1.5) -> float:
    """The best of three spans."""
    step, best = training_step(shape), 0.0
    step()
    for _ in range(3):
        steps, start = 0, time.perf_counter()
        while (elapsed := time.perf_counter() - start) < seconds / 3:
            step()
            steps += 1
        best = max(best, steps * shape.batch / elapsed)
    return best
