"""The paper's super learner: a GLM, additive splines (in place of MARS) and XGBoost, stacked by 3-fold cross-validation."""

from __future__ import annotations

import numpy as np

from dltmle.errors import optional
from dltmle.learners.binary import FIXED, empirical_bayes
from dltmle.learners.classical.regression import Predict, RegressionLearner, glm
from dltmle.logistic import expit, logit
from dltmle.native.tables import Array

_FOLDS = 3


def _splines(x: Array, y: Array, weight: Array, seed: int) -> Predict:
    """Hinges at each column's terciles, which is the basis that an additive MARS searches."""
    bent = [column for column in range(x.shape[1]) if len(np.unique(x[:, column])) > 4]
    knots = np.quantile(x[:, bent], [1 / 3, 2 / 3], axis=0)

    def basis(new: Array) -> Array:
        return np.hstack(
            [np.ones((len(new), 1)), new, *[np.maximum(new[:, bent] - knot, 0) for knot in knots]], dtype=np.float32
        )

    beta = empirical_bayes(basis(x), y, weight, np.repeat([FIXED, 0, 1], [1, x.shape[1], 2 * len(bent)]))
    return lambda new: basis(new) @ beta


def _boosting(x: Array, y: Array, weight: Array, seed: int) -> Predict:
    import xgboost

    start = float(np.clip(np.average(y, weights=weight), 1e-4, 1 - 1e-4))
    settings = {
        "objective": "reg:logistic",
        "max_depth": 3,
        "eta": 0.15,
        "max_bin": 32,
        "nthread": 1,
        "base_score": start,
    }
    booster = xgboost.train(settings, xgboost.DMatrix(x, y, weight=weight, nthread=1), 40)
    return lambda new: booster.inplace_predict(new, predict_type="margin")


def _stack(x: Array, y: Array, weight: Array, seed: int) -> Predict:
    from scipy.optimize import nnls

    library = (glm, _splines, _boosting)
    if len(y) < 4 * _FOLDS:
        return _splines(x, y, weight, seed)
    fold, held_out = np.random.default_rng(seed).permutation(len(y)) % _FOLDS, np.empty((len(y), len(library)))
    for inside in (fold != number for number in range(_FOLDS)):
        for index, regress in enumerate(library):
            held_out[~inside, index] = expit(regress(x[inside], y[inside], weight[inside], seed)(x[~inside]))
    mix = nnls(held_out * np.sqrt(weight)[:, None], y * np.sqrt(weight))[0]
    mix = mix / mix.sum() if mix.any() else np.array([0.0, 1.0, 0.0])
    fits = [(share, regress(x, y, weight, seed)) for share, regress in zip(mix, library, strict=True) if share]
    return lambda new: logit(sum(share * expit(fit(new)) for share, fit in fits))


def super_learner() -> RegressionLearner:
    optional("xgboost", "learners", "--learner superlearner")
    return RegressionLearner(_stack)
