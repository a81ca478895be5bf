"""A block's predictions under each split into folds, and their average. No model is shown a patient that it was fitted on."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from dltmle.arrays import Floats, Ints
from dltmle.errors import FitError
from dltmle.estimand.block import Block, MechanismLogits, Predictions
from dltmle.learners.protocol import Model, predict_for_followers, predict_mechanisms
from dltmle.logistic import LOGIT_LIMIT

Output = TypeVar("Output")


def _check(name: str, logits: Floats | None, shape: tuple[int, ...]) -> None:
    if not isinstance(logits, np.ndarray) or logits.shape != shape:
        raise FitError(f"The learner's predictions for '{name}' must have the shape {shape}, in a numpy array.")
    if logits.size and np.isnan(logits.max()):
        raise FitError(
            f"The learner's predictions for '{name}' hold NaN. If training diverged, lower the learning rate."
        )


def _check_mechanisms(block: Block, logits: MechanismLogits) -> None:
    for mechanism in block.estimand.mechanisms:
        _check(mechanism.name, logits.get(mechanism.name), (len(block.examples[mechanism.name].row), mechanism.columns))


def checked(block: Block, predictions: Predictions) -> Predictions:
    _check("values", predictions.values, (block.nodes, len(block.estimand.policies), len(block.horizons)))
    _check_mechanisms(block, predictions.mechanisms)
    return predictions


def _checked_predictions(model: Model, block: Block) -> Predictions:
    return checked(block, predict_for_followers(model, block))


def _checked_mechanisms(model: Model, block: Block) -> MechanismLogits:
    logits = predict_mechanisms(model, block)
    _check_mechanisms(block, logits)
    return logits


def _merged(by_fold: dict[int, Floats], fold: Ints) -> Floats:
    """`fold` has that of each entry. A part of a block has its patients' entries in the order of the whole."""
    first = next(iter(by_fold.values()))
    if len(by_fold) == 1:
        return first
    merged = np.empty((len(fold), *first.shape[1:]), first.dtype)
    for number, own in by_fold.items():
        merged[fold == number] = own
    return merged


def _mean(logits: list[Floats]) -> Floats:
    if len(logits) == 1:
        return logits[0]
    mean: Floats = np.mean([own.clip(-LOGIT_LIMIT, LOGIT_LIMIT) for own in logits], axis=0)
    return mean


def mean_mechanisms(splits: list[MechanismLogits]) -> MechanismLogits:
    return {name: _mean([own[name] for own in splits]) for name in splits[0]}


def mean_predictions(splits: list[Predictions]) -> Predictions:
    """On the logit scale."""
    return Predictions(mean_mechanisms([own.mechanisms for own in splits]), _mean([own.values for own in splits]))


@dataclass(frozen=True)
class HeldOut:
    block: Block
    folds: Ints  # (splits, the block's patients)
    models: list[list[Model]]  # by split and fold

    def _by_fold(self, split: int, work: Callable[[Model, Block], Output]) -> dict[int, Output]:
        outputs = {}
        for fold in np.unique(self.folds[split]).tolist():
            members = self.folds[split] == fold
            part = self.block if members.all() else self.block.part(np.flatnonzero(members))
            outputs[fold] = work(self.models[split][fold], part)
        return outputs

    def merged(self, split: int, by_fold: dict[int, MechanismLogits]) -> MechanismLogits:
        """The whole block's, from those of its part in each fold of this split."""
        of_rows = self.folds[split][self.block.patient]
        return {
            name: _merged({fold: own[name] for fold, own in by_fold.items()}, of_rows[examples.row])
            for name, examples in self.block.examples.items()
        }

    def mechanisms(self) -> MechanismLogits:
        """Averaged over the splits."""
        splits = range(len(self.models))
        return mean_mechanisms([self.merged(own, self._by_fold(own, _checked_mechanisms)) for own in splits])

    def predictions(self) -> list[Predictions]:
        """Under each split. Values that no estimator can read may be left out."""
        predictions, of_nodes = [], self.block.patient[self.block.node_row]
        for split, folds in enumerate(self.folds):
            by_fold = self._by_fold(split, _checked_predictions)
            mechanisms = self.merged(split, {fold: own.mechanisms for fold, own in by_fold.items()})
            values = _merged({fold: own.values for fold, own in by_fold.items()}, folds[of_nodes])
            predictions.append(Predictions(mechanisms, values))
        return predictions
