"""dltmle replaces and deletes only what it wrote, never an input, and never in a folder that another run is using."""

import shutil
from pathlib import Path

import pytest
from cohorts import OPTIONS, POLICIES, command, quick, read, registry

from dltmle import Cohort, InputError
from dltmle.report import figures
from dltmle.runtime.outputs import OutputFolder
from dltmle.runtime.ownership import is_stamped

MINE = "the user's own"
JOB = ["visits.csv", *OPTIONS, *POLICIES, "--learner", "glm", "--threads", 1]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    registry(120, 3).write_csv("visits.csv")
    for name in set(figures.FIGURES) - {"curves"}:  # drawing them all would take most of each test's time
        monkeypatch.setitem(figures.FIGURES, name, (lambda result: None, "", ""))


def put(*names):
    for name in map(Path, names):
        name.parent.mkdir(parents=True, exist_ok=True)
        name.write_text(MINE)


def snapshot():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "name",
    [
        "report.html",
        "result.json",
        "result.safetensors",
        "tables/estimates.csv",
        "figures/curves.png",
        "tables",
        "fit/fit.json",
        "fit/fold-1.safetensors",
        ".dltmle.json",
    ],
)
def test_a_file_of_the_users_in_the_way_stops_the_run_before_the_fit(name):
    put(f"out/{name}")
    before, ran = snapshot(), command("estimate", *JOB, "--out", "out", "--overwrite")
    assert ran.code == 2 and Path(name).name in ran.err and "Fitting" not in ran.err and snapshot() == before


def test_the_users_other_files_outlive_every_run_and_dltmles_outdated_ones_do_not():
    names = ["tables/msm.csv", "figures/subgroups.png", "fit/notes.txt", "study.toml", ".report.html.partial", "a.txt"]
    put(*[f"out/{name}" for name in names])
    assert command("estimate", *JOB, "--out", "out", "--rmst").code == 0 and Path("out/tables/rmst.csv").exists()
    assert command("estimate", *JOB, "--out", "out", "--seed", 1, "--overwrite").code == 0
    assert command("report", "out", "--reference", "always", "--out", "out").code == 0
    assert all(Path("out", name).read_text() == MINE for name in names) and not Path("out/tables/rmst.csv").exists()


@pytest.mark.parametrize("listed", [True, False], ids=["with the list of outputs", "as format 1 left it"])
def test_a_file_that_the_user_has_edited_is_theirs(listed):
    assert command("estimate", *JOB, "--out", "out", "--rmst").code == 0
    for name in ("study.toml", "tables/rmst.csv"):
        Path("out", name).write_text(Path("out", name).read_text().replace("never", "Never"))
    if not listed:
        Path("out/.dltmle.json").unlink()
    assert command("estimate", *JOB, "--out", "out").code == 0
    assert all("Never" in Path("out", name).read_text() for name in ("study.toml", "tables/rmst.csv"))
    assert not Path("out/tables/rmst_contrasts.csv").exists()
    page = Path("out/report.html")
    page.write_text(page.read_text().replace("</h1>", f"</h1>{MINE}"))
    if not listed:
        Path("out/.dltmle.json").unlink()
    assert command("estimate", *JOB, "--out", "out").code == 2 and MINE in page.read_text()


def test_the_study_file_that_a_run_reads_is_never_rewritten():
    assert command("estimate", *JOB, "--out", ".").code == 0
    study = Path("study.toml").read_bytes()
    ran = command("estimate", "--config", "study.toml", "--out", ".", "--targeting", "none")
    assert ran.code == 0 and "study_file_kept" in ran.err and Path("study.toml").read_bytes() == study


def test_data_that_stand_where_a_table_would_go_are_safe():
    Path("out/tables").mkdir(parents=True)
    shutil.copy("visits.csv", "out/tables/weights.csv")
    Path("other").mkdir()
    Path("other/report.html").symlink_to("../visits.csv")
    before = snapshot()
    assert command("estimate", "out/tables/weights.csv", *JOB[1:], "--out", "out").code == 2
    assert command("estimate", *JOB, "--out", "other").code == 2 and snapshot() == before


@pytest.mark.parametrize(
    "words",
    [
        ["tune", *JOB[:-4], "--out", "visits.csv"],
        ["tune", *JOB[:-4], "--out", "mine.toml"],
        ["tune", *JOB[:-4], "--hyperparameters", "best.toml", "--out", "best.toml"],
        ["estimate", *JOB, "--json", "mine.json"],
        ["check", *JOB, "--json", "./visits.csv"],
        ["simulate", "simple", "mine.csv"],
        ["simulate", "simple", "new.csv", "--json", "mine.json"],
        ["prepare", "visits.csv", "mine", *OPTIONS],
    ],
    ids=lambda words: f"{words[0]} {words[-1]}",
)
def test_no_command_writes_over_a_file_that_is_not_its_own(words):
    put("mine.toml", "mine.json", "mine.csv", "mine/cohort.json")
    Path("best.toml").write_text("# Validation loss per patient: 1\nformat = 1\n[hyperparameters]\nmax_epochs = 1\n")
    before = snapshot()
    assert command(*words).code == 2 and snapshot() == before


def test_each_command_may_write_over_its_own_file():
    for words in (
        ["check", *JOB, "--json", "a.json"],
        ["simulate", "simple", "a.csv", "-n", 9, "--tau", 2],
        ["prepare", "visits.csv", "store", *OPTIONS],
    ):
        assert [command(*words).code for _ in range(2)] == [0, 0]


def test_a_table_with_a_worlds_columns_and_an_edited_tuning_are_the_users():
    assert command("simulate", "registry", "own.csv", "-n", 30, "--tau", 2, "--seed", 5).code == 0
    if is_stamped(Path("own.csv")) is None:
        pytest.skip("this file system keeps no extended attributes")
    assert command("simulate", "registry", "own.csv", "-n", 30, "--tau", 2).code == 0
    Path("copy.csv").write_bytes(Path("own.csv").read_bytes())
    assert command("simulate", "registry", "copy.csv", "-n", 9, "--tau", 2).code == 0
    assert command("simulate", "registry", "visits.csv").code == 2
    Path("quick.toml").write_text("max_epochs = 1")
    tune = ["tune", *JOB[:-4], "--hyperparameters", "quick.toml", "--trials", 1, "--out", "best.toml"]
    assert [command(*tune).code for _ in range(2)] == [0, 0]
    Path("best.toml").write_text(Path("best.toml").read_text().replace("max_epochs = 1", "max_epochs = 2"))
    assert command(*tune).code == 2


def test_python_is_as_careful():
    put("out/result.safetensors", "out/report.html", "mine.json")
    result, before = quick(read("visits.csv")), snapshot()
    for write, path in ((result.save, "out"), (result.report, "out"), (result.to_json, "mine.json")):
        with pytest.raises(InputError):
            write(path)
    assert snapshot() == before


def test_a_store_never_replaces_itself_and_notices_if_it_is_replaced_while_in_use():
    read("visits.csv").save("store")
    opened = Cohort.open("store")
    assert command("prepare", "store", "store").code == 2
    read(registry(50, 3)).save("store")
    with pytest.raises(InputError, match="prepared again while it was in use"):
        quick(opened)


def test_a_folder_in_use_is_locked_until_its_run_ends():
    with OutputFolder.opened("out"):
        ran = command("estimate", *JOB, "--out", "out")
    assert ran.code == 2 and "in use by another run" in ran.err and not list(Path("out").iterdir())
    assert command("estimate", *JOB, "--out", "out").code == 0
