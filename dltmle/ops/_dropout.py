"""The dropout stream of csrc/common/random.h, in int64 arithmetic."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

GOLDEN = 0x9E3779B1
_WORD = 0xFFFFFFFF


def _mix(x: Any) -> Any:
    x = x & _WORD
    x = (x ^ (x >> 16)) * 0x7FEB352D & _WORD
    x = (x ^ (x >> 15)) * 0x846CA68B & _WORD
    return x ^ (x >> 16)


def site_seed(seed: int, site: int) -> int:
    return (seed + site * GOLDEN) % 2**32


def threshold(rate: float) -> int:
    """Read as a signed integer, a draw below this drops its unit."""
    return int(rate * 2**32) - 2**31


def locate(offsets: Tensor, tokens: int) -> tuple[Tensor, Tensor]:
    """Each token's patient, and its position within that patient."""
    index = torch.arange(tokens, device=offsets.device)
    offsets = offsets.long()
    patient = torch.searchsorted(offsets[1:].contiguous(), index, right=True)
    return patient, index - offsets[patient]


def kept(patient: Tensor, position: Tensor, head: Tensor | int, column: Tensor, rate: float, seed: int) -> Tensor:
    """Which units survive. The arguments broadcast against each other."""
    row = _mix(_mix(_mix(patient + 1) + position) ^ _mix(_mix(seed) + head))
    draw = (row ^ _mix(column + GOLDEN)) * GOLDEN & _WORD
    return (draw ^ 2**31) - 2**31 >= threshold(rate)
