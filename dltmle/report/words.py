"""Sentences about the run and its data, which the terminal and the report share."""

from __future__ import annotations

import polars as pl

from dltmle.errors import counted
from dltmle.report.contents import Contents
from dltmle.report.phrases import population

CITATION = (
    "Shirakawa T, Li Y, Wu Y, Qiu S, Li Y, Zhao M, Iso H, van der Laan M. Longitudinal Targeted Minimum Loss-based "
    "Estimation with Temporal-Difference Heterogeneous Transformer. ICML 2024."
)


def caveats(contents: Contents) -> list[str]:
    """What the intervals do not allow for, where the job's notes say so."""
    return [notice.message for notice in contents.notes if notice.code == "interval_caveat"]


def _so_many(count: int | None, noun: str) -> str:
    return f"a suppressed number of {noun}s" if count is None else counted(count, noun)


def flow_text(contents: Contents) -> str:
    if (table := contents.diagnostics.get("flow")) is None:
        return ""
    first, *steps = table.to_dicts()
    counts = [
        f"'{row['step']}' leaves out {_so_many(row['patients_left_out'], 'patient')} and {_so_many(row['periods_left_out'], 'period')}"
        for row in steps
    ]
    whole = f"{_so_many(first['patients'], 'patient')} and {_so_many(first['periods'], 'period')} at risk"
    return f"Of {whole}: {'; '.join(counts)}." if counts else ""


def data_text(contents: Contents) -> str:
    run = contents.run
    preset = f", preset {run['preset']}," if run["learner"] == "transformer" and run["preset"] != "default" else ""
    return (
        f"{population(contents)} over {counted(run['periods'], 'period')}; {run['treatment_type']} "
        f"treatment, {run['outcome_type']} outcome; {run['learner']} learner{preset} on the {run['backend']} back end."
    )


def accounting_text(table: pl.DataFrame | None) -> str:
    """Where the table's rows and events went, in sentences."""
    if table is None or not table.height or table["rows"].has_nulls():
        return ""

    def amount(rows: int, events: int | None) -> str:
        parts = [counted(rows, "row")] if rows or not events else []
        return " and ".join(
            parts + ([] if events is None or not (events or table.height == 1) else [counted(events, "event")])
        )

    events = None if table["events"].has_nulls() else int(table["events"].sum())
    whole = amount(int(table["rows"].sum()), events)
    if table.height == 1:
        return f"All of the table is {table['meaning'][0]}: {whole}."
    fates = [f"{amount(row['rows'], row['events'])} {row['meaning']}" for row in table.to_dicts()]
    return f"The table's {whole}: {'; '.join(fates)}."
