"""The ensemble during a serial analysis, and the regression that updates it."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ensf_lr.filters.serial.passes import Pass
from ensf_lr.filters.serial.shrinkage import Shrinkage
from ensf_lr.runtime import memory
from ensf_lr.runtime.shard import Shard

_PARAMETER_BLOCK = 256


class WorkingState:
    """A `(state, members)` copy of the ensemble that passes update in place.

    Args:
        unplaced: The components that every localized observation updates, if there are any.
    """

    def __init__(self, ensemble: Tensor, shard: Shard, unplaced: Tensor | None) -> None:
        self.values = ensemble.T.clone(memory_format=torch.contiguous_format)
        self.shard = shard
        self.members = shard.count(ensemble)
        self.unplaced = unplaced

    def mean(self, rows: Tensor) -> Tensor:
        return self.shard.sum(rows.sum(-1, keepdim=True)) / self.members

    def spread(self, anomalies: Tensor) -> Tensor:
        total = self.shard.sum(anomalies.square().sum(-1, keepdim=True))
        return (total / (self.members - 1)).sqrt()

    def read(self, reads: Tensor) -> Tensor:
        return self.values.index_select(0, reads.flatten()).unflatten(0, reads.shape)

    def widen(self, batch: Pass, factors: Tensor, cap: Tensor, along: Tensor | None) -> None:
        """Widen component k by 1 + (λ − 1) ρ_k, but not beyond its `cap`.

        A component without a position takes the mean of ρ over the state. Otherwise a parameter
        would stay sure of the wrong value that set off the guard.

        Args:
            along: Standardised scalars. If given, ρ_k is multiplied by |corr(x_k, u)|.
        """
        excess = (factors - 1).to(self.values.dtype)[..., None]
        for part, reach, weights, anomalies in self._neighbourhoods(batch):
            if along is not None:
                products = self.shard.sum(anomalies.bmm(along[part, :, None].to(anomalies.dtype)))
                correlations = products / ((self.members - 1) * self.spread(anomalies))
                weights = weights * correlations.abs().nan_to_num(0.0, 0.0)
            self._widen_by(excess[part] * weights, reach, anomalies, cap)
        if batch.weights is not None and self.unplaced is not None:
            shares = batch.weights.sum(1, keepdim=True) / len(self.values)
            rows = self.values[self.unplaced][None]
            growth = (1 + excess * shares).prod(0) - 1
            self._widen_by(growth, self.unplaced[None], rows - self.mean(rows), cap)

    def _widen_by(
        self, excess: Tensor, reach: Tensor | None, anomalies: Tensor, cap: Tensor
    ) -> None:
        limit = (cap if reach is None else cap[reach])[..., None]
        room = (limit / self.spread(anomalies) - 1).nan_to_num(0.0).clamp(min=0)
        self._add(reach, anomalies * torch.minimum(excess, room))

    def regress(
        self, batch: Pass, standardised: Tensor, increments: Tensor, shrinkage: Shrinkage | None
    ) -> None:
        """Add ρ_k cov(x_k, u) Δu to component k, for `(batch, members)` scalars u of variance 1."""
        predictors = (standardised / (self.members - 1)).to(self.values.dtype)
        increments = increments.to(self.values.dtype)
        for part, reach, weights, anomalies in self._neighbourhoods(batch):
            slopes = self.shard.sum(anomalies.bmm(predictors[part, :, None]))
            if shrinkage is not None:
                slopes = slopes * shrinkage.factors(slopes, self.spread(anomalies), reach)
            self._add(reach, slopes * weights * increments[part, None])
        if batch.reach is not None and self.unplaced is not None:
            for block in zip(
                predictors.split(_PARAMETER_BLOCK), increments.split(_PARAMETER_BLOCK), strict=True
            ):
                self._regress_unplaced(self.unplaced, *block)

    def _regress_unplaced(self, unplaced: Tensor, predictors: Tensor, increments: Tensor) -> None:
        # All observations of a pass share these components, so each must see the others' updates:
        # slope_b = u_b · (θ + Σ_{a<b} slope_a Δu_a), a triangular system.
        rows = self.values[unplaced]
        direct = self.shard.sum(predictors @ (rows - self.mean(rows)).T)
        coupling = self.shard.sum(predictors @ increments.T)
        slopes = torch.linalg.solve_triangular(
            -coupling.double(), direct.double(), upper=False, unitriangular=True
        )
        self.values.index_add_(0, unplaced, slopes.T.to(rows.dtype) @ increments)

    def _neighbourhoods(
        self, batch: Pass
    ) -> Iterator[tuple[slice, Tensor | None, Tensor | float, Tensor]]:
        """Yield observations, their reach and taper, and `(batch, width, members)` anomalies."""
        if batch.reach is None or batch.weights is None:
            yield slice(None), None, 1.0, (self.values - self.mean(self.values))[None]
            return
        count, width = batch.reach.shape
        for part in memory.pieces(count, width * self.members, self.values.device):
            reach = batch.reach[part]
            rows = self.values.index_select(0, reach.flatten()).unflatten(0, reach.shape)
            yield part, reach, batch.weights[part], rows.sub_(self.mean(rows))

    def _add(self, reach: Tensor | None, changes: Tensor) -> None:
        if reach is None:
            self.values += changes[0]
        else:
            self.values.index_add_(0, reach.flatten().long(), changes.flatten(0, 1))
