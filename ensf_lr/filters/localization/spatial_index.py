"""The part of a localization that does not depend on the observations."""

import copy
from functools import cached_property

import numpy as np
from scipy import sparse

from ensf_lr.filters.localization.tapers import TAPERS
from ensf_lr.geometry.coordinates import Coordinates
from ensf_lr.geometry.neighbours import Neighbours

_IN_CACHE = 2**13  # A taper takes a dozen passes over its argument.
_SAMPLE = 16


class SpatialIndex:
    """A snapshot of a localization's settings, with a spatial index of the state.

    Attributes:
        points: The components' positions. All points here are embedded by `metric`.
        placed: Which components have a position along a direction that is localized.
        radius: The distance beyond which the weight is zero.
    """

    def __init__(self, coordinates: Coordinates, half_widths: dict[int, float], taper: str) -> None:
        self._settings = self._describe(coordinates, half_widths, taper)
        self._taper, self.half_width = TAPERS[taper], half_widths[min(half_widths)]
        self.radius = self.half_width * (1 if taper == "boxcar" else 2)
        # Distances keep the first direction's units, so a point at exactly 2c is found to be so.
        stretch = {axis: self.half_width / width for axis, width in half_widths.items()}
        self.metric = coordinates.metric(stretch)
        self.points = self.metric.embed(coordinates.checked(coordinates.positions))
        as_given = _same_bits(self.points, coordinates.positions)
        self._positions = self.points if as_given else np.array(coordinates.positions, dtype=float)
        self.placed = ~np.isnan(self.points).all(1)
        self.neighbours = Neighbours(self.metric, self.points)

    def made_from(
        self, coordinates: Coordinates, half_widths: dict[int, float], taper: str
    ) -> bool:
        same = self._settings == self._describe(coordinates, half_widths, taper)
        return same and _same_bits(self._positions, coordinates.positions)

    def within(self, columns: np.ndarray) -> "SpatialIndex":
        """Return the index of some of the components."""
        part = copy.copy(self)
        vars(part).pop("typical", None)
        part.points, part.placed = self.points[columns], self.placed[columns]
        part.neighbours = Neighbours(self.metric, part.points)
        return part

    @cached_property
    def typical(self) -> int:
        """About how many components lie within reach of one."""
        placed = np.flatnonzero(self.placed)
        sample = self.points[placed[spread_over(len(placed))]]
        return max(1, self.around(sample).nnz // max(1, len(sample)))

    def taper(self, distances: np.ndarray) -> np.ndarray:
        return self._taper(np.minimum(distances / self.half_width, 3.0))

    def between(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Return the weights between points that broadcast."""
        return self.taper(self.metric.distance(start, end))

    def around(self, centres: np.ndarray) -> sparse.csr_array:
        """Return the `(centres, state)` weights of the placed components."""
        counts, near = self.neighbours.within(centres, self.radius)
        owners, weights = np.arange(len(centres)).repeat(counts), np.empty(len(near))
        for start in range(0, len(near), _IN_CACHE):
            part = slice(start, start + _IN_CACHE)
            ends = centres.take(owners[part], axis=0), self.points.take(near[part], axis=0)
            weights[part] = self.between(*ends)
        starts = np.concatenate([[0], counts.cumsum()], dtype=np.int32)
        matrix = sparse.csr_array((weights, near, starts), (len(centres), len(self.points)))
        if not weights.all():
            matrix.eliminate_zeros()
        return matrix

    def strongest(self, centres: np.ndarray) -> np.ndarray:
        """Return each placed component's weight with the nearest of `centres`, and 0 for others."""
        if np.isnan(centres).all(1).any():
            return self.placed.astype(float)
        search, weights = Neighbours(self.metric, centres), np.empty(len(self.points))
        for start in range(0, len(weights), _IN_CACHE):
            part = slice(start, start + _IN_CACHE)
            weights[part] = self.taper(search.nearest(self.points[part], self.radius))
        return weights * self.placed

    @staticmethod
    def _describe(coordinates: Coordinates, half_widths: dict[int, float], taper: str) -> tuple:
        return tuple(coordinates.period), coordinates.sphere, half_widths, taper


def spread_over(count: int) -> np.ndarray:
    """Return a few of `range(count)`, at steps that no regular grid's rows line up with."""
    if count <= _SAMPLE:
        return np.arange(count)
    return (np.arange(1, _SAMPLE + 1) * (5**0.5 - 1) / 2 % 1 * count).astype(int)


def _same_bits(ours: np.ndarray, theirs: np.ndarray) -> bool:
    # As integers, NaN equals NaN at no extra cost.
    return np.array_equal(ours.view(np.int64), np.asarray(theirs, dtype=float).view(np.int64))
