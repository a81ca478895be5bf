"""The options of a job, checked, with their defaults worked out."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any

from dltmle import limits
from dltmle.errors import InputError, optional
from dltmle.estimand.task import Task
from dltmle.estimators.tmle import METHODS
from dltmle.job.infer import default_bound
from dltmle.learners.classical.regression import RegressionLearner
from dltmle.learners.classical.superlearner import super_learner
from dltmle.learners.network.hyperparameters import PRESETS, Hyperparameters
from dltmle.learners.network.learner import TransformerLearner
from dltmle.learners.network.tuning import TunedLearner
from dltmle.learners.protocol import Learner

_TWO_FOLDS_FROM = 1_000_000  # rows


@dataclass(frozen=True)
class Settings:
    learner: str | Learner = "transformer"
    preset: str = "default"
    hyperparameters: Mapping[str, Any] = field(default_factory=dict)
    tune: int = 0
    targeting: str = "td"
    weight_bound: float | None = None
    folds: int | None = None
    seed: int = 0
    threads: int | None = None

    def __post_init__(self) -> None:
        for name, choices in (("preset", PRESETS), ("targeting", METHODS), ("learner", _LEARNERS)):
            value = getattr(self, name)
            if not hasattr(value, "fit") and value not in list(choices):
                raise InputError(f"--{name} must be one of {', '.join(choices)}, not {value!r}.")
        for name, least, most in (
            ("tune", 0, limits.TRIALS),
            ("folds", 1, 1000),
            ("seed", 0, 2**63 - 1),
            ("threads", 1, 1024),
        ):
            value = getattr(self, name)
            if not (value is None and least) and not (isinstance(value, Integral) and least <= int(value) <= most):
                raise InputError(f"--{name} must be a whole number from {least} to {most:,}, not {value!r}.")
        if self.weight_bound is not None and not self.weight_bound >= 1:
            raise InputError(f"--weight-bound must be at least 1, not {self.weight_bound}.")
        if self.learner != "transformer" and (
            self.tune or self.preset != "default" or (self.hyperparameters and self.learner != "deepace")
        ):
            raise InputError("--tune, --preset and --hyperparameters apply to the transformer learner.")
        Hyperparameters().updated(self.hyperparameters)

    @property
    def learner_name(self) -> str:
        return self.learner if isinstance(self.learner, str) else type(self.learner).__name__

    def make_learner(self, task: Task) -> Learner:
        learner = _LEARNERS[self.learner](self) if isinstance(self.learner, str) else self.learner
        getattr(learner, "check", lambda task: None)(task)
        return learner

    def fold_count(self, task: Task) -> int:
        """The paper's procedure and its baselines predict in sample. Everything else cross-fits."""
        units = task.population.units
        if self.folds is not None and self.folds > units:
            raise InputError(f"--folds {self.folds} is more than the {units} patients or clusters to share among them.")
        if self.preset == "paper" or self.learner in ("glm", "superlearner", "deepace"):
            return int(self.folds or 1)
        return int(self.folds or min(units, 2 if task.lengths.sum() >= _TWO_FOLDS_FROM else 4))

    def bound(self, task: Task) -> float:
        return float(self.weight_bound or (100.0 if self.preset == "paper" else default_bound(task.cohort.patients)))


def _transformer(settings: Settings) -> Learner:
    learner = TransformerLearner(settings.preset, settings.hyperparameters)
    if settings.tune:
        optional("optuna", "tune", "--tune")
    return TunedLearner(learner, settings.tune) if settings.tune else learner


def _deepace(settings: Settings) -> Learner:
    from dltmle.learners.classical.deepace import DeepAceLearner

    return DeepAceLearner(settings.hyperparameters)


_LEARNERS: dict[str, Callable[[Settings], Learner]] = {
    "transformer": _transformer,
    "glm": lambda settings: RegressionLearner(),
    "superlearner": lambda settings: super_learner(),
    "deepace": _deepace,
}
