"""What a result answers, in the terms that its tables and its report use."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import polars as pl

from dltmle.errors import OptionError, listed


@dataclass(frozen=True)
class Question:
    """What was estimated. Results store it."""

    policies: list[str]
    rules: list[str]
    times: list[Any]  # every period's label, up to the last horizon
    horizons: list[int]  # periods, from 0
    time_name: str = "period"
    outcome: str = "outcome"
    treatment: str = "treatment"
    survival: bool = True
    competing: str | None = None  # an event that ends follow-up and is not censoring
    censored: bool = False
    low: float = 0.0  # the outcome is low + span * (the scale that was fitted)
    span: float = 1.0
    period_width: float = 1.0
    by: str | None = None
    clustered: bool = False
    ends: list[float] | None = None  # the time from entry to the end of every period; by default 1, 2 and so on
    numbers: list[float | None] | None = None  # the value that each member of a family of policies was made with
    level: float = 0.95  # of intervals and bands
    cuts_intervals: bool = True  # at the ends of their parameter's range, which results before format 4 did not
    bands_by_tail: bool = True  # before format 6, Student's t widened a band only in proportion to the intervals
    leans_differences: bool = False  # of two risks: their intervals are otherwise symmetric
    recurrent: bool = False  # the outcome is the number of events by the horizon
    trials: str | None = None  # first or every, if time counts from when a patient is eligible
    groups_in_words: bool = False  # a subgroup's label says what it is by, and is not just a value

    @property
    def never_falls(self) -> bool:
        return self.survival or self.recurrent

    @property
    def scale(self) -> str:
        """On which an estimate's interval is symmetric."""
        return "logit" if self.is_risk else "log" if self.recurrent else "linear"

    @property
    def is_risk(self) -> bool:
        return (self.low, self.span) == (0, 1)

    @property
    def horizon_labels(self) -> list[Any]:
        return [self.times[period] for period in self.horizons]

    @property
    def horizon_type(self) -> pl.DataType:
        return pl.Series(self.horizon_labels, strict=False).dtype

    def group_text(self, label: Any) -> str:
        return str(label) if self.groups_in_words else f"{self.by} = {label}"

    def position_of(self, policy: str) -> int:
        if policy not in self.policies:
            raise OptionError(f"There is no policy '{policy}'. The policies are {listed(self.policies)}.")
        return self.policies.index(policy)
