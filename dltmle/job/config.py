"""Study files: TOML that holds any option of the command line."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from dltmle.errors import OptionError
from dltmle.runtime.ownership import STUDY_FILE

FORMAT = 1
_PATHS = ("data", "out", "json")


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise OptionError(f"Cannot read {path} as TOML: {error}.") from error


def read_config(path: Path) -> dict[str, Any]:
    """Options by their names with underscores. Paths are taken from the file's own folder."""
    options = {name.replace("-", "_"): value for name, value in read_toml(path).items()}
    if options.pop("format", FORMAT) not in range(1, FORMAT + 1):
        raise OptionError(f"{path} has a study format that this dltmle does not know. Upgrade.")
    if "policies" in options:
        options["policy"] = options.pop("policies")
    return options | {
        name: str(path.parent / os.path.expanduser(str(options[name])))
        for name in _PATHS
        if options.get(name, "-") != "-"
    }


def plain_value(value: Any) -> Any:
    """The value as TOML and JSON can hold it, or a TypeError."""
    if isinstance(value, Mapping):
        return {str(key): plain_value(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray | range):
        return [plain_value(item) for item in value]
    value = value.item() if isinstance(value, np.generic) else value
    if not isinstance(value, str | int | float):
        raise TypeError(f"{value!r} has no form in TOML")
    return value


def config_text(options: Mapping[str, Any]) -> str | None:
    """The study file that repeats a run, or None if its data, a rule or its learner exists only in Python."""
    import tomli_w

    try:
        given = {
            name: plain_value(value) for name, value in options.items() if value is not None and value is not False
        }
    except TypeError:
        return None
    given = {name: value for name, value in given.items() if value not in ([], {})}
    return (
        f"# Repeat this run with: dltmle estimate --config {STUDY_FILE}\n" + tomli_w.dumps({"format": FORMAT, **given})
        if "data" in given
        else None
    )
