"""Which column plays which part, and how the table is laid out."""

from __future__ import annotations

import codecs
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from fractions import Fraction
from typing import Any

from dltmle import limits
from dltmle.data.terms import as_one_text
from dltmle.data.widths import checked_period
from dltmle.errors import OptionError

# Columns that dltmle adds to the user's own.
ID, ROW, TIME, PERIOD, EXIT = (f"dltmle:{name}" for name in ("id", "row", "time", "period", "exit"))
LOST, ENDED, COMPETING = (f"dltmle:{name}" for name in ("lost", "ended", "competing"))
BEFORE_OUTCOME, AFTER_OUTCOME = 1, 2  # in ENDED: when in the period the study ended. It is 0 if it did not.
FRACTION = (
    "dltmle:fraction"  # how much of the period had passed at the event or the loss that ends a trajectory; else 1
)
RECURRED = "dltmle:recurred"  # the mean fraction of the period at which a row's recurrent events came; else 1
STARTS = "dltmle:starts"  # whether a trial starts in the row, once an eligibility rule has been applied

_LISTS = ("treatment", "baseline", "covariates", "codes", "categorical", "times", "treatment_times", "missing", "onset")
_ONE_COLUMN = (
    "id", "time", "start", "stop", "follow_up", "outcome", "censoring", "observed", "competing", "end_of_study", "weights",
    "cluster", "frequency",
)  # fmt: skip
_CHOICES = {
    "outcome_type": ("survival", "measured", "recurrent", None),
    "treatment_type": ("binary", "categorical", "continuous", None),
    "gaps": ("stop", "carry"),
    "decimal": (".", ",", None),
    "trials": ("first", "every", None),
}


def flag(option: str) -> str:
    return "--" + option.replace("_", "-")


def _is_one(value: Any) -> bool:
    return isinstance(value, str) or not isinstance(value, Iterable)


def checked_probability(given: Any) -> str | float:
    """--treatment-probability as a number, which may be written as 1/3, or else as the name of a column."""
    try:
        number = float(Fraction(given) if isinstance(given, str) else given)
    except (TypeError, ValueError, ZeroDivisionError, OverflowError):
        if isinstance(given, str) and given.strip():
            return given
        raise OptionError(
            f"--treatment-probability must be a number or the name of a column, not {given!r:.60}."
        ) from None
    if not 0 < number < 1:
        raise OptionError(f"--treatment-probability must lie between 0 and 1, such as 0.5, and {given} does not.")
    return number


@dataclass(frozen=True, kw_only=True)
class Roles:
    """The keywords of `Cohort.from_long` and its siblings. docs/input.md explains each."""

    treatment: tuple[str, ...] = ()
    outcome: str = ""
    id: str | None = None
    time: str | None = None
    baseline: tuple[str, ...] = ()
    covariates: tuple[str, ...] = ()
    codes: tuple[str, ...] = ()
    censoring: str | None = None
    observed: str | None = None
    competing: str | None = None
    competing_as_censoring: bool = False
    competing_value: float | None = None
    end_of_study: str | None = None
    weights: str | None = None
    cluster: str | None = None
    by: str | None = None
    outcome_type: str | None = None
    treatment_type: str | None = None
    treatment_times: tuple[str, ...] = ()
    times: tuple[str, ...] = ()
    start: str | None = None
    stop: str | None = None
    follow_up: str | None = None
    period: float | str | None = None
    gaps: str = "stop"
    categorical: tuple[str, ...] = ()
    decimal: str | None = None
    date_format: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    frequency: str | None = None
    final_status: bool = False
    missing: tuple[str, ...] = ()  # each COLUMN=VALUE
    treatment_probability: str | float | None = None
    onset: tuple[str, ...] = ()
    carry_treatment: bool = False
    outcome_at_visits: bool = False
    eligible: str | None = None  # this and `trials` are only kept, as defaults for the jobs on the cohort
    trials: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.missing, Mapping):
            several = {
                name: codes if isinstance(codes, list | tuple) else [codes] for name, codes in self.missing.items()
            }
            object.__setattr__(self, "missing", [f"{name}={code}" for name, codes in several.items() for code in codes])
        for name in _LISTS:
            value: Any = getattr(self, name)
            items: Iterable[Any] = () if value is None else [value] if _is_one(value) else value
            object.__setattr__(self, name, tuple(str(item) for item in items))
        for name in _ONE_COLUMN:
            if not isinstance(value := getattr(self, name), str | None):
                raise OptionError(f"{flag(name)} takes the name of one column, and not {value!r:.60}.")
        object.__setattr__(self, "by", as_one_text("--by", self.by))
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise OptionError(f"{flag(name)} must be {' or '.join(repr(c) for c in choices if c)}.")
        for name in ("treatment", "outcome"):
            if not getattr(self, name):
                raise OptionError(f"Name the {name} column with {flag(name)}.")
        limits.enforce(len(self.baseline + self.covariates), limits.COLUMNS, "Covariates", "Choose fewer.")
        if both := [name for name in self.codes if name in self.categorical]:
            raise OptionError(
                f"'{both[0]}' is in both --codes and --categorical. Codes are always read as they are written."
            )
        if self.censoring and self.observed:
            raise OptionError("--censoring and --observed are two codings of one thing. Give only one.")
        if self.competing_as_censoring and self.competing_value is not None:
            raise OptionError("Give either --competing-as-censoring or --competing-value, not both.")
        if (self.competing_as_censoring or self.competing_value is not None) and not self.competing:
            raise OptionError("--competing-as-censoring and --competing-value need the column: add --competing.")
        if self.competing_value is not None and not abs(self.competing_value) < 1e150:
            raise OptionError(f"--competing-value must be a finite number, not {self.competing_value}.")
        if self.recurrent and self.competing_value is not None:
            raise OptionError(
                "A recurrent outcome's count stays as it is after the competing event. Leave --competing-value out."
            )
        if self.eligible is not None and not isinstance(self.eligible, str):
            raise OptionError(f"--eligible must be a rule as text, such as 'age >= 65', and not {self.eligible!r:.60}.")
        self._check_onsets()
        if self.outcome_at_visits and (self.final_status or not (self.time and self.follow_up)):
            raise OptionError("--outcome-at-visits needs --time and --follow-up, and no --final-status.")
        if self.period is not None:
            object.__setattr__(self, "period", checked_period(self.period))
        if self.treatment_probability is not None:
            object.__setattr__(self, "treatment_probability", checked_probability(self.treatment_probability))
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except LookupError:
                raise OptionError(
                    f"--encoding {self.encoding} is not a text encoding. Common ones are utf-8, cp1252, cp932 and gb18030."
                ) from None
        self._refuse_conflicts()

    def given(self) -> dict[str, Any]:
        """The options that differ from their defaults."""
        changed = {
            field.name: getattr(self, field.name)
            for field in fields(self)
            if getattr(self, field.name) is not field.default
        }
        return {
            name: list(value) if isinstance(value, tuple) else value for name, value in changed.items() if value != ()
        }

    def named(self) -> list[tuple[str, str]]:
        """Every (option, column) pair."""
        options = "id time start stop follow_up treatment outcome censoring observed competing end_of_study"
        pairs = []
        for option in (*options.split(), "covariates", "codes", "baseline", "weights", "cluster", "by", "frequency"):
            value = getattr(self, option)
            pairs += [(option, column) for column in (value if isinstance(value, tuple) else [value]) if column]
        if self.probability_column:
            pairs.append(("treatment_probability", self.probability_column))
        return pairs

    @property
    def recurrent(self) -> bool:
        return self.outcome_type == "recurrent"

    @property
    def probability_column(self) -> str | None:
        """The column of known treatment probabilities, unless it is read anyway, to adjust for."""
        name = self.treatment_probability
        return name if isinstance(name, str) and name not in (*self.baseline, *self.covariates) else None

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for _, column in self.named()))

    @property
    def varying(self) -> list[str]:
        """The columns that take a new value in each period."""
        flags = (self.censoring, self.observed, self.competing, self.end_of_study)
        return [*self.treatment, self.outcome, *self.covariates, *self.codes, *[column for column in flags if column]]

    def _check_onsets(self) -> None:
        if self.onset and not (self.follow_up or self.stop):
            raise OptionError("--onset needs --follow-up, or --start and --stop, with --period.")
        for name in self.onset:
            if name not in (*self.treatment, *self.covariates) or name in self.categorical:
                raise OptionError(
                    f"'{name}' (--onset) must also be in --treatment or --covariates, and not in --categorical."
                )

    def _refuse_conflicts(self) -> None:
        seen: dict[str, str] = {}
        for option, column in self.named():
            if column == "*" or (column[0], column[-1]) == ("^", "$") or column.startswith("dltmle:"):
                raise OptionError(f"The name '{column}' ({flag(option)}) is reserved. Rename that column.")
            earlier = seen.setdefault(column, option)
            shareable = option in ("weights", "cluster", "by") and earlier in ("baseline", "weights", "cluster", "by")
            if (
                earlier != option
                and not shareable
                and (option, earlier) not in {("cluster", "id"), ("covariates", "time")}
            ):
                raise OptionError(
                    f"'{column}' is given as both {flag(earlier)} and {flag(option)}. It can have only one of those roles."
                )
        for option in ("treatment", "baseline", "covariates", "codes"):
            columns = getattr(self, option)
            if len(set(columns)) < len(columns):
                twice = next(column for column in columns if columns.count(column) > 1)
                raise OptionError(f"'{twice}' is listed twice in {flag(option)}.")
