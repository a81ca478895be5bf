"""A simulated world, written as events, must come back as its long table."""

import shutil
import zipfile

import numpy as np
import polars as pl
import pytest
from cohorts import assert_agrees, command, rows_of
from polars.testing import assert_frame_equal

import dltmle
from dltmle.data.roles import EXIT, PERIOD
from dltmle.job.config import read_config
from dltmle.records import extraction, files
from dltmle.simulate import new_users, write_records

PERIODS = 6
PROTOCOLS = {
    "meds": {
        "entry": ["DX/diabetes"],
        "treatment": ["RX/statin*"],
        "supply": 30,
        "outcome": ["DX/infarction"],
        "end": ["DISENROLLED"],
        "covariates": {"marker": ["LAB/marker"], "frailty": ["LAB/frailty"]},
    },
    "omop": {
        "entry": [2000000001],
        "treatment": [2000000010],
        "outcome": [2000000002],
        "covariates": {"marker": [2000000021], "frailty": [2000000022]},
    },
}


def extracted(source, kind, out, **options):
    dltmle.extract(source, {"period": 30, "periods": PERIODS, "lookback": 365} | PROTOCOLS[kind], out, **options)
    return pl.read_parquet(out / "table.parquet").sort("id", "period")


def cohort_of(out):
    options = read_config(out / "study.toml")
    del options["policy"]
    return dltmle.Cohort.from_table(options.pop("data"), **options)


@pytest.mark.parametrize("kind", PROTOCOLS)
def test_it_gives_the_same_cohort_as_its_long_table(kind, tmp_path):
    table = write_records(tmp_path / "source", kind, patients=500, periods=PERIODS)
    found = extracted(tmp_path / "source", kind, tmp_path / "out")
    assert not [code for code in found["codes"].explode().drop_nulls() if "statin" in code or code[:-1] == "200000001"]
    own, long = cohort_of(tmp_path / "out"), dltmle.Cohort.from_long(table, **new_users.COLUMNS)
    ours = np.array(rows_of(own, PERIOD, EXIT, "treated", "outcome", "marker", "frailty"), float)
    theirs = np.array(rows_of(long, PERIOD, EXIT, "treated", "event", "marker", "frailty"), float)
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)
    assert own._ids.equals(long._ids)


@pytest.mark.filterwarnings("error:constrained_layout")
@pytest.mark.renders
def test_trials_on_the_extracted_table_find_the_truth(tmp_path):
    write_records(tmp_path / "source", "omop", patients=4000, periods=PERIODS)
    extracted(tmp_path / "source", "omop", tmp_path / "out")
    options = ["--eligible", new_users.ELIGIBLE, "--trials", "every", "--horizons", 90, "--preset", "no-network"]
    assert command("estimate", "--config", tmp_path / "out/study.toml", *options, "--out", tmp_path / "out").code == 0
    result = dltmle.Result.load(tmp_path / "out")
    for name in ("never", "always"):
        assert_agrees(result[name], new_users.NewUsers().truth(new_users.POLICIES[name][1], range(4), 3, 100_000)[-1])


def shuffled_parts(source, into):
    for file in source.rglob("*.parquet"):
        table = pl.read_parquet(file).sample(fraction=1, shuffle=True, seed=0)
        (folder := into / file.relative_to(source).with_suffix("")).mkdir(parents=True)
        for number, part in enumerate(table.iter_slices(1 + table.height // 3)):
            part.write_parquet(folder / f"part-{number}.parquet")
    return into


def as_text(source, into, separator=",", **options):
    for file in source.rglob("*.parquet"):
        (path := into / file.relative_to(source).with_name(f"{file.stem.upper()}.csv")).parent.mkdir(
            parents=True, exist_ok=True
        )
        pl.read_parquet(file).rename(str.upper).write_csv(path, separator=separator, **options)
    return into


def as_windows_text(source, into):
    return as_text(
        source, into, "\t", include_bom=True, line_terminator="\r\n", date_format="%Y%m%d", null_value="NULL"
    )


def numbered_parts(source, into):
    for file in source.rglob("*.parquet"):
        (path := into / file.relative_to(source)).parent.mkdir(parents=True, exist_ok=True)
        for number, part in enumerate(pl.read_parquet(file).iter_slices(100)):
            part.write_parquet(path.with_stem(f"{path.stem}_{number:03}"))
    return into


def zipped(source, into):
    path = shutil.make_archive(into, "zip", source.parent, source.name)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("__MACOSX/source/._person.parquet", "not a table")
    return path


@pytest.mark.parametrize("kind", PROTOCOLS)
def test_neither_the_files_nor_the_batches_nor_the_threads_matter(kind, tmp_path, monkeypatch):
    write_records(source := tmp_path / "source", kind, patients=60, periods=PERIODS)
    expected = extracted(source, kind, tmp_path / "out", threads=1)
    monkeypatch.setattr(extraction, "SHARD_EVENTS", 400)
    monkeypatch.setattr(extraction, "ROWS_AT_ONCE", 70)
    monkeypatch.setattr(files, "_BATCH_ROWS", 300)
    for form in (shuffled_parts, numbered_parts, as_text, as_windows_text, zipped):
        found = extracted(form(source, tmp_path / form.__name__), kind, tmp_path / "out", threads=2)
        assert_frame_equal(found, expected, rel_tol=1e-6)


@pytest.mark.parametrize(
    ("kind", "name", "text", "code"),
    [
        ("omop", "cdm_death.csv", "person_id", "files_ignored"),
        ("omop", "death.txt", "person_id", "files_ignored"),
        ("omop", "death.csv", "", "empty_files"),
        ("meds", "data/1.parquet", "", "empty_files"),
        ("meds", "data/1.json", "{}", "files_ignored"),
        ("meds", "README.txt", "words", None),
    ],
)
def test_a_file_that_is_not_read_is_named(kind, name, text, code, tmp_path):
    write_records(source := tmp_path / "source", kind, patients=60, periods=PERIODS)
    (source / name).write_text(text)
    found = dltmle.extract(source, {"period": 30, "periods": PERIODS} | PROTOCOLS[kind], tmp_path / "out")
    assert [(own.code, name in own.message) for own in found.warnings] == [(code, True)] * bool(code)
