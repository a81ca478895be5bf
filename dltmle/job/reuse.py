"""Decides whether the fit in an output folder belongs to this job."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from dltmle.data.cohort import Cohort
from dltmle.data.migration import as_fitted_in_format_1
from dltmle.errors import InputError, Notice, listed
from dltmle.runtime.checkpoint import read_fit

FOLDER = "fit"


def cohort_for(cohort: Cohort, out: Path | None, overwrite: bool) -> Cohort:
    """The cohort as the fit in `out` saw it. A fit of format 1 means something only with that format's features."""
    try:
        stored = read_fit(out / FOLDER) if out and not overwrite and isinstance(cohort, Cohort) else None
    except InputError:  # claiming the folder reports it
        return cohort
    if stored is None or stored["format"] > 1:
        return cohort
    schema, shards = as_fitted_in_format_1(cohort._schema, cohort._shards, stored["settings"]["data"])
    if schema == cohort._schema:
        return cohort
    roles = ("treatments", "baseline", "covariates")
    recoded = [
        new.name
        for role in roles
        for new, old in zip(getattr(cohort._schema, role), getattr(schema, role), strict=True)
        if new != old
    ]
    if recoded:
        notice = Notice(
            "old_fit",
            f"The fit that is reused is of format 1. It saw {listed(recoded)} only as standardized numbers, not by rank or by level, and may not adjust for them. --overwrite fits again.",
        )
        schema = replace(schema, warnings=[*schema.warnings, notice])
    return Cohort(schema, shards, cohort._origin)


def check_same_fit(stored: dict[str, Any], settings: dict[str, Any], folder: Path) -> None:
    """`settings` has the keys of every format, and the stored fit is held to those of its own."""
    for name, was in stored["settings"].items():
        now = settings.get(name)
        if was == now or (stored["format"] > 1 and name == "policies"):
            continue
        if name == "data":
            reason = (
                "other data" if stored["format"] > 1 else "other data, or from data that are now read in another way"
            )
        elif name == "features":
            reason = "other data: the same values, with other labels or read as other types"
        elif name == "assignments" and [policy for policy, _ in was] == [policy for policy, _ in now or ()]:
            changed = next(policy for (policy, old), (_, new) in zip(was, now or (), strict=True) if old != new)
            reason = f"other settings: the policy '{changed}' assigned other treatments then"
        elif name == "assignments":
            reason = f"other settings: policies was {stored['settings']['policies']}, and is now {settings['policies']}"
        else:
            reason = f"other settings: {name} was {was}, and is now {now}"
        raise InputError(f"{folder} holds a checkpoint from {reason}. Use another --out, or --overwrite.")
