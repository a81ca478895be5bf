"""Everything that is settled, and so can be refused, before any fitting starts."""

from __future__ import annotations

import hashlib
import json
import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from dltmle._version import __version__
from dltmle.data.cohort import Cohort
from dltmle.data.schema import Schema
from dltmle.data.trajectories import Exit
from dltmle.diagnostics.accounting import accounting_table
from dltmle.errors import InputError, Notice, listed
from dltmle.estimand.adherence import Survey, survey
from dltmle.estimand.task import Horizons, Task, choose_horizons
from dltmle.inference.curves import Question
from dltmle.inference.restricted import check_restricted_mean
from dltmle.job import reuse
from dltmle.job.config import config_text
from dltmle.job.result import Reported, Result
from dltmle.job.settings import Settings
from dltmle.learners.network.divergence import divergence_notice
from dltmle.learners.network.learner import TransformerModel
from dltmle.learners.protocol import FitContext, Learner, Model
from dltmle.native import _cpu
from dltmle.runtime.backend import available_threads, choose_backend
from dltmle.runtime.checkpoint import read_fit, start_fit
from dltmle.runtime.forks import refuse_if_forked
from dltmle.runtime.team import Team


def _rmst_origin(schema: Schema) -> list[Notice]:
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


def _question(task: Task) -> Question:
    schema, roles = task.schema, task.schema.roles
    times = schema.times[: task.periods]
    textual = any(isinstance(time, str) for time in schema.times)
    steps = np.diff([] if textual else schema.times)
    even = len(steps) and np.allclose(steps, steps[0])
    return Question(
        policies=[policy.name for policy in task.policies],
        rules=[policy.text for policy in task.policies],
        times=[str(time) for time in times] if textual else times,
        horizons=task.horizons.tolist(),
        time_name=schema.time_name,
        outcome=roles.outcome,
        treatment=", ".join(roles.treatment),
        survival=schema.survival,
        competing=None if roles.competing_as_censoring else roles.competing,
        censored=any(mechanism.censors for mechanism in task.mechanisms),
        low=task.low,
        span=task.span,
        period_width=float(schema.ends[0] if roles.period else steps[0] if even else 1),
        ends=schema.ends[: task.periods],
        numbers=[policy.number for policy in task.policies],
        by=task.population.by,
        clustered=task.population.cluster is not None,
    )


@dataclass(frozen=True)
class Plan:
    task: Task
    question: Question
    reported: Reported
    survey: Survey
    settings: Settings
    learner: Learner
    folds: int
    context: FitContext
    config: str | None  # the study file that repeats this job

    @staticmethod
    def of(
        cohort: Cohort,
        policies: Mapping[str, Any],
        settings: Settings,
        *,
        backend: str = "auto",
        horizons: Horizons = None,
        reference: str | None = None,
        by: str | None = None,
        rmst: bool = False,
        msm: str | None = None,
    ) -> Plan:
        refuse_if_forked()
        task = Task(cohort, policies, horizons, by)
        wanted = choose_horizons(task.schema, horizons).tolist()
        if rmst and task.schema.survival:
            task = Task(cohort, policies, task.schema.times[: task.periods], by)
        question = _question(task)
        if reference is not None and reference not in question.policies:
            raise InputError(
                f"--reference '{reference}' is not a policy. The policies are {listed(question.policies)}."
            )
        if rmst:
            check_restricted_mean(question)
        if msm:
            from dltmle.inference.formulas import design

            design(msm, replace(question, horizons=wanted))
        learner, chosen = settings.make_learner(task), choose_backend(backend)
        context = FitContext(
            seed=int(settings.seed),
            threads=int(settings.threads or available_threads()),
            targeting=settings.targeting,
            weight_bound=settings.bound(task),
            backend=chosen,
            team=Team.join(chosen.device),
        )
        reported = Reported(reference or question.policies[0], wanted, rmst, msm)
        options = {"backend": backend, "horizons": horizons, "reference": reference, "rmst": rmst, "msm": msm}
        config = config_text(
            cohort._origin | vars(settings) | options | {"by": task.population.by, "policies": policies}
        )
        return Plan(
            task, question, reported, survey(task), settings, learner, settings.fold_count(task), context, config
        )

    def _fit_settings(self) -> dict[str, Any]:
        """What a fitted model depends on. Targeting and reporting can change without a refit."""
        return {
            "data": self.task.schema.fingerprint,
            "policies": [list(pair) for pair in zip(self.question.policies, self.question.rules, strict=True)],
            "assignments": [list(pair) for pair in zip(self.question.policies, self.survey.digests, strict=True)],
            "followers of the policies": self.survey.followers.sum(1).tolist(),
            "features": hashlib.sha256(
                json.dumps([self.task.baseline_names, self.task.covariate_names]).encode()
            ).hexdigest(),
            "horizons": self.question.horizon_labels,
            "learner": self.settings.learner_name,
            "preset": self.settings.preset,
            "hyperparameters": {
                name: np.asarray(value).item() for name, value in self.settings.hyperparameters.items()
            },
            "tune": int(self.settings.tune),
            "folds": self.folds,
            "seed": self.context.seed,
        }

    def agree(self) -> None:
        """Refuses ranks that were given different jobs."""
        self.context.team.agree("data or settings", self._fit_settings())

    def claim(self, folder: Path, overwrite: bool) -> list[Notice]:
        """Makes `folder` this fit's own, or finds this very fit in it, or refuses."""
        settings, stored = json.loads(json.dumps(self._fit_settings())), read_fit(folder)
        if stored is None or overwrite:
            start_fit(folder, settings, stored)
            return []
        reuse.check_same_fit(stored, settings, folder)
        unknown = [
            policy.name for policy in self.task.policies if policy.opaque and "assignments" not in stored["settings"]
        ]
        message = f"The fit that is reused is of format 1, which knows a Python function only by its name. If that of {listed(unknown)} has changed since, these results are stale: fit again with overwrite=True."
        return [Notice("old_fit", message)] if unknown else []

    def annotate(self, result: Result, models: Sequence[Model], seconds: float) -> Result:
        """Adds what was said about the data, and how the job ran."""
        schema, context = self.task.schema, self.context
        networks = [model for model in models if isinstance(model, TransformerModel)]
        history = [
            [fold + 1, step, loss if np.isfinite(loss) else None, gain]
            for fold, model in enumerate(networks)
            for step, loss, gain in model.history
        ]
        columns = {"fold": pl.Int64, "step": pl.Int64, "loss": pl.Float64, "validation_gain": pl.Float64}
        training = pl.DataFrame(history, columns, orient="row").fill_nan(None)
        run = {
            "backend": context.backend.name,
            "patients": self.task.cohort.patients,
            "seed": context.seed,
            "version": __version__,
            "data": schema.source,
            "rows": int(self.task.lengths.sum()),
            "events": int(np.array(schema.exits)[: self.task.periods, Exit.EVENT].sum()) if schema.survival else None,
            "periods": self.task.periods,
            "loss_inside_periods": self.task.timing is not None,
            "outcome_type": schema.outcome_type,
            "treatment_type": schema.treatment_type,
            "baseline": [column.name for column in schema.baseline],
            "covariates": [column.name for column in schema.covariates],
            "weights": schema.roles.weights,
            "cluster": schema.roles.cluster,
            "policies": dict(zip(self.question.policies, self.question.rules, strict=True)),
            "learner": self.settings.learner_name,
            "preset": self.settings.preset,
            "hyperparameters": [asdict(model.hyperparameters) for model in networks],
            "targeting": context.targeting,
            "weight_bound": context.weight_bound if np.isfinite(context.weight_bound) else None,
            "folds": self.folds,
            "threads": context.threads,
            "ranks": context.team.size,
            "instruction_set": _cpu.instruction_set(),
            "versions": {"python": platform.python_version(), "numpy": np.__version__, "polars": pl.__version__},
            "config": self.config,
            "seconds": round(seconds, 2),
        }
        warnings = [*context.backend.notices, *schema.warnings, *self.survey.warnings, *result.warnings]
        if diverged := [fold + 1 for fold, model in enumerate(networks) if model.diverged]:
            warnings.append(divergence_notice(diverged, networks[0].corrects))
        if self.reported.rmst:
            warnings += _rmst_origin(schema)
        return replace(
            result,
            diagnostics=result.diagnostics
            | {"training": training, "accounting": accounting_table(schema, self.task.periods)},
            warnings=warnings,
            notes=schema.notes,
            run=run,
        )
