"""One learner for the mechanisms and another for the values. The mechanisms are fitted first."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

from dltmle.arrays import Ints
from dltmle.estimand.block import Block, MechanismLogits, Predictions
from dltmle.estimand.task import Task
from dltmle.learners.protocol import (
    FitContext,
    Learner,
    Model,
    OwnLearner,
    OwnModel,
    Weighting,
    can_store,
    dependence,
    predict,
    predict_for_followers,
    predict_mechanisms,
    restored_or_fitted,
)
from dltmle.runtime.checkpoint import Checkpoint


@dataclass(frozen=True)
class ApartModel(OwnModel):
    mechanisms: Model
    values: Model

    def predict(self, block: Block) -> Predictions:
        return Predictions(self.predict_mechanisms(block), predict(self.values, block).values)

    def predict_for_followers(self, block: Block) -> Predictions:
        return Predictions(self.predict_mechanisms(block), predict_for_followers(self.values, block).values)

    def predict_mechanisms(self, block: Block) -> MechanismLogits:
        return predict_mechanisms(self.mechanisms, block)


class Apart(OwnLearner):
    def __init__(self, mechanisms: Learner, values: Learner) -> None:
        self.mechanisms, self.values = mechanisms, values
        self.storable = can_store(mechanisms) and can_store(values)

    def dependence(self, weighting: Weighting | None) -> str | None:
        return dependence(self.values, weighting)

    def fit(self, task: Task, patients: Ints, context: FitContext) -> ApartModel:
        first = replace(
            context, checkpoint=context.checkpoint.of_mechanisms(), report=lambda done: context.report(done / 2)
        )
        mechanisms = restored_or_fitted(self.mechanisms, task, patients, first, mechanisms_only=True)
        second = replace(
            context,
            # The values can depend on the mechanisms, and nothing tells whether a user's have changed since.
            checkpoint=context.checkpoint if can_store(self.mechanisms) else Checkpoint(team=context.team),
            mechanisms=partial(predict_mechanisms, mechanisms),
            report=lambda done: context.report((1 + done) / 2),
        )
        return ApartModel(mechanisms, restored_or_fitted(self.values, task, patients, second))

    def store(self, model: ApartModel, checkpoint: Checkpoint) -> None:
        assert isinstance(self.mechanisms, OwnLearner) and isinstance(self.values, OwnLearner)
        self.mechanisms.store(model.mechanisms, checkpoint.of_mechanisms())
        self.values.store(model.values, checkpoint)

    def restore(self, task: Task, context: FitContext) -> ApartModel | None:
        assert isinstance(self.mechanisms, OwnLearner) and isinstance(self.values, OwnLearner)
        mechanisms = self.mechanisms.restore(task, replace(context, checkpoint=context.checkpoint.of_mechanisms()))
        values = self.values.restore(task, context)
        return ApartModel(mechanisms, values) if mechanisms and values else None
