"""Every loss of the head table and its gradient, in one kernel.

A program takes a tile of entries by columns, which are horizons. Gradients are added atomically because entries may
overlap. Those that dltmle builds overlap at most in pairs, where the order of adding cannot matter.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from dltmle.native import HeadTable
from dltmle.native.tables import BCE, SOFTMAX, SQUARED
from dltmle.ops._dispatch import check_offsets, check_values, require
from dltmle.ops._prepared import is_prepared
from dltmle.ops._triton.packing import launch

_ENTRIES, _COLUMNS = 32, 16


@triton.jit
def _cells(
    token: tl.tensor, column: tl.tensor, step: tl.tensor, live: tl.tensor, cells: int, columns: int
) -> tuple[tl.tensor, tl.tensor]:
    at = (token.to(tl.int64) * columns + column)[:, None] + step[None, :]
    return at, live & (at >= 0) & (at < cells)


@triton.jit
def _sigmoid(x: tl.tensor) -> tl.tensor:
    odds = tl.exp(-tl.abs(x))
    return tl.where(x > 0, 1.0, odds) / (1 + odds)


@triton.jit(do_not_specialize=["entries", "terms", "cells"])
def loss_kernel(
    logits: tl.tensor, tokens: tl.tensor, firsts: tl.tensor, counts: tl.tensor, kinds: tl.tensor, weights: tl.tensor,
    constants: tl.tensor, term_offsets: tl.tensor, term_tokens: tl.tensor, term_columns: tl.tensor,
    coefficients: tl.tensor, gradient: tl.tensor, parts: tl.tensor, entries: int, terms: int, cells: int, columns: int,
    ENTRIES: tl.constexpr, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    entry = tl.program_id(0).to(tl.int64) * ENTRIES + tl.arange(0, ENTRIES)
    exists = entry < entries
    token, column = tl.load(tokens + entry, exists, 0), tl.load(firsts + entry, exists, 0)
    count, kind = tl.minimum(tl.load(counts + entry, exists, 0), columns), tl.load(kinds + entry, exists, 0)[:, None]
    weight, constant = tl.load(weights + entry, exists, 0.0)[:, None], tl.load(constants + entry, exists, 0.0)[:, None]
    first_term = tl.maximum(tl.load(term_offsets + entry, exists, 0), 0)
    last_term = tl.minimum(tl.load(term_offsets + entry + 1, exists, 0), terms)

    # The softmax entries' largest logit and normaliser.
    top, total = tl.full((ENTRIES,), -3e38, tl.float32), tl.zeros((ENTRIES,), tl.float32)
    start, widest = tl.zeros((), tl.int32), tl.max(tl.where(kind == 1, count[:, None], 0))
    while start < widest:
        step = start + tl.arange(0, COLUMNS)
        at, inside = _cells(token, column, step, step[None, :] < count[:, None], cells, columns)
        x = tl.where(inside, tl.load(logits + at, inside, 0.0).to(tl.float32), -float("inf"))
        new_top = tl.maximum(top, tl.max(x, 1))
        top, total = new_top, total * tl.exp(top - new_top) + tl.sum(tl.exp(x - new_top[:, None]), 1)
        start += COLUMNS
    log_total = tl.log(tl.maximum(total, 1.0))[:, None]

    losses = tl.zeros((ENTRIES, COLUMNS), tl.float32)
    start, widest = tl.zeros((), tl.int32), tl.max(count, 0)
    while start < widest:
        step = start + tl.arange(0, COLUMNS)
        at, inside = _cells(token, column, step, step[None, :] < count[:, None], cells, columns)
        x = tl.load(logits + at, inside, 0.0).to(tl.float32)
        target, term = constant + tl.zeros((ENTRIES, COLUMNS), tl.float32), first_term
        while tl.max(last_term - term, 0) > 0:
            more = term < last_term
            source, readable = _cells(
                tl.load(term_tokens + term, more, 0),
                tl.load(term_columns + term, more, 0),
                step,
                inside & more[:, None],
                cells,
                columns,
            )
            target += tl.load(coefficients + term, more, 0.0)[:, None] * _sigmoid(
                tl.load(logits + source, readable, 0.0).to(tl.float32)
            )
            term += 1
        label = (step[None, :] == constant.to(tl.int32)).to(tl.float32)
        log_p = tl.where(inside & (kind == 1), x - top[:, None] - log_total, 0.0)
        bce = tl.maximum(x, 0.0) - x * target + tl.log(1 + tl.exp(-tl.abs(x)))
        loss = tl.where(kind == 0, bce, tl.where(kind == 1, -label * log_p, (x - target) * (x - target)))
        slope = tl.where(kind == 0, _sigmoid(x) - target, tl.where(kind == 1, tl.exp(log_p) - label, 2 * (x - target)))
        losses += tl.where(inside, weight * loss, 0.0)
        tl.atomic_add(gradient + at, weight * slope, inside, sem="relaxed")
        start += COLUMNS
    tl.store(parts + tl.program_id(0), tl.sum(losses))


def _check(t: HeadTable, tokens: int, columns: int) -> None:
    entries, terms = len(t.token), len(t.term_token)
    fits = all(field.shape == (entries,) for field in (t.token, t.column, t.count, t.loss, t.weight, t.constant))
    fits &= t.term_offsets.shape == (entries + 1,) and t.term_column.shape == t.term_coefficient.shape == (terms,)
    require(fits, "The head table's arrays differ in length.")
    check_offsets(t.term_offsets, terms, "term_offsets")
    inside = (t.token >= 0) & (t.token < tokens) & (t.column >= 0) & (t.count > 0) & (t.count <= columns - t.column)
    check_values(inside, "An entry lies outside the logits.")
    check_values((t.loss >= BCE) & (t.loss <= SQUARED), "An entry's loss is of no known kind.")
    is_class = (t.constant >= 0) & (t.constant < t.count)
    check_values((t.loss != SOFTMAX) | is_class, "A softmax entry's constant must be one of its classes.")
    counts = t.count.repeat_interleave(t.term_offsets.diff(), output_size=terms)
    inside = (t.term_token >= 0) & (t.term_token < tokens) & (t.term_column >= 0) & (t.term_column <= columns - counts)
    check_values(inside, "A term lies outside the logits.")


def forward(logits: Tensor, table: HeadTable) -> tuple[Tensor, Tensor]:
    (tokens, columns), entries, terms = logits.shape, len(table.token), len(table.term_token)
    if not is_prepared(table.term_offsets):
        _check(table, tokens, columns)
    gradient = logits.new_zeros(logits.shape, dtype=torch.float32)
    parts = gradient.new_empty(triton.cdiv(entries, _ENTRIES))
    launch(
        loss_kernel,
        (len(parts),),
        logits.contiguous(),
        *vars(table).values(),
        gradient,
        parts,
        entries,
        terms,
        logits.numel(),
        columns,
        _ENTRIES,
        _COLUMNS,
    )
    return parts.sum(), gradient
