"""These tests run on a GPU where there is one, and otherwise over the CUDA emulator and in Triton's interpreter."""

import gc
import importlib.util

import pytest
import torch

from dltmle.native.cuda import cuda_module, is_emulated
from dltmle.ops._dispatch import interpreted
from dltmle.runtime.gpu import Gpu, seems_to_have_gpu


@pytest.fixture
def device():
    pytest.importorskip("triton", reason="the GPU kernels need triton")
    if torch.cuda.is_available():
        yield "cuda"
        return
    with interpreted():
        yield "cpu"


@pytest.fixture
def driver(monkeypatch):
    """The emulator's, which the `cuda` back end then runs on."""
    if not importlib.util.find_spec("dltmle.native._cuda_emulated"):
        pytest.skip("the emulator is built with CMAKE_ARGS=-DDLTMLE_EMULATOR=ON, as `make test` does")
    monkeypatch.setenv("DLTMLE_EMULATE_CUDA", "1")
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    if cuda_module().driver.bytes_in_use:
        gc.collect()
    cuda_module().driver.reset()
    return cuda_module().driver


@pytest.fixture
def gpu(request):
    if is_emulated() or not (seems_to_have_gpu() or torch.cuda.is_available()):
        request.getfixturevalue("driver")
    return Gpu(0)
