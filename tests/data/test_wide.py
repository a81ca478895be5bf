"""The numbering and the order of a wide table's columns."""

import shlex

import numpy as np
import polars as pl
import pytest
from cohorts import assert_agrees, quick, rows_of, warned

from dltmle import Cohort, InputError

ROLES = {"treatment": "A.{t}", "covariates": "L.{t}", "outcome": "Y.{t}"}


def table_of(names):
    rng = np.random.default_rng(0)
    return pl.DataFrame(
        {name: rng.integers(2, size=50) if name[0] == "A" else rng.normal(size=50) for name in names.split()}
    )


@pytest.mark.parametrize(
    "names",
    [
        "L.1 A.1 Y.1 L.2 A.2 Y.2",
        "A.1 A.2 A.3 L.1 L.2 L.3 Y.1 Y.2 Y.3",
        "Y.1 Y.2 A.1 A.2 L.1 L.2",
        "A.0 Y.0 L.1 A.1 Y.1 L.2 A.2 Y.2",
        "L.1 A.1 Y.2",
        "L.01 A.1 Y.1 L.02 A.2 Y.2",
    ],
)
def test_an_order_that_agrees_with_ours_or_says_nothing_draws_no_warning(names):
    assert not {"column_order", "column_numbering"} & set(warned(Cohort.from_wide(table_of(names), **ROLES)))


@pytest.mark.parametrize(
    ("names", "advice", "last_period"),
    [
        ("A.1 L.1 Y.1 A.2 L.2 Y.2", "--covariates 'L.{t-1}'", "L.1 A.2 Y.2"),
        ("A.1 Y.1 L.1 A.2 Y.2", "--covariates 'L.{t-1}'", "L.1 A.2 Y.2"),
        ("L.0 A.1 Y.1 L.1 A.2 Y.2", "--covariates 'L.{t-1}'", "L.1 A.2 Y.2"),
        ("L.0 A.0 Y.1 L.1 A.1 Y.2", "--outcome 'Y.{t+1}'", "L.1 A.1 Y.2"),
        ("A.0 A.3 L.0 L.3 Y.3 Y.12", "--outcome 'Y.{t+1}'", "L.3 A.3 Y.12"),
        ("L.1 Y.1 A.1 L.2 Y.2 A.2 Y.3", "--outcome 'Y.{t+1}'", "L.2 A.2 Y.3"),
    ],
)
def test_an_order_that_contradicts_ours_draws_the_pattern_that_reads_it(names, advice, last_period):
    table = table_of(names)
    warnings = warned(Cohort.from_wide(table, **ROLES))
    assert (warnings.get("column_order") or warnings["column_numbering"]).endswith(advice)
    option, pattern = shlex.split(advice)
    cohort = Cohort.from_wide(table, **ROLES | {option[2:]: pattern})
    assert not {"column_order", "column_numbering"} & set(warned(cohort))
    assert rows_of(cohort, "L", "A", "Y")[-1] == table.select(last_period.split()).row(-1)


def test_a_covariate_after_its_treatment_is_not_adjusted_for_as_if_it_came_before():
    rng, columns = np.random.default_rng(0), {}
    for t in (1, 2):
        columns[f"A.{t}"] = rng.integers(2, size=3000)
        columns[f"L.{t}"] = rng.normal(columns[f"A.{t}"])
        columns[f"Y.{t}"] = rng.normal(columns[f"L.{t}"])
    result = quick(Cohort.from_wide(columns, **ROLES | {"covariates": "L.{t-1}"}))
    assert_agrees(result["never"], 0)
    assert_agrees(result["always"], 1)


def test_a_survival_outcome_numbered_one_later():
    rng, patients = np.random.default_rng(0), 3000
    columns, happened = {"arm": rng.integers(2, size=patients)}, np.zeros(patients)
    for t in range(3):
        new = np.where(rng.random(patients) < 0.05, np.nan, rng.random(patients) < 0.2 - 0.1 * columns["arm"])
        happened = np.where(happened == 0, new, happened)
        columns[f"C.{t}"], columns[f"Y.{t + 1}"] = ~np.isnan(happened), happened
    roles = {"treatment": "arm", "observed": "C.{t}"}
    with pytest.raises(InputError, match=r"one apart.*--outcome 'Y.\{t\+1\}'"):
        Cohort.from_wide(columns, outcome="Y.{t}", **roles)
    assert_agrees(quick(Cohort.from_wide(columns, outcome="Y.{t+1}", **roles))["always"], 1 - 0.9**3)


def test_an_outcome_that_stands_first_in_each_period_can_be_shifted():
    table = (
        table_of("Y.1 L.1 A.1 Y.2 L.2 A.2 Y.3 L.3 A.3")
        .with_columns(pl.col("^Y.*$") > 9)
        .with_columns(pl.col("L.2").gt(0).alias("Y.3"))
    )
    assert "'Y.{t+1}'" in warned(Cohort.from_wide(table, **ROLES))["column_order"]
    assert Cohort.from_wide(table, **ROLES | {"outcome": "Y.{t+1}"})._schema.exits[-1][1] == table["Y.3"].sum()


def test_a_numbered_outcome_in_the_last_period_alone_is_seen_at_the_end():
    table = table_of("L.0 A.0 L.1 A.1 Y.2").with_columns(pl.col("Y.2") > 0)
    assert Cohort.from_wide(table, **ROLES | {"outcome": "Y.{t+1}"})._schema.outcomes_seen == [0, 50]


def test_a_bad_cell_is_placed_by_its_periods_label():
    table = table_of("L.5 A.5 Y.5 L.6 A.6 Y.6").with_columns(pl.col("L.6").cast(pl.String).shift(fill_value="high"))
    with pytest.raises(InputError, match="'L' holds numbers, but is 'high' for patient 1 at t = 6"):
        Cohort.from_wide(table, **ROLES)


def test_labels_that_are_words_may_be_shifted_too():
    table = table_of("A.k L.k Y.k A.one L.one Y.one")
    cohort = Cohort.from_wide(table, times=["k", "one"], **ROLES | {"covariates": "L.{t-1}"})
    assert rows_of(cohort, "L")[:2] == [(None,), (table["L.k"][0],)]


@pytest.mark.parametrize(
    "roles",
    [
        {"baseline": "L.2"},
        {"baseline": "L.1"},
        {"baseline": "A.1"},
        {"weights": "L.2"},
        {"outcome": "L.2"},
        {"covariates": ["L.{t}", "Y.{t-1}"]},
        {"covariates": ["L.{t}", "l.{t}"]},
    ],
)
def test_a_column_never_takes_two_roles(roles):
    with pytest.raises(InputError, match="only one"):
        Cohort.from_wide(table_of("L.1 A.1 Y.1 L.2 A.2 Y.2"), **ROLES | roles)


def test_a_column_from_before_the_first_period_may_be_a_baseline_column():
    cohort = Cohort.from_wide(table_of("L.0 Y.0 L.1 A.1 Y.1 L.2 A.2 Y.2"), baseline=["L.0", "Y.0"], **ROLES)
    assert cohort.times == [1, 2] and not warned(cohort)
