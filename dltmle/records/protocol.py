"""A protocol: which codes mean entry, treatment and outcome, and how long a period is. docs/records.md explains each key."""

from __future__ import annotations

import difflib
import os
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from dltmle import limits
from dltmle.errors import OptionError, listed

FORMAT = 1
COLUMNS = (
    "id",
    "period",
    "start",
    "stop",
    "treated",
    "outcome",
    "competing",
    "age",
    "codes",
)  # that the table has anyway
_MOST_DAYS = 100_000
# The least and the default of each whole number. Those with no default are required, but for `supply`.
_NUMBERS = {"period": (1, None), "periods": (1, None), "lookback": (0, 0), "gap": (0, 0), "supply": (1, None)}
SETS = ("entry", "exclude", "treatment", "outcome", "competing", "end")
_REQUIRED = ("period", "periods", "entry", "treatment", "outcome")


@dataclass(frozen=True)
class Protocol:
    name: str  # for messages
    period: int  # days, as are all but `periods`
    periods: int
    lookback: int
    gap: int
    supply: int | None
    sets: dict[str, tuple[str, ...]]  # those that were given, by their keys
    covariates: dict[str, tuple[str, ...]]


def _codes(name: str, key: str, given: Any) -> tuple[str, ...]:
    items = given if isinstance(given, list | tuple) else [given]
    if not all((isinstance(own, str) and own.strip()) or type(own) is int for own in items):
        raise OptionError(
            f'{name}: {key} must be a list of codes, such as ["DX/E11*"] or [201826], and not {given!r:.60}.'
        )
    return tuple(dict.fromkeys(str(own).strip() for own in items))


def _number(name: str, key: str, given: Any) -> Any:
    least, default = _NUMBERS[key]
    most = limits.PERIODS if key == "periods" else _MOST_DAYS
    if given is None:
        return default
    if type(given) not in (int, float) or not least <= given <= most or given % 1:
        unit = "" if key == "periods" else " of days"
        raise OptionError(
            f"{name}: {key} must be a whole number{unit} from {least} to {most:,}, and not {given!r:.60}."
        )
    return int(given)


def _covariates(name: str, given: Any) -> dict[str, tuple[str, ...]]:
    if not isinstance(given, Mapping):
        raise OptionError(f'{name}: [covariates] must be a table of names and codes, such as ldl = ["LAB/LDL"].')
    taken = set(COLUMNS)
    for column, codes in given.items():
        if column in (*_NUMBERS, *SETS) and column not in COLUMNS:
            raise OptionError(f"{name}: '{column}' stands under [covariates]. Move it above that line.")
        if not re.fullmatch(r"\w([\w .-]*\w)?", str(column)) or column.casefold() in taken:
            raise OptionError(
                f"{name}: '{column}' cannot name a covariate. Use letters, digits and underscores, and none of {listed(COLUMNS, 9)}."
            )
        if not _codes(name, f"the covariate '{column}'", codes):
            raise OptionError(f"{name}: the covariate '{column}' has no codes.")
        taken.add(column.casefold())
    return {column: _codes(name, column, codes) for column, codes in given.items()}


def read_protocol(given: str | os.PathLike[str] | Mapping[str, Any]) -> Protocol:
    if isinstance(given, Mapping):
        name, document = "The protocol", dict(given)
    else:
        name = os.fspath(given)
        try:
            document = tomllib.loads(Path(given).read_text(encoding="utf-8-sig"))
        except (OSError, ValueError) as error:
            raise OptionError(f"Cannot read the protocol {name}: {error}.") from error
    if document.pop("format", FORMAT) != FORMAT:
        raise OptionError(f"{name} has a protocol format that this dltmle does not know. Upgrade.")
    keys = [*_NUMBERS, *SETS, "covariates"]
    for key in document:
        if key not in keys:
            close = difflib.get_close_matches(str(key), keys, 1)
            hint = f"Did you mean '{close[0]}'?" if close else f"The keys are {listed(keys, 12)}."
            raise OptionError(f"{name}: '{key}' is not a key of a protocol. {hint}")
    covariates = _covariates(name, document.get("covariates", {}))
    sets = {key: codes for key in SETS if (codes := _codes(name, key, document.get(key, [])))}
    numbers = {key: _number(name, key, document.get(key)) for key in _NUMBERS}
    if missing := [key for key in _REQUIRED if not (sets.get(key) or numbers.get(key))]:
        raise OptionError(f"{name} needs {listed(missing)}.")
    if numbers["period"] * numbers["periods"] > _MOST_DAYS:
        raise OptionError(f"{name}: period times periods is over {_MOST_DAYS:,} days.")
    return Protocol(name, **numbers, sets=sets, covariates=covariates)
