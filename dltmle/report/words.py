"""The question, the answer and the methods in sentences. The terminal, the notebook and the page share them."""

from __future__ import annotations

import math
from typing import Any

import polars as pl

from dltmle.errors import counted, listed
from dltmle.job.result import Result

CITATION = (
    "Shirakawa T, Li Y, Wu Y, Qiu S, Li Y, Zhao M, Iso H, van der Laan M. Longitudinal Targeted Minimum Loss-based "
    "Estimation with Temporal-Difference Heterogeneous Transformer. ICML 2024."
)
ASSUMPTIONS = (
    "These are causal effects only if the recorded history holds every common cause of the outcome and of treatment or "
    "loss, and every kind of patient had some chance of following each policy."
)
_TARGETING = {
    "td": "targeted with one fluctuation for all periods",
    "sequential": "targeted period by period, from the last",
    "none": "not targeted, so the intervals may not cover",
}


def number(value: float | None, se: float | None = None) -> str:
    """Rounded to where the standard error has two digits."""
    if value is None:
        return "unknown"
    if abs(value) >= 1e9 or 0 < abs(value) < 1e-7:
        return f"{value:.3g}"
    return f"{value:.{min(9, max(0, 1 - math.floor(math.log10(se))))}f}" if se else f"{value:.4g}"


def span(row: dict[str, Any], lower: str = "lower", upper: str = "upper") -> str:
    if row[lower] is None and row[upper] is None:
        return "unknown"
    return f"{number(row[lower], row['se'])} to {number(row[upper], row['se'])}"


def quantity(result: Result) -> str:
    question = result._question
    if question.survival:
        return f"{'cumulative incidence' if question.competing else 'risk'} of {question.outcome}"
    return f"mean {question.outcome}"


def question_text(result: Result) -> str:
    question = result._question
    lost = " and nobody been lost to follow-up" if question.censored else ""
    competing = f" Patients can still have the competing event, {question.competing}." if question.competing else ""
    return (
        f"What would the {quantity(result)} have been among these {result.run['patients']:,} patients, had everyone "
        f"followed each policy for {question.treatment}{lost}?{competing}"
    )


def everyone(table: pl.DataFrame) -> pl.DataFrame:
    return table.filter(pl.col("group").is_null()).drop("group") if "group" in table.columns else table


def at_last_horizon(table: pl.DataFrame) -> pl.DataFrame:
    return table.filter(pl.col("horizon") == pl.col("horizon").last())


def answer_text(result: Result) -> list[str]:
    question, estimates = result._question, at_last_horizon(everyone(result.estimates)).to_dicts()
    parts = [f"{number(row['estimate'], row['se'])} under {row['policy']} (95% CI {span(row)})" for row in estimates]
    when = f"{'By' if question.survival else 'At'} {question.time_name} = {estimates[0]['horizon']}"
    sentences = [f"{when}, the {quantity(result)} would be {listed(parts, 6)}."]
    for row in at_last_horizon(everyone(result.contrasts)).filter(pl.col("kind") == "difference").to_dicts()[:5]:
        change = f"{number(abs(row['estimate']), row['se'])} {'lower' if row['estimate'] < 0 else 'higher'}"
        sentences.append(
            f"Under {row['policy']} it is {change} than under {row['reference']} (difference, 95% CI {span(row)})."
        )
    return sentences


def data_text(result: Result) -> str:
    run = result.run
    return (
        f"{counted(run['patients'], 'patient')} over {counted(run['periods'], 'period')}; {run['treatment_type']} "
        f"treatment, {run['outcome_type']} outcome; {run['learner']} learner on the {run['backend']} back end."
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
        return f"All of the table is used: {whole}."
    fates = [f"{amount(row['rows'], row['events'])} {row['meaning']}" for row in table.to_dicts()]
    return f"The table's {whole}: {'; '.join(fates)}."


def shown_answers(result: Result) -> dict[str, pl.DataFrame]:
    """The tables that people read. Whole periods free of the event are only in the JSON and the CSV files."""
    return {name: table for name, table in result._answers().items() if "whole_periods" not in name}


def methods_text(result: Result) -> str:
    run, question = result.run, result._question
    learner = f"the {run['learner']} learner"
    if "hyperparameters" not in run:
        return f"Predictions from an outside model were {_TARGETING[run['targeting']]}, with dltmle {run['version']}."
    if run["hyperparameters"]:
        h = run["hyperparameters"][0]
        learner = (
            f"a causal transformer ({counted(h['num_layers'], 'layer')}, {counted(h['nhead'], 'head')}, width "
            f"{h['dim_emb'] + h['dim_emb_time'] + h['dim_emb_type']}) trained by temporal-difference learning"
        )
        learner += "" if run["preset"] == "paper" else " to correct regularized linear models, with early stopping"
    sentences = [
        f"We estimated the {quantity(result)} under each policy ({'; '.join(f'{n}: {r}' for n, r in run['policies'].items())}) "
        f"by longitudinal targeted minimum loss-based estimation, in {counted(run['patients'], 'patient')} over {counted(run['periods'], 'period')}.",
        f"We adjusted for the history of treatment, for {listed(run['baseline'], 50) or 'nothing'} at baseline, and for {listed(run['covariates'], 50) or 'nothing'} over time.",
        f"Outcome, treatment and censoring models came from {learner}, "
        + (f"with {run['folds']}-fold cross-fitting." if run["folds"] > 1 else "fitted and applied to the same patients."),
        "Follow-up that ended inside a period was weighted for by the time at which it ended." if run.get("loss_inside_periods") else "",
        f"Estimates were {_TARGETING[run['targeting']]}"
        + (f", with cumulative weights bounded at {run['weight_bound']:.4g}." if run["weight_bound"] else "."),
        f"Patients were weighted by {run['weights']}." if run["weights"] else "",
        "Standard errors come from the efficient influence function" + (f", summed within {run['cluster']}." if run["cluster"] else "."),
        "Intervals are 95%" + (", formed on the logit scale for risks and the log scale for ratios" if question.is_risk else "") + "; bands hold over all horizons at once.",
        f"We used dltmle {run['version']} ({', '.join(f'{name} {version}' for name, version in run['versions'].items())}) with seed {run['seed']}.",
    ]  # fmt: skip
    return " ".join(filter(None, sentences))


def readable(table: pl.DataFrame, bands: bool = False) -> tuple[list[str], list[list[str]]]:
    """A table of estimates as headings and rows of text."""
    keys = table.columns[: table.columns.index("estimate")]
    bands = bands and "band_lower" in table.columns
    rows = [
        [
            *[
                "everyone" if row[key] is None else str(row[key]).replace("_", " " if key == "kind" else "_")
                for key in keys
            ],
            number(row["estimate"], row["se"]),
            number(row["se"], row["se"]),
            span(row),
            *[span(row, "band_lower", "band_upper") for _ in range(bands)],
        ]
        for row in table.to_dicts()
    ]
    return [*keys, "estimate", "SE", "95% CI", *["95% band"] * bands], rows


TITLES = {
    "estimates": "Estimates",
    "contrasts": "Contrasts",
    "rmst": "Restricted mean time free of the event",
    "rmst_contrasts": "Contrasts of restricted means",
    "rmst_whole_periods": "Whole periods free of the event, times their width",
    "rmst_whole_periods_contrasts": "Contrasts of whole periods free of the event",
    "msm": "Working marginal structural model",
}
