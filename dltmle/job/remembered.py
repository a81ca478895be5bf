"""Blocks' predictions in a scratch file, for a job that goes on to weigh them in other ways."""

from __future__ import annotations

from collections.abc import Callable

from dltmle.arrays import Ints
from dltmle.estimand.block import Predictions
from dltmle.runtime.scratch import Spill


class Remembered:
    """Several threads may use it at once, each for its own patients."""

    def __init__(self) -> None:
        self._spill = Spill()
        self._blocks: dict[bytes, list[Callable[[], Predictions]]] = {}

    def _keep(self, own: Predictions) -> Callable[[], Predictions]:
        mechanisms = {name: self._spill.keep(logits) for name, logits in own.mechanisms.items()}
        values = self._spill.keep(own.values)
        return lambda: Predictions({name: read().copy() for name, read in mechanisms.items()}, values())

    def recalled_or_made(self, patients: Ints, make: Callable[[], list[Predictions]]) -> list[Predictions]:
        """Values that are recalled cannot be written to."""
        if kept := self._blocks.get(patients.tobytes()):
            return [read() for read in kept]
        made = make()
        self._blocks[patients.tobytes()] = [*map(self._keep, made)]
        return made
