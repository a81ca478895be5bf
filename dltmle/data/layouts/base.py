"""What all layouts share: the steps from a table's rows to periods."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from dltmle import limits
from dltmle.arrays import Floats
from dltmle.data.clock import Clock
from dltmle.data.complaints import Complaints
from dltmle.data.final_status import keep_final_status
from dltmle.data.named import NamedColumns
from dltmle.data.readers.table import Table
from dltmle.data.roles import TIME, Roles
from dltmle.data.runs import in_order
from dltmle.data.shards import Shards
from dltmle.runtime.team import Team

_SAMPLE_ROWS = 500_000


@dataclass(frozen=True)
class Calendar:
    """The periods, as results name them."""

    name: str
    labels: list[Any]
    ends: list[float]  # the time from entry to the end of each


class Layout(NamedColumns, ABC):
    name: str
    growth = 1  # working rows for each row of the table, before `find_periods`
    outcome_at_end = False  # whether the layout itself says that the outcome is seen once, in the last period

    def __init__(self, table: Table, roles: Roles, complaints: Complaints) -> None:
        super().__init__(table, roles, complaints)
        self.time_columns: list[str] = []
        self.clock = Clock()
        self.prepare()
        complaints.time_name = self.time_columns[0] if self.time_columns else "t"

    @staticmethod
    @abstractmethod
    def claims(roles: Roles) -> bool: ...

    @abstractmethod
    def prepare(self) -> None:
        """Checks the options, and fills `sources` and `time_columns`."""

    @abstractmethod
    def number_times(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Makes TIME a number, from the typed time column."""

    @abstractmethod
    def find_periods(self, shards: Shards) -> int:
        """Decides what a period is, from all of the typed rows. Returns about how many patient-periods they make."""

    @abstractmethod
    def to_periods(self, frame: pl.DataFrame, survival: bool, unexplained_loss: int) -> pl.DataFrame:
        """One row for each patient and period, with PERIOD, which is 0 in each patient's first row."""

    @abstractmethod
    def calendar(self, shards: Shards, periods: int) -> Calendar: ...

    def label(self, time: float) -> Any:
        """A value of TIME as the table wrote it."""
        return self.clock.label(time)

    def reshape(self, batch: pl.DataFrame) -> pl.DataFrame:
        """Adds TIME, as the table has it."""
        return batch.with_columns(pl.col(self.time_columns[0]).alias(TIME))

    def sorted(self, frame: pl.DataFrame) -> pl.DataFrame:
        return in_order(frame, TIME)

    def tidied(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Of rows that have just been typed and sorted."""
        return frame

    def place_outcomes(self, shards: Shards, events: pl.Expr) -> Shards:
        """Puts each outcome in the row that it ends. `events` is how many a row stands for."""
        return keep_final_status(shards, self.roles, self.complaints, events) if self.roles.final_status else shards

    def table_rows(self) -> pl.Expr:
        """How many rows of the table each working row answers for."""
        return pl.lit(1)

    def batches(self, readers: Team) -> Iterator[pl.DataFrame]:
        """Tidied working rows, with ID, ROW and TIME."""
        return map(self.reshape, self.rows(readers))

    def check_periods(self, count: int) -> None:
        limits.enforce(count, limits.PERIODS, f"{self.table.name}: periods", "Use longer periods, with --period.")

    def warn_of_late_entry(self, counted_as: str) -> None:
        self.complaints.say(
            "staggered_entry",
            f"Patients enter at different times, and the clock restarts at each one's first row: horizons count {counted_as} since entry. They are not times on the table's own scale, such as age or time since diagnosis, and late entry is not treated as left truncation.",
            warn=True,
        )


def sample_of(shards: Shards, *columns: pl.Expr) -> list[Floats]:
    """These expressions over the first rows of each shard, which are those of a random set of patients."""
    names = [str(index) for index in range(len(columns))]
    rows = max(1000, _SAMPLE_ROWS // len(shards))
    named = dict(zip(names, columns, strict=True))
    parts = shards.each(lambda frame: frame.select(**named).head(rows).cast(pl.Float64).to_numpy().copy())
    return list(np.vstack(parts).T)
