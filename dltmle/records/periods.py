"""A row for each patient and period. Covariates and codes come only from days before the period's first."""

from __future__ import annotations

import numpy as np
import polars as pl
import pyarrow as pa

from dltmle.arrays import Flags, offsets_of
from dltmle.data.roles import ID
from dltmle.errors import DataError
from dltmle.records.code_sets import CodeSets, in_set
from dltmle.records.events import ALWAYS
from dltmle.records.protocol import Protocol
from dltmle.records.static_facts import Survey

BRIDGED = "dltmle:bridged"  # the period is treated only because a gap was closed
_DAY, _FIRST_DAY = pl.col("day"), pl.col("first_day")


def period_counts(patients: pl.DataFrame, protocol: Protocol) -> pl.Series:
    return (patients["days"] + protocol.period - 1) // protocol.period


def treatment_records(events: pl.DataFrame, sets: CodeSets, protocol: Protocol) -> pl.DataFrame:
    """With `until`, the last day that each covers."""
    until = pl.col("until") if "until" in events.columns else pl.lit(None, pl.Int32)
    if protocol.supply:
        until = until.fill_null(_DAY + protocol.supply - 1)
    return events.filter(in_set(sets.treatment)).select(ID, "day", "code", until=until)


def _nearest(
    rows: pl.DataFrame, records: pl.DataFrame, column: str, later: bool = False, same_day: bool = False
) -> pl.Series:
    """For each row, the column in the patient's last record before its first day, or else in the first that is `later`."""
    joined = rows.select(ID, "first_day").join_asof(
        records,
        left_on="first_day",
        right_on="day",
        by=ID,
        strategy="forward" if later else "backward",
        allow_exact_matches=same_day,
        check_sortedness=False,
    )
    return joined[column]


class Periods:
    def __init__(self, sets: CodeSets, survey: Survey, protocol: Protocol) -> None:
        self._sets, self._survey, self._protocol = sets, survey, protocol
        order = sets.codes.arg_sort().to_numpy()
        self._rank, self._in_order = order.argsort(), sets.codes.gather(order).to_arrow().cast(pa.large_string())

    def rows(self, patients: pl.DataFrame, events: pl.DataFrame) -> pl.DataFrame:
        """`patients` are in order, as `follow_up` gives them, and `events` has all of theirs."""
        counts, width = period_counts(patients, self._protocol), self._protocol.period
        rows = patients.with_columns(period=pl.int_ranges(1, counts + 1, dtype=pl.Int32)).explode("period")
        start = (pl.col("period") - 1) * width
        stop = pl.min_horizontal(start + width, "days")
        rows = rows.with_columns(
            (pl.col("outcome", "competing") & (stop == pl.col("days"))).cast(pl.Int8),
            start=start,
            stop=stop,
            first_day=pl.col("entry") + start,
            age=(pl.col("entry") - pl.col("birth")) / 365.25,
        )
        covered, bridged = self._cover(rows, events)
        static = (
            events.filter(_DAY.is_null())
            .group_by(ID)
            .agg(**{name: own.value for name, own in self._survey.facts.items()})
        )
        facts = rows.select(ID).join(static, ID, "left", maintain_order="left").drop(ID)
        facts = facts.with_columns(
            pl.col(name).fill_null(0) for name, own in self._survey.facts.items() if own.kind == "flag"
        )
        return rows.select(
            pl.col(ID).alias("id"),
            "period",
            "start",
            "stop",
            (covered | bridged).cast(pl.Int8).alias("treated"),
            "outcome",
            "competing",
            "age",
            *facts,
            *[self._covariate(rows, events, codes).alias(name) for name, codes in self._sets.covariates.items()],
            self._codes(patients, counts, events),
            bridged.alias(BRIDGED),
        )

    def _cover(self, rows: pl.DataFrame, events: pl.DataFrame) -> tuple[pl.Series, pl.Series]:
        """Whether a record of treatment covers each row's first day, and whether that day lies in a gap that is closed."""
        protocol, records = self._protocol, treatment_records(events, self._sets, self._protocol).sort(ID, "day")
        if (open_ended := records.filter(pl.col("until").is_null())).height:
            patient, _, code, _ = open_ended.row(0)
            raise DataError(
                f"{protocol.name} needs supply, the days that a record covers: that of '{self._sets.codes[code]}' for patient {patient} has no end of its own."
            )
        records = records.select(ID, "day", reach=pl.col("until").cum_max().over(ID), starts="day")
        reach, next_start = (
            _nearest(rows, records, "reach", same_day=True),
            _nearest(rows, records, "starts", later=True),
        )
        covered = (reach >= rows["first_day"]).fill_null(False)
        return covered, ~covered & (next_start - reach - 1 < protocol.gap).fill_null(False)

    def _covariate(self, rows: pl.DataFrame, events: pl.DataFrame, codes: Flags) -> pl.Series:
        """The last value. If no record of its codes has one, it is whether there has been a record."""
        records = events.filter(in_set(codes)).select(ID, _DAY.fill_null(ALWAYS), "moment", "value")
        if not self._survey.has_values[codes].any():
            firsts = records.group_by(ID).agg(_DAY.min(), seen=True)
            return _nearest(rows, firsts, "seen").is_not_null().cast(pl.Int8)
        return _nearest(rows, records.drop_nulls("value").sort(ID, "day", "moment", "value"), "value")

    def _codes(self, patients: pl.DataFrame, counts: pl.Series, events: pl.DataFrame) -> pl.Series:
        """Each period has the codes of the period before, and the first has all from before entry."""
        sets, offsets = self._sets, offsets_of(counts.to_numpy())
        places = patients.select(ID, "entry", count=counts, first_row=offsets[:-1])
        wanted = pl.when(_DAY.is_null()).then(in_set(self._survey.as_codes)).otherwise(in_set(sets.others))
        coded = events.select(ID, "day", "code").filter(wanted).join(places, ID)
        period = ((_DAY - pl.col("entry")) // self._protocol.period + 1).clip(0).fill_null(0)
        is_the_entry = _DAY.eq_missing(pl.col("entry")) & in_set(sets.entry)
        coded = coded.filter((period < pl.col("count")) & ~is_the_entry)
        rank = pl.lit(pl.Series(self._rank)).gather(pl.col("code"))
        cells = np.sort(coded.select((pl.col("first_row") + period) * len(self._rank) + rank).to_series().to_numpy())
        row, ranks = np.divmod(cells[np.diff(cells, prepend=-1) > 0], len(self._rank))
        lists = pa.LargeListArray.from_arrays(
            offsets_of(np.bincount(row, minlength=offsets[-1])), self._in_order.take(ranks)
        )
        return pl.Series("codes", lists)
