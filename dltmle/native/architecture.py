"""The network's sizes, and where each parameter sits in the flat vector that all back ends share."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dltmle.arrays import Floats
from dltmle.native import _cpu


@dataclass(frozen=True)
class Architecture:
    """A token is its projected values (`value_dim`), then a code for its kind and a code for its period."""

    features: tuple[int, ...]  # inputs of each kind of token
    periods: int
    columns: int  # logits for each token
    value_dim: int = 32
    kind_dim: int = 4
    time_dim: int = 4
    hidden: int = 32
    layers: int = 4
    heads: int = 4
    shared_embedding: bool = False  # one projection for all kinds, of inputs padded with zeros
    vocabulary: int = 0  # codes, such as diagnoses, whose vectors are added to the projected values

    def __post_init__(self) -> None:
        if self.heads < 1 or self.width % self.heads:
            raise ValueError(f"{self.heads} attention heads do not divide the width {self.width}.")

    @property
    def width(self) -> int:
        return self.value_dim + self.kind_dim + self.time_dim

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Each parameter's shape, under its name in `dltmle.nn.Transformer`."""
        width = self.width
        shapes: dict[str, tuple[int, ...]] = {}
        for kind, features in enumerate([max(self.features)] if self.shared_embedding else self.features):
            shapes[f"embed_weights.{kind}"] = (features, self.value_dim)
            shapes[f"embed_biases.{kind}"] = (self.value_dim,)
        shapes["kind_codes"] = (len(self.features), self.kind_dim)
        shapes["time_codes"] = (self.periods, self.time_dim)
        parts = {
            "qkv": (3 * width, width),
            "out": (width, width),
            "norm1": (width,),
            "up": (self.hidden, width),
            "down": (width, self.hidden),
            "norm2": (width,),
        }
        for layer in range(self.layers):
            for name, shape in parts.items():
                shapes[f"layers.{layer}.{name}.weight"] = shape
                shapes[f"layers.{layer}.{name}.bias"] = shape[:1]
        if self.vocabulary:
            shapes["code_vectors"] = (self.vocabulary, self.value_dim)
        return shapes | {"head_weight": (width, self.columns), "head_bias": (self.columns,)}

    @cached_property
    def positions(self) -> dict[str, int]:
        sizes = [math.prod(shape) for shape in self.shapes.values()]
        return {name: sum(sizes[:index]) for index, name in enumerate(self.shapes)}

    @cached_property
    def size(self) -> int:
        """The flat vector's length, with the spare floats that the vector kernels read past its end."""
        return sum(math.prod(shape) for shape in self.shapes.values()) + _cpu.SLACK

    def split(self, flat: Any) -> dict[str, Any]:
        """Views of a flat array or tensor, by parameter name."""
        return {
            name: flat[self.positions[name] : self.positions[name] + math.prod(shape)].reshape(shape)
            for name, shape in self.shapes.items()
        }

    def initialize(self, rng: np.random.Generator) -> Floats:
        """Flat starting weights. But for the biases, they are from the distributions that torch's own layers use."""
        flat = np.zeros(self.size, np.float32)
        for name, values in self.split(flat).items():
            if name.endswith("codes"):
                values[...] = rng.standard_normal(values.shape)
            elif name == "code_vectors":  # a code that training never meets then adds nothing
                values[...] = 0
            elif "norm" in name:
                values[...] = name.endswith("weight")
            elif values.ndim == 2:
                inputs = values.shape[1] if name.startswith("layers") else values.shape[0]
                bound = math.sqrt(1.5 / inputs) if "qkv" in name else 1 / math.sqrt(max(inputs, 1))
                values[...] = rng.uniform(-bound, bound, values.shape)
            elif name.startswith("embed"):
                values[...] = rng.uniform(-0.5, 0.5, values.shape)
        return flat
