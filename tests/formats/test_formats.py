"""What each format version stored must open whole. The samples are a few simulated patients, and are never regenerated."""

import json
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from cohorts import codes, command, quick, read, registry, warned
from polars.testing import assert_frame_equal

import dltmle
from dltmle.data import shards
from dltmle.data.fingerprint import digest_of_frames
from dltmle.data.migration import as_fitted_in_format_1
from dltmle.data.roles import PERIOD
from dltmle.data.runs import in_order
from dltmle.data.schema import Schema, count_by_period
from dltmle.job import predicted
from dltmle.job.config import read_config
from dltmle.report.outline import report_blocks
from dltmle.report.page import page_html
from dltmle.runtime.outputs import OutputFolder
from dltmle.runtime.progress import Progress

HERE = Path(__file__).parent
SAMPLES = ["1", "1/intervals", "2", "3", "4", "5", "9", "10", "11"]
FURTHER = ["interactions", "modifiers", "sensitivity", "tipping", "robustness"]


def assert_same_where_supported(fitted, result):
    """Where few follow a policy, a fit's estimate is no longer the one that formats 1 to 3 gave.

    Its intervals and bands are also the corrected ones, which the stored result's own covariances give too.
    """
    stored, pairs = result._stored, zip(result._answer.curves, fitted._answer.curves, strict=True)
    curves = [(group, replace(own, equivalent_size=new.equivalent_size)) for (group, own), (_, new) in pairs]
    answers = {stored.estimator: replace(result._answer, curves=curves)}
    corrected = replace(stored, answers=answers, question=replace(stored.question, bands_by_tail=True))
    now, then = fitted.estimates, dltmle.Result(corrected).estimates
    assert now["supported"].mean() >= 0.4
    assert_frame_equal(now.filter("supported"), then.filter(now["supported"]), abs_tol=1e-4)


@pytest.mark.parametrize("sample", [*SAMPLES, "6", "7", "8", "12", "14"])  # which have only a result
def test_a_stored_result_gives_the_numbers_that_it_was_saved_with(sample):
    written, opened = (
        json.loads((HERE / sample / "result.json").read_text()),
        dltmle.Result.load(HERE / sample).to_dict(),
    )
    for key in {"estimates", "contrasts", "comparison", "rmst", "rmst_contrasts", "msm", *FURTHER} & set(written):
        name = key.replace("rmst", "rmst_whole_periods") if sample.split("/")[0] == "1" else key
        expected = pl.DataFrame(written[key])
        assert_frame_equal(pl.DataFrame(opened[name]).select(expected.columns), expected, rel_tol=1e-4)
    assert all(opened[key] == written[key] for key in ("diagnostics", "warnings", "run"))


@pytest.mark.parametrize("sample", ["1", "1/intervals", "3", "11", "12"])
def test_a_stored_result_has_all_the_words_of_a_report(sample):
    contents = dltmle.Result.load(HERE / sample)._contents
    assert "We estimated" in page_html("", report_blocks(contents, {}), {})


def test_a_result_of_format_1_also_gives_the_area_under_its_curve():
    result = dltmle.Result.load(HERE / "1/intervals")
    free = 1 - np.append(0, result.estimates["estimate"][:3])
    assert result.rmst()["estimate"][2] == pytest.approx(np.trapezoid(free, dx=10))


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_stored_cohort_fit_and_study_file_give_that_result_with_no_training(sample, tmp_path, monkeypatch):
    folder = HERE / sample
    shutil.copytree(folder / "fit", tmp_path / "fit")
    monkeypatch.delattr("dltmle.learners.network.engine.CpuEngine.train")
    monkeypatch.setattr("dltmle.report.folder.write_report", lambda *_, **__: None)
    options = read_config(folder / "study.toml") | {"backend": "cpu", "msm": None}
    result = dltmle.estimate(dltmle.Cohort.open(options.pop("data")), options.pop("policy"), out=tmp_path, **options)
    assert_same_where_supported(result, dltmle.Result.load(folder))
    assert ({"old_fit", "old_store"} <= codes(result)) == (sample == "1/intervals")


@pytest.mark.parametrize("sample", SAMPLES)
def test_a_stored_fit_loads_and_is_the_same_fit_once_saved_again(sample, tmp_path):
    folder, cohort = HERE / sample, dltmle.Cohort.open(HERE / sample / "cohort")
    before = {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()}
    fit, stored = dltmle.Fit.load(folder, cohort), dltmle.Result.load(folder)
    options = {"estimator": stored.run.get("estimator", "tmle"), "level": stored.run.get("level", 0.95)}
    assert_same_where_supported(fit.estimate(**options), stored)
    fit.save(tmp_path)
    assert dltmle.Fit.load(tmp_path, cohort).estimate().estimates.equals(fit.estimate().estimates)
    assert {file: file.read_bytes() for file in folder.rglob("*") if file.is_file()} == before


@pytest.mark.parametrize("learner", ["superlearner", "deepace"])
def test_a_stored_baseline_learner_gives_its_result(learner):
    fit = dltmle.Fit.load(HERE / "3" / learner, dltmle.Cohort.open(HERE / "3/cohort"))
    assert_frame_equal(fit.estimate().estimates, dltmle.Result.load(HERE / "3" / learner).estimates, abs_tol=1e-5)
    assert fit.influence("never")["id"].dtype == pl.String


def test_a_stored_fit_keeps_its_halvings_and_its_scores_of_faint_features():
    fit = dltmle.Fit.load(HERE / "9", dltmle.Cohort.open(HERE / "9/cohort"))
    forms = [model.groundwork.path.form for model in fit._crossfit.models]
    assert any(form.faint for form in forms) and all(form.few_levels < 14 for form in forms)


@pytest.mark.parametrize("sample", ["9", "13", "14"])
def test_a_stored_predicted_block_is_the_block_that_its_fit_gives(sample):
    fit = dltmle.Fit.load(HERE / "9", dltmle.Cohort.open(HERE / "9/cohort"))
    crossfit, asked = fit._crossfit, fit._plan.asked
    empty = partial(crossfit._empty_tally, asked.subgroups, asked.bound)
    stored = predicted._read(HERE / sample / "predicted.safetensors", empty())
    made = crossfit._predicted(crossfit._weigher(asked.bound, Progress(False)), empty(), crossfit._pieces(False)[0])
    for position, (kept, sums) in enumerate(zip(stored.tally.sums, made.tally.sums, strict=True)):
        is_unknown = sample == "9" and position in (1, 2)
        np.testing.assert_allclose(kept, np.nan if is_unknown else sums, rtol=1e-3, atol=1e-2)
    now = fit._evidence(asked, Progress(False)).chains.blocks[0].policies[0].arrays
    for name, array in now.named_arrays.items():
        np.testing.assert_allclose(stored.chains[0][0].named_arrays[name], array, rtol=1e-3)


def test_a_store_that_counted_very_many_combinations_gains_the_counts_of_each_column(monkeypatch):
    cohort = dltmle.Cohort.open(HERE / "10/cohort")
    with monkeypatch.context() as patched:
        patched.setattr("dltmle.data.schema.MOST_TABULATED", 10_000)
        counted = count_by_period(cohort._shards, 2, 0, "y", cohort._schema.treatments)["level_counts"]
    document = cohort._schema.to_document() | {"level_counts": counted}
    del document["column_counts"]
    assert len(counted[0]) == 3**5 and Schema.from_document(document) == cohort._schema


def test_a_store_of_format_1_gains_the_coding_of_its_skewed_column_and_says_what_it_lacks():
    cohort = dltmle.Cohort.open(HERE / "1/intervals/cohort")
    assert "Prepare it again" in warned(cohort)["old_store"]
    assert "rank of lab" in quick(cohort).diagnostics["balance"]["covariate"]


def test_a_large_cohort_is_dealt_again_as_format_1_dealt_it(monkeypatch):
    monkeypatch.setattr(shards, "SHARD_ROWS", 400)
    cohort = read(registry())
    rows, count = cohort._rows(np.arange(cohort.patients)), len(cohort._shards)
    parts = [in_order(rows.filter(pl.col("dltmle:id").hash() % count == index), PERIOD) for index in range(count)]
    then = digest_of_frames(parts, cohort._schema)
    schema, dealt = as_fitted_in_format_1(cohort._schema, cohort._shards, then)
    assert cohort._schema.fingerprint != then == schema.fingerprint
    assert all(now.equals(part) for now, part in zip(dealt, parts, strict=True))


@pytest.mark.parametrize("of_fit, of_store", [("15", "15"), ("15", "16"), ("16", "15"), ("16", "16")])
def test_a_fit_on_several_shards_knows_its_cohort_by_the_fingerprint_of_either_format(
    of_fit, of_store, tmp_path, monkeypatch
):
    old, new = (dltmle.Cohort.open(HERE / own / "cohort") for own in ("15", "16"))
    assert old._schema.fingerprint != new._schema.fingerprint and len(old._shards) == 2
    expected, cohort = dltmle.Fit.load(HERE / "15", old).estimate().estimates, old if of_store == "15" else new
    assert_frame_equal(dltmle.Fit.load(HERE / of_fit, cohort).estimate().estimates, expected, abs_tol=1e-5)
    with pytest.raises(dltmle.InputError, match="other data"):
        dltmle.Fit.load(HERE / of_fit, read(registry(120, 3)))  # which is one shard, and so has other folds

    shutil.copytree(HERE / of_fit / "fit", tmp_path / "fit")
    monkeypatch.delattr("dltmle.learners.without_network.lay_groundwork")
    monkeypatch.setattr("dltmle.report.folder.write_report", lambda *_, **__: None)
    options = {"preset": "linear", "folds": 2, "repeats": 1, "out": tmp_path}
    resumed = dltmle.estimate(cohort, {"never": 0, "high": "marker > 0"}, **options)
    assert_frame_equal(resumed.estimates, expected, abs_tol=1e-5)


def test_a_stored_protocol_gives_its_stored_extraction_whose_study_file_is_read(tmp_path):
    folder = HERE / "11/extracted"
    found = dltmle.extract(HERE / "11/meds", HERE / "11/protocol.toml", tmp_path).to_dict()
    assert json.loads((folder / "extract.json").read_text()).items() <= found.items()
    assert_frame_equal(*[pl.read_parquet(own / "table.parquet") for own in (folder, tmp_path)], check_row_order=False)
    assert command("check", "--config", folder / "study.toml").code == 0


@pytest.mark.parametrize("sample", ["1/intervals", "2", "3"])
def test_the_files_of_a_stored_output_folder_are_known_for_dltmles_own(sample, tmp_path):
    shutil.copytree(HERE / sample, tmp_path / "out")
    (tmp_path / "out" / "report.html").write_text("the user's")
    with OutputFolder.opened(tmp_path / "out") as folder:
        assert all(map(folder.may_write, ["result.json", "result.safetensors", "study.toml", "tables/rmst.csv"]))
        assert not folder.may_write("report.html")
