"""The emulator can fail: it is built with faults put into the kernels, and each must be caught."""

import os
import shutil
import subprocess
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
SOURCES = [
    *("cuda/device.cu", "cuda/step.cu", "cuda/targeting.cu", "cuda/layout.cpp", "cuda/resident.cpp", "cuda/runner.cpp"),
    *("emulator/block.cpp", "emulator/driver.cpp"),
]
FAULTS = {
    "a barrier in the step": ("cuda/attention.h", "team.barrier();", ""),
    "the meeting of a team's blocks": ("cuda/team.h", "if (!is_one_block()) meet_the_other_blocks(arrivals_);", ""),
    "the barrier before a window": ("cuda/window.h", "__syncthreads();", ""),
    "the wait for a copy": ("cuda/team.h", "__pipeline_wait_prior(0);", ""),
    "a barrier in targeting": ("cuda/targeting.cu", "__syncthreads();", ""),
    "an index in the step": ("cuda/step.cu", "i >= run.net.size", "i > run.net.size"),
    "an index in targeting": ("cuda/targeting.cu", "cell >= cells", "cell > cells"),
    "a barrier that only some reach": ("cuda/targeting.cu", "__syncthreads();", "if (threadIdx.x) __syncthreads();"),
}
pytestmark = pytest.mark.skipif(not shutil.which("g++"), reason="the sanitizers are run with g++")
slow = pytest.mark.skipif("DLTMLE_SANITIZING" not in os.environ, reason="`make sanitize` runs it")


def replay(folder, sanitizer=None, fault=None):
    """Builds the program, and gives a function that runs it with a seed."""
    sources = Path(shutil.copytree(ROOT / "csrc", folder / "csrc"))
    if fault:
        file, right, wrong = FAULTS[fault]
        text = (sources / file).read_text()
        assert text.count(right) == 1
        (sources / file).write_text(text.replace(right, wrong))
    whole, program = folder / "whole.cpp", folder / "replay"
    whole.write_text("".join(f'#include "{name}"\n' for name in [*SOURCES, ROOT / "tests/gpu/replay.cpp"]))
    checks = [f"-fsanitize={sanitizer}", "-fno-sanitize-recover=all", "-g1"] if sanitizer else []
    subprocess.run(
        ["g++", "-std=c++17", *checks, f"-I{sources}", f"-I{sources}/emulator", whole, "-o", program], check=True
    )
    # ThreadSanitizer does not know the address layouts of the newest kernels.
    fixed = ["setarch", "-R"] if sanitizer == "thread" and shutil.which("setarch") else []
    environment = os.environ | {"TSAN_OPTIONS": "halt_on_error=1", "ASAN_OPTIONS": "detect_leaks=0"}
    return lambda seed=0: subprocess.run([*fixed, program, str(seed)], capture_output=True, text=True, env=environment)


def test_the_order_of_threads_changes_nothing(tmp_path):
    first, second = map(replay(tmp_path), (1, 1000))
    assert first.returncode == 0 and first.stdout == second.stdout and "nan" not in first.stdout


def test_a_removed_barrier_lets_the_order_of_threads_show(tmp_path):
    first, second = map(replay(tmp_path, fault="a barrier in the step"), (1, 1000))
    assert first.stdout != second.stdout or "nan" in first.stdout


def test_an_index_off_by_one_is_caught(tmp_path):
    assert "heap-buffer-overflow" in replay(tmp_path, "address", "an index in the step")().stderr


@slow
def test_a_copy_that_is_not_waited_for_spoils_the_run(tmp_path):
    done = replay(tmp_path, fault="the wait for a copy")()
    assert done.returncode or "nan" in done.stdout


@slow
@pytest.mark.parametrize("sanitizer", ["address,undefined", "thread"])
def test_the_sanitizers_find_nothing_in_the_kernels(tmp_path, sanitizer):
    done = replay(tmp_path, sanitizer)()
    assert done.returncode == 0 and len(done.stdout.split()) == 7, done.stderr


@slow
@pytest.mark.parametrize(
    ("fault", "sanitizer", "report"),
    [
        ("a barrier in the step", "thread", "data race"),
        ("the meeting of a team's blocks", "thread", "data race"),
        ("the barrier before a window", "thread", "data race"),
        ("a barrier in targeting", "thread", "data race"),
        ("an index in targeting", "address", "heap-buffer-overflow"),
        ("a barrier that only some reach", None, "launch failure"),
    ],
)
def test_each_fault_is_reported(tmp_path, fault, sanitizer, report):
    done = replay(tmp_path, sanitizer, fault)()
    assert done.returncode and report in done.stderr
