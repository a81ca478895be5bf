"""These tests run on a GPU where there is one, and otherwise in Triton's interpreter."""

import pytest
import torch

from dltmle.ops._dispatch import interpreted


@pytest.fixture
def device():
    pytest.importorskip("triton", reason="the GPU kernels need triton")
    if torch.cuda.is_available():
        yield "cuda"
        return
    with interpreted():
        yield "cpu"
