"""Signals as regressors of about unit size."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from dltmle.arrays import Floats
from dltmle.learners.search.signals import Reader, Signal, from_document, to_document

_LEAST_SCALE, _LARGEST = 0.12, 8.0  # a rare finding would turn huge if it were divided by its own small spread


@dataclass(frozen=True)
class Panel:
    signals: tuple[Signal, ...] = ()
    centres: tuple[float, ...] = ()
    scales: tuple[float, ...] = ()

    @staticmethod
    def of(reader: Reader, signals: list[Signal]) -> Panel:
        table = reader.table(distinct := tuple(dict.fromkeys(signals)))
        centres, scales = table.mean(1, dtype=float), table.std(1, dtype=float).clip(_LEAST_SCALE)
        return Panel(distinct, tuple(centres.tolist()), tuple(scales.tolist()))

    def values(self, reader: Reader) -> Floats:
        """(rows, signals)"""
        table = reader.table(self.signals)
        table -= np.array(self.centres, np.float32)[:, None]
        table /= np.array(self.scales, np.float32)[:, None]
        return np.ascontiguousarray(table.clip(-_LARGEST, _LARGEST).T)

    def document(self) -> list[Any]:
        document: list[Any] = to_document((self.signals, self.centres, self.scales))
        return document

    @staticmethod
    def from_document(document: list[Any]) -> Panel:
        return Panel(*from_document(document))
