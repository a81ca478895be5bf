"""Turns any learner's predictions into chains, keeping only the links with weight and the nodes that they read."""

from __future__ import annotations

import numpy as np

from dltmle.errors import InputError
from dltmle.estimand.block import Block, Predictions
from dltmle.estimand.links import build_links
from dltmle.estimators.weights import Weights
from dltmle.logistic import LOGIT_LIMIT
from dltmle.native import Chains
from dltmle.native.tables import Array


def stage_count(periods: int, stops: bool) -> int:
    return periods * (1 + stops) - stops


def check_predictions(block: Block, predictions: Predictions) -> None:
    task = block.task
    expected = {"values": (block.nodes, len(task.policies), len(task.horizons))}
    expected_mechanisms = {m.name: (len(block.examples[m.name].row), m.columns) for m in task.mechanisms}
    given = {"values": predictions.values, **predictions.mechanisms}
    for name, shape in {**expected, **expected_mechanisms}.items():
        if name not in given or given[name].shape != shape:
            raise InputError(f"The learner's predictions for '{name}' must have the shape {shape}.")
        if np.isnan(given[name].sum()) and np.isnan(given[name]).any():
            raise InputError(
                f"The learner's predictions for '{name}' hold NaN. If training diverged, lower the learning rate."
            )


def build_chains(block: Block, values: Array, weights: Weights) -> Chains:
    """`values` is one policy's (nodes, horizons) logits."""
    links = build_links(block, weights.share, weights.link != 0)
    used = np.zeros(block.nodes + 1, bool)  # the spare entry takes the start links' -1
    used[links.node], used[links.term_node] = True, True
    number = np.append(used[:-1].cumsum() - 1, -1).astype(np.int32)
    kept = np.flatnonzero(used[:-1])
    depth = 1 + block.task.stops
    stage = np.append(depth * block.period[block.candidate_row], depth * block.period + 1)[kept]
    return Chains(
        odds=np.exp(values[kept].clip(-LOGIT_LIMIT, LOGIT_LIMIT)).astype(np.float32, copy=False),
        stage=stage.astype(np.int32),
        offsets=np.searchsorted(links.row, block.offsets).astype(np.int64),
        node=number[links.node],
        first=links.first.astype(np.int32),
        last=links.last.astype(np.int32),
        weight=weights.link[links.row, links.slot],
        constant=links.constant,
        term_offsets=links.term_offsets,
        term_node=number[links.term_node],
        term_coefficient=links.term_coefficient,
    )
