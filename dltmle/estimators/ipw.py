"""Inverse probability weighting, with weights that are normalized to sum to 1 (Hajek's form). It reads no Q.

With I the weight at which a patient's outcome Y for the horizon became known, and 0 if it never did,

    psi = mean(I * Y) / mean(I)        D = I * (Y - psi) / mean(I)
"""

from __future__ import annotations

import numpy as np

from dltmle.arrays import Floats
from dltmle.estimators.chain_store import ChainBlock
from dltmle.estimators.chains import PolicyChains
from dltmle.estimators.solution import Sample, Solution


def _weight_and_outcome(own: PolicyChains, horizons: int) -> tuple[Floats, Floats]:
    """I and Y, each (patients, horizons). At most one of a patient's links ends at the outcome for any one horizon."""
    chains, links, horizon = own.chains, own.outcome_links, np.arange(horizons)
    index, served = np.nonzero((horizon >= chains.first[links, None]) & (horizon < chains.last[links, None]))
    patient = (np.searchsorted(chains.offsets, links, "right") - 1)[index]
    weight, outcome = np.zeros((2, len(chains.offsets) - 1, horizons))
    weight[patient, served], outcome[patient, served] = chains.weight[links[index]], chains.constant[links[index]]
    return weight, outcome


def ipw(sample: Sample) -> Solution:
    horizons = sample.store.horizons

    def sums(block: ChainBlock, mass: Floats) -> Floats:
        weight, outcome = _weight_and_outcome(block.policies[sample.policy].arrays, horizons)
        return np.stack([mass @ weight, mass @ (weight * outcome)])

    mean_weight, mean_weighted_outcome = sample.mean(sums, 2)
    mean_weight = np.where(mean_weight > 0, mean_weight, np.inf)  # with no weight there is no estimate to report
    estimate = mean_weighted_outcome / mean_weight

    def influence(block: ChainBlock) -> Floats:
        weight, outcome = _weight_and_outcome(block.policies[sample.policy].arrays, horizons)
        return weight * (outcome - estimate) / mean_weight

    return Solution(estimate, influence, np.zeros(horizons), sample.no_fluctuation())
