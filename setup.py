"""Builds the native modules with CMake. Options of CMakeLists.txt can be passed in CMAKE_ARGS.

The CUDA module is built after the others and apart from them, so no fault of nvcc's can fail the install. What became
of it is written beside the modules, for `dltmle doctor`. DLTMLE_CUDA=OFF in the environment leaves it out.
"""

from __future__ import annotations

import os
import re
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import pybind11
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

RECORD = "cuda_build.txt"
OLDEST_NVCC = 12  # that is known to work. An older one is still tried.
SECONDS_TO_ANSWER, SECONDS_TO_BUILD = 60, 1800  # after which nvcc is taken to hang
OPTIONS = shlex.split(os.environ.get("CMAKE_ARGS", ""), posix=os.name != "nt")


def option(name: str) -> str | None:
    """From CMAKE_ARGS, or else from the environment."""
    given = [found[1] for word in OPTIONS if (found := re.fullmatch(rf"-D{name}(?::\w+)?=(.*)", word))]
    return given[-1] if given else os.environ.get(name)


def find_nvcc() -> str | None:
    if named := option("CMAKE_CUDA_COMPILER") or option("DLTMLE_NVCC") or option("CUDACXX"):
        return shutil.which(named) or named
    homes = [option("CUDA_HOME"), option("CUDA_PATH")]
    folders = [*(str(Path(home, "bin")) for home in homes if home), os.environ.get("PATH", ""), "/usr/local/cuda/bin"]
    return shutil.which("nvcc", path=os.pathsep.join(folders))


def first_complaint(log: str) -> str:
    found = re.search(r"^.*(error|fatal)\s*(#\S+\s*)?:.*$", log, re.IGNORECASE | re.MULTILINE)
    return found[0].strip()[:300] if found else "pip install -v shows the log"


def logged(command: list[str], seconds: float) -> tuple[int, str]:
    """Its exit code and output. That goes to a file, as a child that hangs would keep a pipe open."""
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, timeout=seconds)
        log.seek(0)
        return done.returncode, log.read()


def age_of(version: str) -> str:
    """A remark on what `nvcc --version` printed, if it is old."""
    found = re.search(r"release (\d+)\.\d+", version)
    return f". It is {found[0]}, which may be too old" if found and int(found[1]) < OLDEST_NVCC else ""


def built_files(folder: Path) -> list[Path]:
    suffix = sysconfig.get_config_var("EXT_SUFFIX")
    return [*folder.glob(f"_*{suffix}"), *folder.glob(RECORD)]


class CMakeBuild(build_ext):
    def commands(self, name: str, modules: Path, *options: str) -> list[list[str]]:
        folder = str(Path(self.build_temp, name))
        configure = [
            "cmake",
            "-GNinja",
            "--fresh",  # a cache from an earlier install would point at build tools that pip has since removed
            "--no-warn-unused-cli",
            f"-S{Path(__file__).resolve().parent}",
            f"-B{folder}",
            f"-DCMAKE_LIBRARY_OUTPUT_DIRECTORY={modules}",
            f"-DPython_EXECUTABLE={sys.executable}",
            f"-Dpybind11_DIR={pybind11.get_cmake_dir()}",
        ]
        return [[*configure, *OPTIONS, *options], ["cmake", "--build", folder]]

    def build_cuda(self, modules: Path) -> str:
        """Says what became of it."""
        if (option("DLTMLE_CUDA") or "ON").upper() in ("0", "OFF", "NO", "FALSE"):
            return "not built: DLTMLE_CUDA was OFF"
        if not (nvcc := find_nvcc()):
            return "not built: nvcc was not found"
        print(f"Building the CUDA module with {nvcc}. DLTMLE_CUDA=OFF leaves it out.", flush=True)
        compiler = f"-DCMAKE_CUDA_COMPILER={Path(nvcc).resolve().as_posix()}"
        try:
            _, version = logged([nvcc, "--version"], SECONDS_TO_ANSWER)
            for command in self.commands("cuda", modules, "-DDLTMLE_ONLY_CUDA=ON", compiler):
                code, log = logged(command, SECONDS_TO_BUILD)
                print(log)
                if code:
                    return f"not built: {nvcc} failed ({first_complaint(log)}){age_of(version)}"
        except subprocess.TimeoutExpired as error:
            return f"not built: {nvcc} had not ended after {error.timeout:,.0f} s"
        except OSError as error:
            return f"not built: {nvcc} failed ({error.strerror})"
        cards = Path(self.build_temp, "cuda", "cards.txt").read_text(encoding="utf-8").split(";")
        return "built for " + ", ".join(f"sm_{card}" if card[0].isdigit() else card for card in cards)

    def build_extension(self, ext: Extension) -> None:
        modules = Path(self.get_ext_fullpath(ext.name)).resolve().parent
        for stale in built_files(modules):
            stale.unlink()
        for command in self.commands("cpu", modules):
            subprocess.run(command, check=True)
        record = self.build_cuda(modules)
        (modules / RECORD).write_text(record + "\n", encoding="utf-8")
        print(f"dltmle's CPU kernels were built. Its CUDA module was {record}.", file=sys.stderr)

    def copy_extensions_to_source(self) -> None:
        """An editable install needs all that was built, and nothing from an earlier build."""
        source = Path("dltmle", "native")
        for stale in built_files(source):
            stale.unlink()
        for file in built_files(Path(self.build_lib, source)):
            self.copy_file(str(file), str(source / file.name))


setup(ext_modules=[Extension("dltmle.native._cpu", sources=[])], cmdclass={"build_ext": CMakeBuild})
