"""How much training a job is sure to do, which decides whether `--backend auto` takes a GPU."""

from __future__ import annotations

import numpy as np

from dltmle.estimand.task import Task
from dltmle.learners.apart import Apart
from dltmle.learners.network.cuda_engine import MOST_HEAD_DIM
from dltmle.learners.network.learner import TransformerLearner
from dltmle.learners.protocol import Learner
from dltmle.runtime.backend import Workload


def workload(learner: Learner, task: Task, folds: int, fits: int, threads: int, ranks: int) -> Workload:
    parts = [learner.mechanisms, learner.values] if isinstance(learner, Apart) else [learner]
    network = next((own for own in parts if isinstance(own, TransformerLearner)), None)
    if network is None or ranks > fits:
        return Workload()
    patients = np.arange(max(1, task.cohort.patients * max(1, folds - 1) // folds))
    h = network.sizes(task, patients)
    if h.width // h.nhead > MOST_HEAD_DIM:
        return Workload()
    # A row is two tokens that take a gradient, at 6 operations for each weight, and a branch that takes none, at 2.
    lengths = task.lengths[patients].astype(float)
    products = 14 * lengths.sum() * h.width * (4 * h.width + 2 * h.hidden_size)
    attention = 28 * (lengths @ lengths) * h.width
    epochs = 1 if network.corrects else h.max_epochs  # one that corrects may be given up early
    own_fits = fits // ranks
    operations = own_fits * epochs * h.num_layers * (products + attention)
    return Workload(operations, min(h.batch_size, len(patients)) * min(own_fits, threads), threads)
