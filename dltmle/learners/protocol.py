"""What `train` asks of a learner, and what more dltmle's own learners can do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

from dltmle.arrays import Ints
from dltmle.errors import FitError
from dltmle.estimand.block import Block, MechanismLogits, Predictions
from dltmle.estimand.links import Weights
from dltmle.estimand.task import Task
from dltmle.runtime.backend import Backend
from dltmle.runtime.checkpoint import Checkpoint
from dltmle.runtime.progress import Report
from dltmle.runtime.team import Team

PredictMechanisms = Callable[[Block], MechanismLogits]


@dataclass(frozen=True)
class Weighting:
    """For learners that use the estimator's weights as they fit."""

    weights: Callable[[Block, MechanismLogits], list[Weights]]  # for each policy
    bound: float
    sequential: bool  # whether each period is to be targeted in turn


@dataclass(frozen=True)
class FitContext:
    """`seed`, `threads` and `report` are for any learner. The other fields serve the built-in ones."""

    seed: int = 0  # differs from fold to fold
    threads: int = 1
    report: Report = lambda fraction: None  # call it with how much of the fit is done, from 0 to 1
    mechanisms: PredictMechanisms | None = None  # if another learner has fitted them, only the values are wanted
    weighting: Weighting | None = None
    backend: Backend = field(default_factory=Backend)
    team: Team = field(default_factory=Team)
    checkpoint: Checkpoint = field(default_factory=Checkpoint)


class Model(Protocol):
    def predict(self, block: Block) -> Predictions: ...


class Learner(Protocol):
    def fit(self, task: Task, patients: Ints, context: FitContext) -> Model:
        """Fits on these patients alone. Folds are fitted at the same time, on separate threads."""


class OwnModel(ABC):
    @abstractmethod
    def predict(self, block: Block) -> Predictions: ...

    def predict_mechanisms(self, block: Block) -> MechanismLogits:
        """The same logits as `predict` gives, at less cost where the values can be left out."""
        return self.predict(block).mechanisms

    def predict_for_followers(self, block: Block) -> Predictions:
        """The same as `predict` wherever estimand/following.py says that an estimator can read it."""
        return self.predict(block)


class OwnLearner(ABC):
    reads_codes = False
    serves_keep = True
    storable = True  # as plain numbers, since a stored fit never runs code

    def check(self, task: Task) -> None:  # noqa: B027
        """Refuses, before any fitting, a question that this learner cannot serve."""

    def dependence(self, weighting: Weighting | None) -> str | None:
        """What its fit takes from the weighting, in words that differ just when the fit would."""
        return None

    @abstractmethod
    def fit(self, task: Task, patients: Ints, context: FitContext) -> Model: ...

    def fit_mechanisms(self, task: Task, patients: Ints, context: FitContext) -> Model:
        """A model of which only the mechanisms will be asked."""
        return self.fit(task, patients, context)

    @abstractmethod
    def store(self, model: Any, checkpoint: Checkpoint) -> None: ...

    @abstractmethod
    def restore(self, task: Task, context: FitContext) -> Model | None:
        """The finished model in the context's checkpoint, if there is one that fitting would give again."""


def predict(model: Model, block: Block) -> Predictions:
    predictions = model.predict(block)
    if not (hasattr(predictions, "values") and isinstance(getattr(predictions, "mechanisms", None), Mapping)):
        raise FitError(
            f"{type(model).__name__}.predict must return dltmle.learners.Predictions, with a dict of the mechanisms' logits, and not {predictions!r:.60}."
        )
    return predictions


def predict_for_followers(model: Model, block: Block) -> Predictions:
    return model.predict_for_followers(block) if isinstance(model, OwnModel) else predict(model, block)


def predict_mechanisms(model: Model, block: Block) -> MechanismLogits:
    return model.predict_mechanisms(block) if isinstance(model, OwnModel) else predict(model, block).mechanisms


def can_store(learner: Learner) -> bool:
    return isinstance(learner, OwnLearner) and learner.storable


def dependence(learner: Learner, weighting: Weighting | None) -> str | None:
    return learner.dependence(weighting) if isinstance(learner, OwnLearner) else None


def restored_or_fitted(
    learner: Learner, task: Task, patients: Ints, context: FitContext, mechanisms_only: bool = False
) -> Model:
    """The model in the context's checkpoint, or else a new one, which is stored there if it can be."""
    if not isinstance(learner, OwnLearner):
        fitted = learner.fit(task, patients, context)
        if not hasattr(fitted, "predict"):
            raise FitError(
                f"{type(learner).__name__}.fit must return a model with predict(block), and not {fitted!r:.60}."
            )
        return fitted
    stores = learner.storable and context.checkpoint.path is not None
    if stores and (model := learner.restore(task, context)):
        return model
    model = (learner.fit_mechanisms if mechanisms_only else learner.fit)(task, patients, context)
    if stores:
        learner.store(model, context.checkpoint)
    return model
