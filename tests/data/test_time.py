"""Times as files hold them: rounded, inclusive, gapped, in disguise, and across daylight saving."""

import shlex
from datetime import date, datetime

import numpy as np
import polars as pl
import pytest
from cohorts import command, fates, read, registry, rows_of, warned
from hypothesis import given
from hypothesis import strategies as st

import dltmle
from dltmle import Cohort, InputError
from dltmle.data.trajectories import Exit

TABLE = registry(120, 6).with_columns(pl.col("lost") * 0)
ROLES = {"id": "id", "treatment": "treated", "outcome": "event", "covariates": "sbp"}
t = pl.col("t")


def trajectories(cohort):
    return rows_of(cohort, "dltmle:id", "dltmle:period", "dltmle:exit", "treated", "sbp")


def intervals(start, stop, period, table=TABLE, **options):
    return Cohort.from_start_stop(
        table.with_columns(a=start, b=stop), start="a", stop="b", period=period, **ROLES | options
    )


WHOLE = trajectories(intervals(t - 1, t, 1))


def month(offset, day=1, year=2019):
    """The month that is `offset` after October."""
    return pl.date(year + (offset + 9) // 12, (offset + 9) % 12 + 1, day)


def local(days, zone="Europe/Berlin"):
    return (pl.lit(datetime(2021, 3, 10)) + pl.duration(days=days)).dt.replace_time_zone(zone)


ENTRY = pl.col("id") % 7
SAME_PERIODS = {
    "years to three places": (((t - 1) / 12).round(3), (t / 12).round(3), 1 / 12),
    "years to two places": (((t - 1) / 12).round(2), (t / 12).round(2), "1/12"),
    "rounded years from each one's own entry": (
        (50 + (ENTRY + t - 1) / 12).round(3),
        (50 + (ENTRY + t) / 12).round(3),
        1 / 12,
    ),
    "a width that is itself rounded": ((t - 1) / 12, t / 12, 0.0833),
    "months as whole days": (((t - 1) * 30.4375).round(), (t * 30.4375).round(), 30.4375),
    "float32": (((t - 1) * 0.1).cast(pl.Float32), (t * 0.1).cast(pl.Float32), 0.1),
    "float32 ages, widened": (*((61.3 + x / 12).cast(pl.Float32).cast(pl.Float64) for x in (t - 1, t)), 1 / 12),
    "days 0 to 29": (30 * t - 30, 30 * t - 1, 30),
    "days 1 to 30": (30 * t - 29, 30 * t, 30),
    "days 0 to 30 and 31 to 60": (30 * t - 30 + (t > 1), 30 * t, 30),
    "the same, but for one start": (30 * t - 30 + ((t > 1) & (pl.col("id") != 3)), 30 * t, 30),
    "the same for a third of the patients": (30 * t - 30 + ((t > 1) & (pl.col("id") % 3 == 0)), 30 * t, 30),
    "single days": (t, t, 1),
    "calendar months": (month(t - 1), month(t), "month"),
    "calendar months called 30 days": (month(t - 1 + ENTRY, 15), month(t + ENTRY, 15), 30),
    "months from first day to last": (month(t - 1), month(t - 1).dt.month_end(), 30.4),
    "months from last day to last": (month(t - 1 + ENTRY).dt.month_end(), month(t + ENTRY).dt.month_end(), "month"),
    "quarters": (month(3 * t - 3), month(3 * t), "quarter"),
    "dates as digits": (*(month(x, 28).dt.strftime("%Y%m%d").cast(pl.Int64) for x in (t - 1, t)), "month"),
    "months as labels": (month(t - 1).dt.strftime("%Ym%-m"), month(t).dt.strftime("%Ym%-m"), 1),
    "a label for each row's only month": (month(t).dt.strftime("%b %Y"), month(t).dt.strftime("%b %Y"), "month"),
    "to 23:59:59": (local(7 * t - 7, None), local(7 * t, None) - pl.duration(seconds=1), "week"),
    "midnights across summer time": (local(7 * t - 7), local(7 * t), 7),
    "the same, stored as UTC": (*(local(x).dt.convert_time_zone("UTC") for x in (7 * t - 7, 7 * t)), 7),
    "the same, as text": (*(local(x).dt.strftime("%Y-%m-%d %H:%M:%S%:z") for x in (7 * t - 7, 7 * t)), 7),
    "the same, with the zone's name": (*(local(x).dt.strftime("%d.%m.%Y %H:%M %Z") for x in (7 * t - 7, 7 * t)), 7),
    "hours across summer time": (*(local(18) + pl.duration(hours=x) for x in (t - 1, t)), "hour"),
}


@pytest.mark.parametrize("way", SAME_PERIODS)
def test_boundaries_survive(way):
    cohort = intervals(*SAME_PERIODS[way])
    assert trajectories(cohort) == WHOLE
    assert "dltmle:fraction" not in cohort._rows(np.arange(2)).columns


def test_rounded_follow_up_keeps_each_event_in_its_month():
    last = TABLE.group_by("id", maintain_order=True).last().with_columns(years=(t / 12).round(3))
    cohort = Cohort.from_follow_up(last, follow_up="years", period=1 / 12, treatment="treated", outcome="event")
    assert [exits[Exit.EVENT] for exits in cohort._schema.exits] == [
        last.filter(t=k)["event"].sum() for k in range(1, 7)
    ]


def test_times_that_only_happen_to_be_near_a_boundary_stay_where_they_are():
    days = np.arange(1, 400).repeat(3)
    table = pl.DataFrame({"days": days, "a": 0, "y": (days < 399) * 1})
    cohort = Cohort.from_follow_up(table, follow_up="days", period=36.6, treatment="a", outcome="y")
    assert np.cumsum([exits[Exit.EVENT] for exits in cohort._schema.exits]).tolist() == [
        (days <= end).sum() for end in cohort.times
    ]


@pytest.mark.parametrize(
    ("time", "first", "options"),
    [
        (month(t, 28).dt.strftime("%Y%m%d").cast(pl.Int64), 20191128, {}),
        (month(t, 28).dt.strftime("%Y%m%d"), 20191128, {"period": 30}),
        (month(t).dt.strftime("%Y%m").cast(pl.Int64), 201911, {}),
        (month(t).dt.strftime("%Y%m").cast(pl.Int64), 201911, {"period": 1}),
        (month(t).dt.strftime("%Ym%-m"), "2019m11", {}),
        (pl.format("{}Q{}", month(3 * t).dt.year(), month(3 * t).dt.quarter()), "2020Q1", {}),
        (month(t).dt.strftime("%b-%y"), "Nov-19", {}),
        (month(t).dt.strftime("%B %Y"), "November 2019", {}),
        (month(t).dt.strftime("%m/%Y"), "11/2019", {}),
        ((pl.lit(date(2020, 12, 7)) + pl.duration(weeks=t)).dt.strftime("%G-W%V"), "2020-W51", {}),
        (month(t, year=1968).dt.strftime("%d%b%y"), "1968-11-01", {}),
        (month(t).dt.strftime("%m%Y").cast(pl.Int64), "112019", {"date_format": "%m%Y"}),
        (month(t).dt.strftime("%m%d%Y").cast(pl.Float64), "2019-11-01", {"date_format": "%m%d%Y"}),
        (month(t).dt.strftime("%y%m%d"), "2019-11-01", {"date_format": "%y%m%d"}),
        (month(t).dt.strftime("%Y%j"), "2019-11-01", {"date_format": "%Y%j"}),
        (month(t, year=2020), "2020-11-01", {"period": 30}),
        (local(7 * t), "2021-03-17", {}),
        (local(7 * t).dt.strftime("%Y-%m-%dT%H:%M:%S%z"), "2021-03-17", {"period": 7}),
        ((t / 12).round(3), 0.083, {"period": 1 / 12}),
        ((t / 10).cast(pl.Float32), 0.1, {}),
        (pl.when(pl.col("id") % 2 == 0).then(t * 0.1).otherwise(t / 10), 0.1, {}),
    ],
)
def test_times_of_a_long_table_in_disguise(time, first, options):
    cohort = read(TABLE.with_columns(time.alias("t")), **options)
    assert trajectories(cohort) == trajectories(read(TABLE)) and cohort.times[0] == first


def test_digits_that_may_be_dates_draw_a_warning():
    start, stop = (month(x, 20).dt.strftime("%y%m%d") for x in (t - 1, t))
    assert "--date-format %y%m%d" in warned(intervals(start, stop, 100))["digits_may_be_dates"]
    assert trajectories(intervals(start, stop, "month", date_format="%y%m%d")) == WHOLE


def test_a_pile_of_events_on_the_day_after_a_periods_end_stays_there():
    days = np.append(np.arange(1, 800), [366] * 50)
    cohort = Cohort.from_follow_up(
        {"days": days, "a": 0 * days, "y": days < 799}, follow_up="days", period=365.25, treatment="a", outcome="y"
    )
    assert cohort._schema.exits[0][Exit.EVENT] == 365


def test_the_end_of_the_study_as_a_time_beside_intervals():
    table = pl.DataFrame({"days": [4, 5, 10, 10], "end": [9, 5, 10, 10], "a": 0, "y": [0, 0, 0, 1]})
    cohort = Cohort.from_follow_up(table, follow_up="days", period=10, treatment="a", outcome="y", end_of_study="end")
    assert rows_of(cohort, "dltmle:exit") == [(Exit.LOST,), (Exit.ENDS_BEFORE,), (Exit.ENDS_AFTER,), (Exit.EVENT,)]


def test_dates_as_digits_on_each_patients_own_calendar():
    day = pl.lit(date(2019, 12, 1)) + pl.duration(days=pl.col("id") + 14 * t)
    cohort = read(TABLE.with_columns(day.dt.strftime("%Y%m%d").cast(pl.Int64).alias("t")))
    assert trajectories(cohort) == trajectories(read(TABLE))


@pytest.mark.parametrize(
    ("time", "pasted"),
    [
        (pl.format("visit {}", 2 * t + 4), "--times"),
        (month(t + 2).dt.strftime("%b"), "--times"),
        (pl.format("Jan-2{}", t), "--date-format"),
        (pl.format("0{}/01/2021 08:30", t), "--date-format"),
    ],
)
def test_the_advice_for_times_works_when_it_is_pasted(tmp_path, time, pasted):
    TABLE.with_columns(time.alias("t")).write_csv(tmp_path / "visits.csv")
    words = [
        "check",
        tmp_path / "visits.csv",
        "--id",
        "id",
        "--time",
        "t",
        "--treatment",
        "treated",
        "--outcome",
        "event",
    ]
    advice = pasted + command(*words).err.rpartition(pasted)[2]
    periods = command(*words, *shlex.split(advice), "--json", "-").json["periods"]
    assert [row["events"] for row in periods] == [TABLE.filter(t=k)["event"].sum() for k in range(1, 7)]


@pytest.mark.parametrize("gaps", ["stop", "carry"])
def test_no_event_vanishes_in_a_gap_around_a_periods_start(gaps):
    cohort = intervals(pl.when(t > 1).then(t - 0.95).otherwise(0), t - 0.05 * (t < 6), 1, gaps=gaps)
    assert fates(cohort) == {"used": (TABLE.height, TABLE["event"].sum())} and "short_gaps" in warned(cohort)


def test_events_after_a_skipped_period_are_kept_or_counted():
    table = TABLE.filter((t != 2) | (pl.col("id") % 2 == 0) | (pl.col("event") == 1))
    stopped, carried = (intervals(t - 1, t - 0.5 * pl.col("event"), 1, table, gaps=gaps) for gaps in ("stop", "carry"))
    later = table.filter(t > 2, pl.col("id") % 2 == 1)
    assert fates(stopped)["after_gap"] == (later.height, later["event"].sum()) and "events_after_gap" in warned(stopped)
    assert fates(carried) == {"used": (table.height, table["event"].sum())}


@given(st.integers(0, 10**6))
def test_rows_of_no_length_in_any_order(seed):
    """Each event is a row of its own, and each row is preceded by one that lasts no time and has other values."""
    rows = TABLE.with_columns(a=t - 1, b=t)
    parts = [
        rows.with_columns(pl.col("event") * 0),
        rows.filter(event=1).with_columns(a="b"),
        rows.with_columns(pl.col("sbp") + 1, pl.col("event") * 0, b="a"),
    ]
    cohort = intervals("a", "b", 1, pl.concat(parts).sample(fraction=1, shuffle=True, seed=seed))
    assert trajectories(cohort) == WHOLE and fates(cohort)["no_length"] == (TABLE.height, 0)


@pytest.mark.parametrize("first_day", [0, 1])
def test_events_in_rows_of_their_own_among_rows_that_include_their_stop(first_day):
    rows = TABLE.with_columns(a=30 * t - 29 - (t == 1) * (1 - first_day), b=30 * t)
    table = pl.concat([rows.with_columns(pl.col("event") * 0), rows.filter(event=1).with_columns(a="b")])
    cohort = intervals("a", "b", 30, table)
    assert trajectories(cohort) == WHOLE and cohort.times[0] == 30


def test_a_visit_off_an_uneven_schedule_is_the_row_that_is_named():
    with pytest.raises(InputError, match=r"off the schedule.*1, 4, 9.*patient 7 at t = 5\."):
        read(TABLE.with_columns(t * t + ((pl.col("id") == 7) & (t == 2))))


@pytest.mark.parametrize("entries", [[9], [9, 14, 14], [1, 2, 3]], ids=str)
def test_a_few_late_entrants_with_the_usual_step_are_no_stray_visits(entries):
    delay = pl.col("id").replace_strict(range(3 * len(entries)), entries * 3, default=0)
    cohort = read(TABLE.with_columns(t * 4 + delay))
    assert cohort._lengths.tolist() == read(TABLE)._lengths.tolist() and "staggered_entry" in warned(cohort)


def test_patients_followed_for_no_time_are_still_patients():
    table = pl.DataFrame({"days": [0, 0, 10, 10], "a": [0, 1, 0, 1], "y": [1, 0, 0, 1]})
    cohort = Cohort.from_follow_up(table, follow_up="days", period=10, treatment="a", outcome="y")
    assert rows_of(cohort, "dltmle:exit") == [(Exit.EVENT,), (Exit.LOST,), (Exit.ENDS_AFTER,), (Exit.EVENT,)]


def test_late_entry_draws_a_warning_that_the_clock_restarts():
    late = TABLE.filter(t > pl.col("id") % 3)
    for cohort in (read(late), intervals(t - 1, t, 1, late)):
        assert "clock restarts" in warned(cohort)["staggered_entry"]
    assert not warned(intervals(t + 4, t + 5, 1))


def test_a_value_measured_inside_a_period_is_in_force_at_the_next():
    rows = [(1, 0, 3, 0, 0, 5.0), (1, 3, 6, 1, 0, 7.0), (1, 6, 20, 0, 0, None), (2, 0, 20, 1, 1, 1.0)]
    cohort = intervals("a", "b", 10, pl.DataFrame(rows, ["id", "a", "b", "treated", "event", "sbp"], orient="row"))
    assert rows_of(cohort, "sbp")[:2] == [(5,), (7,)] and "treatment_between_starts" in warned(cohort)


@pytest.mark.parametrize(
    ("start", "stop", "period", "message"),
    [
        (month(t - 1), t, 30, "'a' holds dates and 'b' holds numbers"),
        (t - 1, t, "month", "needs dates"),
        (t - 1, t, "soon", "positive width"),
        (t - 1, t, 100, "nobody is followed with an outcome to the end of the first period"),
        (t - 1, t, 1e-300, "the limit is 10,000"),
        (month(t - 1), pl.when(pl.col("id") != 7).then(month(t)), 30, "'b' is blank for patient 7"),
    ],
)
def test_times_that_cannot_be_read(start, stop, period, message):
    with pytest.raises(InputError, match=message):
        intervals(start, stop, period)


@pytest.mark.parametrize("time", [month(t), local(t)])
def test_a_bad_cell_beside_a_column_of_real_dates_is_named(time):
    sbp = pl.when(id=7, t=2).then(pl.lit("high")).otherwise(pl.col("sbp").cast(pl.String))
    with pytest.raises(InputError, match=r"'sbp' holds numbers, but is 'high' for patient 7 at t = 20\d\d-"):
        read(TABLE.with_columns(sbp.alias("sbp"), time.alias("t")))


@pytest.mark.parametrize("of", [lambda own: own.to_list(), lambda own: own.to_numpy(), lambda own: own.to_pandas()])
def test_a_period_is_found_by_the_tables_own_moment(of):
    table = registry(200, 3).with_columns(t=pl.datetime(2020, "t", 1, time_unit="ns"))
    moments = of(table["t"].unique().sort())
    result = dltmle.estimate(read(table, treatment_times=list(moments)), {"p": 0}, learner="glm", horizons=moments[:2])
    assert result.estimates["horizon"].to_list() == ["2020-01-01", "2020-02-01"]
    assert result["p", moments[0]].estimate == result.estimates["estimate"][0]
