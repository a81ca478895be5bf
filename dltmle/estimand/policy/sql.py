"""Compiles an SQL expression over a patient's history to a polars expression. Only the nodes listed here are allowed."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import polars as pl
from sqlglot import exp

from dltmle.data.codes import holds
from dltmle.data.names import plain
from dltmle.data.roles import PERIOD
from dltmle.data.runs import after
from dltmle.data.schema import Column
from dltmle.errors import PolicyError, listed
from dltmle.estimand.policy.clocks import OWN_PERIOD, reads_clock
from dltmle.estimand.policy.parsing import AS_WRITTEN
from dltmle.estimand.policy.values import Value, aligned, as_written


def _quotient(top: pl.Expr, bottom: pl.Expr) -> pl.Expr:
    return top / bottom.replace(0, float("nan"))


def _remainder(top: pl.Expr, bottom: pl.Expr) -> pl.Expr:
    """As in SQL, it has the sign of what is divided: -7 % 3 is -1."""
    return top.sign() * (top.abs() % bottom.abs())


def _whole_quotient(top: pl.Expr, bottom: pl.Expr) -> pl.Expr:
    return top.sign() * bottom.sign() * (top.abs() // bottom.abs())


_ARITHMETIC: dict[type, Any] = {
    exp.Add: operator.add, exp.Sub: operator.sub, exp.Mul: operator.mul, exp.Div: _quotient,
    exp.Mod: _remainder, exp.Pow: operator.pow, exp.IntDiv: _whole_quotient,
}  # fmt: skip
_COMPARISONS: dict[type, Any] = {
    exp.EQ: operator.eq, exp.NEQ: operator.ne, exp.GT: operator.gt, exp.GTE: operator.ge, exp.LT: operator.lt,
    exp.LTE: operator.le,
}  # fmt: skip
_FUNCTIONS: dict[type, Callable[[pl.Expr], pl.Expr]] = {
    exp.Neg: operator.neg, exp.Abs: pl.Expr.abs, exp.Exp: pl.Expr.exp, exp.Ln: pl.Expr.log, exp.Sqrt: pl.Expr.sqrt,
    exp.Floor: pl.Expr.floor, exp.Ceil: pl.Expr.ceil, exp.Sign: pl.Expr.sign, exp.Sin: pl.Expr.sin,
    exp.Cos: pl.Expr.cos, exp.Tan: pl.Expr.tan, exp.Tanh: pl.Expr.tanh,
}  # fmt: skip


def now(column: str) -> str:
    """The column that holds a treatment's natural value in this period, apart from its observed history."""
    return f"dltmle:now:{column}"


def _history_function(node: Any) -> bool:
    return type(node) is exp.Anonymous and node.name.lower() in ("ever", "since") and len(node.expressions) == 1


def _any(masks: list[pl.Expr | None]) -> pl.Expr | None:
    found = [mask for mask in masks if mask is not None]
    return pl.any_horizontal(found) if found else None


class Compiler:
    """`columns` are the history that a rule may read. It may read `outcome` only through `lag`.

    A part that is used more than once is worked out once, as a column of its own, so a rule's cost grows only with its
    length. `evaluate` adds those columns before it works out an expression.

    With an `age`, the rule is that of a trial which started so many periods before the row. One that comes
    `before_treatment` may read the treatment only in earlier periods.
    """

    def __init__(
        self,
        columns: list[Column],
        treatments: list[Column],
        outcome: Column | None,
        *,
        age: int | None = None,
        before_treatment: bool = False,
    ) -> None:
        self._age, self._before_treatment = age, before_treatment
        self.columns = [*treatments, *columns, *filter(None, [outcome])]
        self.treatments, self.outcome = treatments, outcome
        self.reads_treatment = False
        self.names_read: set[str] = set()  # with "period" for anything that counts periods
        self.patterns: dict[tuple[str, str], None] = {}  # of has(), each with its column
        # How deep the node in hand lies inside each of these.
        self._lagged = 0  # lag(), where a treatment or the outcome is an earlier period's
        self._observed = 0  # the reading of a history, where a treatment is as it was given
        self._looking_back = 0  # this period's part of a history
        self._steps: list[pl.Expr] = []
        self._compiled: dict[tuple[Any, ...], tuple[Any, Value]] = {}
        self._operands: list[list[Value]] = [[]]  # for each node that is being compiled, its parts so far

    def evaluate(self, frame: pl.DataFrame, *values: pl.Expr) -> pl.DataFrame:
        for step in self._steps:
            frame = frame.with_columns(step)
        names = [f"dltmle:{index}" for index in range(len(values))]
        return frame.with_columns(**dict(zip(names, values, strict=True))).select(names)

    def _kept(self, value: pl.Expr) -> pl.Expr:
        name = f"dltmle:step:{len(self._steps)}"
        self._steps.append(value.alias(name))
        return pl.col(name)

    def compile(self, node: Any, target: Column | None = None) -> Value:
        """`target` is the column that the result is a value of, which gives its literals their meaning."""
        age = self._age if self._age is not None and self._reads_clock(node) else None
        key = id(node), target and target.name, self._lagged > 0, self._observed > 0, age
        if key not in self._compiled:
            self._operands.append([])
            value = self._translate(node, target)
            # The node is kept so that no other can come to have its id.
            self._compiled[key] = node, self._null_where_undefined(node, value, self._operands.pop())
        value = self._compiled[key][1]
        self._operands[-1].append(value)
        return value

    def _reads_clock(self, node: Any) -> bool:
        return reads_clock(node, [column.name for column in self.columns])

    def _periods_earlier(self, node: Any, steps: int) -> Value:
        """The node's value in each row, for a trial that is so many periods younger there."""
        age = self._age
        self._age = None if age is None else age - steps
        value = self.compile(node)
        self._age = age
        return value

    def _null_where_undefined(self, node: Any, value: Value, operands: list[Value]) -> Value:
        kind, inherited = type(node), _any([operand.undefined for operand in operands])
        if kind in (exp.Paren, exp.Is):
            return value
        if kind in (exp.Case, exp.If, exp.Lag) or _history_function(node):
            undefined = value.undefined
        elif kind in (exp.And, exp.Or, exp.Coalesce):  # the other side may settle it
            undefined = None if inherited is None else inherited & value.expr.is_null()
        elif kind in _ARITHMETIC or kind in _FUNCTIONS:
            value = replace(value, expr=self._kept(value.expr))
            undefined = _any([inherited, value.expr.is_nan()])
        else:
            undefined = inherited
        if undefined is None:
            return value
        undefined = self._kept(undefined.fill_null(False))
        return replace(value, expr=self._kept(pl.when(~undefined).then(value.expr)), undefined=undefined)

    def _translate(self, node: Any, target: Column | None) -> Value:
        kind = type(node)
        if kind is exp.Paren:
            return self.compile(node.this, target)
        if kind is exp.Literal:
            return (
                Value(pl.lit(node.this), "text", node.this)
                if node.is_string
                else Value(pl.lit(float(node.this)), "number", node.this)
            )
        if kind is exp.Boolean:
            return Value(pl.lit(node.this), "bool")
        if kind is exp.Null:
            return Value(pl.lit(None), "null")
        if kind is exp.Column:
            name = ".".join(part.name for part in node.parts)
            is_natural = plain(name) == "natural" and target in self.treatments and not self._named(name)
            return self._column(target.name if target and is_natural else name)
        if kind in _ARITHMETIC:
            return Value(_ARITHMETIC[kind](self.number(node.this), self.number(node.expression)), "number")
        if kind in _COMPARISONS:
            return self._compare(_COMPARISONS[kind], node.this, node.expression)
        if kind in _FUNCTIONS:
            return Value(_FUNCTIONS[kind](self.number(node.this)), "number")
        if kind in (exp.And, exp.Or):
            left, right = self.compile(node.this).truth(), self.compile(node.expression).truth()
            return Value(left & right if kind is exp.And else left | right, "bool")
        if kind is exp.Not:
            return Value(~self.compile(node.this).truth(), "bool")
        if kind is exp.Is and isinstance(node.expression, exp.Null):
            missing = self.compile(node.this).expr.is_null()
            return Value(~missing if node.args.get("negate") else missing, "bool")
        if kind is exp.Between:
            low, high = (
                self._compare(op, node.this, node.args[end]).expr
                for op, end in ((operator.ge, "low"), (operator.le, "high"))
            )
            return Value(low & high, "bool")
        if kind is exp.In and node.expressions:
            return Value(
                pl.any_horizontal(self._compare(operator.eq, node.this, item).expr for item in node.expressions), "bool"
            )
        if kind in (exp.Case, exp.If):
            return self._case(node, target)
        if kind in (exp.Least, exp.Greatest):
            parts = [self.number(item) for item in (node.this, *node.expressions)]
            return Value((pl.min_horizontal if kind is exp.Least else pl.max_horizontal)(parts), "number")
        if kind is exp.Coalesce:
            options, common = aligned([self.compile(item, target) for item in (node.this, *node.expressions)], target)
            return Value(pl.coalesce(options), common)
        if kind is exp.Round:
            return Value(
                self.number(node.this).round(min(self._whole(node.args.get("decimals"), 0), 15), "half_away_from_zero"),
                "number",
            )
        if kind is exp.Cast and node.to.is_type(*exp.DataType.NUMERIC_TYPES):
            number = self.number(node.this)
            return Value(number.round() if node.to.is_type(*exp.DataType.INTEGER_TYPES) else number, "number")
        if kind is exp.Lag:
            return self._lag(node)
        if _history_function(node):
            return self._history(node.name.lower(), node.expressions[0])
        if kind is exp.Anonymous and node.name.lower() == "has":
            return self._has(node.expressions)
        if kind is exp.Anonymous and node.name.lower() == "expit" and len(node.expressions) == 1:
            return Value(1 / (1 + (-self.number(node.expressions[0])).exp()), "number")
        if kind is exp.Anonymous and (written := AS_WRITTEN.get(node.name.lower())):
            raise PolicyError(
                f"has {written}() inside an expression, and it must be the whole rule. Put the cases inside it instead"
            )
        raise PolicyError(
            f"uses {node.sql(dialect='duckdb')!r}, which rules do not support. docs/policies.md lists what they do"
        )

    def number(self, node: Any) -> pl.Expr:
        return self.compile(node).number()

    def _whole(self, node: Any, default: int) -> int:
        if node is not None and not (isinstance(node, exp.Literal) and node.is_int and int(node.this) <= 10**6):
            raise PolicyError(f"needs a whole number, zero or more, where it has {node.sql()}")
        return default if node is None else int(node.this)

    def _named(self, name: str) -> list[Column]:
        matches = [column for column in self.columns if column.name == name]
        return matches or [column for column in self.columns if plain(column.name) == plain(name)]

    def _has(self, arguments: list[Any]) -> Value:
        of_codes = [column.name for column in self.columns if column.kind == "codes"]
        if not of_codes:
            raise PolicyError("uses has(), which needs a column of codes. Name that column with --codes")
        example = f"has({of_codes[0]}, 'E11*')"
        if len(arguments) < 2 or not all(isinstance(own, exp.Literal) and own.this.strip() for own in arguments[1:]):
            raise PolicyError(f"must give has() a column and then codes in single quotes, as in {example}")
        written = ".".join(part.name for part in arguments[0].parts) if type(arguments[0]) is exp.Column else ""
        name = next((column.name for column in self._named(written)), None)
        if name not in of_codes:
            raise PolicyError(
                f"gives has() {arguments[0].sql()}, which is not a column of codes ({listed(of_codes)}). For earlier periods use lag({example}) or ever({example})"
            )
        self.names_read.add(name)
        self.patterns |= {(name, own.this): None for own in arguments[1:]}
        return Value(pl.any_horizontal(holds(name, own.this) for own in arguments[1:]), "bool")

    def _column(self, name: str) -> Value:
        if not (matches := self._named(name)):
            if plain(name) == "period" or name == OWN_PERIOD:
                self.names_read.add("period")
                return Value(pl.col(PERIOD) + 1 if self._age is None else pl.repeat(self._age + 1, pl.len()), "number")
            levels = {plain(level) for column in self.columns if column.is_text for level in column.levels or ()}
            if plain(name) in levels or plain(name) in ("yes", "no"):
                return Value(pl.lit(name), "text", name)
            readable = listed([column.name for column in self.columns if column is not self.outcome])
            raise PolicyError(
                f"reads '{name}', which is not in the history ({readable}). List it in --covariates or --baseline, "
                "but only if it is known before treatment"
            )
        column = matches[0]
        if column.kind == "codes":
            raise PolicyError(f"reads the set of codes '{name}' as a value. Ask for a code, as in has({name}, 'E11*')")
        if column is self.outcome and not self._lagged:
            raise PolicyError(
                f"reads the outcome '{name}' of the current period, which comes after treatment. Use lag({name})"
            )
        current = column in self.treatments and not self._lagged and not self._observed
        if current and self._before_treatment and not self._looking_back:
            raise PolicyError(
                f"reads this period's '{name}', which is decided only once the patient has entered. Use lag({name}) for the period before, or ever() for any earlier one"
            )
        self.reads_treatment |= current
        self.names_read.add(column.name)
        return Value(
            pl.col(now(column.name) if current else column.name), "text" if column.is_text else "number", column=column
        )

    def _compare(self, comparison: Any, *nodes: Any) -> Value:
        values = [self.compile(node) for node in nodes]
        sides, common = aligned(values)
        for side, other in enumerate(node.unnest() for node in reversed(nodes)):
            if common == "number" and other.is_number:
                sides[side] = as_written(sides[side], float(other.to_py()))
        holds = comparison(*sides)
        holds = holds.fill_null(False) if any(value.never for value in values) else holds
        return Value(holds, "bool", undefined=_any([value.undefined for value in values]))

    def _case(self, node: Any, target: Column | None) -> Value:
        branches, default = (
            (node.args["ifs"], node.args.get("default")) if type(node) is exp.Case else ([node], node.args.get("false"))
        )
        subject = node.this if type(node) is exp.Case else None
        tests = [self._compare(operator.eq, subject, b.this) if subject else self.compile(b.this) for b in branches]
        outcomes = [*(branch.args["true"] for branch in branches), default or exp.Null()]
        values = [self.compile(outcome, target) for outcome in outcomes]
        results, common = aligned(values, target)
        chosen, undefined = results[-1], values[-1].undefined
        for test, value, result in reversed(list(zip(tests, values, results, strict=False))):
            chosen = pl.when(test.truth()).then(result).otherwise(chosen)
            if value.undefined is not None or undefined is not None:  # only the branch that is taken counts
                undefined = pl.when(test.truth()).then(value.undefined).otherwise(undefined)
            undefined = _any([test.undefined, undefined])
        return Value(chosen, common, undefined=undefined)

    def _lag(self, node: Any) -> Value:
        steps = self._whole(node.args.get("offset"), 1)
        self._lagged += steps > 0
        value = self._periods_earlier(node.this, steps)
        self._lagged -= steps > 0
        default = Value(pl.lit(None), "null")
        if node.args.get("default"):
            default = self.compile(node.args["default"])
        elif value.column and value.column in self.treatments and value.column.levels == [0, 1]:
            default = Value(pl.lit(0.0), "number")
        # The default may be a value that the column never takes.
        (past, before), common = (
            ([value.expr, default.expr.cast(pl.String)], "text") if value.type == "text" else aligned([value, default])
        )
        column = None if node.args.get("default") and common == "text" else value.column
        exists, undefined = pl.col(PERIOD) >= steps, None
        if value.undefined is not None or default.undefined is not None:
            then = None if value.undefined is None else value.undefined.shift(steps)
            undefined = pl.when(exists).then(then).otherwise(default.undefined)
        lagged = pl.when(exists).then(self._kept(past).shift(steps)).otherwise(before)
        return Value(lagged, common, column=column, undefined=undefined)

    def _history(self, name: str, argument: Any) -> Value:
        """This period counts with the treatment that the rule is asked about, and earlier ones as they were observed."""
        if self._age is not None and (name == "since" or self._reads_clock(argument)):
            since = self._since_the_start(argument, self._age)
            return since if name == "since" else Value(since.expr.is_not_null(), "bool", undefined=since.undefined)
        self._looking_back += 1
        now_value = self.compile(argument)
        self._looking_back -= 1
        self._observed += 1
        past_value = self.compile(argument)
        self._observed -= 1
        current, observed = (self._kept(value.truth().fill_null(False)) for value in (now_value, past_value))
        earlier, undefined = self._kept(after(observed)), None
        if now_value.undefined is not None and past_value.undefined is not None:  # before it first held
            undefined = (now_value.undefined & ~earlier) | after(past_value.undefined & ~earlier)
        if name == "ever":
            return Value(
                current | earlier, "bool", undefined=None if undefined is None else undefined & ~current & ~earlier
            )
        self.names_read.add("period")
        onset = pl.when(observed & ~earlier).then(pl.col(PERIOD)).forward_fill()
        elapsed = pl.when(earlier).then(pl.col(PERIOD) - onset).when(current).then(0)
        return Value(self._kept(elapsed.cast(pl.Float64)), "number", never=True, undefined=undefined)

    def _since_the_start(self, argument: Any, age: int) -> Value:
        """The periods since the condition first held within the trial."""
        self.names_read.add("period")
        now_value, elapsed = self.compile(argument), []
        self._observed += 1
        for steps in range(age, 0, -1):
            held = self._periods_earlier(argument, steps).truth().fill_null(False)
            held = held & pl.col(PERIOD).is_not_null()  # a constant becomes a column, which can be shifted
            elapsed.append(pl.when((pl.col(PERIOD) >= steps) & held.shift(steps)).then(float(steps)))
        self._observed -= 1
        current = pl.when(now_value.truth() & (age >= 0)).then(0.0)
        value = self._kept(pl.coalesce(*elapsed, current))
        undefined = None if now_value.undefined is None else now_value.undefined & value.is_null()
        return Value(value, "number", never=True, undefined=undefined)
