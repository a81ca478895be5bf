"""The paper's super learner: a GLM, additive splines (in place of MARS) and XGBoost, stacked by 3-fold cross-validation."""

from __future__ import annotations

import numpy as np

from dltmle.arrays import Floats
from dltmle.learners.classical.methods import Regression, Stack, Trees, glm, splines
from dltmle.logistic import expit

_FOLDS = 3
_BOOSTING = {"objective": "reg:logistic", "max_depth": 3, "eta": 0.15, "max_bin": 32, "nthread": 1}


def _boosting(x: Floats, y: Floats, weight: Floats, seed: int) -> Regression:
    import xgboost

    start = float(np.clip(np.average(y, weights=weight), 1e-4, 1 - 1e-4))
    return Trees(xgboost.train(_BOOSTING | {"base_score": start}, xgboost.DMatrix(x, y, weight=weight, nthread=1), 40))


def super_learner(x: Floats, y: Floats, weight: Floats, seed: int) -> Regression:
    from scipy.optimize import nnls

    library = (glm, splines, _boosting)
    if len(y) < 4 * _FOLDS:
        return splines(x, y, weight, seed)
    fold, held_out = np.random.default_rng(seed).permutation(len(y)) % _FOLDS, np.empty((len(y), len(library)))
    for inside in (fold != number for number in range(_FOLDS)):
        for index, method in enumerate(library):
            held_out[~inside, index] = expit(method(x[inside], y[inside], weight[inside], seed).predict(x[~inside]))
    mix = nnls(held_out * np.sqrt(weight)[:, None], y * np.sqrt(weight))[0]
    mix = mix / mix.sum() if mix.any() else np.array([0.0, 1.0, 0.0])
    used = np.flatnonzero(mix)
    return Stack(mix[used].tolist(), [library[index](x, y, weight, seed) for index in used])
