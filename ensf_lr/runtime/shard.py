"""The collectives of an ensemble whose members are spread over processes."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise

import torch
import torch.distributed as dist
from torch import Tensor

from ensf_lr.runtime.rank_errors import RankLost as RankLost
from ensf_lr.runtime.rank_errors import on_all_ranks

Moments = Callable[[], tuple[Tensor, Tensor]]

# Up to this many elements, the time of a collective is that of its round trips.
_SMALL_EXCHANGE = 2**14


@contextmanager
def losing_ranks() -> Iterator[None]:
    """Name the failure of an exchange for what it is."""
    try:
        yield
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:
        cause = str(error).partition("\n")[0][:300]
        raise RankLost(f"another rank has stopped or does not answer ({cause})") from error


class Shard:
    """The members held by this process. This base class holds them all.

    Filters take every statistic across members through it, so each is written once.
    """

    rank = 0
    ranks = 1

    def sum(self, partial: Tensor) -> Tensor:
        """Add a tensor over the ranks."""
        return partial

    def max(self, partial: Tensor) -> Tensor:
        """Take the elementwise maximum over the ranks."""
        return partial

    def count(self, local: Tensor) -> int:
        """Return the number of members on all ranks."""
        return len(local)

    def any(self, condition: bool) -> bool:
        """Return whether `condition` holds on some rank."""
        return condition

    def from_first(self, compute: Callable[[], Tensor], like: Tensor) -> Tensor:
        """Return on every rank what rank 0 computes, which must have the shape of `like`.

        For what ranks must agree on to the last bit, though their processors round differently.
        """
        if self.ranks == 1:
            return compute()
        device = getattr(self, "device", like.device)
        with on_all_ranks(self, device):
            value = compute() if self.rank == 0 else torch.zeros_like(like)
        return self.sum(value.to(device)).to(like.device)

    def take(self, members: int) -> slice:
        """Return this rank's part of an ensemble of `members` members."""
        return slice(members * self.rank // self.ranks, members * (self.rank + 1) // self.ranks)

    def all_members(self, local: Tensor) -> Tensor:
        """Return the members of all ranks, in their order."""
        return local

    def to_regions(self, local: Tensor, regions: Sequence[Tensor]) -> Tensor:
        """Trade this rank's members of all columns for all members of `regions[rank]`."""
        return local[:, regions[0]]

    def to_members(self, region: Tensor, regions: Sequence[Tensor]) -> Tensor:
        """Undo `to_regions`. The regions must cover the columns."""
        return torch.empty_like(region).index_copy_(1, regions[0], region)

    def common(self, generator: torch.Generator | None) -> torch.Generator | None:
        """Return a generator that draws on every rank what rank 0's would."""
        return generator

    def mean(self, local: Tensor) -> Tensor:
        """Average over members, which run along the first axis."""
        return local.mean(0)

    def anomalies(self, local: Tensor) -> Tensor:
        return local - self.mean(local)

    def covariance(self, left: Tensor, right: Tensor) -> Tensor:
        """Return the sample covariance of two `(members, ·)` tensors of anomalies."""
        return self.sum(left.T @ right) / (self.count(left) - 1)

    def variance(self, anomalies: Tensor) -> Tensor:
        return self.sum(anomalies.square().sum(0)) / (self.count(anomalies) - 1)

    def moments(self, local: Tensor, first: int) -> Moments:
        """Start one exchange of the mean, and of the covariance of the `first` columns with all.

        Returns:
            A function that waits for the two. Work done before calling it hides the exchange.
        """
        mean = local.mean(0)
        anomalies = local - mean
        products = anomalies[:, :first].T @ anomalies
        return self._pooled(len(local), mean, products)

    def _pooled(self, members: int, mean: Tensor, products: Tensor) -> Moments:
        return lambda: (mean, products / (members - 1))


WHOLE = Shard()


class DistributedShard(Shard):
    """One rank of the default `torch.distributed` group, which must be initialised.

    Args:
        members: The number of members on all ranks together.
        device: Where this rank's tensors live.

    Attributes:
        bytes_exchanged: The size of all the tensors that this rank has contributed.
    """

    def __init__(self, members: int, device: torch.device | str = "cpu") -> None:
        self.rank, self.ranks = dist.get_rank(), dist.get_world_size()
        self.members = members
        self.device = torch.device(device)
        self.bytes_exchanged = 0

    def sum(self, partial: Tensor) -> Tensor:
        return self._start(partial, dist.ReduceOp.SUM)()

    def max(self, partial: Tensor) -> Tensor:
        return self._start(partial, dist.ReduceOp.MAX)()

    def count(self, local: Tensor) -> int:
        return self.members

    def any(self, condition: bool) -> bool:
        return bool(self.max(torch.tensor([int(condition)], device=self.device)))

    def mean(self, local: Tensor) -> Tensor:
        return self.sum(local.sum(0)) / self.members

    def all_members(self, local: Tensor) -> Tensor:
        width = local.shape[1]
        sent = local.expand(self.ranks, -1, -1).flatten()
        sizes = [local.numel()] * self.ranks, [count * width for count in self._counts]
        return self._exchange(sent, *sizes).view(self.members, width)

    def to_regions(self, local: Tensor, regions: Sequence[Tensor]) -> Tensor:
        sent, width = local.new_empty(local.numel()), len(regions[self.rank])
        sizes = [len(local) * len(columns) for columns in regions]
        for block, columns in zip(sent.split(sizes), regions, strict=True):
            torch.index_select(local, 1, columns, out=block.view(len(local), len(columns)))
        received = self._exchange(sent, sizes, [count * width for count in self._counts])
        return received.view(self.members, width)

    def to_members(self, region: Tensor, regions: Sequence[Tensor]) -> Tensor:
        own = self._counts[self.rank]
        sizes = [own * len(columns) for columns in regions]
        sent = [count * region.shape[1] for count in self._counts]
        received = self._exchange(region.flatten(), sent, sizes)
        local = region.new_empty(own, sum(map(len, regions)))
        for block, columns in zip(received.split(sizes), regions, strict=True):
            local.index_copy_(1, columns, block.view(own, len(columns)))
        return local

    def common(self, generator: torch.Generator | None) -> torch.Generator:
        if generator is None:  # The global generator must stay different on each rank.
            generator = torch.Generator(self.device).manual_seed(int(torch.randint(2**62, ())))
        state = generator.get_state().to(self.device) * (self.rank == 0)
        first = self.max(state).cpu()
        return generator if self.rank == 0 else torch.Generator(generator.device).set_state(first)

    @property
    def _counts(self) -> list[int]:
        """The number of members of each rank."""
        ends = [self.members * rank // self.ranks for rank in range(self.ranks + 1)]
        return [end - start for start, end in pairwise(ends)]

    def _exchange(self, sent: Tensor, sent_sizes: list[int], received_sizes: list[int]) -> Tensor:
        """Send consecutive parts of a vector to the ranks, and join what they send here."""
        self.bytes_exchanged += (len(sent) - sent_sizes[self.rank]) * sent.element_size()
        received = sent.new_empty(sum(received_sizes))
        with losing_ranks():
            dist.all_to_all_single(received, sent.contiguous(), received_sizes, sent_sizes)
        return received

    def _pooled(self, members: int, mean: Tensor, products: Tensor) -> Moments:
        # Each rank's mean and count travel in rows of their own, so that nothing cancels.
        own = mean.new_zeros(2, self.ranks, len(mean))
        own[0, self.rank], own[1, self.rank] = mean, members
        total = self._start(torch.cat([own.flatten(0, 1), products]), dist.ReduceOp.SUM)

        def finish() -> tuple[Tensor, Tensor]:
            means, counts, within = total().split([self.ranks, self.ranks, len(products)])
            mean = (means * counts).sum(0) / self.members
            between = (counts * (means - mean))[:, : len(products)].T @ (means - mean)
            return mean, (within + between) / (self.members - 1)

        return finish

    def _start(self, partial: Tensor, operation: "dist.ReduceOp.RedOpType") -> Callable[[], Tensor]:
        """Begin a reduction, and return the function that waits for it."""
        self.bytes_exchanged += partial.numel() * partial.element_size()
        if self.ranks * partial.numel() > _SMALL_EXCHANGE:
            parts = partial[None].clone(memory_format=torch.contiguous_format)
            work = dist.all_reduce(parts, operation, async_op=True)
        else:  # One round, in which each rank tells every other; gloo's all_reduce takes several.
            copies = torch.stack([partial] * self.ranks).contiguous()
            parts = torch.empty_like(copies)
            work = dist.all_to_all_single(parts, copies, async_op=True)

        def finish() -> Tensor:
            with losing_ranks():
                work.wait()
            if operation == dist.ReduceOp.MAX:
                return parts.amax(0)
            return parts.sum(0, dtype=parts.dtype)

        return finish


def leave_group() -> None:
    """End this process's part in the default group."""
    # In torch 2.6 gloo's threads need the GIL to free the last exchange, and the destructor holds
    # it while it waits for them. A pause lets them finish first.
    time.sleep(0.2)
    dist.destroy_process_group()
