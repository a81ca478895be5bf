"""The Triton path as a whole, which serves where the fused CUDA step cannot."""

import json
import os
import subprocess
import sys
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from cohorts import codes, quick, read, registry
from kernel_cases import network_case, random_chains
from polars.testing import assert_frame_equal

from dltmle import InputError, ops
from dltmle.learners.network.engine import Regularization, Step
from dltmle.native import Architecture
from dltmle.ops import _selfcheck
from dltmle.runtime.backend import Backend, choose_backend
from dltmle.runtime.team import Team

TINY = {
    "dim_emb": 8,
    "hidden_size": 8,
    "num_layers": 1,
    "nhead": 1,
    "max_epochs": 2,
    "dropout": 0.1,
    "learning_rate": 0.01,
}
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no GPU")


@pytest.fixture
def fresh_check(monkeypatch):
    """On a machine whose CUDA module is missing."""
    monkeypatch.setattr("dltmle.runtime.gpu.cuda_module", mock.Mock(side_effect=ImportError("it was not built")))
    pytest.importorskip("triton", reason="the GPU kernels need triton")
    _selfcheck.network_problem.cache_clear()
    yield
    _selfcheck.network_problem.cache_clear()


@pytest.mark.parametrize("preset", [pytest.param("paper", marks=pytest.mark.slow), "default"])
def test_a_tiny_job_on_the_gpu_path_agrees_with_cpu(fresh_check, monkeypatch, preset):
    from triton.runtime.jit import KernelInterface

    launched, subscript = set(), KernelInterface.__getitem__
    choose_backend("cuda")
    monkeypatch.setattr(
        KernelInterface, "__getitem__", lambda self, grid: launched.add(self.fn) or subscript(self, grid)
    )
    cohort, options = (
        read(registry(12, 3, seed=2)),
        {"preset": preset, "hyperparameters": TINY | {"batch_size": 8}, "folds": 1, "targeting": "none"},
    )
    cuda, cpu = (quick(cohort, backend=name, **options) for name in ("cuda", "cpu"))
    assert cuda.run["backend"] == "cuda" and "kernel_mismatch" not in codes(cuda) and len(launched) == 11
    assert_frame_equal(cuda.estimates, cpu.estimates, abs_tol=1e-4)
    assert_frame_equal(cuda.diagnostics["training"], cpu.diagnostics["training"], abs_tol=1e-4)


def test_a_step_keeps_to_its_budgets_under_a_fake_driver():
    pytest.importorskip("triton", reason="the GPU kernels need triton")
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    script = Path(__file__).with_name("fake_driver.py")
    report = json.loads(subprocess.check_output([sys.executable, script], env=environment))
    assert sum(report["launches"].values()) <= 49 and report["launches"]["packing.describe_kernel"] == 2
    assert sum(report["torch calls"].values()) <= 560 and "aten::all" not in report["torch calls"]
    assert max(report["variants"].values()) <= 3  # the embedding has one for each kind of token


def test_a_wrong_kernel_is_noticed_and_the_reference_takes_over(fresh_check, monkeypatch):
    from dltmle.ops._triton import attention

    forward = attention.forward
    monkeypatch.setattr(attention, "forward", lambda *arguments: 1.05 * forward(*arguments))
    backend = choose_backend("cuda")
    assert backend.reference_ops and "kernel_mismatch" in [notice.code for notice in backend.notices]


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a GPU")
def test_cuda_without_a_gpu_is_refused(monkeypatch):
    monkeypatch.delenv("DLTMLE_EMULATE_CUDA", raising=False)
    monkeypatch.delenv("TRITON_INTERPRET")
    with pytest.raises(InputError, match="needs a GPU"):
        choose_backend("cuda")
    assert choose_backend("auto").name == "cpu"


@pytest.mark.gpu
@needs_gpu
@pytest.mark.parametrize("horizons", [1, 30])
def test_cuda_targeting_matches_the_cpu_and_repeats_on_any_stream(horizons):
    chains, epsilon, mass = random_chains(5000, horizons), torch.randn(5, horizons).double(), torch.rand(5000).double()

    def run(device):
        c, e = chains.to(device), epsilon.to(device)
        return [
            ops.chain_score(c, e, mass.to(device)),
            ops.chain_influence(c, e),
            ops.cumulative_weights(c.constant, c.offsets),
        ]

    with torch.cuda.stream(torch.cuda.Stream()):
        first = [x.cpu() for x in run("cuda")]
    torch.testing.assert_close(first, run("cpu"), rtol=1e-11, atol=1e-11)
    torch.testing.assert_close(first, [x.cpu() for x in run("cuda")], rtol=0, atol=0)


@pytest.mark.gpu
@needs_gpu
@pytest.mark.filterwarnings("always")
def test_the_host_waits_for_the_gpu_once_in_a_run_of_steps(recwarn):
    from dltmle.learners.network.torch_engine import TorchEngine

    architecture = Architecture((2, 5, 1), 9, 7)
    _, tokens, table = network_case(architecture, [20] * 16)
    engine = TorchEngine(architecture, Regularization(0.1), Backend("cuda", "cuda:0"), Team())
    data, steps = engine.bind(tokens, table), [Step(n, np.arange(16), 1 / 16, n, 1e-3, 0.1) for n in range(1, 9)]
    engine.train(data, steps)
    torch.cuda.set_sync_debug_mode("warn")
    try:
        engine.train(data, steps)
    finally:
        torch.cuda.set_sync_debug_mode("default")
    assert sum("called a synchronizing" in str(caught.message) for caught in recwarn) == 1
