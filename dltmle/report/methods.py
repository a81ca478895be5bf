"""What gave the answer, in words. The methods paragraph credits only those components of the learner that some fold kept."""

from __future__ import annotations

from typing import Any

import polars as pl

from dltmle.errors import counted
from dltmle.estimators.table import choose_estimator
from dltmle.inference.variance import ROBUST
from dltmle.report import design
from dltmle.report.contents import Contents
from dltmle.report.phrases import all_of, capital, level, population, quantity

_OF_VALUES = ["outcome", "later horizons"]
_MOST_FINDINGS = 20
_ASSUMPTIONS = (
    "These are causal effects only if the recorded history holds every common cause of the outcome and of treatment or "
    "loss, every kind of patient had some chance of following each policy, and a patient's outcome depends only on their own "
    "treatment, as it was recorded."
)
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


def _transformer(of_folds: list[dict[str, Any]]) -> str:
    sizes = {
        f"{counted(h['num_layers'], 'layer')}, {counted(h['nhead'], 'head')}, width {h['dim_emb'] + h['dim_emb_time'] + h['dim_emb_type']}"
        for h in of_folds
    }
    size = sizes.pop() if len(sizes) == 1 else "of a size that was chosen within each fold"
    return f"a causal transformer ({size}) trained by temporal-difference learning"


def _kept(contents: Contents, of_values: bool) -> dict[str, int]:
    """For each component, the most folds in which any of these models kept it."""
    table = contents.diagnostics.get("components")
    if table is None or not table.height:  # an older fit recorded only what its network gained over all the models
        training = contents.diagnostics["training"]
        return {"network": training.filter(pl.col("validation_gain") > 0)["fold"].n_unique() if training.height else 0}
    table = table.filter(pl.col("model").is_in(_OF_VALUES) == of_values)
    return dict(table.group_by("component").agg(pl.col("folds_used").max()).rows())


def _in_folds(contents: Contents, kept: int) -> str:
    return "" if kept >= _fits(contents) else f" (in {kept} of {_fits(contents)} folds)"


def _source(contents: Contents, name: str, of_values: bool) -> tuple[str, int]:
    """What these models came from, and the folds in which a network then corrected them."""
    run = contents.run
    if name != "transformer":
        return f"the {name} learner", 0
    if run["preset"] == "paper":
        return _transformer(run["hyperparameters"]), 0
    kept, text = _kept(contents, of_values), "regularized regressions"
    if kept.get("search"):
        text += f" with {_SEARCH}{_in_folds(contents, kept['search'])}"
    return text, kept.get("network", 0)


def _correction_text(contents: Contents, folds: dict[str, int]) -> str:
    """`folds` are those in which the network corrected each kind of model."""
    corrected = [f"the {models} models{_in_folds(contents, kept)}" for models, kept in folds.items() if kept]
    if not corrected:
        return ""
    return f" {capital(all_of(corrected))} were corrected by {_transformer(contents.run['hyperparameters'])}."


def _models_text(contents: Contents) -> str:
    run = contents.run
    known = run.get("treatment_probability")
    modelled = run.get(
        "modelled", ["censoring"] if known else ["treatment", "censoring"]
    )  # an older result does not say
    of_values, values_corrected = _source(contents, run["learner"], True)
    of_mechanisms, mechanisms_corrected = _source(contents, run.get("mechanism_learner") or run["learner"], False)
    if of_values == of_mechanisms or not modelled:
        source = f"{all_of(['Outcome', *modelled])} models came from {of_values}"
    else:
        source = f"Outcome models came from {of_values}, and {all_of(modelled)} models from {of_mechanisms}"
    folds = f"with {run['folds']}-fold cross-fitting" if run["folds"] > 1 else "fitted and applied to the same patients"
    if run.get("repeats", 1) > 1:
        folds += f", averaged over {run['repeats']} splits into folds"
    chance = known if isinstance(known, str) else f"{known or 0:.4g}"
    corrected = {"outcome": values_corrected} | ({all_of(modelled): mechanisms_corrected} if modelled else {})
    return f"{source}, {folds}.{_correction_text(contents, corrected)}" + (
        f" The probability of each treatment was taken as known ({chance})." if known else ""
    )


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


def _further_text(contents: Contents) -> list[str]:
    answers, kinds = contents.answers, set(contents.contrasts["kind"])
    sentences = {
        "Hazard ratios are ratios of cumulative hazards, and need no proportional hazards.": "hazard_ratio" in kinds,
        "The limits of a number needed to treat are the inverses of the difference's.": "nnt" in kinds,
        "Subgroups' differences were compared by a Wald test with Welch's correction.": "interactions" in answers,
        "Effect modification was estimated by least squares on the influence values, with robust errors.": "modifiers" in answers,
        "The marginal structural model is a working one: a projection of the policies' estimates, which need not follow it.": "msm" in answers,
        "Bounds under unmeasured confounding let a hidden cause change the odds of following a policy by at most Γ in each period, and are not known to be sharp.": "sensitivity" in answers,
        "E-values are derived for a single decision, and so are a rough guide.": len(contents.question.times) > 1 and contents.contrasts["e_value"].count(),
    }  # fmt: skip
    return [sentence for sentence, applies in sentences.items() if applies]


def methods_paragraphs(contents: Contents) -> list[str]:
    """The design, the estimator, its intervals, and what was assumed."""
    run = contents.run
    estimator = choose_estimator(run.get("estimator", "tmle"), run["targeting"])
    if "hyperparameters" not in run:
        return [
            f"Estimates from an outside model's predictions were {estimator.method}, with dltmle {run['version']}. {estimator.caveat}"
        ]
    of_design = [
        f"We estimated the {quantity(contents)} under each policy ({'; '.join(f'{contents.labels(n)}: {r}' for n, r in run['policies'].items())}) "
        f"by {estimator.title}, in {population(contents)}.",
        design.time_zero_text(contents),
        design.periods_text(contents),
        design.adjustment_text(contents),
        design.blanks_text(contents),
        design.loss_text(contents),
    ]
    of_estimator = [
        _models_text(contents),
        f"Estimates were {estimator.method}.",
        f"Cumulative weights were bounded at {run['weight_bound']:.4g}." if run["weight_bound"] else "",
        f"Patients were weighted by {run['weights']}." if run["weights"] else "",
    ]
    of_intervals = [
        f"Standard errors come from {estimator.errors}"
        + (f", summed within {run['cluster']}." if run["cluster"] else "."),
        _robust_text(run) if run.get("variance") == ROBUST else "",
        _intervals_text(contents),
        estimator.caveat,
        *_further_text(contents),
    ]
    last = [
        _ASSUMPTIONS,
        f"We used dltmle {run['version']} ({', '.join(f'{name} {version}' for name, version in run['versions'].items())}) with seed {run['seed']}.",
    ]
    return [" ".join(filter(None, sentences)) for sentences in (of_design, of_estimator, of_intervals, last)]
