"""Simulated worlds with a known truth: the paper's, a registry with hidden memory, and others for each kind of policy."""

from __future__ import annotations

import re
from collections.abc import Callable

from dltmle.errors import OptionError
from dltmle.simulate import dosing, overlap, paper, registry, semi_synthetic
from dltmle.simulate.deepace import deepace_world
from dltmle.simulate.drawn import drawn_world
from dltmle.simulate.records import write_records
from dltmle.simulate.world import World

__all__ = ["World", "names", "world", "write_records"]

_WORLDS = {
    found.name: found
    for found in (
        paper.SIMPLE, paper.CONTINUOUS, paper.COMPLEX, registry.REGISTRY, registry.STOPPING, registry.LONG,
        registry.STOCHASTIC, registry.COMPETING, dosing.LEVELS, dosing.DOSE, semi_synthetic.SEMI_SYNTHETIC,
        dosing.PRESSURE, overlap.POSITIVITY,
    )
}  # fmt: skip
_FAMILIES: dict[str, Callable[[int], World]] = {
    "drawn": drawn_world,
    "deepace": deepace_world,
    "heavy": overlap.heavy_world,
}


def names() -> list[str]:
    """The last ones stand for their families, in which any other number gives another world."""
    return [*_WORLDS, *[f"{family}-1" for family in _FAMILIES]]


def world(name: str) -> World:
    if member := re.fullmatch(rf"({'|'.join(_FAMILIES)})(?:-([0-9]{{1,9}}))?", str(name)):
        return _FAMILIES[member[1]](int(member[2] or 1))
    if name not in _WORLDS:
        raise OptionError(f"There is no world '{name}'. Choose from {', '.join(names())}.")
    return _WORLDS[name]
