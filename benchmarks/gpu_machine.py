"""Builds, tests and times everything on a GPU machine that has its own torch and no network. It needs only Python.

download FOLDER VERSION   where there is a network: fetches the wheels that such a machine may lack, for that Python
run FOLDER                on the machine: writes what happened, and the figures, to build/gpu/report.txt
"""

from __future__ import annotations

import os
import platform
import re
import site
import subprocess
import sys
import sysconfig
import time
import tomllib
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
WORK = ROOT / "build" / "gpu"
ENVIRONMENT = WORK / "env"
# What pytest says of a test that starts or passes. It goes only to the report.
ROUTINE = re.compile(r"\s*|\S+\.py::.*\n|\[gw\d+\] .* PASSED .*\n")


def requirements() -> list[str]:
    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    wanted = [*project["build-system"]["requires"], *project["project"]["dependencies"]]
    return [*(own for own in wanted if not own.startswith("torch")), "pytest", "pytest-xdist", "hypothesis"]


def download(wheels: str, version: str) -> None:
    platforms = [
        f"--platform=manylinux{age}_{platform.machine()}" for age in ("2014", "_2_17", "_2_24", "_2_27", "_2_28")
    ]
    options = ["--only-binary=:all:", f"--python-version={version}", *platforms, f"--dest={wheels}"]
    subprocess.run([sys.executable, "-m", "pip", "download", "--quiet", *options, *requirements(), "pip"], check=True)


def make_environment() -> None:
    """It sees this Python's packages, even those of a virtual environment, and changes none of them."""
    venv.create(ENVIRONMENT, clear=True, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(ENVIRONMENT)}))
    folders = [site.getusersitepackages()] * bool(site.ENABLE_USER_SITE) + site.getsitepackages()
    (packages / "machine.pth").write_text("\n".join(folders), encoding="utf-8")


def own_cards() -> str:
    """Building for one card takes a fifth of the time."""
    try:
        found = subprocess.check_output(["nvidia-smi", "--query-gpu=compute_cap", "--format=csv,noheader"], text=True)
    except (OSError, subprocess.CalledProcessError):
        return ""
    return ";".join(sorted({major + minor for major, minor in re.findall(r"^(\d+)\.(\d)$", found, re.MULTILINE)}))


def run(wheels: str) -> None:
    folder, python = Path(wheels).resolve(), str(ENVIRONMENT / "bin" / "python")
    pip = next(folder.glob("pip-*.whl"), None)
    if pip is None:
        sys.exit(
            f"{folder} does not have the wheels. Run `make wheels` where there is a network, and bring the folder."
        )
    make_environment()
    install = [python, str(pip / "pip"), "install", "--quiet", "--no-index", f"--find-links={folder}"]
    environment = os.environ | {
        "PATH": os.pathsep.join([str(ENVIRONMENT / "bin"), os.environ["PATH"]]),
        "CMAKE_ARGS": f"-DDLTMLE_EMULATOR=ON '-DCMAKE_CUDA_ARCHITECTURES={own_cards()}' {os.environ.get('CMAKE_ARGS', '')}",
        "OMP_WAIT_POLICY": "passive",
        "PYTHONUNBUFFERED": "1",
    }
    # Each test is named as it starts and as it ends, so a run that is cut off still shows which failed or hung.
    tests = [python, "-m", "pytest", "-v", "-ra", "--tb=short", "--numprocesses=auto", "--maxprocesses=6"]
    tests += ["-p", "no:benchmark"]  # where the machine has that plug-in, it warns in every process
    # The first three must succeed for the rest to mean anything. Compiling for other cards needs no GPU, and is left out.
    stages = {
        "wheels": [*install, *requirements()],
        "build": [*install, "--no-build-isolation", "--no-deps", str(ROOT)],
        "device": [python, "-c", "from dltmle.runtime.gpu import Gpu; print(Gpu(0).facts.name)"],
        "doctor": [python, "-m", "dltmle", "doctor"],
        "tests": [*tests, str(ROOT / "tests/gpu"), str(ROOT / "tests/native"), "-k", "not test_compiles"],
        "timings": [python, str(ROOT / "benchmarks/gpu.py")],
    }
    failed = []
    with (WORK / "report.txt").open("w", encoding="utf-8", buffering=1) as report:
        for name, command in stages.items():
            if name == "timings":
                del environment["OMP_WAIT_POLICY"]
            started = time.perf_counter()
            with subprocess.Popen(
                command, cwd=WORK, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
            ) as process:
                for line in process.stdout or ():
                    report.write(line)
                    if not ROUTINE.fullmatch(line):
                        print(line, end="", flush=True)
            failed += [name] * bool(process.returncode)
            verdict = (
                f"== {name}: {'FAILED' if process.returncode else 'done'} in {time.perf_counter() - started:.0f} s\n"
            )
            report.write(verdict)
            print(verdict, end="", flush=True)
            if {"wheels", "build", "device"} & set(failed):
                break
    print(f"All of this is in {report.name}.")
    sys.exit(bool(failed))


if __name__ == "__main__":
    {"download": download, "run": run}[sys.argv[1]](*sys.argv[2:])
