"""What kind of column each covariate and each static fact becomes. That is settled once, from all of the events."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
import polars as pl

from dltmle.arrays import Flags
from dltmle.data.roles import ID
from dltmle.data.shards import Shards
from dltmle.errors import Notice, listed
from dltmle.records.code_sets import CodeSets, in_set
from dltmle.records.protocol import COLUMNS

_MOST_LEVELS, _MOST_COLUMNS = 100, 200
_FAMILY = re.compile(r"(.+?)/+(.+)", re.DOTALL)  # such as GENDER//F


@dataclass(frozen=True)
class Fact:
    """A baseline column: a code's number, a flag for a code, or which of a family of codes the patient has."""

    kind: str  # number, flag or level
    levels: dict[int, str]  # by the position of each of its codes

    @property
    def value(self) -> pl.Expr:
        """Over one patient's static events."""
        own = pl.col("code").is_in(list(self.levels))
        if self.kind == "number":
            return pl.col("value").filter(own).max()
        if self.kind == "flag":
            return own.any().cast(pl.Int8)
        return pl.col("code").filter(own).first().replace_strict(self.levels, default=None, return_dtype=pl.String)


@dataclass(frozen=True)
class Survey:
    facts: dict[str, Fact]  # by column
    as_codes: Flags  # the static codes that make no column, and go among the first period's codes
    has_values: Flags  # for each code, whether any record of it has a number
    notes: list[Notice]


def _column_name(word: str, taken: set[str]) -> str:
    name = re.sub(r"\W+", "_", word).strip("_") or "static"
    while name.casefold() in taken:
        name += "_static"
    taken.add(name.casefold())
    return name


def survey(shards: Shards, sets: CodeSets) -> Survey:
    """A family is one column only if nobody has two of its codes."""
    codes, is_static = sets.codes.to_list(), pl.col("day").is_null() & in_set(sets.others)
    has_values = np.zeros(len(codes), bool)
    has_values[sorted(shards.distinct(pl.col("code").filter(pl.col("value").is_not_null())))] = True
    static = sorted(shards.distinct(pl.col("code").filter(is_static)), key=codes.__getitem__)
    parts = {code: found for code in static if not has_values[code] and (found := _FAMILY.fullmatch(codes[code]))}
    family = pl.col("code").replace_strict(
        {code: own[1] for code, own in parts.items()}, default=None, return_dtype=pl.String
    )

    def held_twice(events: pl.DataFrame) -> list[str]:
        facts = events.filter(is_static).select(ID, "code", family=family).drop_nulls().unique()
        return facts.filter(pl.struct(ID, "family").is_duplicated())["family"].unique().to_list()

    repeated = {name for own in shards.each(held_twice) for name in own} if parts else set()
    found_facts: dict[tuple[str, str], Fact] = {}
    for code in static:
        kind = "number" if has_values[code] else "level" if code in parts else "flag"
        word, level = parts[code].groups() if kind == "level" else (codes[code], "")
        found_facts.setdefault((word, kind), Fact(kind, {})).levels[code] = level
    facts, as_codes, coded = dict[str, Fact](), np.zeros(len(codes), bool), []
    taken = {name.casefold() for name in (*COLUMNS, *sets.covariates)}
    for (word, kind), fact in found_facts.items():
        if len(fact.levels) > _MOST_LEVELS or (kind == "level" and word in repeated) or len(facts) >= _MOST_COLUMNS:
            as_codes[list(fact.levels)] = True
            coded.append(word)
        else:
            facts[_column_name(word, taken)] = fact
    message = f"These static facts are among the first period's codes, as someone has two of a kind, or they are very many: {listed(coded)}."
    return Survey(facts, as_codes, has_values, [Notice("facts_as_codes", message)] if coded else [])
