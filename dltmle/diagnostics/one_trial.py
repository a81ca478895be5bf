"""One trial for each patient of a block, so that a search can take each row once. It stands for all of the patient's."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dltmle.arrays import Flags, Floats, Ints
from dltmle.estimand.block import Block
from dltmle.estimand.links import Weights
from dltmle.estimand.mechanisms import decided_periods
from dltmle.estimand.trials import walk


@dataclass(frozen=True)
class OneTrial:
    """Each array is (rows,)."""

    age: Ints  # -1 outside the trial
    first: int  # the age of the first decision
    mass: Floats
    before: list[Floats]  # for each policy that was asked for, the bounded weight on entering the row

    @staticmethod
    def of(block: Block, weights: list[Weights], bound: float) -> OneTrial:
        if block.starts is None:
            first = int(decided_periods(block.estimand.schema).argmax())
            return OneTrial(block.period, first, block.mass, [own.before for own in weights])
        rows, length = np.flatnonzero(block.starts), block.estimand.length
        counts = np.bincount(block.patient[rows], minlength=len(block.patients))
        chosen = rows[counts.cumsum() - 1 - np.random.default_rng(0).integers(counts)]
        age = np.arange(block.rows) - chosen[block.patient]
        before = np.zeros((len(block.estimand.courses), block.rows))
        for own, course in zip(before, block.estimand.courses, strict=True):
            for stride in walk(age == 0, course, {phase: weights[phase].onward for phase in course}, length):
                own[stride.rows] = np.minimum(stride.entering, bound)
        return OneTrial(
            np.where((age >= 0) & (age < length), age, -1), 0, block.mass * counts[block.patient], list(before)
        )

    def in_phase(self, position: int, course: list[int]) -> Flags:
        return np.minimum(self.age, len(course) - 1) == position
