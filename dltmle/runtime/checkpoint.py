"""One fold's file: a model's latest state while it trains, and the model itself once it has."""

from __future__ import annotations

import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import safetensors.numpy
from numpy.typing import NDArray

from dltmle.runtime.files import arrays_file, read_arrays, write_atomically
from dltmle.runtime.team import Team

FORMAT = 3


@dataclass(frozen=True)
class State:
    arrays: dict[str, NDArray[Any]]
    facts: dict[str, Any]  # anything that JSON can hold


@dataclass(frozen=True)
class Checkpoint:
    """Rank 0 writes the file, and hands it to the others. With no path nothing is kept."""

    path: Path | None = None
    team: Team = field(default_factory=Team)

    @staticmethod
    def of_fold(folder: Path | None, fold: int, team: Team) -> Checkpoint:
        return Checkpoint(folder / f"fold-{fold + 1}.safetensors" if folder else None, team)

    def of_mechanisms(self) -> Checkpoint:
        """The file beside this one, for mechanisms that have a learner of their own."""
        return replace(self, path=self.path.with_stem(f"{self.path.stem}-mechanisms") if self.path else None)

    def save(self, arrays: dict[str, NDArray[Any]], facts: dict[str, Any]) -> None:
        if self.path and self.team.leads:
            write_atomically(self.path, arrays_file(arrays, {"kind": "checkpoint", "format": FORMAT, "state": facts}))

    def load(self) -> State | None:
        def read() -> bytes:
            if not (self.path and self.path.exists()):
                return b""
            arrays, document = read_arrays(self.path, "checkpoint", FORMAT)
            return json.dumps(document["state"]).encode() + b"\n" + safetensors.numpy.save(arrays)

        facts, _, arrays = self.team.from_leader(read).partition(b"\n")
        return State(safetensors.numpy.load(arrays), json.loads(facts)) if facts else None
