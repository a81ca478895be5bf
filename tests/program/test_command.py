import json
import subprocess
import sys

import polars as pl
import pytest
from cohorts import OPTIONS, POLICIES, command, registry

import dltmle

TABLE = registry(200, 4)
SIX = {"estimate", "se", "lower", "upper", "band_lower", "band_upper"}


@pytest.fixture
def visits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.write_csv("visits.csv")
    (tmp_path / "quick.toml").write_text("max_epochs = 1")
    return ["visits.csv", *OPTIONS, *POLICIES, "--hyperparameters", "quick.toml", "--threads", 1]


def test_the_json_keeps_its_contract_and_the_table_says_what_was_estimated(visits, tmp_path):
    ran = command("estimate", *visits, "--json", "result.json", "--by", "sex", "--seed", 3, "--horizons", "2,4")
    document = json.loads((tmp_path / "result.json").read_text())
    assert document["format"] == 1
    assert {"backend": "cpu", "patients": 200, "seed": 3, "version": dltmle.__version__}.items() <= document[
        "run"
    ].items()
    assert set(document["estimates"][0]) == {"policy", "horizon", "supported"} | SIX
    assert (
        set(document["contrasts"][-1])
        == {"group", "policy", "reference", "kind", "horizon", "p_value", "supported", "e_value", "e_value_limit"} | SIX
    )
    assert [(row["policy"], row["horizon"]) for row in document["estimates"][:4]] == [
        ("never", 2),
        ("never", 4),
        ("always", 2),
        ("always", 4),
    ]
    assert {(row["reference"], row["kind"]) for row in document["contrasts"]} == {
        ("never", kind) for kind in ("difference", "ratio", "odds_ratio")
    }
    assert "What would the risk of the event have been" in ran.out and "Fitting" in ran.err and "Fitting" not in ran.out


def cell(column, value):
    return TABLE.with_columns(
        pl.when((pl.col("id") == 41) & (pl.col("t") == 2)).then(value).otherwise(column).alias(column)
    ).write_csv()


@pytest.mark.parametrize(
    ("content", "extra", "words"),
    [
        (TABLE.drop("sbp").write_csv(), [], ["visits.csv", "no column 'sbp'"]),
        (
            pl.concat([TABLE, TABLE.filter(id=41, t=2)]).write_csv(),
            [],
            ["visits.csv", "second row", "patient 41 at t = 2"],
        ),
        (cell("treated", None), [], ["visits.csv", "'treated' is blank", "patient 41 at t = 2"]),
        (cell("event", None), [], ["visits.csv", "'event' is blank", "patient 41 at t = 2"]),
        (cell("sbp", float("inf")), [], ["visits.csv", "'sbp' is infinite", "patient 41 at t = 2"]),
        (cell("id", None), [], ["visits.csv", "'id' is blank in data row"]),
        ("", [], ["visits.csv is empty"]),
        ("\n\n", [], ["visits.csv is empty"]),
        (TABLE.clear().write_csv(), [], ["visits.csv is empty"]),
        (None, ["--policy", "bad=sbp >> > 1"], ["policy 'bad'", "does not parse"]),
        (None, ["--policy", "sbp>=1"], ["NAME=RULE"]),
        (None, ["--policy", "never=1"], ["Two policies"]),
        (None, ["--horizons", "9"], ["no period at t = 9"]),
        (None, ["--reference", "nobody"], ["--reference"]),
        (None, ["--folds", "0"], ["--folds"]),
        (None, ["--learner", "oracle"], ["--learner must be one of"]),
        (None, ["--msm", "cut"], ["--msm", "has none"]),
        (None, ["--json", "visits.csv"], ["the data itself"]),
        (None, ["--out", "visits.csv/inside"], ["Cannot write"]),
        (None, ["--config", "quick.toml"], ["'max_epochs' is not an option"]),
    ],
    ids=lambda value: " ".join(value) if isinstance(value, list) else "",
)
def test_bad_input_exits_2_and_names_the_place(visits, tmp_path, content, extra, words):
    if content is not None:
        (tmp_path / "visits.csv").write_text(content)
    ran = command("estimate", *visits, "--json", "result.json", *extra)
    assert ran.code == 2 and not ran.out and "Fitting" not in ran.err
    assert all(word in ran.err for word in words), ran.err
    assert not (tmp_path / "result.json").exists()


def test_the_study_file_and_the_store_repeat_a_run(visits, tmp_path, monkeypatch):
    first = command("estimate", *visits, "--out", "first", "--rmst", "--json", "-").json
    assert command("prepare", "visits.csv", "store", *OPTIONS).code == 0
    stored = command("estimate", "store", *visits[1:], "--rmst", "--json", "-").json
    assert command("estimate", "store", *POLICIES, "--outcome", "lost").code == 2
    monkeypatch.chdir(tmp_path / "store")
    again = command("estimate", "--config", "../first/study.toml", "--json", "-").json
    assert first["estimates"] == again["estimates"] == stored["estimates"] and first["rmst"] == again["rmst"]


def test_a_saved_result_gives_new_contrasts_with_no_data(visits, tmp_path):
    first = command("estimate", *visits, "--out", "first", "--by", "sex", "--json", "-").json
    (tmp_path / "visits.csv").unlink()
    assert command("report", "first", "--json", "-").json == first
    turned = command("report", "first", "--reference", "always", "--rmst", "--json", "-").json
    assert turned["contrasts"][3]["estimate"] == -first["contrasts"][3]["estimate"] and turned["rmst"]


def test_check_counts_what_the_table_holds(visits):
    document = command("check", *visits, "--json", "-").json
    following = (pl.col("treated").cum_min().over("id") * (1 - pl.col("lost"))).alias("follow always")
    counts = (
        TABLE.with_columns(following)
        .group_by("t")
        .agg(pl.len().alias("at risk"), pl.col("event").sum().alias("events"), pl.col("lost", "follow always").sum())
    )
    for row, expected in zip(document["periods"], counts.sort("t").drop("t").to_dicts(), strict=True):
        assert expected.items() <= row.items()
    assert {"column": "sbp", "role": "covariates", "read as": "number"}.items() <= document["columns"][5].items()


def test_check_gives_no_range_for_a_column_that_is_all_blank(tmp_path):
    TABLE.with_columns(empty=None, unknown=None).write_csv(tmp_path / "blank.csv")
    roles = "--id id --time t --treatment treated --outcome event --censoring lost --baseline unknown --covariates sbp,empty"
    columns = command("check", tmp_path / "blank.csv", *roles.split(), "--json", "-").json["columns"]
    assert {row["column"] for row in columns if row["values"] == "all blank"} == {"empty", "unknown"}


def test_tune_writes_what_estimate_reads(visits):
    assert command("tune", *visits, "--trials", 2, "--out", "best.toml").code == 0
    chosen = command("estimate", *visits, "--hyperparameters", "best.toml", "--json", "-").json["run"][
        "hyperparameters"
    ][0]
    with open("best.toml") as file:
        assert f"hidden_size = {chosen['hidden_size']}" in file.read()


@pytest.mark.parametrize("world", dltmle.simulate.names())
def test_simulate_writes_what_its_printed_command_reads(world, tmp_path, monkeypatch):
    import shlex

    monkeypatch.setattr("dltmle.cli.simulate._DRAWS", 1)
    ran = command("simulate", world, tmp_path / "world.parquet", "-n", 150, "--tau", 3)
    assert "The truth" in ran.out
    assert command("check", *shlex.split(ran.out.splitlines()[-1])[2:], "--json", "-").json["patients"] == 150


def test_doctor_reports_the_build_and_its_check():
    ran = command("doctor")
    assert ran.code == 0 and "portable" in ran.out and "agree with the reference" in ran.out


def test_doctor_tells_of_an_xgboost_that_is_installed_under_both_of_its_names(tmp_path, monkeypatch):
    for name in ("xgboost", "xgboost_cpu"):
        (folder := tmp_path / f"{name}-3.1.0.dist-info").mkdir()
        (folder / "METADATA").write_text(f"Name: {name}\nVersion: 3.1.0\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert "xgboost 3.1.0 and xgboost-cpu 3.1.0 share their files" in " ".join(command("doctor").out.split())


def loaded_by(code):
    script = f"import sys\ntry:\n    {code}\nexcept SystemExit:\n    pass\nprint(*sys.modules)"
    return set(subprocess.check_output([sys.executable, "-c", script], text=True).splitlines()[-1].split())


def test_each_entry_point_loads_only_what_it_needs(visits):
    run = "from dltmle.cli import main; sys.argv = {}; main()"
    assert not loaded_by(run.format(["dltmle", "estimate", "--help"])) & {"torch", "numpy", "polars"}
    assert not loaded_by("import dltmle.ops") & {"polars", "pandas", "pyarrow", "matplotlib", "triton", "dltmle.data"}
    job = loaded_by(run.format(["dltmle", "estimate", *map(str, visits), "--backend", "cpu"]))
    assert "dltmle.estimators.tmle" in job and not job & {"torch", "triton", "sklearn", "matplotlib"}
