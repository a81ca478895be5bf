"""The head table: the training loss as rows that the kernels read.

    loss = the sum over mechanisms and their examples of    weight * cross-entropy(logits, observed class)
         + the sum over policies, links and horizons of     weight * cross-entropy(logit of Q or U, V')

The links are those of estimand/links.py, and V' takes no gradient.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dltmle.arrays import Floats, Ints, gather_runs, offsets_of
from dltmle.estimand.block import MechanismLogits
from dltmle.estimand.exposure import outcome_weight
from dltmle.estimand.links import Links, Slot, build_links, regression_slots
from dltmle.estimand.mechanisms import Mechanism
from dltmle.learners.network.tokens import TokenLayout
from dltmle.native import BCE, SOFTMAX, HeadTable


@dataclass(frozen=True)
class LossWeights:
    treatment: float
    censoring: float
    values: float


@dataclass(frozen=True)
class _Entries:
    """Some of a `HeadTable`'s entries, with its fields, each one's row of the block, and how many terms each has."""

    row: Ints
    token: Ints
    column: Ints
    count: Ints
    loss: Ints
    weight: Floats
    constant: Floats | Ints
    terms: Ints
    term_token: Ints
    term_column: Ints
    term_coefficient: Floats


def _of_mechanism(layout: TokenLayout, mechanism: Mechanism, weight: float) -> _Entries:
    examples = layout.block.examples[mechanism.name]
    size = len(examples.row)
    return _Entries(
        row=examples.row,
        token=layout.example_tokens(mechanism),
        column=np.full(size, layout.columns.mechanisms[mechanism.name].start),
        count=np.full(size, mechanism.columns),
        loss=np.full(size, BCE if mechanism.classes == 2 else SOFTMAX),
        weight=np.full(size, weight) * examples.exposure,
        constant=examples.label,
        terms=np.zeros(size, np.int64),
        term_token=np.zeros(0, np.int64),
        term_column=np.zeros(0, np.int64),
        term_coefficient=np.zeros(0),
    )


def _of_links(layout: TokenLayout, policy: int, links: Links, weight: Floats) -> _Entries:
    block, columns = layout.block, layout.columns
    node_token, terms = np.append(layout.candidate_token, layout.outcome_token), np.diff(links.terms.offsets)

    def column(node: Ints, horizon: Ints) -> Ints:
        return (
            np.where(node < block.candidates, columns.q.start, columns.u.start) + policy * len(block.horizons) + horizon
        )

    term_horizon = links.first
    if block.rolls:  # the next row's V is in the next phase's columns, with one period less to go
        further = (block.estimand.successors[policy] - policy) * len(block.horizons) - 1
        term_horizon = links.first + further * links.reads_next_row(block.stops)

    return _Entries(
        row=links.row,
        token=node_token[links.node],
        column=column(links.node, links.first),
        count=links.last - links.first,
        loss=np.full(len(links.row), BCE),
        weight=weight,
        constant=links.constant,
        terms=terms,
        term_token=node_token[links.terms.node],
        term_column=column(links.terms.node, np.repeat(term_horizon, terms)),
        term_coefficient=links.terms.coefficient,
    )


def _in_order_of_rows(groups: list[_Entries], mass: Floats) -> HeadTable[np.ndarray]:
    def joined(field: str, dtype: type[np.number[Any]]) -> Any:
        return np.concatenate([getattr(group, field) for group in groups], dtype=dtype, casting="unsafe")

    row = joined("row", np.int32)
    order = np.argsort(row, kind="stable")
    terms, term_offsets = gather_runs(offsets_of(joined("terms", np.int64)), order)
    return HeadTable(
        token=joined("token", np.int32).take(order),
        column=joined("column", np.int32).take(order),
        count=joined("count", np.int32).take(order),
        loss=joined("loss", np.int32).take(order),
        weight=(joined("weight", np.float64) * mass.take(row)).astype(np.float32).take(order),
        constant=joined("constant", np.float32).take(order),
        term_offsets=term_offsets,
        term_token=joined("term_token", np.int32).take(terms),
        term_column=joined("term_column", np.int32).take(terms),
        term_coefficient=joined("term_coefficient", np.float32).take(terms),
    )


def head_table(
    layout: TokenLayout, probabilities: list[Floats], weights: LossWeights, pilot: MechanismLogits | None = None
) -> HeadTable[np.ndarray]:
    """`probabilities` are the policies'. A `pilot` model's logits refine the weights of events inside periods."""
    block = layout.block
    groups = [
        _of_mechanism(layout, mechanism, weights.censoring if mechanism.censors else weights.treatment)
        for mechanism in block.estimand.mechanisms
    ]
    filled, of_outcome = regression_slots(block), outcome_weight(block, pilot)
    if block.rolls:
        filled &= (block.mass > 0)[:, None]
    for policy, successor in enumerate(block.estimand.successors):
        counted = filled & block.counted(policy)[:, None]
        links = build_links(block, probabilities[successor], counted, block.regressed(policy))
        weight = weights.values * np.where(links.slot == Slot.BRIDGE, 1.0, of_outcome[links.row])
        groups.append(_of_links(layout, policy, links, weight))
    return _in_order_of_rows(groups, block.mass)
