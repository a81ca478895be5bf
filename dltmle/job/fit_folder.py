"""A stored fit: `fit.json`, which says what job it belongs to, and a file for each fold."""

from __future__ import annotations

import ast
import hashlib
import json
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dltmle.data.cohort import Cohort, require_cohort
from dltmle.data.fingerprint import has_fingerprint
from dltmle.data.migration import as_fitted_in_format_1
from dltmle.errors import Notice, OptionError, PolicyError, StorageError, listed
from dltmle.estimand.adherence import digests_before_format_5
from dltmle.inference.variance import PLAIN
from dltmle.job.config import plain_value
from dltmle.job.folds import fold_context
from dltmle.job.options import Request, Training, learner_name
from dltmle.job.plan import Plan
from dltmle.learners.protocol import Model, OwnLearner
from dltmle.learners.table import LEARNERS
from dltmle.runtime.checkpoint import Checkpoint, files_of_fold
from dltmle.runtime.files import explained, read_document, staged_folder, to_json, write_atomically
from dltmle.runtime.ownership import RESULT_FILE
from dltmle.runtime.team import Team

FORMAT = 7
FOLDER, _MANIFEST = "fit", "fit.json"
Manifest = dict[str, Any]


def settings_of(plan: Plan) -> dict[str, Any]:
    """What a fitted model depends on. Targeting and reporting can change without a refit."""
    task, training, question = plan.task, plan.training, plan.asked.question
    names = [task.features.baseline_names, task.features.covariate_names]
    trials = task.estimand.trials
    settings = {
        "data": task.estimand.schema.fingerprint,
        "eligible": trials and trials.rule,
        "trials": trials and trials.which,
        "policies": list(zip(question.policies, question.rules, strict=True)),
        "assignments": list(zip(question.policies, plan.adherence.digests, strict=True)),
        "followers of the policies": plan.adherence.followers.sum(1).tolist(),
        "features": hashlib.sha256(json.dumps(names).encode()).hexdigest(),
        "horizons": question.horizon_labels,
        "learner": learner_name(training.learner),
        "mechanism_learner": training.mechanism_learner_name,
        "treatment_probability": task.estimand.treatment_probability,
        "preset": training.preset,
        "hyperparameters": {name: np.asarray(value).item() for name, value in training.hyperparameters.items()},
        "tune": int(training.tune),
        "folds": plan.folds,
        "repeats": plan.repeats,
        "seed": plan.context.seed,
    }
    return json.loads(json.dumps(settings))


def _manifest(plan: Plan) -> str:
    """Beside the settings it has the rest of what `train` was given, so that loading needs only the cohort."""
    asked, rules = plan.asked, {}
    for name, rule in plan.rules.items():
        try:
            rules[str(name)] = plain_value(rule)
        except TypeError:
            rules[str(name)] = None
    sequential, targeting = asked.weighting.sequential, asked.request.targeting
    given = {
        "rules": rules,
        "horizons": [asked.question.times[period] for period in asked.reported.horizons],
        "rmst": bool(asked.request.rmst),
        "by": asked.request.by,
        "targeting": targeting if sequential or "tmle" in asked.request.estimators else "td",
        "weight_bound": asked.request.weight_bound and repr(asked.bound),  # JSON has no infinity
        "variance": asked.request.variance,
        "features_of_format_1": plan.task.cohort._as_in_format_1,
    }
    return to_json({"kind": "fit", "format": FORMAT, "settings": settings_of(plan), "given": given})


def _rule_of_text(text: str) -> Any:
    """Formats 1 and 2 kept only how each rule printed, which for several treatments is a list or a dict."""
    try:
        return ast.literal_eval(text) if text.startswith(("[", "{", "(")) else text
    except (ValueError, SyntaxError):
        return text


def read_manifest(folder: Path) -> Manifest | None:
    """In the present format, but for its number. None if the folder has no fit."""
    if not (folder / _MANIFEST).exists():
        return None
    manifest = read_document(folder / _MANIFEST, "fit", FORMAT)
    if manifest["format"] < 3:
        settings = manifest["settings"]
        settings |= {"mechanism_learner": None, "treatment_probability": None}
        manifest["given"] = {
            "rules": {name: _rule_of_text(text) for name, text in settings["policies"]},
            "horizons": settings["horizons"],
            "rmst": False,
            "by": None,
            "targeting": "td",
            "weight_bound": None,
            "features_of_format_1": manifest["format"] == 1,
        }
    if manifest["format"] < 4:  # it had one split, and one kind of variance
        manifest["settings"]["repeats"], manifest["given"]["variance"] = 1, PLAIN
    if manifest["format"] < 6:
        manifest["settings"] |= {"eligible": None, "trials": None}
    return manifest


def _fold_files(folder: Path, settings: dict[str, Any]) -> list[Path]:
    folds = range(settings["folds"] * settings["repeats"])
    return [file for fold in folds for file in files_of_fold(folder, fold)[: 1 + bool(settings["mechanism_learner"])]]


def _as_fitted(cohort: Cohort, manifest: Manifest) -> Cohort:
    """The cohort as this fit saw it. A fit of format 1 means something only with that format's features."""
    if not manifest["given"]["features_of_format_1"]:
        return cohort
    schema, shards = as_fitted_in_format_1(cohort._schema, cohort._shards, manifest["settings"]["data"])
    if schema == cohort._schema:
        return cohort
    recoded = [
        new.name
        for role in ("treatments", "baseline", "covariates")
        for new, old in zip(getattr(cohort._schema, role), getattr(schema, role), strict=True)
        if new != old
    ]
    if recoded:
        message = f"The fit that is reused is of format 1. It saw {listed(recoded)} only as standardized numbers, not by rank or by level, and may not adjust for them. --overwrite fits again."
        schema = replace(schema, warnings=[*schema.warnings, Notice("old_fit", message)])
    return Cohort(schema, shards, cohort._origin, as_in_format_1=True)


def as_stored(out: Path, cohort: Cohort, training: Training, request: Request) -> tuple[Cohort, Training, Request]:
    """The job as the fit in `out` had it, so that a fit of an older format is reused, and gives its numbers."""
    try:
        manifest = read_manifest(out / FOLDER)
    except StorageError:  # claiming the folder reports it
        manifest = None
    if manifest is None:
        return cohort, training, request
    if manifest["format"] < 4:
        training = replace(training, repeats=training.repeats or 1)
        request = replace(request, variance=request.variance or PLAIN)
    return _as_fitted(require_cohort(cohort), manifest), training, request


def _difference(manifest: Manifest, settings: dict[str, Any]) -> str | None:
    """The stored fit is held to the settings that its own format has."""
    stored, first_format = manifest["settings"], manifest["format"] == 1
    for name, was in stored.items():
        now = settings[name]
        if was == now or (name == "policies" and not first_format):
            continue
        if name == "data":
            return (
                "other data, or from data that are now read in another way"
                if first_format
                else "other data, or from data that were read with other options, such as --by"
            )
        if name == "features":
            return "other data: the same values, with other labels or read as other types"
        if name == "assignments" and [policy for policy, _ in was] == [policy for policy, _ in now]:
            changed = next(policy for (policy, old), (_, new) in zip(was, now, strict=True) if old != new)
            return f"other settings: the policy '{changed}' assigned other treatments then"
        if name == "assignments":
            return f"other settings: policies was {stored['policies']}, and is now {settings['policies']}"
        return f"other settings: {name} was {was}, and is now {now}"
    return None


def _is_fitted_on(cohort: Cohort, manifest: Manifest) -> bool:
    return has_fingerprint(cohort._shards, cohort._schema, manifest["settings"]["data"])


def _settings_for(manifest: Manifest, plan: Plan) -> dict[str, Any]:
    """The plan's, as the stored fit's format would have put them."""
    settings = settings_of(plan)
    if _is_fitted_on(plan.cohort, manifest):
        settings["data"] = manifest["settings"]["data"]
    if 1 < manifest["format"] < 5 and len(plan.task.cohort._shards) > 1:
        pairs = zip(plan.asked.question.policies, digests_before_format_5(plan.task), strict=True)
        settings["assignments"] = [list(pair) for pair in pairs]
    return settings


def _unchecked_functions(plan: Plan, manifest: Manifest) -> list[Notice]:
    names = [policy.name for policy in plan.task.policies if policy.opaque]
    if not names or "assignments" in manifest["settings"]:
        return []
    message = f"The fit that is reused is of format 1, which knows a Python function only by its name. If that of {listed(names)} has changed since, these results are stale: fit again with overwrite=True."
    return [Notice("old_fit", message)]


def claim(plan: Plan, folder: Path, overwrite: bool) -> list[Notice]:
    """Makes the folder this job's own, or finds this very fit in it, or refuses. Only an earlier fit's files are removed."""
    manifest, settings = read_manifest(folder), settings_of(plan)
    if manifest and not overwrite:
        if difference := _difference(manifest, _settings_for(manifest, plan)):
            raise StorageError(f"{folder} holds a checkpoint from {difference}. Use another --out, or --overwrite.")
        if manifest["format"] == FORMAT:  # the rest of what was given may have changed
            write_atomically(folder / _MANIFEST, _manifest(plan))
        return _unchecked_functions(plan, manifest)
    earlier = _fold_files(folder, manifest["settings"]) if manifest else []
    if strangers := [file.name for file in _fold_files(folder, settings) if file.exists() and file not in earlier]:
        raise StorageError(
            f"{folder} holds {listed(strangers)}, which no {_MANIFEST} accounts for. Use another --out, or remove it yourself."
        )
    with explained(folder):
        for file in earlier:
            file.unlink(missing_ok=True)
    write_atomically(folder / _MANIFEST, _manifest(plan))
    return []


def store_models(plan: Plan, models: list[Model], folder: Path) -> None:
    assert isinstance(plan.learner, OwnLearner)
    for fold, model in enumerate(models):
        plan.learner.store(model, Checkpoint.of_fold(folder, fold, Team()))


def replace_with(plan: Plan, models: list[Model], folder: Path, overwrite: bool) -> None:
    """A whole new fit takes the place of another, and of nothing else. The caller holds the lock."""
    manifest = read_manifest(folder)
    own = {folder / _MANIFEST, *_fold_files(folder, manifest["settings"])} if manifest else set()
    if folder.exists() and (not folder.is_dir() or not set(folder.iterdir()) <= own):
        raise StorageError(f"{folder} holds something other than a fit, and is left as it is. Choose another folder.")
    if (
        manifest
        and not overwrite
        and (folder.parent / RESULT_FILE).exists()
        and _difference(manifest, _settings_for(manifest, plan))
    ):
        raise StorageError(
            f"{folder.parent} holds the result of another fit, which would no longer match. Choose another folder, or pass overwrite=True."
        )
    with staged_folder(folder) as staged:
        store_models(plan, models, staged)
        write_atomically(staged / _MANIFEST, _manifest(plan))


def _stored_plan(
    folder: Path, manifest: Manifest, cohort: Cohort, policies: Mapping[str, Any], threads: int | None, backend: str
) -> Plan:
    settings, given = manifest["settings"], manifest["given"]
    if foreign := [
        name for name in (settings["learner"], settings["mechanism_learner"]) if name and name not in LEARNERS
    ]:
        raise StorageError(
            f"The fit in {folder} came from {foreign[0]}, whose models dltmle cannot store. Train again."
        )
    if unknown := [str(name) for name in policies if str(name) not in given["rules"]]:
        raise OptionError(
            f"The fit in {folder} has no policy '{unknown[0]}'. Its policies are {listed(given['rules'])}."
        )
    rules = given["rules"] | {str(name): rule for name, rule in policies.items()}
    advice = "A fit stores no code, so give a rule that was a function or a polars expression again: Fit.load(folder, cohort, policies={name: rule})."
    if missing := [name for name, rule in rules.items() if rule is None]:
        raise OptionError(f"The fit in {folder} lacks the rule of {listed(missing)}. {advice}")
    cohort = _as_fitted(cohort, manifest)
    if not _is_fitted_on(cohort, manifest):
        raise StorageError(
            f"The fit in {folder} is from {_difference(manifest, settings | {'data': ''})}. Give the cohort that it was trained on, read with the same options. New patients go to predict()."
        )
    names = (
        "learner",
        "mechanism_learner",
        "preset",
        "hyperparameters",
        "tune",
        "treatment_probability",
        "eligible",
        "trials",
        "folds",
        "repeats",
        "seed",
    )
    training = Training(
        **{name: settings[name] for name in names}, horizons=given["horizons"], threads=threads, backend=backend
    )
    bound = given["weight_bound"] and float(given["weight_bound"])
    request = Request(
        by=given["by"], rmst=given["rmst"], targeting=given["targeting"], weight_bound=bound, variance=given["variance"]
    )
    try:
        return Plan.of(cohort, rules, training, request)
    except PolicyError as error:
        raise PolicyError(f"{error} {advice}") from error


def load(
    path: Path, cohort: Cohort, policies: Mapping[str, Any], threads: int | None, backend: str
) -> tuple[Plan, list[Model], list[Notice]]:
    """`path` holds the fit's folder, or is it."""
    folder = path if (path / _MANIFEST).exists() else path / FOLDER
    if (manifest := read_manifest(folder)) is None:
        raise StorageError(f"{path} holds no fit. Fit.save writes one, and so does --out.")
    plan = _stored_plan(folder, manifest, require_cohort(cohort), policies, threads, backend)
    if difference := _difference(manifest, _settings_for(manifest, plan)):
        raise StorageError(f"The fit in {folder} is from {difference}.")
    assert isinstance(plan.learner, OwnLearner)
    models = []
    for fold in range(plan.fits):
        if (model := plan.learner.restore(plan.task, fold_context(plan, fold, folder))) is None:
            reason = " Before format 3, only the transformer's were kept." if manifest["format"] < 3 else ""
            raise StorageError(
                f"The fit in {folder} has no finished model for fold {fold + 1}.{reason} Run its job again."
            )
        models.append(model)
    return plan, models, _unchecked_functions(plan, manifest)
