"""Chooses the engine for a back end. Only the Triton path and the reference load torch."""

from __future__ import annotations

from dltmle.errors import Notice
from dltmle.learners.network.cuda_engine import CudaEngine, obstacle
from dltmle.learners.network.engine import CpuEngine, Engine, Regularization
from dltmle.native import Architecture
from dltmle.runtime.backend import Backend
from dltmle.runtime.team import Team


def make_engine(
    architecture: Architecture, regularization: Regularization, backend: Backend, threads: int, team: Team
) -> Engine:
    if gpu := backend.gpu:
        if not (reason := obstacle(architecture, team)):
            return CudaEngine(architecture, regularization, threads, gpu)
        backend = backend.otherwise() or Backend()
        if backend.uses_torch:
            gpu.has_worked = True
        where = "the Triton path" if backend.uses_torch else "the CPU"
        gpu.tell(Notice("not_fused", f"The network runs on {where}, and not in the fused CUDA step: {reason}."))
        for notice in backend.notices:
            gpu.tell(notice)
    if not backend.uses_torch:
        return CpuEngine(architecture, regularization, threads, team)
    from dltmle.learners.network.torch_engine import TorchEngine

    return TorchEngine(architecture, regularization, backend, team)
