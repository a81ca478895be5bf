"""Signals kept in bins, and the step or ramp of each that best explains what is left.

One native pass sums the residuals and the information in each bin. Every cut and every knot is then scored from those
sums. These scores allow only for a constant and the signal's own straight line, so they are for choosing what to try.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.learners.search.regressions import RIDGE, Unexplained
from dltmle.learners.search.signals import Ramp, Reader, Signal, Step
from dltmle.native import _cpu

BINS = _cpu.BINS
_SAMPLE = 2048
_KEPT, _AT_ONCE = 180, 240
_LEAST_SHARE = 0.002  # of the information, on each side of a cut


@dataclass(frozen=True)
class Binned:
    signal: Signal
    low: float
    width: float
    bins: Ints  # (rows,) uint8

    def edge(self, before: int) -> float:
        return self.low + before * self.width


@dataclass(frozen=True)
class Lead:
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
    if sample.min() == sample.max():
        sample = values
    low, high = float(sample.min()), float(sample.max())
    if high - low < 1e-4:
        return None
    width = (high - low) / (BINS - 0.7)
    low -= 0.33 * width  # so that no edge falls on a whole number, or on another value that many rows share
    return Binned(signal, low, width, ((values - low) * (1 / width)).clip(0, BINS - 1).astype(np.uint8))


class Scan:
    """What is unexplained, within the rows where a `parent` term is not zero, laid out for the kernel."""

    def __init__(self, unexplained: Unexplained, parent: Floats | None = None) -> None:
        residual, information = unexplained.residual, unexplained.information
        self.rows, self.responses = np.arange(residual.shape[1]), len(residual)
        if parent is not None:
            self.rows = np.flatnonzero(parent)
            within = parent[self.rows]
            residual, information = residual[:, self.rows] * within, information[:, self.rows] * within**2
        both, self.numbers = np.vstack([residual, information]), []
        for first in range(0, len(both), _cpu.BIN_COLUMNS):
            numbers, part = np.zeros((len(self.rows), _cpu.BIN_COLUMNS), np.float32), both[first:][: _cpu.BIN_COLUMNS]
            numbers[:, : len(part)] = part.T
            self.numbers.append(numbers)

    def leads(self, signals: list[Binned]) -> list[Lead]:
        if not signals:
            return []
        bins = [own.bins for own in signals]
        sums = np.concatenate([_cpu.bin_sums(bins, self.rows, numbers) for numbers in self.numbers], 2)
        sums = np.ascontiguousarray(sums.transpose(2, 0, 1)[: 2 * self.responses])
        residual, information = sums[: self.responses], sums[self.responses :]
        line, step, step_beside_line, hinge = shape_scores(residual, information)
        below = information.sum(0).cumsum(1)
        share = below[:, :-1] / (below[:, -1:] + 1e-12)
        allowed = np.minimum(share, 1 - share) >= _LEAST_SHARE
        scores = np.array([step, line[:, None] + step_beside_line, line[:, None] + hinge]) * allowed
        best, places = (scores.max(2) - np.array([[0], [4], [4]])).max(0), scores.argmax(2) + 1
        middle, two_valued = (share < 0.5).sum(1) + 1, np.count_nonzero(information.sum(0), axis=1) <= 2
        facts = zip(best.tolist(), *places.tolist(), middle.tolist(), two_valued.tolist(), strict=True)
        return [Lead(own, *fact) for own, fact in zip(signals, facts, strict=True)]


def shape_scores(residual: Floats, information: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """From sums that are (responses, signals, bins), chi-squared statistics that are summed over the responses.

    The straight line's is (signals,). Those of a step alone, a step beside the line and a hinge beside the line are
    (signals, bins - 1), for each edge between bins.
    """

    def total(values: Floats) -> Floats:
        return values.sum(2, keepdims=True)

    def above(values: Floats) -> Floats:
        return total(values) - values.cumsum(2)[:, :, :-1]

    whole = total(information) + 1e-12
    residual = residual - information * (total(residual) / whole)
    position = (np.arange(BINS) + 0.5) / BINS
    centre = total(information * position) / whole
    x, knot = position - centre, np.arange(1, BINS) / BINS - centre
    line_variance = total(information * x * x) + RIDGE / 16
    slope = total(residual * x) / line_variance

    def beside_line(score: Floats, variance: Floats, with_line: Floats) -> Floats:
        left = np.maximum(variance - with_line**2 / line_variance, 0) + RIDGE / 4
        return ((score - with_line * slope) ** 2 / left).sum(0)

    score, score_x = above(residual), above(residual * x)
    size, size_x, size_xx = above(information), above(information * x), above(information * x * x)
    step_variance = size - size**2 / whole
    hinge_size, hinge_x = size_x - knot * size, size_xx - knot * size_x
    hinge_variance = hinge_x - knot * hinge_size - hinge_size**2 / whole
    return (
        (slope**2 * line_variance).sum(0)[:, 0],
        (score**2 / (np.maximum(step_variance, 0) + RIDGE)).sum(0),
        beside_line(score, step_variance, size_x),
        beside_line(score_x - knot * score, hinge_variance, hinge_x),
    )


class Bank:
    """Every signal is tried once. Those that showed most are kept for later rounds, so memory does not follow their number."""

    def __init__(self, reader: Reader) -> None:
        self.reader = reader
        self.kept: list[Binned] = []
        self._best: dict[Signal, float] = {}  # the greatest statistic that each has had

    def _new(self, signals: Iterable[Signal]) -> Iterator[Binned]:
        for signal in signals:
            if signal not in self._best:
                self._best[signal] = 0.0
                if binned := _binned(self.reader, signal):
                    yield binned

    def _most_promising(self, leads: list[Lead]) -> list[Lead]:
        for lead in leads:
            self._best[lead.binned.signal] = max(self._best[lead.binned.signal], lead.chi_squared)
        # Half for what they show now, and the rest for what they once showed.
        leads = sorted(leads, key=lambda lead: -lead.chi_squared)
        others = sorted(leads[_KEPT // 2 :], key=lambda lead: -self._best[lead.binned.signal])
        return leads[: _KEPT // 2] + others[: _KEPT // 2]

    def leads(self, scan: Scan, signals: Iterable[Signal], favoured: bool = False) -> list[Lead]:
        """Of the kept signals and of any new ones among these. `favoured` ones stay, whatever they show."""
        leads, new = scan.leads(self.kept), self._new(signals)
        while batch := list(islice(new, _AT_ONCE)):
            if favoured:
                self._best |= {own.signal: np.inf for own in batch}
            leads = self._most_promising(leads + scan.leads(batch))
        leads = self._most_promising(leads)
        self.kept = [lead.binned for lead in leads]
        return leads
