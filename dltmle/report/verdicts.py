"""A short verdict on each assumption, as far as the data can check it."""

from __future__ import annotations

from typing import NamedTuple

import polars as pl

from dltmle.report import phrases
from dltmle.report.answer import confounding_text
from dltmle.report.contents import Contents, everyone

CONCERN, NO_CONCERN, UNCHECKED = "concern", "no concern found", "cannot be checked"
_LARGE_IMBALANCE, _ENOUGH_FOR_BALANCE = 0.25, 200  # standard deviations; followers, below which chance gives as much
# The warnings that speak against each assumption, and what each says in short.
_AGAINST_OVERLAP = {
    "no_followers": "at some horizons nobody follows a policy",
    "no_overlap": "some kind of patient never follows a policy",
    "outside_support": "a policy asks for a treatment that was not seen",
    "dose_piles_up": "a policy moves many doses onto one value",
    "few_followers": "at some horizons few patients follow a policy",
    "weights_bounded": "many weights reach their bound",
    "extrapolated": "some patients cannot be followed to the last horizon",
}
_AGAINST_THE_MODELS = {
    "weight_sum": "the weights do not add up to the number of patients",
    "treatment_probability": "the given probabilities do not fit the treatments",
    "faint_confounding": "many faint confounders may not be fully adjusted for",
}
_AGAINST_THE_ORDER = {
    "reveals_treatment": "a covariate all but gives the same period's treatment",
    "reveals_outcome": "a covariate all but gives the same period's outcome",
}
_AGAINST_THE_ESTIMATOR = {
    "diverged": "the network's training blew up",
    "not_converged": "targeting did not solve its equation",
    "out_of_range": "an estimate left its range",
    "few_clusters": "there are few clusters",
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


def _largest_imbalance(contents: Contents) -> phrases.Row | None:
    """Among the policies that enough patients start on."""
    table, weights = contents.diagnostics.get("balance_by_decision"), everyone(contents.diagnostics["weights"])
    if table is None or not table.height:
        return None
    first = weights.filter(pl.col("time") == pl.col("time").first())
    followed = first.filter(pl.col("effective_sample_size") >= _ENOUGH_FOR_BALANCE)["policy"].to_list()
    table = table.filter(pl.col("policy").is_in(followed)).drop_nulls("weighted")
    return table.sort(pl.col("weighted").abs()).row(-1, named=True) if table.height else None


def verdicts(contents: Contents) -> list[Verdict]:
    codes = {notice.code for notice in contents.warnings}

    def judged(assumption: str, against: dict[str, str], evidence: str = "", is_bad: bool = False) -> Verdict:
        reasons = [words for code, words in against.items() if code in codes]
        why = f"{phrases.capital('; '.join(reasons))}. {evidence}" if reasons else evidence
        return Verdict(assumption, CONCERN if reasons or is_bad else NO_CONCERN, why.strip())

    of_balance, size = "", 0.0
    if worst := _largest_imbalance(contents):
        size, where = abs(worst["weighted"]), contents.labels.term(worst["covariate"])
        of_balance = f"The largest standardized difference after weighting is {size:.2f}, in {where}."
    hidden = " ".join(confounding_text(contents)[:1])
    return [
        judged("Every kind of patient can follow each policy", _AGAINST_OVERLAP, _followers(contents)),
        judged("The models of treatment and loss fit", _AGAINST_THE_MODELS, of_balance, size > _LARGE_IMBALANCE),
        judged("Covariates come before the treatment", _AGAINST_THE_ORDER),
        judged("The estimator settled", _AGAINST_THE_ESTIMATOR),
        Verdict("Nothing unmeasured causes both treatment and outcome", UNCHECKED, hidden),
    ]
