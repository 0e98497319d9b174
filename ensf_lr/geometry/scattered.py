"""Linear interpolation between points in a list, on their Delaunay triangles."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import scipy

from ensf_lr.geometry import charts
from ensf_lr.geometry.axes import EDGE, Corners

# A point counts as on the outline within this share of the spacing there.
_OUTLINE = 0.05
_NEIGHBOURS = 8
# Degrees: a list with no wider gap goes round the globe; a polar map serves, and holds, this far.
_GLOBAL_GAP, _POLAR_SERVES, _POLAR_HOLDS = 45, 20, 45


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
        places = np.stack(points, axis=1)
        index, weights = self._on_outline(places)
        waiting = weights.max(1) < 1 - EDGE  # The others are on a node.
        for triangles in self._charts if waiting.any() and places.shape[1] == 2 else ():
            rows, nodes, shares = triangles.find(places, waiting)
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

    def _on_outline(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Interpolate on the line from the nearest node to a neighbour, if one is close enough."""
        tree, targets = self._tree, self._embedded(places)
        near = tree.query(targets, range(1, min(_NEIGHBOURS, tree.n) + 1))[1]
        lines = tree.data[near] - tree.data[near[:, :1]]
        wanted = (targets - tree.data[near[:, 0]])[:, None]
        lengths = np.linalg.norm(lines, axis=-1)
        lengths[lengths == 0] = np.inf
        shares = ((lines * wanted).sum(-1) / lengths**2).clip(0, 1)
        misses = np.linalg.norm(wanted - shares[..., None] * lines, axis=-1)
        # Of the lines that pass equally close, the one to the nearer neighbour.
        rank = 1 + EDGE * np.arange(near.shape[1])
        slack = EDGE * np.linalg.norm(wanted, axis=-1)
        best = np.arange(len(places)), ((misses + slack) * rank).argmin(1)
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

    def find(self, places: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return which of the `wanted` places lie in a triangle, with its nodes and weights."""
        if self.mesh is None:
            return np.zeros(0, dtype=int), np.zeros((0, 3), dtype=int), np.zeros((0, 3))
        flat = self.chart(places)
        rows = np.flatnonzero(wanted & (np.linalg.norm(flat, axis=1) <= self.radius))
        found = self.mesh.find_simplex(flat[rows] - self.middle)
        rows, found = rows[found >= 0], found[found >= 0]
        maps = self.mesh.transform[found]
        first = np.einsum("pij,pj->pi", maps[:, :2], flat[rows] - self.middle - maps[:, 2])
        weights = np.column_stack([first, 1 - first.sum(1)]).clip(0, 1).round(12)
        return rows, self.numbers[self.mesh.simplices[found]], weights
