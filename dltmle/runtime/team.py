"""The processes that share a job: one, or the ranks that torchrun started."""

from __future__ import annotations

import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from dltmle import errors
from dltmle.errors import InputError, LostRankError, OptionError

Scalar = TypeVar("Scalar", bound=np.generic)


@dataclass(frozen=True)
class Team:
    rank: int = 0
    size: int = 1
    device: str = "cpu"

    @staticmethod
    def join(device: str) -> Team:
        """The ranks that torchrun started, over gloo on CPUs and NCCL on GPUs."""
        if int(os.environ.get("WORLD_SIZE", "1")) == 1 or "RANK" not in os.environ:
            return Team()
        import atexit

        import torch
        import torch.distributed as dist

        if not dist.is_initialized():
            if device != "cpu":
                torch.cuda.set_device(device)
            dist.init_process_group("gloo" if device == "cpu" else "nccl")
            atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
        return Team(dist.get_rank(), dist.get_world_size(), device)

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def sum_tensor(self, tensor: Any, operation: str = "SUM") -> None:
        if self.size == 1:
            return
        import torch.distributed as dist

        try:
            dist.all_reduce(tensor, getattr(dist.ReduceOp, operation))
        except RuntimeError as error:
            raise LostRankError(
                f"Rank {self.rank} lost touch with another rank. Run the same command again to resume from --out."
            ) from error

    def sum(self, array: NDArray[Scalar], operation: str = "SUM") -> NDArray[Scalar]:
        """The array reduced over all ranks. It may be overwritten."""
        if self.size == 1:
            return array
        import torch

        tensor = torch.from_numpy(np.ascontiguousarray(array)).to(self.device)
        self.sum_tensor(tensor, operation)
        return tensor.cpu().numpy()

    def _spread(self, content: bytes) -> bytes:
        size = int(self.sum(np.array([len(content)]))[0])
        return bytes(self.sum(np.frombuffer(content, np.uint8).copy() if self.leads else np.zeros(size, np.uint8)))

    def from_leader(self, produce: Callable[[], bytes]) -> bytes:
        """What rank 0 produces, or its refusal, on every rank. The others need not see its disk."""
        if self.size == 1:
            return produce()
        content, refusal = b"", b""
        if self.leads:
            try:
                content = produce()
            except InputError as error:
                refusal = f"{type(error).__name__} {error}".encode()
        if refusal := self._spread(refusal):
            kind, _, message = refusal.decode().partition(" ")
            raise getattr(errors, kind)(message)
        return self._spread(content)

    def agree(self, what: str, value: Any) -> None:
        own = json.dumps(value, sort_keys=True).encode()
        if self.sum(np.array([int(self.from_leader(lambda: own) != own)]))[0]:
            raise OptionError(
                f"The ranks were given different {what}. Start every one with the same command and files."
            )
