"""The law of a discrete treatment, and each policy's probabilities once that law is at hand."""

from __future__ import annotations

import numpy as np

from dltmle.arrays import Flags, Floats, row_sums
from dltmle.data.schema import Schema
from dltmle.estimand.block import Block, MechanismLogits
from dltmle.estimand.definition import Estimand
from dltmle.estimand.mechanisms import TREATMENT, Kind, varied_periods
from dltmle.logistic import class_probabilities

_FEW_COMBINATIONS = 128


def _possible(schema: Schema) -> Flags:
    """(periods, levels): those that someone had. Of very many combinations most go unseen by chance, so each column counts alone."""
    occurs = np.array(schema.level_counts) > 0
    if occurs.shape[1] <= _FEW_COMBINATIONS:
        return occurs
    grid = occurs.reshape(len(occurs), *[len(column.levels or ()) for column in schema.treatments])
    possible, columns = np.ones_like(grid), set(range(1, grid.ndim))
    for column in columns:
        possible &= grid.any(tuple(columns - {column}), keepdims=True)
    return possible.reshape(occurs.shape)


def treatment_law(block: Block, mechanisms: MechanismLogits) -> Floats:
    """(rows, levels): the probability of each level. One that nobody had in a period has none there."""
    occurs = _possible(block.estimand.schema)
    law = np.zeros((block.rows, occurs.shape[1]))
    law[np.arange(block.rows), block.level] = 1
    if block.known_probability is not None:
        # What is left goes evenly to the other levels, which is exact for two levels or for equal arms.
        others, known = occurs[block.period] & (law == 0), block.known_probability[:, None]
        return law * known + others * (1 - known) / others.sum(1, keepdims=True).clip(1)
    if TREATMENT in mechanisms:
        rows = block.examples[TREATMENT].row
        fitted = class_probabilities(mechanisms[TREATMENT]) * occurs.take(block.period[rows], 0)
        law[rows] = fitted / row_sums(fitted)[:, None]
    return law


def chance_of_meeting(block: Block, mechanisms: MechanismLogits, policy: int) -> Floats:
    """(rows,): the probability that the treatment meets this policy's condition."""
    chance = np.ones(block.rows)
    for mechanism in block.estimand.mechanisms:
        if mechanism.kind is Kind.KEEPING and mechanism.policy == policy:
            chance[block.examples[mechanism.name].row] = class_probabilities(mechanisms[mechanism.name])[:, 1]
    return chance


def policy_probabilities(block: Block, mechanisms: MechanismLogits) -> list[Floats]:
    """The block's `probabilities`, with g(1) = delta * pi / (delta * pi + 1 - pi) for each odds multiplier delta."""
    probabilities = list(block.probabilities)
    for index, policy in enumerate(block.estimand.policies):
        if policy.odds is not None:
            tilted = treatment_law(block, mechanisms) * [1, policy.odds]
            probabilities[index] = np.pad(tilted / tilted.sum(1, keepdims=True), ((0, 0), (0, len(block.meets))))
    return probabilities


def is_law_known(estimand: Estimand) -> Flags:
    """(periods,): where `treatment_law` is fitted, given or certain. No model is fitted for the natural course alone."""
    given = estimand.treatment_probability is not None or any(own.name == TREATMENT for own in estimand.mechanisms)
    return ~varied_periods(estimand.schema) | given
