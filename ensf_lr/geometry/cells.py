"""Interpolation within cells: those of a curvilinear grid, of a mesh, or of scattered points."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import scipy

from ensf_lr.geometry import charts
from ensf_lr.geometry.axes import EDGE, SEAM, Corners

# Most points lie in the cell with the nearest centre. Long, thin cells need a wider search.
# Only the wider searches accept a point just outside a cell, as float32 corners require.
_ROUNDING = 10 * EDGE
_SEARCHES = ((1, 1e-9), (8, _ROUNDING), (128, _ROUNDING))
_PAIRS_AT_ONCE = 2**16
_NEWTON_STEPS = 8
_BLANK_BLOCK = 3  # nodes: a halo repeats a true one less often
# A point counts as on the outline within this share of the spacing there.
_OUTLINE = 0.05
_NEIGHBOURS = 8
# In degrees. Nodes with no wider gap in longitude go round the globe. A polar map is used for
# points within 20° of its pole, and is built from the nodes within 45°.
_GLOBAL_GAP, _POLAR_SERVES, _POLAR_HOLDS = 45, 20, 45


class _Cells(ABC):
    """Finds the cell that holds each point, among `(…, 2)` nodes that are NaN where absent."""

    def __init__(
        self, dims: tuple[str, ...], directions: tuple[str, ...], nodes: np.ndarray, sphere: bool
    ) -> None:
        self.dims, self.directions, self.sphere = dims, directions, sphere
        self._nodes = nodes

    def nodes(self) -> Sequence[np.ndarray]:
        return self._nodes[..., 0], self._nodes[..., 1]

    @abstractmethod
    def _cells(self) -> np.ndarray:
        """Return the `(cells, corners)` flat indices of the nodes."""

    @abstractmethod
    def _weights(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights of `(…, corners, 2)` cells at 0, and by what share 0 is outside."""

    @cached_property
    def _index(self) -> tuple[np.ndarray, np.ndarray, "scipy.spatial.KDTree", float]:
        """The cells, the numbers of the whole ones, a tree of those, and the largest radius."""
        cells, points = self._cells(), charts.embedded(self._nodes.reshape(-1, 2), self.sphere)
        centres = sum(points[corner] for corner in cells.T) / cells.shape[1]
        whole = np.flatnonzero(np.isfinite(centres).all(1))
        centres = centres[whole]
        radii = [np.linalg.norm(points[c] - centres, axis=1).max(initial=0) for c in cells[whole].T]
        return cells, whole, scipy.spatial.KDTree(centres), max(radii)

    def _find(self, points: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Return each point's cell, and the weights of its corners."""
        locations = np.stack(points, axis=1)
        cells, whole, tree, radius = self._index
        found, weights = (
            np.zeros(len(locations), dtype=int),
            np.zeros((len(locations), cells.shape[1])),
        )
        targets = charts.embedded(locations, self.sphere)
        waiting = np.flatnonzero(tree.query(targets)[0] <= 1.5 * radius)
        for count, slack in _SEARCHES:
            for start in range(0, len(waiting), _PAIRS_AT_ONCE // count):
                rows = waiting[start : start + _PAIRS_AT_ONCE // count]
                near = whole[tree.query(targets[rows], range(1, min(count, len(whole)) + 1))[1]]
                shares, outside = self._weights(self._seen_from(locations[rows], cells[near]))
                outside = np.nan_to_num(outside, nan=np.inf)
                best = np.arange(len(rows)), outside.argmin(1)
                found[rows], weights[rows] = near[best], shares[best]
                weights[rows[outside[best] > slack]] = 0
            waiting = waiting[~weights[waiting].any(1)]
        return found, weights

    def _seen_from(self, locations: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the corners of `(p, candidates, corners)` cells on a flat map about each place."""
        nodes = self._nodes.reshape(-1, 2)[cells]
        offsets = nodes - locations[:, None, None]
        if self.sphere:
            offsets[..., 1] = charts.half_turn(offsets[..., 1])
            # Near a pole, a cell's edges are far from straight in latitude and longitude.
            turn = np.ptp(offsets[..., 1], axis=-1)
            bent = (turn > 90) | ((turn > 5) & (np.abs(locations[:, :1]) > 70))
            offsets[bent] = charts.around(locations, nodes)[bent]
        return offsets

    def corners(self, *points: np.ndarray) -> Corners:
        found, weights = self._find(points)
        return Corners(np.unravel_index(self._index[0][found], self._nodes.shape[:-1]), weights)


class Curvilinear(_Cells):
    """Bilinear interpolation in the quadrilaterals between `(rows, columns, 2)` nodes."""

    def _cells(self) -> np.ndarray:
        points = charts.embedded(self._nodes, self.sphere)
        index = np.arange(points[..., 0].size).reshape(points.shape[:2])
        if _closes(points):
            index = np.vstack([index, index[:1]])
        if _closes(points.swapaxes(0, 1)):
            index = np.hstack([index, index[:, :1]])
        corners = index[:-1, :-1], index[:-1, 1:], index[1:, :-1], index[1:, 1:]
        cells = np.stack(corners, axis=-1).reshape(-1, 4)
        # A model that leaves out blocks of land writes one number for them, such as 0 or −1.
        first, second = self._nodes.reshape(-1, 2).T
        numbers, counts = np.unique(first[first == second], return_counts=True)
        is_blank = (first == second) & np.isin(first, numbers[counts > _BLANK_BLOCK])
        return cells[~is_blank[cells].any(1)]

    def _weights(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shares = _inverse_bilinear(corners)
        s, t = np.moveaxis(np.nan_to_num(shares).clip(0, 1).round(12), -1, 0)
        weights = np.stack([(1 - s) * (1 - t), (1 - s) * t, s * (1 - t), s * t], axis=-1)
        return weights, np.abs(shares - 0.5).max(-1) - 0.5


class Mesh(_Cells):
    """Linear interpolation between `(n, 2)` nodes, within `(faces, corners)` convex polygons.

    A face with fewer corners than the others ends in −1.
    """

    def __init__(
        self,
        dims: tuple[str, ...],
        directions: tuple[str, ...],
        nodes: np.ndarray,
        sphere: bool,
        faces: np.ndarray,
    ) -> None:
        super().__init__(dims, directions, nodes, sphere)
        fans = np.stack([faces[:, [0, k, k + 1]] for k in range(1, faces.shape[1] - 1)], axis=1)
        whole = np.asarray((fans >= 0).all(-1))
        self._triangles, self._faces = fans[whole], whole.nonzero()[0]

    def _cells(self) -> np.ndarray:
        return self._triangles

    def _weights(self, corners: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = corners[..., 0] + 1j * corners[..., 1]
        areas = (np.roll(points, -1, -1).conj() * np.roll(points, -2, -1)).imag
        with np.errstate(all="ignore"):  # A triangle without area gives NaN, and is not chosen.
            shares = areas / areas.sum(-1, keepdims=True)
        return np.nan_to_num(shares).clip(0, 1).round(12), -shares.min(-1)


class Faces:
    """Values that each hold throughout one face of a mesh, with the faces' `(n, 2)` centres."""

    def __init__(self, dims: tuple[str, ...], mesh: Mesh, centres: np.ndarray) -> None:
        self.dims, self.directions, self._mesh, self._centres = dims, mesh.directions, mesh, centres

    def nodes(self) -> Sequence[np.ndarray]:
        return tuple(self._centres.T)

    def corners(self, *points: np.ndarray) -> Corners:
        found, weights = self._mesh._find(points)
        return Corners(
            (self._mesh._faces[found, None],), np.where(weights.any(1, keepdims=True), 1.0, 0)
        )


def _closes(points: np.ndarray) -> bool:
    """Whether the last row of `(rows, columns, ·)` points is a neighbour of the first."""
    if len(points) < 4:
        return False
    seam = np.linalg.norm(points[0] - points[-1], axis=-1)
    step = np.maximum(*(np.linalg.norm(points[k] - points[k + 1], axis=-1) for k in (0, -2)))
    known = np.isfinite(seam + step)
    return bool(known.any() and np.mean(seam[known] <= SEAM * step[known]) > 0.9)


def _inverse_bilinear(corners: np.ndarray) -> np.ndarray:
    """Return the `(…, 2)` shares along both dimensions at which `(…, 4, 2)` cells meet 0."""
    origin, right, below, opposite = np.moveaxis(corners[..., 0] + 1j * corners[..., 1], -1, 0)
    down, across, twist = below - origin, right - origin, origin - right - below + opposite
    s, t = np.full((2, *origin.shape), 0.5)
    with np.errstate(all="ignore"):  # A cell without area gives NaN, and is not chosen.
        for _ in range(_NEWTON_STEPS):
            miss = origin + s * down + t * across + s * t * twist
            by_s, by_t = down + t * twist, across + s * twist
            area = (by_s.conj() * by_t).imag
            s, t = s - (miss.conj() * by_t).imag / area, t - (by_s.conj() * miss).imag / area
        miss = origin + s * down + t * across + s * t * twist
        converged = np.abs(miss) <= _ROUNDING * (np.abs(down) + np.abs(across))
    return np.where(converged[..., None], np.stack([s, t], axis=-1), np.nan)


class Scattered:
    """`(n, directions)` nodes along one dimension, which are NaN where there is none.

    Nodes with a third direction are not joined by triangles, but only to their neighbours.
    """

    def __init__(
        self, dims: tuple[str, ...], directions: tuple[str, ...], nodes: np.ndarray, sphere: bool
    ) -> None:
        self.dims, self.directions, self.sphere = dims, directions, sphere
        self._nodes = nodes
        self._known = np.flatnonzero(np.isfinite(nodes).all(1))

    def nodes(self) -> Sequence[np.ndarray]:
        return tuple(self._nodes.T)

    def corners(self, *points: np.ndarray) -> Corners:
        locations = np.stack(points, axis=1)
        index, weights = self._on_outline(locations)
        waiting = weights.max(1) < 1 - EDGE  # The others are on a node.
        for triangles in self._charts if waiting.any() and locations.shape[1] == 2 else ():
            rows, nodes, shares = triangles.find(locations, waiting)
            index[rows], weights[rows], waiting[rows] = nodes, shares, False
        return Corners((self._known[index],), weights)

    def _embedded(self, points: np.ndarray) -> np.ndarray:
        # A third direction is shrunk, so that the nodes of one column are each other's neighbours.
        extent = np.ptp(self._nodes[self._known, 2:], axis=0)
        third = EDGE * points[:, 2:] / np.where(extent > 0, extent, 1)
        return np.hstack([charts.embedded(points[:, :2], self.sphere), third])

    @cached_property
    def _tree(self) -> "scipy.spatial.KDTree":
        return scipy.spatial.KDTree(self._embedded(self._nodes[self._known]))

    def _on_outline(self, locations: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Interpolate on the line from the nearest node to a neighbour, if one is close enough."""
        tree, targets = self._tree, self._embedded(locations)
        near = tree.query(targets, range(1, min(_NEIGHBOURS, tree.n) + 1))[1]
        lines = tree.data[near] - tree.data[near[:, :1]]
        wanted = (targets - tree.data[near[:, 0]])[:, None]
        lengths = np.linalg.norm(lines, axis=-1)
        lengths[lengths == 0] = np.inf
        shares = ((lines * wanted).sum(-1) / lengths**2).clip(0, 1)
        misses = np.linalg.norm(wanted - shares[..., None] * lines, axis=-1)
        # Among lines that pass equally close, prefer the one to the nearer neighbour.
        rank = 1 + EDGE * np.arange(near.shape[1])
        slack = EDGE * np.linalg.norm(wanted, axis=-1)
        best = np.arange(len(locations)), ((misses + slack) * rank).argmin(1)
        spacing = np.where(np.isfinite(lengths).any(1), lengths.min(1), EDGE)
        share = np.where(shares[best] < 1e-6, 0, shares[best])
        weights = np.stack([1 - share, share, 0 * share], axis=1)
        close = misses[best] <= _OUTLINE * spacing
        return np.stack([near[:, 0], near[best], near[:, 0]], axis=1), weights * close[:, None]

    @cached_property
    def _charts(self) -> list["_Triangles"]:
        nodes, every = self._nodes[self._known], np.arange(len(self._known))
        if not self.sphere:
            return [_Triangles(np.asarray, nodes, every)]
        found = []
        for pole in (1, -1):
            distance = 90 - pole * nodes[:, 0]
            held = np.flatnonzero(distance < _POLAR_HOLDS)
            # A ring of nodes does not cover the pole if the hole is wider than their spacing.
            if len(held) and distance.min() <= 4 * _POLAR_HOLDS / np.sqrt(len(held)):
                chart = partial(charts.polar, pole=pole)
                found.append(_Triangles(chart, chart(nodes[held]), held, _POLAR_SERVES))
        gap, cut = charts.widest_gap(nodes[:, 1])
        width = max(0.2, float(np.cos(np.radians(nodes[:, 0])).mean()))
        plate = partial(_plate, cut=cut, width=width)
        turns = (0, -360, 360) if gap <= _GLOBAL_GAP else (0,)
        flat = np.vstack([plate(nodes) + np.array([0, turn * width]) for turn in turns])
        kept = np.abs(flat[:, 1] / width - 180) <= 180 + _GLOBAL_GAP
        return [*found, _Triangles(plate, flat[kept], np.tile(every, len(turns))[kept])]


def _plate(points: np.ndarray, cut: float, width: float) -> np.ndarray:
    return np.stack([points[:, 0], (points[:, 1] - cut) % 360 * width], axis=1)


class _Triangles:
    """The triangles of the `nodes` with these `numbers`, used within `radius` of the origin."""

    def __init__(
        self,
        chart: Callable[[np.ndarray], np.ndarray],
        nodes: np.ndarray,
        numbers: np.ndarray,
        radius: float = np.inf,
    ) -> None:
        self.chart, self.numbers, self.radius = chart, numbers, radius
        self.middle = nodes.mean(0)  # Qhull loses digits far from the origin.
        try:
            self.mesh = scipy.spatial.Delaunay(nodes - self.middle)
        except scipy.spatial.QhullError:  # The nodes lie on a line.
            self.mesh = None

    def find(self, locations: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return which of the `wanted` locations lie in a triangle, with its nodes and weights."""
        if self.mesh is None:
            return np.zeros(0, dtype=int), np.zeros((0, 3), dtype=int), np.zeros((0, 3))
        flat = self.chart(locations)
        rows = np.flatnonzero(wanted & (np.linalg.norm(flat, axis=1) <= self.radius))
        found = self.mesh.find_simplex(flat[rows] - self.middle)
        rows, found = rows[found >= 0], found[found >= 0]
        maps = self.mesh.transform[found]
        first = np.einsum("pij,pj->pi", maps[:, :2], flat[rows] - self.middle - maps[:, 2])
        weights = np.column_stack([first, 1 - first.sum(1)]).clip(0, 1).round(12)
        return rows, self.numbers[self.mesh.simplices[found]], weights
