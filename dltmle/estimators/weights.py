"""From predicted mechanisms to each link's cumulative weight. With the product over a patient's periods s up to t,

    I_t = product of  r_s * (1{uncensored in s} / its probability) * (1{a row follows s - 1} / its probability)

where r_s is the policy's probability of the observed action over the treatment mechanism's. For a policy that keeps to a
condition it is  1{the treatment meets it} / its probability.  Row t's links then have

    ONWARD    I_t
    OUTCOME   I_t / (the probability that a measured outcome is not blank)
    BRIDGE    I_t * 1{a row follows t} / (its probability)
    TILT      I_{t-1} * delta * (A_t - pi) / (delta * pi + 1 - pi)^2,   for an odds multiplier delta

and each of these cumulative weights is cut at the bound. within_period.py has what changes where follow-up ends inside
periods. tests/statistics/one_patient.py says the same in a plain loop.

Where trials roll, the product starts again with each trial. So it is left to trial_chains.py, and so is the bound.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.data.trajectories import Exit
from dltmle.estimand.block import Block, MechanismLogits
from dltmle.estimand.law import policy_probabilities, treatment_law, treatment_ratios
from dltmle.estimand.links import Slot, Weights, regression_slots
from dltmle.estimand.mechanisms import Kind
from dltmle.estimand.timing import LossHazards
from dltmle.estimand.trials import has_next_row
from dltmle.estimators.within_period import WithinPeriod
from dltmle.logistic import class_probabilities
from dltmle.native import _cpu

Cumulate = Callable[[Floats, Ints], Floats]  # running products within each patient


def default_bound(patients: int) -> float:
    """It grows with the sample, so that the bias of bounding vanishes, and it never bites hard in a small one."""
    return max(50.0, math.sqrt(patients) * math.log(patients) / 5)


def _native_cumulate(ratios: Floats, offsets: Ints) -> Floats:
    return _cpu.cumulative_weights(ratios, offsets, np.inf, 1)


def _over_chance_of_staying(block: Block, mechanisms: MechanismLogits, kind: Kind, stays: Floats) -> Floats:
    """`stays`, divided by the chance of escaping each mechanism of this kind."""
    factor = stays.copy()
    for mechanism in block.estimand.mechanisms:
        if mechanism.kind is kind:
            factor[block.examples[mechanism.name].row] /= class_probabilities(mechanisms[mechanism.name])[:, 0]
    return factor


@dataclass(frozen=True)
class Weigher:
    bound: float
    cumulate: Cumulate = _native_cumulate
    hazards: LossHazards | None = None  # of loss inside periods. Without them the predicted chances stand as they are.

    def __call__(self, block: Block, mechanisms: MechanismLogits, values: Floats | None = None) -> list[Weights]:
        """Each policy's weights. The predicted `values` serve only where follow-up ends inside periods."""
        within = WithinPeriod.of(block, block.endings, mechanisms, self.hazards) if block.endings else None
        if within:
            uncensored = within.at_the_end
        else:
            uncensored = _over_chance_of_staying(block, mechanisms, Kind.LOSS, block.uncensored * 1.0)
        measured = _over_chance_of_staying(block, mechanisms, Kind.UNMEASURED, np.ones(block.rows))
        goes_on = _over_chance_of_staying(block, mechanisms, Kind.STOP, (block.exit == Exit.CONTINUES) * 1.0)
        probabilities = policy_probabilities(block, mechanisms)
        filled, weights = regression_slots(block), []
        bound, starts = (np.inf, np.arange(block.rows + 1)) if block.rolls else (self.bound, block.offsets)

        for index, ratio in enumerate(treatment_ratios(block, mechanisms, probabilities)):
            policy = block.estimand.policies[index]

            # Each row has two factors: one up to its outcome, and one for going on from there.
            factors = np.column_stack([ratio * uncensored, goes_on])
            products = self.cumulate(factors.ravel(), 2 * starts).reshape(block.rows, 2)
            after, leaving = products[:, 0], products[:, 1]
            entering = np.where((block.period == 0) | block.rolls, 1.0, np.roll(leaving, 1))
            before = np.minimum(entering, bound)

            link = np.zeros((block.rows, len(Slot)))
            link[:, Slot.START] = block.period == 0
            for slot, weight in ((Slot.OUTCOME, after * measured), (Slot.ONWARD, after), (Slot.BRIDGE, leaving)):
                link[:, slot] = np.minimum(weight, bound) * filled[:, slot]
            if policy.odds is not None and block.known_probability is None:
                pi = treatment_law(block, mechanisms)[:, 1]
                link[:, Slot.TILT] = before * policy.odds * (block.level - pi) / (policy.odds * pi + 1 - pi) ** 2
            if within:
                own_values = None if values is None else values[:, index]
                parts = within.part_weights(entering * ratio, bound, own_values)
                link[:, Slot.PART_EVENT], link[:, Slot.PART_COMPETING] = parts
            weights.append(
                Weights(probabilities[index], link, ratio, before, after, leaving * has_next_row(block.period))
            )
        return weights
