"""Logistic regressions for a 0/1 or fractional outcome, and many classes as a run of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dltmle.arrays import Flags, Floats, Ints
from dltmle.logistic import cross_entropy, expit, logit


def maximum_likelihood(x: Floats, y: Floats, weight: Floats) -> Floats:
    """Unpenalized Newton steps, stopped as R's glm stops them. Collinear columns share their coefficient."""
    fitted = logit((y + 0.5) / 2)
    beta: Floats = np.zeros(x.shape[1])
    deviance = np.inf
    for step in range(25):
        p = expit(fitted)
        curvature = weight * p * (1 - p)
        proposal = np.linalg.lstsq((x.T * curvature) @ x, x.T @ (curvature * fitted + weight * (y - p)), rcond=1e-13)[0]
        for _ in range(20):
            new = float(2 * weight @ cross_entropy(x @ proposal, y))
            if step == 0 or new <= deviance * (1 + 1e-12):
                break
            proposal = (proposal + beta) / 2
        beta, fitted, change, deviance = proposal, x @ proposal, abs(deviance - new), new
        if change < 1e-11 * (deviance + 0.1):
            break
    return beta


def class_splits(label: Ints, classes: int) -> Iterator[tuple[Ints | slice, Floats]]:
    """For each class but the last: the examples in it or above it, and whether each is above it."""
    for split in range(classes - 1):
        members = np.flatnonzero(label >= split) if split else slice(None)  # a slice spares a copy of the regressors
        yield members, (label[members] > split) * 1.0


class Halving(NamedTuple):
    """Of the classes from `low` to before `high`. The upper half starts at the `cut`."""

    low: int
    cut: int
    high: int

    @property
    def lower(self) -> slice:
        return slice(self.low, self.cut)

    @property
    def upper(self) -> slice:
        return slice(self.cut, self.high)

    def has(self, label: Ints) -> Flags:
        return (label >= self.low) & (label < self.high)


def halvings(classes: int) -> list[Halving]:
    """Of all the classes, then of each half, and so on."""
    found, runs = [], [(0, classes)]
    for low, high in runs:
        if high - low > 1:
            found.append(Halving(low, cut := (low + high) // 2, high))
            runs += [(low, cut), (cut, high)]
    return found


def joined_splits(above: Sequence[Floats]) -> Floats:
    """Class logits from the logits of `class_splits`."""
    splits = np.stack(above, 1)
    if len(above) == 1:
        return splits
    passed = np.cumsum(-np.logaddexp(0, -splits), axis=1)
    return np.pad(passed, ((0, 0), (1, 0))) + np.pad(-np.logaddexp(0, splits), ((0, 0), (0, 1)))
