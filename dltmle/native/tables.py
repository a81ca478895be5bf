"""The flat tables that every back end reads. Their fields are numpy arrays, or tensors after `.to(device)`."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from typing import Any, Generic, Self, TypeVar

Array = TypeVar("Array")  # numpy.ndarray or torch.Tensor; each field's comment gives its dtype
BCE, SOFTMAX, SQUARED = 0, 1, 2
EVERY_STAGE = -1


@dataclass(frozen=True)
class _Table:
    def to(self, device: Any) -> Self:
        """The same table as torch tensors on `device`."""
        import torch

        def moved(value: Any) -> Any:
            if isinstance(value, tuple):
                return tuple(moved(item) for item in value)
            if value is None:
                return None
            tensor = torch.as_tensor(value)
            if tensor.is_cpu and torch.device(device).type == "cuda":
                return tensor.pin_memory().to(device, non_blocking=True)
            return tensor.to(device)

        return replace(self, **{field.name: moved(getattr(self, field.name)) for field in fields(self)})


@dataclass(frozen=True)
class Tokens(_Table, Generic[Array]):
    """Packed trajectories. A token attends to the first `visible` tokens of its patient, and to itself."""

    offsets: Array  # (patients + 1,) int64
    trained: Array  # (patients,) int32: how many tokens, from the first, are attended to or take a gradient
    kind: Array  # (tokens,) int32
    period: Array  # (tokens,) int32
    row: Array  # (tokens,) int32: the token's row in values[kind]
    visible: Array  # (tokens,) int32
    values: tuple[Array, ...]  # for each kind, (rows, features) float32
    baseline: Array | None = None  # (tokens, columns) float32: an offset to the logits, not the baseline columns
    codes: Array | None = None  # (entries,) int32: each token's set of codes, as rows of the network's code vectors
    code_offsets: Array | None = None  # (tokens + 1,) int64, into the codes


@dataclass(frozen=True)
class HeadTable(_Table, Generic[Array]):
    """What the network is trained to predict, ordered by patient.

    An entry scores `logits[token, column : column + count]` against the target
    `constant + sum(term_coefficient * sigmoid(logits[term_token, term_column : term_column + count]))`,
    which takes no gradient. The constant of a `SOFTMAX` entry is the observed class.
    """

    token: Array  # (entries,) int32
    column: Array  # (entries,) int32
    count: Array  # (entries,) int32
    loss: Array  # (entries,) int32: BCE, SOFTMAX or SQUARED
    weight: Array  # (entries,) float32
    constant: Array  # (entries,) float32
    term_offsets: Array  # (entries + 1,) int64
    term_token: Array  # (terms,) int32
    term_column: Array  # (terms,) int32
    term_coefficient: Array  # (terms,) float32


@dataclass(frozen=True)
class Chains(_Table, Generic[Array]):
    """One policy's predictions for a block of patients, as targeting reads them.

    A node is a prediction Q for every horizon. For horizons `first <= h < last` a link adds `weight * (V' - Q[node])`
    to its patient's score, where `V' = constant + sum(term_coefficient * Q[term_node])`. A link whose node is -1 gives
    the patient's first value V_1 instead. Links of weight zero need not be stored.
    """

    odds: Array  # (nodes, horizons) float32: Q / (1 - Q)
    stage: Array  # (nodes,) int32: the node's position in time, for sequential targeting
    offsets: Array  # (patients + 1,) int64, into the links
    node: Array  # (links,) int32
    first: Array  # (links,) int32
    last: Array  # (links,) int32
    weight: Array  # (links,) float64
    constant: Array  # (links,) float64
    term_offsets: Array  # (links + 1,) int64
    term_node: Array  # (terms,) int32
    term_coefficient: Array  # (terms,) float64
