"""The processes that share a job: one, or the ranks that torchrun started."""

from __future__ import annotations

import functools
import itertools
import json
import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from dltmle.errors import InputError, LostRankError, OptionError

Scalar = TypeVar("Scalar", bound=np.generic)
Value = TypeVar("Value")
# A rank may wait while another fits a whole fold. One that dies closes its connections, which is noticed at once.
_LONGEST_WAIT = timedelta(days=1)
# NCCL cannot tell a slow rank from a dead one. So ranks first meet over gloo, and then a sum has no reason to take long.
_LONGEST_SUM = timedelta(minutes=5)


@functools.cache
def _group(ranks: range, backend: str) -> Any:
    """Every rank must ask for the same groups in the same order, even for those that it is not in."""
    import torch.distributed as dist

    if backend == "gloo":
        return dist.new_group(list(ranks), _LONGEST_WAIT, backend)
    # A failure is then raised where the sum is waited for. By default a watchdog would end the process without a word of ours.
    os.environ.update(TORCH_NCCL_BLOCKING_WAIT="1", TORCH_NCCL_ASYNC_ERROR_HANDLING="0")
    return dist.new_group(list(ranks), _LONGEST_SUM, backend)


def given_rank() -> int | None:
    """If torchrun started this process as one of several."""
    is_one_of_several = int(os.environ.get("WORLD_SIZE", "1")) != 1 and "RANK" in os.environ
    return int(os.environ["RANK"]) if is_one_of_several else None


@dataclass(frozen=True)
class Team:
    rank: int = 0
    size: int = 1
    device: str = "cpu"
    first: int = 0  # the number that torchrun gave to this team's rank 0

    @staticmethod
    def join() -> Team:
        """The ranks that torchrun started."""
        if given_rank() is None:
            return Team()
        import atexit

        import torch.distributed as dist

        if not dist.is_initialized():
            dist.init_process_group("gloo", timeout=_LONGEST_WAIT)
            atexit.register(lambda: dist.destroy_process_group() if dist.is_initialized() else None)
        team = Team(dist.get_rank(), dist.get_world_size())
        team._connect(range(team.size))
        return team

    def on(self, device: str) -> Team:
        """The same ranks, whose tensors go over NCCL if this is a GPU. Everything else goes over gloo."""
        if self.size > 1 and device != "cpu":
            import torch

            torch.cuda.set_device(device)
        team = replace(self, device=device)
        team._connect(range(team.size))
        return team

    def _connect(self, ranks: range) -> None:
        with self._in_touch():
            for backend in ["gloo", "nccl"][: 1 + (self.device != "cpu")] if len(ranks) > 1 else ():
                _group(ranks, backend)

    def _group(self, backend: str = "gloo") -> Any:
        return _group(range(self.first, self.first + self.size), backend)

    @contextmanager
    def _in_touch(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise LostRankError(
                f"Rank {self.first + self.rank} lost touch with another rank. Run the same command again. With --out, it goes on from what was finished."
            ) from error

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def owner(self, item: int, items: int) -> int:
        """Each rank has an even run of the items."""
        return item * self.size // items

    def share(self, items: int) -> range:
        """The items whose `owner` is this rank."""
        return range(-(-items * self.rank // self.size), -(-items * (self.rank + 1) // self.size))

    def split(self, parts: int) -> tuple[int, Team]:
        """The team that torchrun started, cut into even teams: which of them this rank is in, and that team."""
        teams = [range(part * self.size // parts, (part + 1) * self.size // parts) for part in range(parts)]
        for ranks in teams:
            self._connect(ranks)
        own = next(ranks for ranks in teams if self.rank in ranks)
        return teams.index(own), Team(self.rank - own.start, len(own), self.device, own.start)

    def sum_tensor(self, tensor: Any, operation: str = "SUM") -> None:
        if self.size == 1:
            return
        import torch.distributed as dist

        over_nccl = tensor.is_cuda and self.device != "cpu"
        with self._in_touch():
            if over_nccl:
                dist.barrier(self._group())
            dist.all_reduce(tensor, getattr(dist.ReduceOp, operation), self._group("nccl" if over_nccl else "gloo"))

    def sum(self, array: NDArray[Scalar], operation: str = "SUM") -> NDArray[Scalar]:
        """The array reduced over all ranks. It may be overwritten."""
        if self.size == 1:
            return array
        import torch

        tensor = torch.from_numpy(np.ascontiguousarray(array))
        self.sum_tensor(tensor, operation)
        return tensor.numpy()

    def gathered(self, value: Value) -> list[Value]:
        """Every rank's value, on every rank."""
        if self.size == 1:
            return [value]
        import torch.distributed as dist

        values = [value] * self.size
        with self._in_touch():
            dist.all_gather_object(values, value, self._group())
        return values

    def bytes_of(self, rank: int, content: Any) -> memoryview:
        """That rank's bytes, on every rank. What the others give is not read."""
        import torch
        import torch.distributed as dist

        size = self.gathered(len(content))[rank]
        array = np.require(content, np.uint8, "W") if rank == self.rank else np.empty(size, np.uint8)
        with self._in_touch():
            dist.broadcast(torch.from_numpy(array), self.first + rank, self._group())
        return array.data

    def exchanged(self, parcels: Sequence[Sequence[Any]]) -> list[list[memoryview]]:
        """Each rank gives the strings of bytes that it has for each, and gets those that each had for it."""
        import torch
        import torch.distributed as dist

        sent = [[len(piece) for piece in parcel] for parcel in parcels]
        coming = [sizes[self.rank] for sizes in self.gathered(sent)]
        outgoing = np.frombuffer(bytearray().join(itertools.chain(*parcels)), np.uint8)
        ends = np.cumsum([0, *itertools.chain(*coming)])
        incoming = np.empty(ends[-1], np.uint8)
        with self._in_touch():
            tensors = torch.from_numpy(incoming), torch.from_numpy(outgoing)
            dist.all_to_all_single(*tensors, [*map(sum, coming)], [*map(sum, sent)], self._group())
        pieces = (incoming[start:end].data for start, end in itertools.pairwise(ends))
        return [[next(pieces) for _ in sizes] for sizes in coming]

    @contextmanager
    def refusing_together(self) -> Iterator[None]:
        """If any rank refuses its input in here, every rank raises the refusal of the first that did."""
        own = None
        try:
            yield
        except InputError as refusal:
            own = refusal
        if first := next(filter(None, self.gathered(own)), None):
            raise first

    def from_leader(self, produce: Callable[[], Value]) -> Value:
        """What rank 0 produces, or its refusal, on every rank. The others need not see its disk."""
        with self.refusing_together():
            produced = [produce()] if self.leads else []
        return self.gathered(produced)[0][0]

    def agree(self, what: str, value: Any) -> None:
        if len(set(self.gathered(json.dumps(value, sort_keys=True, default=str)))) > 1:
            raise OptionError(
                f"The ranks were given different {what}. Start every one with the same command and files."
            )
