"""The local ensemble transform Kalman filter."""

import math

import torch
from torch import Tensor

from ensf_lr.filters.base import Problem, Tile, Update
from ensf_lr.filters.kalman import chebyshev
from ensf_lr.filters.kalman.etkf import ETKF, global_update
from ensf_lr.filters.kalman.transform import transform, transform_by_gram, whitened_departures
from ensf_lr.filters.localization.localization import Localization, checked_localization
from ensf_lr.filters.localization.reach import Reach
from ensf_lr.filters.localization.tiles import Tiles, small_tiles
from ensf_lr.runtime import memory, progress

# One small eigendecomposition costs about as much as this many polynomial terms per row of it.
_TERMS_PER_ROW = 6
_MOST_TERMS = 128


class LETKF(ETKF):
    """An `ETKF` for each component, in which R⁻¹ is tapered by the distance from that component.

    See Hunt et al. (2007), https://arxiv.org/abs/physics/0511236.

    Args:
        localization: Without one, every component sees every observation, as in the ETKF.
        rotate: See `ETKF`. All components share the rotation.
    """

    differentiable = False

    def __init__(self, *, localization: Localization | None = None, rotate: bool = False) -> None:
        super().__init__(rotate=rotate)
        self.localization = checked_localization(localization)

    @property
    def independent_only(self) -> bool:  # type: ignore[override]
        return self.localization is not None

    def _transform(self, problem: Problem) -> Update:
        if (reach := self.reach(problem)) is None:
            return super()._transform(problem)
        departures = whitened_departures(problem)
        return lambda tile: _local_update(tile, reach.within(tile.columns), *departures)


def _local_update(tile: Tile, reach: Reach, observed: Tensor, innovation: Tensor) -> Tensor:
    """Transform each location by the observations near it, in batches of neighbouring locations."""
    ensemble, copies = tile.ensemble, tile.copies
    tiling, analysis = small_tiles(reach, len(ensemble), ensemble), ensemble.clone()
    with torch.inference_mode():  # Less overhead per operation; only `analysis` outlives it.
        # The trace of a local SᵀS bounds its eigenvalues.
        squares = observed.square().sum(-1, keepdim=True)
        traces = [t.weights.double().bmm(squares[t.observations]) for t in tiling.batches]
        ranges = _read([extreme for trace in traces for extreme in trace.aminmax()])
        tolerance = torch.finfo(ensemble.dtype).eps
        for number, tiles in enumerate(progress.counted(tiling.batches)):
            least, bound = ranges[2 * number : 2 * number + 2]
            columns = tiles.columns(ensemble, copies)
            members = ensemble.T[columns].double()
            mean = members.mean(-1, keepdim=True)
            local = observed[tiles.observations], innovation[tiles.observations]
            updated = mean + _local_transform(members - mean, *local, tiles, bound, tolerance)
            if least == 0:  # A location that sees nothing keeps its members exactly.
                kept, moved = (e.view(*tiles.weights.shape[:2], -1) for e in (members, updated))
                updated = torch.where(traces[number] == 0, kept, moved).view_as(members)
            analysis.T[columns] = updated.to(ensemble.dtype)
        if len(tiling.unplaced):
            unplaced = tiling.unplaced_columns(ensemble, copies)
            analysis[:, unplaced] = global_update(ensemble[:, unplaced], observed, innovation)
    return analysis


def _read(scalars: list[Tensor]) -> list[float]:
    """Wait for the device once."""
    return torch.stack(scalars).tolist() if scalars else []


def _local_transform(
    anomalies: Tensor,
    observed: Tensor,
    innovation: Tensor,
    tiles: Tiles,
    bound: float,
    tolerance: float,
) -> Tensor:
    if not math.isfinite(bound):
        return torch.full_like(anomalies, torch.nan)  # Reported as divergence by the caller.
    weights, terms = tiles.weights.double(), chebyshev.degree(bound, tolerance)
    members = anomalies.shape[-1]
    if terms <= min(_MOST_TERMS, _TERMS_PER_ROW * min(tiles.most_seen, members)):
        return chebyshev.local_transform(anomalies, observed, innovation, weights, bound, terms)
    # The observations are too sharp for a short polynomial, so each location gets a decomposition.
    by_location = anomalies.view(*weights.shape[:2], -1, members)
    result = torch.empty_like(by_location)
    if members <= min(tiles.most_seen, chebyshev.SHARED_PRODUCTS):
        for part in memory.pieces(
            len(weights), members**2 * max(weights.shape[1:]), weights.device
        ):
            gram = chebyshev.weighted_grams(observed[part], weights[part])
            projected = (weights[part] * innovation[part, None]).bmm(observed[part])
            result[part] = transform_by_gram(by_location[part], gram, projected[..., None])
    else:
        flat = by_location.flatten(0, 1), weights.flatten(0, 1), result.flatten(0, 1)
        _transform_locations(*flat, observed, innovation, tiles.most_seen)
    return result.view_as(anomalies)


def _transform_locations(
    anomalies: Tensor,
    weights: Tensor,
    result: Tensor,
    observed: Tensor,
    innovation: Tensor,
    most_seen: int,
) -> None:
    """Transform each location by a copy of just those observations of its tile that it sees."""
    locations, device = len(weights), weights.device
    tile = torch.arange(locations, device=device)[:, None] // (locations // len(observed))
    for part in memory.pieces(locations, anomalies.shape[-1] * most_seen, device):
        strongest, seen = weights[part].topk(most_seen)
        root, where = strongest.sqrt(), (tile[part], seen)
        local = observed[where] * root[..., None], innovation[where] * root
        result[part] = transform(anomalies[part], *local)
