"""Taper weights as dense blocks: tiles of neighbouring components that share their observations."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ensf_lr.filters.localization.reach import Reach
from ensf_lr.filters.localization.search import Groups
from ensf_lr.runtime import memory

_TILE = 32
_ONE_TILE = 64  # A state this small is not worth splitting.


class Tiles(NamedTuple):
    """A batch of tiles.

    Attributes:
        components: `(tiles, size, depth)`. The last axis runs over components that share their
            weights, and may repeat one.
        observations: `(tiles, width)`: all that any component of the tile sees, then padding.
        weights: `(tiles, size, width)`: the taper, zero on padding.
        most_seen: The largest number of observations that one component sees.
    """

    components: Tensor
    observations: Tensor
    weights: Tensor
    most_seen: int

    def columns(self, ensemble: Tensor, copies: int) -> Tensor:
        """Return the components of each copy of the state, as `(tiles, size × depth × copies)`."""
        columns = self.components
        if copies > 1:
            dim = ensemble.shape[1] // copies
            columns = torch.cat([columns + copy * dim for copy in range(copies)], -1)
        return columns.flatten(1)


class Tiling(NamedTuple):
    """Batches of bounded size, and the components that they leave out for want of a position."""

    batches: list[Tiles]
    unplaced: Tensor

    def unplaced_columns(self, ensemble: Tensor, copies: int) -> Tensor:
        dim = ensemble.shape[1] // copies
        return torch.cat([self.unplaced + copy * dim for copy in range(copies)])


def small_tiles(reach: Reach, members: int, like: Tensor) -> Tiling:
    """Return the tiling for work that is done component by component. It is kept with `reach`."""

    def build() -> Tiling:
        if reach.shape[1] <= _ONE_TILE:
            return one_tile(reach, like.dtype, like.device)
        return plan_tiles(reach, _TILE, members, like.dtype, like.device)

    return reach.keep(("tiles", members, like.dtype, like.device), build)


def one_tile(reach: Reach, dtype: torch.dtype, device: torch.device) -> Tiling:
    """Return the whole taper as one tile, with every observation and component in its order."""
    size, dim = reach.shape
    weights = reach.rows(np.arange(size)).toarray().T
    weights[reach.unplaced] = 1
    components = torch.arange(dim, device=device)
    tile = Tiles(
        components.view(1, dim, 1),
        torch.arange(size, device=device)[None],
        torch.from_numpy(np.ascontiguousarray(weights[None])).to(device, dtype),
        max(1, int(np.count_nonzero(weights, axis=1).max())),
    )
    return Tiling([tile], components[:0])


def plan_tiles(
    reach: Reach,
    size: int,
    members: int,
    dtype: torch.dtype,
    device: torch.device,
    square: bool = False,
) -> Tiling:
    """Return tiles of `size` locations, without those that see nothing.

    Args:
        square: Whether the batches must leave room for a `(width, width)` matrix a tile.
    """
    order = reach.in_spatial_order()
    locations = _padded(reach.groups, order)
    entries = reach.shape[0] * reach.typical // locations.shape[1]
    _require(2 * entries * (4 + dtype.itemsize), torch.device("cpu"))
    taper = reach.by_group(np.arange(reach.shape[0]), f"f{dtype.itemsize}").T.tocsr()[order]
    starts = np.append(np.arange(0, len(locations), size), len(locations))
    marks = np.ones(taper.nnz, dtype=bool), taper.indices.copy(), taper.indptr[starts]
    seen = sparse.csr_array(marks, (len(starts) - 1, reach.shape[0]))
    seen.sum_duplicates()
    widths, sizes = np.diff(seen.indptr).astype(int), np.diff(starts)
    _require(float(widths @ (sizes + 2.0 * square * widths)) * dtype.itemsize, device)

    def batch(tiles: np.ndarray) -> Tiles:
        rows = starts[tiles, None] + np.arange(sizes[tiles[0]])
        lists, part = seen[tiles].tocoo(), taper[rows.ravel()].tocoo()
        first = widths[tiles].cumsum() - widths[tiles]
        observations = np.zeros((len(tiles), widths[tiles].max()), dtype=int)
        observations[lists.row, np.arange(lists.nnz) - first[lists.row]] = lists.col
        tile = (part.row // rows.shape[1]).astype(int)
        slot = ((lists.row.astype(int) << 32) + lists.col).searchsorted((tile << 32) + part.col)
        weights = np.zeros((rows.size, observations.shape[1]), dtype=taper.dtype)
        weights[part.row, slot - first[tile]] = part.data
        arrays = locations[rows].astype(int), observations, weights.reshape(*rows.shape, -1)
        components, listed, table = (torch.from_numpy(array).to(device) for array in arrays)
        return Tiles(components, listed, table, int(np.bincount(part.row).max()))

    # Tiles of like width go together, so that a cluster of observations pads no other tile.
    kinds = np.where(sizes == size, np.log2(widths.clip(1) / widths.max(initial=1)) // -1, -1)
    batches = []
    for kind in np.unique(kinds[widths > 0]):
        tiles = np.flatnonzero((kinds == kind) & (widths > 0))
        width = int(widths[tiles].max())
        rows = max(2 * size * locations.shape[1], width)
        each = max(rows * members, 2 * size * locations.shape[1] * width, square * width * width)
        batches += [batch(tiles[part]) for part in memory.pieces(len(tiles), each, device)]
    return Tiling(batches, torch.from_numpy(reach.unplaced).to(device))


def _padded(groups: Groups, order: np.ndarray) -> np.ndarray:
    """Return the `(groups, depth)` components. A shallow group repeats its last one."""
    depth = np.arange(groups.sizes.max(initial=1), dtype=np.int32)
    first, last = groups.starts[order, None], groups.starts[order + 1, None] - 1
    return groups.cells[np.minimum(first + depth, last)]


def _require(size: float, device: torch.device) -> None:
    advice = "lower half_width, or use SerialEnSFLR"
    memory.require(size, device, "the table of localization weights", advice)
