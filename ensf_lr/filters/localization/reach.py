"""The taper between observations and components, which every localized filter works from."""

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ensf_lr.errors import InputError
from ensf_lr.filters.localization.localization import Localization, check_size
from ensf_lr.filters.localization.search import PAIRS_AT_ONCE, Groups, Search, spread_over
from ensf_lr.filters.localization.spatial_index import SpatialIndex
from ensf_lr.geometry.neighbours import Neighbours, runs
from ensf_lr.observations.model import ObservationModel

T = TypeVar("T")

_FEW_PAIRS = 2**14
_SMALL_STATE = 2**20
_ROUNDING = 1e-12


class ObservationTypes(NamedTuple):
    """How each type of observation is localized. A network carries it as `observe.types`.

    Attributes:
        of: `(p,)`: the type of each observation, as an index into the two lists.
        half_widths: As `Localization` takes them, or None for the localization's own.
        spared: The ranges of components that the type must not update.
    """

    of: np.ndarray
    half_widths: Sequence[float | Mapping[str, float | None] | None]
    spared: Sequence[Sequence[range]]


class Memo:
    """Keeps what has been derived from an object, for as long as the object lasts."""

    def keep(self, key: Hashable, build: Callable[[], T], version: Any = None) -> T:
        """Return what `build` makes. It is kept until `version` changes."""
        if key not in self._kept or self._kept[key][0] != version:
            self._kept.pop(key, None)
            with torch.inference_mode(False):
                self._kept[key] = version, build()
        return self._kept[key][1]

    @cached_property
    def _kept(self) -> dict[Hashable, Any]:
        return {}


@dataclass(eq=False)
class Reach(Memo):
    """The sparse `(p, components)` taper, computed on demand.

    An observation's weight with a component is the largest that any of its sites has: its stated
    position, or else every component that it reads. Without any, it reaches everything.

    Attributes:
        searches: One for each type of observation. All have the same sites and locations.
        types: The type of each observation.
        starts: The sites of observation j are those from `starts[j]` to `starts[j + 1]`.
        own: The component that each observation reads alone, or −1. It gets weight 1. None if the
            sites see to that.
        spared: For each type, the ranges of the state that get weight 0.
    """

    searches: list[Search]
    types: np.ndarray
    starts: np.ndarray
    own: np.ndarray | None = None
    spared: Sequence[Sequence[range]] = ()

    def __post_init__(self) -> None:
        self.spatial_index = self.searches[0].index
        self.locations = self.spatial_index.locations
        self.shape = len(self.types), len(self.locations.of)
        self._recent: list[tuple[np.ndarray, Reach]] = []

    @classmethod
    def of_sites(cls, index: SpatialIndex, positions: np.ndarray) -> "Reach":
        """Return the reach of one observation at each of `positions`."""
        search, count = Search(index, index.metric.embed(positions)), len(positions)
        return cls([search], np.zeros(count, dtype=int), np.arange(count + 1))

    @classmethod
    def of_components(cls, index: SpatialIndex, components: np.ndarray) -> "Reach":
        """Return the reach of observations that each read one of `components`."""
        return cls.of_sites(index, index.locations.positions(components))

    def subset(self, observations: np.ndarray) -> "Reach":
        """Return the reach of some of the observations."""
        sites, counts = self._sites_of(observations)
        searches = [Search(search.index, search.sites[sites]) for search in self.searches]
        own = None if self.own is None else self.own[observations]
        starts = np.append(0, counts.cumsum())
        return Reach(searches, self.types[observations], starts, own, self.spared)

    def within(self, columns: np.ndarray | None) -> "Reach":
        """Return the reach into some components, which ascend. None stands for all.

        The last two are kept, so that a run reuses those of its read columns and of its region.
        """
        if columns is None or len(columns) == self.shape[1]:
            return self
        for listed, part in self._recent:
            if np.array_equal(listed, columns):
                return part
        self._recent = [*self._recent[-1:], (columns.copy(), self._within(columns))]
        return self._recent[-1][1]

    def forget(self) -> None:
        """Free what is kept. It refers back to this reach, so it would wait for the collector."""
        for _, part in self._recent:
            part.forget()
        self._kept, self._recent = {}, []

    @cached_property
    def unplaced(self) -> np.ndarray:
        """The components that have no position, and so weight 1 with every observation."""
        columns = reduce(np.intersect1d, (search.index.unplaced for search in self.searches))
        return columns[self._updated(columns).all(0)]

    @cached_property
    def groups(self) -> Groups:
        """The other components, grouped by their weights."""
        every = np.arange(self.shape[1], dtype=np.int32)
        labels: np.ndarray | None = None
        if any(search.index.layered for search in self.searches):
            labels = every
        elif any(self.spared) or self.own is not None:
            ends = [end for spans in self.spared for s in spans for end in (s.start, s.stop)]
            spans = np.unique(ends).searchsorted(self.locations.numbers(every), "right")
            labels = (
                spans if self.own is None else np.where(np.isin(every, self.own), ~every, spans)
            )
        return Groups(self.locations, self.unplaced, labels)

    @property
    def is_by_distance(self) -> bool:
        """Whether each observation has one site, and its distance alone gives every weight."""
        one_site = len(self.searches) == 1 and self.starts[-1] == self.shape[0]
        return one_site and self.own is None and not any(self.spared)

    @cached_property
    def typical(self) -> int:
        """About how many components an observation reaches."""
        sites, *others = (search.sites for search in self.searches)
        if others or len(sites) > self.shape[0] or np.isnan(sites).any():
            sample = self.subset(spread_over(self.shape[0]))
        else:
            gaps = self.unplaced - np.arange(len(self.unplaced))
            placed = spread_over(self.shape[1] - len(gaps))
            placed += gaps.searchsorted(placed, "right")
            sample = Reach.of_components(self.spatial_index, placed)
        count = sample.shape[0]
        return max(1, int(sample.totals(np.arange(count), power=0).sum()) // max(1, count))

    def rows(self, observations: np.ndarray) -> sparse.csr_array:
        """Return the weights of some observations with the components that have a position."""
        rows = self.groups.to_components(self.by_group(observations))
        rows.sort_indices()
        return rows

    def by_group(self, observations: np.ndarray, dtype: Any = np.float64) -> sparse.csr_array:
        """Return the `(len(observations), groups)` weights."""
        return self._in_pieces(observations, self.groups, dtype)

    def by_location(self, observations: np.ndarray) -> sparse.csr_array:
        """Return the `(len(observations), locations)` weights of the horizontal distance alone."""
        return self._in_pieces(observations, None, np.float64)

    def totals(self, observations: np.ndarray, power: int = 1) -> np.ndarray:
        """Return the sum of each observation's positive weights, raised to `power`."""
        part = self
        if self.shape[1] > _SMALL_STATE:  # Do not group all components for the sake of a few.
            near = np.zeros(len(self.locations.points), dtype=bool)
            near[self.by_location(observations).indices] = near[self.locations.of[0]] = True
            part = self._within(np.flatnonzero(near[self.locations.of]))
        weights = part.by_group(observations)
        weights.data **= power
        return weights @ part.groups.sizes

    def nearby(self) -> np.ndarray:
        """Return the observations that may reach some component, and few others."""
        near = np.stack([search.index.may_reach(search.sites) for search in self.searches])
        near = np.logical_or.reduceat(near, self.starts[:-1], axis=1)
        near = near[self.types, np.arange(self.shape[0])]
        return np.flatnonzero(near if self.own is None else near | (self.own >= 0))

    def reached(self, observations: np.ndarray) -> np.ndarray:
        """Return which components have a positive weight with at least one of `observations`."""
        groups, types = self.groups, self.types[observations]
        seen, updated = np.zeros(len(groups), dtype=bool), self._updated(groups.first)
        for kind in np.unique(types):
            search, some = self.searches[kind], observations[types == kind]
            sites = search.sites[self._sites_of(some)[0]]
            near = search.index.strongest(sites, search.points(groups)) > 0
            if self.own is not None:
                near[groups.of[self.own[some][self.own[some] >= 0]]] = True
            seen |= near & updated[kind]
        return np.append(seen, True)[groups.of]

    def regions(self, count: int) -> list[np.ndarray]:
        """Split the components into `count` parts of about one size, keeping locations whole."""
        of, sizes = self.locations.of, np.bincount(self.locations.of)
        region = ((sizes.cumsum() - sizes) * count // len(of)).astype(np.int32)[of]
        ends = np.bincount(region, minlength=count).cumsum()
        return np.split(region.argsort(kind="stable"), ends[:-1])

    def in_regions(self, count: int) -> Iterator[tuple[np.ndarray | None, "Reach"]]:
        """Yield the components and the reach of each of `count` regions. None stands for all."""
        if count == 1:
            yield None, self
            return
        yield from ((part, self._within(part)) for part in self.regions(count) if len(part))

    def in_spatial_order(self) -> np.ndarray:
        """Return the groups ordered so that neighbours in the list are close in space."""
        listed, search = self.groups.first.argsort(), self.searches[0]
        tree = Neighbours(search.index.metric, search.points(self.groups)[listed])
        return listed[tree.in_spatial_order()]

    def among(self, observations: np.ndarray) -> np.ndarray:
        """Return the taper between the middle sites of each pair in `(..., count)` observations.

        They must be of one type.
        """
        search = self.searches[self.types[observations.flat[0]]]
        sites = search.sites[self._middles(observations)]
        taper = np.empty((*observations.shape, observations.shape[-1]))
        step = max(1, _FEW_PAIRS // observations.size)
        for start in range(0, observations.shape[-1], step):
            some = sites[..., start : start + step, None, :]
            between = search.index.between(some, sites[..., None, :, :])
            taper[..., start : start + step, :] = between
        return taper

    def extents(self) -> np.ndarray:
        """Class the observations: 0 if all sites are within a half-width of the middle one, and one
        more for each factor of 4 beyond. Those without a position come last.
        """
        index, sites = self.spatial_index, self.searches[0].sites
        middles = sites[self._middles(np.arange(self.shape[0]))]
        distances = index.metric.distance(middles.repeat(np.diff(self.starts), 0), sites)
        widths = np.maximum.reduceat(distances, self.starts[:-1]) / index.half_width
        extents = np.ceil(np.log2(widths.clip(1)) / 2)
        return np.where(np.isnan(middles).all(1), extents.max() + 1, extents)

    def _within(self, columns: np.ndarray) -> "Reach":
        locations, own = self.locations.within(columns), self.own
        if own is not None:
            at = columns.searchsorted(own).clip(max=len(columns) - 1)
            own = np.where(columns[at] == own, at, -1)
        return replace(
            self, searches=[search.within(locations) for search in self.searches], own=own
        )

    def _middles(self, observations: np.ndarray) -> np.ndarray:
        return (self.starts[observations] + self.starts[observations + 1]) // 2

    def _sites_of(self, observations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        first = self.starts[observations]
        counts = self.starts[observations + 1] - first
        return runs(first, counts), counts

    def _updated(self, columns: np.ndarray) -> np.ndarray:
        """Return whether each type may update each of `columns`."""
        numbers = self.locations.numbers(columns)
        updated = np.ones((len(self.searches), len(columns)), dtype=bool)
        for kind, spans in enumerate(self.spared):
            for span in spans:
                updated[kind] &= (numbers < span.start) | (numbers >= span.stop)
        return updated

    def _in_pieces(self, rows: np.ndarray, groups: Groups | None, dtype: Any) -> sparse.csr_array:
        """Compute the weights of a few observations of one type at a time, in bounded memory."""
        locations = len(self.locations.points)
        width = locations if groups is None else len(groups)
        if not (width and len(rows)):
            return sparse.csr_array((len(rows), width), dtype=dtype)
        order = self.types[rows].argsort(kind="stable")
        rows, types = rows[order], self.types[rows[order]]
        near = np.array([search.locations_near for search in self.searches])[types]
        sites = self.starts[rows + 1] - self.starts[rows]
        # For a wide observation, it is cheaper that each point looks for its nearest site.
        wide = (sites > 1) & (sites * near > 4 * locations + _FEW_PAIRS)
        piece = (sites * near).cumsum() // PAIRS_AT_ONCE
        cuts = np.flatnonzero(np.diff(piece) + np.diff(types) + wide[1:] + wide[:-1]) + 1
        parts = [
            self._weights(rows[start:end], groups, wide[start], dtype)
            for start, end in pairwise([0, *cuts, len(rows)])
        ]
        weights = parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")
        return weights if types[0] == types[-1] else weights[order.argsort()]

    def _weights(
        self, some: np.ndarray, groups: Groups | None, wide: bool, dtype: Any
    ) -> sparse.csr_array:
        kind, (sites, counts) = self.types[some[0]], self._sites_of(some)
        search = self.searches[kind]
        if wide:
            nearest = search.index.strongest(search.sites[sites], search.points(groups))
            weights = sparse.csr_array(nearest[None], dtype=dtype)
        else:
            weights = _largest_of_runs(search.weights(sites, groups, dtype), counts)
        if groups is not None and self.own is not None:
            weights = _with_ones(
                weights, np.where(self.own[some] < 0, -1, groups.of[self.own[some]])
            )
        if groups is not None and any(self.spared):
            updated = self.keep("updated", lambda: self._updated(groups.first))
            weights.data *= updated[kind].take(weights.indices)
        if not weights.data.all():
            weights.eliminate_zeros()
        return weights


class ReachCache:
    """Keeps a reach for as long as the localization and the network stay the same.

    Args:
        stated: Whether stated positions and types count, or only what each observation reads.
    """

    def __init__(self, stated: bool = True) -> None:
        self.stated = stated
        self._key: Any = None
        self._types: ObservationTypes | None = None
        self._reach: Reach | None = None

    def get(
        self,
        localization: Localization,
        observe: ObservationModel,
        forecast: Tensor,
        columns: np.ndarray | None = None,
        dim: int | None = None,
    ) -> Reach:
        """Return the reach into the whole state. The last arguments are as in `Problem`."""
        check_size(localization, dim or forecast.shape[1])
        footprint = observe.footprint(forecast)
        key = localization.spatial_index(), footprint, columns is None or columns.tobytes()
        types = observe.types if self.stated else None
        if self._reach is None or key != self._key or types is not self._types:
            if self._reach is not None:
                self._reach.forget()
            self._reach = None
            components = observe.components(forecast).cpu().numpy()
            components = components if columns is None else columns[components]
            positions = observe.positions if self.stated else None
            self._reach = _build(localization, footprint.reads, components, positions, types)
            self._key, self._types = key, types
        return self._reach


def reaches_anything(localization: Localization, positions: np.ndarray) -> np.ndarray:
    """Return whether some component has a positive weight with each of `positions`."""
    reach = Reach.of_sites(localization.spatial_index(), positions)
    return (reach.totals(np.arange(len(positions))) > 0) | (len(reach.unplaced) > 0)


def _build(
    localization: Localization,
    reads: sparse.csr_array,
    components: np.ndarray,
    positions: Any,
    types: ObservationTypes | None,
) -> Reach:
    size, counts, read = reads.shape[0], np.diff(reads.indptr), components[reads.indices]
    types = types or ObservationTypes(np.zeros(size, dtype=int), [None], ())
    indices = [localization.spatial_index().with_half_width(c) for c in types.half_widths]
    placed, own = ~np.isin(read, indices[0].unplaced), None
    if positions is not None:
        sites, starts = localization.coordinates.checked(positions), np.arange(size + 1)
        if len(sites) != size:
            raise InputError(f"positions has {len(sites)} rows, but there are {size} observations")
        alone = np.flatnonzero(counts == 1)
        alone = alone[placed[reads.indptr[alone]]]
        ends = sites[alone], indices[0].locations.positions(read[reads.indptr[alone]])
        weights = [index.between(*map(index.metric.embed, ends)) for index in indices]
        if len(apart := alone[np.min(weights, axis=0) < 1 - _ROUNDING]):
            own = np.full(size, -1)
            own[apart] = read[reads.indptr[apart]]
    else:
        # A parameter that an observation reads beside the state does not widen its reach.
        starts = np.concatenate([[0], placed.cumsum()])[reads.indptr]
        sites, nowhere = indices[0].locations.positions(read[placed]), starts[1:] == starts[:-1]
        if nowhere.any():
            sites = np.insert(sites, starts[:-1][nowhere], np.nan, axis=0)
            starts[1:] += nowhere.cumsum()
    searches = [Search(i, i.metric.embed(sites), keep=len(indices) == 1) for i in indices]
    return Reach(searches, np.asarray(types.of), starts, own, types.spared)


def _largest_of_runs(matrix: sparse.csr_array, counts: np.ndarray) -> sparse.csr_array:
    """Return the maximum over each run of `counts` consecutive rows."""
    height, width = len(counts), matrix.shape[1]
    if height == matrix.shape[0]:
        return matrix
    keys = np.arange(height).repeat(counts).repeat(np.diff(matrix.indptr)) * width + matrix.indices
    order = keys.argsort(kind="stable")  # It merges runs that are sorted already.
    keys = keys[order]
    first = np.flatnonzero(np.diff(keys, prepend=-1))
    starts = keys[first].searchsorted(np.arange(height + 1) * width).astype(np.int32)
    largest = np.maximum.reduceat(matrix.data[order], first)
    return sparse.csr_array((largest, matrix.indices[order[first]], starts), (height, width))


def _with_ones(rows: sparse.csr_array, columns: np.ndarray) -> sparse.csr_array:
    """Set one entry of each row to 1, except where `columns` is negative."""
    given, found = columns >= 0, rows.indices == columns.repeat(np.diff(rows.indptr))
    rows.data[found] = 1
    if found.sum() == given.sum():
        return rows
    starts = np.concatenate([[0], given.cumsum()], dtype=np.int32)
    ones = np.ones(starts[-1], rows.dtype), columns[given].astype(np.int32), starts
    return rows.maximum(sparse.csr_array(ones, rows.shape))
