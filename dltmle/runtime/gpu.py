"""One GPU as the CUDA module sees it, for the length of a job. Nothing here imports torch."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from dltmle.errors import Notice, counted
from dltmle.native.cuda import cuda_module, is_emulated
from dltmle.runtime.convoy import Convoy

Output = TypeVar("Output")
SPARE_BYTES = 1 << 30  # of the device's memory, for the usual scratch of a run of steps, and a block's predictions
_OLDEST_CARD = 75
_DRIVERS = ("/dev/nvidiactl", "/dev/nvhost-gpu", "/usr/lib/wsl/lib/libcuda.so.1", "C:/Windows/System32/nvcuda.dll")


class UnusableGpuError(Exception):
    """The message is a clause that says why."""


def seems_to_have_gpu() -> bool:
    """Whether there is an NVIDIA driver, and the user has not hidden its devices. This touches none of them."""
    hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    return not hidden and (is_emulated() or any(Path(driver).exists() for driver in _DRIVERS))


class Gpu:
    """After anything goes wrong with it, the CPU kernels do the rest of the job."""

    def __init__(self, index: int) -> None:
        try:
            self.module = cuda_module()
        except ImportError as error:
            raise UnusableGpuError(str(error).rstrip(".")) from error
        try:
            if index >= (count := self.module.device_count()):
                raise UnusableGpuError(f"local rank {index} has none, as this machine has {counted(count, 'GPU')}")
            self.facts, free_bytes = self.module.device_facts(index), self.module.free_bytes(index)
            self._memory = self.module.Memory(index)  # keeps the pool, which each predicted block would else make anew
        except self.module.DeviceError as error:
            raise UnusableGpuError(str(error) if seems_to_have_gpu() else "no NVIDIA GPU was found") from error
        try:
            self.module.load_kernels(index)
        except self.module.DeviceError as error:
            age = f", as the oldest card served is sm_{_OLDEST_CARD}" if self.facts.capability < _OLDEST_CARD else ""
            raise UnusableGpuError(f"on {self.facts.name} (sm_{self.facts.capability}), {error}{age}") from error
        if free_bytes < SPARE_BYTES:
            raise UnusableGpuError(
                f"{self.facts.name} has only {free_bytes >> 20:,} MB free, of the {SPARE_BYTES >> 20:,} that a job needs"
            )
        self.index, self.given_up, self.has_worked = index, False, False
        self.convoy: Convoy[Any, float] = Convoy(self.module.train)
        self._notices: dict[str, Notice] = {}

    @property
    def notices(self) -> list[Notice]:
        return list(self._notices.values())

    def tell(self, notice: Notice) -> None:
        """Many threads may meet the same trouble, and the first speaks for them."""
        self._notices.setdefault(notice.code, notice)

    def attempt(self, work: Callable[[], Output]) -> Output | None:
        """None where the CPU has to do this work."""
        if self.given_up:
            return None
        try:
            output = work()
        except self.module.DeviceError as error:
            self.given_up = True
            self.tell(Notice("gpu_unusable", f"The CPU took over from {self.facts.name} during the job: {error}."))
            return None
        if output is not None:
            self.has_worked = True
        return output

    def require_agreement(self, kernels: str, error: float, tolerance: float) -> None:
        """`error` is how far their answer was from the CPU kernels', relative to its size. NaN does not agree."""
        if not error <= tolerance:
            self.given_up = True
            message = f"On {self.facts.name} the {kernels} differed from the CPU's by {error:.1e}, so the CPU took over. Please report this with the output of `dltmle doctor`."
            self.tell(Notice("kernel_mismatch", message))
