"""What is known of each patient before the first treatment, as subgroups or as the modifiers of an effect."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from dltmle import limits
from dltmle.arrays import Floats
from dltmle.data.complaints import level_text, tidy_number
from dltmle.data.names import plain
from dltmle.data.population import Subgroups
from dltmle.data.terms import split_terms
from dltmle.errors import DataError, Notice, OptionError, counted, listed
from dltmle.estimand.policy.blame import blaming
from dltmle.estimand.policy.parsing import parse
from dltmle.estimand.policy.sql import Compiler
from dltmle.estimand.task import Task

_MANY_VALUES = 12


def _values_of(task: Task, term: str, option: str) -> pl.Series:
    """Of a column, or of an expression. A covariate counts with its value in the patient's first row."""
    schema = task.estimand.schema
    columns = [*schema.baseline, *([] if task.estimand.rolls else schema.covariates)]
    if term in [column.name for column in columns]:
        values = task.cohort._first_values(term)
        return values.replace_strict({0.0: "no", 1.0: "yes"}) if schema.kinds[term] == "yes/no" else values
    named = {plain(name): name for name in (*schema.roles.columns, *[column.name for column in columns])}
    with blaming(option, term):
        tree, compiler = parse(term, named), Compiler(columns, [], None)
    for node in tree.walk():
        if node.key == "column" and plain(node.name) not in [plain(column.name) for column in columns]:
            why = "Where trials start after entry it must be a baseline column." if task.estimand.rolls else ""
            raise OptionError(
                f"{option} {term}: this cohort has no such baseline column as '{node.name}'. It must be known before the first treatment: read the data with it in --baseline. {why}".strip()
            )
    with blaming(option, term):
        value = compiler.compile(tree)
        first_rows = task.cohort._first_rows(sorted(compiler.names_read & {column.name for column in columns}))
        return compiler.evaluate(first_rows, value.expr).to_series().alias(term)


def starting_values(task: Task, text: str, option: str) -> list[pl.Series]:
    is_column = text in [column.name for column in task.estimand.schema.baseline]
    if not (terms := [text] if is_column else split_terms(text)):
        raise OptionError(f"{option} names no column.")
    found = [_values_of(task, term, option) for term in terms]
    for values in found:
        if blanks := values.null_count():
            patient = task.cohort._ids[int(values.is_null().arg_true()[0])]
            raise DataError(
                f"'{values.name}' ({option}) is blank for {counted(blanks, 'patient')} (first: {patient}). Every patient needs a value, which coalesce() can give."
            )
        if values.dtype.is_float() and (infinite := (~values.is_finite()).arg_true()).len():
            raise DataError(
                f"'{values.name}' ({option}) is not a finite number for {counted(infinite.len(), 'patient')} (first: {task.cohort._ids[int(infinite[0])]})."
            )
    return found


def _a_coarser_cut(values: pl.Series) -> str:
    name = values.name if values.name.isidentifier() else f'"{values.name}"'
    if values.dtype == pl.String:
        return f"--by \"{name} = '{values.mode().sort()[0]}'\""
    above_least = values.filter(values > values.min())
    return f"--by '{name} >= {tidy_number(max(values.quantile(0.5) or 0, above_least.to_numpy().min()))}'"


def _described(values: pl.Series) -> pl.Series:
    """Each patient's value in words that say whose it is."""
    words = {
        own: (values.name if own else f"not ({values.name})")
        if isinstance(own, bool)
        else f"{values.name} = {level_text(own)}"
        for own in values.unique().to_list()
    }
    return values.replace_strict(words, return_dtype=pl.String)


def subgroups_of(task: Task, by: str | None, least: int) -> tuple[Subgroups, list[Notice]]:
    """By these terms, or else by those that the cohort was read with. Those of fewer patients than `least` are hidden."""
    schema = task.estimand.schema
    if not (by := by or schema.roles.by or schema.options.get("by")):
        return Subgroups.none(task.cohort.patients), []
    found, warnings = starting_values(task, by, "--by"), []
    for values in found:
        if (count := values.n_unique()) > _MANY_VALUES:
            advice = f"An expression such as {_a_coarser_cut(values)} gives fewer and larger ones."
            limits.enforce(count, limits.GROUPS, f"Subgroups of '{values.name}'", advice)
            message = f"'{values.name}' (--by) has {count} values, and each is a subgroup of its own. {advice}"
            warnings.append(Notice("many_subgroups", message))
    if len(found) == 1 and found[0].dtype != pl.Boolean:
        return Subgroups.of(found[0].alias(by)).hiding(least), warnings
    keys = pl.DataFrame(found).select(pl.struct(pl.all()).rank("dense")).to_series()
    limits.enforce(keys.n_unique(), limits.GROUPS, f"Subgroups of '{by}'", "Cut it into fewer groups.")
    words = pl.DataFrame(map(_described, found)).select(pl.concat_str(pl.all(), separator=", ")).to_series()
    index = keys.to_numpy().astype(np.int64) - 1
    return Subgroups(by, words.gather(np.unique(index, return_index=True)[1]).to_list(), index, True).hiding(
        least
    ), warnings


@dataclass(frozen=True)
class Modifiers:
    terms: list[str]
    matrix: Floats  # (patients, terms)

    @staticmethod
    def of(task: Task, text: str, least: int) -> Modifiers:
        """An intercept, each number in its own units, and each level of a text beside its first."""
        columns = {"intercept": np.ones(task.cohort.patients)}
        for values in starting_values(task, text, "--modifiers"):
            if values.n_unique() < 2:
                raise DataError(f"'{values.name}' (--modifiers) is the same for every patient. Leave it out.")
            is_in_levels = values.dtype == pl.String or values.n_unique() == 2
            if is_in_levels and values.unique_counts().to_numpy().min() < least:
                raise DataError(
                    f"'{values.name}' (--modifiers) has a level of fewer than {least} patients, which --suppress may not show. Group its levels."
                )
            if values.dtype != pl.String:
                columns[values.name] = values.cast(pl.Float64).to_numpy()
                continue
            limits.enforce(values.n_unique(), limits.MODIFIERS, f"Levels of '{values.name}'", "Group rare levels.")
            columns |= {
                f"{values.name} = {own}": (values == own).to_numpy() * 1.0 for own in values.unique().sort()[1:]
            }
        limits.enforce(len(columns) - 1, limits.MODIFIERS, "Terms of --modifiers", "Choose fewer.")
        modifiers = Modifiers(list(columns), np.column_stack(list(columns.values())))
        modifiers.solver(task.population.mass)  # refuses them now, if they repeat each other
        return modifiers

    def solver(self, mass: Floats) -> Floats:
        """(patients, terms): the weights that turn any outcomes into their least-squares coefficients."""
        weighted = self.matrix * np.sqrt(mass)[:, None]
        basis, triangle = np.linalg.qr(weighted)
        is_new = np.abs(np.diag(triangle)) > 1e-7 * np.linalg.norm(weighted, axis=0)[: len(triangle)]
        if len(is_new) < len(self.terms) or not is_new.all():
            repeated = [term for term, own in zip(self.terms, [*is_new, False], strict=False) if not own]
            raise DataError(f"--modifiers: {listed(repeated)} only repeats what comes before it. Leave it out.")
        return np.linalg.solve(triangle, basis.T).T * np.sqrt(mass)[:, None]
