"""What a rule says about one treatment column: a value for each row, or a probability for each level.

A new kind of policy is a function here and a line in `_KINDS`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from sqlglot import exp

from dltmle.data.codes import as_sets
from dltmle.data.hashing import mixed, random_bits
from dltmle.data.names import plain
from dltmle.data.roles import ID, PERIOD
from dltmle.data.schema import Column, Schema
from dltmle.errors import PolicyError, listed
from dltmle.estimand.policy.clocks import OWN_PERIOD, settles_at
from dltmle.estimand.policy.parsing import AS_WRITTEN, parse
from dltmle.estimand.policy.sql import Compiler, now
from dltmle.estimand.policy.values import Value


@dataclass(frozen=True)
class Choice:
    """`evaluate` gives one column of values.

    If `random` it gives one column of probabilities for each level, and if `keeps` 1 where the condition is met and else 0.
    """

    evaluate: Callable[[pl.DataFrame], pl.DataFrame]
    random: bool = False
    modifies: bool = False  # it reads the treatment that the patient would have had
    natural: bool = False
    density: bool = False  # values are draws from a continuous law
    odds: float | None = None
    keeps: bool = False
    patterns: tuple[tuple[str, str], ...] = ()  # the column and the pattern of each code that has() asks for
    clocks: frozenset[str] = frozenset()  # which of "period" and the time column it reads, to change with time
    treatments: frozenset[str] = frozenset()  # the treatment columns that it reads, in any period
    opaque: bool = False  # a Python function, whose name says nothing of what it assigns
    settles: float = 0  # the age of a trial from which it no longer depends on that age


@dataclass(frozen=True)
class Given:
    """Actions as a (patients, periods) array, for a cohort whose ids are the patients' positions in it."""

    actions: Any

    def __repr__(self) -> str:
        return "given actions"

    def evaluate(self, frame: pl.DataFrame) -> pl.DataFrame:
        return pl.DataFrame({"given": self.actions[frame[ID].cast(pl.Int64).to_numpy(), frame[PERIOD].to_numpy()]})


def _selecting(compiler: Compiler, *columns: pl.Expr) -> Callable[[pl.DataFrame], pl.DataFrame]:
    return lambda frame: compiler.evaluate(frame, *columns)


def _value(value: Value, column: Column) -> pl.Expr:
    return value.meeting(column).expr.cast(pl.String) if column.is_text else value.number()


def _need_two_levels(kind: str, column: Column) -> None:
    if len(column.levels or ()) != 2:
        raise PolicyError(f"uses {kind}(), which needs a binary treatment, and '{column.name}' is not")


def _bernoulli(compiler: Compiler, column: Column, probability: Any) -> Choice:
    _need_two_levels("bernoulli", column)
    p = compiler.compile(probability).number()
    return Choice(_selecting(compiler, 1 - p, p), random=True)


def _categorical(compiler: Compiler, column: Column, *probabilities: Any) -> Choice:
    if len(probabilities) != len(column.levels or ()):
        raise PolicyError(
            f"needs one probability for each level of '{column.name}', in order: {listed(column.levels or ())}"
        )
    return Choice(_selecting(compiler, *[compiler.compile(p).number() for p in probabilities]), random=True)


def _grace(compiler: Compiler, column: Column, condition: Any, periods: Any) -> Choice:
    """Starts in one of the `periods + 1` periods from the first in which the condition holds, each as likely."""
    if column.levels != [0, 1]:
        raise PolicyError(f"uses grace(), which needs a 0/1 treatment, and '{column.name}' is not")
    since = compiler.compile(exp.Anonymous(this="since", expressions=[condition]))
    elapsed = since.number()
    left = (compiler.compile(periods).number() + 1 - elapsed).clip(1)
    started = (pl.col(PERIOD) > 0) & (pl.col(column.name).shift() == 1)
    p = pl.when(elapsed.is_null()).then(0.0).when(started).then(1.0).otherwise(1 / left)
    p = p if since.undefined is None else pl.when(~since.undefined).then(p)
    return Choice(_selecting(compiler, 1 - p, p), random=True)


def _odds(compiler: Compiler, column: Column, multiplier: Any) -> Choice:
    _need_two_levels("odds", column)
    constant = not multiplier.find(exp.Column, exp.Anonymous, exp.Lag)
    factor = compiler.evaluate(pl.DataFrame({"row": [0]}), compiler.number(multiplier)).item() if constant else None
    if factor is None or not 0 < factor < np.inf or len(compiler.treatments) > 1:
        raise PolicyError("needs a positive number in odds(), and a single treatment column")
    return Choice(_selecting(compiler, pl.lit(0.5), pl.lit(0.5)), random=True, odds=factor)


def _normal(compiler: Compiler, column: Column, mean: Any, sd: Any) -> Choice:
    """One Monte Carlo draw for each row, fixed by the patient and the period."""
    if column.levels is not None:
        raise PolicyError(f"uses normal(), which needs a continuous treatment, and '{column.name}' is not")
    centre, spread = compiler.number(mean), compiler.number(sd)

    def evaluate(frame: pl.DataFrame) -> pl.DataFrame:
        first = random_bits(frame[ID], frame[PERIOD].to_numpy(), column.name)
        u, v = ((bits.astype(float) + 1) / 2.0**64 for bits in (first, mixed(first)))
        standard = pl.lit(pl.Series(np.sqrt(-2 * np.log(u)) * np.cos(2 * np.pi * v)))  # Box and Muller
        return compiler.evaluate(frame, centre + pl.when(spread > 0).then(spread) * standard)

    return Choice(evaluate, density=True)


def _keep(compiler: Compiler, column: Column, condition: Any) -> Choice:
    value = compiler.compile(condition)
    if value.type != "bool" or not compiler.reads_treatment:
        raise PolicyError(f"needs a condition on the treatment in keep(), such as keep({column.name} <= 1)")
    return Choice(_selecting(compiler, value.number()), keeps=True)


_KINDS: dict[str, tuple[Callable[..., Choice], int | None]] = {
    "bernoulli": (_bernoulli, 1),
    "categorical": (_categorical, None),
    "grace": (_grace, 2),
    "odds": (_odds, 1),
    "keep_to": (_keep, 1),
    "draw_normal": (_normal, 2),
}


def history_columns(schema: Schema) -> list[Column]:
    columns = [*schema.baseline, *schema.covariates, *schema.code_columns]
    time = schema.roles.time
    # In a trial `period` is the trial's own, even if the table's times have that name.
    if time and time not in schema.roles.covariates and not (schema.enrolled and plain(time) == "period"):
        columns.append(Column(time, "date" if schema.kinds[time] == "date" else "number"))
    return columns


def _intention_to_treat(tree: Any, column: Column) -> Any:
    """The first action is set, and the rest are natural."""
    if len(tree.expressions) != 1:
        raise PolicyError(f"gives itt() {len(tree.expressions)} arguments, and it takes 1")
    is_first = exp.EQ(this=exp.column(OWN_PERIOD), expression=exp.Literal.number(1))
    return exp.Case(ifs=[exp.If(this=is_first, true=tree.expressions[0].copy())], default=exp.column(column.name))


def _from_sql(tree: Any, column: Column, schema: Schema, age: int | None) -> Choice:
    compiler = Compiler(history_columns(schema), schema.treatments, schema.outcome, age=age)
    while isinstance(tree, exp.Paren):
        tree = tree.this
    if isinstance(tree, exp.Anonymous) and tree.name.lower() == "itt":
        tree = _intention_to_treat(tree, column)
    if isinstance(tree, exp.Column) and plain(tree.name) == "natural":
        return Choice(_selecting(compiler, pl.col(now(column.name))), modifies=True, natural=True)
    name = tree.name.lower() if isinstance(tree, exp.Anonymous) else tree.key
    if name in _KINDS:
        build, count = _KINDS[name]
        arguments = tree.expressions if isinstance(tree, exp.Anonymous) else list(tree.iter_expressions())
        if count not in (None, len(arguments)):
            raise PolicyError(f"gives {AS_WRITTEN.get(name, name)}() {len(arguments)} arguments, and it takes {count}")
        choice = build(compiler, column, *arguments)
    else:
        choice = Choice(_selecting(compiler, _value(compiler.compile(tree, column), column)))
    clocks = _clocks(compiler.names_read, schema)
    treatments = frozenset(own.name for own in schema.treatments if own.name in compiler.names_read)
    modifies = compiler.reads_treatment and not choice.keeps
    settles = settles_at(tree, [own.name for own in compiler.columns], [own.name for own in schema.baseline])
    return replace(
        choice,
        modifies=modifies,
        clocks=clocks,
        treatments=treatments,
        patterns=tuple(compiler.patterns),
        settles=settles,
    )


def _clocks(names: set[str], schema: Schema) -> frozenset[str]:
    return frozenset(name for name in names if name in ("period", schema.roles.time))


def _from_python(rule: Any, column: Column, schema: Schema, age: int | None) -> Choice:
    """A polars expression or a function sees the history as an ordinary frame, sorted by patient and period."""
    names, treatments = [c.name for c in history_columns(schema)], [c.name for c in schema.treatments]
    extra = {
        "period": pl.col(PERIOD) + 1 if age is None else pl.col(PERIOD) * 0 + age + 1,
        schema.roles.id or "id": pl.col(ID),
    }
    if isinstance(rule, pl.Expr):
        compiler = Compiler(history_columns(schema), schema.treatments, schema.outcome)
        for name in set(rule.meta.root_names()) - set(extra) - set(schema.roles.codes):
            compiler.compile(exp.column(name))

    def apply(frame: pl.DataFrame) -> pl.Series:
        history = frame.select(*names, *treatments, **{k: v for k, v in extra.items() if k not in names + treatments})
        history = history.with_columns(as_sets(name) for name in schema.roles.codes)
        answer = rule if isinstance(rule, pl.Expr) else rule(history)
        values = answer if isinstance(answer, pl.Expr) else pl.lit(answer if np.isscalar(answer) else pl.Series(answer))
        return history.with_columns(values.cast(pl.String if column.is_text else pl.Float64).alias("dltmle:0"))[
            "dltmle:0"
        ]

    def evaluate(frame: pl.DataFrame) -> pl.DataFrame:
        values, period = apply(frame), frame[PERIOD].to_numpy()
        if frame.select(
            pl.all_horizontal(pl.col(now(name)).eq_missing(pl.col(name)) for name in treatments).all()
        ).item():
            for early in (period <= last for last in {0, period.max() // 2, max(period.max() - 1, 0)}):
                if not apply(frame.filter(early)).equals(values.filter(early)):
                    raise PolicyError(
                        "gives other values when later periods are left out. It may use only the patient's own past"
                    )
        elif not apply(frame.with_columns(pl.col(now(name)).alias(name) for name in treatments)).equals(values):
            # Only this period's treatment is replaced, so the rule's own lags still read what was observed.
            for t in np.unique(period):
                here = pl.col(PERIOD) == t
                swapped = frame.with_columns(
                    pl.when(here).then(now(name)).otherwise(name).alias(name) for name in treatments
                )
                values = apply(swapped).zip_with(frame[PERIOD] == t, values)
        return values.to_frame()

    if not isinstance(rule, pl.Expr):
        return Choice(evaluate, modifies=True, opaque=True, settles=math.inf)
    read = set(rule.meta.root_names())
    return Choice(
        evaluate,
        modifies=bool(read & set(treatments)),
        clocks=_clocks(read, schema),
        treatments=frozenset(read & set(treatments)),
        settles=math.inf if "period" in read - set(names) else 0,
    )


def _tree(rule: Any, levels: set[str], names: set[str]) -> Any:
    if isinstance(rule, bool | np.bool_):
        return exp.Literal.number(int(rule))
    if isinstance(rule, int | float | np.number):
        return parse(repr(float(rule)).removesuffix(".0"))
    if not isinstance(rule, str):
        return rule
    if not rule.strip():
        raise PolicyError("is empty")
    return exp.Literal.string(rule) if plain(rule) in levels else parse(f"({rule}\n)" if "," in rule else rule, names)


def read_choices(rule: Any, schema: Schema, age: int | None = None) -> list[Choice]:
    """One choice for each treatment column. A single rule serves them all. `age` is as `Compiler` takes it."""
    columns = schema.treatments
    levels = {plain(level) for column in columns if column.is_text for level in column.levels or ()}
    names = {plain(name) for name in schema.roles.columns}
    if isinstance(rule, dict):
        if unknown := set(rule) - {column.name for column in columns}:
            raise PolicyError(f"names {listed(sorted(unknown))}, which is not a treatment column")
        rule = [rule.get(column.name, "natural") for column in columns]
    if isinstance(rule, tuple | list):
        parts = [_tree(part, levels, names) for part in rule]
    else:
        tree = _tree(rule, levels, names)
        tree = tree.unnest() if isinstance(tree, exp.Paren) else tree
        parts = tree.expressions if isinstance(tree, exp.Tuple) else [tree] * len(columns)
    if len(parts) != len(columns):
        raise PolicyError(
            f"has {len(parts)} parts, and needs one for each treatment column: {listed(c.name for c in columns)}"
        )
    choices = []
    for part, column in zip(parts, columns, strict=True):
        if isinstance(part, Given):
            choices.append(Choice(part.evaluate))
        elif isinstance(part, pl.Expr) or callable(part):
            choices.append(_from_python(part, column, schema, age))
        elif hasattr(part, "sql"):
            choices.append(_from_sql(part, column, schema, age))
        else:
            raise PolicyError("must be a treatment value, an SQL expression, a polars expression or a function")
    return choices
