"""Scores the network's correction to the linear path on held-out patients, and decides how much of it to keep.

Only observed labels are scored: each mechanism's, and the outcome at each horizon's own period. The
temporal-difference loss cannot serve, as its targets move with the network.
"""

from __future__ import annotations

import numpy as np

from dltmle.estimand import links
from dltmle.estimand.block import Block, Predictions
from dltmle.estimand.exposure import outcome_weight
from dltmle.logistic import class_probabilities, cross_entropy
from dltmle.native.tables import Array

SHARES = np.array([0.0, 0.25, 0.5, 0.75, 1.0])
# In log likelihood. A smaller gain is what chance gives, and the linear path then stands alone.
_EVIDENCE = 2.0


def held_out_losses(block: Block, linear: Predictions, correction: Predictions, dispersion: float) -> Array:
    """(mechanisms + 1, SHARES): each mechanism's loss and then the outcome's, with each share of the correction."""
    task = block.task
    losses = np.zeros((len(task.mechanisms) + 1, len(SHARES)))
    rows = np.flatnonzero(
        links.filled_slots(block)[:, links.OUTCOME] & (task.horizon_from < task.horizon_after)[block.period]
    )
    cells, outcome = (rows, slice(None), task.horizon_from[block.period[rows]]), links.final_value(block)[rows, None]
    weight = (block.mass * outcome_weight(block, linear.mechanisms))[rows]
    for column, share in enumerate(SHARES):
        for index, mechanism in enumerate(task.mechanisms):
            examples = block.examples[mechanism.name]
            fitted = class_probabilities(
                linear.mechanisms[mechanism.name] + share * correction.mechanisms[mechanism.name]
            )
            losses[index, column] = -(block.mass[examples.row] * examples.exposure) @ np.log(
                fitted[np.arange(len(fitted)), examples.label]
            )
        logits = linear.values[cells] + share * correction.values[cells]
        losses[-1, column] = weight @ cross_entropy(logits, outcome).mean(1) / dispersion
    return losses


def best_shares(losses: Array) -> tuple[float, Array]:
    """The total gain, and the share of the correction to keep for each row of `losses`."""
    gains = np.nan_to_num(losses[:, :1] - losses, nan=-np.inf)
    kept = gains.max(1) > _EVIDENCE
    return float(gains.max(1)[kept].sum()), SHARES[gains.argmax(1)] * kept
