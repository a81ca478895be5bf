"""The question, the answer and the methods in sentences. The terminal, the notebook and the page share them."""

from __future__ import annotations

import math
from typing import Any

import polars as pl

from dltmle.errors import counted, listed
from dltmle.inference.intervals import percent
from dltmle.inference.support import last_supported_text
from dltmle.report.contents import Contents

CITATION = (
    "Shirakawa T, Li Y, Wu Y, Qiu S, Li Y, Zhao M, Iso H, van der Laan M. Longitudinal Targeted Minimum Loss-based "
    "Estimation with Temporal-Difference Heterogeneous Transformer. ICML 2024."
)
ASSUMPTIONS = (
    "These are causal effects only if the recorded history holds every common cause of the outcome and of treatment or "
    "loss, and every kind of patient had some chance of following each policy."
)
UNSUPPORTED = "not supported"


def number(value: float | None, se: float | None = None) -> str:
    """Rounded to where the standard error has two digits."""
    if value is None:
        return "unknown"
    if abs(value) >= 1e9 or 0 < abs(value) < 1e-7:
        return f"{value:.3g}"
    return f"{value:.{min(9, max(0, 1 - math.floor(math.log10(se))))}f}" if se else f"{value:.4g}"


def span(row: dict[str, Any], lower: str = "lower", upper: str = "upper") -> str:
    if not row.get("supported", True):
        return UNSUPPORTED
    if row[lower] is None and row[upper] is None:
        return "unknown"
    return f"{number(row[lower], row['se'])} to {number(row[upper], row['se'])}"


def level(contents: Contents) -> str:
    return percent(contents.question.level)


def caveats(contents: Contents) -> list[str]:
    """What the intervals do not allow for, where the job's notes say so."""
    return [notice.message for notice in contents.notes if notice.code == "interval_caveat"]


def quantity(contents: Contents) -> str:
    question = contents.question
    if question.survival:
        return f"{'cumulative incidence' if question.competing else 'risk'} of {question.outcome}"
    return f"mean number of {question.outcome} events" if question.recurrent else f"mean {question.outcome}"


def population(contents: Contents) -> str:
    """Patients and trials are counted apart."""
    run, trials = contents.run, contents.question.trials
    patients = counted(run["patients"], "eligible patient" if trials else "patient")
    return f"{patients} in {counted(run['trials'], 'trial')}" if trials == "every" else patients


def flow_text(contents: Contents) -> str:
    if (table := contents.diagnostics.get("flow")) is None:
        return ""
    first, *steps = table.to_dicts()
    counts = [
        f"'{row['step']}' leaves out {counted(row['patients_left_out'], 'patient')} and {counted(row['periods_left_out'], 'period')}"
        for row in steps
    ]
    whole = f"{counted(first['patients'], 'patient')} and {counted(first['periods'], 'period')} at risk"
    return f"Of {whole}: {'; '.join(counts)}." if counts else ""


def question_text(contents: Contents) -> str:
    question = contents.question
    lost = " and nobody been lost to follow-up" if question.censored else ""
    competing = f" Patients can still have the competing event, {question.competing}." if question.competing else ""
    return (
        f"What would the {quantity(contents)} have been among these {population(contents)}, had everyone "
        f"followed each policy for {question.treatment}{lost}?{competing}"
    )


def everyone(table: pl.DataFrame) -> pl.DataFrame:
    return table.filter(pl.col("group").is_null()).drop("group") if "group" in table.columns else table


def at_last_horizon(table: pl.DataFrame) -> pl.DataFrame:
    return table.filter(pl.col("horizon") == pl.col("horizon").last())


def _estimate(row: dict[str, Any], sign: int = 1) -> str:
    """A standard error that is not supported says nothing of how many digits to show."""
    if row["estimate"] is None or row.get("supported", True):
        return number(row["estimate"] and sign * row["estimate"], row["se"])
    return number(sign * row["estimate"], max(row["se"] or 0, abs(row["estimate"]) / 10))


def _uncertainty(contents: Contents, row: dict[str, Any]) -> str:
    return f"{level(contents)} CI {span(row)}" if row["supported"] else f"{UNSUPPORTED} by the data, so no interval"


def _support_text(contents: Contents, policy: str) -> str:
    """For a policy whose last horizon is not supported."""
    question, own = contents.question, pl.col("policy") == policy
    weights = everyone(contents.diagnostics["weights"]).filter(own)
    # An older result does not say, and one with a dominant cluster has followers enough.
    if "supported" not in weights.columns or weights.filter(time=contents.estimates["horizon"][-1])["supported"].any():
        return ""
    return last_supported_text(question, policy, weights.filter("supported")["time"].to_list())


def answer_text(contents: Contents) -> list[str]:
    question, estimates = contents.question, at_last_horizon(everyone(contents.estimates)).to_dicts()
    parts = [f"{_estimate(row)} under {row['policy']} ({_uncertainty(contents, row)})" for row in estimates]
    when = f"{'By' if question.never_falls else 'At'} {question.time_name} = {estimates[0]['horizon']}"
    sentences = [f"{when}, the {quantity(contents)} would be {listed(parts, 6)}."]
    differences = at_last_horizon(everyone(contents.contrasts)).filter(pl.col("kind") == "difference")
    for row in differences.drop_nulls("estimate").to_dicts()[:5]:
        change = f"{_estimate(row, -1)} lower" if row["estimate"] < 0 else f"{_estimate(row)} higher"
        sentences.append(
            f"Under {row['policy']} it is {change} than under {row['reference']} (difference, {_uncertainty(contents, row)})."
            if row["supported"]
            else f"The data cannot say how {row['policy']} and {row['reference']} differ there."
        )
    sentences += [_support_text(contents, row["policy"]) for row in estimates[:6] if not row["supported"]]
    for row in contents.diagnostics.get("overlap", pl.DataFrame()).head(6).to_dicts():
        sentences.append(
            f"About {row['share']:.0%} of patients cannot follow {row['policy']}, and no interval allows for extrapolating to them."
        )
    return list(filter(None, sentences))


def data_text(contents: Contents) -> str:
    run = contents.run
    preset = f", preset {run['preset']}," if run["learner"] == "transformer" and run["preset"] != "default" else ""
    return (
        f"{population(contents)} over {counted(run['periods'], 'period')}; {run['treatment_type']} "
        f"treatment, {run['outcome_type']} outcome; {run['learner']} learner{preset} on the {run['backend']} back end."
    )


def accounting_text(table: pl.DataFrame | None) -> str:
    """Where the table's rows and events went, in sentences."""
    if table is None or not table.height:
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


def shown_answers(contents: Contents) -> dict[str, pl.DataFrame]:
    """The tables that people read. Whole periods free of the event are only in the JSON and the CSV files."""
    return {name: table for name, table in contents.answers.items() if "whole_periods" not in name}


def readable(contents: Contents, table: pl.DataFrame, bands: bool = False) -> tuple[list[str], list[list[str]]]:
    """A table of estimates as headings and rows of text."""
    keys = table.columns[: table.columns.index("estimate")]
    bands = bands and "band_lower" in table.columns
    tests = "p_value" in table.columns
    rows = [
        [
            *[
                "everyone" if row[key] is None else str(row[key]).replace("_", " " if key == "kind" else "_")
                for key in keys
            ],
            _estimate(row),
            number(row["se"], row["se"]) if row.get("supported", True) else "",
            span(row),
            *([span(row, "band_lower", "band_upper")] if bands else []),
            *([_p_value(row["p_value"])] if tests else []),
        ]
        for row in table.to_dicts()
    ]
    headings = [*keys, "estimate", "SE", f"{level(contents)} CI"]
    return headings + ([f"{level(contents)} band"] if bands else []) + (["p"] if tests else []), rows


def _p_value(p: float | None) -> str:
    return "unknown" if p is None else "<0.001" if p < 0.001 else f"{p:.3f}"


TITLES = {
    "estimates": "Estimates",
    "contrasts": "Contrasts",
    "comparison": "The estimators side by side",
    "rmst": "Restricted mean time free of the event",
    "rmst_contrasts": "Contrasts of restricted means",
    "rmst_whole_periods": "Whole periods free of the event, times their width",
    "rmst_whole_periods_contrasts": "Contrasts of whole periods free of the event",
    "msm": "Working marginal structural model",
}
