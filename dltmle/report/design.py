"""The study's design in words: the target trial's protocol, and how time, loss and blanks were handled."""

from __future__ import annotations

import numpy as np

from dltmle.diagnostics.endings import STUDY_ENDED
from dltmle.errors import counted, listed
from dltmle.estimators.table import choose_estimator
from dltmle.report import phrases
from dltmle.report.contents import Contents
from dltmle.report.labels import TIME_UNIT

_KINDS = {
    "difference": "difference",
    "ratio": "ratio",
    "odds_ratio": "odds ratio",
    "hazard_ratio": "ratio of cumulative hazards",
    "nnt": "number needed to treat",
}


def periods_text(contents: Contents) -> str:
    question, given = contents.question, contents.run.get("period")
    if not phrases.has_time(contents):
        return "Treatment was decided once, and the outcome was seen once."
    periods, widths = counted(len(question.times), "period"), np.diff(question.ends or [1], prepend=0)
    if isinstance(given, str):
        count, noun = given.split()
        return f"Follow-up was cut into {periods} of {counted(int(count), noun)}."
    if (
        isinstance(question.times[0], str)
        or phrases.counted_time(contents) in ("period", "visit", "wave")
        or not np.allclose(widths, widths[0])
    ):
        return f"Follow-up had {periods}, as the table has them."
    width, unit = f"{question.period_width:,.6g}", contents.labels.get(TIME_UNIT)
    if not unit and (word := phrases.counted_time(contents)):
        unit = f"{word}s"
    if unit and question.period_width == 1:
        unit = unit.removesuffix("s")
    return f"Follow-up was cut into {periods} of {f'{width} {unit}' if unit else f'width {width}, in the units of {question.time_name}'}."


def time_zero_text(contents: Contents) -> str:
    if (trials := contents.question.trials) is None:
        return "Time zero was the start of each patient's first row."
    rule = contents.run["eligible"]
    when = "the patient was at risk" + (f" and eligible ({rule})" if rule else "") + ", with room for the last horizon"
    if trials == "first":
        return f"Time zero was the first period in which {when}. Earlier periods served as history."
    return f"A trial started in every period in which {when}. Earlier periods served as history, and folds and standard errors went by patient."


def loss_text(contents: Contents) -> str:
    run, question, sentences = contents.run, contents.question, []
    if question.censored:
        sentences.append(
            "Patients who were lost, or whose outcome was not seen, were censored there, and were allowed for on the assumption that loss depends only on the recorded history."
        )
    if run.get("loss_inside_periods"):
        sentences.append("Follow-up that ended inside a period was weighted for by the time at which it ended.")
    if question.competing:
        sentences.append(
            f"Follow-up ended at {phrases.competing(contents)}, which was not treated as censoring.{phrases.value_after_competing(contents)}"
        )
    if prevented := run.get("competing_as_censoring"):
        sentences.append(
            f"The competing event ({contents.labels(prevented)}) was treated as censoring, as if it were prevented. That needs the history to hold its common causes with the outcome too."
        )
    return " ".join(sentences) or "Nobody was lost to follow-up."


def blanks_text(contents: Contents) -> str:
    if (table := contents.diagnostics.get("missing")) is None:  # an older result does not say
        return ""
    roles = {row["role"] for row in table.to_dicts() if row["blank"] != 0}
    imputed = f"Missing values were imputed {contents.run['imputations']} times, and the results were pooled by Rubin's rules." if "imputations" in contents.run else ""  # fmt: skip
    sentences = [
        imputed,
        "A blank baseline value was adjusted for by an indicator." * ("baseline" in roles),
        "A blank covariate took the patient's last value, with an indicator and the time since it was measured." * ("covariate" in roles),
    ]  # fmt: skip
    return " ".join(filter(None, sentences)) or "No value that was adjusted for was blank."


def adjustment_text(contents: Contents) -> str:
    run, name = contents.run, contents.labels
    over_time = listed(
        [*map(name, run["covariates"]), *[f"the codes in {name(own)}" for own in run.get("codes", [])]], 50
    )
    parts = [f"for {listed(map(name, run['baseline']), 50)} at baseline"] * bool(run["baseline"])
    parts += [f"for {over_time}{' over time' * phrases.has_time(contents)}"] * bool(over_time)
    parts += ["for the history of treatment"] * phrases.has_time(contents)
    return f"We adjusted {', and '.join(parts) or 'for nothing'}."


def _strategy(contents: Contents, name: str, rule: str) -> str:
    column = contents.question.treatment
    always = " in every period in which it is decided" * phrases.has_time(contents)
    if rule == "natural":
        return f"{contents.labels(name)}: treatment as it was given."
    names = [*contents.run.get("covariates", []), *contents.run.get("baseline", [])]
    if rule.replace(".", "").isalnum() and rule not in (*names, column, contents.question.time_name, "period"):
        return f"{contents.labels(name)}: set {phrases.treatment(contents)} to {contents.labels.level(column, rule)}{always}."
    return f"{contents.labels(name)}: set {phrases.treatment(contents)} by the rule {rule}"


def protocol_rows(contents: Contents) -> list[list[str]]:
    question, run, contrasts = contents.question, contents.run, contents.contrasts
    estimator = choose_estimator(run.get("estimator", "tmle"), run["targeting"])
    eligible = (
        f"Patients who met the rule {run['eligible']}" if run.get("eligible") else "Every patient at risk in the table"
    )
    kinds = [_KINDS[kind] for kind in contrasts["kind"].unique(maintain_order=True)]
    ends = ["the outcome"] * question.survival + [phrases.competing(contents)] * bool(question.competing)
    if prevented := run.get("competing_as_censoring"):
        ends.append(contents.labels(prevented))
    ends += ["loss to follow-up"] * question.censored
    if "endings" in contents.diagnostics and STUDY_ENDED in contents.diagnostics["endings"]["ending"]:
        ends.append("the end of the study")
    last = phrases.moment(contents, contents.estimates["horizon"][-1])
    until = f" It ended at {', '.join(ends)}{' or ' * bool(ends)}{last}." if phrases.has_time(contents) else ""
    contrast = "None: there is one policy."
    if kinds:
        contrast = f"The {phrases.all_of(kinds)}, for each policy against {contents.labels(contrasts['reference'][0])}, had everyone followed it."
    return [
        ["Eligibility", f"{eligible}: {phrases.population(contents)}."],
        [
            "Strategies",
            "\n".join(_strategy(contents, *pair) for pair in zip(question.policies, question.rules, strict=True)),
        ],
        ["Time zero", time_zero_text(contents)],
        ["Follow-up", periods_text(contents) + until],
        ["Outcome", f"The {phrases.quantity(contents)}.{phrases.value_after_competing(contents)}"],
        ["Contrast", contrast],
        ["Analysis", f"{phrases.capital(estimator.title)}. {adjustment_text(contents)}"],
    ]
