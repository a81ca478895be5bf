"""Builds the native modules with CMake. Options of CMakeLists.txt can be passed in CMAKE_ARGS."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import pybind11
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext


class CMakeBuild(build_ext):
    def build_extension(self, ext: Extension) -> None:
        configure = [
            "cmake",
            "-GNinja",
            f"-S{Path(__file__).resolve().parent}",
            f"-B{self.build_temp}",
            f"-DCMAKE_LIBRARY_OUTPUT_DIRECTORY={Path(self.get_ext_fullpath(ext.name)).resolve().parent}",
            f"-DPython_EXECUTABLE={sys.executable}",
            f"-Dpybind11_DIR={pybind11.get_cmake_dir()}",
            *shlex.split(os.environ.get("CMAKE_ARGS", "")),
        ]
        # A cache from an earlier install would point at build tools that pip has since removed.
        subprocess.run([*configure, "--fresh"], check=True)
        subprocess.run(["cmake", "--build", self.build_temp], check=True)

    def copy_extensions_to_source(self) -> None:
        # An editable install also needs the CUDA module, which is built only where nvcc is.
        for module in Path(self.build_lib, "dltmle", "native").glob("*.so"):
            self.copy_file(str(module), str(Path("dltmle", "native", module.name)))


setup(ext_modules=[Extension("dltmle.native._cpu", sources=[])], cmdclass={"build_ext": CMakeBuild})
