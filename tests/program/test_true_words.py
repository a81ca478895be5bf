"""A report's sentences hold for the run that it is of, at the edges of what can be asked."""

import numpy as np
import polars as pl
import pytest
from cohorts import OPTIONS, POLICIES, STATIC, command, quick, read, registry

import dltmle
from dltmle.report.outline import report_blocks
from dltmle.report.page import page_html

pytestmark = pytest.mark.usefixtures("one_split")
LINEAR = {"preset": "linear", "hyperparameters": None}


def words(result):
    return page_html("", report_blocks(result._contents, {}), {})


def test_the_first_horizon_of_many_periods_keeps_its_time():
    text = words(quick(read(registry()), horizons=[1], **LINEAR))
    assert "By time 1" in text and "decided once" not in text


def test_the_flow_ends_at_the_horizon_that_is_reported():
    cohort = read(registry())
    earlier = dltmle.train(cohort, STATIC, **LINEAR).estimate(horizons=[2])
    assert earlier.diagnostics["endings"].equals(quick(cohort, horizons=[2], **LINEAR).diagnostics["endings"])


@pytest.mark.parametrize("trials", ["first", "every"])
def test_the_flow_of_trials_ends_at_each_patients_own_last_horizon(trials):
    table = registry(600, 6)
    result = quick(read(table), eligible="marker > 0", trials=trials, horizons=[2], **LINEAR)
    starts = (
        table.filter(pl.col("marker") > 0, pl.col("t") < 6).group_by("id").agg(first=pl.min("t"), every=pl.max("t"))
    )
    followed = table.join(starts, "id").filter(pl.col("t") <= pl.col(trials) + 1)
    endings = dict(result.diagnostics["endings"].rows())
    assert result.run["events"] == endings["had the outcome"] == followed["event"].sum()
    assert endings["were lost to follow-up"] == followed["lost"].sum() and sum(endings.values()) == starts.height


def test_the_value_after_a_competing_event_is_stated_and_is_not_missing():
    table = registry().with_columns(y=pl.col("sbp") + 50)
    result = quick(read(table, outcome="y", competing="event", competing_value=0), **LINEAR)
    assert "the outcome counts as 0" in words(result)
    assert result.diagnostics["missing"].filter(role="outcome")["blank"].item() == table["lost"].sum()


def test_weights_and_a_prevented_competing_event_are_stated():
    table = registry().with_columns(w=1 + pl.col("sex")).rename({"lost": "died"})
    cohort = read(table, censoring=None, competing="died", competing_as_censoring=True, weights="w")
    text = words(result := quick(cohort, {"never": 0, "same": "treated"}, **LINEAR))
    assert dict(result.diagnostics["endings"].rows())["had the competing event"] == table["died"].sum()
    assert "had died been prevented" in text and "uses the sampling weights" in text and "by the rule treated" in text


def test_no_events_are_claimed_only_where_followers_had_none():
    result = quick(read(registry()), **LINEAR)
    result._everyone.estimate[0] = 0  # as a one-step estimate is clipped
    assert "Nobody who followed" not in words(dltmle.Result(result._stored))


def test_a_policy_with_no_estimate_is_not_said_to_have_no_events():
    cohort = read(registry().with_columns(treated=pl.col("treated") * (pl.col("t") == 1)), treatment_times=range(1, 6))
    assert "no events" not in words(quick(cohort, estimator="ipw", **LINEAR))


def test_a_count_that_starts_at_zero_is_not_described_as_a_flag():
    cohort = read(registry().with_columns(marker=(pl.col("t") - 1) * (pl.col("id") % 7)))
    rows = quick(cohort, **LINEAR).diagnostics["baseline"].filter(variable="marker")
    assert rows["level"].null_count() == rows.height and np.all(rows["mean"].to_numpy() == 0)


def test_check_says_that_it_suppresses_nothing(tmp_path):
    registry().write_csv(path := tmp_path / "visits.csv")
    assert "not_suppressed" in command("check", str(path), *OPTIONS, *POLICIES, "--suppress", "5").err
