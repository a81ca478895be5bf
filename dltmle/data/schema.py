"""What is known about a cohort without reading its rows."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import polars as pl

from dltmle import limits
from dltmle.arrays import Ints
from dltmle.data.codes import Vocabulary
from dltmle.data.coding import Coding
from dltmle.data.ledger import Entry
from dltmle.data.names import plain
from dltmle.data.roles import EXIT, PERIOD, Roles
from dltmle.data.runs import FIRST
from dltmle.data.shards import Shards
from dltmle.data.trajectories import Exit
from dltmle.errors import DataError, Notice, counted, listed

# A numeric treatment with more values than this is continuous unless the user says otherwise.
FEW_LEVELS = 12
# Discrete treatments with no more combinations than this have one joint level. With more, nothing lists the combinations.
MOST_TABULATED = 128


@dataclass(frozen=True)
class Column:
    name: str
    kind: str  # number, yes/no, date, text or codes
    blanks: int = 0
    mean: float = 0.0
    sd: float = 0.0
    low: float = 0.0
    high: float = 0.0
    levels: list[Any] | None = None  # of text, of labelled codes, and of a treatment that is not continuous
    coding: Coding | None = None  # of a number that is skewed or holds wild values

    @staticmethod
    def from_document(document: dict[str, Any]) -> Column:
        typed: dict[str, Any] = {"coding": Coding(**document["coding"])} if document.get("coding") else {}
        return Column(**document | typed)

    @property
    def is_text(self) -> bool:
        return self.kind == "text"


@dataclass(frozen=True)
class Schema:
    source: str
    layout: str
    options: dict[str, Any]  # as they were given
    roles: Roles  # with a wide table's names shortened
    kinds: dict[str, str]  # how each column was read
    outcome_type: str
    treatment_type: str
    outcome: Column
    treatments: list[Column]
    baseline: list[Column]
    covariates: list[Column]
    time_name: str
    times: list[Any]  # each period's label
    ends: list[float]  # the time from entry to each period's end
    decided: dict[str, list[int]]  # the periods in which each treatment column is decided
    unchanging: list[str]  # treatment columns that count as decided once only because nobody ever changes them
    reasons: list[str]  # for censoring, in the order of their exit codes
    loss_follows_events: bool  # in some period, so that it matters when in the period each came
    events_inside: bool  # whether the table puts any event inside a period, and not at its end
    exits: list[list[int]]  # (periods, exit codes)
    outcomes_seen: list[int]  # (periods,)
    level_counts: list[list[int]]  # (periods, joint treatment levels); empty rows unless the treatment is tabulated
    accounting: list[Entry]  # where the table's rows and events went
    rows_used: list[int]  # (periods,) the table's rows that are used, by the period in which each starts
    warnings: list[Notice]
    notes: list[Notice]
    fingerprint: str
    ids_are_text: bool = False  # even if they all spell numbers; stores before format 3 do not say
    vocabulary: Vocabulary | None = None  # if there are columns of codes
    # For each column of a factored treatment, (periods, its levels).
    column_counts: list[list[list[int]]] = field(default_factory=list)
    most_events: float = 0.0  # of any one patient, if the outcome is recurrent
    enrolled: bool = False  # it is of the patients that an eligibility rule left, and their rows have STARTS

    @property
    def survival(self) -> bool:
        return self.outcome_type == "survival"

    @property
    def recurrent(self) -> bool:
        return self.outcome_type == "recurrent"

    @property
    def measured(self) -> bool:
        return self.outcome_type == "measured"

    @property
    def continuous(self) -> bool:
        return self.treatment_type == "continuous"

    @property
    def level_sizes(self) -> list[int]:
        return _level_sizes(self.treatments)

    @property
    def tabulated(self) -> bool:
        """Whether the treatment is discrete, with few enough combinations that each is a joint level."""
        return _is_tabulated(self.treatments)

    @property
    def factored(self) -> bool:
        """Whether it is discrete with more combinations than that, and so is taken column by column."""
        return not (self.continuous or self.tabulated)

    @property
    def rows_at_risk(self) -> int:
        return sum(map(sum, self.exits))

    @property
    def in_words(self) -> str:
        size = f"{counted(sum(self.exits[0]), 'patient')} over {counted(len(self.times), 'period')}"
        return f"{size}, with a {self.treatment_type} treatment and a {self.outcome_type} outcome"

    @property
    def code_columns(self) -> list[Column]:
        return [Column(name, "codes") for name in self.roles.codes]

    @property
    def codes_in_a_row(self) -> float:
        """On average."""
        return sum(self.vocabulary.rows) / int(np.sum(self.exits)) if self.vocabulary else 0.0

    def code_name(self, position: int) -> str:
        assert self.vocabulary
        return (
            f"the code '{self.vocabulary.codes[position]}' in '{self.roles.codes[self.vocabulary.columns[position]]}'"
        )

    def to_document(self) -> dict[str, Any]:
        return asdict(self)

    @staticmethod
    def from_document(document: dict[str, Any]) -> Schema:
        typed: dict[str, Any] = {
            "roles": Roles(**document["roles"]),
            "outcome": Column.from_document(document["outcome"]),
        }
        for key in ("treatments", "baseline", "covariates"):
            typed[key] = [Column.from_document(item) for item in document[key]]
        typed["accounting"] = [Entry(**item) for item in document["accounting"]]
        typed |= {key: [Notice(**item) for item in document[key]] for key in ("warnings", "notes")}
        typed["vocabulary"] = Vocabulary(**document["vocabulary"]) if document.get("vocabulary") else None
        schema = Schema(**document | typed)
        return _with_column_counts(schema) if schema.factored and not schema.column_counts else schema


def _level_sizes(treatments: list[Column]) -> list[int]:
    """0 for a continuous one."""
    return [len(column.levels or ()) for column in treatments]


def _is_tabulated(treatments: list[Column]) -> bool:
    return 0 < math.prod(_level_sizes(treatments)) <= MOST_TABULATED


def _with_column_counts(schema: Schema) -> Schema:
    """A store of format 4 counted every combination, however many."""
    grid = np.reshape(schema.level_counts, (len(schema.times), *schema.level_sizes))
    axes = set(range(1, grid.ndim))
    counts = [grid.sum(tuple(axes - {axis})).tolist() for axis in sorted(axes)]
    return replace(schema, level_counts=[[] for _ in schema.times], column_counts=counts)


def _levels_or_moments(series: pl.Series, kind: str) -> Any:
    if kind == "text":
        return series.drop_nulls().unique().to_list()
    values = series.drop_nulls().to_numpy().astype(float)
    return (len(values), values.mean(), values.var(), values.min(), values.max()) if len(values) else None


def describe_columns(shards: Shards, kinds: dict[str, str], once_each: bool = False) -> list[Column]:
    """Counts blanks and finds each column's spread or levels, over all rows or over one row of each patient."""
    moments: dict[str, list[tuple[float, ...]]] = {name: [] for name in kinds}
    levels: dict[str, set[str]] = {name: set() for name in kinds}
    blanks: Counter[str] = Counter()

    def describe(frame: pl.DataFrame) -> list[tuple[int, Any]]:
        rows = frame.select(pl.col(list(kinds)).filter(FIRST) if once_each else list(kinds))
        return [(series.null_count(), _levels_or_moments(series, kinds[series.name])) for series in rows]

    for described in shards.each(describe) if kinds else ():
        for (name, kind), (blank, found) in zip(kinds.items(), described, strict=True):
            blanks[name] += blank
            if kind == "text":
                levels[name].update(found)
            elif found:
                moments[name].append(found)
    columns = []
    for name, kind in kinds.items():
        if not moments[name]:
            ordered = sorted(levels[name], key=lambda level: (plain(level), level))
            columns.append(Column(name, kind, blanks[name], levels=ordered if kind == "text" else None))
            continue
        count, mean, variance, low, high = np.array(moments[name]).T
        centre = np.average(mean, weights=count)
        spread = np.average(variance + (mean - centre) ** 2, weights=count) ** 0.5 if low.min() < high.max() else 0
        if not np.isfinite(spread):
            raise DataError(
                f"'{name}' holds values too large to square, up to {max(-low.min(), high.max()):.3g}. Rescale it."
            )
        columns.append(
            Column(name, kind, blanks[name], float(centre), float(spread), float(low.min()), float(high.max()))
        )
    return columns


def treatment_levels(shards: Shards, column: Column, declared: str | None, source: str) -> list[Any] | None:
    """A treatment column's levels, or None if it is continuous."""
    levels = column.levels
    if levels is None and declared != "continuous":
        values = shards.distinct(pl.col(column.name), limits.LEVELS)
        if declared or len(values) <= FEW_LEVELS:
            levels = [0.0, 1.0] if values <= {0, 1} else sorted(values)
    if levels is not None and (declared == "continuous" or (declared == "binary" and len(levels) > 2)):
        raise DataError(
            f"{source}: '{column.name}' cannot be a {declared} treatment: it takes the values {listed(levels)}."
        )
    return levels


def level_index(values: pl.Series, levels: list[Any]) -> Ints:
    """Each value's position among the levels, or -1."""
    if values.dtype == pl.String:
        return (
            values.replace_strict(levels, range(len(levels)), default=-1, return_dtype=pl.Int64)
            .fill_null(-1)
            .to_numpy()
        )
    numbers, grid = values.cast(pl.Float64).to_numpy(), np.array(levels)
    cuts = (grid[1:] + grid[:-1]) / 2
    nearest = (numbers > cuts).astype(np.int64) if len(cuts) == 1 else np.searchsorted(cuts, numbers)
    if (grid.take(nearest) == numbers).all():
        return nearest
    is_near = np.abs(numbers - grid[nearest]) <= 1e-9 * (1 + np.abs(grid[nearest]))
    # A level that was stored in single precision is not quite the number that a rule spells.
    is_rounded = values.cast(pl.Float32).to_numpy() == grid[nearest]
    return np.where(is_near | is_rounded, nearest, -1)


def column_levels(frame: pl.DataFrame, treatments: list[Column]) -> Ints:
    """(rows, treatments): each one's own level. There are no columns if any treatment is continuous."""
    discrete = treatments if all(_level_sizes(treatments)) else []
    levels = np.zeros((frame.height, len(discrete)), np.uint8)
    for position, column in enumerate(discrete):
        levels[:, position] = level_index(frame[column.name], column.levels or []).clip(0)
    return levels


def joint_level(levels: Ints, sizes: list[int]) -> Ints:
    """One index for each row's `levels` in columns of these sizes, with the first column varying slowest."""
    joint = np.zeros(len(levels), np.int64)
    for own, size in zip(levels.T, sizes, strict=True):
        joint = joint * size + own
    return joint


def count_by_period(
    shards: Shards, periods: int, reasons: int, outcome: str, treatments: list[Column]
) -> dict[str, Any]:
    sizes, tabulated = _level_sizes(treatments), _is_tabulated(treatments)
    if all(sizes):
        advice = "Group rare levels, or use --treatment-type continuous."
        limits.enforce(max(sizes), limits.TREATMENT_LEVELS, "Levels of one treatment", advice)
        advice = "List those that no policy changes in --covariates, if they are settled before the others."
        limits.enforce(len(sizes), limits.TREATMENTS, "Treatment columns", advice)

    def count(frame: pl.DataFrame) -> list[Ints]:
        period, levels = frame[PERIOD].to_numpy().astype(np.int64), column_levels(frame, treatments)

        def by_period(codes: Ints, size: int) -> Ints:
            return np.bincount(period * size + codes, minlength=periods * size).reshape(periods, size)

        return [
            by_period(frame[EXIT].to_numpy(), Exit.LOST + reasons),
            by_period(frame[outcome].is_not_null().to_numpy(), 2)[:, 1],
            by_period(joint_level(levels, sizes), math.prod(sizes)) if tabulated else np.zeros((periods, 0), int),
            *([] if tabulated else map(by_period, levels.T, sizes)),
        ]

    exits, seen, joint, *columns = (np.sum(own, axis=0).tolist() for own in zip(*shards.each(count), strict=True))
    return {"exits": exits, "outcomes_seen": seen, "level_counts": joint, "column_counts": columns}
