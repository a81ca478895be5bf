"""Every option of the command line, declared once. Commands pick groups of them, and a study file can hold any."""

from __future__ import annotations

import difflib
import inspect
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import typer

from dltmle.errors import OptionError


@dataclass(frozen=True)
class Option:
    kind: type  # list is for names separated by commas, and dict for repeated NAME=VALUE
    metavar: str
    help: str


def _column(help: str) -> Option:
    return Option(str, "COL", help)


GROUPS: dict[str, dict[str, Option]] = {
    "Columns": {
        "id": _column("The patient."),
        "time": _column("The period: a number, a date, or a label in --times."),
        "treatment": Option(list, "COL[,COL]", "The treatment. In a wide table put {t}, {t+1} or {t-1} where the period goes: 'A_{t}'."),
        "outcome": _column("An event (0/1), a measurement, or a condition such as 'status = 2'."),
        "baseline": Option(list, "A,B", "Covariates that are fixed at entry."),
        "covariates": Option(list, "C,D", "Covariates known in each period, before its treatment."),
        "codes": Option(list, "COL[,COL]", "The period's set of codes, such as diagnoses: a list, or text separated by spaces."),
        "censoring": _column("Not zero if lost in this period. Different values are different reasons."),
        "observed": _column("The opposite coding: 1 if still observed."),
        "competing": _column("Not zero for a competing event, or a condition such as 'status = 1'."),
        "competing_as_censoring": Option(bool, "", "Estimate the outcome had the competing event been prevented."),
        "competing_value": Option(float, "X", "The value that a measured outcome takes after the competing event."),
        "end_of_study": _column("1 in the period when the study ended for this patient, or the time when it did."),
        "weights": _column("Sampling weights."),
        "frequency": _column("How many identical patients each row's patient stands for."),
        "cluster": _column("Clusters, for folds and standard errors."),
        "by": Option(list, "A,B", "Also estimate within each subgroup of these columns, or of expressions such as 'age >= 65'."),
        "treatment_probability": Option(str, "COL|NUMBER", "In a trial, the known chance of the treatment that was observed."),
    },
    "Layout and reading": {
        "times": Option(list, "T1,T2", "The periods' labels in order, if they are not numbers."),
        "start": _column("The start of an interval."),
        "stop": _column("The end of an interval."),
        "follow_up": _column("The end of follow-up: with one row for each patient, or with --time for visits at any times."),
        "period": Option(str, "WIDTH", "The width of a period, such as 30 or 1/12. For dates, in days, or month, quarter or year."),
        "outcome_type": Option(str, "TYPE", "survival or measured, which are inferred if left out, or recurrent for the mean number of events."),
        "treatment_type": Option(str, "TYPE", "binary, categorical or continuous. Inferred if left out."),
        "treatment_times": Option(list, "T1,T2", "The only periods in which treatment is decided."),
        "onset": Option(list, "A,B", "Treatments or covariates that hold the time at which each began, and are blank if it never did."),
        "carry_treatment": Option(bool, "", "A blank treatment is the same as the patient's last."),
        "gaps": Option(str, "RULE", "At a skipped period: stop follow-up (the default), or carry values through."),
        "final_status": Option(bool, "", "The outcome is each patient's final status, and holds at their last row."),
        "outcome_at_visits": Option(bool, "", "With visits, the outcome holds at the time of its row, and not at the end of follow-up."),
        "categorical": Option(list, "A,B", "Columns whose values are levels, exactly as they are written."),
        "missing": Option(list, "COL=VALUE", "A value that stands for unknown, as in sbp=999. Repeat it."),
        "decimal": Option(str, "MARK", "The decimal mark, . or , where the file leaves doubt."),
        "date_format": Option(str, "FORMAT", "How dates are written, such as %d/%m/%Y, where the file leaves doubt."),
        "sheet": Option(str, "NAME", "The Excel sheet, the file in an archive, or the data frame in an .rda file."),
        "encoding": Option(str, "NAME", "The text's encoding, such as cp932, if it is not UTF-8, UTF-16 or Windows-1252."),
    },
    "Eligibility": {
        "eligible": Option(str, "RULE", "Who can enter, and when, as in 'age >= 65 and not ever(treated = 1)'. Horizons then count from time zero."),
        "trials": Option(str, "first|every", "Time zero is the first eligible period (the default), or every one."),
    },
    "Question": {
        "policy": Option(dict, "NAME=RULE", "A treatment value, or a rule such as 'sbp > 1 or lag(treated) = 1'. Repeat it."),
        "horizons": Option(list, "all|last|T1,T2", "When to estimate. By default every period, or a grid if there are over 60."),
        "modifiers": Option(list, "A,B", "Add how the effect varies with these baseline columns or expressions."),
        "sensitivity": Option(list, "1.5,2", "Add bounds for a hidden cause that changes the odds of following a policy by this much in each period."),
    },
    "Reporting": {
        "reference": Option(str, "NAME", "The policy that others are contrasted with. By default the first."),
        "contrasts": Option(list, "hazard_ratio,nnt", "Add ratios of cumulative hazards, or numbers needed to treat."),
        "rmst": Option(bool, "", "Add the restricted mean time free of the event."),
        "msm": Option(str, "FORMULA", "Add a working marginal structural model, such as 'threshold + horizon'."),
        "labels": Option(dict, "NAME=TEXT", "The report's words for a column or a policy, for a level as sex.F=Female, or time_unit=days. Repeat it."),
        "level": Option(float, "X", "Of intervals and bands. By default 0.95, or that of a saved result."),
    },
    "Network": {
        "preset": Option(str, "NAME", "default; paper, the paper's own procedure; or no-search, no-network or linear, which leave out parts of the default."),
        "hyperparameters": Option(str, "FILE", "A TOML file of settings for the network, as `dltmle tune` writes."),
        "seed": Option(int, "N", "For folds, starting weights and batches. By default 0."),
        "threads": Option(int, "N", "By default, all cores, within OMP_NUM_THREADS and any quota."),
        "backend": Option(str, "NAME", "auto, cpu, cuda or reference."),
    },
    "Estimation": {
        "estimator": Option(str, "NAME", "tmle, onestep, ipw or gformula."),
        "compare": Option(bool, "", "Add all four estimators side by side, from the one fit."),
        "learner": Option(str, "NAME", "transformer, glm, superlearner or deepace."),
        "mechanism_learner": Option(str, "NAME", "Another of those, for treatment and censoring alone."),
        "targeting": Option(str, "NAME", "td, sequential or none."),
        "weight_bound": Option(float, "X", "The largest cumulative weight. By default it grows with the cohort."),
        "folds": Option(int, "K", "For cross-fitting. 1 predicts in sample."),
        "repeats": Option(int, "N", "Splits into folds to average over. By default several in a small cohort."),
        "variance": Option(str, "NAME", "robust, which allows for heavy weights, or plain: the influence values' alone."),
        "tune": Option(int, "N", "Try N sets of hyperparameters within each fold."),
    },
    "Output": {
        "json": Option(str, "FILE", "Write the results as JSON. - is standard output."),
        "out": Option(str, "DIR", "Write the report, tables, fit and checkpoints here."),
        "suppress": Option(int, "N", "Show no level, subgroup or count of fewer patients than this, such as 5."),
        "overwrite": Option(bool, "", "Discard a fit in --out that came from other data or settings."),
    },
    "General": {
        "config": Option(str, "FILE", "A TOML study file with any of these options. The command line overrides it."),
        "quiet": Option(bool, "", "Show no progress and no notes. Warnings are still shown."),
    },
}  # fmt: skip
OPTIONS = {name: option for group in GROUPS.values() for name, option in group.items()}
READING = [*GROUPS["Columns"], *GROUPS["Layout and reading"], *GROUPS["Eligibility"]]
_OF_TERMS = ("by", "modifiers")  # which are cut at their commas only once the columns are known


def parameter(name: str, option: Option, panel: str | None, *aliases: str) -> inspect.Parameter:
    kind: Any = list[str] if option.kind in (list, dict) else option.kind
    flag = "--" + name.replace("_", "-")
    info = typer.Option(
        flag, *aliases, metavar=option.metavar or None, help=option.help, rich_help_panel=panel, show_default=False
    )
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=Annotated[kind | None, info]
    )


def _labels(given: list[str]) -> dict[str, str]:
    if unnamed := [item for item in given if "=" not in item]:
        raise OptionError(f"--labels {unnamed[0]!r} must have the form NAME=TEXT, as in d=death.")
    labels = {}
    for item in given:  # the name may be a condition, such as `status = 2`, and the text may hold one too
        bare = re.search("(?<![ <>!=])=", item)
        place = bare.start() if bare else item.rindex("=")
        labels[item[:place].strip()] = item[place + 1 :].strip()
    return labels


def _policies(given: list[str]) -> dict[str, str]:
    rules: dict[str, str] = {}
    for item in given:
        name, equals, rule = (part.strip() for part in item.partition("="))
        if not equals or not name or name[-1] in "<>!":
            raise OptionError(f"--policy {item!r} must have the form NAME=RULE, as in always=1.")
        if name in rules:
            raise OptionError(f"Two policies are named '{name}'. Give each its own name.")
        rules[name] = rule
    return rules


def _split(items: list[str]) -> list[str]:
    """At commas, but for those in a condition's list, as in `drug in (1, 2)`."""
    parts = (part for item in items for part in re.findall(r"(?i)(?:\bin\s*\([^()]*\)|[^,])+", item))
    return [part.strip() for part in parts if part.strip()]


def _from_file(name: str, value: Any, path: str) -> Any:
    from dltmle.data.terms import as_one_text

    if name not in OPTIONS and name != "data":
        close = difflib.get_close_matches(name, OPTIONS, 1)
        raise OptionError(f"{path}: '{name}' is not an option." + (f" Did you mean '{close[0]}'?" if close else ""))
    kind = OPTIONS[name].kind if name in OPTIONS else str
    if (name, type(value)) in (("period", int), ("period", float), ("treatment_probability", float)):
        return value
    if name == "missing" and isinstance(value, dict):
        return value
    if name in _OF_TERMS:
        return as_one_text(f"{path}: '{name}'", value)
    if kind is list and not isinstance(value, dict):
        return value if isinstance(value, list) else _split([str(value)])
    if name == "policy" and isinstance(value, list):
        return _policies([str(item) for item in value])
    if (
        type(value) is not kind
        and (kind, type(value)) != (float, int)
        and (name, type(value)) != ("hyperparameters", dict)
    ):
        raise OptionError(f"{path}: '{name}' must be of type {kind.__name__}, not {value!r}.")
    return value


def merged(given: dict[str, Any]) -> dict[str, Any]:
    """The options that were set, on the command line or else in the study file. `inputs` lists the files that are read."""
    from dltmle.data.widths import checked_period
    from dltmle.job.config import read_config, read_toml

    options: dict[str, Any] = {}
    if given.get("config"):
        options = {
            name: _from_file(name, value, given["config"]) for name, value in read_config(Path(given["config"])).items()
        }
    for name, value in given.items():
        if value is not None and value is not False and value != []:
            kind = OPTIONS[name].kind if name in OPTIONS else None
            if name in _OF_TERMS:
                value = ", ".join(value)
            elif name == "labels":
                value = options.get(name, {}) | _labels(value)
            elif kind in (list, dict):
                value = _split(value) if kind is list else _policies(value)
            options[name] = value
    options["inputs"] = [Path(options[name]) for name in ("data", "config") if options.get(name, "-") != "-"]
    if "period" in options:
        options["period"] = checked_period(options["period"])
    if isinstance(options.get("hyperparameters"), str):
        folder = Path() if given.get("hyperparameters") else Path(given["config"]).parent
        options["inputs"].append(folder / options["hyperparameters"])
        document = read_toml(options["inputs"][-1])
        options["hyperparameters"] = document.get("hyperparameters", document)
    if options.get("horizons") in (["all"], ["last"]):
        options["horizons"] = options["horizons"][0]
    return options
