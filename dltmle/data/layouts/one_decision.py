"""One row for each patient, with one decision and no time."""

from __future__ import annotations

import polars as pl

from dltmle.data.layouts.long import LongLayout
from dltmle.data.roles import TIME, Roles
from dltmle.data.runs import FIRST
from dltmle.data.shards import Shards
from dltmle.errors import DataError

_OTHER_LAYOUTS = (
    "A long table needs --id and --time. For a wide one put {t} in the column names; for intervals give --start and "
    "--stop, or --follow-up, with --period."
)


class OneDecisionLayout(LongLayout):
    name = "one decision"
    labels = (1,)

    @staticmethod
    def claims(roles: Roles) -> bool:
        return not roles.time

    def prepare(self) -> None:
        if self.roles.period or self.roles.times:
            raise DataError(f"--period and --times need times. {_OTHER_LAYOUTS}")
        self.locate(self.roles.named())
        self.complaints.has_times = False
        message = "No time is named, so each row is read as one patient with one decision. For several rows a patient, add --id and --time."
        self.complaints.say("one_decision", message)

    def reshape(self, batch: pl.DataFrame) -> pl.DataFrame:
        return batch.with_columns(pl.lit(0.0).alias(TIME))

    def number_times(self, frame: pl.DataFrame) -> pl.DataFrame:
        return frame

    def find_periods(self, shards: Shards) -> int:
        shards.refuse(~FIRST, f"'{self.roles.id}' repeats: there is a second row", _OTHER_LAYOUTS)
        return super().find_periods(shards)
