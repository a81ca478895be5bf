"""A job's options, checked: those that bear on fitting, and those that only ask something of a fit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

import numpy as np

from dltmle import limits
from dltmle.data.terms import as_one_text, split_terms
from dltmle.errors import OptionError
from dltmle.estimand.definition import Horizons
from dltmle.estimand.task import Task
from dltmle.estimators.table import ESTIMATORS, Estimator, choose_estimator
from dltmle.inference.intervals import checked_level
from dltmle.inference.variance import PLAIN, ROBUST
from dltmle.learners.apart import Apart
from dltmle.learners.classical.scikit import is_bare_estimator
from dltmle.learners.network.hyperparameters import PRESETS, Hyperparameters
from dltmle.learners.protocol import Learner, OwnLearner
from dltmle.learners.table import LEARNERS, NetworkOptions
from dltmle.report.labels import check_labels

_TWO_FOLDS_FROM = 1_000_000  # rows
_SMALL_COHORT, _REPEATS_IF_SMALL = 3_000, 3
_LARGEST_GAMMA = 1000
_WHOLE_NUMBERS = {
    "tune": (0, limits.TRIALS),
    "folds": (1, 1000),
    "repeats": (1, 100),
    "seed": (0, 2**63 - 1),
    "threads": (1, 1024),
}


def _check_learner(option: str, learner: Any) -> None:
    if is_bare_estimator(learner):
        name = getattr(learner, "__name__", type(learner).__name__)
        wrapped = f"regressor, classifier={name}(...)" if hasattr(learner, "predict_proba") else f"{name}(...)"
        raise OptionError(
            f"{name} is a scikit-learn estimator, which fits one table, and a learner fits every period. Wrap it: dltmle.learners.SklearnLearner({wrapped})."
        )
    if isinstance(learner, type):
        raise OptionError(f"--{option} is the class {learner.__name__}. Give an object of it: {learner.__name__}(...).")
    if not hasattr(learner, "fit") and not (isinstance(learner, str) and learner in LEARNERS):
        raise OptionError(f"--{option} must be one of {', '.join(LEARNERS)}, not {learner!r}.")


def _checked_gammas(given: Any) -> tuple[float, ...]:
    values = split_terms(given) if isinstance(given, str) else [] if given is None else np.ravel(given).tolist()
    try:
        gammas = sorted({float(value) for value in values})
    except (TypeError, ValueError):
        gammas = [np.nan]
    if not all(1 <= gamma <= _LARGEST_GAMMA for gamma in gammas):
        raise OptionError(
            f"--sensitivity takes odds ratios from 1 to {_LARGEST_GAMMA:,}, such as 1.5,2, and not {given!r:.60}."
        )
    limits.enforce(len(gammas), limits.GAMMAS, "Values of --sensitivity", "Choose fewer.")
    return tuple(gammas)


def learner_name(learner: str | Learner | None) -> str | None:
    return learner if isinstance(learner, str | None) else type(learner).__name__


@dataclass(frozen=True, kw_only=True)
class Training:
    learner: str | Learner = "transformer"
    mechanism_learner: str | Learner | None = None
    preset: str = "default"
    hyperparameters: Mapping[str, Any] = field(default_factory=dict)
    tune: int = 0
    treatment_probability: str | float | None = None
    eligible: str | None = None
    trials: str | None = None
    horizons: Horizons = None
    folds: int | None = None
    repeats: int | None = None
    seed: int = 0
    threads: int | None = None
    backend: str = "auto"

    def __post_init__(self) -> None:
        _check_learner("learner", self.learner)
        if self.mechanism_learner is not None:
            _check_learner("mechanism-learner", self.mechanism_learner)
        if self.preset not in list(PRESETS):
            raise OptionError(f"--preset must be one of {', '.join(PRESETS)}, not {self.preset!r}.")
        for name, (least, most) in _WHOLE_NUMBERS.items():
            value = getattr(self, name)
            has_default = value is None and name in ("folds", "repeats", "threads")
            if not has_default and not (isinstance(value, Integral) and least <= int(value) <= most):
                raise OptionError(f"--{name} must be a whole number from {least} to {most:,}, not {value!r}.")
        given = {"tune": self.tune, "preset": self.preset != "default", "hyperparameters": self.hyperparameters}
        taken = {option for learner in self._learners if isinstance(learner, str) for option in LEARNERS[learner].takes}
        if any(value and option not in taken for option, value in given.items()):
            raise OptionError("--tune, --preset and --hyperparameters apply to the transformer learner.")
        Hyperparameters().updated(self.hyperparameters)

    @property
    def _learners(self) -> list[str | Learner]:
        """The mechanisms' first, if they have their own."""
        if self.mechanism_learner is None or self.mechanism_learner == self.learner:
            return [self.learner]
        return [self.mechanism_learner, self.learner]

    @property
    def mechanism_learner_name(self) -> str | None:
        return learner_name(self.mechanism_learner) if len(self._learners) == 2 else None

    def make_learner(self, task: Task) -> Learner:
        options = NetworkOptions(self.preset, self.hyperparameters, self.tune)
        learners = [LEARNERS[own].make(options) if isinstance(own, str) else own for own in self._learners]
        for given, learner in zip(self._learners, learners, strict=True):
            if task.estimand.schema.vocabulary and not getattr(learner, "reads_codes", False):
                which = f"--preset {self.preset}" if given == "transformer" else f"The {learner_name(given)} learner"
                raise OptionError(
                    f"{which} cannot adjust for sets of codes. Use the default learner, or turn the codes that matter into 0/1 --covariates."
                    + (
                        ""
                        if isinstance(learner, OwnLearner)
                        else " A learner that reads block.codes says so with reads_codes = True."
                    )
                )
            if hasattr(learner, "check"):
                learner.check(task)
        if (task.estimand.rolls or task.estimand.schema.recurrent) and not isinstance(learners[-1], OwnLearner):
            raise OptionError(
                f"The {learner_name(self.learner)} learner cannot fit the values of a recurrent outcome, or of trials that start after entry. Use one of dltmle's own, or SklearnLearner. It can still be the mechanism_learner."
            )
        keeping = [policy.name for policy in task.policies if policy.keeps]
        if keeping and not getattr(learners[-1], "serves_keep", False):
            raise OptionError(
                f"The {learner_name(self.learner)} learner cannot fit '{keeping[0]}', which keeps the treatment to a condition or a fixed dose. Use one of dltmle's own learners. A learner that fits Q at block.regressed(policy), on block.counted(policy), says so with serves_keep = True."
            )
        return Apart(*learners) if len(learners) == 2 else learners[0]

    def fold_count(self, task: Task) -> int:
        units = task.population.units
        if self.folds is not None:
            if self.folds > units:
                raise OptionError(
                    f"--folds {self.folds} is more than the {units} patients or clusters to share among them."
                )
            return int(self.folds)
        cross_fits = any(LEARNERS[own].cross_fits if isinstance(own, str) else True for own in self._learners)
        if not (cross_fits and PRESETS[self.preset].cross_fits):
            return 1
        return min(units, 2 if task.lengths.sum() >= _TWO_FOLDS_FROM else 4)

    def repeat_count(self, task: Task) -> int:
        """By default only dltmle's own choice of folds is repeated, and only for the default learner, untuned."""
        if self.fold_count(task) == 1:
            if (self.repeats or 1) > 1:
                raise OptionError("--repeats averages over splits into folds, and there is one fold. Add --folds 4.")
            return 1
        if self.repeats is not None:
            return int(self.repeats)
        if self.folds is not None or self.tune or self._learners != ["transformer"]:
            return 1
        return _REPEATS_IF_SMALL if task.cohort.patients < _SMALL_COHORT else 1

    def usual_variance(self, targeting: str) -> str:
        """Published procedures keep their own: the paper's, and the classical LTMLE of R's ltmle."""
        is_classical = self.learner in ("glm", "superlearner") and targeting == "sequential"
        return PLAIN if self.preset == "paper" or is_classical else ROBUST


@dataclass(frozen=True, kw_only=True)
class Request:
    reference: str | None = None
    by: Any = None  # columns or expressions, which become one text
    modifiers: Any = None  # likewise
    contrasts: Any = ()  # further kinds, which become a tuple
    sensitivity: Any = ()  # values of Gamma, likewise
    rmst: bool = False
    msm: str | None = None
    estimator: str = "tmle"
    compare: bool = False
    targeting: str = "td"
    weight_bound: float | None = None
    level: float = 0.95
    variance: str | None = None
    labels: Mapping[str, Any] | None = None
    suppress: int | None = None

    def __post_init__(self) -> None:
        if self.reference is not None:  # as the policies' own names are
            object.__setattr__(self, "reference", str(self.reference))
        for name in ("by", "modifiers"):
            object.__setattr__(self, name, as_one_text(f"--{name}", getattr(self, name)))
        object.__setattr__(self, "contrasts", tuple(split_terms(as_one_text("--contrasts", self.contrasts) or "")))
        object.__setattr__(self, "sensitivity", _checked_gammas(self.sensitivity))
        if self.variance not in (None, ROBUST, PLAIN):
            raise OptionError(f"--variance must be {ROBUST} or {PLAIN}, not {self.variance!r}.")
        estimator = choose_estimator(self.estimator, self.targeting)
        if (self.modifiers or self.sensitivity) and not (estimator.uses_weights and estimator.uses_values):
            raise OptionError("--modifiers and --sensitivity need an estimator that is doubly robust: tmle or onestep.")
        checked_level(self.level)
        check_labels(self.labels or {})
        if self.suppress is not None and not (isinstance(self.suppress, Integral) and int(self.suppress) >= 2):
            raise OptionError(
                f"--suppress takes the fewest patients that may be shown, such as 5, and not {self.suppress!r}."
            )
        if self.weight_bound is not None and not (isinstance(self.weight_bound, Real) and self.weight_bound >= 1):
            raise OptionError(f"--weight-bound must be at least 1, not {self.weight_bound}.")

    @property
    def estimators(self) -> dict[str, Estimator]:
        """Those that are to be run, by name."""
        return {
            name: choose_estimator(name, self.targeting) for name in (ESTIMATORS if self.compare else [self.estimator])
        }
