"""The learners that have names. A new one is a file and a line in `LEARNERS`."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from dltmle.errors import OptionError, optional
from dltmle.learners.classical.methods import glm
from dltmle.learners.classical.regression import RegressionLearner
from dltmle.learners.classical.superlearner import super_learner
from dltmle.learners.network.hyperparameters import PRESETS
from dltmle.learners.network.learner import TransformerLearner
from dltmle.learners.network.tuning import TunedLearner
from dltmle.learners.protocol import OwnLearner
from dltmle.learners.without_network import PathLearner


@dataclass(frozen=True)
class NetworkOptions:
    preset: str
    hyperparameters: Mapping[str, Any]
    tune: int


@dataclass(frozen=True)
class Named:
    make: Callable[[NetworkOptions], OwnLearner]
    takes: tuple[str, ...] = ()  # which of the network's options
    cross_fits: bool = False  # by default. The paper's baselines predict in sample, as they do there.


def _transformer(options: NetworkOptions) -> OwnLearner:
    if not PRESETS[options.preset].has_network:
        if options.tune or options.hyperparameters:
            raise OptionError(
                f"--preset {options.preset} has no network, so --tune and --hyperparameters do not apply."
            )
        return PathLearner(PRESETS[options.preset].searches)
    if not options.tune:
        return TransformerLearner(options.preset, options.hyperparameters)
    optional("optuna", "tune", "--tune")
    return TunedLearner(options.preset, options.hyperparameters, options.tune)


def _super_learner(options: NetworkOptions) -> OwnLearner:
    optional("xgboost", "learners", "--learner superlearner")
    return RegressionLearner(super_learner, super_learner)


def _deepace(options: NetworkOptions) -> OwnLearner:
    from dltmle.learners.classical.deepace import DeepAceLearner  # it needs torch, which the others never load

    return DeepAceLearner(options.hyperparameters)


LEARNERS = {
    "transformer": Named(_transformer, takes=("preset", "hyperparameters", "tune"), cross_fits=True),
    "glm": Named(lambda options: RegressionLearner(glm, glm)),
    "superlearner": Named(_super_learner),
    "deepace": Named(_deepace, takes=("hyperparameters",)),
}
