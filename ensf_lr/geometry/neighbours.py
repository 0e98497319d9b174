"""Finding what lies nearby, in time and memory linear in the points and the pairs found."""

from collections.abc import Iterator
from functools import cached_property
from itertools import chain, product
from typing import Literal

import numpy as np
import scipy  # Its submodules load on first use, and many runs need no tree.

from ensf_lr.geometry.metric import Metric

_SLACK = 1 + 1e-9  # so that rounding in the search never hides a point that lies at the radius


class _Everywhere:
    """The index of points that share no dimension with the centres, and so lie at distance zero."""

    def __init__(self, points: np.ndarray, box: np.ndarray) -> None:
        self.order = np.arange(len(points), dtype=np.int32)

    def within(self, centres: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
        return np.full(len(centres), len(self.order)), np.tile(self.order, len(centres))

    def closest(self, centres: np.ndarray, radius: float) -> list[np.ndarray]:
        return [np.zeros(len(centres), dtype=int)]


class _SortedAxis:
    """In one dimension a sorted list is the tree, and what is near is one run of it."""

    def __init__(self, points: np.ndarray, box: np.ndarray) -> None:
        positions, self.period = points[:, 0], box[0]
        self.order = positions.argsort(kind="stable").astype(np.int32)
        self.ascending = bool((positions[1:] >= positions[:-1]).all())
        self.positions = positions if self.ascending else positions[self.order]

    def within(self, centres: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
        size, radius = len(self.positions), min(radius, self.period or radius)
        first = self._rank(centres[:, 0] - radius, "left")
        counts = np.minimum(self._rank(centres[:, 0] + radius, "right") - first, size)
        first %= size
        # A run across the edge of a ring is listed from 0, which keeps it sorted.
        across = np.maximum(first + counts - size, 0)
        near = runs(np.stack([0 * first, first], 1), np.stack([across, counts - across], 1))
        return counts, near if self.ascending else _sorted_runs(counts, self.order.take(near))

    def closest(self, centres: np.ndarray, radius: float) -> list[np.ndarray]:
        after = self.positions.searchsorted(centres[:, 0])
        return [self.order.take(side, mode="wrap") for side in (after - 1, after)]

    def _rank(self, at: np.ndarray, side: Literal["left", "right"]) -> np.ndarray:
        """Count the points below `at`, on a ring through as many turns as it takes."""
        if not self.period:
            return self.positions.searchsorted(at, side)
        turns, rest = np.divmod(at, self.period)
        return self.positions.searchsorted(rest, side) + turns.astype(int) * len(self.positions)


class _Pencils:
    """A search at one radius. It beats the tree, which makes Python lists and is slow to import.

    Space is cut into pencils along its last axis, and the points are sorted by pencil and then
    along it. What is near a centre is then one run in each of the pencils around its own.
    """

    def __init__(self, points: np.ndarray, radius: float) -> None:
        self.radius, self.corner = radius, points.min(0)
        self.width = max(radius, np.ptp(points, axis=0).max() / 2**18)  # so that keys fit 64 bits
        scaled = (points - self.corner) / self.width
        keys = self._keys(np.floor(scaled[:, :-1]), scaled[:, -1])
        self.order = keys.argsort().astype(np.int32)
        self.keys, self.axes = keys[self.order], points[self.order].T.copy()

    def within(self, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        scaled = ((centres - self.corner) / self.width).clip(-4, 2**18 + 4)[:, None]
        across, along = scaled[..., :-1], scaled[..., -1]
        pencils = np.floor(across) + list(product((-1, 0, 1), repeat=across.shape[-1]))
        gaps = np.square(across - across.clip(pencils, pencils + 1)).sum(-1)
        half = np.sqrt((1 - gaps).clip(0))
        first = self.keys.searchsorted(self._keys(pencils, along - half))
        lengths = self.keys.searchsorted(self._keys(pencils, along + half), "right") - first
        lengths *= gaps <= 1
        found, counts = runs(first, lengths).astype(np.intp), lengths.sum(1)
        squares = np.zeros(len(found))
        for own, at in zip(self.axes, centres.T, strict=True):
            gap = own.take(found)
            gap -= at.repeat(counts)
            squares += np.square(gap, out=gap)
        kept = np.flatnonzero(squares <= self.radius * self.radius)
        counts = np.diff(kept.searchsorted(counts.cumsum()), prepend=0)
        return counts, self.order.take(found.take(kept))

    @staticmethod
    def _keys(pencils: np.ndarray, along: np.ndarray) -> np.ndarray:
        """Pack a pencil's numbers and 16 steps a width along it into one integer."""
        shifts = 23 + 19 * np.arange(pencils.shape[-1])
        return (pencils.astype(np.int64) << shifts).sum(-1) + np.floor(16 * along).astype(np.int64)


class _Tree:
    def __init__(self, points: np.ndarray, box: np.ndarray) -> None:
        self.points, self.box = points, box
        self._pencils: _Pencils | None = None

    @cached_property
    def tree(self) -> "scipy.spatial.cKDTree":
        boxsize = self.box if self.box.any() else None
        return scipy.spatial.cKDTree(self.points, 32, compact_nodes=False, boxsize=boxsize)

    @property
    def order(self) -> np.ndarray:
        return self.tree.indices.astype(np.int32)

    def within(self, centres: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
        if len(self.box) <= 3 and not self.box.any() and radius > 0:
            if self._pencils is None or self._pencils.radius != radius:
                self._pencils = _Pencils(self.points, radius)
            counts, near = self._pencils.within(centres)
        else:
            found = self.tree.query_ball_point(centres, radius, return_sorted=False)
            counts = np.fromiter(map(len, found), int, len(found))
            near = np.fromiter(chain.from_iterable(found), np.int32, counts.sum())
        return counts, _sorted_runs(counts, near)

    def closest(self, centres: np.ndarray, radius: float) -> list[np.ndarray]:
        # A miss gives the index n. Point 0 replaces it, and is beyond the radius like all others.
        return [self.tree.query(centres, distance_upper_bound=radius)[1] % self.tree.n]


_Index = _Everywhere | _SortedAxis | _Tree


class Neighbours:
    """A spatial index of `(count, ·)` points that `metric` has embedded.

    Points and centres may lack dimensions, so there is one index, built when first needed, for each
    kind of point and set of dimensions that it shares with a centre. Points that lack all are near
    every centre.
    """

    def __init__(self, metric: Metric, points: np.ndarray) -> None:
        self.metric, self.points = metric, points
        self._kinds = _by_kind(points)
        self._indices: dict[tuple[int, tuple[int, ...]], _Index] = {}

    def within(self, centres: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
        """Return how many points lie within `radius` of each centre, and those, each run sorted.

        A few may lie somewhat further.
        """
        found = []
        for rows, at, members, index in self._searches(centres):
            counts, near = index.within(at, radius * _SLACK)
            found.append((rows, counts, near if members is None else members[near]))
        if len(found) == 1:
            return found[0][1:]
        every, keys = np.arange(len(centres)), [np.empty(0, dtype=int)]
        keys += [(every[rows] << 32).repeat(counts) + near for rows, counts, near in found]
        pairs = np.sort(np.concatenate(keys), kind="stable")
        return np.bincount(pairs >> 32, minlength=len(centres)), pairs.astype(np.int32)

    def nearest(self, centres: np.ndarray, radius: float) -> np.ndarray:
        """Return each centre's distance to the nearest point, or any number beyond `radius`."""
        distances = np.full(len(centres), np.inf)
        for rows, at, members, index in self._searches(centres):
            for near in index.closest(at, radius * _SLACK):
                points = self.points.take(near if members is None else members[near], axis=0)
                found = self.metric.distance(centres[rows], points)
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
    ) -> Iterator[tuple[np.ndarray | slice, np.ndarray, np.ndarray | None, _Index]]:
        for asked, chosen in _by_kind(centres):
            rows = slice(None) if chosen is None else chosen
            for kind, (known, members) in enumerate(self._kinds):
                shared = tuple(column for column in known if column in asked)
                yield rows, _along(centres[rows], shared), members, self._index(kind, shared)

    def _index(self, kind: int, columns: tuple[int, ...]) -> _Index:
        if (kind, columns) not in self._indices:
            members = self._kinds[kind][1]
            points = _along(self.points if members is None else self.points[members], columns)
            index = (_Everywhere, _SortedAxis, _Tree)[min(len(columns), 2)]
            self._indices[kind, columns] = index(points, self.metric.box[list(columns)])
        return self._indices[kind, columns]


def runs(first: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return `range(first, first + count)` for each pair, one after another."""
    first, counts = first.ravel(), counts.ravel()
    joined = (first - counts.cumsum() + counts).astype(np.int32).repeat(counts)
    joined += np.arange(len(joined), dtype=np.int32)
    return joined


def distinct(numbers: np.ndarray) -> np.ndarray:
    """`np.unique`, which since NumPy 2.3 hashes integers, and so takes many times as long."""
    ascending = np.sort(numbers, axis=None)
    return ascending[np.diff(ascending, prepend=ascending[:1] - 1) > 0]


def _sorted_runs(counts: np.ndarray, near: np.ndarray) -> np.ndarray:
    keys = (np.arange(len(counts)) << 32).repeat(counts)
    keys += near
    keys.sort()
    return keys.astype(np.int32)


def _along(points: np.ndarray, columns: tuple[int, ...]) -> np.ndarray:
    return points if len(columns) == points.shape[1] else points[:, columns]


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
