"""A working marginal structural model: the projection of the targeted estimates onto a formula."""

from __future__ import annotations

import itertools
import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from dltmle.data.schema import Column
from dltmle.errors import InputError, listed
from dltmle.inference.curves import Curves, Question
from dltmle.inference.intervals import summary
from dltmle.logistic import expit, logit
from dltmle.native.tables import Array
from dltmle.policy.sql import Compiler, parse

_LAST_NUMBER = re.compile(r"-?\d*\.?\d+")


@dataclass(frozen=True)
class Design:
    terms: list[str]
    matrix: Array  # (cells, terms)
    cells: Array  # which of the flattened estimates are projected
    logit: bool


def _split(text: str, marks: str) -> list[str]:
    """Splits at the marks that are outside brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if character in marks and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip() for part in parts]


def _policy_numbers(question: Question, variable: str) -> list[float]:
    numbers = [_LAST_NUMBER.findall(name) for name in question.policies]
    if not all(numbers):
        raise InputError(
            f"uses '{variable}', which stands for the number in each policy's name, but '{question.policies[numbers.index([])]}' has none. Name them like over_0.5 and over_1"
        )
    return [float(found[-1]) for found in numbers]


def _factor(text: str, question: Question, policy: Array, horizon: Array) -> dict[str, Array]:
    """`policy` and `factor(horizon)` give indicators. Any other factor is an arithmetic expression."""
    if text in ("policy", "factor(policy)", "C(policy)", "factor(horizon)", "C(horizon)"):
        labels, index = (question.policies, policy) if "policy" in text else (question.horizon_labels, horizon)
        name = "policy" if "policy" in text else "horizon"
        return {f"{name} {labels[level]}": index == level for level in np.unique(index)[1:]}
    from sqlglot import exp

    tree = parse(re.sub(r"\blog\(", "ln(", re.sub(r"\bI\(", "(", text)))
    names, labels = {column.name for column in tree.find_all(exp.Column)}, question.horizon_labels
    times = np.array(question.horizons) + 1 if isinstance(labels[0], str) else np.array(labels)
    timed = {"horizon": times, question.time_name: times} | {"period": np.array(question.horizons) + 1}
    values = {
        name: timed[name][horizon] if name in timed else np.array(_policy_numbers(question, name))[policy]
        for name in names
    }
    value = Compiler([Column(name, "number") for name in names], [], None).compile(tree).number()
    return {
        text: pl.DataFrame(values | {"dltmle:cell": policy})
        .with_columns(value.alias("dltmle:cell"))["dltmle:cell"]
        .to_numpy()
    }


def design(formula: str, question: Question) -> Design:
    """Without the horizon in the formula, only the last horizon is modelled."""
    link, _, right = formula.rpartition("~")
    count = len(question.horizons)
    timed = re.search(rf"\b(horizon|period|{re.escape(question.time_name)})\b", right)
    cells = np.flatnonzero(np.tile((np.arange(count) == count - 1) | bool(timed), len(question.policies)))
    columns: dict[str, Array] = {"intercept": np.ones(len(cells))}
    try:
        for term in (term for term in _split(right, "+") if term != "1"):
            parts = _split(term.replace("**", "^"), "*")
            for chosen in (c for size in range(1, len(parts) + 1) for c in itertools.combinations(parts, size)):
                factors = [
                    _factor(text, question, *np.divmod(cells, count)) for part in chosen for text in _split(part, ":")
                ]
                for combination in itertools.product(*[factor.items() for factor in factors]):
                    columns[":".join(name for name, _ in combination)] = np.prod(
                        [values for _, values in combination], axis=0
                    )
        matrix = np.column_stack(list(columns.values())).astype(float)
        if not np.isfinite(matrix).all() or np.linalg.matrix_rank(matrix / np.abs(matrix).max(0).clip(1e-300)) < len(
            columns
        ):
            raise InputError(
                f"has terms ({listed(columns)}) that these policies and horizons cannot tell apart. Add policies, or drop a term"
            )
    except InputError as error:
        raise InputError(f"--msm '{formula}' {error}.") from error
    return Design(list(columns), matrix, cells, question.is_risk and link.strip() != "identity")


def project(model: Design, question: Question, curves: Curves) -> pl.DataFrame:
    """Every cell counts alike: by least squares for a mean, and by the logistic likelihood for a risk."""
    x, y = model.matrix, curves.estimate.ravel()[model.cells]
    beta, curvature = np.linalg.lstsq(x, logit(y, 1e-3) if model.logit else y)[0], np.ones(len(y))
    for _ in range(50 if model.logit else 0):
        p = expit(x @ beta)
        curvature = p * (1 - p)
        beta += np.linalg.lstsq(x * np.sqrt(curvature)[:, None], (y - p) / np.sqrt(curvature))[0]
    slope = np.linalg.pinv(x * np.sqrt(curvature)[:, None]) / np.sqrt(curvature)
    covariance = slope @ curves.covariance[np.ix_(model.cells, model.cells)] @ slope.T
    known = np.full(len(beta), (curves.known & curves.followed).ravel()[model.cells].all())
    columns = summary(beta, covariance, known, "linear", curves.units if question.clustered else None)
    table = pl.DataFrame(
        {"term": model.terms, "link": "logit" if model.logit else "identity"} | columns, nan_to_null=True
    )
    return table.drop("band_lower", "band_upper")
