"""Finds the CUDA module, which is not always built, or its twin that runs on the host."""

from __future__ import annotations

import importlib
import os
from pathlib import Path
from typing import Any

_BUILD_RECORD = Path(__file__).with_name("cuda_build.txt")


def is_emulated() -> bool:
    return os.environ.get("DLTMLE_EMULATE_CUDA") == "1"


def build_record() -> str:
    """What the install did about CUDA."""
    return _BUILD_RECORD.read_text(encoding="utf-8").strip() if _BUILD_RECORD.exists() else "not built"


def cuda_module() -> Any:
    """_cuda.pyi lists what it has."""
    try:
        return importlib.import_module(f"dltmle.native._cuda{'_emulated' if is_emulated() else ''}")
    except ModuleNotFoundError as error:
        if is_emulated():
            raise ImportError("DLTMLE_EMULATE_CUDA needs a build with CMAKE_ARGS=-DDLTMLE_EMULATOR=ON.") from error
        raise ImportError(
            f"dltmle's CUDA module was {build_record()}. Install again with nvcc 12.0 or later."
        ) from error
