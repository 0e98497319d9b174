"""Distances in a box or on the sphere, in a form that a tree can search."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ensf_lr.geometry.charts import embedded

EARTH_RADIUS = 6371.0  # km


class Metric:
    """The root of the summed squares of stretched distances, along dimensions both points have.

    `embed` moves points to a flat space, where the sphere takes the first three columns. A straight
    line there is never longer than the distance, so a search by straight lines misses nothing.

    Args:
        stretch: The factor of each dimension that counts.
        period: Each dimension's period, or None.
        sphere: The dimension of the latitude, which the longitude follows, or None.
        derived: Functions of the points, each of which appends further dimensions to them.

    Attributes:
        radius: That of the embedded sphere, or 0 if there is none.
        box: The period of each embedded column, or 0.
    """

    def __init__(
        self,
        stretch: dict[int, float],
        period: Sequence[float | None],
        sphere: int | None,
        derived: Sequence[Callable[[np.ndarray], np.ndarray]] = (),
    ) -> None:
        self._sphere, self._derived = () if sphere is None else (sphere, sphere + 1), derived
        self.radius = 0.0 if sphere is None else EARTH_RADIUS * stretch.get(sphere, 0.0)
        self._straight = [axis for axis in sorted(stretch) if axis not in self._sphere]
        self._stretch = np.array([stretch[axis] for axis in self._straight])
        self._curved = 3 if self.radius else 0
        periods = [(period[axis] or 0.0) * stretch[axis] for axis in self._straight]
        self.box = np.array([0.0] * self._curved + periods)

    def embed(self, points: Any) -> np.ndarray:
        """Return `(..., dimensions)` points in the flat space. NaN stays NaN."""
        points = np.asarray(points, dtype=float)
        if self._derived:
            points = np.concatenate([points, *(more(points) for more in self._derived)], axis=-1)
        flat = np.empty((*points.shape[:-1], len(self.box)))
        flat[..., self._curved :] = points[..., self._straight] * self._stretch
        if self.radius:
            locations = points[..., self._sphere]
            locations[..., 1] %= 360
            flat[..., :3] = embedded(locations, sphere=True) * self.radius
        for column in np.flatnonzero(self.box):
            length = self.box[column]
            if ((flat[..., column] < 0) | (flat[..., column] >= length)).any():
                flat[..., column] = flat[..., column] % length % length
        return flat

    def distance(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Return the distance between embedded points that broadcast."""
        squared: Any = 0.0
        for column, period in enumerate(self.box.tolist()):
            gap = end[..., column] - start[..., column]
            if period:
                gap = np.abs(gap)
                gap = np.minimum(gap, period - gap)
            gap *= gap
            if column >= self._curved:
                squared = np.fmax(gap, 0) + squared  # NaN becomes 0.
            elif column < 2:
                squared = gap + squared
            else:
                sine = np.sqrt(np.fmax(gap + squared, 0)) * (0.5 / self.radius)
                squared = np.square(np.arcsin(np.minimum(sine, 1)) * (2 * self.radius))
        return np.sqrt(squared)
