"""The covariance of estimates, from their influence values D, for everyone and for each subgroup.

With m the sampling weights, zero outside the group, an estimate's error is the sum over patients of  m * D / sum(m).
Its terms are independent between *units*, which are clusters or else patients. So the covariance is the sum over units of
the products of their terms, times  units / (units - 1).
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from dltmle import limits
from dltmle.arrays import Floats, Ints
from dltmle.runtime.team import Team

ROBUST, PLAIN = "robust", "plain"  # the latter is this alone, and the former adds heavy_weights.py
Between = dict[tuple[int, int], Floats]  # by the positions of two groups, the first before the second
Pairs = dict[tuple[int, int], Floats | None]  # as `by_pair` gives them


def plain_freedom(units: int, clustered: bool) -> float:
    return max(units - 1.0, 1.0) if clustered else np.inf


@dataclass(frozen=True)
class Covariances:
    """Of the flattened (policies, horizons) estimates. Group 0 is everyone."""

    within: list[Floats]
    units: list[int]
    between: Between  # Subgroups that no cluster spans are independent, and are left out.


class CovarianceSums:
    def __init__(self, size: int, mass: Floats, cluster: Ints | None, members: list[Ints]) -> None:
        """`members` has each group's patients: first everyone, and then subgroups that do not overlap."""
        self._size, self._mass, self._cluster = size, mass, cluster
        self._totals = [mass[own].sum() for own in members]
        if cluster is None:
            self._units = [int(np.count_nonzero(mass[own])) for own in members]
            self._within, self._with_everyone = np.zeros((2, len(members), size, size))
        else:
            self._units = [len(np.unique(cluster[own][mass[own] > 0])) for own in members]
            self._clusters = [np.unique(cluster[own]) for own in members]
            self._by_cluster = [np.zeros((len(own), size)) for own in self._clusters]

    def add(self, patients: Ints, of_everyone: Floats, of_subgroups: dict[int, tuple[Ints, Floats]]) -> None:
        """One block's influence values. A subgroup has the positions of its members in the block, and theirs."""
        everyone = self._add(0, patients, of_everyone)
        for group, (positions, influence) in of_subgroups.items():
            terms = self._add(group, patients[positions], influence)
            if self._cluster is None:
                self._with_everyone[group] += everyone[positions].T @ terms

    def _add(self, group: int, patients: Ints, influence: Floats) -> Floats:
        terms = influence * (self._mass[patients, None] / self._totals[group])
        if self._cluster is None:
            self._within[group] += terms.T @ terms
        else:
            np.add.at(self._by_cluster[group], np.searchsorted(self._clusters[group], self._cluster[patients]), terms)
        return terms

    def _of_clusters(self, team: Team) -> tuple[list[Floats], Between]:
        sums, groups = [team.sum(own) for own in self._by_cluster], len(self._by_cluster)
        pairs = [(0, group) for group in range(1, groups)]
        if groups * self._size <= limits.ESTIMATES:
            pairs += itertools.combinations(range(1, groups), 2)
        between: Between = {}
        for a, b in pairs:
            _, in_a, in_b = np.intersect1d(
                self._clusters[a], self._clusters[b], assume_unique=True, return_indices=True
            )
            between[a, b] = sums[a][in_a].T @ sums[b][in_b]
        return [own.T @ own for own in sums], between

    def finish(self, team: Team) -> Covariances:
        within: list[Floats]
        between: Between
        if self._cluster is None:
            own_sums, with_everyone = team.sum(self._within), team.sum(self._with_everyone)
            within = [own_sums[group] for group in range(len(own_sums))]
            between = {(0, group): with_everyone[group] for group in range(1, len(within))}
        else:
            within, between = self._of_clusters(team)
        factor = [units / max(units - 1, 1) for units in self._units]
        return Covariances(
            [own * units / max(units - 1, 1) for own, units in zip(within, self._units, strict=True)],
            self._units,
            {(a, b): own * np.sqrt(factor[a] * factor[b]) for (a, b), own in between.items()},
        )


def by_pair(within: list[Floats], between: Between, clustered: bool) -> Pairs:
    """The covariances of each group with itself and with later ones: None if it was not kept, and left out if it is zero."""
    pairs: Pairs = {(group, group): own for group, own in enumerate(within)}
    for a, b in itertools.combinations(range(len(within)), 2):
        if clustered or a == 0 or (a, b) in between:
            pairs[a, b] = between.get((a, b))
    return pairs


def joint_covariance(pairs: Pairs, cells: Ints) -> Floats:
    """Of these of each group's estimates, group after group. It is NaN where it was not kept."""
    groups = 1 + max(group for group, _ in pairs)
    joint = np.zeros((groups, len(cells), groups, len(cells)))
    for (a, b), own in pairs.items():
        block = np.full((len(cells), len(cells)), np.nan) if own is None else own[np.ix_(cells, cells)]
        joint[b, :, a], joint[a, :, b] = block.T, block
    return joint.reshape(groups * len(cells), -1)
