"""Means and spreads over members, for the series of a run."""

import torch
from torch import Tensor

from ensf_lr.diagnostics import columns
from ensf_lr.diagnostics.series import Series
from ensf_lr.runtime.shard import Shard


def mean_and_spread(members: Tensor, shard: Shard) -> tuple[Tensor, Tensor]:
    """Return those of `(members, cycles, ·)` values, summed in float64."""
    means, spreads = (members.new_empty(members.shape[1:]) for _ in range(2))
    if not columns.ran_natively("moments", members, shard, means, spreads):
        for part in columns.pieces(members, shard):
            values = members[..., part].double()
            means[:, part] = mean = shard.mean(values)
            spreads[:, part] = root(shard.variance(values - mean))
    return means, spreads


def moments(name: str, members: Tensor, shard: Shard) -> Series:
    means, spreads = mean_and_spread(members, shard)
    return {f"{name}_mean": means, f"{name}_spread": spreads}


def stacked(tensors: list[Tensor]) -> Tensor:
    return tensors[0][None] if len(tensors) == 1 else torch.stack(tensors)


def masked_mean(values: Tensor, mask: Tensor) -> Tensor:
    """Average each row where `mask` holds."""
    return ratio(torch.where(mask, values, 0.0).sum(1), mask.sum(1))


def ratio(sums: Tensor, counts: Tensor) -> Tensor:
    """A count of zero gives NaN, but no NaN gradient."""
    return (sums / counts.clamp(min=1)).masked_fill(counts == 0, torch.nan)


def root(values: Tensor) -> Tensor:
    """A square root whose gradient is zero at zero and at NaN."""
    if not values.requires_grad:
        return values.sqrt()
    positive = values > 0
    return torch.where(positive, torch.where(positive, values, 1.0).sqrt(), values.detach())
