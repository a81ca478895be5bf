"""Sets of codes: in every form and layout, in rules, and in the models."""

import fnmatch
import tracemalloc

import numpy as np
import polars as pl
import pytest
from cohorts import OPTIONS, POLICIES, QUICK, STATIC, assigned, codes, command, quick, read, registry, warned
from hypothesis import given
from hypothesis import strategies as st

import dltmle
from dltmle import Cohort, InputError
from dltmle.data import shards
from dltmle.data.codes import as_sets
from dltmle.job.options import Request, Training
from dltmle.job.plan import Plan
from dltmle.learners import Task

WORDS = ["E11", "E11.9", "E119", "I10", "007", "250.00", "é+(", "N18"]


def with_codes(patients=300, periods=5):
    table, rng = registry(patients, periods), np.random.default_rng(0)
    cells = [[word for word in WORDS if rng.random() < 0.2] for _ in range(table.height)]
    return table.with_columns(dx=pl.Series(cells, dtype=pl.List(pl.String)))


def sets_of(cohort, name="dx"):
    return cohort._rows(np.arange(cohort.patients)).select(as_sets(name)).to_series().to_list()


def test_every_form_of_a_column_of_codes_gives_the_same_cohort(tmp_path):
    table = with_codes()
    text = table.with_columns(pl.col("dx").list.reverse().list.join("  "))
    text.write_csv(tmp_path / "text.csv")
    table.write_parquet(tmp_path / "lists.parquet")
    table.write_ipc(tmp_path / "lists.arrow")
    of_sets = table.to_pandas().assign(dx=[set(cell) or None for cell in table["dx"]])
    doubled = table.with_columns(pl.concat_list("dx", "dx", pl.lit(None, pl.String)))
    cohort = read(table, codes="dx")
    assert sets_of(cohort) == table["dx"].list.sort().to_list()
    files = [tmp_path / name for name in ("text.csv", "lists.parquet", "lists.arrow")]
    for source in (text, text.to_pandas(), table.to_pandas(), table.to_arrow(), of_sets, doubled, *files):
        assert read(source, codes="dx")._schema.fingerprint == cohort._schema.fingerprint
    cohort.save(tmp_path / "store")
    assert Cohort.open(tmp_path / "store")._schema.vocabulary == cohort._schema.vocabulary


def test_numbers_are_codes_and_a_code_in_a_list_may_hold_spaces():
    table = registry(20, 1).with_columns(one=pl.col("id") * 1.0, some=pl.concat_list("id", 7), words=pl.lit(["Hb A1c"]))
    cohort = read(table, codes=["one", "some", "words"])
    assert [sets_of(cohort, name)[3] for name in ("one", "some", "words")] == [["3"], ["3", "7"], ["Hb A1c"]]
    assert assigned(cohort, "has(some, 3) and has(words, 'Hb *')").probability[:, 1].sum() == 1


def test_a_wide_table_and_many_shards_hold_the_same_codes(monkeypatch):
    table = with_codes().drop("sex", "marker")
    roles = {"treatment": "treated", "outcome": "event", "censoring": "lost", "covariates": "sbp", "codes": "dx"}
    long = Cohort.from_long(table, id="id", time="t", **roles)
    wide = table.pivot("t", index="id", values=["dx", "sbp", "treated", "lost", "event"])
    assert sets_of(Cohort.from_wide(wide, id="id", **{role: name + "_{t}" for role, name in roles.items()})) == sets_of(
        long
    )
    monkeypatch.setattr(shards, "SHARD_ROWS", 200)
    assert Cohort.from_long(table, id="id", time="t", **roles)._schema.vocabulary == long._schema.vocabulary


def test_codes_are_not_carried_through_a_gap_and_those_between_period_starts_join_the_next_period():
    rows = {"id": [1, 1, 1, 1, 2], "a": [0, 0, 0, 0, 1], "y": [0, 0, 0, 1, 0], "dx": ["A", "B", "C", "D", None]}
    roles = {"id": "id", "treatment": "a", "outcome": "y", "codes": "dx"}
    intervals = pl.DataFrame(rows | {"start": [0, 4, 6, 6, 0], "stop": [4, 6, 6, 30, 30]})
    cohort = Cohort.from_start_stop(intervals, start="start", stop="stop", period=10, **roles)
    assert sets_of(cohort)[:3] == [["A"], ["B", "C", "D"], ["D"]]
    cohort = Cohort.from_long(pl.DataFrame(rows | {"t": [1, 3, 4, 5, 1]}), time="t", period=1, gaps="carry", **roles)
    assert sets_of(cohort)[:3] == [["A"], [], ["B"]]


@pytest.mark.parametrize("joined", ["{},{}", "{}; {}", "{}|{}", "['{}', '{}']"])
def test_codes_that_are_parted_by_other_marks_are_refused_and_a_stray_mark_is_reported(joined):
    table = registry().with_columns(dx=pl.lit(joined.format("E11", "I10")))
    with pytest.raises(InputError, match=r"'dx'.*other marks.*patient 0 at t = 1"):
        read(table, codes="dx")
    stray = table.with_columns(dx=pl.when(pl.col("id") == 5).then("dx").otherwise(pl.lit("E11")))
    assert "patient 5" in warned(read(stray, codes="dx"))["marks_in_codes"]


@given(st.text("E19.0I*(+é", min_size=1, max_size=4))
def test_has_matches_whole_codes_with_a_star_for_any_characters(pattern):
    table = with_codes(40, 3)
    expected = [any(fnmatch.fnmatchcase(code, pattern) for code in cell) for cell in table["dx"]]
    assert assigned(read(table, codes="dx"), f"has(dx, '{pattern}')").probability[:, 1].tolist() == expected


def test_has_serves_in_lag_and_ever_and_python_rules_see_lists():
    table = with_codes()
    cohort, diabetes = read(table, codes="dx"), pl.col("dx").list.eval(pl.element().str.starts_with("E11")).list.any()
    for rule, expected in [
        ("ever(has(dx, 'E11*'))", diabetes.cum_max().over("id")),
        ("lag(has(dx, 'E11*'), 1, false)", diabetes.shift(fill_value=False).over("id")),
        ("has(dx, 'I10', 'E11*')", diabetes | pl.col("dx").list.contains("I10")),
        (diabetes, diabetes),
    ]:
        assert assigned(cohort, rule).probability[:, 1].tolist() == table.select(expected).to_series().to_list()


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        ("dx = 'E11'", r"has\(dx"),
        ("has(sbp, 'E11')", "not a column of codes"),
        ("has(dx, E11)", "single quotes"),
        ("has(dx)", "single quotes"),
    ],
)
def test_a_rule_that_misuses_codes_is_told_how(rule, message):
    with pytest.raises(InputError, match=message):
        assigned(read(with_codes(), codes="dx"), rule)


def test_the_command_reads_codes_and_warns_of_a_pattern_that_matches_none(tmp_path):
    with_codes().write_parquet(path := tmp_path / "visits.parquet")
    answer = command(
        "check", path, *OPTIONS, "--codes", "dx", *POLICIES, "--policy", "typo=has(dx, 'e11*')", "--json", "-"
    ).json
    assert [notice["code"] for notice in answer["warnings"]] == ["code_never_seen"]
    assert any(row["role"] == "codes" and row["values"].startswith("8 codes") for row in answer["columns"])


@pytest.mark.parametrize("options", [{"learner": "glm"}, {"preset": "linear"}, {"mechanism_learner": "glm"}])
def test_a_learner_that_would_ignore_codes_refuses_them(options):
    with pytest.raises(InputError, match="cannot adjust for sets of codes"):
        dltmle.estimate(read(with_codes(), codes="dx"), STATIC, **options)


@pytest.mark.parametrize("preset", ["default", "paper"])
def test_a_fit_with_codes_is_stored_and_predicts_patients_with_new_ones(preset, tmp_path):
    table = with_codes()
    cohort = read(table, codes="dx")
    fit = dltmle.train(cohort, {"rule": "ever(has(dx, 'E11*'))", "never": 0}, preset=preset, **QUICK)
    fit.save(tmp_path)
    assert dltmle.Fit.load(tmp_path, cohort).estimate().estimates.equals(fit.estimate().estimates)
    new = table.filter(id=0, t=1)
    with pytest.warns(dltmle.DltmleWarning, match="a code that the cohort never had"):
        with_it, without = (fit.predict(new.with_columns(dx=pl.lit(text)), policies="rule") for text in ("E11.0", "X"))
    assert (with_it["estimate"] != without["estimate"]).all()
    with pytest.raises(InputError, match="no column 'dx'"):
        fit.predict(new.drop("dx"))


def test_a_slash_is_reported_only_where_it_seems_to_join_two_codes():
    table = with_codes()
    assert "marks_in_codes" in warned(read(table.with_columns(pl.col("dx").list.join("/")), codes="dx"))
    prefixed = pl.col("dx").list.eval("ICD10/" + pl.element()).list.join(" ")
    assert "marks_in_codes" not in warned(read(table.with_columns(prefixed), codes="dx"))


def test_a_wide_table_with_no_column_of_codes_for_a_period_says_so():
    wide = (
        with_codes()
        .with_columns(pl.col("dx").list.join(" "))
        .pivot("t", index="id", values=["dx", "treated", "event", "lost"])
    )
    roles = {"id": "id", "treatment": "treated_{t}", "outcome": "event_{t}", "censoring": "lost_{t}", "codes": "dx_{t}"}
    assert "no_codes" not in warned(Cohort.from_wide(wide, **roles))
    assert "for period 2" in warned(Cohort.from_wide(wide.drop("dx_2"), **roles))["no_codes"]


def test_the_paper_preset_says_when_it_leaves_codes_out(monkeypatch):
    cohort = read(with_codes(), codes="dx")
    assert "codes_left_out" not in codes(quick(cohort, preset="paper"))
    monkeypatch.setattr("dltmle.job.plan.COMMONEST_CODES", 5)
    assert any("commonest 5 of 8 codes" in notice.message for notice in quick(cohort, preset="paper").warnings)
    assert "codes_left_out" not in codes(quick(cohort))


def test_memory_follows_the_codes_present_and_not_the_vocabulary():
    table, peaks = registry(2000, 10), []
    for vocabulary in (50, 50_000):
        drawn = np.random.default_rng(0).integers(vocabulary, size=(table.height, 3))
        cohort = read(table.with_columns(dx=pl.Series(drawn)), codes="dx")
        assert len(Task(cohort, STATIC).block(np.arange(2000)).codes.row) <= 3 * table.height
        tracemalloc.start()
        quick(cohort, horizons="last")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


def leaks(table, code="reveals_treatment", **roles):
    notices = Plan.of(read(table, **roles), STATIC, Training(), Request()).warnings
    return " ".join(notice.message for notice in notices if notice.code == code)


def test_what_reveals_the_same_periods_treatment_is_named_and_last_periods_treatment_is_not():
    table, rng = with_codes(1500, 6), np.random.default_rng(0)
    treated, chance = pl.col("treated") == 1, pl.lit(pl.Series(rng.random(table.height)))
    before = pl.col("treated").shift(fill_value=0).over("id")

    def adding(code, where):
        return table.with_columns(dx=pl.when(where).then(pl.concat_list("dx", pl.lit(code))).otherwise("dx"))

    assert "the code 'C10AA' in 'dx'" in leaks(adding("C10AA", treated != (chance < 0.03)), codes="dx")
    assert "the code 'brand'" in leaks(adding("brand", treated & (chance < 0.3)), codes="dx")
    assert "'supply'" in leaks(table.with_columns(supply=treated * (30 + 60 * chance)), covariates=["sbp", "supply"])
    product = pl.format("product {}", (200 * chance).cast(int))
    assert "the code 'product " in leaks(
        table.with_columns(dx=pl.when(treated).then(pl.concat_list("dx", product)).otherwise("dx")), codes="dx"
    )
    assert not leaks(table.with_columns(dx=pl.concat_list("dx", product)), codes="dx")
    doses = table.with_columns(earlier=20 * chance).with_columns(
        doses=(pl.col("earlier").first() + treated.cum_sum()).over("id")
    )
    assert "the change in 'doses'" in leaks(doses, covariates=["doses"])
    assert not leaks(table.with_columns(doses=before.cum_sum().over("id")), covariates=["doses"])
    assert not leaks(
        adding("refill", before == 1).with_columns(before=before), codes="dx", covariates=["sbp", "before"]
    )
    assert not leaks(table, codes="dx")
    assert "reveals_treatment" in codes(quick(read(doses, covariates=["doses"])))


def test_what_reveals_the_same_periods_event_is_named_and_a_strong_predictor_is_not():
    table, rng = with_codes(1500, 6), np.random.default_rng(0)
    event, chance = pl.col("event").eq_missing(1), pl.lit(pl.Series(rng.random(table.height)))

    def revealing(**columns):
        roles = {"codes": "dx"} if "dx" in columns else {"covariates": ["sbp", "x"]}
        return leaks(table.with_columns(**columns), "reveals_outcome", **roles)

    eligible = pl.col("treated").cum_sum().over("id") == 0
    assert "'x'" in revealing(x=eligible & ~event)
    assert "'x is blank'" in revealing(x=pl.when(~event & (chance > 0.3)).then("marker"))
    assert "'x = dead'" in revealing(x=pl.when(event).then(pl.lit("dead")).otherwise(pl.lit("alive")))
    assert "the code 'R99'" in revealing(dx=pl.when(event & (chance < 0.6)).then(pl.concat_list("dx", pl.lit("R99"))))
    assert "'x'" in revealing(x=pl.when(event).then(30 * chance).otherwise(30))  # the days observed
    assert "'x'" in revealing(x=event.any().over("id"))  # the final status
    late = event & (pl.col("t") > 1)
    assert "'x'" in revealing(x=late.any().over("id"), event=late)
    assert not revealing(x=eligible)
    assert not revealing(x=chance < pl.when(event).then(0.7).otherwise(0.1))  # an odds ratio of 21
    assert not revealing(x=event.any().over("id") | (pl.col("id") % 2 == 0))  # as if only men could have it
    assert not revealing(x="t", event=event & (pl.col("t") == 6))
