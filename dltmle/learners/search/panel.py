"""Signals as regressors of about unit size."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from dltmle.arrays import Floats
from dltmle.learners.search.signals import Reader, Signal, from_document, to_document
from dltmle.native import _cpu
from dltmle.runtime.threads import over_rows

_LEAST_SCALE, _LARGEST = 0.12, 8.0  # a rare finding would turn huge if it were divided by its own small spread


@dataclass(frozen=True)
class Panel:
    signals: tuple[Signal, ...] = ()
    centres: tuple[float, ...] = ()
    scales: tuple[float, ...] = ()

    @staticmethod
    def of(reader: Reader, signals: list[Signal]) -> Panel:
        def centre_and_scale(signal: Signal) -> tuple[float, float]:
            values = reader(signal)
            return float(values.mean(dtype=float)), max(float(values.std(dtype=float)), _LEAST_SCALE)

        distinct = tuple(dict.fromkeys(signals))
        found = over_rows(centre_and_scale, distinct, reader.rows)
        return Panel(distinct, tuple(centre for centre, _ in found), tuple(scale for _, scale in found))

    def values(self, reader: Reader) -> Floats:
        """(rows, signals)"""
        scaling = zip(over_rows(reader, self.signals, reader.rows), self.centres, self.scales, strict=True)
        return _cpu.features([(values, centre, scale, _LARGEST) for values, centre, scale in scaling], reader.rows)

    def document(self) -> list[Any]:
        document: list[Any] = to_document((self.signals, self.centres, self.scales))
        return document

    @staticmethod
    def from_document(document: list[Any]) -> Panel:
        return Panel(*from_document(document))
