"""Weights from sites to components, with one horizontal search for all the levels at a location."""

from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from ensf_lr.filters.localization.spatial_index import Locations, SpatialIndex
from ensf_lr.geometry.neighbours import runs

PAIRS_AT_ONCE = 2**16
_PAIRS_KEPT = 2**22
_SAMPLE = 16


class Groups:
    """Components that get the same weight from every observation, such as the levels at a location.

    Args:
        left_out: Components that belong to no group.
        labels: Components at one location share a group only where these agree. None if all do.

    Attributes:
        cells: The components, group after group, in the order of their locations.
        starts: Where each group begins among them, and where the last one ends.
        first: One component of each group.
    """

    def __init__(
        self, locations: Locations, left_out: np.ndarray, labels: np.ndarray | None
    ) -> None:
        size = len(locations.of)
        marks = np.ones(size, dtype=bool), locations.of, np.arange(size + 1, dtype=np.int32)
        cells = sparse.csc_array(marks).tocsr().indices.astype(np.int32, copy=False)  # a fast sort
        self.cells = cells[~np.isin(cells, left_out)] if len(left_out) else cells
        is_new = np.ones(len(self.cells) + 1, dtype=bool)
        is_new[1:-1] = np.diff(locations.of[self.cells]) != 0
        if labels is not None:
            is_new[1:-1] |= np.diff(labels[self.cells]) != 0
        self.starts = np.flatnonzero(is_new).astype(np.int32)
        self.first, self.locations = self.cells[self.starts[:-1]], locations
        counts = np.bincount(locations.of[self.first], minlength=len(locations.points))
        self._of_locations = None if (counts == 1).all() else np.append(0, counts.cumsum())

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def sizes(self) -> np.ndarray:
        return np.diff(self.starts)

    @cached_property
    def of(self) -> np.ndarray:
        """The group of each component, or −1."""
        numbers = np.full(len(self.locations.of), -1, dtype=np.int32)
        numbers[self.cells] = np.arange(len(self), dtype=np.int32).repeat(self.sizes)
        return numbers

    def from_locations(self, values: sparse.csr_array) -> sparse.csr_array:
        """Repeat `(·, locations)` values for the groups at each location."""
        return values if self._of_locations is None else _repeated(values, self._of_locations)

    def to_components(self, values: sparse.csr_array) -> sparse.csr_array:
        """Repeat `(·, groups)` values for the components of each group."""
        each = values if len(self) == len(self.cells) else _repeated(values, self.starts)
        parts = each.data, self.cells.take(each.indices), each.indptr
        return sparse.csr_array(parts, (values.shape[0], len(self.locations.of)))


class Search:
    """The weights of some sites under one `SpatialIndex`.

    Args:
        sites: Their positions, embedded by the index's metric.
        whole: The search of the same sites in the whole state, if `index` covers only a part.
        keep: Whether to search around all sites at once, and keep the result if it is small.

    Attributes:
        locations_near: About how many locations a site reaches in the whole state.
    """

    locations_near: int

    def __init__(
        self,
        index: SpatialIndex,
        sites: np.ndarray,
        whole: "Search | None" = None,
        keep: bool = False,
    ) -> None:
        self.index, self.sites, self._whole, self._keep = index, sites, whole, keep
        self._points: np.ndarray | None = None
        self._levels: dict[int, np.ndarray] | None = None
        if whole is None:
            sample = index.points[spread_over(len(index.points))]
            self.locations_near = max(1, index.around(sample).nnz // len(sample))
        else:
            self.locations_near = whole.locations_near

    def within(self, locations: Locations) -> "Search":
        return Search(self.index.at(locations), self.sites, self._whole or self)

    def points(self, groups: Groups | None) -> np.ndarray:
        """Return the embedded position of each group, or of each location."""
        index = self.index
        if groups is None:
            return index.points
        if self._points is None and index.layered:
            self._points = index.metric.embed(index.locations.positions(groups.first))
        return (
            index.points[index.locations.of[groups.first]] if self._points is None else self._points
        )

    def levels(self, groups: Groups) -> dict[int, np.ndarray]:
        """Return where each group lies along each embedded vertical axis, or NaN."""
        if self._levels is None:
            vertical = np.isnan(self.index.points)[self.index.locations.of[groups.first]]
            levels = np.where(vertical, self.points(groups), np.nan).T
            self._levels = {k: z.copy() for k, z in enumerate(levels) if not np.isnan(z).all()}
        return self._levels

    def weights(self, sites: np.ndarray, groups: Groups | None, dtype: Any) -> sparse.csr_array:
        """Return some sites' weights with each group, or horizontal ones with each location."""
        pairs = self.distances(sites)
        if groups is None or not self.index.layered:
            pairs.data = self.index.taper(pairs.data, dtype)
            return pairs if groups is None else groups.from_locations(pairs)
        piece = pairs.indptr[:-1] * (len(groups) / pairs.shape[1]) // PAIRS_AT_ONCE
        cuts = pairwise(np.flatnonzero(np.diff(piece, prepend=-1, append=-1)).tolist())
        parts = [
            self._with_levels(pairs[start:end], self.sites[sites[start:end]], groups, dtype)
            for start, end in cuts
        ]
        return parts[0] if len(parts) == 1 else sparse.vstack(parts, format="csr")

    def distances(self, sites: np.ndarray) -> sparse.csr_array:
        """Return the horizontal distances from some sites to the locations near them."""
        if (table := (self._whole or self)._all_distances) is None:
            return self.index.around(self.sites[sites])
        rows = table[sites]
        if self._whole is None:
            return rows
        rows.indices = self._numbers.take(rows.indices)
        return _selected(rows, rows.indices >= 0, len(self.index.locations.points))

    @cached_property
    def _all_distances(self) -> sparse.csr_array | None:
        # The order of the serial filter and each of its two steps would repeat this search.
        pairs = len(self.sites) * self.locations_near
        if not self._keep or max(pairs, len(self.index.points)) > _PAIRS_KEPT:
            return None
        parts = np.array_split(self.sites, min(1 + 2 * pairs // PAIRS_AT_ONCE, len(self.sites)))
        return sparse.vstack([self.index.around(part) for part in parts], format="csr")

    @cached_property
    def _numbers(self) -> np.ndarray:
        """For each location of the whole state, its number in this part, or −1."""
        whole, part = (self._whole or self).index.locations, self.index.locations
        numbers = np.full(len(whole.points), -1, dtype=np.int32)
        numbers[whole.of[part.components]] = part.of
        return numbers

    def _with_levels(
        self, pairs: sparse.csr_array, sites: np.ndarray, groups: Groups, dtype: Any
    ) -> sparse.csr_array:
        """Return the weights with each group, given the horizontal distances from the locations."""
        pairs.data = np.square(pairs.data)
        pairs = groups.from_locations(pairs)
        squares, counts = pairs.data, np.diff(pairs.indptr)
        for axis, level in self.levels(groups).items():
            gaps = level.take(pairs.indices)
            gaps -= sites[:, axis].repeat(counts)
            if period := self.index.metric.box[axis]:
                gaps = np.minimum(np.abs(gaps), period - np.abs(gaps))
            squares += np.fmax(np.square(gaps, out=gaps), 0, out=gaps)  # NaN is no distance.
        pairs = _selected(pairs, np.sqrt(squares, out=squares) <= self.index.radius, len(groups))
        pairs.data = self.index.taper(pairs.data, dtype)
        return pairs


def spread_over(count: int) -> np.ndarray:
    """Return a few of `range(count)`, at steps that no regular grid's rows line up with."""
    if count <= _SAMPLE:
        return np.arange(count)
    return (np.arange(1, _SAMPLE + 1) * (5**0.5 - 1) / 2 % 1 * count).astype(int)


def _repeated(matrix: sparse.csr_array, starts: np.ndarray) -> sparse.csr_array:
    """Repeat column k as the columns from `starts[k]` to `starts[k + 1]`."""
    first = starts.take(matrix.indices)
    counts = starts.take(matrix.indices + 1) - first
    ends = np.concatenate([[0], counts.cumsum()], dtype=np.int32)[matrix.indptr]
    parts = matrix.data.repeat(counts), runs(first, counts), ends
    return sparse.csr_array(parts, (matrix.shape[0], int(starts[-1])))


def _selected(matrix: sparse.csr_array, kept: np.ndarray, width: int) -> sparse.csr_array:
    """Return a matrix of `width` columns with only the `kept` entries."""
    entries = np.flatnonzero(kept)
    ends = entries.searchsorted(matrix.indptr).astype(np.int32)
    parts = matrix.data.take(entries), matrix.indices.take(entries), ends
    return sparse.csr_array(parts, (matrix.shape[0], width))
