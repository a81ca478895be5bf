"""Cells and endings that a reader could take for something else without a word."""

from datetime import date
from decimal import Decimal

import polars as pl
import pyarrow as pa
import pytest
from cohorts import fates, rows_of, warned
from hypothesis import given
from hypothesis import strategies as st
from pyarrow import compute, feather, parquet

from dltmle import Cohort, InputError
from dltmle.data.cells import BLANKS, as_label, labels_of, stripped, tidy_cells
from dltmle.data.roles import EXIT
from dltmle.data.trajectories import Exit

SIX = pl.DataFrame({"id": range(6), "a": [0, 1] * 3, "y": [0, 0, 1, 1, 0, 1]})


def read(table, **roles):
    return Cohort.from_table(table, **{"id": "id", "treatment": "a", "outcome": "y"} | roles)


def values(cohort, name):
    return [value for (value,) in rows_of(cohort, name)]


@pytest.mark.parametrize(
    ("cells", "decimal"),
    [
        (["99,000", "45,500", "99.0", "9,999", "1,200,000", "7"], None),
        (["99.000", "45.500", "99,0", "9.999", "1.200.000", "7"], ","),
    ],
)
def test_a_missing_code_is_matched_by_the_number_that_a_cell_stands_for(cells, decimal):
    cohort = read(SIX.with_columns(x=pl.Series(cells)), baseline="x", missing={"x": [99, 9999]}, decimal=decimal)
    assert values(cohort, "x") == [99_000, 45_500, None, None, 1_200_000, 7]


def test_the_advice_on_a_date_that_means_never_works_on_a_column_of_dates():
    onsets = pl.Series([date(1900, 1, 1), date(2020, 1, 1)] * 3)
    table = SIX.with_columns(a=onsets, start=date(2020, 1, 1), stop=date(2020, 2, 1))
    roles = {"start": "start", "stop": "stop", "period": "month", "onset": "a"}
    advice = warned(read(table, **roles))["onset_code"].split("--missing ")[1]
    assert values(read(table, **roles, missing=advice), "a") == [0, 1] * 3


@given(
    st.lists(st.none() | st.lists(st.sampled_from([*' \t\u00a0"1.0e-', "NaN", "inf", "NA"]), max_size=4).map("".join))
)
def test_the_short_cuts_for_plain_numbers_and_runs_of_ids_change_no_cell(cells):
    frame, text = pl.DataFrame({"x": cells}, {"x": pl.String}), stripped(pl.col("x"))
    assert tidy_cells(frame).equals(frame.select(pl.when(~text.str.to_lowercase().is_in(BLANKS)).then(text)))
    assert frame["x"].to_list() == cells
    twice = frame.select(pl.col("x").gather(pl.int_range(2 * len(cells)) // 2))
    assert labels_of(twice["x"]).equals(twice.select(as_label("x", pl.String())).to_series())


def test_a_power_is_not_read_as_more_digits():
    with pytest.raises(InputError, match="'10³' for patient 0"):
        read(SIX.with_columns(x=pl.Series(["10³", "12", "5", "7", "8", "9"])), baseline="x")


@pytest.mark.parametrize(
    ("condition", "holds", "fails"),
    [
        ("c > 1000000", 1000000.4, 1000000.0),
        ("c >= 0.33333333", 0.33333333, 0.3333333),
        ("c = 0.1", 0.10000000149011612, 0.1000001),
        ("c = 0.3", 0.1 + 0.2, 0.31),
    ],
)
def test_a_condition_forgives_only_rounding(condition, holds, fails):
    cohort = read(SIX.with_columns(c=pl.Series([holds, fails] * 3)), outcome=condition, outcome_type="measured")
    assert values(cohort, condition) == [1, 0] * 3


def at_times(times, **columns):
    return SIX.join(pl.DataFrame({"t": times}), how="cross").with_columns(y=0, **columns)


def test_the_end_of_the_study_is_a_time_and_not_a_position_among_the_labels():
    table = at_times([0, 3, 6, 12], end=pl.when(id=0).then(6).otherwise(12))
    plain, labelled = (read(table, time="t", end_of_study="end", **own) for own in ({}, {"times": [0, 3, 6, 12]}))
    assert values(labelled, EXIT) == values(plain, EXIT) and len(values(plain, EXIT)) == 23


def test_visits_end_with_the_study_and_a_row_past_its_end_is_warned_of():
    table = at_times([0, 11], last=pl.when(pl.col("id") < 3).then(25).otherwise(40)).with_columns(end="last")
    roles = {"time": "t", "follow_up": "last", "period": 10, "end_of_study": "end"}
    cohort = read(table, **roles)
    assert values(cohort, EXIT).count(Exit.ENDS_BEFORE) == 3 and "past_the_study" not in warned(cohort)
    assert "3 patients" in warned(read(table.with_columns(end=25), **roles))["past_the_study"]


def test_events_at_first_and_late_visits_are_accounted_for():
    table = at_times([0, 11, 22, 45], last=40).with_columns(y=pl.col("id") * 11 + (pl.col("id") == 4) == pl.col("t"))
    found = fates(read(table, time="t", follow_up="last", period=10, outcome_at_visits=True))
    assert [found[fate][1] for fate in ("at_entry", "used", "after_exit")] == [1, 2, 1]


def test_the_format_of_dates_holds_for_the_end_of_visits_too():
    table = at_times(["13012020", "14032020"], last=pl.lit("15062020"))
    assert read(table, time="t", follow_up="last", period=30, date_format="%d%m%Y").times[-1] == "2020-06-11"


def test_a_first_row_of_no_length_gives_its_values_to_the_next():
    first = SIX.with_columns(y=0, start=0, stop=0, w=pl.col("id") + 50, x=pl.col("id") + 7)
    table = pl.concat([first, SIX.with_columns(start=0, stop=10)], how="diagonal_relaxed")
    cohort = read(table, start="start", stop="stop", period=10, baseline="w", covariates="x")
    assert rows_of(cohort, "w", "x") == [(50 + own, 7 + own) for own in range(6)]


@pytest.mark.parametrize("ending", [{"end_of_study": "stop2"}, {"censoring": "lost"}])
def test_a_recurrent_event_at_the_very_end_of_follow_up_counts(ending):
    rows = [SIX.with_columns(y=0, start=0, lost=1), SIX.with_columns(start=20, lost=0)]
    table = pl.concat(rows, how="vertical_relaxed").with_columns(stop=20, stop2=20)
    table = table.with_columns(lost=pl.col("lost") * (pl.col("id") < 3))
    cohort = read(table, start="start", stop="stop", period=10, outcome_type="recurrent", **ending)
    assert sum(values(cohort, "y")) == 3


def test_one_value_may_stand_for_a_list_and_not_a_list_for_one_column():
    assert read(at_times([0, 1]), time="t", treatment_times=0).patients == 6
    with pytest.raises(InputError, match="--outcome takes the name of one column"):
        read(SIX, outcome=["y"])


@pytest.mark.parametrize(
    ("line", "refusal"),
    [("nan,1,0,0,1", "'id' is blank in data row 3"), ("id,t,a,y,x", "data row 3 repeats the column names")],
)
def test_what_is_no_id_makes_no_patient(tmp_path, line, refusal):
    (path := tmp_path / "visits.csv").write_text(f"id,t,a,y,x\n1,1,0,0,-nan\n2,1,1,1,2\n{line}\n3,1,1,0,3\n")
    with pytest.raises(InputError, match=refusal):
        Cohort.from_long(path, id="id", time="t", treatment="a", outcome="y", covariates="x")


def test_an_id_may_be_the_name_of_its_column(tmp_path):
    (path := tmp_path / "visits.csv").write_text("p,t,a,y\no,1,0,0\np,1,1,1\nq,1,1,0\n")
    assert Cohort.from_long(path, id="p", time="t", treatment="a", outcome="y").patients == 3


@pytest.mark.parametrize("kind", ["memory", "parquet", "arrow"])
def test_decimals_of_256_bits_keep_their_values_and_tell_long_ids_apart(kind, tmp_path):
    numbers = [Decimal(text) for text in ("1.5", "-0.00000012", "0", "1200.25", "3", "7")]
    ids = pa.array([Decimal(10**45 + patient) for patient in range(6)], pa.decimal256(50, 0))
    table = SIX.to_arrow().set_column(0, "id", ids).append_column("x", pa.array(numbers, pa.decimal256(76, 38)))
    parquet.write_table(table, tmp_path / "parquet")
    feather.write_feather(table, tmp_path / "arrow")
    cohort = read(table if kind == "memory" else tmp_path / kind, baseline="x")
    assert cohort.patients == 6
    assert sorted(values(cohort, "x")) == sorted(map(float, numbers))


def test_runs_are_decoded_and_a_type_that_cannot_be_read_names_its_column():
    runs = compute.run_end_encode(pa.array([2.5, 2.5, 2.5, None, 4, 4]))
    table = SIX.to_arrow().append_column("x", runs).append_column("z", pa.array([[1]] * 6, pa.list_view(pa.int8())))
    assert values(read(table, baseline="x"), "x") == [2.5, 2.5, 2.5, None, 4, 4]
    with pytest.raises(InputError, match="'z' holds list_view"):
        read(table, codes="z")
