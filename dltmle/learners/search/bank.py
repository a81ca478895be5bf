"""Signals kept in bins, and the step or ramp of each that best explains what is left.

One native pass sums the residuals and the information in each bin. Every cut and every knot is then scored from those
sums, in csrc/cpu/shapes.h. These scores allow only for a constant and the signal's own straight line, so they are for
choosing what to try.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.learners.search.regressions import RIDGE, Unexplained
from dltmle.learners.search.signals import Ramp, Reader, Signal, Step
from dltmle.native import _cpu
from dltmle.runtime.threads import over_rows, own_threads

BINS, _RESPONSES = _cpu.BINS, _cpu.BIN_RESPONSES
_SAMPLE = 2048
_KEPT, _AT_ONCE = 180, 240
# In chi-squared, for a cut, a cut beside a line and a knot. The last two also fit the line.
_CHARGES = np.array([0, 4, 4])
_LEAST_SHARE = 0.002  # of the information, on each side of a cut


@dataclass(eq=False)
class Binned:
    signal: Signal
    low: float
    width: float
    bins: Ints  # (rows,) uint8
    best: float = 0.0  # the greatest statistic that it has had

    def edge(self, before: int) -> float:
        return self.low + before * self.width


class Lead(NamedTuple):
    """A signal's best shapes. A cut or a knot is the number of bins below it."""

    binned: Binned
    chi_squared: float  # of the best of them, summed over the responses
    cut: int
    cut_beside_line: int
    knot: int
    middle: int  # the cut that halves the information
    two_valued: bool

    def terms(self, both_sides: bool) -> list[Signal]:
        """A step alone can be either side, as the intercept gives the other. In a product they differ."""
        own, terms = self.binned, list[Signal]()
        for cut in dict.fromkeys([self.cut] if self.two_valued else [self.cut, self.cut_beside_line]):
            sides = (True, False) if both_sides else (cut >= self.middle,)
            terms += [Step(own.signal, own.edge(cut), above) for above in sides]
        if self.two_valued:
            return terms
        low, knot, high = own.edge(0), own.edge(self.knot), own.edge(BINS)
        return [*terms, Ramp(own.signal, low, high, False), *[Ramp(own.signal, knot, end, True) for end in (low, high)]]


def _binned(reader: Reader, signal: Signal) -> Binned | None:
    """Even bins over the range of a sample of the rows. None for a constant."""
    values = reader(signal)
    sample = values[:: 1 + len(values) // _SAMPLE]
    low, high = float(sample.min()), float(sample.max())
    if low == high:
        low, high = float(values.min()), float(values.max())
    if high - low < 1e-4:
        return None
    width = (high - low) / (BINS - 0.7)
    low -= 0.33 * width  # so that no edge falls on a whole number, or on another value that many rows share
    return Binned(signal, low, width, _cpu.put_in_bins(values, low, 1 / width))


@dataclass(frozen=True)
class Scan:
    """What is unexplained in some rows, laid out for the kernel: for a few responses at a time, residuals and then information."""

    rows: Ints
    numbers: list[Floats]

    @staticmethod
    def of(unexplained: Unexplained) -> Scan:
        (responses, rows), tables = unexplained.residual.shape, []
        for first in range(0, responses, _RESPONSES):
            columns = np.zeros((2, _RESPONSES, rows), np.float32)
            own, count = slice(first, first + _RESPONSES), min(_RESPONSES, responses - first)
            columns[0, :count], columns[1, :count] = unexplained.residual[own], unexplained.information[own]
            tables.append(np.ascontiguousarray(columns.reshape(2 * _RESPONSES, rows).T))
        return Scan(np.arange(rows), tables)

    def within(self, parent: Floats) -> Scan:
        """Of products with a `parent` term, from the scan of all rows. It leaves out those where the parent is zero."""
        rows = np.flatnonzero(parent)
        tables, factor = [own.take(rows, 0) for own in self.numbers], parent[rows, None]
        for own in tables if (factor != 1).any() else ():
            own[:, :_RESPONSES] *= factor
            own[:, _RESPONSES:] *= factor**2
        return Scan(rows, tables)

    def leads(self, signals: list[Binned]) -> list[Lead]:
        if not signals:
            return []
        bins = [own.bins for own in signals]
        # Chi-squared statistics at each edge between bins: for a step, for a step and the line, and for a hinge and the line.
        scores, information = np.zeros((len(signals), 3, BINS - 1)), np.zeros((len(signals), BINS))
        for numbers in self.numbers:
            sums = _cpu.bin_sums(bins, self.rows, numbers, own_threads())
            scores += _cpu.shape_scores(sums, RIDGE)
            information += sums[:, :, _RESPONSES:] @ np.ones(_RESPONSES)
        below = information.cumsum(1)
        share = below[:, :-1] / (below[:, -1:] + 1e-12)
        scores *= (np.minimum(share, 1 - share) >= _LEAST_SHARE)[:, None]
        scores[:, :2] *= information[:, None, :-1] > 0  # a cut after an empty bin is the one before it again
        best, places = (scores.max(2) - _CHARGES).max(1), scores.argmax(2) + 1
        middle, two_valued = (share < 0.5).sum(1) + 1, np.count_nonzero(information, axis=1) <= 2
        facts = best.tolist(), *places.T.tolist(), middle.tolist(), two_valued.tolist()
        return [*map(Lead._make, zip(signals, *facts, strict=True))]


class Bank:
    """Every signal is tried once. Those that showed most are kept for later rounds, so memory does not follow their number."""

    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self.kept: list[Binned] = []
        self._tried: set[Signal] = set()

    def _new(self, signals: Iterable[Signal]) -> Iterator[list[Binned]]:
        """In batches, and without the constants."""
        untried = self._untried(signals)
        batch: list[Binned] = []
        while wanted := list(islice(untried, _AT_ONCE - len(batch))):
            batch += filter(None, over_rows(partial(_binned, self.reader), wanted, self.reader.rows))
            if len(batch) == _AT_ONCE:
                yield batch
                batch = []
        if batch:
            yield batch

    def _untried(self, signals: Iterable[Signal]) -> Iterator[Signal]:
        for signal in signals:
            if signal not in self._tried:
                self._tried.add(signal)
                yield signal

    def _most_promising(self, leads: list[Lead]) -> list[Lead]:
        for lead in leads:
            lead.binned.best = max(lead.binned.best, lead.chi_squared)
        # Half for what they show now, and the rest for what they once showed.
        leads = sorted(leads, key=lambda lead: -lead.chi_squared)
        others = sorted(leads[_KEPT // 2 :], key=lambda lead: -lead.binned.best)
        return leads[: _KEPT // 2] + others[: _KEPT // 2]

    def leads(self, scan: Scan, signals: Iterable[Signal], favoured: bool = False) -> list[Lead]:
        """Of the kept signals and of any new ones among these. `favoured` ones stay, whatever they show."""
        leads = scan.leads(self.kept)
        for batch in self._new(signals):
            for own in batch if favoured else ():
                own.best = np.inf
            leads = self._most_promising(leads + scan.leads(batch))
        leads = self._most_promising(leads)
        self.kept = [lead.binned for lead in leads]
        return leads
