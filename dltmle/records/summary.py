"""What an extraction counted, the warnings that follow from that, and the study file that reads its table."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import polars as pl
import tomli_w

from dltmle.arrays import Ints
from dltmle.data.roles import ID
from dltmle.errors import Notice, counted, listed
from dltmle.records.code_sets import CodeSets, in_set
from dltmle.records.periods import BRIDGED
from dltmle.records.protocol import Protocol
from dltmle.records.static_facts import Survey

TABLE_FILE = "table.parquet"
_STUDY_FORMAT = 1


@dataclass
class Counts:
    """Over some of the patients."""

    flow: Counter[str] = field(default_factory=Counter)  # who remains after each step
    patients: Counter[str] = field(default_factory=Counter)  # with a record in each set
    table: Counter[str] = field(default_factory=Counter)
    doubts: Counter[str] = field(default_factory=Counter)  # patients, by the code of a warning
    filled: Counter[str] = field(default_factory=Counter)  # cells, by column

    def add_events(self, events: pl.DataFrame, sets: CodeSets) -> None:
        self.patients.update(
            {key: events.select(pl.col(ID).filter(in_set(own)).n_unique()).item() for key, own in sets.named.items()}
        )

    def add_rows(self, rows: pl.DataFrame) -> None:
        first = pl.col("period") == 1
        sums = rows.select(
            rows=pl.len(),
            treated_at_entry=(first & (pl.col("treated") == 1)).sum(),
            treated_rows=pl.col("treated").cast(pl.Int64).sum(),
            outcomes=pl.col("outcome").cast(pl.Int64).sum(),
            competing_events=pl.col("competing").cast(pl.Int64).sum(),
            rows_in_closed_gaps=pl.col(BRIDGED).sum(),
            rows_with_codes=(pl.col("codes").list.len() > 0).sum(),
        )
        self.table.update(sums.row(0, named=True))
        self.filled.update({own.name: own.count() for own in rows})

    def absorb(self, other: Counts) -> None:
        for name, own in vars(self).items():
            own.update(getattr(other, name))

    def flow_table(self) -> pl.DataFrame:
        table = pl.DataFrame({"step": list(self.flow), "patients": list(self.flow.values())})
        return table.select("step", patients_left_out=-pl.col("patients").diff().fill_null(0), patients="patients")

    def matches_table(self, sets: CodeSets, records: Ints) -> pl.DataFrame:
        """Over the whole source. `records` has the number of each code's."""
        rows = [(key, int(own.sum()), int(records[own].sum()), self.patients[key]) for key, own in sets.named.items()]
        return pl.DataFrame(rows, ["set", "codes", "records", "patients"], orient="row")


def table_warnings(counts: Counts, sets: CodeSets, survey: Survey, protocol: Protocol) -> list[Notice]:
    warnings, table = [], counts.table
    if flags := [f"'{name}'" for name, codes in sets.covariates.items() if not survey.has_values[codes].any()]:
        message = f"No record has a value for {listed(flags)}, so each is 1 once there has been a record, and 0 before."
        warnings.append(Notice("no_values", message))
    for name, codes in sets.covariates.items():
        if survey.has_values[codes].any() and (bare := codes & ~survey.has_values).any():
            message = f"'{name}' is the last value of its codes, so these, which never have one, are not used: {listed(sets.codes.filter(bare))}. Give them a covariate of their own."
            warnings.append(Notice("some_without_values", message))
    if blank := [f"'{name}'" for name in sets.covariates if not counts.filled[name]]:
        warnings.append(
            Notice("blank_covariate", f"Blank in every period, and so not in the study file: {listed(blank)}.")
        )
    if table["rows_in_closed_gaps"]:
        message = f"{counted(table['rows_in_closed_gaps'], 'period')} of {table['treated_rows']:,} treated ones start in a gap that a later record closes. Only those who lived to refill have those, which favours the treatment. To avoid that, leave gap out and lengthen supply."
        warnings.append(Notice("gaps_closed", message))
    if table["treated_rows"] in (0, table["rows"]):
        message = f"{'Every' if table['treated_rows'] else 'No'} period starts on a treated day, so there is nothing to compare."
        warnings.append(Notice("one_treatment", message))
    if not table["outcomes"]:
        warnings.append(
            Notice(
                "no_outcomes", f"Nobody has the outcome within {protocol.period * protocol.periods:,} days of entry."
            )
        )
    return warnings


def study_text(counts: Counts, sets: CodeSets, survey: Survey, protocol: Protocol) -> str:
    """Columns that hold nothing are left out of it."""
    baseline = [name for name in ("age", *survey.facts) if counts.filled[name]]
    options: dict[str, Any] = {
        "format": _STUDY_FORMAT,
        "data": TABLE_FILE,
        "id": "id",
        "start": "start",
        "stop": "stop",
        "period": protocol.period,
        "treatment": ["treated"],
        "outcome": "outcome",
        "outcome_type": "survival",
        "competing": "competing" if counts.table["competing_events"] else None,
        "baseline": baseline,
        "categorical": [name for name, fact in survey.facts.items() if fact.kind == "level" and name in baseline],
        "covariates": [name for name in sets.covariates if counts.filled[name]],
        "codes": ["codes"] if counts.table["rows_with_codes"] else None,
        "policies": {"never": "0", "always": "1"},
    }
    return "# Run it with: dltmle estimate --config study.toml\n" + tomli_w.dumps(
        {key: own for key, own in options.items() if own}
    )
