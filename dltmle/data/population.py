"""The sampling design: each patient's weight, cluster and subgroup."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from dltmle import limits
from dltmle.errors import InputError
from dltmle.native.tables import Array


@dataclass(frozen=True)
class Population:
    mass: Array  # (patients,) sampling weights, with mean 1
    cluster: Array | None  # (patients,) from 0, in order of appearance
    group: Array  # (patients,) an index into group_labels, or 0 if there are none
    group_labels: list[Any]
    by: str | None = None

    @staticmethod
    def of(patients: int, *, weights: Any = None, clusters: Any = None, groups: Any = None) -> Population:
        mass = np.ones(patients) if weights is None else np.asarray(weights, float)
        if mass.shape != (patients,) or not np.isfinite(mass).all() or (mass < 0).any() or not mass.any():
            raise InputError(
                "Sampling weights must be one finite number for each patient: none negative, and not all zero."
            )
        cluster = None
        if clusters is not None:
            _, first, index = np.unique(
                pl.Series(clusters).rank("dense").to_numpy(), return_index=True, return_inverse=True
            )
            cluster = first.argsort().argsort()[index]
            if len(cluster) != patients:
                raise InputError("There must be one cluster for each patient.")
        if (patients if cluster is None else cluster.max() + 1) < 2:
            raise InputError("There is only one patient or cluster. A standard error needs at least two.")
        if groups is None:
            return Population(mass / mass.mean(), cluster, np.zeros(patients, np.int64), [])
        if groups.has_nulls():
            raise InputError(
                f"'{groups.name}' (--by) is blank for {groups.null_count():,} patients. Every patient needs a value."
            )
        labels = groups.unique().sort().to_list()
        limits.enforce(len(labels), limits.GROUPS, f"Subgroups of '{groups.name}'", "Cut it into fewer groups.")
        if not isinstance(labels[0], str) and all(label == int(label) for label in labels):
            labels = [int(label) for label in labels]
        return Population(
            mass / mass.mean(), cluster, groups.rank("dense").to_numpy().astype(np.int64) - 1, labels, groups.name
        )

    @property
    def units(self) -> int:
        """How many independent clusters or patients there are."""
        return len(self.mass) if self.cluster is None else int(self.cluster.max()) + 1

    def folds(self, count: int, seed: int) -> Array:
        """Each patient's fold. A cluster is never split."""
        fold = np.random.default_rng([seed, count]).permutation(self.units) % count
        return fold if self.cluster is None else fold[self.cluster]
