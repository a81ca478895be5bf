"""What a result says of the job that made it: its settings, its training, and its notes."""

from __future__ import annotations

import platform
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import polars as pl

from dltmle._version import __version__
from dltmle.data.schema import Schema
from dltmle.diagnostics.accounting import accounting_table
from dltmle.errors import Notice
from dltmle.estimand.task import Task
from dltmle.job.config import config_text
from dltmle.job.options import Request, learner_name
from dltmle.job.plan import Asked, Plan
from dltmle.learners.apart import ApartModel
from dltmle.learners.network.divergence import divergence_notice
from dltmle.learners.network.model import TransformerModel
from dltmle.learners.protocol import Model
from dltmle.native import _cpu


def networks_of(models: list[Model]) -> list[TransformerModel]:
    """Each fold's transformer, if the folds have one."""
    parts = [[model.mechanisms, model.values] if isinstance(model, ApartModel) else [model] for model in models]
    return [part for own in parts for part in own if isinstance(part, TransformerModel)]


def training_table(networks: list[TransformerModel]) -> pl.DataFrame:
    history = [
        [fold, step, loss if np.isfinite(loss) else None, gain]
        for fold, network in enumerate(networks, 1)
        for step, loss, gain in network.course.history
    ]
    columns = {"fold": pl.Int64, "step": pl.Int64, "loss": pl.Float64, "validation_gain": pl.Float64}
    return pl.DataFrame(history, columns, orient="row").fill_nan(None)


def divergence_warnings(networks: list[TransformerModel]) -> list[Notice]:
    diverged = [fold for fold, network in enumerate(networks, 1) if network.diverged]
    return [divergence_notice(diverged, networks[0].corrects)] if diverged else []


def accounting(task: Task) -> pl.DataFrame:
    """Where the table's rows went."""
    if task.enrolment is None:
        return accounting_table(task.estimand.schema, task.periods)
    return accounting_table(task.enrolment.as_read, len(task.enrolment.as_read.times), enrols=True)


def rmst_origin(schema: Schema) -> list[Notice]:
    """Says where the area starts, unless that is plainly the table's own time zero."""
    first, length = schema.times[0], schema.ends[0]
    if schema.layout not in ("long", "wide") or schema.time_name == "period" or isinstance(first, str):
        return []
    if length and np.isclose(first, length):
        return []
    message = (
        f"The restricted mean counts from {schema.time_name} = {first - length:.6g}, as each row's outcome is taken to be "
        "known at that row's time. If follow-up starts at another time, give each row its --start and --stop."
    )
    return [Notice("rmst_origin", message)]


def caveat_notes(request: Request) -> list[Notice]:
    """What each interval does not allow for. The default's alone is left to the methods paragraph."""
    if list(request.estimators) == ["tmle"]:
        return []
    return [Notice("interval_caveat", f"{name}: {own.caveat}") for name, own in request.estimators.items()]


def estimation_record(request: Request, bound: float, variance: str) -> dict[str, Any]:
    return {
        "estimator": request.estimator,
        "targeting": request.targeting if "tmle" in request.estimators else "none",
        "weight_bound": bound if np.isfinite(bound) else None,
        "level": float(request.level),
        "variance": variance,
        "interval_caveat": request.estimators[request.estimator].caveat,
    }


def study_file(plan: Plan, asked: Asked) -> str | None:
    """The one that repeats the job, if a file can say it."""
    if asked.reported.horizons != plan.asked.reported.horizons:
        return None
    options = {
        field.name: getattr(own, field.name) for own in (plan.training, asked.request) for field in fields(own)
    } | {"by": asked.subgroups.column, "rmst": asked.request.rmst or plan.asked.request.rmst}
    for name in ("estimator", "level"):
        if options[name] == getattr(Request, name):
            del options[name]
    options["repeats"] = plan.repeats
    given = {name: value for name, value in options.items() if value is not None}
    return config_text(plan.task.cohort._origin | given | {"policies": plan.rules})


def run_record(plan: Plan, asked: Asked, networks: list[TransformerModel], events: int) -> dict[str, Any]:
    task, context, schema = plan.task, plan.context, plan.task.estimand.schema
    return {
        "backend": context.backend.name_in_the_end,
        "patients": task.cohort.patients,
        **({"trials": task.enrolment.count, "eligible": task.enrolment.trials.rule} if task.enrolment else {}),
        "seed": context.seed,
        "version": __version__,
        "data": schema.source,
        "rows": int(task.lengths.sum()),
        "events": events if schema.survival else None,
        "periods": task.estimand.length,
        "periods_in_the_table": len((task.enrolment.as_read if task.enrolment else schema).times),
        "loss_inside_periods": task.timing is not None,
        "period": schema.roles.period,
        "natural": [policy.name for policy in task.estimand.asked_policies if policy.natural],
        "competing_as_censoring": schema.roles.competing if schema.roles.competing_as_censoring else None,
        "competing_value": schema.roles.competing_value,
        "outcome_type": schema.outcome_type,
        "treatment_type": schema.treatment_type,
        "baseline": [column.name for column in schema.baseline],
        "covariates": [column.name for column in schema.covariates],
        "codes": list(schema.roles.codes),
        "weights": schema.roles.weights,
        "cluster": schema.roles.cluster,
        "policies": {policy.name: policy.text for policy in task.estimand.asked_policies},
        "learner": learner_name(plan.training.learner),
        "mechanism_learner": plan.training.mechanism_learner_name,
        "modelled": list(
            dict.fromkeys("censoring" if own.censors else "treatment" for own in task.estimand.mechanisms)
        ),
        "treatment_probability": task.estimand.treatment_probability,
        "preset": plan.training.preset,
        "hyperparameters": [asdict(network.hyperparameters) for network in networks],
        **estimation_record(asked.request, asked.bound, asked.variance),
        "folds": plan.folds,
        "repeats": plan.repeats,
        "threads": context.threads,
        "ranks": context.team.size,
        "instruction_set": _cpu.instruction_set(),
        "versions": {"python": platform.python_version(), "numpy": np.__version__, "polars": pl.__version__},
    }
