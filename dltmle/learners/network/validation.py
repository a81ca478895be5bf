"""Scores the network's correction on held-out patients, and decides how much of it each model keeps.

Mechanisms and the outcome at its own period are scored by their observed labels. Later horizons have no such label, and
the temporal-difference loss cannot stand in, as its targets move with the network. They are held against the doubly robust
pseudo-outcome: what Q leaves unexplained in a row is

    R_t = (V' - Q_t) + r_{t+1} R_{t+1}

where r is the next row's ratio for treatment and loss, held at or below 1.25. The share m that is kept of a correction D
solves  sum of D_t R_t = 0,  with Q and V' both moved by m D.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.data.trajectories import Exit
from dltmle.estimand.block import Block, MechanismLogits, Predictions
from dltmle.estimand.exposure import outcome_weight
from dltmle.estimand.law import policy_probabilities, treatment_ratios
from dltmle.estimand.links import Slot, regression_slots
from dltmle.estimand.mechanisms import Kind
from dltmle.estimand.task import Task
from dltmle.learners.network.heads import LossWeights, head_table
from dltmle.learners.network.model import TransformerModel, corrected_values
from dltmle.learners.scoring import LATER, NETWORK, OUTCOME, Gain, mechanism_loss, outcome_dispersion
from dltmle.learners.splits import first_patients
from dltmle.logistic import cross_entropy, expit
from dltmle.native import _cpu
from dltmle.runtime.team import Team
from dltmle.runtime.threads import over_rows

_SHARES = np.array([0.0, 0.25, 0.5, 0.75, 1.0])  # of the correction
# In log likelihood, and in standard errors. Less is what chance gives, and none of the correction is then kept.
_EVIDENCE, _EVIDENCE_LATER = 2.0, 2.5
_LARGEST_RATIO = 1.25  # a product of whole ratios would drown the score in noise
_CELLS_FOR_LATER = 2_000_000


def _ratios(block: Block, mechanisms: MechanismLogits) -> Floats:
    """(rows, policies): the policy's chance of what happened in the row, over the fitted one."""
    ratios = np.stack(treatment_ratios(block, mechanisms, policy_probabilities(block, mechanisms)), 1)
    for mechanism in block.estimand.mechanisms:
        if mechanism.kind is Kind.LOSS:
            ratios[block.examples[mechanism.name].row] /= expit(-mechanisms[mechanism.name].astype(float))
    return np.minimum(ratios, _LARGEST_RATIO).astype(np.float32)


class _HeldOut:
    def __init__(self, model: TransformerModel, block: Block) -> None:
        self.block, (self.layout, linear) = block, model.view(block)
        assert linear
        self.linear, self.policies = linear, np.arange(len(block.estimand.policies))
        # Each is (rows, policies).
        self.regressed = np.stack([block.regressed(int(policy)) for policy in self.policies], 1)
        self.counted = np.stack([block.counted(int(policy)) for policy in self.policies], 1)

    def losses(self, correction: Predictions) -> Floats:
        """(mechanisms + 1, shares): each mechanism's loss and then the outcome's."""
        block, linear = self.block, self.linear
        losses = np.zeros((len(linear.mechanisms) + 1, len(_SHARES)))
        rows = np.flatnonzero(regression_slots(block)[:, Slot.OUTCOME] & block.at_horizon)
        own_horizon, outcome = block.horizon_from[block.period[rows]], block.final_value[rows, None]
        weight = (block.mass * outcome_weight(block, linear.mechanisms))[rows] / outcome_dispersion(block.estimand)
        cells = self.regressed[rows], self.policies, own_horizon[:, None]
        start, moved = linear.values[cells], correction.values[cells]
        for column, share in enumerate(_SHARES):
            for index, (name, logits) in enumerate(linear.mechanisms.items()):
                losses[index, column] = mechanism_loss(block, name, logits + share * correction.mechanisms[name])
            losses[-1, column] = weight @ (self.counted[rows] * cross_entropy(start + share * moved, outcome)).mean(1)
        return losses


class _HeldOutForLater(_HeldOut):
    def __init__(self, model: TransformerModel, block: Block, weights: LossWeights) -> None:
        super().__init__(model, block)
        pilot = self.linear.mechanisms
        self.table = head_table(self.layout, policy_probabilities(block, pilot), weights, pilot)
        self.ratios = _ratios(block, pilot)
        self.is_later = np.arange(len(block.horizons)) >= block.horizon_after[block.period][:, None]

    def _unexplained(self, values: Floats) -> Floats:
        """R, as (rows, policies, horizons). The loss's gradient at a row's nodes is the weighted Q - V' of their links."""
        block, logits = self.block, self.layout.scatter(replace(self.linear, values=values))
        gradient = np.empty_like(logits)
        _cpu.td_loss(logits, self.table, gradient, 1)
        at_nodes = -self.layout.gather(gradient).values
        left = at_nodes[self.regressed, self.policies] + (at_nodes[block.candidates :] if block.stops else 0)
        for rows in reversed(block.rows_by_period[:-1]):
            going_on = rows[block.exit[rows] == Exit.CONTINUES]
            carried = self.ratios[going_on + 1, :, None] * left[going_on + 1]
            if block.rolls:
                left[going_on, :, 1:] += carried[:, block.estimand.successors, block.onward_horizons]
            else:
                left[going_on] += carried
        return left

    @cached_property
    def _unexplained_by_the_path(self) -> Floats:
        return self._unexplained(self.linear.values)

    def score(self, correction: Predictions, of_outcome: float, of_later: float) -> Floats:
        """The sum of D R with these shares of the correction, and its variance."""
        block, direction = self.block, correction.values[self.regressed, self.policies] * self.is_later[:, None]
        if of_outcome or of_later:
            left = self._unexplained(
                corrected_values(block, self.linear.values, correction.values, of_outcome, of_later)
            )
        else:
            left = self._unexplained_by_the_path
        by_patient = np.bincount(block.patient, np.einsum("rph,rph->r", direction, left))
        return np.array([by_patient.sum(), by_patient @ by_patient])


def _share_of_later(score: Callable[[float], list[float]]) -> tuple[float, float]:
    """The gain and the share, from the `score` and its variance at any share.

    The score is the log likelihood's slope, and is taken as straight between its values at 0 and at 1.
    """
    with_none, variance = score(0.0)
    if not (with_none > 0 and np.isfinite(with_all := score(1.0)[0])):
        return 0.0, 0.0
    share = 1.0 if with_all >= 0 else with_none / (with_none - with_all)
    gain = share * (with_none + min(max(with_all, 0.0), with_none)) / 2
    return gain, share * bool(with_none > _EVIDENCE_LATER * np.sqrt(variance))


class Validator:
    def __init__(
        self, task: Task, model: TransformerModel, held: Ints, most_rows: int, weights: LossWeights, team: Team
    ) -> None:
        self.model, self.team = model, team
        self.names = [*[mechanism.name for mechanism in task.mechanisms], OUTCOME]
        held = first_patients(task, held, min(most_rows, 4 * task.block_rows))
        for_later = first_patients(task, held, _CELLS_FOR_LATER / task.estimand.estimates)
        if task.estimand.length == 1:  # which has no later horizons
            for_later = for_later[:0]
        self.rows, self.later_rows = int(task.lengths[held].sum()), int(task.lengths[for_later].sum())
        own = slice(team.rank, None, team.size)
        pieces = [(piece, True) for piece in task.pieces(for_later[own])]
        pieces += [(piece, False) for piece in task.pieces(held[len(for_later) :][own])]

        def prepared(piece: tuple[Ints, bool]) -> _HeldOut:
            block, is_for_later = task.block(piece[0]), piece[1]
            if is_for_later:
                return _HeldOutForLater(model, block, weights)
            return _HeldOut(model, block.with_branches()[0])

        self.sets = over_rows(prepared, pieces, self.rows)

    def __call__(self, parameters: Floats) -> list[Gain]:
        """Each model's gain at its best share of the correction. Its weight is that share, or 0 if chance could give as much."""

        def scored(own: _HeldOut) -> tuple[Predictions, Floats]:
            correction = own.layout.gather(self.model.engine.predict(own.layout.tokens, parameters))
            return correction, own.losses(correction)

        scores = over_rows(scored, self.sets, self.rows)
        corrections = [correction for correction, _ in scores]
        losses = self.team.sum(sum((own for _, own in scores), np.zeros((len(self.names), len(_SHARES)))))
        by_share = np.nan_to_num(losses[:, :1] - losses, nan=-np.inf)
        best, shares = by_share.max(1), _SHARES[by_share.argmax(1)] * (by_share.max(1) > _EVIDENCE)
        gains = [
            Gain(name, NETWORK, float(gain), float(share), self.rows)
            for name, gain, share in zip(self.names, best, shares, strict=True)
        ]
        if not self.later_rows:
            return gains

        def score(of_later: float) -> list[float]:
            total = np.zeros(2)
            for own, correction in zip(self.sets, corrections, strict=True):
                if isinstance(own, _HeldOutForLater) and np.isfinite(correction.values).all():
                    total += own.score(correction, float(shares[-1]), of_later)
            return [*map(float, self.team.sum(total))]

        return [*gains, Gain(LATER, NETWORK, *_share_of_later(score), self.later_rows)]
