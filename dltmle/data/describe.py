"""Describes the columns of a finished cohort, and reports the values in them that need care."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from dltmle.data.coding import choose_coding
from dltmle.data.complaints import Complaints, tidy_number
from dltmle.data.missing_codes import likely_codes, missing_option
from dltmle.data.roles import Roles
from dltmle.data.runs import FIRST
from dltmle.data.schema import FEW_LEVELS, Column, describe_columns, treatment_levels
from dltmle.data.shards import Shards
from dltmle.errors import DataError, counted, listed

_SAMPLE_ROWS, _SAMPLE_CELLS = 100_000, 20_000_000
_MOST_LABELLED_LEVELS = 100
_NO_EVENT = re.compile(r"(alive|living|surviv|censor|no\b|not\b|none)", re.IGNORECASE)


@dataclass(frozen=True)
class Columns:
    outcome: Column
    treatments: list[Column]
    baseline: list[Column]
    covariates: list[Column]

    @property
    def treatment_type(self) -> str:
        sizes = [len(column.levels or ()) for column in self.treatments]
        return "continuous" if 0 in sizes else "binary" if sizes == [2] else "categorical"


def with_codings(shards: Shards, columns: list[Column], once_each: bool = False) -> list[Column]:
    """The columns, with a coding for each number that is skewed or holds wild values."""
    names = [column.name for column in columns if column.levels is None and column.sd]
    if not names:
        return columns
    size, rng = min(_SAMPLE_ROWS, _SAMPLE_CELLS // len(names)) // len(shards) + 1, np.random.default_rng(0)
    heights = shards.select(FIRST.sum() if once_each else pl.len()).to_series()
    chosen = [np.arange(rows) if rows <= size else np.sort(rng.choice(rows, size, replace=False)) for rows in heights]

    def sample_of(index: int) -> pl.DataFrame:
        frame = shards.loaders[index]()
        rows = frame.select(FIRST.arg_true()).to_series().to_numpy()[chosen[index]] if once_each else chosen[index]
        return frame.select(names)[rows]

    sample = pl.concat(shards.by_position(sample_of))

    def coded(column: Column) -> Column:
        values = sample[column.name].drop_nulls().to_numpy().astype(float)
        return replace(column, coding=choose_coding(values, column.mean, column.sd, column.low, column.high))

    return [coded(column) if column.name in names else column for column in columns]


def report_codings(shards: Shards, columns: list[Column], complaints: Complaints, once_each: bool = False) -> None:
    coded = [(column, column.coding) for column in columns if column.coding]

    def tally(shard: pl.DataFrame) -> None:
        frame = shard.filter(FIRST) if once_each else shard
        for column, coding in coded:
            value, name, count = pl.col(column.name), column.name, "{patients}" if once_each else "{rows}"
            is_code = value.cast(pl.Float64).is_in(coding.codes)
            complaints.tally(
                frame,
                is_code,
                "missing_code",
                f"'{name}' is {listed(map(tidy_number, coding.codes))} in {count} (first: {{first}}), far from its other values. The models give that an indicator of its own, but rules read it as a number. If it stands for unknown, add {missing_option(name, coding.codes)}",
            )
            complaints.tally(
                frame,
                ~is_code & ~value.is_between(coding.low, coding.high),
                "clipped_values",
                f"'{name}' runs from {column.low:.6g} to {column.high:.6g}, with extreme values in {count} (first: {{first}}). The models see it clipped to between {max(coding.low, column.low):.6g} and {min(coding.high, column.high):.6g}, and by its rank. Check those values.",
            )

    if coded:
        shards.each(tally)
    for column, coding in coded:
        if coding.gap:
            complaints.say(
                "split_values",
                f"'{column.name}' has many values up to {coding.gap[0]:.6g}, many from {coding.gap[1]:.6g} on, and none between. If it mixes two units, convert one. If a number stands for unknown, name it with --missing.",
                warn=True,
            )
    if coded:
        names = listed(f"'{column.name}'" for column, _ in coded)
        complaints.say("ranked", f"Skewed or with extreme values, and so given to the models by rank as well: {names}.")


class _Describer:
    def __init__(
        self, shards: Shards, kinds: dict[str, str], labels: Mapping[str, Mapping[float, str]], complaints: Complaints
    ) -> None:
        self.shards, self.kinds, self.labels, self.complaints = shards, kinds, labels, complaints

    def plainly(self, names: Iterable[str], once_each: bool = False) -> list[Column]:
        return describe_columns(self.shards, {name: self.kinds[name] for name in names}, once_each)

    def labelled_levels(self, column: Column, anyway: int = 2) -> list[float] | None:
        """The codes of a column whose file labels every one of them. Labels on only some mark special values.

        A column of up to `anyway` values is read the same with labels and without.
        """
        if column.kind != "number" or column.name not in self.labels:
            return None
        name, labels = column.name, self.labels[column.name]
        number = pl.col(name).cast(pl.Float64)
        values = self.shards.distinct(number, _MOST_LABELLED_LEVELS + 1)
        labelled = self.shards.distinct(number.filter(number.is_in(list(labels))))
        legend = listed(f"{tidy_number(value)} = {labels[value]}" for value in sorted(labelled))
        unnamed = not labels and all(value % 1 == 0 for value in values)
        if len(values) <= anyway:
            if labelled:
                self.complaints.say("value_labels", f"In '{name}', {legend}.")
        elif len(values) <= _MOST_LABELLED_LEVELS and (unnamed or len(labelled) == len(values)):
            self.complaints.say(
                "value_labels",
                f"'{name}' holds labelled codes ({legend or 'as a factor, or by a SAS format'}), so they are read as categories and not as a quantity. Rules still name them by their numbers. If one means unknown, name it with --missing.",
                warn=True,
            )
            return sorted(values)
        elif labelled or not labels:
            self.complaints.say(
                "value_labels",
                f"'{name}' is read as a quantity, but the file labels some of its values ({legend or 'as a factor, or by a SAS format'}). If they stand for unknown, name them with --missing {name}=VALUE. If all are codes, add --categorical {name}",
                warn=True,
            )
        return None

    def adjusters(self, names: Iterable[str], once_each: bool) -> list[Column]:
        columns = [
            replace(column, levels=column.levels if column.is_text else self.labelled_levels(column))
            for column in self.plainly(names, once_each)
        ]
        columns = with_codings(self.shards, columns, once_each)
        report_codings(self.shards, columns, self.complaints, once_each)
        return columns

    def treatments(self, roles: Roles) -> list[Column]:
        columns = []
        for column in self.plainly(roles.treatment):
            declared = roles.treatment_type or ("categorical" if self.labelled_levels(column, FEW_LEVELS) else None)
            levels = treatment_levels(self.shards, column, declared, self.complaints.source)
            if levels and not column.is_text and (codes := likely_codes(np.array(levels))):
                self.complaints.say(
                    "missing_code",
                    f"The treatment '{column.name}' takes the values {listed(map(tidy_number, levels))}, and each is read as a level. If {listed(map(tidy_number, codes))} stands for unknown, add {missing_option(column.name, codes)}",
                    warn=True,
                )
            columns.append(replace(column, levels=levels))
        columns = with_codings(self.shards, columns)
        report_codings(self.shards, columns, self.complaints)
        return columns

    def outcome(self, roles: Roles) -> Column:
        """Its coding serves only as history. The outcome itself is never clipped, so a wild value moves the answer."""
        (column,) = with_codings(self.shards, self.plainly([roles.outcome]))
        name, coding, value = column.name, column.coding, pl.col(column.name)
        labelled = [
            f"{tidy_number(code)} = {label}"
            for code, label in self.labels.get(name, {}).items()
            if column.low <= code <= column.high
        ]
        if labelled and column.kind == "number" and (column.low, column.high) != (0, 1) and column.sd:
            self.complaints.say(
                "value_labels",
                f"The outcome '{name}' holds labelled codes ({listed(labelled)}), and the answer is their mean. For the chance of one, use a condition such as --outcome '{name} = {labelled[-1].partition(' ')[0]}'",
                warn=True,
            )
        one = self.labels.get(name, {}).get(1.0, "")
        if column.kind == "number" and column.high <= 1 and _NO_EVENT.match(one):
            message = f"The answer is the chance that '{name}' is 1, which the file labels '{one}'. For the opposite, use --outcome '{name} = 0'"
            self.complaints.say("value_labels", message, warn=True)
        if coding and coding.codes and not roles.outcome_type:
            advice = f"If that stands for unknown, add {missing_option(name, coding.codes)} to read it as blank. If it is a true value, add --outcome-type measured"
            problem = f"the outcome '{name}' is far from its other values, at"
            self.shards.refuse(value.is_in(coding.codes), problem, advice, name)
        if coding and not roles.recurrent:
            message = f"The outcome '{name}' runs from {column.low:.6g} to {column.high:.6g}, with extreme values in {{rows}} (first: {{first}}). They count in the mean as they are. Check them."
            extreme = ~value.is_between(coding.low, coding.high)
            self.shards.each(lambda frame: self.complaints.tally(frame, extreme, "extreme_outcome", message))
        return column


def describe(
    shards: Shards,
    roles: Roles,
    kinds: dict[str, str],
    labels: Mapping[str, Mapping[float, str]],
    complaints: Complaints,
) -> Columns:
    """`labels` are those that the file gave to each column's codes."""
    if kinds[roles.outcome] == "date":
        raise DataError(
            f"{complaints.source}: the outcome '{roles.outcome}' holds dates. For the event that they date, use --outcome '{roles.outcome} is not null' with a follow-up time that ends at it."
        )
    describer = _Describer(shards, kinds, labels, complaints)
    treatments = describer.treatments(roles)
    # A subgroup's estimate needs models that know the subgroup.
    baseline = describer.adjusters(dict.fromkeys([*roles.baseline, *filter(None, [roles.by])]), once_each=True)
    covariates = describer.adjusters(roles.covariates, once_each=False)
    if blanks := [f"'{column.name}' in {counted(column.blanks, 'row')}" for column in covariates if column.blanks]:
        complaints.say(
            "missing_covariates",
            f"Blank covariates: {listed(blanks)}. The last value is carried forward, with an indicator and the time since it was measured.",
            warn=True,
        )
    if blanks := [f"'{column.name}' for {counted(column.blanks, 'patient')}" for column in baseline if column.blanks]:
        complaints.say(
            "missing_baseline", f"Blank baseline values: {listed(blanks)}. Each gets an indicator.", warn=True
        )
    return Columns(describer.outcome(roles), treatments, baseline, covariates)
