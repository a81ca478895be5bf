"""The scales on which a regression can be linear in an outcome that lies in [0, 1]."""

from __future__ import annotations

import numpy as np

from dltmle.arrays import Floats
from dltmle.logistic import cross_entropy, expit, logit


class Logistic:
    """The mean is expit(index)."""

    def mean(self, index: Floats) -> Floats:
        return expit(index)

    def index(self, mean: Floats) -> Floats:
        return logit(mean, 1e-5)

    def slope(self, mean: Floats) -> Floats:
        """Of the mean, with respect to the index."""
        return mean * (1 - mean)

    def loss(self, index: Floats, y: Floats) -> Floats:
        """Its derivative is mean - y."""
        return cross_entropy(index, y)


class Straight(Logistic):
    """The mean is 1/2 + index / 4, the logistic's tangent. This is least squares, with coefficients of the same size."""

    def mean(self, index: Floats) -> Floats:
        return 0.5 + index / 4

    def index(self, mean: Floats) -> Floats:
        return 4 * mean - 2

    def slope(self, mean: Floats) -> Floats:
        return np.full_like(mean, 0.25)

    def loss(self, index: Floats, y: Floats) -> Floats:
        return 2 * (self.mean(index) - y) ** 2


LOGISTIC, STRAIGHT = Logistic(), Straight()
