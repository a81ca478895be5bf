"""What each key of a protocol means, on a few events whose answer can be worked out by eye."""

import datetime
import tempfile
from pathlib import Path

import polars as pl
import pytest
from cohorts import codes, command
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import dltmle

PROTOCOL = {"period": 10, "periods": 4, "entry": ["IN"], "treatment": ["RX*"], "supply": 10, "outcome": ["MI"]}
# Another patient, so that every set matches something.
OTHER = [(0, 0, "IN"), (0, 0, "RX1"), (0, 5, "MI"), (0, -1, "LAB", 1.0)]
DAY_ZERO = datetime.datetime(2020, 1, 1)


def write_meds(folder, events):
    """Each is a patient, a day, a code and perhaps a value."""
    rows = [
        (own[0], None if own[1] is None else DAY_ZERO + datetime.timedelta(own[1]), *(*own, None)[2:4])
        for own in events
    ]
    schema = {"subject_id": pl.Int64, "time": pl.Datetime("us"), "code": pl.String, "numeric_value": pl.Float32}
    (folder / "data").mkdir(parents=True, exist_ok=True)
    pl.DataFrame(rows, schema, orient="row").write_parquet(folder / "data/0.parquet")
    return folder


def extract(events, **changes):
    """What it found, and the rows of all but the other patient."""
    with tempfile.TemporaryDirectory() as folder:
        source = write_meds(Path(folder, "source"), [*OTHER, *events])
        found = dltmle.extract(source, PROTOCOL | changes, Path(folder, "out"))
        return found, pl.read_parquet(found.folder / "table.parquet").filter(pl.col("id") > 0).sort("id", "period")


def one_patient(*events, **changes):
    return extract([(1, *own) for own in [(0, "IN"), (100, "SEEN"), *events]], **changes)[1].to_dict(as_series=False)


@pytest.mark.parametrize(
    ("days", "gap", "treated"),
    [
        ([0], 0, [1, 0, 0, 0]),
        ([1], 0, [0, 1, 0, 0]),
        ([-9], 0, [1, 0, 0, 0]),
        ([-10], 0, [0, 0, 0, 0]),
        ([0, 15], 0, [1, 0, 1, 0]),
        ([0, 15], 5, [1, 0, 1, 0]),
        ([0, 15], 6, [1, 1, 1, 0]),
    ],
)
def test_a_period_is_treated_if_its_first_day_is_covered(days, gap, treated):
    assert one_patient(*[(day, "RX1") for day in days], gap=gap)["treated"] == treated


def test_a_covariate_is_the_last_value_before_the_periods_first_day():
    values = [(-5, "LAB", 1.0), (0, "LAB", 2.0), (9, "LAB", 3.0), (12, "LAB"), (20, "LAB", 4.0)]
    assert one_patient(*values, covariates={"lab": ["LAB"]})["lab"] == [1, 3, 3, 4]


def test_codes_come_from_before_the_period_and_never_from_the_treatment():
    rows = one_patient((-300, "A"), (-1, "RX2"), (0, "B"), (9, "B"), (10, "C"), (11, "RX1"), (35, "D"))
    assert rows["codes"] == [["A"], ["B"], ["C"], []]
    found, rows = extract([(1, 0, "IN"), (1, -1, "RX2", 5.0)], covariates={"any": ["*"]})
    assert "treatment_codes" in codes(found) and rows["any"].to_list() == [None]


@pytest.mark.parametrize(
    ("events", "stop", "outcome", "competing"),
    [
        ([], 40, 0, 0),
        ([(-3, "MI"), (14, "MI"), (20, "MI")], 15, 1, 0),
        ([(0, "MI")], 1, 1, 0),
        ([(40, "MI")], 40, 0, 0),
        ([(22, " MEDS_DEATH//HOME ")], 23, 0, 1),
        ([(22, "MEDS_DEATH"), (22, "MI  ")], 23, 1, 0),
        ([(22, "OUT"), (23, "MI")], 23, 0, 0),
    ],
)
def test_how_follow_up_ends(events, stop, outcome, competing):
    rows = one_patient(*events, end=["OUT", "SEEN"])
    assert (rows["stop"][-1], sum(rows["outcome"]), sum(rows["competing"])) == (stop, outcome, competing)


def test_the_flow_says_which_step_left_whom_out():
    events = [(1, 5, "A"), (2, 0, "IN"), (3, -9, "MI"), (3, 0, "IN"), (4, -9, "MEDS_DEATH"), (4, 0, "IN")]
    found, rows = extract([*events, (5, -9, "A"), (5, 0, "IN"), (5, 0, "MI")], lookback=1, exclude=["MI"])
    assert found.flow["patients"].to_list() == [6, 5, 5, 4, 3, 2] and rows["id"].to_list() == [5]
    assert found.matches.filter(set="entry").row(0) == ("entry", 1, 5, 5)


def test_age_and_static_facts_become_baseline_columns():
    rows = one_patient((-3653, "MEDS_BIRTH"), (None, "SEX//F"), (None, "HEIGHT", 1.5), (None, "TWIN"))
    assert (round(rows["age"][0], 2), rows["SEX"][0], rows["HEIGHT"][0], rows["TWIN"][0]) == (10, "F", 1.5, 1)


@pytest.mark.parametrize(
    ("events", "code"),
    [
        ([(12, "A")], "ends_at_last_record"),
        ([(12, "OUT"), (13, "MI")], "events_unobserved"),
        ([(-100, "RX1"), (50, "OUT")], "treated_before_entry"),
        ([(11, "RX1"), (50, "OUT")], "treatment_between_starts"),
        ([(9, "MEDS_BIRTH"), (50, "OUT")], "odd_ages"),
        ([(12, "RX1"), (22, "OUT"), (40, "MI")], None),
    ],
)
def test_what_the_table_cannot_show_is_warned_of(events, code):
    found, _ = extract([(0, 9, "OUT"), (1, 0, "IN"), *[(1, *own) for own in events]], end=["OUT"], supply=9)
    assert codes(found) == {code} - {None}


def test_codes_without_values_in_a_covariate_of_values_are_warned_of():
    found, _ = extract([(1, 0, "IN"), (1, -5, "LAB", 2.0), (1, -3, "A")], covariates={"mixed": ["LAB", "A"]})
    assert "some_without_values" in codes(found)


def test_a_static_fact_can_exclude_and_cannot_be_an_outcome():
    assert extract([(1, 0, "IN"), (1, None, "SEX//F")], exclude=["SEX//F"])[1].is_empty()
    with pytest.raises(dltmle.InputError, match="'time' is blank in one of patient 1"):
        extract([(1, 0, "IN"), (1, None, "MI")])


EVENT = st.tuples(st.integers(-12, 45), st.sampled_from(["LAB", "A", "B", "RX1", "IN"]), st.integers(0, 9).map(float))


@given(st.lists(EVENT, min_size=1, max_size=12), st.integers(0, 3), st.data())
def test_moving_or_deleting_a_later_event_never_changes_an_earlier_covariate(events, period, data):
    first_day, settings = 10 * period, {"covariates": {"lab": ["LAB"]}, "gap": 15}
    events = [own for own in events if own[0] >= 0 or own[1] != "IN"]
    moved = st.none() | st.integers(first_day, 60)
    others = [own if own[0] < first_day else (data.draw(moved), *own[1:]) for own in events]
    before, after = (
        pl.DataFrame(one_patient(*[own for own in either if own[0] is not None], **settings))
        for either in (events, others)
    )
    known = ["age", "lab", "codes"]
    assert before.head(period + 1).select(known).rows() == after.head(period + 1).select(known).rows()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"outcome": ["mi"]}, "outcome matches nothing"),
        ({"covariates": {"dose": ["RX1"]}}, "treatment's own"),
        ({"covariates": {"age": ["LAB"]}}, "cannot name a covariate"),
        ({"perod": 3}, "Did you mean 'period"),
        ({"period": 0.5}, "whole number of days"),
        ({"entry": []}, "needs entry"),
        ({"entry": [["IN"]]}, "must be a list of codes"),
        ({"supply": None}, "needs supply"),
        ({"lookback": 999}, "nobody enters"),
    ],
)
def test_a_bad_protocol_is_refused_and_leaves_nothing(changes, message, tmp_path):
    with pytest.raises(dltmle.InputError, match=message):
        dltmle.extract(write_meds(tmp_path / "source", OTHER), PROTOCOL | changes, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("subject_id,time,code\n7,2020-02-30,IN\n", "'time' is '2020-02-30' for patient 7 in data row 1"),
        ("subject_id,time,code\n7,,A\n  \nx,2020-02-03,IN\n", "'subject_id' is 'x' in data row 2"),
        ("subject_id,time,code\n7,2020-02-03,\n", "'code' is blank for patient 7"),
        ("subject_id,time,code,numeric_value\n7,2020-02-03,A,high\n", "'numeric_value' is 'high'"),
        ("subject_id,code\n7,IN\n", "has no column 'time'"),
        ("subject_id,time,code\n7,2020-02-03\n", "1.csv"),
    ],
)
def test_a_bad_source_is_refused_by_its_cell_and_leaves_the_last_output(text, message, tmp_path):
    source, out = write_meds(tmp_path / "source", OTHER), tmp_path / "out"
    table = pl.read_parquet(dltmle.extract(source, PROTOCOL, out).folder / "table.parquet")
    before = sorted(out.iterdir())
    (source / "data/1.csv").write_text(text)
    with pytest.raises(dltmle.InputError, match=message):
        dltmle.extract(source, PROTOCOL, out)
    assert sorted(out.iterdir()) == before
    assert_frame_equal(pl.read_parquet(out / "table.parquet"), table)


def test_a_users_file_is_never_replaced(tmp_path):
    source, protocol = write_meds(tmp_path / "source", OTHER), tmp_path / "protocol.toml"
    protocol.write_text("\n".join(f"{key} = {value}" for key, value in PROTOCOL.items()))
    (tmp_path / "study.toml").write_text("mine")
    for out in (tmp_path, source / "out"):
        assert command("extract", source, "--protocol", protocol, "--out", out).code == 2
    assert (tmp_path / "study.toml").read_text() == "mine" and not (tmp_path / "table.parquet").exists()
    ran = command("extract", source, "--protocol", protocol, "--out", tmp_path / "out", "--json", "-")
    assert ran.json["table"]["outcomes"] == 1


@pytest.mark.parametrize(("drug", "users", "bleeds"), [(1118084, 1844, 355), (1124300, 850, 124)])
def test_the_counts_of_eunomia(drug, users, bleeds, outside_data, tmp_path):
    protocol = {"period": 3650, "periods": 10, "entry": [drug], "treatment": [drug], "outcome": [192671]}
    found = dltmle.extract(outside_data / "omop_gibleed", protocol, tmp_path)
    assert found.flow["patients"].to_list()[1:3] == [2694, users] and found.table["outcomes"] == bleeds


def test_the_counts_of_a_zip_of_text_files(outside_data, tmp_path):
    protocol = {"period": 3650, "periods": 10, "entry": [3004249], "treatment": [1127433], "outcome": ["death"]}
    found = dltmle.extract(outside_data / "omop_synthea27nj.zip", protocol, tmp_path)
    assert (found.table["patients"], found.table["outcomes"]) == (28, 3) and "no_ancestors" in codes(found)
