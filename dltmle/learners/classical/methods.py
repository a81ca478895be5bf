"""Single regressions of an outcome in [0, 1], each of which is plain numbers once it is fitted."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from dltmle.arrays import Floats
from dltmle.learners.bayes import FIXED, empirical_bayes
from dltmle.learners.binary import maximum_likelihood
from dltmle.learners.design import Design
from dltmle.learners.scales import LOGISTIC
from dltmle.logistic import expit, logit


class Regression(Protocol):
    def predict(self, x: Floats) -> Floats:
        """Logits."""


# Fits regressors, outcomes and weights, with a seed.
Method = Callable[[Floats, Floats, Floats, int], Regression]


@dataclass(frozen=True)
class Constant:
    logit: float

    def predict(self, x: Floats) -> Floats:
        return np.full(len(x), self.logit)


@dataclass(frozen=True)
class Linear:
    coefficients: list[float]  # the intercept first

    def predict(self, x: Floats) -> Floats:
        return self.coefficients[0] + x @ np.array(self.coefficients[1:])


@dataclass(frozen=True)
class Splines:
    bent: list[int]  # the columns that have hinges
    knots: list[list[float]]  # (2, bent)
    coefficients: list[float]

    def basis(self, x: Floats) -> Floats:
        hinges = [np.maximum(x[:, self.bent] - knots, 0) for knots in self.knots]
        return np.hstack([np.ones((len(x), 1)), x, *hinges], dtype=np.float32)

    def predict(self, x: Floats) -> Floats:
        return self.basis(x) @ np.array(self.coefficients)


@dataclass(frozen=True)
class Trees:
    booster: Any  # XGBoost's

    def predict(self, x: Floats) -> Floats:
        return self.booster.inplace_predict(x, predict_type="margin")


@dataclass(frozen=True)
class Stack:
    weights: list[float]
    parts: list[Regression]

    def predict(self, x: Floats) -> Floats:
        mean = np.zeros(len(x))
        for weight, part in zip(self.weights, self.parts, strict=True):
            mean += np.float64(weight) * expit(part.predict(x))
        return logit(mean)


def glm(x: Floats, y: Floats, weight: Floats, seed: int) -> Regression:
    return Linear(maximum_likelihood(np.column_stack([np.ones(len(x)), x]), y, weight).tolist())


def splines(x: Floats, y: Floats, weight: Floats, seed: int) -> Regression:
    """Hinges at each column's terciles, which is the basis that an additive MARS searches."""
    bent = [column for column in range(x.shape[1]) if len(np.unique(x[:, column])) > 4]
    knots = np.quantile(x[:, bent], [1 / 3, 2 / 3], axis=0).tolist()
    groups = np.repeat([FIXED, 0, 1], [1, x.shape[1], 2 * len(bent)])
    design = Design.of(Splines(bent, knots, []).basis(x))
    return Splines(bent, knots, empirical_bayes(design, y, weight, groups, LOGISTIC).mean.tolist())


_PLAIN = {"constant": Constant, "linear": Linear, "splines": Splines}


def to_document(regression: Regression) -> dict[str, Any]:
    if isinstance(regression, Stack):
        return {"kind": "stack", "weights": regression.weights, "parts": list(map(to_document, regression.parts))}
    if isinstance(regression, Trees):  # XGBoost's own JSON, which its later versions go on reading
        return {"kind": "trees", "model": regression.booster.save_raw("json").decode()}
    return {"kind": next(name for name, own in _PLAIN.items() if isinstance(regression, own)), **vars(regression)}


def from_document(document: dict[str, Any]) -> Regression:
    if document["kind"] == "stack":
        return Stack(document["weights"], list(map(from_document, document["parts"])))
    if document["kind"] == "trees":
        import xgboost

        return Trees(xgboost.Booster({"nthread": 1}, model_file=bytearray(document["model"].encode())))
    return _PLAIN[document["kind"]](**{name: value for name, value in document.items() if name != "kind"})
