"""The climatological spread, learnt from the run itself."""

from typing import NamedTuple

import torch
from torch import Tensor

from ensf_lr.runtime import memory
from ensf_lr.runtime.shard import Shard


class Climate(NamedTuple):
    """The spread of all forecast members so far, pooled, and at least that of the start.

    Pooling adds the variation of the means to the ensemble's own spread. Both follow the model's
    attractor even if the filter has lost the truth.

    Attributes:
        std: The spread of each column. That of a parameter stays its first guess's, since its
            wandering is the filter's doing.
        floor: The spread of the start.
        origin: The mean of the start, without the parameters.
        sums: Of the members' distances from `origin`, and of their squares, in float64.
        count: The number of members in `sums`.
    """

    std: Tensor
    floor: Tensor
    origin: Tensor
    sums: Tensor
    count: int

    @classmethod
    def of_start(cls, ensemble: Tensor, dim: int, shard: Shard) -> "Climate":
        ensemble = ensemble.detach()
        mean = shard.mean(ensemble)
        std = shard.variance(ensemble - mean).sqrt()
        return cls(std, std, mean[:dim], mean.new_zeros((2, dim), dtype=torch.float64), 0)

    def after(self, forecast: Tensor, shard: Shard) -> "Climate":
        dim, members = len(self.origin), shard.count(forecast)
        forecast, added = forecast.detach(), torch.empty_like(self.sums)
        for part in memory.pieces(dim, len(forecast), forecast.device):
            distances = forecast[:, part] - self.origin[part]
            added[:, part] = torch.stack([distances.sum(0), distances.square_().sum(0)])
        sums, count = self.sums + shard.sum(added), self.count + members
        mean, square = sums / count
        # fmax passes over the NaN of a variance that overflowed, or that rounding made negative.
        std = torch.fmax(square.addcmul(mean, mean, value=-1).sqrt_(), self.floor[:dim])
        std = std.to(forecast.dtype)
        if dim < len(self.floor):
            std = torch.cat([std, self.floor[dim:]])
        return Climate(std, self.floor, self.origin, sums, count)
