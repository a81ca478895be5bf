"""A short verdict on each assumption, as far as the data can check it."""

from __future__ import annotations

from typing import NamedTuple

import polars as pl

from dltmle.report import phrases
from dltmle.report.answer import confounding_text
from dltmle.report.contents import Contents, everyone

CONCERN, NO_CONCERN, UNCHECKED = "concern", "no concern found", "cannot be checked"
_LARGE_IMBALANCE, _ENOUGH_FOR_BALANCE = 0.25, 200  # standard deviations; followers, below which chance gives as much
# For each assumption, the warnings that speak against it, and what each says in short.
_AGAINST = {
    "Every kind of patient can follow each policy": {
        "no_followers": "at some horizons nobody follows a policy",
        "no_overlap": "some kind of patient never follows a policy",
        "outside_support": "a policy asks for a treatment that was not seen",
        "dose_piles_up": "a policy moves many doses onto one value",
        "few_followers": "at some horizons few patients follow a policy",
        "weights_bounded": "many weights reach their bound",
        "extrapolated": "some patients cannot be followed to the last horizon",
    },
    "The models of treatment and loss fit": {
        "weight_sum": "the weights do not add up to the number of patients",
        "treatment_probability": "the given probabilities do not fit the treatments",
        "faint_confounding": "many faint confounders may not be fully adjusted for",
    },
    "Covariates come before the treatment": {
        "reveals_treatment": "a covariate all but gives the same period's treatment"
    },
    "The estimator settled": {
        "diverged": "the network's training blew up",
        "not_converged": "targeting did not solve its equation",
        "out_of_range": "an estimate left its range",
        "few_clusters": "there are few clusters",
    },
}


class Verdict(NamedTuple):
    assumption: str
    verdict: str
    why: str


def _followers(contents: Contents) -> str:
    supported = contents.at_headline(everyone(contents.estimates)).filter("supported")["policy"].to_list()
    least = (
        contents.weights_at_headline.filter(pl.col("policy").is_in(supported))["effective_sample_size"]
        .drop_nulls()
        .sort()
    )
    return (
        f"After weighting, each supported policy's followers count as at least {least[0]:,.0f} patients."
        if least.len()
        else ""
    )


def _largest_imbalance(contents: Contents) -> dict[str, object] | None:
    """Among the policies that enough patients start on."""
    table, weights = contents.diagnostics.get("balance_by_decision"), everyone(contents.diagnostics["weights"])
    if table is None or not table.height:
        return None
    first = weights.filter(pl.col("time") == pl.col("time").first())
    followed = first.filter(pl.col("effective_sample_size") >= _ENOUGH_FOR_BALANCE)["policy"].to_list()
    table = table.filter(pl.col("policy").is_in(followed)).drop_nulls("weighted")
    return table.sort(pl.col("weighted").abs()).row(-1, named=True) if table.height else None


def verdicts(contents: Contents) -> list[Verdict]:
    codes, worst = {notice.code for notice in contents.warnings}, _largest_imbalance(contents)
    of_balance, is_unbalanced = "", False
    if worst:
        size = abs(float(worst["weighted"]))  # type: ignore[arg-type]
        of_balance = f"The largest standardized difference after weighting is {size:.2f}, in {contents.labels.term(str(worst['covariate']))}."
        is_unbalanced = size > _LARGE_IMBALANCE
    found = []
    for number, (assumption, against) in enumerate(_AGAINST.items()):
        reasons = [words for code, words in against.items() if code in codes]
        why = f"{phrases.capital('; '.join(reasons))}. " * bool(reasons) + {0: _followers(contents), 1: of_balance}.get(
            number, ""
        )
        found.append(
            Verdict(assumption, CONCERN if reasons or (number == 1 and is_unbalanced) else NO_CONCERN, why.strip())
        )
    hidden = " ".join(confounding_text(contents)[:1])
    return [*found, Verdict("Nothing unmeasured causes both treatment and outcome", UNCHECKED, hidden)]
