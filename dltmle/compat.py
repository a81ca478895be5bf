"""The interface of the package that the paper's authors publish, so that scripts written for it run unchanged."""

from __future__ import annotations

import hashlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import polars as pl

from dltmle.data.cohort import Cohort
from dltmle.data.roles import ID
from dltmle.errors import InputError
from dltmle.estimand.policy.choices import Given
from dltmle.inference.delta import Estimate
from dltmle.job.crossfit import limited_threads
from dltmle.job.plan import Plan
from dltmle.job.result import warn
from dltmle.job.run import run
from dltmle.job.settings import Settings
from dltmle.learners.network.hyperparameters import Hyperparameters
from dltmle.learners.network.learner import TransformerLearner
from dltmle.learners.network.tuning import search
from dltmle.logistic import expit
from dltmle.native.tables import Array
from dltmle.runtime.forks import refuse_if_forked
from dltmle.simulate.paper import simple_periods


class Psi(Estimate):
    """An `Estimate` under the authors' names. Fits on the same patients combine through their influence values."""

    @property
    def est(self) -> float:
        return self.estimate

    @property
    def ic(self) -> Array:
        """Each patient's influence value, in the order of the arrays. Where `se` is a binomial limit they are all near 0."""
        loading = self._loadings["patients"]
        return loading * np.sqrt(len(loading) * (len(loading) - 1.0))


def example_dgp(rng: np.random.Generator, n: int, tau: int) -> tuple[Array, Array, Array, Array, Array]:
    """The paper's simple world with some censoring: W is (n, 1), and L, A, C and Y are (n, tau, 1).

    After an event or censoring (C = 1) every node is carried forward.
    """
    nodes, ended = np.zeros((4, n, tau, 1)), np.zeros(n, bool)
    for t, period in enumerate(simple_periods(rng, n, tau, None)):
        covariate, action = period.columns["L"], period.columns["A"]
        censored = rng.random(n) < expit(-4.5 + 0.3 * covariate - 0.3 * action)
        current = np.stack([covariate, action, censored, (rng.random(n) < period.hazard) & ~censored])
        nodes[:, :, t, 0] = np.where(ended, nodes[:, :, t - 1, 0], current)
        ended |= nodes[2:, :, t, 0].any(0)
    return period.columns["W"][:, None], nodes[0], nodes[1], nodes[2], nodes[3]


def _by_period(name: str, array: Any, patients: int, periods: int | None = None) -> Array:
    values = np.asarray(array, float)
    values = values[..., None] if values.ndim == 2 else values
    if values.ndim != 3 or len(values) != patients or periods not in (None, values.shape[1]):
        raise InputError(
            f"{name} must have the shape ({patients}, {periods or 'tau'}, columns), not {np.shape(array)}."
        )
    return values


def _cohort(W: Any, L: Any, A: Any, C: Any, Y: Any) -> Cohort:
    refuse_if_forked()
    baseline = np.asarray(W, float).reshape(len(W), -1) if np.size(W) else np.zeros((len(W), 0))
    patients = len(baseline)
    periods = _by_period("L", L, patients).shape[1]
    given = {"L": L, "A": A, "C": np.zeros((patients, periods)) if C is None else C, "Y": Y}
    nodes = {name: _by_period(name, array, patients, periods) for name, array in given.items()}
    if nodes["C"].shape[2] != 1 or nodes["Y"].shape[2] != 1:
        raise InputError("C and Y must each have one column.")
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


def fit(seed: int, hparams: Mapping[str, Any], W: Any, L: Any, A: Any, C: Any, Y: Any, a: Any) -> Psi:
    """The mean final outcome under the actions `a`, by the `paper` preset and temporal-difference targeting."""
    cohort = _cohort(W, L, A, C, Y)
    actions = _by_period("a", a, cohort.patients, np.shape(A)[1])
    if len(cohort.times) < actions.shape[1]:
        raise InputError(f"Nobody's outcome is seen after period {len(cohort.times)}. Cut the arrays there.")
    policy = [Given(actions[..., column]) for column in range(actions.shape[2])]
    plan = Plan.of(cohort, {"a": policy}, Settings(preset="paper", hyperparameters=hparams, seed=seed), horizons="last")
    result = warn(run(plan, keep_influence=True))
    estimate, patients = result["a"], cohort.patients
    assert result._influence is not None
    influence = np.empty(patients)
    influence[cohort._first_values(ID).cast(pl.Int64).to_numpy()] = result._influence[:, 0]
    loadings: dict[Hashable, Array] = {"patients": influence / np.sqrt(patients * (patients - 1.0))}
    # A binomial limit, or the lack of any interval, is no patient's doing. It is an error of its own, shared with nothing.
    beyond = estimate.se**2 - np.square(loadings["patients"]).sum()
    if not beyond < 1e-3 * estimate.se**2:
        loadings[result._identity] = np.array([np.sqrt(beyond)])
    return Psi(estimate.estimate, loadings, _patients_digest(W, L, A, C, Y), estimate._scale, None, estimate._followed)


def tune(
    seed: int, candidates: Mapping[str, Sequence[Any]], W: Any, L: Any, A: Any, C: Any, Y: Any, n_trials: int = 100
) -> dict[str, Any]:
    """The hyperparameters, among each name's candidates, with the least loss on a 30% validation set.

    The Q loss is that of the observed actions, as no policy is given.
    """
    cohort = _cohort(W, L, A, C, Y)
    observed = _by_period("A", A, cohort.patients)
    policy = [Given(observed[..., column]) for column in range(observed.shape[2])]
    plan = Plan.of(cohort, {"observed": policy}, Settings(preset="paper", seed=seed), horizons="last")
    with limited_threads(plan.context):
        best, _ = search(
            TransformerLearner("paper"), plan.task, np.arange(cohort.patients), plan.context, n_trials, candidates
        )
    rest = {
        name: value
        for name, value in asdict(Hyperparameters()).items()
        if name not in ("weight_decay", "shared_embedding")
    }
    return rest | best
