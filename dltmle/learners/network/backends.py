"""Chooses the engine for a back end. Only those other than the CPU's load torch."""

from __future__ import annotations

from dltmle.learners.network.engine import CpuEngine, Engine, Regularization
from dltmle.native import Architecture
from dltmle.runtime.backend import Backend
from dltmle.runtime.team import Team


def make_engine(
    architecture: Architecture, regularization: Regularization, backend: Backend, threads: int, team: Team
) -> Engine:
    if backend.name == "cpu":
        return CpuEngine(architecture, regularization, threads, team)
    from dltmle.learners.network.torch_engine import TorchEngine

    return TorchEngine(architecture, regularization, backend, team)
