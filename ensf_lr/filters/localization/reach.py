"""The taper between observations and components, which every localized filter works from."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ensf_lr.errors import InputError
from ensf_lr.filters.localization.localization import Localization
from ensf_lr.filters.localization.spatial_index import SpatialIndex, spread_over
from ensf_lr.geometry.neighbours import runs
from ensf_lr.observations.model import ObservationModel

T = TypeVar("T")

_PAIRS_AT_ONCE = 2**16
_FEW_PAIRS = 2**14


class ObservationTypes(NamedTuple):
    """How each type of observation is localized. A network carries it as `observe.types`.

    Attributes:
        of: `(p,)`: the type of each observation, as a place in the two lists.
        half_widths: As `Localization` takes them, or None for the localization's own.
        spared: The ranges of components that the type must not update.
    """

    of: np.ndarray
    half_widths: Sequence[float | Mapping[str, float | None] | None]
    spared: Sequence[Sequence[range]]


class Reach:
    """The sparse `(p, columns)` taper, computed on demand.

    An observation's weight with a component is the largest that any of its sites has: its stated
    position, or else every component that it reads. Without any, it reaches everything.

    Args:
        sites: Embedded points, those of observation j being `sites[starts[j] : starts[j + 1]]`.
        own: The component that each observation reads alone, or −1. It gets weight 1. None if the
            sites see to that.
        copies: How many states lie side by side in the columns.

    Attributes:
        unplaced: The columns that have no position, and so weight 1 with every observation.
    """

    def __init__(
        self,
        spatial_index: SpatialIndex,
        sites: np.ndarray,
        starts: np.ndarray,
        own: np.ndarray | None = None,
        copies: int = 1,
    ) -> None:
        self.spatial_index, self.sites, self.starts = spatial_index, sites, starts
        self.own, self.copies = own, copies
        self.shape = len(starts) - 1, copies * len(spatial_index.points)
        self.unplaced = np.flatnonzero(np.tile(~spatial_index.placed, copies))
        self._kept: dict[Hashable, Any] = {}

    @classmethod
    def of_components(cls, spatial_index: SpatialIndex, components: np.ndarray) -> "Reach":
        """Return the reach of observations that each read one of `components`."""
        return cls(spatial_index, spatial_index.points[components], np.arange(len(components) + 1))

    def subset(self, observations: np.ndarray) -> "Reach":
        """Return the reach of some of the observations."""
        sites, counts = self._sites_of(observations)
        own = None if self.own is None else self.own[observations]
        return Reach(self.spatial_index, sites, np.append(0, counts.cumsum()), own, self.copies)

    def within(self, columns: np.ndarray | None) -> "Reach":
        """Return the reach into some components, which ascend. None stands for all."""
        if columns is None:
            return self

        def build() -> Reach:
            own = self.own
            if own is not None:
                at = columns.searchsorted(own).clip(max=len(columns) - 1)
                own = np.where(columns[at] == own, at, -1)
            return Reach(self.spatial_index.within(columns), self.sites, self.starts, own)

        return self.keep("within", build, version=columns.tobytes())

    def regions(self, count: int) -> list[np.ndarray]:
        """Split the components into `count` parts of about one size."""
        return np.array_split(np.arange(self.shape[1]), count)

    def repeated(self, copies: int) -> "Reach":
        """Return the reach of these observations into `copies` states."""
        parts = self.spatial_index, self.sites, self.starts, self.own
        return self if copies == 1 else self.keep(copies, lambda: Reach(*parts, copies))

    def keep(self, key: Hashable, build: Callable[[], T], version: Any = None) -> T:
        """Return what `build` makes of this reach. It is kept until `version` changes."""
        if key not in self._kept or self._kept[key][0] != version:
            self._kept.pop(key, None)
            with torch.inference_mode(False):
                self._kept[key] = version, build()
        return self._kept[key][1]

    @cached_property
    def typical(self) -> int:
        """About how many entries a row has."""
        if len(self.sites) == self.shape[0] and not np.isnan(self.sites).any():
            return self.copies * self.spatial_index.typical
        sample = spread_over(self.shape[0])
        return max(1, self.rows(sample).nnz // len(sample))

    def rows(self, observations: np.ndarray) -> sparse.csr_array:
        """Return the weights of some observations with the columns that have a position."""
        parts = [rows for _, rows in self.in_pieces(observations)]
        if not parts:
            return sparse.csr_array((0, self.shape[1]))
        return parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")

    def in_pieces(self, observations: np.ndarray) -> Iterator[tuple[np.ndarray, sparse.csr_array]]:
        """Yield consecutive parts of `observations` with their rows, in bounded memory."""
        observations = np.asarray(observations)
        if not len(observations):
            return
        size = len(self.spatial_index.points)
        counts = self.starts[observations + 1] - self.starts[observations]
        pairs = counts * self.spatial_index.typical
        # For a wide observation, it is cheaper that each component looks for its nearest site.
        wide = pairs > 4 * size + _FEW_PAIRS
        piece = pairs.cumsum() // _PAIRS_AT_ONCE
        cuts = np.flatnonzero((piece[1:] != piece[:-1]) | wide[1:] | wide[:-1]) + 1
        for start, end in zip([0, *cuts], [*cuts, len(observations)], strict=True):
            part = observations[start:end]
            if wide[start]:
                rows = sparse.csr_array(self.spatial_index.strongest(self._sites_of(part)[0])[None])
            else:
                rows = self._around(part)
            if self.own is not None:
                rows = _with_ones(rows, self.own[part])
            yield part, rows if self.copies == 1 else sparse.hstack([rows] * self.copies, "csr")

    def reached(self, observations: np.ndarray) -> np.ndarray:
        """Return which columns have a positive weight with at least one of `observations`."""
        reached = self.spatial_index.strongest(self._sites_of(observations)[0]) > 0
        if self.own is not None:
            own = self.own[observations]
            reached[own[own >= 0]] = True
        return np.tile(reached | ~self.spatial_index.placed, self.copies)

    def among(self, observations: np.ndarray) -> np.ndarray:
        """Return the taper between the middle sites of each pair in `(..., count)` observations."""
        sites = self._middles(observations)
        taper = np.empty((*observations.shape, observations.shape[-1]))
        step = max(1, _FEW_PAIRS // observations.size)
        for start in range(0, observations.shape[-1], step):
            some = sites[..., start : start + step, None, :]
            between = self.spatial_index.between(some, sites[..., None, :, :])
            taper[..., start : start + step, :] = between
        return taper

    def extents(self) -> np.ndarray:
        """Class the observations: 0 if all sites are within a half-width of the middle one, and one
        more for each factor of 4 beyond. Those without a position come last.
        """
        middles = self._middles(np.arange(self.shape[0]))
        around = self.spatial_index
        distances = around.metric.distance(middles.repeat(np.diff(self.starts), 0), self.sites)
        widths = np.maximum.reduceat(distances, self.starts[:-1]) / around.half_width
        extents = np.ceil(np.log2(widths.clip(1)) / 2)
        return np.where(np.isnan(middles).all(1), extents.max() + 1, extents)

    def _middles(self, observations: np.ndarray) -> np.ndarray:
        return self.sites[(self.starts[observations] + self.starts[observations + 1]) // 2]

    def _sites_of(self, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first = self.starts[observations]
        counts = self.starts[observations + 1] - first
        return self.sites.take(runs(first, counts), axis=0), counts

    def _around(self, observations: np.ndarray) -> sparse.csr_array:
        sites, counts = self._sites_of(observations)
        weights = self.spatial_index.around(sites)
        if len(sites) == len(observations):
            return weights
        starts = weights.indptr[np.concatenate([[0], counts.cumsum()])]
        shape = len(observations), weights.shape[1]
        return _largest_of_repeats(sparse.csr_array((weights.data, weights.indices, starts), shape))


class ReachCache:
    """Keeps a reach for as long as the localization and the network stay the same.

    Args:
        stated: Whether stated positions count, or only what each observation reads.
    """

    def __init__(self, stated: bool = True) -> None:
        self.stated = stated
        self._key: Any = None
        self._reach: Reach | None = None

    def get(
        self,
        localization: Localization,
        observe: ObservationModel,
        ensemble: Tensor,
        copies: int = 1,
        columns: np.ndarray | None = None,
        dim: int | None = None,
    ) -> Reach:
        """Return the reach into an ensemble of `copies` states, of which the first is observed.

        Args:
            columns, dim: As in `Problem`.
        """
        localization.state_positions(torch.empty(()).expand(1, dim or ensemble.shape[1] // copies))
        held = None if columns is None else columns.tobytes()
        key = localization.spatial_index(), observe.footprint(ensemble), held
        if self._reach is None or key != self._key:
            self._reach = None  # Free the old tables before building new ones.
            stated = observe.positions if self.stated else None
            sites = None if stated is None else localization.coordinates.checked(stated)
            components = observe.components(ensemble).cpu().numpy()
            components = components if columns is None else columns[components]
            self._reach = _build(key[0], key[1].reads, components, sites)
            self._key = key
        return self._reach.repeated(copies)


def _build(
    spatial_index: SpatialIndex,
    reads: sparse.csr_array,
    components: np.ndarray,
    stated: np.ndarray | None,
) -> Reach:
    size, counts, read = reads.shape[0], np.diff(reads.indptr), components[reads.indices]
    placed = spatial_index.placed[read]
    if stated is not None:
        if len(stated) != size:
            raise InputError(f"positions has {len(stated)} rows, but there are {size} observations")
        own, alone = np.full(size, -1), counts == 1
        own[alone] = np.where(placed, read, -1)[reads.indptr[:-1][alone]]
        sites = spatial_index.metric.embed(stated)
        return Reach(spatial_index, sites, np.arange(size + 1), own if alone.any() else None)
    # A parameter that an observation reads beside the state does not widen its reach.
    starts = np.concatenate([[0], placed.cumsum()])[reads.indptr]
    sites, nowhere = spatial_index.points[read[placed]], starts[1:] == starts[:-1]
    if nowhere.any():
        sites = np.insert(sites, starts[:-1][nowhere], np.nan, axis=0)
        starts[1:] += nowhere.cumsum()
    return Reach(spatial_index, sites, starts)


def _largest_of_repeats(matrix: sparse.csr_array) -> sparse.csr_array:
    height, width = matrix.shape
    keys = np.arange(height).repeat(np.diff(matrix.indptr)) * width + matrix.indices
    order = keys.argsort(kind="stable")  # It merges runs that are sorted already.
    keys = keys[order]
    first = np.flatnonzero(np.diff(keys, prepend=-1))
    starts = keys[first].searchsorted(np.arange(height + 1) * width).astype(np.int32)
    largest = np.maximum.reduceat(matrix.data[order], first)
    return sparse.csr_array((largest, matrix.indices[order[first]], starts), matrix.shape)


def _with_ones(rows: sparse.csr_array, columns: np.ndarray) -> sparse.csr_array:
    """Set one entry of each row to 1, except where `columns` is negative."""
    given, found = columns >= 0, rows.indices == columns.repeat(np.diff(rows.indptr))
    rows.data[found] = 1
    if found.sum() == given.sum():
        return rows
    starts = np.concatenate([[0], given.cumsum()], dtype=np.int32)
    ones = np.ones(starts[-1]), columns[given].astype(np.int32), starts
    return rows.maximum(sparse.csr_array(ones, rows.shape))
