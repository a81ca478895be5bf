"""Inverse probability weighting, with weights that are normalized to sum to 1 (Hajek's form). It reads no Q.

With I the weight at which a patient's outcome Y for the horizon became known, and 0 if it never did,

    psi = mean(I * Y) / mean(I)        D = I * (Y - psi) / mean(I)
"""

from __future__ import annotations

import numpy as np

from dltmle.arrays import Floats
from dltmle.estimators.chain_store import ChainBlock
from dltmle.estimators.solution import Sample, Solution


def ipw(sample: Sample) -> Solution:
    def sums(block: ChainBlock, mass: Floats) -> Floats:
        weight, outcome = block.policies[sample.policy].arrays.weight_and_outcome()
        return np.stack([mass @ weight, mass @ (weight * outcome)])

    mean_weight, mean_weighted_outcome = sample.mean(sums, 2)
    mean_weight = np.where(mean_weight > 0, mean_weight, np.inf)  # with no weight there is no estimate to report
    estimate = mean_weighted_outcome / mean_weight

    def parts(block: ChainBlock) -> tuple[Floats, Floats]:
        weight, outcome = block.policies[sample.policy].arrays.weight_and_outcome()
        return np.zeros_like(weight), weight * (outcome - estimate) / mean_weight

    return Solution(estimate, parts, np.zeros_like(estimate), sample.no_fluctuation())
