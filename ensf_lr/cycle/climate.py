"""The climatological spread, learnt from the run itself."""

from typing import NamedTuple

import torch
from torch import Tensor

from ensf_lr.diagnostics.moments import mean_and_spread
from ensf_lr.runtime.shard import Shard

# Every forecast is pooled at first. Later, to save time, one in eight is, with eight times the
# weight. Multiples of the golden ratio pick them, so that they sample any daily or other period.
_ALL_UNTIL, _ONE_IN, _GOLDEN = 32, 8, (5**0.5 - 1) / 2


class Climate(NamedTuple):
    """The spread of the forecast members so far, pooled, and at least that of the start.

    Pooling adds the variation of the means to the ensemble's own spread. Both follow the model's
    attractor even if the filter has lost the truth.

    Attributes:
        std: The spread of each column. An estimated parameter keeps that of its first guess, since
            only the filter moves it.
        floor: The spread of the start.
        origin: The mean of the start, without the parameters.
        sums: Of each forecast's mean distance from `origin`, and mean squared distance, in float64.
        weight: The number of cycles that `sums` stands for.
        cycles: The number of cycles so far.
    """

    std: Tensor
    floor: Tensor
    origin: Tensor
    sums: Tensor
    weight: int = 0
    cycles: int = 0

    @classmethod
    def of_start(cls, ensemble: Tensor, dim: int, shard: Shard) -> "Climate":
        mean, std = mean_and_spread(ensemble.detach(), shard)
        return cls(std, std, mean[:dim], mean.new_zeros((2, dim), dtype=torch.float64))

    def after(self, forecast: Tensor, shard: Shard) -> "Climate":
        """Return the climate with one more forecast in it."""
        share = 1 if self.cycles < _ALL_UNTIL else _ONE_IN
        if self.cycles * _GOLDEN % 1 * share >= 1:
            return self._replace(cycles=self.cycles + 1)
        dim, weight = len(self.origin), self.weight + share
        mean, spread = mean_and_spread(forecast.detach()[:, None, :dim], shard)
        distance = mean.double() - self.origin
        added = torch.cat([distance, spread.double().square().addcmul_(distance, distance)])
        sums = self.sums.add(added, alpha=share)
        first, second = sums / weight
        # fmax passes over the NaN of a variance that overflowed, or that rounding made negative.
        std = second.addcmul(first, first, value=-1).sqrt_().to(forecast.dtype)
        std = torch.cat([torch.fmax(std, self.floor[:dim]), self.floor[dim:]])
        return Climate(std, self.floor, self.origin, sums, weight, self.cycles + 1)
