"""Which values an estimator can read. A link has weight only until its patient first deviates from the policy."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from dltmle.arrays import Flags, Floats, Ints, in_columns, row_sums
from dltmle.estimand.block import Block
from dltmle.estimand.trials import Stride, has_next_row, reached_in_each_phase, walk
from dltmle.native import _cpu


def could_be_followed(level: Ints, meets: Flags | None, inflow: Floats | None, probability: Floats | None) -> Flags:
    """The rows whose observed treatment a policy may give. Any dose counts, as a dose has only a density."""
    if meets is not None:
        return meets
    if inflow is not None:
        return row_sums(inflow) > 0
    if probability is not None:
        return in_columns(probability, level) > 0
    return np.ones(len(level), bool)


def strides(follows: dict[int, Flags], period: Ints, starts: Flags, ages: int) -> Iterator[Stride]:
    """Of trials that roll. `follows` has the rows that follow each phase of one policy's course, in order."""
    goes_on = has_next_row(period)
    return walk(starts, list(follows), {phase: own & goes_on for phase, own in follows.items()}, ages)


def reached_rows(follows: dict[int, Flags], period: Ints, starts: Flags | None, ages: int) -> dict[int, Flags]:
    """For each phase, the rows at which someone has followed the policy so far. With no `starts` it has one phase."""
    if starts is not None:
        return reached_in_each_phase(strides(follows, period, starts, ages), list(follows), len(period))
    ((policy, own),) = follows.items()
    following = _cpu.cumulative_weights(own * 1.0, np.append(np.flatnonzero(period == 0), len(period)), 1.0, 1) > 0
    return {policy: (period == 0) | np.roll(following, 1)}


def read_by_followers(block: Block) -> Flags:
    """(candidates, policies): the policy's options in each row that is reached, and the Q of each row that follows.

    A row's U is read just where its own candidate is.
    """
    read, tabulated = np.zeros((block.candidates, len(block.probabilities)), bool), block.estimand.schema.tabulated
    for course in block.estimand.courses:
        follows = {
            own: could_be_followed(
                block.level, block.meets.get(own), block.inflows[own], block.probabilities[own] if tabulated else None
            )
            for own in course
        }
        for policy, is_reached in reached_rows(follows, block.period, block.starts, len(block.horizons)).items():
            reached = np.flatnonzero(is_reached)
            read[block.options.take(reached, 0)[block.probabilities[policy].take(reached, 0) > 0], policy] = True
            read[reached[follows[policy][reached]], policy] = True
    return read
