"""Learners predict the mechanisms and the values Q. Any object that follows `Learner` can be given to `estimate`."""

from __future__ import annotations

from dltmle.design.block import Block, Examples, Predictions
from dltmle.design.task import Task
from dltmle.learners.protocol import FitContext, Learner, Model
from dltmle.learners.regression import SklearnLearner

__all__ = ["Block", "Examples", "FitContext", "Learner", "Model", "Predictions", "SklearnLearner", "Task"]
