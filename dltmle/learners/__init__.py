"""Learners predict the mechanisms and the values Q. Any object that follows `Learner` can be given to `train`."""

from __future__ import annotations

from dltmle.estimand.block import Block, Examples, Predictions
from dltmle.estimand.task import Task
from dltmle.learners.classical.scikit import SklearnLearner
from dltmle.learners.protocol import FitContext, Learner, Model

__all__ = ["Block", "Examples", "FitContext", "Learner", "Model", "Predictions", "SklearnLearner", "Task"]
