"""Ordinary awkward data give a finite answer or a named warning: never a crash, a NaN or an interval of no width."""

import json

import numpy as np
import polars as pl
import pytest
from cohorts import STATIC, codes, quick, read, registry
from hypothesis import given
from hypothesis import strategies as st

import dltmle

TABLE = registry(400, 5)
t, treated = pl.col("t"), pl.col("treated")


def where(condition, column, value):
    return TABLE.with_columns(pl.when(condition).then(value).otherwise(column).alias(column))


CASES = {
    "a period with no events": (where(t == 2, "event", 0), None),
    "one event in all": (where(pl.col("id") != TABLE.filter(event=1)["id"][0], "event", 0), "no_events"),
    "no events at all": (TABLE.with_columns(event=0), "no_events"),
    "everyone has the event": (where(t == 5, "event", 1), "all_events"),
    "no censoring": (TABLE.with_columns(lost=0), None),
    "no censoring in some periods": (where(t < 4, "lost", 0), None),
    "nobody ever follows": (TABLE.with_columns(treated=0), "no_followers"),
    "nobody follows to the end": (where(t == 4, "treated", 0), "no_followers"),
    "followers have no events": (where(treated == 1, "event", 0), "no_events"),
    "everyone is treated in some period": (where(t == 1, "treated", 1), "outside_support"),
    "one period": (TABLE.filter(t == 1), None),
    "30 patients": (TABLE.filter(pl.col("id") < 30), "few_followers"),
    "3 patients": (TABLE.filter(pl.col("id") < 3), "few_followers"),
    "a constant covariate": (TABLE.with_columns(marker=7.0, age=1), None),
    "a blank covariate": (TABLE.with_columns(marker=None), "missing_covariates"),
    "values in the millions": (TABLE.with_columns(pl.col("sbp") * 1e6 + 5e8), None),
    "treatment fixed by a covariate": (TABLE.with_columns(treated="sex"), "no_overlap"),
    "a constant measured outcome": (TABLE.with_columns(event=3.5), "no_variation"),
    "a level in one patient": (where((pl.col("id") == 5) & (t == 1), "treated", 2), None),
}


def assert_sound(result):
    document = json.loads(result.to_json())
    for row in document["estimates"]:
        assert np.isfinite(row["estimate"])
        assert row["lower"] is not None or codes(result) & {"no_followers", "no_variation"}
    for row in document["estimates"] + document["contrasts"]:
        if None not in (row["lower"], row["upper"], row["estimate"]):
            assert row["lower"] <= row["estimate"] <= row["upper"] and row["lower"] < row["upper"], row
    if result.run["outcome_type"] == "survival":
        assert all(
            0 <= row[end] <= 1
            for row in document["estimates"]
            for end in ("band_lower", "band_upper")
            if row[end] is not None
        )
        assert result.estimates.select((pl.col("estimate").diff().over("policy") >= 0).all()).item()


@pytest.mark.parametrize(
    "options",
    [{}, {"targeting": "sequential"}, {"learner": "glm", "hyperparameters": None}],
    ids=["td", "sequential", "glm"],
)
@pytest.mark.parametrize("case", CASES)
def test_a_hard_case(case, options):
    table, warning = CASES[case]
    result = quick(read(table), **options)
    assert_sound(result)
    assert warning is None or warning in codes(result)


@pytest.mark.parametrize("case", ["nobody ever follows", "one period", "a constant measured outcome"])
@pytest.mark.renders
@pytest.mark.slow_cases("constant")
def test_the_report_of_a_hard_case_is_written(case, tmp_path):
    quick(read(CASES[case][0]), out=tmp_path)
    assert "nan" not in (tmp_path / "tables" / "estimates.csv").read_text().lower()


@given(st.integers(4, 60), st.integers(1, 6), st.integers(0, 1000))
def test_any_small_cohort(patients, periods, seed):
    assert_sound(quick(read(registry(patients, periods, seed)), STATIC | {"odds": "odds(2)"}))


def test_past_the_last_follower_the_interval_spans_all_that_is_possible():
    table = quick(read(CASES["nobody follows to the end"][0])).estimates.filter(policy="always")
    assert table["upper"][-1] == 1 and table["lower"][-1] <= table["lower"][:3].max()


@pytest.mark.parametrize("value", [0.0, 0.3, -250.0])
@pytest.mark.parametrize(
    ("alike", "without"),
    [(t == 2, [("never", 2), ("always", 2)]), (treated == 1, [("always", 1), ("always", 2), ("always", 3)])],
    ids=["a period", "an arm"],
)
def test_a_measurement_that_varies_only_elsewhere_has_no_interval(alike, without, value):
    rng, rows = np.random.default_rng(0), np.arange(1800)
    table = pl.DataFrame({"id": rows // 3, "t": rows % 3 + 1, "treated": rows // 3 % 2})
    table = table.with_columns(x=rng.normal(size=1800), y=pl.when(alike).then(value).otherwise(rng.normal(size=1800)))
    result = quick(dltmle.Cohort.from_long(table, id="id", time="t", treatment="treated", outcome="y", covariates="x"))
    assert result.estimates.filter(pl.col("lower").is_null()).select("policy", "horizon").rows() == without
    assert "no_variation" in codes(result)


def test_rescaling_a_covariate_changes_nothing():
    plain, scaled = (quick(read(table))["never"].estimate for table in (TABLE, CASES["values in the millions"][0]))
    assert scaled == pytest.approx(plain, abs=1e-5)


def test_warnings_reach_python_under_their_own_class():
    with pytest.warns(dltmle.DltmleWarning, match="no_events: Policy 'always'"):
        quick(read(CASES["followers have no events"][0]), {"always": 1}, horizons=[1])
