"""Tapered regressions in time and memory linear in the state: one small system for each tile."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ensf_lr.filters.base import Problem
from ensf_lr.filters.localization.reach import Reach
from ensf_lr.filters.localization.tiles import Tiles, Tiling, one_tile, plan_tiles
from ensf_lr.filters.regression import require_covariances
from ensf_lr.runtime import progress

# Up to these sizes, one system for the whole state costs no more than many small ones.
_FEW_PREDICTORS, _FEW_WEIGHTS = 256, 2**19
_SMALLEST_TILE = 64

# Takes (tiles, width, width) tapered covariances and the (tiles, width) indices of their
# predictors. Returns the (tiles, width, members) solutions.
Solver = Callable[[Tensor, Tensor], Tensor]


class LocalRegression(NamedTuple):
    """Δx = (ρ ∘ P_xo) w, where each tile finds w from ρ ∘ P_oo of the predictors that it sees.

    Attributes:
        tapers: For each batch, ρ among a tile's predictors; zero on padding.
        owned: For each batch, whether the tile is the nearest to that predictor. Components without
            a position take each predictor's w from there.
    """

    tiling: Tiling
    tapers: list[Tensor]
    owned: list[Tensor]

    def increments(self, problem: Problem, predictors: Tensor, solve: Solver) -> Tensor:
        """Return the ensemble's increments, given the predictors' `(members, k)` anomalies."""
        ensemble, shard = problem.ensemble, problem.shard
        scaled = predictors.T * (shard.count(ensemble) - 1) ** -0.5
        anomalies = shard.anomalies(ensemble).T
        increments, spread_over_all = torch.zeros_like(anomalies), []

        def covariance(columns: Tensor, local: Tensor) -> Tensor:
            targets = anomalies[columns].double() * (shard.count(ensemble) - 1) ** -0.5
            return shard.sum(targets @ local.mT)

        unplaced = self.tiling.unplaced_columns(ensemble, problem.copies)
        for k, tiles in enumerate(progress.counted(self.tiling.batches)):
            local, columns = scaled[tiles.observations], tiles.columns(ensemble, problem.copies)
            solution = solve(shard.sum(local @ local.mT) * self.tapers[k], tiles.observations)
            cross = covariance(columns, local).unflatten(1, (tiles.weights.shape[1], -1))
            tapered = (cross * tiles.weights[:, :, None]).flatten(1, 2)
            increments[columns] = (tapered @ solution).to(ensemble.dtype)
            if len(unplaced):
                share = covariance(unplaced, local) * self.owned[k][:, None]
                spread_over_all.append((share @ solution).sum(0))
        if spread_over_all:
            increments[unplaced] = torch.stack(spread_over_all).sum(0).to(ensemble.dtype)
        return increments.T


def plan_regression(reach: Reach, problem: Problem, whole: bool = False) -> LocalRegression:
    """Lay out the regression from the observations of `reach`.

    Args:
        whole: Solve one system whatever the size.
    """
    device, (count, dim) = problem.ensemble.device, reach.shape
    small = count <= _FEW_PREDICTORS and count * dim <= _FEW_WEIGHTS
    # The cost for each component is least when a tile is about as wide as the taper's radius.
    size = max(_SMALLEST_TILE, 2 ** int(np.log2(reach.typical / 2)))
    if whole or small or 2 * size >= dim - len(reach.unplaced):
        require_covariances(count, count + dim * problem.copies, device)
        taper = torch.from_numpy(reach.among(np.arange(count))[None]).to(device)
        return LocalRegression(one_tile(reach, torch.float64, device), [taper], [])
    members = problem.shard.count(problem.ensemble)
    tiling = plan_tiles(reach, size, members, torch.float64, device, square=True)
    tapers = [_taper_among(reach, tiles) for tiles in tiling.batches]
    return LocalRegression(tiling, tapers, _owned(tiling, count) if len(reach.unplaced) else [])


def _taper_among(reach: Reach, tiles: Tiles) -> Tensor:
    taper = torch.from_numpy(reach.among(tiles.observations.cpu().numpy())).to(tiles.weights)
    listed = tiles.weights.any(1)
    return taper.mul_(listed[:, None]).mul_(listed[:, :, None])


def _owned(tiling: Tiling, count: int) -> list[Tensor]:
    listed = torch.cat([tiles.observations.flatten() for tiles in tiling.batches]).cpu().numpy()
    strength = torch.cat([tiles.weights.sum(1).flatten() for tiles in tiling.batches]).cpu().numpy()
    order = np.lexsort([strength, listed])
    strongest = order[np.diff(listed[order], append=count) > 0]
    owned = np.zeros(len(listed), dtype=bool)
    owned[strongest] = strength[strongest] > 0
    shapes = [tiles.observations.shape for tiles in tiling.batches]
    parts = torch.from_numpy(owned).to(tiling.unplaced.device).split([s.numel() for s in shapes])
    return [part.view(shape) for part, shape in zip(parts, shapes, strict=True)]
