"""What each format version stored must open whole. The samples are 40 simulated patients, and are never regenerated."""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import dltmle
from dltmle.job.config import read_config

VERSIONS = sorted(path for path in Path(__file__).parent.iterdir() if path.name.isdigit())


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda path: path.name)
def test_a_stored_result_gives_the_numbers_that_it_was_saved_with(folder):
    written, opened = json.loads((folder / "result.json").read_text()), dltmle.Result.load(folder).to_dict()
    for key in ("estimates", "contrasts"):
        assert_frame_equal(pl.DataFrame(opened[key]), pl.DataFrame(written[key]), rel_tol=1e-4)
    assert all(opened[key] == written[key] for key in ("diagnostics", "warnings", "run"))


@pytest.mark.parametrize("folder", VERSIONS, ids=lambda path: path.name)
def test_a_stored_cohort_fit_and_study_file_give_that_result_with_no_training(folder, tmp_path, monkeypatch):
    shutil.copytree(folder / "fit", tmp_path / "fit")
    monkeypatch.delattr("dltmle.nn.engine.CpuEngine.train")
    monkeypatch.setattr(dltmle.Result, "report", lambda *_: None)
    options = read_config(folder / "study.toml") | {"backend": "cpu"}
    result = dltmle.estimate(dltmle.Cohort.open(options.pop("data")), options.pop("policy"), out=tmp_path, **options)
    assert_frame_equal(result.estimates, dltmle.Result.load(folder).estimates, abs_tol=1e-4)
