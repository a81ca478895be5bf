"""Scores the network's correction to the linear path on held-out patients, and decides how much of it to keep.

Only observed labels are scored: each mechanism's, and the outcome at each horizon's own period. The
temporal-difference loss cannot serve, as its targets move with the network.
"""

from __future__ import annotations

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.estimand.block import Block, Predictions
from dltmle.estimand.definition import Estimand
from dltmle.estimand.exposure import outcome_weight
from dltmle.estimand.links import Slot, regression_slots
from dltmle.estimand.task import Task
from dltmle.learners.network.model import TransformerModel
from dltmle.learners.network.tokens import Columns, TokenLayout
from dltmle.learners.splits import first_patients
from dltmle.logistic import class_probabilities, cross_entropy
from dltmle.runtime.team import Team

_MULTIPLIERS = np.array([0.0, 0.25, 0.5, 0.75, 1.0])  # of the correction
# In log likelihood. A smaller gain is what chance gives, and the linear path then stands alone.
_EVIDENCE = 2.0


def outcome_dispersion(estimand: Estimand) -> float:
    """A measured outcome's variance over that of a 0/1 outcome with its mean. It puts both losses on one scale."""
    outcome = estimand.schema.outcome
    if estimand.schema.survival or not outcome.sd:
        return 1.0
    mean = (outcome.mean - estimand.low) / estimand.span
    return min(1.0, (outcome.sd / estimand.span) ** 2 / (mean * (1 - mean)))


def _losses(block: Block, linear: Predictions, correction: Predictions) -> Floats:
    """(mechanisms + 1, multipliers): each mechanism's loss and then the outcome's."""
    mechanisms = block.estimand.mechanisms
    losses = np.zeros((len(mechanisms) + 1, len(_MULTIPLIERS)))
    rows = np.flatnonzero(regression_slots(block)[:, Slot.OUTCOME] & block.at_horizon)
    own_horizon, outcome = block.horizon_from[block.period[rows]], block.final_value[rows, None]
    weight = (block.mass * outcome_weight(block, linear.mechanisms))[rows]
    for column, multiplier in enumerate(_MULTIPLIERS):
        for index, name in enumerate(mechanism.name for mechanism in mechanisms):
            examples = block.examples[name]
            fitted = class_probabilities(linear.mechanisms[name] + multiplier * correction.mechanisms[name])
            of_observed = fitted[np.arange(len(fitted)), examples.label]
            losses[index, column] = -(block.mass[examples.row] * examples.exposure) @ np.log(of_observed)
        logits = linear.values[rows, :, own_horizon] + multiplier * correction.values[rows, :, own_horizon]
        losses[-1, column] = weight @ cross_entropy(logits, outcome).mean(1) / outcome_dispersion(block.estimand)
    return losses


class Validator:
    def __init__(self, task: Task, model: TransformerModel, held: Ints, most_rows: int, team: Team) -> None:
        assert model.linear
        self.model, self.team, self.columns = model, team, Columns(task.estimand)
        own = first_patients(task, held, min(most_rows, 4 * task.block_rows))[team.rank :: team.size]
        blocks = [task.block(piece) for piece in task.pieces(own)]
        self.sets = [(TokenLayout(block, skips=True), model.linear.predict(block)) for block in blocks]

    def __call__(self, parameters: Floats) -> tuple[float, Floats]:
        """The gain over the linear path, and the parameters with each head scaled to as much as it has earned."""
        heads = [*self.columns.mechanisms.values(), self.columns.values]
        losses = np.zeros((len(heads), len(_MULTIPLIERS)))
        for layout, linear in self.sets:
            losses += _losses(layout.block, linear, layout.gather(self.model.engine.predict(layout.tokens, parameters)))
        losses = self.team.sum(losses)
        gains = np.nan_to_num(losses[:, :1] - losses, nan=-np.inf)
        earned, kept = gains.max(1) > _EVIDENCE, parameters.copy()
        views = self.model.architecture.split(kept)
        for columns, multiplier in zip(heads, _MULTIPLIERS[gains.argmax(1)] * earned, strict=True):
            views["head_weight"][:, columns] *= multiplier
            views["head_bias"][columns] *= multiplier
        return float(gains.max(1)[earned].sum()), kept
