"""What the sum of the squares of patients' weighted residuals should come to, whatever its few heaviest patients did.

Residuals at different links are uncorrelated, so that is the sum over links of  I^2 * var(V' - Q).  Each function gives it
for every horizon, with squared sampling weights.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dltmle.arrays import Flags, Floats, Ints
from dltmle.estimand.links import Slot
from dltmle.estimators.chain_store import ChainBlock
from dltmle.estimators.chains import PolicyChains
from dltmle.estimators.solution import Sample
from dltmle.estimators.trial_chains import TrialReductions
from dltmle.native.tables import EVERY_STAGE

_IS_REGRESSION = np.isin(list(Slot), [Slot.OUTCOME, Slot.ONWARD, Slot.BRIDGE])  # by slot


def has_binary_outcomes(sample: Sample) -> bool:
    return not any(sample.team.gathered(any(block.has_measurements[sample.policy] for block in sample.store.blocks)))


def of_binary_outcomes(sample: Sample, epsilon: Floats) -> Floats:
    """The variance is  Q (1 - Q) - V' (1 - V').  With every weight squared, the slope of the score is minus that sum."""
    reductions = sample.store.reductions

    def of_block(block: ChainBlock) -> Floats:
        if isinstance(reductions, TrialReductions):
            return reductions.modelled_squares(
                block.policies[sample.policy].bound, epsilon, sample.mass[block.patients]
            )
        own, mass = block.policies[sample.policy].arrays, sample.mass[block.patients]
        squared = replace(own.chains, weight=own.chains.weight**2 * _IS_REGRESSION[own.slot])
        return -reductions.score(reductions.bind(squared), epsilon, mass**2, EVERY_STAGE)[2]

    return sample.team.sum(sample.store.total(of_block, sample.store.horizons)).clip(0)


def _regression_links(own: PolicyChains) -> tuple[Flags, Ints]:
    """Which links have a residual, and a number for each of those that is the same just within a stage and a slot."""
    links = _IS_REGRESSION[own.slot]
    return links, own.chains.stage[own.chains.node[links]] * len(Slot) + own.slot[links]


def of_measurements(sample: Sample, epsilon: Floats) -> Floats:
    """A mean says nothing of a variance here, so the links of one stage all get their I-weighted mean of (V' - Q)^2.

    With  c = sum(I^2) / sum(I)  over a stage, that is the sum of squares that the evener weights  sqrt(c I)  give.
    """
    store, cells = sample.store, sample.store.stages * len(Slot)

    def weights_by_stage(block: ChainBlock) -> Floats:
        own = block.policies[sample.policy].arrays
        links, stage = _regression_links(own)
        mass, weight = np.repeat(sample.mass[block.patients], np.diff(own.chains.offsets)), own.chains.weight
        return np.array([np.bincount(stage, (mass**2 * weight**power)[links], cells) for power in (2, 1)])

    of_squares, of_weights = sample.team.sum(store.total(weights_by_stage, 2, cells))
    c = of_squares / np.where(of_weights > 0, of_weights, 1)

    def squares(block: ChainBlock) -> Floats:
        own = block.policies[sample.policy].arrays
        (links, stage), evener = _regression_links(own), own.chains.weight.copy()
        evener[links] = np.sqrt(c[stage] * evener[links])
        _, residuals = store.reductions.influence(store.reductions.bind(replace(own.chains, weight=evener)), epsilon)
        return sample.mass[block.patients] ** 2 @ residuals**2

    return sample.team.sum(store.total(squares, store.horizons))
