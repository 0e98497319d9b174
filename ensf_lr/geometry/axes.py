"""Linear interpolation along the axes of a rectilinear grid."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ensf_lr.errors import InputError
from ensf_lr.geometry.space import Direction

# A step of up to this many times the grid's own still joins the two ends of a circle.
SEAM = 1.5
# A point this share of a step beyond an end is taken to be a rounded copy of that end.
EDGE = 1e-4


class Corners(NamedTuple):
    """The nodes around p points: `(p, k)` indices for each dimension, and `(p, k)` weights.

    The weights of a point that is off the grid are all zero.
    """

    indices: tuple[np.ndarray, ...]
    weights: np.ndarray


class Locator(Protocol):
    """Ties some dimensions of an array to some directions in space."""

    dims: tuple[str, ...]
    directions: tuple[str, ...]

    def nodes(self) -> Sequence[np.ndarray]:
        """Return, for each direction, the coordinates of the nodes as an array over `dims`."""

    def corners(self, *points: np.ndarray) -> Corners:
        """Interpolate to points given as one finite `(p,)` array for each direction."""


class Axis:
    """One dimension whose values may come in any order and at any spacing.

    Args:
        period: The length after which the direction repeats.
        regional: Whether the axis may cover only an arc of that circle, as longitudes may.

    >>> Axis("x", "x", [4.0, 2.0, 0.0], period=6).corners(np.array([-1.5]))
    Corners(indices=(array([[0, 2]]),), weights=array([[0.75, 0.25]]))
    """

    def __init__(
        self,
        dim: str,
        direction: str,
        values: Sequence[float] | np.ndarray,
        period: float | None = None,
        regional: bool = False,
    ) -> None:
        self.dims: tuple[str, ...] = (dim,)
        self.directions: tuple[str, ...] = (direction,)
        stored = np.asarray(values)
        self.values, self.period, self.wraps = stored.astype(np.float64), period, False
        if self.values.ndim != 1 or not self.values.size or not np.isfinite(self.values).all():
            raise InputError(f"the axis {dim} must be a non-empty vector of finite numbers")
        if period is None:
            self._knots, self._order = np.unique(self.values, return_index=True)
            if len(self._knots) < len(self.values):
                raise InputError(f"the axis {dim} has a value twice")
        else:
            self._lay_on_circle(period, regional)
        largest = np.abs(self.values).max()
        precision = np.finfo(stored.dtype if stored.dtype.kind == "f" else float).eps
        # Whole numbers, such as a projection's metres, lost nothing by being stored in float32.
        self._rounding = largest * (precision if (self.values % 1).any() else np.finfo(float).eps)
        self._steps = np.diff(self._knots)
        step = self._steps.min() if len(self._steps) else 0.01 * max(1.0, largest)
        self._margin = largest * precision + EDGE * step

    @classmethod
    def along(cls, dim: str, direction: Direction, values: np.ndarray) -> "Axis":
        if direction.name == "lon":
            return cls(dim, "lon", values, 360.0, regional=True)
        return cls(dim, direction.name, values, direction.period)

    def _lay_on_circle(self, period: float, regional: bool) -> None:
        # A column that is repeated at the far end, as 360° is, gives way to the first.
        knots, order = np.unique(self.values % period % period, return_index=True)
        gaps = np.diff(knots, append=knots[0] + period)
        widest = int(gaps.argmax())
        self.wraps = not regional or gaps[widest] <= SEAM * np.delete(gaps, widest).max(initial=0)
        turns = np.arange(len(knots) + 1) if self.wraps else np.arange(len(knots)) + widest + 1
        self._knots = knots[turns % len(knots)] + period * (turns // len(knots))
        self._order = order[turns % len(knots)]

    def nodes(self) -> Sequence[np.ndarray]:
        return (self.values,)

    def corners(self, *points: np.ndarray) -> Corners:
        (x,), knots = points, self._knots
        if self.period is not None:
            start = knots[0] - (0 if self.wraps else self._margin)
            x = x - self.period * np.floor((x - start) / self.period)
        inside = (x >= knots[0] - self._margin) & (x <= knots[-1] + self._margin)
        if len(knots) == 1:
            return Corners((np.zeros((len(x), 1), dtype=int),), inside[:, None].astype(float))
        left = knots[1:-1].searchsorted(x, side="right")
        share = (x - knots[left]) / self._steps[left]
        share[x - knots[left] <= self._rounding] = 0
        share[knots[left + 1] - x <= self._rounding] = 1
        weights = np.stack([1 - share, share], axis=1) * inside[:, None]
        return Corners((self._order[left[:, None] + (0, 1)],), weights)


class Globe:
    """Latitudes with longitudes that go all the way round, so that a pole lies between two cells.

    Args:
        vector: Whether the field is an eastward or northward component. Those turn over at a pole,
            so they keep the value of their last row.
    """

    def __init__(self, lat: Axis, lon: Axis, vector: bool) -> None:
        self.dims, self.directions = lat.dims + lon.dims, lat.directions + lon.directions
        self.lat, self.lon, self.vector = lat, lon, vector
        rows = np.sort(lat.values)
        self._ends = rows[0], rows[-1]
        steps = (rows[1] - rows[0], rows[-1] - rows[-2]) if len(rows) > 1 else (0, 0)
        self._limits = [
            pole if abs(pole - end) <= 1.01 * step else end
            for pole, end, step in zip((-90, 90), self._ends, steps, strict=True)
        ]

    def nodes(self) -> Sequence[np.ndarray]:
        return np.meshgrid(self.lat.values, self.lon.values, indexing="ij", sparse=True)

    def corners(self, *points: np.ndarray) -> Corners:
        lat, lon = points
        last_row = lat.clip(*self._ends)
        polar = (lat != last_row) & (lat >= self._limits[0]) & (lat <= self._limits[1])
        (rows,), along = self.lat.corners(np.where(polar, last_row, lat))
        near = self.lon.corners(lon)
        if along.shape[1] == 1 or self.vector or not polar.any():
            return product(Corners((rows,), along), near)
        # Follow the meridian over the pole, to the same row half a turn away.
        beyond = np.abs(lat - last_row)[polar] / (2 * (90 - np.abs(last_row[polar])))
        rows[polar] = rows[polar, along[polar].argmax(1), None]
        along[polar] = np.stack([1 - beyond, beyond], axis=1)
        far = self.lon.corners(lon + 180 * polar)
        width = near.weights.shape[1]
        indices = rows.repeat(width, 1), np.hstack([near.indices[0], far.indices[0]])
        return Corners(indices, along.repeat(width, 1) * np.hstack([near.weights, far.weights]))


def product(first: Corners, second: Corners) -> Corners:
    """Interpolate along the dimensions of both."""
    left, right = first.weights.shape[1], second.weights.shape[1]
    indices = [index.repeat(right, 1) for index in first.indices]
    indices += [np.tile(index, left) for index in second.indices]
    return Corners(tuple(indices), first.weights.repeat(right, 1) * np.tile(second.weights, left))
