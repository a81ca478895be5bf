"""How dltmle speaks up: errors for input that it refuses, and notices for what the user should know."""

from __future__ import annotations

import importlib
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any


class InputError(ValueError):
    """Anything that dltmle refuses. The message says what, where, and what to do, and the subclass which kind it is."""


class DataError(InputError):
    """A table cannot be read, or holds something that cannot be used."""


class PolicyError(InputError):
    """A policy's rule does not parse, or cannot be applied to these patients."""


class OptionError(InputError):
    """An option or an argument is wrong, or does not go with another."""


class LimitError(InputError):
    """The input is larger than dltmle takes."""


class FitError(InputError):
    """A learner failed, or its predictions cannot be used."""


class StorageError(InputError):
    """A file or folder cannot be written or replaced, or what is stored there cannot be used for this job."""


class DiskFullError(StorageError):
    """There is no room for a file. The same job can be run again once there is."""


class MissingExtraError(InputError):
    """An optional package is not installed."""


class LostRankError(RuntimeError):
    """Another rank died or cannot be reached."""


class DltmleWarning(UserWarning):
    """A result needs care. The message starts with the code that `Result.warnings` holds."""


@dataclass(frozen=True)
class Notice:
    code: str
    message: str


def warn(notices: Iterable[Notice]) -> None:
    """Raises warnings at the user's call of the function that calls this."""
    for notice in notices:
        warnings.warn(f"{notice.code}: {notice.message}", DltmleWarning, stacklevel=3)


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Any, most: int = 8) -> str:
    words = [word if len(word) <= 200 else word[:200] + "..." for word in map(str, items)]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def printable(text: str) -> str:
    """Text from a file must not reach a terminal as control codes, and XML has no form for those or for non-characters."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", lambda match: repr(match[0])[1:-1], text)


def optional(module: str, extra: str, purpose: str) -> Any:
    """Imports a module that comes with one of the package's extras."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        advice = f'Run pip install ".[{extra}]" in your dltmle checkout'
        raise MissingExtraError(f"{purpose} needs {error.name}, which is not installed. {advice}.") from error
