"""An outcome is never taken for something else: it is read right, or refused with the option that reads it."""

import re
import shlex

import numpy as np
import polars as pl
import pytest
from cohorts import OPTIONS, assert_agrees, command, fates, quick, read, registry, rows_of, warned

from dltmle import Cohort, InputError

TABLE = registry(400, 5)
event, lost, t = pl.col("event"), pl.col("lost"), pl.col("t")
IS_LAST = t == t.max().over("id")


def exits(cohort):
    return rows_of(cohort, "dltmle:id", "dltmle:period", "dltmle:exit")


RIGHT = exits(read(TABLE))
SOME = (pl.col("id") % 40 == 3) & (t == 2) & (event == 0) & (lost == 0)
MISREAD = {
    "1 for alive and 2 for dead": event + 1,
    "2 for alive and 1 for dead": 2 - event,
    "0 and 2": 2 * event,
    "-1 and 1": 2 * event - 1,
    "words": event.replace_strict({0: "alive", 1: "dead"}),
    "the final status on every row": event.max().over("id"),
    "the status in the last row alone": pl.when(IS_LAST).then(event),
    "the same, with one slip": pl.when(pl.col("id") == TABLE.filter(event=1, t=5)["id"][0], t == 3)
    .then(0)
    .otherwise(event.max().over("id")),
    "the same, but for the first row": event.max().over("id") * ((t > 1) | IS_LAST),
    "1 or blank": pl.when(event=1).then(1),
    "many causes": event * (410 + pl.col("id") % 23),
    "1 and 2 on every row": event.max().over("id") + 1,
}


@pytest.mark.parametrize("way", MISREAD)
def test_the_refusal_of_an_outcome_names_the_option_that_reads_it(tmp_path, way):
    TABLE.with_columns(MISREAD[way].alias("event")).write_csv(tmp_path / "visits.csv")
    words = ["check", tmp_path / "visits.csv", *OPTIONS, "--json", "-"]
    ran = command(*words)
    assert ran.code == 2 and "'event'" in ran.err
    for _ in range(2):
        if ran.code:
            advice = re.findall(r"""--final-status|--outcome (?:'[^']*'|"[^"]*")""", ran.err)
            words += shlex.split(advice[-1])
            ran = command(*words)
    assert [row["events"] for row in ran.json["periods"]] == [TABLE.filter(t=k)["event"].sum() for k in range(1, 6)]


@pytest.mark.parametrize("code", [99, 9, -9, -1, 999])
@pytest.mark.parametrize("where", [SOME, (pl.col("id") % 5 == 0) & (event == 0)], ids=["rare", "common"])
def test_a_stray_code_among_events_is_refused(code, where):
    table = TABLE.with_columns(pl.when(where).then(code).otherwise(event).alias("event"))
    with pytest.raises(InputError, match=rf"is {code} for patient.*--missing event={code}.*--outcome 'event = 1'"):
        read(table)
    assert exits(read(table, outcome="event = 1")) == RIGHT


@pytest.mark.parametrize("values", [[0, 1, 8, 9], [1, 2, 7, 9], [-2, -1, 0, 1]])
def test_several_codes_for_unknown_in_a_repeated_answer_are_refused(values):
    answers = np.random.default_rng(0).choice(values, 900, p=[0.45, 0.45, 0.05, 0.05][:: 1 if values[0] >= 0 else -1])
    with pytest.raises(InputError, match=r"--missing y=-?\d,y=-?\d "):
        Cohort.from_long(periods_with(answers), id="id", time="t", treatment="a", outcome="y")


def test_a_status_that_goes_back_to_0_is_no_count():
    rng = np.random.default_rng(0)
    status = (np.arange(3) == rng.integers(6, size=(300, 1))) * rng.integers(1, 3, (300, 1))
    with pytest.raises(InputError, match="--outcome 'y = 1'"):
        Cohort.from_long(periods_with(status.ravel()), id="id", time="t", treatment="a", outcome="y")


def test_a_stray_code_in_a_measurement_is_refused_and_can_be_blanked():
    table = TABLE.with_columns(score=pl.when(SOME).then(999).otherwise((5 + pl.col("marker")).round(1)))
    with pytest.raises(InputError, match="--missing score=999"):
        read(table, outcome="score")
    assert read(table, outcome="score", missing={"score": 999})._schema.outcome.high < 10


def test_conditions_share_one_status_column():
    died = (pl.col("id") % 3 == 0) & (event == 1)
    apart = TABLE.with_columns(died=died, event=event * ~died)
    status = apart.with_columns(status=1 + event + 2 * pl.col("died") + 3 * lost).drop("event", "died", "lost")
    words = status.with_columns(pl.col("status").replace_strict({1: "Alive", 2: "MI", 3: "Dead", 4: "it's over"}))
    right = exits(read(apart, competing="died"))
    assert exits(read(status, outcome="status = 2", competing="status in (3)", censoring="status>3")) == right
    assert (
        exits(read(words, outcome="status = 'MI'", competing="status=dead", censoring="status = 'it''s over'")) == right
    )
    with pytest.raises(InputError, match=r"--outcome 'status = 2'.*--competing"):
        read(status, outcome="status", censoring=None)
    assert "1, 3, 4" in warned(read(status, outcome="status = 2", censoring=None))["codes_passed_over"]
    assert "condition_never_holds" in warned(read(status, outcome="status = 7", censoring=None))


@pytest.mark.parametrize(
    ("roles", "message"),
    [
        ({"outcome": "sbp > 1"}, "same column"),
        ({"outcome": "event = 1", "censoring": "event"}, "same column"),
        ({"outcome": "evnt = 1"}, "no column 'evnt'.*Did you mean 'event'"),
        ({"outcome": "event = 'dead'"}, "names 'dead', but 'event' holds numbers"),
        ({"outcome": "event = 1 and lost = 0"}, "must compare one column"),
        ({"outcome": "event = __import__('os')"}, "must compare one column"),
        ({"outcome": "event = "}, "must compare one column"),
    ],
)
def test_a_bad_condition_is_refused(roles, message):
    with pytest.raises(InputError, match=message):
        read(TABLE, **roles)


def test_the_outcome_may_be_whether_a_date_is_filled():
    table = TABLE.with_columns(died=pl.when(event=1).then(pl.lit("2020-01-31")))
    assert exits(read(table, outcome="died is not null")) == RIGHT


def test_a_column_whose_name_looks_like_a_condition_is_a_column():
    assert exits(read(TABLE.rename({"event": "bp>140"}), outcome="bp>140")) == RIGHT


def test_a_treatment_may_be_a_condition():
    cohort = read(TABLE.with_columns(dose=20 * pl.col("treated")), treatment="dose > 0")
    assert quick(cohort).estimates.equals(quick(read(TABLE)).estimates)


@pytest.mark.parametrize("role", ["censoring", "competing"])
def test_a_loss_or_a_competing_event_on_every_row(role):
    table, roles = TABLE.with_columns(lost.max().over("id")), {"censoring": None, role: "lost"}
    with pytest.raises(InputError, match=r"'lost' never changes.*--final-status"):
        read(table, **roles)
    assert exits(read(table, final_status=True, **roles)) == exits(read(TABLE, **roles))


def test_a_final_measurement_on_every_row_never_becomes_its_own_history():
    table = TABLE.with_columns(score=pl.col("marker").last().over("id") * 2)
    with pytest.raises(InputError, match="--final-status"):
        read(table, outcome="score")
    assert read(table, outcome="score", final_status=True)._schema.outcomes_seen[-1] > 300


def test_repeats_of_a_final_status_are_accounted_for():
    table = TABLE.with_columns(event.max().over("id"))
    found = fates(read(table, final_status=True))
    assert found["used"][1] == TABLE["event"].sum() == table["event"].sum() - found["repeated_status"][1]


ONE_ROW = TABLE.group_by("id", maintain_order=True).last().select("id", "t", "age", "treated", "event")


@pytest.mark.parametrize(
    ("line", "id"),
    [
        ("Total,{t},,{treated},{event}", "id"),
        ("Arm 1 Total,9,,1,5", "id"),
        ("TOTAL:,,,,{event}", "id"),
        (",{t},,{treated},{event}", "id"),
        ("Total,{t},,{treated},{event}", None),
        (",Total,,,{event}", None),
    ],
)
def test_a_total_row_is_left_out_with_a_warning(tmp_path, line, id):
    (tmp_path / "table.csv").write_text(ONE_ROW.write_csv() + line.format(**ONE_ROW.sum().row(0, named=True)))
    cohort = Cohort.from_follow_up(
        tmp_path / "table.csv", id=id, follow_up="t", period=1, treatment="treated", outcome="event"
    )
    assert cohort.patients == 400 and "data row 401" in warned(cohort)["total_row"]
    assert fates(cohort) == {"used": (400, ONE_ROW["event"].sum()), "total": (1, 0)}


def test_recurrent_events_in_intervals_give_the_first_with_a_warning():
    rng, rows = np.random.default_rng(0), []
    for patient in range(2000):
        stops = np.minimum(rng.exponential(1 / 0.3, 12).cumsum(), 4)
        rows += [(patient, 0, a, b, int(b < 4)) for a, b in zip([0, *stops], stops, strict=False) if a < 4]
    table = pl.DataFrame(rows, ["id", "a", "start", "stop", "y"], orient="row")
    cohort = Cohort.from_start_stop(table, id="id", start="start", stop="stop", period=1, treatment="a", outcome="y")
    assert_agrees(quick(cohort, {"never": 0})["never"], 1 - np.exp(-1.2))
    later = table["y"].sum() - table.filter(y=1)["id"].n_unique()
    assert fates(cohort)["after_exit"][1] == later and f"{later:,} events" in warned(cohort)["later_events"]


def periods_with(outcome):
    return pl.DataFrame({"id": np.arange(len(outcome)) // 3, "t": np.arange(len(outcome)) % 3, "a": 0, "y": outcome})


def test_recurrent_events_in_a_long_table_draw_a_warning_either_way():
    table, roles = (
        periods_with(np.random.default_rng(0).random(900) < 0.2),
        {"id": "id", "time": "t", "treatment": "a", "outcome": "y"},
    )
    assert "--outcome-type survival" in warned(Cohort.from_long(table, **roles))["outcome_recurs"]
    assert "later_events" in warned(Cohort.from_long(table, outcome_type="survival", **roles))
    assert not warned(Cohort.from_long(table, outcome_type="measured", **roles))


@pytest.mark.parametrize("mean", [0.03, 0.05, 0.3])
def test_a_rare_count_is_a_measurement(mean):
    counts = np.random.default_rng(0).poisson(mean, 12_000)
    cohort = Cohort.from_long(periods_with(counts), id="id", time="t", treatment="a", outcome="y")
    assert counts.max() > 1 and quick(cohort, {"never": 0})["never"].estimate == pytest.approx(counts[2::3].mean())


def test_a_final_outcome_of_a_wide_table_coded_one_and_two_is_refused():
    with pytest.raises(InputError, match="--outcome 'y = 2'"):
        Cohort.from_wide({"a1": [0, 1] * 9, "a2": [0, 1, 1] * 6, "y": [1, 1, 2] * 6}, treatment="a{t}", outcome="y")
