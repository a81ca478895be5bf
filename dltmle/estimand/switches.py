"""Finds where a policy asks patients to leave a level of treatment that nobody ever leaves. No follower can exist there."""

from __future__ import annotations

import numpy as np

from dltmle.arrays import Flags, Floats, Ints, in_columns
from dltmle.data.schema import Schema

# Of a policy's followers. Fewer than this cannot move its estimate by much.
_ASKED_SHARE = 0.01
# In fewer chances to leave a level than this, that nobody did may be luck, and the warnings on few followers serve.
_ENOUGH_CHANCES = 300


class Switches:
    """Sums over blocks, for a discrete treatment."""

    def __init__(self, schema: Schema, policies: int, periods: int) -> None:
        self._left = [np.zeros(size, bool) for size in schema.level_sizes]
        self._chances = [np.zeros(size, int) for size in schema.level_sizes]
        self._asked = [np.zeros((policies, periods, size)) for size in schema.level_sizes]

    def add_observed(self, period: Ints, levels: Ints) -> None:
        for level, left, chances in zip(levels.T, self._left, self._chances, strict=True):
            previous = np.roll(level, 1)
            chances += np.bincount(previous[period > 0], minlength=len(chances))
            left[previous[(period > 0) & (level != previous)]] = True

    def add_policy(self, policy: int, rows: Ints, age: Ints, levels: Ints, laws: list[Floats]) -> None:
        """The `rows` are of those who have followed the policy so far, for `age` periods, and none is a patient's first."""
        for level, law, asked in zip(levels.T, laws, self._asked, strict=True):
            previous = level[rows - 1]
            leaving = 1 - in_columns(law.take(rows, 0), previous)
            cells = age * asked.shape[2] + previous
            asked[policy] += np.bincount(cells, leaving, asked[policy].size).reshape(asked.shape[1:])

    def absorb(self, other: Switches) -> None:
        for column in range(len(self._left)):
            self._left[column] |= other._left[column]
            self._chances[column] += other._chances[column]
            self._asked[column] += other._asked[column]

    def impossible(self, schema: Schema, starters: Ints) -> tuple[Flags, list[str]]:
        """(policies, periods): from the first period with such a switch on. Also, for each policy, the column at fault."""
        asks = []
        for column, asked, left, chances in zip(schema.treatments, self._asked, self._left, self._chances, strict=True):
            never_left = ~left & ((chances >= _ENOUGH_CHANCES) | (len(schema.decided[column.name]) == 1))
            asks.append(asked[:, :, never_left].sum(2))
        columns = np.stack(asks)
        found = columns.sum(0).cumsum(1) > _ASKED_SHARE * starters[:, None]
        return found, [schema.treatments[index].name for index in columns.sum(2).argmax(0)]
