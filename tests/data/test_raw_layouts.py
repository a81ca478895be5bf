"""Visits at any times, one decision, times of onset, and a treatment that is carried forward."""

import shlex

import polars as pl
import pytest
from cohorts import command, fates, rows_of, warned
from hypothesis import given
from hypothesis import strategies as st

import dltmle
from dltmle.data.roles import EXIT, FRACTION, PERIOD

VISITS = {
    "id": "id",
    "time": "day",
    "follow_up": "end",
    "period": 10,
    "treatment": "a",
    "outcome": "died",
    "covariates": "x",
}
# Others, who give every period a completer and both treatments.
OTHERS = [(8, 0, 40, 0, 0, 0.0), (8, 15, 40, 0, 1, 1.0), (9, 0, 33, 1, 1, 2.0)]


def visits(rows, **changes):
    table = pl.DataFrame([*rows, *OTHERS], ["id", "day", "end", "died", "a", "x"], orient="row")
    return dltmle.Cohort.from_table(table, **VISITS | changes)


def of_patient(cohort, patient, *columns):
    return [row[1:] for row in rows_of(cohort, "dltmle:id", *columns) if str(row[0]) == str(patient)]


@given(st.dictionaries(st.integers(1, 38), st.integers(0, 1), max_size=8), st.integers(1, 40), st.randoms())
def test_a_period_has_the_last_visit_at_or_before_its_start(treatments, end, random):
    treatments |= {0: 0}
    rows = [(1, day, end, 1, a, float(day)) for day, a in treatments.items()]
    random.shuffle(rows)
    in_force = [max(day for day in treatments if day <= start) for start in range(0, end, 10)]
    cohort = visits(rows)
    assert of_patient(cohort, 1, "a", "x") == [(treatments[day], day) for day in in_force]
    assert [died for (died,) in of_patient(cohort, 1, "died")] == [0] * (len(in_force) - 1) + [1]
    assert sum(rows for rows, _ in fates(cohort).values()) == len(rows) + len(OTHERS)
    assert ("visits_after_the_end" in warned(cohort)) == (max(treatments) > end)


def test_a_visit_that_is_never_in_force_still_fills_the_blanks_of_the_next():
    cohort = visits([(1, 0, 25, 0, 0, 1.0), (1, 3, 25, 0, 1, 2.0), (1, 7, 25, 0, None, None)], carry_treatment=True)
    assert of_patient(cohort, 1, "a", "x")[:2] == [(0, 1.0), (1, 2.0)]


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ([(1, 0, 25, 0, 0, 1.0), (1, 3, 26, 0, 1, 2.0)], r"'end' \(--follow-up\) changes"),
        ([(1, 5, 2, 0, 0, 1.0)], "comes before the first visit"),
        ([(1, 0, None, 0, 0, 1.0)], "is blank in every row"),
        ([(1, 0, 25, 0, 0, 1.0), (1, 9, 25, 0, None, 2.0)], "--carry-treatment"),
    ],
)
def test_visits_that_contradict_each_other_are_refused(rows, message):
    with pytest.raises(dltmle.InputError, match=message):
        visits(rows)


def test_an_event_long_after_its_last_visit_is_in_doubt_until_an_option_settles_it():
    rows = [(id, day, 40, int(day == 4), 0, 1.0) for id in (1, 2) for day in (0, 2, 4)]
    assert "--outcome-at-visits" in warned(visits(rows))["outcome_at_the_end"]
    for option, periods in (("final_status", 4), ("outcome_at_visits", 1)):
        cohort = visits(rows, **{option: True})
        assert len(of_patient(cohort, 1, "died")) == periods and "outcome_at_the_end" not in warned(cohort)


@pytest.mark.parametrize("never", [0, -1])
def test_a_code_for_never_among_onsets_is_warned_of(never):
    table = pl.DataFrame({"end": [40, 35, 28], "died": [0, 1, 0], "drug": [never, 12, never]})
    cohort = dltmle.Cohort.from_table(table, follow_up="end", period=10, treatment="drug", onset="drug", outcome="died")
    assert f"--missing drug={never}" in warned(cohort)["onset_code"]


def test_times_of_onset_are_the_intervals_that_they_stand_for():
    roles = {"id": "id", "period": 10, "treatment": "drug", "outcome": "died", "covariates": "ill"}
    patients = [(1, 40, 0, None, 0), (2, 35, 1, 10, 11), (3, 28, 0, 11, None), (4, 15, 1, 30, -4)]
    table = pl.DataFrame(patients, ["id", "end", "died", "drug", "ill"], orient="row")
    rows = [
        (
            id,
            start,
            min(start + 10, end),
            int(died and start + 10 >= end),
            *[int(at is not None and at <= start) for at in onsets],
        )
        for id, end, died, *onsets in patients
        for start in range(0, end, 10)
    ]
    intervals = pl.DataFrame(rows, ["id", "start", "stop", "died", "drug", "ill"], orient="row")
    found = dltmle.Cohort.from_follow_up(table, follow_up="end", onset=["drug", "ill"], **roles)
    expected = dltmle.Cohort.from_start_stop(intervals, start="start", stop="stop", **roles)
    columns = PERIOD, EXIT, FRACTION, "drug", "ill", "died"
    assert rows_of(found, *columns) == rows_of(expected, *columns)


def test_one_decision_is_a_long_table_of_one_period_and_a_repeated_id_is_refused():
    table = pl.DataFrame({"id": [1, 2, 3, 4], "t": 1, "a": [0, 1, 0, 1], "y": [1.5, None, 0.5, 2.0], "x": [1, 2, 3, 5]})
    roles, columns = {"id": "id", "treatment": "a", "outcome": "y", "baseline": "x"}, (PERIOD, EXIT, "a", "y", "x")
    long = dltmle.Cohort.from_long(table, time="t", **roles)
    assert rows_of(dltmle.Cohort.from_table(table, **roles), *columns) == rows_of(long, *columns)
    with pytest.raises(dltmle.InputError, match="needs --id and --time"):
        dltmle.Cohort.from_table(pl.concat([table, table]), **roles)


NHEFS = (
    "nhefs.csv.gz --treatment qsmk --outcome wt82_71 --categorical education,exercise,active --policy no=0 --policy quit=1 "
    "--baseline sex,race,age,education,smokeintensity,smokeyrs,exercise,active,wt71"
)
PBCSEQ = (
    "pbcseq.csv --id id --time day --follow-up futime --period 182.5 --treatment trt --outcome 'status = 2' --horizons 3650 "
    "--competing 'status = 1' --baseline age,sex --covariates bili,protime,edema,chol --policy placebo=0 --policy drug=1"
)
CGD = (
    "cgd.csv --id id --start tstart --stop tstop --period 30 --treatment treat --outcome status --baseline age,sex,inherit,steroids "
    """--policy "placebo='placebo'" --policy "interferon='rIFN-g'" """
)


@pytest.mark.parametrize(
    ("options", "table", "references"),
    [
        (NHEFS, "contrasts", [3.45]),
        (PBCSEQ, "estimates", [0.478, 0.495]),
        (CGD + "--horizons 180", "estimates", [0.281, 0.112]),
        (CGD + "--horizons 300 --outcome-type recurrent", "estimates", [0.89, 0.28]),
    ],
    ids=["nhefs", "pbcseq", "cgd", "cgd recurrent"],
)
def test_public_tables_need_no_reshaping(options, table, references, outside_data):
    name, *words = shlex.split(options)
    rows = command("estimate", outside_data / name, *words, "--preset", "no-network", "--json", "-").json[table]
    for row, reference in zip(rows[: len(references)], references, strict=True):
        assert row["estimate"] == pytest.approx(reference, abs=row["se"])
