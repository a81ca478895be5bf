"""`dltmle check`: how the data were read, with nothing fitted."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

import numpy as np
import polars as pl

from dltmle.cli.shared import Options, check_json, deliver, make_plan, open_cohort, tell, thread_count
from dltmle.data.complaints import date_label
from dltmle.data.schema import Column, Schema
from dltmle.data.trajectories import Exit
from dltmle.diagnostics.accounting import accounting_table
from dltmle.diagnostics.gravity import gravest_first
from dltmle.errors import Notice, counted, listed, printable
from dltmle.estimand.enrolment import enrol
from dltmle.report.terminal import frame_table, text_table
from dltmle.runtime.backend import check_backend
from dltmle.runtime.files import to_json


def _values(column: Column, schema: Schema) -> str:
    if column.blanks == (sum(schema.exits[0]) if column in schema.baseline else schema.rows_at_risk):
        return "all blank"
    if column.levels is not None:
        return listed(level if column.is_text else f"{level:g}" for level in column.levels)
    if column.kind == "date":
        return f"{date_label(column.low)} to {date_label(column.high)}"
    return f"{column.low:.6g} to {column.high:.6g}, mean {column.mean:.6g}"


def _columns(schema: Schema) -> list[dict[str, Any]]:
    described = {
        column.name: column for column in (*schema.treatments, schema.outcome, *schema.baseline, *schema.covariates)
    }
    rows = []
    for role, name in schema.roles.named():
        column = described.get(name)
        details = {"values": _values(column, schema), "blank": column.blanks} if column else {"values": "", "blank": ""}
        if role == "codes" and schema.vocabulary is not None:
            codes = schema.vocabulary.of_column(schema.roles.codes.index(name))["code"]
            details["values"] = f"{counted(len(codes), 'code')}; commonest: {listed(codes.head(3))}"
        rows.append(
            {"column": name, "role": role.replace("_", " "), "read as": schema.kinds.get(name, "label")} | details
        )
    return rows


def _periods(schema: Schema) -> list[dict[str, Any]]:
    exits = np.array(schema.exits)
    ended = exits[:, Exit.ENDS_BEFORE] + exits[:, Exit.ENDS_AFTER]
    counts = {
        "at risk": exits.sum(1),
        **({"events": exits[:, Exit.EVENT]} if schema.survival else {"measured": np.array(schema.outcomes_seen)}),
        **({"competing": exits[:, Exit.COMPETING]} if schema.roles.competing else {}),
        "lost": exits[:, Exit.LOST :].sum(1),
        "rows stop": exits[:, Exit.STOPS],
        "study ends": ended,
    }
    return [
        {"time": time} | {name: int(values[t]) for name, values in counts.items()}
        for t, time in enumerate(schema.times)
    ]


def check(options: Options) -> None:
    check_json(options)
    cohort = open_cohort(options)
    schema = cohort._schema
    columns, periods, warnings = _columns(schema), _periods(schema), list(schema.warnings)
    notes, since_time_zero, enrolment = list(schema.notes), list[dict[str, Any]](), None
    if options.get("policy"):
        check_backend(options.get("backend", "auto"))
        plan = make_plan(cohort, options | {"backend": "cpu"})  # nothing is fitted, so no GPU is opened
        warnings, enrolment = gravest_first([*warnings, *plan.warnings, *plan.asked.warnings]), plan.task.enrolment
        if enrolment:
            since_time_zero = [{"time": time} for time in plan.asked.question.times]
        for name, followers in zip(plan.asked.question.policies, plan.adherence.followers.tolist(), strict=True):
            for t, row in enumerate(since_time_zero or periods):
                row[f"follow {name}"] = followers[t] if t < len(followers) else ""
    else:
        asked = options.get("eligible"), options.get("trials"), options.get("horizons")
        if enrolment := enrol(cohort, *asked, thread_count(options)):
            warnings += enrolment.warnings
    accounting = accounting_table(schema, len(schema.times), enrols=enrolment is not None)
    notes += enrolment.notes if enrolment else []
    if "suppress" in options:
        warnings.append(Notice("not_suppressed", "`check` shows every level and count, whatever --suppress says."))
    tell("Note", notes)
    tell("Warning", warnings)
    summary = printable(f"A {schema.layout} table of {cohort}.")
    tables = [text_table(list(rows[0]), [list(row.values()) for row in rows]) for rows in (columns, periods)]
    if accounting.height:
        shown = accounting.select("rows", *["events"] * schema.survival, pl.col("meaning").alias("where they went"))
        tables.append(frame_table(shown))
    if enrolment:
        tables.append(frame_table(enrolment.flow))
    if since_time_zero:
        table = text_table(list(since_time_zero[0]), [list(row.values()) for row in since_time_zero])
        tables.append(f"Trials that follow each policy, from time zero\n{table}")
    document = {
        "format": 1,
        "patients": cohort.patients,
        "outcome_type": schema.outcome_type,
        "treatment_type": schema.treatment_type,
        **{
            key: [{k: None if v == "" else v for k, v in row.items()} for row in rows]
            for key, rows in (("columns", columns), ("periods", periods))
        },
        "accounting": accounting.to_dicts(),
        **({"flow": enrolment.flow.to_dicts(), "since_time_zero": since_time_zero} if enrolment else {}),
        "warnings": [asdict(notice) for notice in warnings],
        "notes": [asdict(notice) for notice in notes],
    }
    deliver(options, "\n\n".join([summary, *tables]), lambda: to_json(document))
