"""How dltmle speaks up: errors for input that it refuses, and notices for what the user should know."""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from typing import Any


class InputError(ValueError):
    """Data, a rule or a setting cannot be used. The message says what, where, and what to do."""


class DltmleWarning(UserWarning):
    """A result needs care. The message starts with the code that `Result.warnings` holds."""


@dataclass(frozen=True)
class Notice:
    code: str
    message: str


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: Any, most: int = 8) -> str:
    words = [str(item) for item in items]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def optional(module: str, extra: str, purpose: str) -> Any:
    """Imports a module that comes with one of the package's extras."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        advice = f'Run pip install ".[{extra}]" in your dltmle checkout'
        raise InputError(f"{purpose} needs {error.name}, which is not installed. {advice}.") from error
