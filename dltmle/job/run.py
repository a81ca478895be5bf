"""The main job: Cohort → Task → Fit → estimator → Result → report."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from dltmle.data.cohort import Cohort
from dltmle.errors import warn
from dltmle.estimand.definition import Horizons
from dltmle.job import fit_folder
from dltmle.job.fit import Fit
from dltmle.job.options import Request, Training
from dltmle.job.output import claimed
from dltmle.job.plan import Plan
from dltmle.job.result import Result
from dltmle.learners.protocol import Learner
from dltmle.runtime.files import PathLike
from dltmle.runtime.progress import Progress


def plan_job(
    cohort: Cohort,
    policies: Mapping[str, Any],
    training: Training,
    request: Request,
    out: PathLike | None,
    overwrite: bool,
) -> Plan:
    if out is not None and not overwrite:
        cohort, training, request = fit_folder.as_stored(Path(out), cohort, training, request)
    plan = Plan.of(cohort, policies, training, request)
    plan.context.team.agree("data or settings", fit_folder.settings_of(plan))
    return plan


def run(plan: Plan, out: PathLike | None, overwrite: bool, progress: bool, inputs: Iterable[PathLike] = ()) -> Result:
    """Trains and estimates under one lock on `out`, and refuses a folder that cannot take the report before it trains."""
    shown = Progress(progress and plan.context.team.leads)
    with claimed(plan, out, overwrite, plan.asked.reported, inputs) as output:
        fit = Fit._trained(plan, output, shown, for_robustness=out is not None or plan.asked.request.compare)
        return output.write(fit._result(plan.asked, shown, for_report=out is not None))


def train(
    cohort: Cohort,
    policies: Mapping[str, Any],
    *,
    horizons: Horizons = None,
    eligible: str | None = None,
    trials: str | None = None,
    by: str | Sequence[str] | None = None,
    rmst: bool = False,
    learner: str | Learner = "transformer",
    mechanism_learner: str | Learner | None = None,
    treatment_probability: str | float | None = None,
    preset: str = "default",
    hyperparameters: Mapping[str, Any] | None = None,
    tune: int = 0,
    targeting: str = "td",
    weight_bound: float | None = None,
    folds: int | None = None,
    repeats: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    backend: str = "auto",
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Fit:
    """Fits the models and predicts every patient out of fold. The keywords are those of `estimate` that bear on that.

    `by`, `rmst`, `targeting` and `weight_bound` become the fit's defaults. `out` keeps checkpoints, and then the fit.
    """
    training = Training(
        learner=learner, mechanism_learner=mechanism_learner, treatment_probability=treatment_probability,
        preset=preset, hyperparameters=hyperparameters or {}, tune=tune, horizons=horizons, folds=folds,
        repeats=repeats, seed=seed, threads=threads, backend=backend, eligible=eligible, trials=trials,
    )  # fmt: skip
    request = Request(by=by, rmst=rmst, targeting=targeting, weight_bound=weight_bound)
    plan = plan_job(cohort, policies, training, request, out, overwrite)
    with claimed(plan, out, overwrite, None) as output:
        fit = Fit._trained(plan, output, Progress(progress and plan.context.team.leads))
    warn(fit.warnings)
    return fit


def estimate(
    cohort: Cohort,
    policies: Mapping[str, Any],
    *,
    horizons: Horizons = None,
    eligible: str | None = None,
    trials: str | None = None,
    reference: str | None = None,
    by: str | Sequence[str] | None = None,
    modifiers: str | Sequence[str] | None = None,
    contrasts: str | Sequence[str] | None = None,
    sensitivity: float | Sequence[float] | None = None,
    rmst: bool = False,
    msm: str | None = None,
    estimator: str = "tmle",
    compare: bool = False,
    level: float = 0.95,
    variance: str | None = None,
    labels: Mapping[str, Any] | None = None,
    suppress: int | None = None,
    learner: str | Learner = "transformer",
    mechanism_learner: str | Learner | None = None,
    treatment_probability: str | float | None = None,
    preset: str = "default",
    hyperparameters: Mapping[str, Any] | None = None,
    tune: int = 0,
    targeting: str = "td",
    weight_bound: float | None = None,
    folds: int | None = None,
    repeats: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    backend: str = "auto",
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Result:
    """The outcome that each policy would have given, had everyone followed it and nobody been lost.

    `policies` maps names to rules: a treatment value, an SQL expression, a polars expression or a function. The keywords
    are the options of `dltmle estimate`; docs/api.md explains each. This is `train`, and then the fit's `estimate`.
    """
    training = Training(
        learner=learner, mechanism_learner=mechanism_learner, treatment_probability=treatment_probability,
        preset=preset, hyperparameters=hyperparameters or {}, tune=tune, horizons=horizons, folds=folds,
        repeats=repeats, seed=seed, threads=threads, backend=backend, eligible=eligible, trials=trials,
    )  # fmt: skip
    request = Request(
        reference=reference, by=by, rmst=rmst, msm=msm, estimator=estimator, compare=compare, targeting=targeting,
        weight_bound=weight_bound, level=level, variance=variance, modifiers=modifiers, contrasts=contrasts,
        sensitivity=sensitivity, labels=labels, suppress=suppress,
    )  # fmt: skip
    result = run(plan_job(cohort, policies, training, request, out, overwrite), out, overwrite, progress)
    warn(result.warnings)
    return result
