"""--suppress: a result that names no level and no subgroup of only a few patients, and gives no count of so few."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from dltmle.data.cohort import Cohort
from dltmle.data.complaints import level_text
from dltmle.data.roles import ID
from dltmle.data.schema import Schema
from dltmle.data.trajectories import Exit
from dltmle.diagnostics.baseline import OTHER, against_the_first_group
from dltmle.errors import Notice
from dltmle.job.result_file import Stored

HIDDEN = "[suppressed]"
_COUNT = re.compile(r"(?<![\w.,])(?<!than )\d+(?= (?:row|patient|cell|event|value)s?\b)")
_ONE_PATIENT = re.compile(r" \((?:first|as in): (?:[^()]|\([^()]*\))*\)")
_RANGE = re.compile(r"(?<= )runs from \S+ to \S+(?=, )")  # whose ends are two patients' own values
# For each table, its counts, and with each the columns that would give it away.
_COUNTS: dict[str, dict[str, list[str]]] = {
    "weights": {
        "followers": [
            "trials", "effective_sample_size", "largest_weight", "share_bounded", "total_weight", "crude", "weighted"
        ],
        "events": [],
    },
    "missing": {"blank": ["share"]},
    "calibration": {"count": ["observed"]},
    "calibration_by_period": {"count": ["observed"]},
    "accounting": {"rows": [], "events": []},
}  # fmt: skip


def _rare_levels(cohort: Cohort, column: str, least: int) -> list[str]:
    """Those that fewer patients ever have."""
    counts = cohort._shards.each(
        lambda frame: frame.group_by(level=column).agg(pl.col(ID).n_unique()).drop_nulls().rows()
    )
    patients = Counter[Any]()
    for of_shard in counts:
        patients.update(dict(of_shard))
    return [level_text(level) for level, count in patients.items() if count < least]


def _rare_flags(cohort: Cohort, least: int) -> list[str]:
    """The columns of 0 and 1 in which fewer patients have one of the two."""
    schema, rows = cohort._schema, cohort._schema.rows_at_risk
    seldom = [
        own.name
        for own in (*schema.baseline, *schema.covariates)
        if (own.low, own.high) == (0, 1)
        and min(own.mean, 1 - own.mean) * (rows - own.blanks) < least * len(schema.times)
    ]
    return [name for name in seldom if _rare_levels(cohort, name, least)]


def _rare_reasons(schema: Schema, least: int) -> list[str]:
    """For loss, where there are several."""
    lost = np.array(schema.exits).sum(0)[Exit.LOST :]
    rare = [own for own, count in zip(schema.reasons, lost, strict=True) if 0 < count < least]
    return rare if len(schema.reasons) > 1 else []


def _rare_text(rare: dict[str, list[str]], reasons: list[str]) -> re.Pattern[str]:
    """Matches a rare level or reason with its column, by itself unless it is a number, or quoted as it was typed."""
    named = [f"{name} = {level}" for name, levels in rare.items() for level in levels]
    named += [f"censoring ({reason})" for reason in reasons]
    words = [own for own in itertools.chain(*rare.values(), reasons) if re.search("[^-0-9.]", own)]
    spellings = "|".join(map(re.escape, sorted({*named, *words}, key=len, reverse=True))) or "(?!)"
    return re.compile(rf"(?<!\w)(?:{spellings})(?!\w)|(?<=')\s*(?i:{spellings})\s*(?=')")


def _few(name: str, least: int) -> pl.Expr:
    return pl.col(name).is_between(1, least - 1).fill_null(False)


def _blanked(table: pl.DataFrame, where: pl.Expr, columns: list[str]) -> pl.DataFrame:
    return table.with_columns(pl.when(~where).then(pl.col(name)) for name in columns if name in table.columns)


def _with_the_next_smallest(name: str, least: int) -> pl.Expr:
    """Of counts whose total is known. One that is hidden alone could be worked out from the others."""
    is_few = _few(name, least)
    is_next = pl.when(~is_few & (pl.col(name) > 0)).then(name).rank("ordinal").eq_missing(1)
    return is_few | (is_next & (is_few.sum() == 1))


def _baseline(table: pl.DataFrame, rare: dict[str, list[str]], least: int) -> pl.DataFrame:
    is_rare = pl.any_horizontal(
        False, *[(pl.col("variable") == name) & pl.col("level").is_in(levels) for name, levels in rare.items()]
    ).fill_null(False)
    figures = table.columns[table.columns.index("count") :]
    table = against_the_first_group(table.filter(pl.col("patients") >= least)).with_columns(
        rest=pl.col("patients") - pl.col("count"), level=pl.when(is_rare).then(pl.lit(HIDDEN)).otherwise("level")
    )
    is_level = pl.col("level").is_not_null()
    among_levels = _with_the_next_smallest("of_level", least).over("variable", "treatment")
    table = table.with_columns(of_level=pl.when(is_level).then("count"))
    table = table.with_columns(hide=among_levels | _few("count", least) | _few("rest", least) & is_level)
    # The first group is what the others' differences are from.
    table = _blanked(table, pl.col("hide").first().over("variable", "level"), ["difference", "weighted_difference"])
    table = _blanked(table, pl.col("hide"), figures)
    table = table.with_columns(count=pl.when(is_level | ~_few("rest", least)).then("count"))
    table = table.filter(pl.col("level").ne_missing(HIDDEN)).drop("rest", "of_level", "hide")
    return table.filter(
        pl.col("level").ne_missing(OTHER) | pl.col("count").is_not_null().any().over("variable", "level")
    )


def _flow(table: pl.DataFrame, least: int) -> pl.DataFrame:
    """A step that leaves out a few hides what remains before it, from which they could be counted."""
    is_few = _few("patients_left_out", least)
    table = _blanked(
        table, is_few.shift(-1, fill_value=False), ["patients", "periods", "patients_left_out", "periods_left_out"]
    ).with_columns(few=table.select(is_few).to_series())
    return _blanked(table, pl.col("few"), ["patients_left_out", "periods_left_out"]).drop("few")


def suppressed(stored: Stored, cohort: Cohort, least: int) -> Stored:
    """Subgroups that are too small have already been left out."""
    schema = cohort._schema
    columns = [own.name for own in (*schema.treatments, *schema.baseline, *schema.covariates) if own.levels is not None]
    rare = {name: _rare_levels(cohort, name, least) for name in columns}
    rare_text = _rare_text(rare, _rare_reasons(schema, least))

    def cleaned(notice: Notice) -> Notice:
        text = rare_text.sub(HIDDEN, _RANGE.sub("has a wide range", _ONE_PATIENT.sub("", notice.message)))
        return Notice(notice.code, _COUNT.sub(lambda found: "*" if 0 < int(found[0]) < least else found[0], text))

    rare_flags = _rare_flags(cohort, least)

    def is_fit_to_show(text: Any) -> bool:
        return not (isinstance(text, str) and (rare_text.search(text) or text in rare_flags))

    tables = dict(stored.diagnostics)
    for name, column in {
        "balance": "covariate",
        "balance_by_decision": "covariate",
        "findings": "finding",
        "overlap": "marked_by",
        "calibration": "mechanism",
        "calibration_by_period": "mechanism",
        "components": "model",
    }.items():
        if (table := tables[name]).height:
            tables[name] = table.filter(
                pl.col(column).is_in([*filter(is_fit_to_show, table[column].unique())], nulls_equal=True)
            )
    for name, counts in _COUNTS.items():
        for count, telling in counts.items():
            tables[name] = _blanked(tables[name], _few(count, least), [count, *telling])
    for name in ("calibration", "calibration_by_period"):  # a share of a count is a count
        rarer = pl.min_horizontal("observed", 1 - pl.col("observed")) * pl.col("count")
        tables[name] = _blanked(tables[name], rarer.is_between(1e-6, least - 0.5).fill_null(False), ["observed"])
    tables["baseline"], tables["flow"] = _baseline(tables["baseline"], rare, least), _flow(tables["flow"], least)
    tables["endings"] = _blanked(tables["endings"], _with_the_next_smallest("patients", least), ["patients"])
    note = Notice(
        "suppressed",
        f"Levels, subgroups and counts of fewer than {least} patients are suppressed. Other numbers may still let one be worked out.",
    )
    events = stored.run.get("events")
    if tables["endings"]["patients"].has_nulls():  # the events would give away what is hidden in the flow
        events, tables["accounting"] = None, _blanked(tables["accounting"], pl.lit(True), ["events"])
    return replace(
        stored,
        diagnostics=tables,
        warnings=[*map(cleaned, stored.warnings)],
        notes=[*map(cleaned, stored.notes), note],
        run=stored.run | {"suppress": least, "events": None if events and events < least else events},
    )
