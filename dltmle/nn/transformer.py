"""The paper's heterogeneous transformer over packed tokens."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from dltmle import ops
from dltmle.arrays import Floats
from dltmle.native import Architecture, Tokens
from dltmle.ops import _add_norm
from dltmle.ops._dropout import site_seed


class Layer(nn.Module):
    """A post-norm layer with ReLU, as `nn.TransformerEncoderLayer`."""

    def __init__(self, architecture: Architecture, reference: bool) -> None:
        super().__init__()
        width, hidden = architecture.width, architecture.hidden
        self.heads, self.reference = architecture.heads, reference
        self.qkv, self.out, self.norm1 = nn.Linear(width, 3 * width), nn.Linear(width, width), nn.LayerNorm(width)
        self.up, self.down, self.norm2 = nn.Linear(width, hidden), nn.Linear(hidden, width), nn.LayerNorm(width)

    def forward(self, x: Tensor, tokens: Tokens, dropout: float, seeds: list[int]) -> Tensor:
        kernels: Any = ops.reference if self.reference else ops
        drop = ops.reference.drop if self.reference else _add_norm.drop
        offsets, first, second = tokens.offsets, self.norm1, self.norm2
        q, k, v = self.qkv(x).unflatten(1, (3, self.heads, -1)).unbind(1)
        mixed = kernels.attention(q, k, v, offsets, visible=tokens.visible, dropout=dropout, seed=seeds[0])
        branch = self.out(mixed.flatten(1))
        x = kernels.add_norm(x, branch, first.weight, first.bias, offsets, dropout=dropout, seed=seeds[1])
        branch = self.down(drop(self.up(x).relu(), offsets, dropout, seeds[2]))
        x = kernels.add_norm(x, branch, second.weight, second.bias, offsets, dropout=dropout, seed=seeds[3])
        return x


class Transformer(nn.Module):
    """Maps `Tokens` of tensors to logits, (tokens, columns).

    It runs on the ops of its device, or with `reference=True` on plain PyTorch. `flat` and `load_flat` move its weights
    to and from the vector that the fused CPU step and saved fits use.
    """

    def __init__(self, architecture: Architecture, *, dropout: float = 0.0, reference: bool = False) -> None:
        super().__init__()
        self.architecture, self.dropout, self.reference = architecture, dropout, reference

        def parameters(prefix: str) -> list[nn.Parameter]:
            shapes = architecture.shapes.items()
            return [nn.Parameter(torch.empty(shape)) for name, shape in shapes if name.startswith(prefix)]

        self.embed_weights = nn.ParameterList(parameters("embed_weights"))
        self.embed_biases = nn.ParameterList(parameters("embed_biases"))
        (self.kind_codes,), (self.time_codes,) = parameters("kind_codes"), parameters("time_codes")
        if architecture.vocabulary:
            (self.code_vectors,) = parameters("code_vectors")
        self.layers = nn.ModuleList(Layer(architecture, reference) for _ in range(architecture.layers))
        self.head_weight, self.head_bias = parameters("head_")
        self.load_flat(architecture.initialize(np.random.default_rng(int(torch.randint(2**62, ())))))

    def encode(self, tokens: Tokens, seed: int | None = None) -> Tensor:
        """The last layer's hidden states, (tokens, width), for heads of your own.

        Each `tokens.values[k]` must hold the tokens of kind k in their order of appearance. Without a `seed`, dropout
        draws one from torch's generator.
        """
        dropout = self.dropout if self.training else 0.0
        if seed is None:
            seed = int(torch.randint(2**32, ())) if dropout else 0
        features = self.architecture.features
        sources = [0 if self.architecture.shared_embedding else kind for kind in range(len(features))]
        weights = [self.embed_weights[source][:count] for source, count in zip(sources, features, strict=True)]
        biases = [self.embed_biases[source] for source in sources]
        kernels: Any = ops.reference if self.reference else ops
        x: Tensor = kernels.embed(
            tokens.values, weights, biases, tokens.kind, tokens.period, self.kind_codes, self.time_codes
        )
        if tokens.codes is not None:
            of_codes = kernels.embed_codes(self.code_vectors, tokens.codes, tokens.code_offsets)
            x = x + nn.functional.pad(of_codes, (0, x.shape[1] - of_codes.shape[1]))
        for index, layer in enumerate(self.layers):
            x = layer(x, tokens, dropout, [site_seed(seed, 4 * index + site) for site in range(4)])
        return x

    def forward(self, tokens: Tokens, seed: int | None = None) -> Tensor:
        logits = self.encode(tokens, seed) @ self.head_weight + self.head_bias
        return logits if tokens.baseline is None else logits + tokens.baseline

    def flat(self) -> Floats:
        flat = np.zeros(self.architecture.size, np.float32)
        for name, values in self.architecture.split(flat).items():
            values[...] = self.get_parameter(name).detach().float().cpu().numpy()
        return flat

    def load_flat(self, flat: Floats) -> None:
        self.load_state_dict(self.architecture.split(torch.tensor(flat)))
