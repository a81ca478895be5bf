"""The tables of results as a journal would print them: at one horizon, and in the reader's units."""

from __future__ import annotations

import polars as pl

from dltmle.report import phrases
from dltmle.report.blocks import Table
from dltmle.report.contents import Contents, everyone
from dltmle.report.phrases import Row

_ESTIMATORS = {
    "tmle": "Targeted (TMLE)",
    "onestep": "One-step",
    "ipw": "Weighting alone",
    "gformula": "G-formula alone",
}
_REFERENCE = "reference"


def _measure(contents: Contents) -> str:
    question = contents.question
    return phrases.in_unit(contents, "Risk" if question.survival else "Share" if question.is_risk else "Mean")


def _difference(contents: Contents) -> str:
    return phrases.in_unit(contents, "Difference", of_difference=True)


def _when(contents: Contents) -> str:
    return phrases.when(contents, contents.headline)


def _intervals(contents: Contents) -> str:
    return f"In brackets are {phrases.level(contents)} confidence intervals."


def _contrast(contents: Contents, row: Row) -> str:
    if row["kind"] == "nnt" and row["supported"]:
        return "{} ({})".format(*phrases.number_needed(row))
    if row["estimate"] is None and not row["supported"]:
        return phrases.UNSUPPORTED
    return "no events" if row["kind"] != "difference" and row["lower"] is None and not row["estimate"] else phrases.estimate_and_interval(contents, row)  # fmt: skip


def results(contents: Contents) -> Table:
    contrasts = contents.at_headline(everyone(contents.contrasts))
    kinds = {
        "difference": _difference(contents),
        "ratio": "Ratio",
        "hazard_ratio": "Hazard ratio",
        "nnt": "Number needed to treat",
    }
    kinds = {kind: title for kind, title in kinds.items() if kind in contrasts["kind"]}
    if not (contents.question.is_risk or contents.question.recurrent):
        kinds.pop("ratio", None)
    rows = []
    for row in contents.at_headline(everyone(contents.estimates)).to_dicts():
        own = {other["kind"]: other for other in contrasts.filter(policy=row["policy"]).to_dicts()}
        cells = [_contrast(contents, own[kind]) if own else _REFERENCE for kind in kinds]
        rows.append([contents.labels(row["policy"]), phrases.estimate_and_interval(contents, row), *cells])
    if len(kinds) > 2:
        rows = [[name, *[cell.replace(" (", "\n(") for cell in cells]] for name, *cells in rows]
    note = _intervals(contents)
    if "hazard_ratio" in kinds:
        note += f" The hazard ratio is that of the cumulative {'subdistribution ' * bool(contents.question.competing)}hazards."
    title = f"The {phrases.quantity(contents)}{_when(contents)}"
    return Table(title, ["Policy", _measure(contents), *kinds.values()], rows, note)


def modifiers(contents: Contents) -> list[Table]:
    if "modifiers" not in contents.answers:
        return []
    name = contents.labels
    rows = [
        [
            name(row["policy"]),
            "At zero, and the first levels" if row["term"] == "intercept" else name.term(row["term"]),
            phrases.UNSUPPORTED if row["lower"] is None else phrases.estimate_and_interval(contents, row),
            phrases.p_value(row["p_value"]),
        ]
        for row in contents.at_headline(contents.answers["modifiers"]).to_dicts()
    ]
    note = f"Each is the change in the policy's difference from the reference, for one unit of the term with the others held. {_intervals(contents)}"
    headings = ["Policy", "Term", _difference(contents), "p"]
    return [Table(f"How the effect{_when(contents)} varies", headings, rows, note)] if rows else []


def sensitivity(contents: Contents) -> list[Table]:
    if "sensitivity" not in contents.answers:
        return []
    name, rows = contents.labels, []
    table = contents.at_headline(contents.answers["sensitivity"])
    for row in table.sort(pl.col("reference").is_not_null(), maintain_order=True).to_dicts():
        se = phrases.rough_se(row)
        bounds, interval = (
            " to ".join(phrases.amount(contents, row[end], se) for end in ends)
            for ends in (("low", "high"), ("lower", "upper"))
        )
        what = name(row["policy"]) + (f" less {name(row['reference'])}" if row["reference"] is not None else "")
        cells = (
            [bounds, "unknown" if row["lower"] is None else interval] if row["supported"] else [phrases.UNSUPPORTED, ""]
        )
        rows.append([what, f"{row['gamma']:g}", *cells])
    note = "Γ is the most by which a hidden cause changes the odds of following the policy in any one period."
    headings = ["", "Γ", phrases.in_unit(contents, "Bounds"), f"With {phrases.level(contents)} confidence"]
    return [Table(f"Bounds under unmeasured confounding{_when(contents)}", headings, rows, note)]


def _natural_course(contents: Contents, table: pl.DataFrame) -> tuple[list[list[str]], str]:
    """The modelled natural course beside what was observed, which is the crude outcome of those who follow it: everyone."""
    if not (natural := contents.run.get("natural")):
        return [], " A policy whose rule is 'natural' would add the modelled natural course beside the observed one."
    crude = contents.weights_at_headline.filter(policy=natural[0])["crude"].item()
    se = table.filter(pl.col("reference").is_null(), policy=natural[0])["se"][0]
    cells = [phrases.amount(contents, crude, se), ""]
    note = ""
    if contents.question.recurrent and contents.run.get("loss_inside_periods"):
        note = " The observed mean leaves out events in the period of a patient's loss, and so can be too low."
    return [[contents.labels(natural[0]), "As observed, with no model", *cells]], note


def robustness(contents: Contents) -> list[Table]:
    if "robustness" not in contents.answers:
        return []
    table, rows = contents.at_headline(contents.answers["robustness"]), []
    observed, advice = _natural_course(contents, table)
    for own in table.partition_by("policy"):
        if not own["supported"].any():
            continue
        name = contents.labels(own["policy"][0])
        for number, of_analysis in enumerate(own.partition_by("analysis")):
            cells = [phrases.estimate_and_interval(contents, row) for row in of_analysis.to_dicts()]
            analysis = _ESTIMATORS.get(key := of_analysis["analysis"][0], phrases.capital(key))
            rows.append([name * (number == 0), analysis, *[*cells, _REFERENCE][:2]])
        rows += [["", *row[1:]] for row in observed if row[0] == name]
    bound = contents.run["weight_bound"]
    is_one_fit = all(own.code != "fitted_again" for own in contents.notes)
    note = (
        _intervals(contents)
        + " All are from one fit." * is_one_fit
        + f" Weights are otherwise bounded at {bound or 0:.4g}." * bool(bound)
    )
    note += " The g-formula's interval is borrowed, and may not cover." + advice
    headings = ["Policy", "Analysis", _measure(contents), _difference(contents)]
    return [Table(f"Other analyses{_when(contents)}", headings, rows, note)] if rows else []
