"""Training data, a chunk at a time. Making a chunk takes about as long as an epoch on it, so few are made twice."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from dltmle.native import HeadTable, Tokens
from dltmle.runtime.scratch import Spill
from dltmle.runtime.threads import a_few_at_a_time

Chunk = tuple[Tokens[np.ndarray], HeadTable[np.ndarray]]
_BYTES_IN_MEMORY = 200_000_000


def _with_each_array(change: Callable[[Any], Any], value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(_with_each_array(change, own) for own in value)
    if isinstance(value, Tokens | HeadTable):
        return replace(value, **{name: _with_each_array(change, own) for name, own in vars(value).items()})
    return None if value is None else change(value)


class Chunks:
    """The first are kept in memory. A later one goes to disk when it is asked for again, as large cohorts' seldom are."""

    def __init__(self, make: Callable[[int], Chunk], count: int) -> None:
        self._make, self._count, self._bytes = make, count, 0
        self._coming: Iterator[Chunk] = iter(())  # the chunks from `_next` on
        self._next: int | None = None
        self._in_memory: dict[int, Chunk] = {}
        self._on_disk: dict[int, Any] = {}
        self._seen: set[int] = set()
        self._spill: Spill | None = None

    def _add_bytes(self, array: np.ndarray) -> None:
        self._bytes += array.nbytes

    def _made(self, number: int) -> Chunk:
        """Training goes through them in order, so spare threads make the next few too."""
        if number != self._next:
            self._coming = a_few_at_a_time(self._make, range(number, self._count))
        self._next = number + 1
        return next(self._coming)

    def __getitem__(self, number: int) -> Chunk:
        if number in self._in_memory:
            return self._in_memory[number]
        chunk: Chunk
        if number in self._on_disk:
            chunk = _with_each_array(lambda read: read(), self._on_disk[number])
            return chunk
        _with_each_array(self._add_bytes, chunk := self._made(number))
        if self._bytes <= _BYTES_IN_MEMORY:
            self._in_memory[number] = chunk
        elif number in self._seen:
            self._spill = self._spill or Spill()
            self._on_disk[number] = _with_each_array(self._spill.keep, chunk)
        self._seen.add(number)
        return chunk
