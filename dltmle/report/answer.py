"""The question and its answer in sentences. A number that the data do not support is never stated as a finding."""

from __future__ import annotations

import polars as pl

from dltmle.errors import listed
from dltmle.inference.sensitivity import GRID
from dltmle.report import phrases
from dltmle.report.contents import Contents, everyone
from dltmle.report.phrases import Row

_MOST_TOLD = 5


def question_text(contents: Contents) -> str:
    question = contents.question
    lost = " and nobody been lost to follow-up" if question.censored else ""
    if prevented := contents.run.get("competing_as_censoring"):
        lost += f", and had {contents.labels(prevented)} been prevented"
    competing = f" Follow-up can still end in {phrases.competing(contents)}." if question.competing else ""
    return (
        f"What would the {phrases.quantity(contents)} have been among these {phrases.population(contents)}, had everyone "
        f"followed each policy for {phrases.treatment(contents)}{lost}?{competing}{phrases.value_after_competing(contents)}"
    )


def _some_of(parts: list[str]) -> str:
    return phrases.all_of(parts) if len(parts) <= _MOST_TOLD else listed(parts, _MOST_TOLD)


def _has_no_events(contents: Contents, row: Row) -> bool:
    """An estimate can also be zero because it was clipped. A suppressed count is of some events."""
    if not (contents.question.never_falls and row["estimate"] == 0):
        return False
    events = everyone(contents.diagnostics["weights"]).filter(policy=row["policy"])["events"]
    return bool(events.head(contents.question.times.index(row["horizon"]) + 1).eq_missing(0).all())


def _limits(contents: Contents, row: Row, of_difference: bool = False) -> str:
    if row["lower"] is None:
        return "no interval"
    percent = "%" * (contents.question.is_risk and not of_difference)
    lower, upper = (phrases.amount(contents, row[end], row["se"]) + percent for end in ("lower", "upper"))
    return f"{phrases.level(contents)} CI {lower} to {upper}"


def _policies_text(contents: Contents, rows: list[Row]) -> list[str]:
    name, when = contents.labels, phrases.when(contents, rows[0]["horizon"])
    found = [row for row in rows if row["supported"] and not _has_no_events(contents, row)]
    parts = [
        f"{phrases.with_unit(contents, row['estimate'], row['se'])} under {name(row['policy'])} ({_limits(contents, row)})"
        for row in found
    ]
    start = f"{phrases.capital(when.strip())}, the" if when else "The"
    sentences = [f"{start} {phrases.quantity(contents)} would be {_some_of(parts)}."] if parts else []
    for row in [row for row in rows if row["supported"] and _has_no_events(contents, row)][:_MOST_TOLD]:
        sentences.append(
            f"Nobody who followed '{name(row['policy'])}' had the outcome{when}, so the data say only that under it the "
            f"{phrases.quantity(contents)} would be below {phrases.with_unit(contents, row['upper'], row['se'])}."
        )
    return sentences


def _difference_text(contents: Contents, row: Row, others: dict[str, Row]) -> str:
    """`others` are the policy's other kinds of contrast."""
    name, size = contents.labels, phrases.with_unit(contents, abs(row["estimate"]), row["se"], of_difference=True)
    signed = phrases.amount(contents, row["estimate"], row["se"])
    text = (
        f"Under {name(row['policy'])} it would be {size} {'lower' if row['estimate'] < 0 else 'higher'} than under "
        f"{name(row['reference'])} (difference {signed}, {_limits(contents, row, of_difference=True)})"
    )
    if row["lower"] is not None and row["lower"] <= 0 <= row["upper"]:
        text += ", and the data also fit no difference"
    if (own := others.get("hazard_ratio")) and own["lower"] is not None:
        text += f". The hazard ratio is {phrases.estimate_and_interval(contents, own)}"
    if own := others.get("nnt"):
        estimate, interval = phrases.number_needed(own)
        text += f". The number needed to treat is {estimate} ({interval})"
    return f"{text}."


def _reach(contents: Contents, policy: str) -> str:
    own = everyone(contents.estimates).filter(policy=policy)
    weights = everyone(contents.diagnostics["weights"]).filter(policy=policy)
    times = own.filter("supported")["horizon"].to_list()
    # Its periods may be supported where none of the horizons is. An older result does not say.
    if not times and "supported" in weights.columns and not weights.filter(time=contents.headline)["supported"].any():
        times = weights.filter("supported")["time"].to_list()
    return f"'{contents.labels(policy)}' {f'only up to {phrases.moment(contents, times[-1])}' if times else 'at no horizon'}"


def _support_text(contents: Contents) -> list[str]:
    """Of the policies whose last horizon is not supported."""
    last = everyone(contents.estimates).filter(pl.col("horizon") == pl.col("horizon").last())
    parts = [_reach(contents, policy) for policy in last.filter(~pl.col("supported"))["policy"]]
    return [f"The data support {_some_of(parts)}."] if parts else []


def answer_text(contents: Contents) -> list[str]:
    estimates = everyone(contents.estimates)
    rows, contrasts = contents.at_headline(estimates).to_dicts(), contents.at_headline(everyone(contents.contrasts))
    sentences = _policies_text(contents, rows)
    with_events = [row["policy"] for row in rows if row["supported"] and not _has_no_events(contents, row)]
    told = contrasts.filter(pl.col("policy").is_in(with_events), pl.col("reference").is_in(with_events))
    for own in told.drop_nulls("estimate").partition_by("policy")[:_MOST_TOLD]:
        kinds = {row["kind"]: row for row in own.to_dicts()}
        sentences.append(_difference_text(contents, kinds["difference"], kinds))
    sentences += _support_text(contents)
    for row in contents.diagnostics.get("overlap", pl.DataFrame()).head(_MOST_TOLD).to_dicts():
        sentences.append(
            f"About {row['share']:.0%} of patients cannot follow '{contents.labels(row['policy'])}', and no interval allows for extrapolating to them."
        )
    return sentences


def interaction_text(contents: Contents) -> list[str]:
    table = (
        contents.at_headline(contents.answers["interactions"]) if "interactions" in contents.answers else pl.DataFrame()
    )
    name, sentences = contents.labels, []
    for row in table.head(_MOST_TOLD).to_dicts():
        effect = f"the difference between {name(row['policy'])} and {name(row['reference'])}"
        if row["p_value"] is None:
            sentences.append(f"Too few subgroups are supported to test whether {effect} varies.")
            continue
        evidence = "There is evidence" if row["p_value"] < 1 - contents.question.level else "There is no clear evidence"
        sentences.append(
            f"{evidence} that {effect} varies over the {row['groups']} subgroups that could be compared ({phrases.p_equals(row['p_value'])})."
        )
    return sentences


def _tips_text(contents: Contents, row: Row) -> str:
    name = contents.labels
    effect = f"{name(row['policy'])} and {name(row['reference'])}{phrases.when(contents, row['horizon'])}"
    if not row["supported"]:
        return f"There is no tipping point for {effect}, as the data give their bounds no interval."
    cause = "a hidden cause that changed the odds of following a policy" + " in every period" * phrases.has_time(
        contents
    )
    if row["gamma"] is None:
        return f"The difference between {effect} would stand even with {cause} by a factor of {GRID[-1]:g}."
    if row["gamma"] == 1:
        return f"The interval for the difference between {effect} already holds zero with no hidden cause."
    whole = (
        ""
        if row["gamma_of_estimate"] is None
        else f", and one of {row['gamma_of_estimate']:.2f} could explain all of it"
    )
    return f"The difference between {effect} would no longer be clear with {cause} by a factor of {row['gamma']:.2f}{whole}."


def confounding_text(contents: Contents) -> list[str]:
    """Any tipping points, and then the E-values."""
    tipping = contents.answers.get("tipping", pl.DataFrame({"supported": []}))
    told = tipping.sort("supported", descending=True, maintain_order=True).head(_MOST_TOLD)
    name, ratios = contents.labels, contents.at_headline(everyone(contents.contrasts)).drop_nulls("e_value_limit")
    return [_tips_text(contents, row) for row in told.to_dicts()] + [
        f"The E-value for {name(row['policy'])} against {name(row['reference'])} is {phrases.ratio(row['e_value'])}, and {phrases.ratio(row['e_value_limit'])} for its interval."
        for row in ratios.head(_MOST_TOLD).to_dicts()
    ]
