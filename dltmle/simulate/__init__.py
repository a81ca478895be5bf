"""Simulated worlds with a known truth: the paper's, a registry with hidden memory, and others for each kind of policy."""

from __future__ import annotations

from dltmle.errors import OptionError
from dltmle.simulate import dosing, paper, registry, semi_synthetic
from dltmle.simulate.world import World

__all__ = ["World", "names", "world"]

_WORLDS = {
    found.name: found
    for found in (
        paper.SIMPLE, paper.CONTINUOUS, paper.COMPLEX, registry.REGISTRY, registry.STOPPING, registry.LONG,
        registry.STOCHASTIC, registry.COMPETING, dosing.LEVELS, dosing.DOSE, semi_synthetic.SEMI_SYNTHETIC,
    )
}  # fmt: skip


def names() -> list[str]:
    return list(_WORLDS)


def world(name: str) -> World:
    if name not in _WORLDS:
        raise OptionError(f"There is no world '{name}'. Choose from {', '.join(_WORLDS)}.")
    return _WORLDS[name]
