"""A fit's folder: the settings that it belongs to, and each fold's latest state."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors.numpy

from dltmle.errors import InputError, listed
from dltmle.native.tables import Array
from dltmle.runtime.files import arrays_file, explained, read_arrays, read_document, to_json, write_atomically
from dltmle.runtime.team import Team

FIT_FORMAT = 2
FORMAT = 1  # of a fold's file
State = tuple[dict[str, Array], dict[str, Any]]
_MANIFEST = "fit.json"


def read_fit(folder: Path) -> dict[str, Any] | None:
    """What the fit in this folder is from, or None if there is none."""
    return read_document(folder / _MANIFEST, "fit", FIT_FORMAT) if (folder / _MANIFEST).exists() else None


def start_fit(folder: Path, settings: dict[str, Any], earlier: dict[str, Any] | None) -> None:
    """Makes the folder this fit's own. Of what is in it, only the `earlier` fit's files are removed."""
    own = [folder / f"fold-{fold + 1}.safetensors" for fold in range(earlier["settings"]["folds"] if earlier else 0)]
    needed = [folder / f"fold-{fold + 1}.safetensors" for fold in range(settings["folds"])]
    if strangers := [file.name for file in needed if file.exists() and file not in own]:
        raise InputError(
            f"{folder} holds {listed(strangers)}, which no {_MANIFEST} accounts for. Use another --out, or remove it yourself."
        )
    with explained(folder):
        for file in own:
            file.unlink(missing_ok=True)
    write_atomically(folder / _MANIFEST, to_json({"kind": "fit", "format": FIT_FORMAT, "settings": settings}))


@dataclass(frozen=True)
class Checkpoint:
    """One fold's file. Rank 0 writes it, and hands it to the others."""

    path: Path | None = None
    team: Team = field(default_factory=Team)

    def save(self, arrays: dict[str, Array], state: dict[str, Any]) -> None:
        if self.path and self.team.leads:
            write_atomically(self.path, arrays_file(arrays, {"kind": "checkpoint", "format": FORMAT, "state": state}))

    def load(self) -> State | None:
        def read() -> bytes:
            if not (self.path and self.path.exists()):
                return b""
            arrays, document = read_arrays(self.path, "checkpoint", FORMAT)
            return json.dumps(document["state"]).encode() + b"\n" + safetensors.numpy.save(arrays)

        state, _, arrays = self.team.from_leader(read).partition(b"\n")
        return (safetensors.numpy.load(arrays), json.loads(state)) if state else None
