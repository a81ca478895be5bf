"""Whole jobs on the fused CUDA step, and what happens when a GPU is not worth it or lets them down."""

import gc
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from cohorts import OPTIONS, POLICIES, STATIC, codes, command, quick, read, registry
from polars.testing import assert_frame_equal
from ranks import loopback

import dltmle
from dltmle.estimators import chain_store
from dltmle.job.workload import workload
from dltmle.learners import Task
from dltmle.learners.network.cuda_engine import CudaEngine
from dltmle.learners.network.learner import TransformerLearner
from dltmle.runtime import backend
from dltmle.runtime.backend import Workload, choose_backend
from dltmle.runtime.convoy import Convoy
from dltmle.runtime.gpu import SPARE_BYTES

TINY = {"dim_emb": 8, "hidden_size": 8, "num_layers": 1, "nhead": 2, "max_epochs": 2, "dropout": 0.1, "batch_size": 16}
TROUBLES = {"gpu_unusable", "kernel_mismatch", "cpu_targeting", "not_fused"}
LARGE = Workload(1e13, 64, 2)


def job(name, patients=40, **options):
    return quick(
        read(registry(patients, 3, seed=2)), backend=name, **{"preset": "paper", "hyperparameters": TINY} | options
    )


def assert_same_answer(result, **options):
    assert_frame_equal(result.estimates, job("cpu", **options).estimates, abs_tol=1e-4)


def message(result, code):
    return next(notice.message for notice in result.warnings if notice.code == code)


@pytest.mark.parametrize("preset", ["paper", "default"])
def test_a_tiny_job_agrees_with_the_cpu_and_repeats_with_any_threads(gpu, preset):
    cuda, again = (job("cuda", preset=preset, threads=threads) for threads in (2, 1))
    assert cuda.run["backend"] == "cuda" and not codes(cuda) & TROUBLES
    assert cuda.estimates.equals(again.estimates)
    assert_frame_equal(cuda.estimates, (cpu := job("cpu", preset=preset)).estimates, abs_tol=1e-4)
    assert_frame_equal(cuda.diagnostics["training"], cpu.diagnostics["training"], abs_tol=1e-4)


def test_a_fit_moves_between_the_gpu_and_the_cpu(gpu, tmp_path):
    cohort, options = read(registry(40, 3)), {"preset": "paper", "hyperparameters": TINY}
    for trained, loaded in [("cuda", "cpu"), ("cpu", "cuda")]:
        (fit := dltmle.train(cohort, STATIC, backend=trained, **options)).save(tmp_path / trained)
        moved = dltmle.Fit.load(tmp_path / trained, cohort, backend=loaded).estimate()
        assert_frame_equal(moved.estimates, (kept := fit.estimate()).estimates, abs_tol=1e-5)
        assert not (codes(moved) | codes(kept)) & TROUBLES


def test_folds_and_repeats_share_their_launches(driver, monkeypatch):
    job("cuda", repeats=2)
    one_at_a_time, everyone, restore = driver.launches, threading.Barrier(4, timeout=60), CudaEngine.restore
    monkeypatch.setattr(CudaEngine, "restore", lambda *arguments: (everyone.wait(), restore(*arguments)))
    driver.reset()
    job("cuda", repeats=2, threads=4)
    steps = 2 * 2  # epochs, and batches of a fold
    assert one_at_a_time - driver.launches == (4 - 1) * 2 * steps and driver.kernels == 5


def test_a_convoy_does_not_wait_for_those_who_have_left_and_shares_a_failure():
    calls, everyone = [], threading.Barrier(3)
    convoy = Convoy(lambda items: calls.append(sorted(items)) or [12 // item for item in items])

    def travel(items):
        with convoy.joined():
            everyone.wait()
            return [convoy.run(item) for item in items]

    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(travel, [[1, 2, 3], [4], [6, 12]])) == [[12, 6, 4], [3], [2, 1]]
        assert calls == [[1, 4, 6], [2, 12], [3]]
        failures = [pool.submit(travel, [item]) for item in (0, 1, 2)]
        assert all(isinstance(own.exception(), ZeroDivisionError) for own in failures)


@pytest.mark.parametrize("budget", [0, chain_store.MEMORY_BUDGET])
def test_chains_are_uploaded_once_from_memory_or_from_disk(driver, gpu, monkeypatch, budget):
    uploads, upload = [], gpu.module.Chains
    monkeypatch.setattr(chain_store, "MEMORY_BUDGET", budget)
    monkeypatch.setattr(gpu.module, "Chains", lambda *arguments: uploads.append(1) or upload(*arguments))
    fit = dltmle.train(read(registry()), STATIC, preset="linear", folds=2, backend="cuda")
    fit.estimate(), fit.estimate(targeting="sequential")
    assert len(uploads) == 2 * 2 and driver.launches > 10 * len(uploads)  # folds and policies


def test_a_job_makes_one_pool_of_memory_and_gives_it_back(driver):
    for made in (1, 2):
        gc.collect()
        job("cuda", threads=1)
        assert driver.pools == made


def test_auto_takes_a_gpu_only_for_a_job_that_gains(driver):
    for small in (Workload(), Workload(1e10, 64, 2), Workload(1e13, 4, 2), Workload(1e14, 64, 32)):
        assert choose_backend("auto", small).name == "cpu"
    assert job("auto").run["backend"] == "cpu" and driver.calls == 0
    assert choose_backend("auto", LARGE).gpu and choose_backend("auto", Workload(9e11, 64, 16)).gpu
    driver.multiprocessors = 4
    assert choose_backend("auto", LARGE).name == "cpu"


def test_the_workload_is_the_training_that_is_sure_to_happen():
    task = Task(read(registry(5000, 10)), STATIC)

    def gains(learner, ranks=1):
        return workload(learner, task, 1, 1, 2, ranks).gains_from(132)

    assert gains(TransformerLearner("paper")) and not gains(TransformerLearner("paper"), ranks=2)
    assert not gains(TransformerLearner()) and not gains(TransformerLearner("paper", {"max_epochs": 1}))
    assert not gains(TransformerLearner("paper", {"batch_size": 2})) and not gains(
        TransformerLearner("paper", {"nhead": 1})
    )


@pytest.fixture
def any_job_gains(driver, monkeypatch):
    monkeypatch.setattr(Workload, "gains_from", lambda *_: True)


@pytest.mark.parametrize(
    ("setting", "value", "words"),
    [
        (
            "capability",
            61,
            "(sm_61), loading the kernels failed: no kernel image is available for execution on the device, as the oldest card served is sm_75",
        ),
        ("memory_bytes", 5 << 20, "has only 5 MB free"),
        ("devices", 0, "no CUDA-capable device"),
        ("launches_before_failure", 0, "launch failure"),
    ],
)
def test_an_unusable_gpu_gives_auto_a_warning_and_cuda_an_error(
    driver, any_job_gains, monkeypatch, setting, value, words
):
    setattr(driver, setting, value)
    result = job("auto")
    assert result.run["backend"] == "cpu" and words in message(result, "gpu_unusable")
    assert result.estimates.equals(job("cpu").estimates)
    monkeypatch.setattr(backend, "triton_path", lambda index: None)
    with pytest.raises(dltmle.InputError, match="needs a GPU") as refusal:
        job("cuda")
    assert words in str(refusal.value)


@pytest.mark.parametrize("launches", [1, 5, 21, 30])
def test_the_cpu_takes_over_wherever_the_gpu_fails(driver, launches):
    driver.launches_before_failure = launches
    result = job("cuda", threads=2 if launches < 9 else 1)
    assert result.run["backend"] == "cpu" and "took over" in message(result, "gpu_unusable")
    assert_same_answer(result)


def test_a_gpu_that_fills_up_leaves_the_rest_to_the_cpu(driver, monkeypatch):
    driver.memory_bytes = SPARE_BYTES
    result = job("cuda")
    assert "is full" in message(result, "cpu_targeting") and result.run["backend"] == "cuda"
    assert_same_answer(result)
    restore = CudaEngine.restore
    monkeypatch.setattr(
        CudaEngine, "restore", lambda *given: (setattr(driver, "memory_bytes", 20_000), restore(*given))
    )
    result = job("cuda")
    assert "out of memory" in message(result, "gpu_unusable")
    assert_same_answer(result)


def test_the_back_end_is_the_cpu_if_the_gpu_got_none_of_the_work(driver):
    cohort = read(registry(40, 3))
    assert dltmle.estimate(cohort, STATIC, learner="glm", backend="cuda").run["backend"] == "cuda"
    driver.reset()
    driver.memory_bytes = SPARE_BYTES
    result = dltmle.estimate(cohort, STATIC, learner="glm", backend="cuda")
    assert driver.launches == 0 and result.run["backend"] == "cpu" and "cpu_targeting" in codes(result)


@pytest.mark.parametrize(
    ("kind", "method", "spoil", "words"),
    [
        ("Dataset", "gradient", lambda out: (*out[:2], out[2] * 1.05), "gradients"),
        ("Dataset", "gradient", lambda out: (out[0] * np.nan, *out[1:]), "outputs"),
        ("Chains", "score", lambda out: out * (1 + 1e-6), "targeting"),
    ],
)
def test_a_wrong_kernel_is_noticed_at_the_jobs_own_sizes(driver, gpu, monkeypatch, kind, method, spoil, words):
    right = getattr(getattr(gpu.module, kind), method)
    monkeypatch.setattr(getattr(gpu.module, kind), method, lambda *arguments: spoil(right(*arguments)))
    result = job("cuda")
    assert words in message(result, "kernel_mismatch") and result.run["backend"] == "cpu"
    assert_same_answer(result)


def test_a_network_that_the_step_cannot_serve_takes_the_triton_path_with_a_note(gpu, monkeypatch):
    pytest.importorskip("triton", reason="the GPU kernels need triton")
    # Its own tests check it, and the interpreter is slow.
    monkeypatch.setattr("dltmle.ops._selfcheck.network_problem", lambda device: None)
    options = {"hyperparameters": TINY | {"dim_emb": 16, "nhead": 1, "max_epochs": 1}, "folds": 1, "patients": 6}
    result = job("cuda", **options)
    assert "the Triton path" in message(result, "not_fused")
    assert_same_answer(result, **options)


@pytest.fixture
def visits(tmp_path):
    registry(40, 3).write_csv(tmp_path / "visits.csv")
    return [str(tmp_path / "visits.csv"), *OPTIONS, *POLICIES]


@pytest.mark.parametrize("name", ["auto", "cuda"])
def test_check_touches_no_gpu(driver, any_job_gains, visits, name):
    assert command("check", *visits, "--backend", name).code == 0 and driver.calls == 0
    assert "not a back end" in command("check", *visits, "--backend", "tpu").err


def test_doctor_checks_the_fused_step(driver):
    (line,) = [line for line in command("doctor").out.splitlines() if "CUDA kernels on" in line]
    assert "agree" in line and driver.kernels == 5


RANK = """
import os
from dltmle.cli import main
from dltmle.native.cuda import cuda_module
from dltmle.runtime.backend import Workload

Workload.gains_from, driver = lambda *_: True, cuda_module().driver
if os.environ["RANK"] == "1":
    {}
main()
"""


@pytest.mark.parametrize(
    ("trouble", "words"),
    [
        ("pass", "local rank 1 has none, as this machine has 1 GPU"),
        ("driver.devices, driver.launches_before_failure = 2, 3", "The CPU took over"),
    ],
)
@pytest.mark.slow_cases("pass-")
def test_the_first_rank_tells_of_a_gpu_that_another_lacks_or_loses(driver, visits, trouble, words):
    options, place = ["--preset", "linear", "--folds", "2", "--threads", "1"], os.environ | loopback()
    ranks = [
        subprocess.Popen(
            [sys.executable, "-c", RANK.format(trouble), "estimate", *visits, *options],
            env=place | {"RANK": rank, "LOCAL_RANK": rank},
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    ]
    said = [rank.communicate(timeout=200)[1] for rank in ranks]
    assert [rank.returncode for rank in ranks] == [0, 0] and words in said[0]


@pytest.mark.parametrize("value", ["", "-1", "none"])
def test_a_local_rank_that_is_no_number_of_a_gpu_means_the_first(driver, monkeypatch, value):
    monkeypatch.setenv("LOCAL_RANK", value)
    assert choose_backend("cuda").gpu.index == 0


def test_a_call_that_gives_a_table_warns_if_the_gpu_fails_in_it(driver):
    fit = dltmle.train(read(registry(20, 2)), STATIC, preset="paper", hyperparameters=TINY, backend="cuda")
    driver.launches_before_failure = 0
    with pytest.warns(dltmle.DltmleWarning, match="took over"):
        fit.weights("never")
