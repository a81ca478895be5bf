"""Reads the formula of a working model into a design matrix.

formulaic parses the terms and codes the factors. It would run a call such as `log(x)` as Python, so every call is first
replaced by a name, and worked out by the compiler of rules, which executes nothing.
"""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from dltmle.arrays import Floats, Ints
from dltmle.data.schema import Column
from dltmle.errors import InputError, OptionError, listed
from dltmle.estimand.policy.parsing import parse
from dltmle.estimand.policy.sql import Compiler
from dltmle.inference.question import Question

LINKS = ("logit", "identity")
# A minus is a sign, and a point starts a number, only where no letter or digit comes before it: over-130 holds 130.
_NUMBER = re.compile(r"(?:(?<![^\W_])-)?(?:\d+\.?\d*|(?<![^\W_])\.\d+)")
_CALL = re.compile(r"[^\W\d][\w.]*\s*\(")
_POWER_OR_RATIO = re.compile(r"[^\W\d][\w.]*\s*(?:\^|\*\*|/)\s*[\d.]+")
_AS_FACTOR = re.compile(r"(?:factor|C)\(\s*(.+?)\s*\)")


@dataclass(frozen=True)
class Design:
    terms: list[str]
    matrix: Floats  # (cells, terms)
    cells: Ints  # which of the flattened estimates are projected
    logit: bool


def _named_expressions(text: str) -> tuple[str, dict[str, str]]:
    """The formula with a plain name in place of each call, power and ratio, and the expression behind each name."""
    expressions: dict[str, str] = {}
    while match := _CALL.search(text) or _POWER_OR_RATIO.search(text):
        end, depth = match.end(), int(match[0].endswith("("))
        while depth and end < len(text):
            depth += (text[end] == "(") - (text[end] == ")")
            end += 1
        expression = _restored(text[match.start() : end], expressions)
        name = next((name for name, own in expressions.items() if own == expression), f"dltmle_{len(expressions)}_")
        expressions[name] = expression
        text = f"{text[: match.start()]} {name} {text[end:]}"
    return text, expressions


def _restored(text: str, expressions: dict[str, str]) -> str:
    return re.sub(r" ?(dltmle_\d+_) ?", lambda match: expressions.get(match[1], match[1]), text)


def _policy_numbers(question: Question, variable: str) -> Floats:
    numbers = []
    for name, member in zip(question.policies, question.numbers or [None] * len(question.policies), strict=True):
        found = _NUMBER.findall(name)
        if member is None and not found:
            raise OptionError(
                f"uses '{variable}', which stands for the number in each policy's name, but '{name}' has none. Name them like over_0.5 and over_1"
            )
        numbers.append(float(found[-1]) if member is None else member)
    return np.array(numbers)


class _Cells:
    """The policy and horizon of each estimate that is projected."""

    def __init__(self, question: Question, cells: Ints) -> None:
        self.question = question
        self.policy, self.horizon = np.divmod(cells, len(question.horizons))

    def numbers(self, expression: str) -> Floats:
        from sqlglot import exp

        question = self.question
        tree = parse(re.sub(r"\blog\(", "ln(", re.sub(r"\bI\(", "(", expression)).replace("**", "^"))
        labels, periods = question.horizon_labels, np.array(question.horizons) + 1
        times = periods if isinstance(labels[0], str) else np.array(labels)
        timed = {"horizon": times, question.time_name: times} | {"period": periods}
        names = {".".join(part.name for part in column.parts) for column in tree.find_all(exp.Column)}
        values = {
            name: timed[name][self.horizon] if name in timed else _policy_numbers(question, name)[self.policy]
            for name in names
        }
        compiler = Compiler([Column(name, "number") for name in names], [], None)
        value = compiler.number(tree)
        return compiler.evaluate(pl.DataFrame(values | {"dltmle:cell": self.policy}), value).to_series().to_numpy()

    def levels(self, name: str) -> tuple[Ints, list[str]]:
        """Each cell's level of a factor, and the levels' labels."""
        if name == "policy":
            return self.policy, self.question.policies
        if name in ("horizon", self.question.time_name):
            return self.horizon, [str(label) for label in self.question.horizon_labels]
        values, index = np.unique(self.numbers(name), return_inverse=True)
        return index, [f"{value:g}" for value in values]


def _matrix(right: str, cells: _Cells) -> tuple[list[str], Floats]:
    import pandas as pd
    from formulaic import Formula, SimpleFormula
    from formulaic.errors import FormulaicError

    text, expressions = _named_expressions(right)
    try:
        formula = Formula(text, _ordering="none")
    except (FormulaicError, SyntaxError, ValueError) as error:
        raise OptionError(
            "does not parse. Terms join with +, : and *, as in threshold * horizon + I(threshold^2)"
        ) from error
    if not isinstance(formula, SimpleFormula) or not len(formula):
        raise OptionError("must be one sum of terms")
    columns: dict[str, object] = {}
    shown: dict[str, str] = {"Intercept": "intercept"}
    for factor in (factor for term in formula for factor in term.factors if factor.eval_method.value != "literal"):
        if factor.eval_method.value != "lookup":
            raise OptionError(f"uses {factor.expr!r}, which formulas do not support")
        expression = expressions.get(factor.expr, factor.expr)
        if coded := _AS_FACTOR.fullmatch("C(policy)" if expression == "policy" else expression):
            index, labels = cells.levels(coded[1])
            columns[factor.expr] = pd.Categorical(index)
            for level, label in enumerate(labels):
                shown[f"{factor.expr}[{level}]"] = shown[f"{factor.expr}[T.{level}]"] = f"{coded[1]} {label}"
        else:
            columns[factor.expr], shown[factor.expr] = cells.numbers(expression), expression
    table = pd.DataFrame(columns, index=range(len(cells.policy)))
    matrix = formula.get_model_matrix(table, context={}, na_action="ignore")
    terms = [":".join(shown.get(part, part) for part in name.split(":")) for name in matrix.columns]
    return terms, matrix.to_numpy(float)


def _uses_logit(link: str, question: Question) -> bool:
    if link not in ("", *LINKS):
        raise OptionError(f"names the link '{link}'. Before ~ may stand only {' or '.join(LINKS)}, or nothing")
    if link == "logit" and not question.is_risk:
        raise OptionError(f"names the logit link, but '{question.outcome}' is not a risk")
    return question.is_risk and link != "identity"


def design(formula: str, question: Question) -> Design:
    """Without the horizon in the formula, only the last horizon is modelled."""
    link, _, right = formula.rpartition("~")
    count = len(question.horizons)
    timed = re.search(rf"\b(horizon|period|{re.escape(question.time_name)})\b", right)
    cells = np.flatnonzero(np.tile((np.arange(count) == count - 1) | bool(timed), len(question.policies)))
    try:
        logit = _uses_logit(link.strip(), question)
        terms, matrix = _matrix(right, _Cells(question, cells))
        if not np.isfinite(matrix).all():
            raise OptionError("has a term with no value for some policy or horizon, such as the logarithm of zero")
        if np.linalg.matrix_rank(matrix / np.abs(matrix).max(0).clip(1e-300)) < len(terms):
            raise OptionError(
                f"has terms ({listed(terms)}) that these policies and horizons cannot tell apart. Add policies, or drop a term"
            )
    except InputError as error:
        raise OptionError(f"--msm '{formula}' {error}.") from error
    return Design(terms, matrix, cells, logit)
