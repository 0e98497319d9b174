"""Bilinear interpolation on a grid whose two coordinates each vary along both dimensions."""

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


class Curvilinear:
    """Quadrilateral cells between `(rows, columns, 2)` nodes, which are NaN where there is none."""

    def __init__(
        self, dims: tuple[str, ...], directions: tuple[str, ...], nodes: np.ndarray, sphere: bool
    ) -> None:
        self.dims, self.directions, self.sphere = dims, directions, sphere
        self._nodes = nodes

    def nodes(self) -> Sequence[np.ndarray]:
        return self._nodes[..., 0], self._nodes[..., 1]

    @cached_property
    def _cells(self) -> tuple[np.ndarray, "scipy.spatial.KDTree", float]:
        """The `(cells, 4)` flat corners, a tree of their centres, and the largest cell's radius."""
        points = charts.embedded(self._nodes, self.sphere)
        index = np.arange(points[..., 0].size).reshape(points.shape[:2])
        if _closes(points):
            index = np.vstack([index, index[:1]])
        if _closes(points.swapaxes(0, 1)):
            index = np.hstack([index, index[:, :1]])
        quads = np.stack([index[:-1, :-1], index[:-1, 1:], index[1:, :-1], index[1:, 1:]], axis=-1)
        points, quads = points.reshape(-1, points.shape[-1]), quads.reshape(-1, 4)
        centres = points[quads].mean(1)
        whole = np.isfinite(centres).all(1)
        quads, centres = quads[whole], centres[whole]
        radii = [np.linalg.norm(points[c] - centres, axis=1).max(initial=0) for c in quads.T]
        return quads, scipy.spatial.KDTree(centres), max(radii)

    def corners(self, *points: np.ndarray) -> Corners:
        places = np.stack(points, axis=1)
        quads, tree, radius = self._cells
        flat, weights = np.zeros((len(places), 4), dtype=int), np.zeros((len(places), 4))
        targets = charts.embedded(places, self.sphere)
        waiting = np.flatnonzero(tree.query(targets)[0] <= 1.5 * radius)
        for count, slack in _SEARCHES:
            for start in range(0, len(waiting), _PAIRS_AT_ONCE // count):
                rows = waiting[start : start + _PAIRS_AT_ONCE // count]
                nearest = tree.query(targets[rows], range(1, min(count, len(quads)) + 1))[1]
                flat[rows], weights[rows] = self._best(places[rows], quads[nearest], slack)
            waiting = waiting[~weights[waiting].any(1)]
        return Corners(np.unravel_index(flat, self._nodes.shape[:2]), weights)

    def _best(self, places: np.ndarray, quads: np.ndarray, slack: float) -> tuple[np.ndarray, ...]:
        """Return the corners and weights of the one of `(p, candidates, 4)` cells that fits."""
        nodes = self._nodes.reshape(-1, 2)[quads]
        offsets = nodes - places[:, None, None]
        if self.sphere:
            offsets[..., 1] = charts.half_turn(offsets[..., 1])
            # Near a pole, a cell's edges are far from straight in latitude and longitude.
            turn = np.ptp(offsets[..., 1], axis=-1)
            bent = (turn > 90) | ((turn > 5) & (np.abs(places[:, :1]) > 70))
            offsets[bent] = charts.around(places, nodes)[bent]
        shares = _inverse_bilinear(offsets)
        outside = np.nan_to_num(np.abs(shares - 0.5).max(-1) - 0.5, nan=np.inf)
        chosen = np.arange(len(places)), outside.argmin(1)
        s, t = np.nan_to_num(shares[chosen]).clip(0, 1).round(12).T
        weights = np.stack([(1 - s) * (1 - t), (1 - s) * t, s * (1 - t), s * t], axis=1)
        return quads[chosen], weights * (outside[chosen] <= slack)[:, None]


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
