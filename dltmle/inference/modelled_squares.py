"""What the sum of the squares of patients' weighted residuals should come to, whatever its few heaviest patients did.

Residuals at different links are uncorrelated, so that is the sum over links of  I^2 * var(V' - Q).  Each function gives it
for every horizon, with squared sampling weights.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from dltmle.arrays import Flags, Floats, Ints
from dltmle.estimand.links import Slot
from dltmle.estimators.chains import PolicyChains
from dltmle.estimators.solution import Sample
from dltmle.native.tables import EVERY_STAGE

_REGRESSIONS = [Slot.OUTCOME, Slot.ONWARD, Slot.BRIDGE]


def has_binary_outcomes(sample: Sample) -> bool:
    return not sample.team.sum(sample.store.has_measurements.astype(float))[sample.policy]


def of_binary_outcomes(sample: Sample, epsilon: Floats) -> Floats:
    """The variance is  Q (1 - Q) - V' (1 - V').  With every weight squared, the slope of the score is minus that sum."""
    reductions, total = sample.store.reductions, np.zeros(sample.store.horizons)
    for block in sample.store.blocks:
        own, mass = block.policies[sample.policy].arrays, sample.mass[block.patients]
        squared = replace(own.chains, weight=own.chains.weight**2 * np.isin(own.slot, _REGRESSIONS))
        total -= reductions.score(reductions.bind(squared), epsilon, mass**2, EVERY_STAGE)[2]
    return sample.team.sum(total).clip(0)


def _regression_links(own: PolicyChains) -> tuple[Flags, Ints]:
    """Which links have a residual, and a number for each of those that is the same just within a stage and a slot."""
    links = np.isin(own.slot, _REGRESSIONS)
    return links, own.chains.stage[own.chains.node[links]] * len(Slot) + own.slot[links]


def of_measurements(sample: Sample, epsilon: Floats) -> Floats:
    """A mean says nothing of a variance here, so the links of one stage all get their I-weighted mean of (V' - Q)^2.

    With  c = sum(I^2) / sum(I)  over a stage, that is the sum of squares that the evener weights  sqrt(c I)  give.
    """
    store, sums = sample.store, np.zeros((2, sample.store.stages * len(Slot)))
    for block in store.blocks:
        own = block.policies[sample.policy].arrays
        links, stage = _regression_links(own)
        mass, weight = np.repeat(sample.mass[block.patients], np.diff(own.chains.offsets)), own.chains.weight
        sums += [np.bincount(stage, (mass**2 * weight**power)[links], sums.shape[1]) for power in (2, 1)]
    of_squares, of_weights = sample.team.sum(sums)
    c, total = of_squares / np.where(of_weights > 0, of_weights, 1), np.zeros(store.horizons)
    for block in store.blocks:
        own = block.policies[sample.policy].arrays
        (links, stage), evener = _regression_links(own), own.chains.weight.copy()
        evener[links] = np.sqrt(c[stage] * evener[links])
        _, residuals = store.reductions.influence(store.reductions.bind(replace(own.chains, weight=evener)), epsilon)
        total += sample.mass[block.patients] ** 2 @ residuals**2
    return sample.team.sum(total)
