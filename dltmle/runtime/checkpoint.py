"""One fold's file: a model's latest state while it trains, and the model itself once it has."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from dltmle.runtime.files import arrays_file, read_arrays, write_atomically
from dltmle.runtime.team import Team

FORMAT = 4


def _of_mechanisms(path: Path) -> Path:
    return path.with_stem(f"{path.stem}-mechanisms")


def files_of_fold(folder: Path, fold: int) -> list[Path]:
    """The second is there only if the mechanisms have a learner of their own."""
    return [path := folder / f"fold-{fold + 1}.safetensors", _of_mechanisms(path)]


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
        return Checkpoint(files_of_fold(folder, fold)[0] if folder else None, team)

    def of_mechanisms(self) -> Checkpoint:
        """The file beside this one, for mechanisms that have a learner of their own."""
        return replace(self, path=_of_mechanisms(self.path) if self.path else None)

    def save(self, arrays: dict[str, NDArray[Any]], facts: dict[str, Any]) -> None:
        if self.path and self.team.leads:
            write_atomically(self.path, arrays_file(arrays, {"kind": "checkpoint", "format": FORMAT, "state": facts}))

    def load(self) -> State | None:
        def read() -> State | None:
            if not (self.path and self.path.exists()):
                return None
            arrays, document = read_arrays(self.path, "checkpoint", FORMAT)
            return State(arrays, document["state"])

        return self.team.from_leader(read)
