"""The interface of the package that the paper's authors publish, so that scripts written for it run unchanged."""

from __future__ import annotations

import hashlib
import logging
import uuid
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import polars as pl

from dltmle.arrays import Floats
from dltmle.data.cohort import Cohort
from dltmle.errors import DataError, OptionError, warn
from dltmle.estimand.policy.choices import Given
from dltmle.inference.delta import Errors, Estimate
from dltmle.job.fit import Fit
from dltmle.job.options import Request, Training
from dltmle.job.output import Output
from dltmle.job.plan import Plan
from dltmle.learners.network.hyperparameters import Hyperparameters
from dltmle.learners.network.learner import TransformerLearner
from dltmle.learners.network.tuning import search
from dltmle.logistic import expit
from dltmle.runtime.forks import refuse_if_forked
from dltmle.runtime.progress import Progress
from dltmle.runtime.threads import limited_threads
from dltmle.simulate.paper import simple_periods

_LOG = logging.getLogger("dltmle")


class Psi(Estimate):
    """An `Estimate` under the authors' names. Fits on the same patients combine through their influence values."""

    @property
    def est(self) -> float:
        return self.estimate

    @property
    def n(self) -> int:
        return len(self._loadings["patients"])

    @property
    def ic(self) -> Floats:
        """Each patient's influence value, in the order of the arrays. Where `se` is a binomial limit they are all near 0."""
        return self._loadings["patients"] * np.sqrt(self.n * (self.n - 1.0))


def example_dgp(
    rng: np.random.Generator, n: int, tau: int, a_cf: Any = None
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """The paper's simple world with some censoring: W is (n, 1), and L, A, C and Y are (n, tau, 1).

    After an event or censoring (C = 1) every node is carried forward. With `a_cf`, 0 or 1, everyone has that treatment
    and nobody is censored, so the mean of each period's Y is the true risk under it.
    """
    if a_cf is not None and (np.ndim(a_cf) or a_cf not in (0, 1)):
        raise OptionError(f"a_cf must be 0 or 1, the treatment to give everyone, and not {a_cf!r:.60}.")
    policy = None if a_cf is None else "always" if a_cf else "never"
    nodes, ended = np.zeros((4, n, tau, 1)), np.zeros(n, bool)
    for t, period in enumerate(simple_periods(rng, n, tau, policy)):
        covariate, action = period.columns["L"], period.columns["A"]
        censored = (rng.random(n) < expit(-4.5 + 0.3 * covariate - 0.3 * action)) & (policy is None)
        current = np.stack([covariate, action, censored, (rng.random(n) < period.hazard) & ~censored])
        nodes[:, :, t, 0] = np.where(ended, nodes[:, :, t - 1, 0], current)
        ended |= nodes[2:, :, t, 0].any(0)
    return period.columns["W"][:, None].astype(float), nodes[0], nodes[1], nodes[2], nodes[3]


def _by_period(name: str, array: Any, patients: int, periods: int | None = None) -> Floats:
    values = np.asarray(array, float)
    values = values[..., None] if values.ndim == 2 else values
    if values.ndim != 3 or len(values) != patients or periods not in (None, values.shape[1]):
        raise DataError(f"{name} must have the shape ({patients}, {periods or 'tau'}, columns), not {np.shape(array)}.")
    return values


def _cohort(W: Any, L: Any, A: Any, C: Any, Y: Any) -> Cohort:
    refuse_if_forked()
    baseline = np.asarray(W, float).reshape(len(W), -1) if np.size(W) else np.zeros((len(W), 0))
    patients = len(baseline)
    periods = _by_period("L", L, patients).shape[1]
    given = {"L": L, "A": A, "C": np.zeros((patients, periods)) if C is None else C, "Y": Y}
    nodes = {name: _by_period(name, array, patients, periods) for name, array in given.items()}
    if nodes["C"].shape[2] != 1 or nodes["Y"].shape[2] != 1:
        raise DataError("C and Y must each have one column.")
    nodes["W"] = np.broadcast_to(baseline[:, None], (patients, periods, baseline.shape[1]))
    # Rows after an event or a loss only repeat the last one. Leaving them out here saves reading them.
    outcome = nodes["Y"][..., 0]
    survival = bool(np.isin(np.nan_to_num(outcome), (0, 1)).all()) and not (np.diff(outcome) < 0).any()
    ends = (nodes["C"][..., 0] != 0) | ((outcome == 1) & survival)
    patient, period = np.nonzero(ends.cumsum(1) - ends == 0)
    names = {name: [f"{name}{i + 1}" for i in range(values.shape[2])] for name, values in nodes.items()}
    columns = {
        column: values
        for name in nodes
        for column, values in zip(names[name], nodes[name][patient, period].T, strict=True)
    }
    return Cohort.from_long(
        pl.DataFrame({"patient": patient, "t": period + 1} | columns), id="patient", time="t", treatment=names["A"],
        outcome="Y1", baseline=names["W"], covariates=names["L"], censoring="C1",
        outcome_type="survival" if survival else "measured", treatment_times=range(1, int(period[nodes["C"][patient, period, 0] == 0].max(initial=0)) + 2),
    )  # fmt: skip


def _patients_digest(W: Any, L: Any, A: Any, C: Any, Y: Any) -> str:
    """Identifies the patients, in their order, by what is known of them at the start. Two outcomes may then share them."""
    patients = len(W)
    start = [np.asarray(W, float).reshape(patients, -1 if np.size(W) else 0)]
    start += [_by_period(name, array, patients)[:, 0] for name, array in (("L", L), ("A", A))]
    known = np.hstack(start)
    if len(np.unique(known, axis=0)) < patients / 2:  # too few kinds of patient to tell two samples apart
        rest = [np.asarray(array, float).reshape(patients, -1) for array in (L, A, C, Y) if np.size(array) > 1]
        known = np.hstack([known, *rest])
    return hashlib.sha256(np.nan_to_num(known, nan=np.inf).astype(np.float32).tobytes()).hexdigest()


def _under_either_name(ours: str, value: Any, theirs: str, other: Any) -> Any:
    if (value is None) == (other is None):
        raise TypeError(f"Give either {ours} or {theirs}, which are two names of one argument.")
    return other if value is None else value


def _require_given(**arguments: Any) -> None:
    if missing := [name for name, value in arguments.items() if value is None]:
        raise TypeError(f"Missing arguments: {', '.join(missing)}.")


def fit(
    seed: int | None = None, hparams: Mapping[str, Any] | None = None, W: Any = None, L: Any = None, A: Any = None,
    C: Any = None, Y: Any = None, a: Any = None, *, rng_seed: int | None = None,
) -> Psi:  # fmt: skip
    """The mean final outcome under the actions `a`, by the `paper` preset and temporal-difference targeting.

    `rng_seed` is the authors' name for `seed`. Only C may be left out, for no censoring.
    """
    seed = _under_either_name("seed", seed, "rng_seed", rng_seed)
    _require_given(hparams=hparams, W=W, L=L, A=A, Y=Y, a=a)
    cohort = _cohort(W, L, A, C, Y)
    actions = _by_period("a", a, cohort.patients, np.shape(A)[1])
    if len(cohort.times) < actions.shape[1]:
        raise DataError(f"Nobody's outcome is seen after period {len(cohort.times)}. Cut the arrays there.")
    policy = [Given(actions[..., column]) for column in range(actions.shape[2])]
    training = Training(preset="paper", hyperparameters=hparams or {}, horizons="last", seed=seed)
    plan = Plan.of(cohort, {"a": policy}, training, Request())
    fitted = Fit._trained(plan, Output(), Progress(False))
    result = fitted._result(plan.asked, Progress(False), described=False)
    warn(result.warnings)
    estimate, influence, patients = result["a"], fitted.influence("a")["influence"].to_numpy(), cohort.patients
    loadings: dict[Hashable, Floats] = {"patients": influence / np.sqrt(patients * (patients - 1.0))}
    # A binomial limit, or the lack of any interval, is no patient's doing. It is an error of its own, shared with nothing.
    beyond = estimate.se**2 - np.square(loadings["patients"]).sum()
    if not beyond < 1e-3 * estimate.se**2:
        loadings[uuid.uuid4()] = np.array([np.sqrt(beyond)])
    family = _patients_digest(W, L, A, C, Y)
    return Psi(
        estimate.estimate,
        loadings,
        Errors(family),
        estimate._scale,
        _supported=estimate._supported,
        _range=estimate._range,
    )


def _log_trial(hyperparameters: Hyperparameters, loss: float) -> None:
    _LOG.info("Validation loss %.5g with %s", loss, asdict(hyperparameters))


def tune(
    seed: int | None = None, candidates: Mapping[str, Sequence[Any]] | None = None, W: Any = None, L: Any = None,
    A: Any = None, C: Any = None, Y: Any = None, n_trials: int = 100, log_hparams: bool = True, *,
    rng_seed: int | None = None, hparam_candidates: Mapping[str, Sequence[Any]] | None = None,
) -> dict[str, Any]:  # fmt: skip
    """The hyperparameters, among each name's candidates, with the least loss on a 30% validation set.

    The Q loss is that of the observed actions, as no policy is given. `log_hparams` sends each trial to the logger
    "dltmle", at the level INFO. `rng_seed` and `hparam_candidates` are the authors' names for the first two arguments.
    """
    seed = _under_either_name("seed", seed, "rng_seed", rng_seed)
    if hparam_candidates is not None:
        candidates = _under_either_name("candidates", candidates, "hparam_candidates", hparam_candidates)
    _require_given(W=W, L=L, A=A, Y=Y)
    cohort = _cohort(W, L, A, C, Y)
    observed = _by_period("A", A, cohort.patients)
    policy = [Given(observed[..., column]) for column in range(observed.shape[2])]
    plan = Plan.of(cohort, {"observed": policy}, Training(preset="paper", horizons="last", seed=seed), Request())
    learner, patients, log = (
        TransformerLearner("paper"),
        np.arange(cohort.patients),
        _log_trial if log_hparams else None,
    )
    with limited_threads(plan.context.backend, plan.context.threads):
        best, _ = search(learner, plan.task, patients, plan.context, n_trials, candidates, log)
    rest = {
        name: value
        for name, value in asdict(Hyperparameters()).items()
        if name not in ("weight_decay", "shared_embedding")
    }
    return rest | best
