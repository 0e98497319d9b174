"""Means and spreads over members."""

import torch
from torch import Tensor

from ensf_lr.diagnostics import columns
from ensf_lr.diagnostics.series import Series
from ensf_lr.runtime.shard import WHOLE, Shard


def mean_and_variance(members: Tensor, shard: Shard = WHOLE) -> tuple[Tensor, Tensor]:
    """Return the float64 mean and sample variance of `(members, [cycles,] columns)` values.

    No float64 copy of the members is made, and ranks make two exchanges at any size.
    """
    values = members[:, None] if members.ndim == 2 else members
    mean, squares = (values.new_empty(values.shape[1:], dtype=torch.float64) for _ in range(2))
    if not columns.ran_natively("moments", values, mean=mean, sum_of_squares=squares):
        for part in columns.pieces(values):
            piece = values[..., part].double()
            mean[:, part] = centre = piece.mean(0)
            squares[:, part] = (piece - centre).square().sum(0)
    own, count = len(members), shard.count(members)
    if shard.ranks > 1:
        own_mean, mean = mean, shard.sum(mean * (own / count))
        squares = shard.sum(squares + own * (own_mean - mean).square())
    return mean.view(members.shape[1:]), squares.view(members.shape[1:]) / (count - 1)


def mean_and_spread(members: Tensor, shard: Shard) -> tuple[Tensor, Tensor]:
    """Return the mean and the standard deviation, in the members' own dtype."""
    mean, variance = mean_and_variance(members, shard)
    return mean.to(members.dtype), root(variance).to(members.dtype)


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
