"""Checkpoints, full disks and several ranks, with real processes and real signals."""

import errno
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from cohorts import OPTIONS, POLICIES, quick, read, registry
from ranks import loopback

from dltmle import DiskFullError, InputError
from dltmle.runtime import checkpoint
from dltmle.runtime.files import read_arrays

# A checkpoint at every chance, and slow enough steps that a signal lands in the middle.
SLOWED = """
import time, dltmle.cli, dltmle.learners.network.training as training
from dltmle.runtime.checkpoint import Checkpoint
training.CHECKPOINT_SECONDS, save = 0, Checkpoint.save
Checkpoint.save = lambda *arguments: (save(*arguments), time.sleep(0.3))
dltmle.cli.main()
"""


@pytest.fixture
def job(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    registry(301, 4).with_columns(site=pl.col("id") % 25).write_csv("visits.csv")
    (tmp_path / "network.toml").write_text("dropout = 0.1\nmax_epochs = 10\nbatch_size = 7")
    return [
        "estimate",
        "visits.csv",
        *OPTIONS,
        *POLICIES,
        "--folds",
        "2",
        "--hyperparameters",
        "network.toml",
        "--quiet",
    ]


def finish(*words, launcher=()):
    done = subprocess.run(
        [sys.executable, *launcher, "-m", "dltmle", *words, "--json", "result.json"],
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("What would") == 1
    with open("result.json") as file:
        return json.load(file)


def start_slowly(job, **environment):
    words = [sys.executable, "-c", SLOWED, *job, "--out", "out"]
    return subprocess.Popen(
        words,
        env=os.environ | environment,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def stop_midway(process, how):
    path, deadline = "out/fit/fold-1.safetensors", time.monotonic() + 120
    while not os.path.exists(path):
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)
    process.send_signal(how)
    message = process.communicate(timeout=60)[1]
    assert not read_arrays(path, "checkpoint", checkpoint.FORMAT)[1]["state"]["course"]["finished"]
    return message


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
@pytest.mark.slow_cases("2")
def test_the_same_command_resumes_and_gives_the_same_bits(job, how):
    job += ["--threads", "2"]
    assert "Traceback" not in stop_midway(start_slowly(job), how)
    resumed, whole = finish(*job, "--out", "out"), finish(*job)
    assert resumed["estimates"] == whole["estimates"] and resumed["diagnostics"] == whole["diagnostics"]


def test_a_finished_fit_is_reused_and_one_from_other_data_or_settings_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr("dltmle.report.folder.write_report", lambda *_, **__: None)
    table = registry()
    first = quick(read(table), out=tmp_path)
    with pytest.raises(InputError, match="other settings: seed was 0, and is now 1"):
        quick(read(table), out=tmp_path, seed=1)
    with pytest.raises(InputError, match="other data"):
        quick(read(table.with_columns(pl.col("sbp").reverse())), out=tmp_path)
    with monkeypatch.context() as patch:
        patch.delattr("dltmle.learners.network.engine.CpuEngine.train")
        assert quick(read(table), out=tmp_path).estimates.equals(first.estimates)
        assert quick(read(table), out=tmp_path, targeting="sequential").run["targeting"] == "sequential"
    assert quick(read(table), out=tmp_path, seed=1, overwrite=True).run["seed"] == 1


def test_a_full_disk_gives_a_clear_error_and_leaves_earlier_files_whole(tmp_path, monkeypatch):
    result = quick(read(registry()))
    result.save(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(DiskFullError, match=r"result\.safetensors: the disk is full"):
        result.against("always").save(tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def on_two_ranks(monkeypatch, *words):
    place = loopback()
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    launcher = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        "2",
        "--master-addr",
        "127.0.0.1",
        "--master-port",
        place["MASTER_PORT"],
    ]
    return finish(*words, launcher=launcher)


def numbers(document):
    return [[row["estimate"], row["se"]] for row in document["estimates"]]


@pytest.mark.slow
def test_two_ranks_with_uneven_shares_agree_with_one_process(job, monkeypatch):
    Path("network.toml").write_text("max_epochs = 5\nbatch_size = 7")  # each rank draws its own dropout
    job += ["--cluster", "site", "--by", "sex", "--preset", "paper", "--threads", "1"]
    two = on_two_ranks(monkeypatch, *job, "--out", "out")
    assert two["run"]["ranks"] == 2
    np.testing.assert_allclose(numbers(two), numbers(finish(*job)), atol=1e-4)
    # The ranks' own fit gives one process the same predictions.
    np.testing.assert_allclose(numbers(two), numbers(finish(*job, "--out", "out")), rtol=0, atol=1e-10)


@pytest.mark.slow
def test_two_ranks_fit_the_times_of_loss_to_all_of_the_patients(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    x = rng.normal(size=401)
    event, lost = rng.exponential(3, 401), np.minimum(rng.exponential(3 * np.exp(-x)), 2)
    pl.DataFrame({"x": x, "a": x % 0.1 > 0.05, "time": np.minimum(event, lost), "y": event < lost}).write_csv(
        "trial.csv"
    )
    job = ["estimate", "trial.csv", "--follow-up", "time", "--period", "1", "--treatment", "a", "--outcome", "y"]
    job += ["--baseline", "x", *POLICIES, "--learner", "glm", "--threads", "1", "--quiet"]
    np.testing.assert_allclose(numbers(on_two_ranks(monkeypatch, *job)), numbers(finish(*job)), atol=1e-9)


@pytest.mark.slow
def test_a_dead_rank_ends_the_job_with_an_error_and_it_resumes(job, monkeypatch):
    job += ["--threads", "1"]
    place = loopback()
    leader, other = (start_slowly(job, RANK=str(rank), **place) for rank in range(2))
    try:
        stop_midway(other, signal.SIGKILL)
        message = leader.communicate(timeout=60)[1]
    finally:
        leader.kill()
        other.kill()
    assert leader.returncode == 1 and "lost touch with another rank" in message
    assert on_two_ranks(monkeypatch, *job, "--out", "out")["estimates"] == on_two_ranks(monkeypatch, *job)["estimates"]
