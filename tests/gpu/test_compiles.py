import importlib.util
import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from dltmle.native.cuda import build_record, cuda_module


@pytest.mark.parametrize(
    "target", ["sm_90", *[pytest.param(own, marks=pytest.mark.slow) for own in ("sm_80", "gfx942")]]
)
def test_every_triton_kernel_compiles_without_spills(target):
    if not importlib.util.find_spec("triton"):
        pytest.skip("the GPU kernels need triton")
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    done = subprocess.run(
        [sys.executable, Path(__file__).with_name("compile_ahead.py"), target],
        env=environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr[-3000:]
    report = json.loads(done.stdout)
    assert report["defined"]
    assert report["spilled"] == dict.fromkeys(report["defined"], 0)


@pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is not installed")
def test_the_cuda_module_is_built_for_every_card_that_nvcc_knows_and_reports_a_failed_launch():
    """Its build treats a register spill as an error."""
    known = subprocess.check_output(["nvcc", "--list-gpu-code"], text=True).split()
    cards = [card for card in ("sm_75", "sm_80", "sm_90", "sm_100", "sm_120") if card in known]
    assert build_record() == f"built for {', '.join(cards)}"
    with pytest.raises(RuntimeError, match="cumulative_weights failed"):
        cuda_module().cumulative_weights(0, 0, 1, 1.0, 0, 1000, 0)


@pytest.mark.skipif(not shutil.which("nvcc"), reason="nvcc is not installed")
def test_nvcc_may_fuse_no_multiply_add_of_the_step_for_any_card():
    """The emulator would not show it if it did. `make test-ptx` would, but takes minutes."""
    options = re.findall(rb"-arch (sm_\d+) ([ -~]*)", Path(cuda_module().__file__).read_bytes())
    if not options:
        pytest.skip("this nvcc does not record its options in the module")
    assert {card for card, flags in options if b"-fmad false" in flags} == {card for card, _ in options}
