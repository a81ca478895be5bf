"""What prediction makes of one block, and where an unfinished job keeps that so as to resume from it.

The files are about single patients, so they are removed once the job has finished.
"""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from dltmle._version import __version__
from dltmle.arrays import Ints
from dltmle.diagnostics.tally import Tally
from dltmle.errors import StorageError
from dltmle.estimators.chain_store import AnyChains
from dltmle.estimators.chains import PolicyChains
from dltmle.estimators.trial_chains import TrialChains
from dltmle.runtime.files import arrays_file, read_arrays, remove_partial_files, write_atomically

FORMAT = 3
# The followers' sums that the first format lacked: since which they are kept, and what stands for them before that.
_LATER_SUMS = {
    "outcome_weight": (2, np.nan),
    "ended_outcome_weight": (2, np.nan),
    "blank_mass": (3, 0.0),
    "blank_weight": (3, 0.0),
}
_KIND, _DIGITS = "predicted block", 32


@dataclass(frozen=True)
class Predicted:
    tally: Tally
    chains: list[list[AnyChains]]  # of the mean over the splits, and then of each split if there are several


def folder_of_rank(out: Path, rank: int) -> Path:
    return out / f".dltmle-predicted-{rank}"


def folders_of_all_ranks(out: Path) -> list[Path]:
    return list(out.glob(".dltmle-predicted-[0-9]*"))


def remove_predicted(folder: Path, but: str | None = None) -> None:
    """But for the files of one job."""
    remove_partial_files(folder)
    with suppress(OSError):
        for file in folder.glob(f"{'?' * _DIGITS}-{'?' * _DIGITS}.safetensors"):
            if file.name[:_DIGITS] != but:
                file.unlink()
        folder.rmdir()


class KeptBlocks:
    def __init__(self, folder: Path, depends_on: Any) -> None:
        """A file serves again only for the same patients, and if all that it `depends_on` is the same."""
        self._folder = folder
        self._job = hashlib.sha256(json.dumps([__version__, depends_on]).encode()).hexdigest()[:_DIGITS]
        remove_predicted(folder, but=self._job)

    def kept_or_made(self, patients: Ints, empty: Tally, make: Callable[[], Predicted]) -> Predicted:
        path = self._folder / f"{self._job}-{hashlib.sha256(patients.tobytes()).hexdigest()[:_DIGITS]}.safetensors"
        with suppress(StorageError):  # one that is missing or damaged is made again
            return _read(path, empty)
        _write(path, predicted := make())
        return predicted


def _write(path: Path, predicted: Predicted) -> None:
    arrays = {f"tally.{position}": sums for position, sums in enumerate(predicted.tally.sums)}
    for split, of_policies in enumerate(predicted.chains):
        for policy, own in enumerate(of_policies):
            arrays |= {f"{split}.{policy}.{name}": array for name, array in own.named_arrays.items()}
    shape = [len(predicted.chains), len(predicted.chains[0])]
    write_atomically(path, arrays_file(arrays, {"kind": _KIND, "format": FORMAT, "shape": shape}))


def _read(path: Path, tally: Tally) -> Predicted:
    arrays, document = read_arrays(path, _KIND, FORMAT)
    lacking = []
    for name, (since, value) in _LATER_SUMS.items():
        if document["format"] < since:
            lacking.append(tally.followers.named(name))
            lacking[-1].fill(value)
    stored = [sums for sums in tally.sums if not any(sums is own for own in lacking)]
    for position, sums in enumerate(stored):
        sums[...] = arrays[f"tally.{position}"]

    def chains(prefix: str) -> AnyChains:
        named = {name.removeprefix(prefix): own for name, own in arrays.items() if name.startswith(prefix)}
        return (TrialChains if "onward" in named else PolicyChains).of_arrays(named)

    splits, policies = document["shape"]
    return Predicted(tally, [[chains(f"{split}.{policy}.") for policy in range(policies)] for split in range(splits)])
