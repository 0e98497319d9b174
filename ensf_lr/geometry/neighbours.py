"""Finding what lies nearby, in time and memory linear in the points and the pairs found."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from scipy import sparse
from scipy.spatial import cKDTree

from ensf_lr.geometry.metric import Metric

_SLACK = 1 + 1e-9  # so that rounding in the search never hides a point that lies at the radius

Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]  # pairs per centre, their points, their distances


class Neighbours:
    """A spatial index of `(count, ·)` points that `metric` has embedded.

    Points and centres may lack dimensions, so there is one index, built when first needed, for each
    kind of point and set of dimensions that it shares with a centre. Points that lack all are left
    out.
    """

    def __init__(self, metric: Metric, points: np.ndarray) -> None:
        self.metric, self.points = metric, points
        self._kinds = [(known, members) for known, members in _by_kind(points) if known]
        self._indices: dict[tuple[int, tuple[int, ...]], _Everywhere | _Line | _Tree] = {}

    def within(self, centres: np.ndarray, radius: float) -> sparse.csr_array:
        """Return the `(centres, points)` distances up to `radius`, and perhaps a few beyond.

        The indices are sorted, and a distance of zero is stored like any other.
        """
        found = []
        for rows, members, index in self._searches(centres):
            counts, near, distances = index.within(centres[rows], radius * _SLACK)
            found.append((rows, counts, near if members is None else members[near], distances))
        shape = len(centres), len(self.points)
        if not found:
            return sparse.csr_array(shape)
        if len(found) == 1:
            _, counts, near, distances = found[0]
            starts = np.concatenate([[0], counts.cumsum()], dtype=np.int32)
            matrix = sparse.csr_array((distances, near, starts), shape)
            matrix.sort_indices()
            return matrix
        every = np.arange(len(centres), dtype=np.int32)
        parts = [(every[rows].repeat(counts), *rest) for rows, counts, *rest in found]
        owners, near, distances = map(np.concatenate, zip(*parts, strict=True))
        return sparse.csr_array((distances, (owners, near)), shape)

    def nearest(self, centres: np.ndarray, radius: float) -> np.ndarray:
        """Return each centre's distance to the nearest point; beyond `radius` it may be inf."""
        distances = np.full(len(centres), np.inf)
        for rows, _, index in self._searches(centres):
            found = index.nearest(centres[rows], radius * _SLACK)
            distances[rows] = np.minimum(distances[rows], found)
        return distances

    def in_spatial_order(self) -> np.ndarray:
        """Return the points ordered so that neighbours in the list are close in space."""
        orders = [np.empty(0, dtype=np.int32)]
        for kind, (known, members) in enumerate(self._kinds):
            order = self._index(kind, known).order
            orders.append(order if members is None else members[order])
        return np.concatenate(orders)

    def _searches(
        self, centres: np.ndarray
    ) -> Iterator[tuple[np.ndarray | slice, np.ndarray | None, "_Everywhere | _Line | _Tree"]]:
        for asked, rows in _by_kind(centres):
            for kind, (known, members) in enumerate(self._kinds):
                shared = tuple(column for column in known if column in asked)
                yield slice(None) if rows is None else rows, members, self._index(kind, shared)

    def _index(self, kind: int, columns: tuple[int, ...]) -> "_Everywhere | _Line | _Tree":
        if (kind, columns) not in self._indices:
            members = self._kinds[kind][1]
            points = self.points if members is None else self.points[members]
            index = (_Everywhere, _Line, _Tree)[min(len(columns), 2)]
            self._indices[kind, columns] = index(self.metric, points, list(columns))
        return self._indices[kind, columns]


def _by_kind(points: np.ndarray) -> list[tuple[tuple[int, ...], np.ndarray | None]]:
    """Return each set of columns that some points have, and those points (None for all)."""
    missing, columns = np.isnan(points), range(points.shape[1])
    if not missing.any():
        return [(tuple(columns), None)] if len(points) else []
    codes = missing @ (1 << np.array(columns))
    return [
        (
            tuple(column for column in columns if not code >> column & 1),
            np.flatnonzero(codes == code).astype(np.int32),
        )
        for code in np.flatnonzero(np.bincount(codes))
    ]


class _Everywhere:
    """Points that share no dimension with the centres, and so lie at distance zero."""

    def __init__(self, metric: Metric, points: np.ndarray, columns: list[int]) -> None:
        self.order = np.arange(len(points), dtype=np.int32)

    def within(self, centres: np.ndarray, radius: float) -> Pairs:
        near = np.tile(self.order, len(centres))
        return np.full(len(centres), len(self.order)), near, np.zeros(len(near))

    def nearest(self, centres: np.ndarray, radius: float) -> np.ndarray:
        return np.zeros(len(centres))


class _Line:
    """In one dimension a sorted list is the tree, and what is near is one run of it."""

    def __init__(self, metric: Metric, points: np.ndarray, columns: list[int]) -> None:
        self.metric, self.column = metric, columns[0]
        places = points[:, self.column]
        self.order = places.argsort(kind="stable").astype(np.int32)
        self.sorted = bool((places[1:] >= places[:-1]).all())
        self.places = np.ascontiguousarray(places) if self.sorted else places[self.order]

    def within(self, centres: np.ndarray, radius: float) -> Pairs:
        at = centres[:, self.column]
        first = self._rank(at - radius, "left")
        counts = np.minimum(self._rank(at + radius, "right") - first, len(self.places))
        near = (first - counts.cumsum() + counts).astype(np.int32).repeat(counts)
        near += np.arange(len(near), dtype=np.int32)
        if first.min() < 0 or (first + counts).max() > len(self.places):
            near %= len(self.places)
        distances = self.metric.gap(at.repeat(counts), self.places.take(near), self.column)
        return counts, near if self.sorted else self.order.take(near), distances

    def nearest(self, centres: np.ndarray, radius: float) -> np.ndarray:
        at = centres[:, self.column]
        after = self.places.searchsorted(at)
        left, right = (self.places.take(k, mode="wrap") for k in (after - 1, after))
        return np.minimum(*(self.metric.gap(at, side, self.column) for side in (left, right)))

    def _rank(self, at: np.ndarray, side: Literal["left", "right"]) -> np.ndarray:
        """Count the points below `at`, on a ring through as many turns as it takes."""
        if not (period := self.metric.box[self.column]):
            return self.places.searchsorted(at, side)
        turns, rest = np.divmod(at, period)
        return self.places.searchsorted(rest, side) + turns.clip(-2, 2).astype(int) * len(
            self.places
        )


class _Tree:
    """A k-d tree, which measures along straight lines. On the sphere they are then bent."""

    def __init__(self, metric: Metric, points: np.ndarray, columns: list[int]) -> None:
        self.metric, self.columns = metric, columns
        self.curved = bool(metric.radius) and columns[0] == 0
        self.tree = self._build(points)

    @property
    def order(self) -> np.ndarray:
        return self.tree.indices.astype(np.int32)

    def within(self, centres: np.ndarray, radius: float) -> Pairs:
        around = self._build(centres, leafsize=1)
        pairs = around.sparse_distance_matrix(self.tree, radius, output_type="ndarray")
        places = pairs["i"].astype(np.int32), pairs["j"].astype(np.int32)
        distances = self._bent(pairs["v"], around.data, *places)
        matrix = sparse.coo_array((distances, places), (around.n, self.tree.n))
        # Going through columns sorts by counting, which pays once the pairs outnumber the points.
        rows = (matrix.tocsc() if 4 * len(pairs) > self.tree.n else matrix).tocsr()
        return np.diff(rows.indptr), rows.indices, rows.data

    def nearest(self, centres: np.ndarray, radius: float) -> np.ndarray:
        at = centres[:, self.columns]
        distances, near = self.tree.query(at, distance_upper_bound=radius)
        found = np.flatnonzero(near < self.tree.n)
        distances[found] = self._bent(distances[found], at, found, near[found])
        return distances

    def _build(self, points: np.ndarray, leafsize: int = 16) -> cKDTree:
        box = self.metric.box[self.columns]
        chosen = points if len(self.columns) == points.shape[1] else points[:, self.columns]
        return cKDTree(chosen, leafsize, boxsize=box if box.any() else None)

    def _bent(
        self, straight: np.ndarray, centres: np.ndarray, rows: np.ndarray, near: np.ndarray
    ) -> np.ndarray:
        if not self.curved:
            return straight
        if len(self.columns) == 3:
            return self.metric.arc(straight)
        upright = sum(
            np.square(self.metric.gap(centres[:, k][rows], self.tree.data[:, k][near], column))
            for k, column in enumerate(self.columns[3:], start=3)
        )
        chord = np.sqrt(np.maximum(np.square(straight) - upright, 0))
        return np.sqrt(np.square(self.metric.arc(chord)) + upright)
