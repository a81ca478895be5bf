"""scikit-learn's estimators in classical LTMLE."""

from __future__ import annotations

import inspect
from dataclasses import dataclass
from numbers import Real
from typing import Any

from dltmle.arrays import Floats
from dltmle.errors import FitError, OptionError, optional
from dltmle.learners.classical.methods import Method, Regression, glm
from dltmle.learners.classical.regression import RegressionLearner
from dltmle.logistic import logit


def is_bare_estimator(learner: Any) -> bool:
    """Whether this has scikit-learn's `fit(X, y)`, where a `Learner` has `fit(task, patients, context)`."""
    try:
        names = [name.lower() for name in inspect.signature(learner.fit).parameters if name != "self"]
    except (AttributeError, TypeError, ValueError):
        return False
    return names[:1] == ["x"]


def _weight_keyword(estimator: Any) -> str | None:
    """The name under which `fit` takes weights, if it does."""
    if hasattr(estimator, "steps"):  # a Pipeline hands them to its last step
        name, last = estimator.steps[-1]
        return (keyword := _weight_keyword(last)) and f"{name}__{keyword}"
    parameters = inspect.signature(estimator.fit).parameters.values()
    if any(parameter.name == "sample_weight" for parameter in parameters):
        return "sample_weight"
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):  # as a search over an estimator has
        inner = getattr(estimator, "estimator", None)
        return "sample_weight" if inner is None else _weight_keyword(inner)
    return None


@dataclass(frozen=True)
class _Fitted:
    estimator: Any
    classifies: bool
    margin: float

    def predict(self, x: Floats) -> Floats:
        chance = self.estimator.predict_proba(x)[:, 1] if self.classifies else self.estimator.predict(x)
        return logit(chance, self.margin)


@dataclass(frozen=True)
class _Method:
    estimator: Any
    classifies: bool
    margin: float

    def __call__(self, x: Floats, y: Floats, weight: Floats, seed: int) -> Regression:
        from sklearn.base import clone

        estimator, keyword = clone(self.estimator), _weight_keyword(self.estimator)
        unseeded = [
            name for name, value in estimator.get_params().items() if name.endswith("random_state") and value is None
        ]
        estimator.set_params(**dict.fromkeys(unseeded, seed % 2**32))
        if keyword is None and weight.min() < weight.max():
            raise FitError(
                f"{type(estimator).__name__}.fit takes no sample_weight, which sampling weights and loss inside periods need. Choose an estimator that does."
            )
        estimator.fit(x, y.astype(int) if self.classifies else y, **({keyword: weight} if keyword else {}))
        return _Fitted(estimator, self.classifies, self.margin)


class SklearnLearner(RegressionLearner):
    """Classical LTMLE with a scikit-learn `regressor` for the values, and a `classifier` for treatment and censoring.

    With no classifier the regressor serves for both, and with no regressor the values are those of `glm`. Targets
    lie in [0, 1], and predictions are clipped to that range less `margin`.
    An estimator with no `random_state` of its own gets the job's seed.
    """

    storable = False

    def __init__(self, regressor: Any = None, classifier: Any = None, margin: float = 1e-3) -> None:
        base = optional("sklearn.base", "learners", "SklearnLearner")
        if isinstance(classifier, Real):  # the margin, in its first place
            classifier, margin = None, float(classifier)
        for estimator in [own for own in (regressor, classifier) if own is not None] or [None]:
            if isinstance(estimator, type) or not hasattr(estimator, "get_params"):
                raise OptionError(
                    f"SklearnLearner takes scikit-learn estimators, such as Ridge(), and not {estimator!r:.80}."
                )
        if isinstance(regressor, base.BaseEstimator) and base.is_classifier(regressor):
            raise OptionError(
                f"{type(regressor).__name__} is a classifier, and the values that it would fit lie between 0 and 1. Give it as classifier=, for treatment and censoring."
            )
        if classifier is not None and not hasattr(classifier, "predict_proba"):
            raise OptionError(
                f"The classifier {type(classifier).__name__} has no predict_proba, and weights need probabilities."
            )
        regress: Method = glm if regressor is None else _Method(regressor, False, margin)
        super().__init__(regress, regress if classifier is None else _Method(classifier, True, margin))
