"""Deep LTMLE on fused native kernels: risk curves under treatment policies, with intervals.

Each name is imported when it is first used, so that `dltmle.ops` and `dltmle --help` load only what they need.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from dltmle._version import __version__
from dltmle.runtime import forks as _forks  # noqa: F401  (it has to be there before a fork, to notice one)

if TYPE_CHECKING:
    from dltmle import learners, nn, ops, simulate
    from dltmle.compat import example_dgp, fit, tune
    from dltmle.data.cohort import Cohort
    from dltmle.errors import (
        DataError,
        DiskFullError,
        DltmleWarning,
        FitError,
        InputError,
        LimitError,
        MissingExtraError,
        OptionError,
        PolicyError,
        StorageError,
    )
    from dltmle.inference.delta import Estimate
    from dltmle.job.fit import Fit
    from dltmle.job.outside import target
    from dltmle.job.pooling import pool
    from dltmle.job.result import Result
    from dltmle.job.run import estimate, train
    from dltmle.records.extraction import Extraction, extract

_ERRORS = (
    "DataError", "DiskFullError", "DltmleWarning", "FitError", "InputError", "LimitError", "MissingExtraError",
    "OptionError", "PolicyError", "StorageError",
)  # fmt: skip
_HOMES = {
    **dict.fromkeys(_ERRORS, "errors"),
    **dict.fromkeys(("example_dgp", "fit", "tune"), "compat"),
    "Cohort": "data.cohort",
    **dict.fromkeys(("Extraction", "extract"), "records.extraction"),
    "Estimate": "inference.delta",
    "Fit": "job.fit",
    "Result": "job.result",
    "estimate": "job.run",
    "pool": "job.pooling",
    "target": "job.outside",
    "train": "job.run",
}
__all__ = [
    "Cohort", "DataError", "DiskFullError", "DltmleWarning", "Estimate", "Extraction", "Fit", "FitError", "InputError", "LimitError",
    "MissingExtraError", "OptionError", "PolicyError", "Result", "StorageError", "__version__", "estimate", "example_dgp",
    "extract", "fit", "learners", "nn", "ops", "pool", "simulate", "target", "train", "tune",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"dltmle.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"dltmle.{name}")
    raise AttributeError(f"module 'dltmle' has no attribute '{name}'")


def __dir__() -> list[str]:
    return __all__
