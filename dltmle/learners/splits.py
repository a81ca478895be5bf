"""Sets some of a fold's training patients aside."""

from __future__ import annotations

import math

import numpy as np

from dltmle.arrays import Ints
from dltmle.estimand.task import Task


def first_patients(task: Task, patients: Ints, rows: float) -> Ints:
    """As many of the patients, from the first, as have this many rows between them, and at least one."""
    return patients[: max(1, int(np.searchsorted(task.lengths[patients].cumsum(), rows, side="right")))]


def split_off(
    task: Task, patients: Ints, proportion: float, rng: np.random.Generator, rows: float
) -> tuple[Ints, Ints]:
    """Held-out patients, with at most about `rows` rows, and the rest. No cluster is in both.

    Each is shuffled within the cohort's shards, so that its first patients are a random set that is quick to read.
    """
    cluster = task.population.cluster
    patients = patients[np.lexsort((rng.random(len(patients)), task.cohort._shard_of(patients)))]
    if cluster is None:
        held = np.arange(len(patients)) < min(
            round(proportion * len(patients)), len(first_patients(task, patients, rows))
        )
    else:
        clusters = rng.permutation(np.unique(cluster[patients]))
        wanted = min(proportion, rows / task.lengths[patients].sum())
        held = np.isin(cluster[patients], clusters[: min(math.ceil(wanted * len(clusters)), len(clusters) - 1)])
    return patients[held], patients[~held]
