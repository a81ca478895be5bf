"""What gave the answer, in words. The methods paragraph credits only those components of the learner that some fold kept."""

from __future__ import annotations

from typing import Any

import polars as pl

from dltmle.errors import counted, listed
from dltmle.estimators.table import choose_estimator
from dltmle.inference.variance import ROBUST
from dltmle.report.contents import Contents
from dltmle.report.words import level, population, quantity

_OF_VALUES = ["outcome", "later horizons"]
_MOST_FINDINGS = 20
_SEARCH = "terms that a search of each patient's history selected"


def _fits(contents: Contents) -> int:
    """The folds of all splits."""
    return int(contents.run["folds"] * contents.run.get("repeats", 1))


def readable_components(contents: Contents) -> tuple[list[str], list[list[str]]] | None:
    """Headings and rows of text."""
    table = contents.diagnostics.get("components")
    if table is None or not table.height:
        return None
    rows = [
        [
            row["model"],
            row["component"],
            "unknown" if row["gain"] is None else f"{row['gain']:.2f}",
            f"{row['weight']:.2f}",
        ]
        for row in table.to_dicts()
    ]
    return ["model", "component", "held-out gain", "weight"], rows


def usual_findings(contents: Contents) -> str:
    table = contents.diagnostics.get("findings")
    if table is None or not table.height:
        return ""
    return "; ".join(table.filter(pl.col("folds") > _fits(contents) / 2)["finding"].head(_MOST_FINDINGS))


def _transformer(h: dict[str, Any]) -> str:
    return (
        f"a causal transformer ({counted(h['num_layers'], 'layer')}, {counted(h['nhead'], 'head')}, width "
        f"{h['dim_emb'] + h['dim_emb_time'] + h['dim_emb_type']}) trained by temporal-difference learning"
    )


def _kept(contents: Contents, of_values: bool) -> dict[str, int]:
    """For each component, the most folds in which any of these models kept it."""
    table = contents.diagnostics.get("components")
    if table is None or not table.height:  # an older fit recorded only what its network gained over all the models
        training = contents.diagnostics["training"]
        return {"network": training.filter(pl.col("validation_gain") > 0)["fold"].n_unique() if training.height else 0}
    table = table.filter(pl.col("model").is_in(_OF_VALUES) == of_values)
    return dict(table.group_by("component").agg(pl.col("folds_used").max()).rows())


def _source(contents: Contents, name: str, of_values: bool) -> str:
    run = contents.run
    if name != "transformer":
        return f"the {name} learner"
    if run["preset"] == "paper":
        return _transformer(run["hyperparameters"][0])
    kept = _kept(contents, of_values)

    def in_folds(component: str) -> str:
        return "" if kept[component] >= _fits(contents) else f" (in {kept[component]} of {_fits(contents)} folds)"

    text = "regularized regressions"
    if kept.get("search"):
        text += f" with {_SEARCH}{in_folds('search')}"
    if kept.get("network"):
        text += f", corrected by {_transformer(run['hyperparameters'][0])}{in_folds('network')}"
    return text


def _all_of(words: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def _models_text(contents: Contents) -> str:
    run = contents.run
    known = run.get("treatment_probability")
    modelled = run.get(
        "modelled", ["censoring"] if known else ["treatment", "censoring"]
    )  # an older result does not say
    of_values = _source(contents, run["learner"], True)
    of_mechanisms = _source(contents, run.get("mechanism_learner") or run["learner"], False)
    if of_values == of_mechanisms or not modelled:
        source = f"{_all_of(['Outcome', *modelled])} models came from {of_values}"
    else:
        source = f"Outcome models came from {of_values}, and {_all_of(modelled)} models from {of_mechanisms}"
    folds = f"with {run['folds']}-fold cross-fitting" if run["folds"] > 1 else "fitted and applied to the same patients"
    if run.get("repeats", 1) > 1:
        folds += f", averaged over {run['repeats']} splits into folds"
    chance = known if isinstance(known, str) else f"{known or 0:.4g}"
    return f"{source}, {folds}." + (
        f" The probability of each treatment was taken as known ({chance})." if known else ""
    )


def _time_zero_text(contents: Contents) -> str:
    if (trials := contents.question.trials) is None:
        return ""
    rule = contents.run["eligible"]
    when = "the patient was at risk" + (f" and eligible ({rule})" if rule else "") + ", with room for the last horizon"
    if trials == "first":
        return f"Time zero was the first period in which {when}. Earlier periods served as history."
    return f"A trial started in every period in which {when}. Earlier periods served as history, and folds and standard errors went by patient."


def _robust_text(run: dict[str, Any]) -> str:
    splits = ", and for the spread between splits" if run["repeats"] > 1 else ""
    return f"They were corrected for heavy weights{splits}, with degrees of freedom from the effective number of {'clusters' if run['cluster'] else 'patients'}."


def _intervals_text(contents: Contents) -> str:
    question, bands = contents.question, "bands hold over all horizons at once."
    if not (question.is_risk or contents.uses_arcsine):
        return f"Intervals are {level(contents)}{', formed on the log scale' if question.recurrent else ''}; {bands}"
    scale = "arcsine scale, with half an event added," if contents.uses_arcsine else "logit scale"
    text = f"Intervals are {level(contents)}, formed on the {scale} for risks and the log scale for ratios; {bands}"
    if question.leans_differences:
        text += " That of a risk difference is its range over the joint confidence region of the two risks."
    return text


def methods_text(contents: Contents) -> str:
    run = contents.run
    estimator = choose_estimator(run.get("estimator", "tmle"), run["targeting"])
    if "hyperparameters" not in run:
        return f"Estimates from an outside model's predictions were {estimator.method}, with dltmle {run['version']}. {estimator.caveat}"
    over_time = listed([*run["covariates"], *[f"the codes in {name}" for name in run.get("codes", [])]], 50)
    sentences = [
        f"We estimated the {quantity(contents)} under each policy ({'; '.join(f'{n}: {r}' for n, r in run['policies'].items())}) "
        f"by {estimator.title}, in {population(contents)} over {counted(run['periods'], 'period')}.",
        _time_zero_text(contents),
        f"We adjusted for the history of treatment, for {listed(run['baseline'], 50) or 'nothing'} at baseline, and for {over_time or 'nothing'} over time.",
        _models_text(contents),
        "Follow-up that ended inside a period was weighted for by the time at which it ended." if run.get("loss_inside_periods") else "",
        f"Estimates were {estimator.method}"
        + (f", with cumulative weights bounded at {run['weight_bound']:.4g}." if run["weight_bound"] else "."),
        f"Patients were weighted by {run['weights']}." if run["weights"] else "",
        f"Standard errors come from {estimator.errors}" + (f", summed within {run['cluster']}." if run["cluster"] else "."),
        _robust_text(run) if run.get("variance") == ROBUST else "",
        _intervals_text(contents),
        estimator.caveat,
        f"We used dltmle {run['version']} ({', '.join(f'{name} {version}' for name, version in run['versions'].items())}) with seed {run['seed']}.",
    ]  # fmt: skip
    return " ".join(filter(None, sentences))
