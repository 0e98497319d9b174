"""The processes that share one analysis."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch

from ensf_lr.errors import InputError
from ensf_lr.runtime.gather import from_every_rank
from ensf_lr.runtime.rank_errors import on_all_ranks
from ensf_lr.runtime.shard import WHOLE, DistributedShard, Shard


class Ranks:
    """All the ranks of `torch.distributed`, which exchange on `device`; or else this one alone."""

    def __init__(self, device: torch.device | None = None) -> None:
        self._shard = WHOLE if device is None else DistributedShard(0, device)
        self._device = device or torch.device("cpu")
        self.rank, self.size = self._shard.rank, self._shard.ranks

    def share(self, count: int, rank: int | None = None) -> slice:
        """Return a rank's part of `count` things. Default: this rank's."""
        rank = self.rank if rank is None else rank
        return slice(count * rank // self.size, count * (rank + 1) // self.size)

    @contextmanager
    def together(self) -> Iterator[list[Any]]:
        """Wait for all ranks to end a block. If it fails on one, raise that error on each.

        Yields:
            A list. After the block it holds what every rank has put in it, in the ranks' order.
        """
        shared: list[Any] = []
        failure = None
        try:
            yield shared
        except Exception as error:
            if self.size == 1:
                raise
            failure = error
        every = from_every_rank(None if failure else shared) if self.size > 1 else [shared]
        if any(part is None for part in every):
            with on_all_ranks(self._shard, self._device):
                if failure:
                    raise failure
        shared[:] = [value for part in every for value in part]

    def of_members(self, members: int) -> Shard:
        """Return the shard of a filter whose ranks each hold some members."""
        if self.size > 1 and members < 2 * self.size:
            raise InputError(f"each of {self.size} ranks needs 2 members, but there are {members}")
        return DistributedShard(members, self._device) if self.size > 1 else WHOLE
