"""Nothing about nvcc can fail an install, and no extra replaces a package that the user has."""

import runpy
import sys
import tomllib
from pathlib import Path
from unittest import mock

import pytest
from setuptools import Distribution

ROOT = Path(__file__).resolve().parents[2]
OLD, BROKEN = "nvcc fatal   : Unsupported gpu architecture 'compute_75'", "nvcc: error: cannot load libnvvm.so"
# What each does, and what is then said of it.
BAD_NVCCS = {
    "old": (
        f'#!/bin/sh\n[ "$1" = --version ] && echo "release 9.1, V9.1.85" && exit\necho "{OLD}" >&2; exit 1',
        f"failed ({OLD}). It is release 9.1, which may be too old",
    ),
    "broken": (f'#!/bin/sh\necho "{BROKEN}" >&2; exit 1', f"failed ({BROKEN})"),
    "not a program": ("", "failed (Exec format error)"),
    "hangs at once": ("#!/bin/sh\nsleep 20", "had not ended after 1 s"),
    "hangs in the build": ('#!/bin/sh\n[ "$1" = --version ] || sleep 20', "had not ended after 1 s"),
}
SHORTENED = {"hangs at once": "SECONDS_TO_ANSWER", "hangs in the build": "SECONDS_TO_BUILD"}


def build_cuda(monkeypatch, folder, limit=None, **environment):
    for name in ("CMAKE_ARGS", "CUDACXX", "CUDA_HOME", "DLTMLE_CUDA"):
        monkeypatch.delenv(name, raising=False)
    for name, value in environment.items():
        monkeypatch.setenv(name, str(value))
    with mock.patch("setuptools.setup"):
        build = runpy.run_path(ROOT / "setup.py")["CMakeBuild"](Distribution())
    if limit:
        monkeypatch.setitem(build.build_cuda.__globals__, limit, 1)
    build.build_temp = folder
    return build.build_cuda(folder)


@pytest.mark.skipif(sys.platform == "win32", reason="the fake nvcc is a shell script")
@pytest.mark.parametrize("fault", BAD_NVCCS)
def test_a_bad_nvcc_is_reported_and_does_not_stop_the_build(monkeypatch, tmp_path, fault):
    script, words = BAD_NVCCS[fault]
    (nvcc := tmp_path / "bin" / "nvcc").parent.mkdir()
    nvcc.write_text(script + "\n")
    nvcc.chmod(0o755)
    assert build_cuda(monkeypatch, tmp_path, SHORTENED.get(fault), CUDA_HOME=tmp_path) == f"not built: {nvcc} {words}"


@pytest.mark.parametrize("environment", [{"DLTMLE_CUDA": "0"}, {"CMAKE_ARGS": "-DX=1 -DDLTMLE_CUDA=OFF"}])
def test_cuda_can_be_left_out(monkeypatch, tmp_path, environment):
    assert build_cuda(monkeypatch, tmp_path, **environment) == "not built: DLTMLE_CUDA was OFF"


def test_all_has_every_extra_and_asks_for_xgboost_by_its_own_name():
    """xgboost-cpu has the same files under another name, so pip would write it over the user's xgboost."""
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["optional-dependencies"]
    everything = set(extras.pop("all"))
    assert everything == {own for extra in extras.values() for own in extra}
    assert [own.partition(">")[0] for own in everything if "xgboost" in own] == ["xgboost"]
