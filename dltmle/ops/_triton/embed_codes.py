"""Sums of a table's rows over packed sets. A program takes one set, a tile of its codes at a time, so there are no atomics."""

import triton
import triton.language as tl
from torch import Tensor

from dltmle.ops._triton.packing import launch, padded

_TILE = 16


@triton.jit(do_not_specialize=["vocabulary"])
def forward_kernel(
    table: tl.tensor, codes: tl.tensor, offsets: tl.tensor, out: tl.tensor, vocabulary: int, DIM: tl.constexpr,
    PAD: tl.constexpr, TILE: tl.constexpr,
) -> None:  # fmt: skip
    own, column = tl.program_id(0).to(tl.int64), tl.arange(0, PAD)
    first, last = tl.load(offsets + own), tl.load(offsets + own + 1)
    total = tl.zeros((TILE, PAD), tl.float32)
    while first < last:
        entry = first + tl.arange(0, TILE)
        code = tl.load(codes + entry, entry < last, -1)
        inside = ((code >= 0) & (code < vocabulary))[:, None] & (column[None, :] < DIM)
        total += tl.load(table + code[:, None] * DIM + column[None, :], inside, 0.0).to(tl.float32)
        first += TILE
    tl.store(out + own * DIM + column, tl.sum(total, 0), column < DIM)


def forward(table: Tensor, codes: Tensor, offsets: Tensor, out: Tensor) -> None:
    vocabulary, dim = table.shape
    indices = codes.long().contiguous(), offsets.long().clamp(0, len(codes))  # the op's own check is only queued
    launch(forward_kernel, (len(out),), table.contiguous(), *indices, out, vocabulary, dim, padded(dim), _TILE)
