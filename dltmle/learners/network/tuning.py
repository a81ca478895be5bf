"""Hyperparameter search by the paper's rule: the Q, treatment and censoring losses on a 30% validation set."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from dltmle import limits
from dltmle.arrays import Ints
from dltmle.errors import FitError, InputError, OptionError, optional
from dltmle.estimand.task import Task
from dltmle.learners.network.heads import LossWeights
from dltmle.learners.network.hyperparameters import PRESETS, Hyperparameters
from dltmle.learners.network.learner import TransformerLearner
from dltmle.learners.network.model import TransformerModel
from dltmle.learners.protocol import FitContext
from dltmle.learners.splits import split_off
from dltmle.runtime.checkpoint import Checkpoint

Candidates = Mapping[str, Sequence[Any]]
CANDIDATES: dict[str, Candidates] = {
    "default": {
        "dim_emb": [16, 32], "hidden_size": [32, 48, 96], "num_layers": [1, 2, 4], "nhead": [2, 4],
        "dropout": [0.0, 0.1], "learning_rate": [1e-3, 3e-3, 8e-3], "weight_decay": [0.0, 0.05, 0.5],
    },
    "paper": {
        "dim_emb": [16, 32], "hidden_size": [16, 32, 64], "num_layers": [4, 8], "nhead": [4, 8],
        "dropout": [0.0, 0.1, 0.2], "learning_rate": [1e-4, 5e-4, 1e-3], "alpha": [0.01, 0.05, 0.1],
        "beta": [0.01, 0.05, 0.1],
    },
}  # fmt: skip
_HELD_OUT, _HELD_OUT_ROWS = 0.3, 500_000


def validation_loss(model: TransformerModel, task: Task, patients: Ints) -> float:
    """Per patient, with each loss weighted alike whatever alpha and beta are."""
    weights = LossWeights(1.0, 1.0, 1 / task.estimand.estimates)
    return sum(model.loss(task.block(piece), weights) for piece in task.pieces(patients)) / len(patients)


def search(
    learner: TransformerLearner,
    task: Task,
    patients: Ints,
    context: FitContext,
    trials: int,
    candidates: Candidates | None = None,
    log: Callable[[Hyperparameters, float], None] | None = None,
) -> tuple[dict[str, Any], float]:
    """The best hyperparameters and their loss. Those that the learner already fixes are not searched."""
    optuna = optional("optuna", "tune", "Tuning")
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    if not PRESETS[learner.preset].has_network:
        raise OptionError(f"--preset {learner.preset} has no network to tune.")
    candidates = CANDIDATES["default" if learner.corrects else "paper"] if candidates is None else candidates
    options = {
        name: np.atleast_1d(values).tolist() for name, values in candidates.items() if name not in learner.overrides
    }
    for name, values in options.items():
        for value in values or [None]:
            Hyperparameters().updated({name: value})
    held, rest = split_off(task, patients, _HELD_OUT, np.random.default_rng(context.seed), _HELD_OUT_ROWS)
    limits.enforce(trials, limits.TRIALS, "Trials", "Choose fewer.")
    if trials < 1 or not len(held):
        raise OptionError("Tuning needs at least one trial, and enough patients to hold some out.")
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=context.seed % 2**32))
    losses: dict[Hyperparameters, float] = {}

    def report(number: int, fraction: float) -> None:
        context.report((number + fraction) / trials)

    for number in range(trials):
        trial = study.ask()
        chosen = replace(
            learner,
            overrides={
                **learner.overrides,
                **{name: trial.suggest_categorical(name, values) for name, values in options.items()},
            },
        )
        try:
            key = chosen.hyperparameters(task, rest)
        except InputError:  # heads that do not divide this trial's width
            study.tell(trial, math.inf)
            continue
        if key not in losses:
            inner = replace(
                context,
                checkpoint=Checkpoint(team=context.team),
                report=partial(report, number),
            )
            loss = validation_loss(chosen.fit(task, np.sort(rest), inner), task, held)
            losses[key] = loss if math.isfinite(loss) else math.inf
            if log:
                log(key, losses[key])
        study.tell(trial, losses[key])
    if not losses or math.isinf(min(losses.values())):
        raise FitError("No trial gave a finite loss. nhead must divide dim_emb + dim_emb_time + dim_emb_type.")
    best = min(losses, key=losses.__getitem__)
    return {
        name: value for name, value in asdict(best).items() if name in options or name in learner.overrides
    }, losses[best]


@dataclass(frozen=True)
class TunedLearner(TransformerLearner):
    """Searches within each fold's own training patients, so that the search never sees those it will predict."""

    trials: int = 20

    def fit(self, task: Task, patients: Ints, context: FitContext) -> TransformerModel:
        untuned, saved = TransformerLearner(self.preset, self.overrides), context.checkpoint.load()
        # A saved network has its own hyperparameters. As overrides they would also lift the limits on its steps.
        best = self.overrides if saved else search(untuned, task, patients, context, self.trials)[0]
        return replace(untuned, overrides=best).fit(task, patients, context)
