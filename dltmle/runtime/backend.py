"""Chooses where the network and the targeting run."""

from __future__ import annotations

import importlib.util
import os
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial

from dltmle.errors import Notice, OptionError
from dltmle.native import _cpu
from dltmle.native.cuda import is_emulated
from dltmle.runtime.cores import local_rank
from dltmle.runtime.gpu import Gpu, UnusableGpuError, seems_to_have_gpu
from dltmle.runtime.team import Team

BACKENDS = ("auto", "cpu", "cuda", "reference")
# What `auto` assumes, to be safe: a multiprocessor does a third of a core's work, and a job must outlast a GPU's start.
_MULTIPROCESSORS_FOR_A_THREAD, _OPERATIONS_A_SECOND, _LEAST_SECONDS = 3, 30e9, 5.0
_MOST_THREADS_AT_FULL_SPEED = 4  # a step is short, and 16 threads may do the work of only 5


@dataclass(frozen=True)
class _History:
    """What has happened to one rank's GPU since the job began."""

    notices: list[Notice]
    given_up: bool
    has_worked: bool


@dataclass(frozen=True)
class Backend:
    name: str = "cpu"
    device: str = "cpu"  # torch's, for the Triton path and the reference
    reference_ops: bool = False
    interpreted: bool = False  # the Triton path, on CPU tensors in its interpreter
    gpu: Gpu | None = None  # for the fused CUDA step and the targeting
    otherwise: Callable[[], Backend | None] = lambda: None  # the Triton path, for a network that the step cannot serve
    at_the_start: tuple[Notice, ...] = ()
    of_the_ranks: list[_History] = field(default_factory=list, compare=False)

    @property
    def notices(self) -> list[Notice]:
        since = [notice for history in self._histories for notice in history.notices]
        return list(dict.fromkeys([*self.at_the_start, *since]))

    @property
    def name_in_the_end(self) -> str:
        given_up = any(history.given_up for history in self._histories)
        idle = self.gpu is not None and not any(history.has_worked for history in self._histories)
        return "cpu" if given_up or idle else self.name

    @property
    def _histories(self) -> list[_History]:
        return [self._own_history, *self.of_the_ranks]

    @property
    def _own_history(self) -> _History:
        if self.gpu is None:
            return _History([], False, False)
        return _History(self.gpu.notices, self.gpu.given_up, self.gpu.has_worked)

    def compare_notes(self, team: Team) -> None:
        """Every rank calls this after a stage, as only the first one's warnings are shown."""
        self.of_the_ranks[:] = team.gathered(self._own_history)

    @property
    def uses_torch(self) -> bool:
        return self.name != "cpu" and self.gpu is None


@dataclass(frozen=True)
class Workload:
    """The training that a rank is sure to do, if the fused CUDA step can serve it."""

    operations: float = 0
    side_by_side: int = 0  # patients in one step of all the folds that are fitted at once
    threads: int = 1

    def gains_from(self, multiprocessors: float = float("inf")) -> bool:
        speed = _OPERATIONS_A_SECOND * min(self.threads, _MOST_THREADS_AT_FULL_SPEED)
        is_long = self.operations / speed >= _LEAST_SECONDS
        return is_long and min(self.side_by_side, multiprocessors) >= _MULTIPROCESSORS_FOR_A_THREAD * self.threads


def check_backend(name: str) -> None:
    """This touches no GPU."""
    if name not in BACKENDS:
        raise OptionError(f"'{name}' is not a back end. Choose from {', '.join(BACKENDS)}.")
    try:
        _cpu.instruction_set()
    except ValueError as error:
        raise OptionError(f"DLTMLE_ISA: {error}.") from error


def choose_backend(name: str, work: Workload | None = None, team: Team | None = None) -> Backend:
    """Every rank of the `team` must call this, and each is told of the others' troubles."""
    check_backend(name)
    team, index = team or Team(), local_rank()
    if name == "reference":
        return Backend("reference", reference_ops=True)
    if name == "cpu":
        return Backend()
    backend = _if_it_gains(index, work or Workload()) if name == "auto" else _as_asked(index, team)
    notices = [notice for own in team.gathered(backend.at_the_start) for notice in own]
    return replace(backend, at_the_start=tuple(dict.fromkeys(notices)))


def _fused(gpu: Gpu) -> Backend:
    emulated = Notice("emulated", "There is no GPU: the CUDA kernels are running on the host, slowly.")
    return Backend("cuda", gpu=gpu, at_the_start=(emulated,) if is_emulated() else ())


def _if_it_gains(index: int, work: Workload) -> Backend:
    if not (work.gains_from() and seems_to_have_gpu()):
        return Backend()
    try:
        gpu = Gpu(index)
    except UnusableGpuError as reason:
        return Backend(at_the_start=(Notice("gpu_unusable", f"The CPU is used in place of a GPU: {reason}."),))
    return _fused(gpu) if work.gains_from(gpu.facts.multiprocessors) else Backend()


def _as_asked(index: int, team: Team) -> Backend:
    gpu, own_reason = None, None
    try:
        gpu = Gpu(index)
    except UnusableGpuError as error:
        own_reason = str(error)
    reason = next(filter(None, team.gathered(own_reason)), None)
    if gpu and team.size == 1:
        return replace(_fused(gpu), otherwise=partial(triton_path, index))
    # Ranks that share a network's steps must all take the same path, so it is settled now.
    triton = triton_path(index)
    if not all(team.gathered(triton is not None)):
        triton = None
    if gpu and not reason:
        return replace(_fused(gpu), device=triton.device if triton else "cpu", otherwise=lambda: triton)
    if triton is None:
        raise OptionError(f"--backend cuda needs a GPU that it can use: {reason}. `dltmle doctor` shows more.")
    message = f"The network runs on the slower Triton path, and targeting on the CPU kernels: {reason}."
    return replace(triton, at_the_start=(*triton.at_the_start, Notice("cpu_targeting", message)))


def triton_path(index: int) -> Backend | None:
    """The torch module on a GPU that torch can use, or in Triton's interpreter if that is switched on."""
    import torch

    from dltmle.ops._selfcheck import device_works, network_problem

    notices = []
    if device_works(f"cuda:{index}"):
        device = f"cuda:{index}"
    elif os.environ.get("TRITON_INTERPRET") == "1" and not torch.cuda.is_available():
        device = "cpu"
        notices.append(
            Notice("interpreted", "There is no GPU: Triton's interpreter is running the GPU kernels, slowly.")
        )
    else:
        return None
    problem = network_problem(device) if importlib.util.find_spec("triton") else "triton is not installed"
    if problem:
        message = f"The Triton kernels failed their check ({problem}), so the slower reference ops run on {device}. Please report this with the output of `dltmle doctor`."
        notices.append(Notice("kernel_mismatch", message))
    return Backend("cuda", device, bool(problem), device == "cpu", at_the_start=tuple(notices))
