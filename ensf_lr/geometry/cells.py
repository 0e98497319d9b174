"""Interpolation within the cells of a curvilinear grid, or the faces of a mesh."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy

from ensf_lr.geometry import charts
from ensf_lr.geometry.axes import EDGE, SEAM, Corners

# Most points lie in the cell with the nearest centre. Long, thin cells need a wider search.
# Only there may a point be outside its cell, by what float32 leaves of a fine cell's corners.
_ROUNDING = 10 * EDGE
_SEARCHES = ((1, 1e-9), (8, _ROUNDING), (128, _ROUNDING))
_PAIRS_AT_ONCE = 2**16
_NEWTON_STEPS = 8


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
        places = np.stack(points, axis=1)
        cells, whole, tree, radius = self._index
        found, weights = np.zeros(len(places), dtype=int), np.zeros((len(places), cells.shape[1]))
        targets = charts.embedded(places, self.sphere)
        waiting = np.flatnonzero(tree.query(targets)[0] <= 1.5 * radius)
        for count, slack in _SEARCHES:
            for start in range(0, len(waiting), _PAIRS_AT_ONCE // count):
                rows = waiting[start : start + _PAIRS_AT_ONCE // count]
                near = whole[tree.query(targets[rows], range(1, min(count, len(whole)) + 1))[1]]
                shares, outside = self._weights(self._seen_from(places[rows], cells[near]))
                outside = np.nan_to_num(outside, nan=np.inf)
                best = np.arange(len(rows)), outside.argmin(1)
                found[rows], weights[rows] = near[best], shares[best]
                weights[rows[outside[best] > slack]] = 0
            waiting = waiting[~weights[waiting].any(1)]
        return found, weights

    def _seen_from(self, places: np.ndarray, cells: np.ndarray) -> np.ndarray:
        """Return the corners of `(p, candidates, corners)` cells on a flat map about each place."""
        nodes = self._nodes.reshape(-1, 2)[cells]
        offsets = nodes - places[:, None, None]
        if self.sphere:
            offsets[..., 1] = charts.half_turn(offsets[..., 1])
            # Near a pole, a cell's edges are far from straight in latitude and longitude.
            turn = np.ptp(offsets[..., 1], axis=-1)
            bent = (turn > 90) | ((turn > 5) & (np.abs(places[:, :1]) > 70))
            offsets[bent] = charts.around(places, nodes)[bent]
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
        return np.stack(corners, axis=-1).reshape(-1, 4)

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
        whole = (fans >= 0).all(-1)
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
        return Corners((self._mesh._faces[found, None],), 1.0 * weights.any(1, keepdims=True))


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
