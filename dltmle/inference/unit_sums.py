"""Sums of products over independent units, from terms that come a block of patients at a time."""

from __future__ import annotations

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.data.population import Population
from dltmle.runtime.team import Team


class UnitSums:
    """A patient's terms have this `shape`. A unit's are those of its patients added up."""

    def __init__(self, population: Population, shape: tuple[int, ...]) -> None:
        self._cluster = population.cluster
        self._products, self._fourth_powers = np.zeros((*shape, shape[-1])), np.zeros(shape)
        self._by_cluster = np.zeros((0 if self._cluster is None else population.units, *shape))

    def add(self, patients: Ints, terms: Floats) -> None:
        if self._cluster is None:
            self._add_units(terms)
        else:
            np.add.at(self._by_cluster, self._cluster[patients], terms)

    def _add_units(self, terms: Floats) -> None:
        by_unit = np.ascontiguousarray(np.moveaxis(terms, 0, -1))
        self._products += by_unit @ by_unit.swapaxes(-1, -2)
        self._fourth_powers += np.square(np.square(by_unit)).sum(-1)

    def finish(self, team: Team) -> tuple[Floats, Floats]:
        """The products of each two terms along the last axis, and each term's fourth power."""
        if self._cluster is None:
            return team.sum(self._products), team.sum(self._fourth_powers)
        self._add_units(team.sum(self._by_cluster))
        return self._products, self._fourth_powers
