"""Who counts and how much: each patient's sampling weight, cluster and subgroup."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl

from dltmle.arrays import Floats, Ints
from dltmle.errors import DataError


def design_effect(terms: Floats, unit: Ints) -> float:
    """The variance of a sum whose terms go together within units, over its variance were they independent."""
    return float(np.square(np.bincount(unit, terms)).sum() / (terms @ terms)) if terms.any() else 1.0


@dataclass(frozen=True)
class Population:
    mass: Floats  # (patients,) sampling weights, with mean 1
    cluster: Ints | None  # (patients,) from 0, in order of appearance

    @staticmethod
    def of(patients: int, *, weights: Any = None, clusters: Any = None) -> Population:
        mass = np.ones(patients) if weights is None else np.asarray(weights, float)
        if mass.shape != (patients,) or not np.isfinite(mass).all() or (mass < 0).any() or not mass.any():
            raise DataError(
                "Sampling weights must be one finite number for each patient: none negative, and not all zero."
            )
        cluster = None
        if clusters is not None:
            _, first, index = np.unique(
                pl.Series(clusters).rank("dense").to_numpy(), return_index=True, return_inverse=True
            )
            cluster = first.argsort().argsort()[index]
            if len(cluster) != patients:
                raise DataError("There must be one cluster for each patient.")
        if (patients if cluster is None else cluster.max() + 1) < 2:
            raise DataError("There is only one patient or cluster. A standard error needs at least two.")
        return Population(mass / mass.mean(), cluster)

    @property
    def units(self) -> int:
        """How many independent clusters or patients there are."""
        return len(self.mass) if self.cluster is None else int(self.cluster.max()) + 1

    def folds(self, count: int, seed: int, splits: int) -> Ints:
        """(splits, patients): each patient's fold, from 0. A cluster is always in one."""
        rng = np.random.default_rng([seed, count])
        fold = np.array([rng.permutation(self.units) % count for _ in range(splits)])
        return fold if self.cluster is None else fold[:, self.cluster]


@dataclass(frozen=True)
class Subgroups:
    column: str | None
    labels: list[Any]
    index: Ints  # (patients,) into the labels, or 0 if there are none
    in_words: bool = False  # as `Question.groups_in_words`
    hidden: frozenset[int] = frozenset()  # the positions of labels that may not be shown

    def hiding(self, least: int) -> Subgroups:
        """Those of fewer patients."""
        return replace(self, hidden=frozenset(np.flatnonzero(np.bincount(self.index) < least).tolist()))

    @property
    def key(self) -> Hashable:
        """Which is the same for the same subgroups of one cohort."""
        return self.column, self.hidden

    @property
    def shown(self) -> list[tuple[int, Any]]:
        return [(index, label) for index, label in enumerate(self.labels) if index not in self.hidden]

    @staticmethod
    def none(patients: int) -> Subgroups:
        return Subgroups(None, [], np.zeros(patients, np.int64))

    @staticmethod
    def of(values: pl.Series) -> Subgroups:
        labels = values.unique().sort().to_list()
        if not isinstance(labels[0], str) and all(label == int(label) for label in labels):
            labels = [int(label) for label in labels]
        return Subgroups(values.name, labels, values.rank("dense").to_numpy().astype(np.int64) - 1)
