"""What every estimator takes and gives, and the efficient influence value that three of them have in common:

    D = V_1 - psi + the sum over a patient's links of  I * (V' - Q)

The mean of that sum is the *score*. tests/statistics/one_patient.py says the same in a plain loop.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Floats
from dltmle.estimators.chain_store import ChainBlock, ChainStore
from dltmle.native.tables import EVERY_STAGE
from dltmle.runtime.team import Team


@dataclass(frozen=True)
class Solution:
    """One policy's answer, on the outcome's [0, 1] scale."""

    estimate: Floats  # (horizons,)
    influence: Callable[[ChainBlock], Floats]  # (the block's patients, horizons), centred, before sampling weights
    unsolved: Floats  # (horizons,): the score that is left, for an estimator that means to leave none
    epsilon: Floats  # (stages, horizons): what was added to the logits of Q


@dataclass(frozen=True)
class Means:
    """Over patients, for each horizon."""

    plug_in: Floats  # of V_1
    score: Floats
    slope: Floats  # the score's derivative in epsilon


@dataclass(frozen=True)
class Sample:
    """One policy's chains, and how much each patient counts."""

    store: ChainStore
    policy: int
    mass: Floats  # (patients,) sampling weights, and zero outside the subgroup
    team: Team

    def no_fluctuation(self) -> Floats:
        return np.zeros((self.store.stages, self.store.horizons))

    def mean(self, block_sums: Callable[[ChainBlock, Floats], Floats], rows: int) -> Floats:
        """`block_sums` gives (rows, horizons) sums from a block and its patients' mass."""
        sums = np.zeros((rows, self.store.horizons))
        for block in self.store.blocks:
            sums += block_sums(block, self.mass[block.patients])
        return self.team.sum(sums) / self.mass.sum()

    def means(self, epsilon: Floats, stage: int = EVERY_STAGE) -> Means:
        """With the logits of Q moved by epsilon. Given a stage, only its links and its epsilon count."""
        score = self.store.reductions.score
        return Means(*self.mean(lambda block, mass: score(block.policies[self.policy].bound, epsilon, mass, stage), 3))

    def efficient_influence(self, epsilon: Floats, means: Means) -> Callable[[ChainBlock], Floats]:
        """D at this epsilon, less its mean."""

        def influence(block: ChainBlock) -> Floats:
            first_value, residuals = self.store.reductions.influence(block.policies[self.policy].bound, epsilon)
            return first_value + residuals - (means.plug_in + means.score)

        return influence
