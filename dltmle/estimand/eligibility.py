"""An eligibility rule: which rows meet each of its clauses. It reads only what is known before the period's treatment."""

from __future__ import annotations

import re
from contextlib import AbstractContextManager
from typing import Any

import polars as pl
from sqlglot import exp

from dltmle.data.names import plain
from dltmle.data.schema import Schema
from dltmle.errors import PolicyError
from dltmle.estimand.history import Features
from dltmle.estimand.policy.blame import blaming
from dltmle.estimand.policy.choices import history_columns
from dltmle.estimand.policy.parsing import parse
from dltmle.estimand.policy.sql import Compiler, now

_KEYWORD = re.compile(r"('[^']*')|\b(?:NOT|AND|OR|IN|IS|NULL|BETWEEN|TRUE|FALSE|CASE|WHEN|THEN|ELSE|END)\b")


def _clauses(tree: Any) -> list[Any]:
    tree = tree.unnest()
    return [*_clauses(tree.this), *_clauses(tree.expression)] if isinstance(tree, exp.And) else [tree]


def _as_text(clause: Any) -> str:
    def unquoted(node: Any) -> Any:
        return exp.to_identifier(node.name) if isinstance(node, exp.Identifier) else node

    text = clause.transform(unquoted).sql(dialect="duckdb", normalize_functions="lower")
    return _KEYWORD.sub(lambda found: found[1] or found[0].lower(), text)


class Eligibility:
    """A rule's clauses are the parts that `and` joins."""

    def __init__(self, rule: str, schema: Schema) -> None:
        self._rule, self._features = rule, Features.of(schema, len(schema.times))
        self._compiler = Compiler(history_columns(schema), schema.treatments, schema.outcome, before_treatment=True)
        with self._blamed():
            if not rule.strip():
                raise PolicyError("is empty")
            trees = _clauses(parse(rule, {plain(name) for name in schema.roles.columns}))
            self._tests = [self._compiler.compile(tree).truth() for tree in trees]
        self.clauses = [_as_text(tree) for tree in trees]
        self.patterns = list(self._compiler.patterns)

    def _blamed(self) -> AbstractContextManager[None]:
        return blaming("The rule --eligible", self._rule)

    def met(self, rows: pl.DataFrame) -> pl.DataFrame:
        """A column for each clause, which is null where a blank leaves it open."""
        history = self._features.history(rows).carried
        unknown = [
            pl.lit(None, history.schema[name]).alias(now(name)) for name in self._features.schema.roles.treatment
        ]
        with self._blamed():
            return self._compiler.evaluate(history.with_columns(unknown), *self._tests)
