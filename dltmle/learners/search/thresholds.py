"""Moves a term's cuts and knots, which bins gave only roughly, and which may lie deep inside it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from dltmle.arrays import Floats
from dltmle.learners.search.regressions import Unexplained
from dltmle.learners.search.signals import (
    Column,
    Least,
    Over,
    Product,
    Ramp,
    Reader,
    Signal,
    Step,
    Sum,
    Summary,
    parts_of,
)

_SAMPLE = 2048
_FIRST_MOVE, _LAST_MOVE, _MOST_TRIES = 0.24, 0.01, 9  # in standard deviations of what is cut

Move = Callable[[float], Signal]


def _inside(signal: Signal, position: int, move: Move) -> Move:
    def moved(distance: float) -> Signal:
        if isinstance(signal, Summary | Step | Ramp):
            return replace(signal, of=move(distance))
        assert not isinstance(signal, Column)
        return replace(signal, parts=(*signal.parts[:position], move(distance), *signal.parts[position + 1 :]))

    return moved


def _tilted(total: Sum, position: int) -> Move:
    """A ratio of two measurements is a cut through their difference, but seldom at equal weights."""
    before, weight, after = total.weights[:position], total.weights[position], total.weights[position + 1 :]
    return lambda by: replace(total, weights=(*before, weight + by, *after))


def _moves(reader: Reader, signal: Signal) -> Iterator[Move]:
    """For each threshold in the signal, a function that gives the signal with it moved by so many standard deviations."""
    if isinstance(signal, Column):
        return
    if isinstance(signal, Step) or (isinstance(signal, Ramp) and signal.bends):
        sample = reader(signal.of)[:: 1 + reader.rows // _SAMPLE]
        spread = float(sample.std())
        if isinstance(signal, Ramp):
            reach = abs(signal.end - signal.start) / 2
            yield lambda by: replace(signal, start=signal.start + float(np.clip(by * spread, -reach, reach)))
        elif len(np.unique(sample)) > 12:
            yield lambda by: replace(signal, cut=signal.cut + by * spread)
    if isinstance(signal, Sum) and len(signal.parts) < 4 and all(isinstance(own, Column) for own in signal.parts):
        yield from (_tilted(signal, position) for position in range(1, len(signal.parts)))
    for position, part in enumerate(parts_of(signal)):
        yield from (_inside(signal, position, move) for move in _moves(reader, part))


def _split(term: Signal) -> Signal:
    """A cut through the least of two values is a cut through each, and those can then move apart."""
    if not isinstance(term, Step):
        return term
    ever = isinstance(term.of, Summary) and isinstance(term.of.of, Least)
    least = term.of.of if isinstance(term.of, Summary) else term.of
    if not isinstance(least, Least) or (ever and term.of.over != Over.HIGHEST):  # type: ignore[union-attr]
        return term
    pairs = zip(least.parts, least.weights, strict=True)
    both = Product(tuple(Step(part, term.cut / weight, weight > 0) for part, weight in pairs))
    if isinstance(term.of, Summary):
        return Step(replace(term.of, of=both), 0.5, term.above)
    return both if term.above else Step(both, 0.5, above=False)


def with_better_thresholds(reader: Reader, term: Signal, effects: Floats, unexplained: Unexplained) -> Signal:
    """`effects` are the term's coefficients, which stay as they are. So a change d in it gains d.pull - d^2.stiffness / 2."""
    pull = effects.astype(np.float32) @ unexplained.residual
    stiffness, now = (effects**2).astype(np.float32) @ unexplained.information, reader(term)
    best, best_gain = _split(term), 0.0
    for number in range(len(list(_moves(reader, best)))):
        if (move := next(islice(_moves(reader, best), number, None), None)) is None:
            break  # an earlier move has left a signal with too few values to cut
        at, step, tries = 0.0, _FIRST_MOVE, 0
        while step >= _LAST_MOVE and tries < _MOST_TRIES:
            tries += 1
            for distance in (at + step, at - step):
                moved = move(distance)
                d = reader(moved) - now
                if (gain := float(d @ pull - (d * d) @ stiffness / 2)) > best_gain + 0.01:
                    best, best_gain, at = moved, gain, distance
                    break
            else:
                step /= 3
    return best if best_gain > 0.5 else term
