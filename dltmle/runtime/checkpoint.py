"""A fit's folder: the settings that it belongs to, and each fold's latest state."""

from __future__ import annotations

import json
import shutil
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors.numpy

from dltmle.errors import InputError
from dltmle.native.tables import Array
from dltmle.runtime.files import read_arrays, read_document, to_json, write_arrays, write_atomically
from dltmle.runtime.team import Team

FORMAT = 1
State = tuple[dict[str, Array], dict[str, Any]]


def claim_folder(folder: Path, settings: dict[str, Any], overwrite: bool) -> None:
    """Makes `folder` this fit's own, or refuses because it holds another's."""
    manifest = folder / "fit.json"
    if manifest.exists() and overwrite:
        shutil.rmtree(folder)
    if not manifest.exists():
        if any(folder.glob("fold-*.safetensors")):
            raise InputError(f"{folder} holds checkpoints but no fit.json to say what they are from. Remove it.")
        write_atomically(manifest, to_json({"kind": "fit", "format": FORMAT, "settings": settings}))
        return
    stored = read_document(manifest, "fit", FORMAT)["settings"]
    for name, value in json.loads(json.dumps(settings)).items():
        if stored.get(name) != value:
            reason = (
                "other data" if name == "data" else f"other settings: {name} was {stored.get(name)}, and is now {value}"
            )
            raise InputError(f"{folder} holds a checkpoint from {reason}. Use another --out, or --overwrite.")


@dataclass(frozen=True)
class Checkpoint:
    """One fold's file. Rank 0 writes it, and hands it to the others."""

    path: Path | None = None
    team: Team = field(default_factory=Team)

    def save(self, arrays: dict[str, Array], state: dict[str, Any]) -> None:
        if self.path and self.team.leads:
            write_arrays(self.path, arrays, {"kind": "checkpoint", "format": FORMAT, "state": state})

    def load(self) -> State | None:
        def read() -> bytes:
            if not (self.path and self.path.exists()):
                return b""
            arrays, document = read_arrays(self.path, "checkpoint", FORMAT)
            return json.dumps(document["state"]).encode() + b"\n" + safetensors.numpy.save(arrays)

        state, _, arrays = self.team.from_leader(read).partition(b"\n")
        return (safetensors.numpy.load(arrays), json.loads(state)) if state else None
