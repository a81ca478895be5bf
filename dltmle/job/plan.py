"""Everything that is settled, and so can be refused, before any fitting starts."""

from __future__ import annotations

import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from dltmle._version import __version__
from dltmle.data.cohort import Cohort
from dltmle.design.survey import Survey, survey
from dltmle.design.task import Horizons, Task, choose_horizons
from dltmle.errors import InputError, listed
from dltmle.inference.curves import Question
from dltmle.inference.result import Reported, Result
from dltmle.inference.tables import check_restricted_mean
from dltmle.job.config import config_text
from dltmle.job.settings import Settings
from dltmle.learners.protocol import FitContext, Learner, Model
from dltmle.learners.transformer import TransformerModel
from dltmle.native import _cpu
from dltmle.runtime.backend import available_threads, choose_backend
from dltmle.runtime.checkpoint import claim_folder
from dltmle.runtime.files import check_writable
from dltmle.runtime.team import Team


def _question(task: Task) -> Question:
    schema, roles = task.schema, task.schema.roles
    times = schema.times[: task.periods]
    textual = any(isinstance(time, str) for time in schema.times)
    steps = np.diff([] if textual else schema.times)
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
        period_width=float(roles.period or (steps[0] if len(steps) and np.allclose(steps, steps[0]) else 1)),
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
            from dltmle.inference.msm import design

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
            "followers of the policies": self.survey.followers.sum(1).tolist(),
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

    def claim(self, out: Path | None, overwrite: bool) -> Path | None:
        """The folder for this fit's checkpoints."""
        team, settings = self.context.team, self._fit_settings()
        team.agree("data or settings", settings)
        if out is None:
            return None

        def claim() -> bytes:
            check_writable(out)
            claim_folder(out / "fit", settings, overwrite)
            return b""

        team.from_leader(claim)
        return out / "fit"

    def annotate(self, result: Result, models: Sequence[Model], seconds: float) -> Result:
        """Adds what was said about the data, and how the job ran."""
        schema, context = self.task.schema, self.context
        networks = [model for model in models if isinstance(model, TransformerModel)]
        history = [[fold + 1, *row] for fold, model in enumerate(networks) for row in model.history]
        columns = {"fold": pl.Int64, "step": pl.Int64, "loss": pl.Float64, "validation_gain": pl.Float64}
        training = pl.DataFrame(history, columns, orient="row").fill_nan(None)
        run = {
            "backend": context.backend.name,
            "patients": self.task.cohort.patients,
            "seed": context.seed,
            "version": __version__,
            "data": schema.source,
            "rows": int(self.task.lengths.sum()),
            "periods": self.task.periods,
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
        return replace(
            result,
            diagnostics=result.diagnostics | {"training": training},
            warnings=warnings,
            notes=schema.notes,
            run=run,
        )
