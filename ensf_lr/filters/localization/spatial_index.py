"""The part of a localization that does not depend on the observations."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ensf_lr.filters.localization.tapers import TAPERS
from ensf_lr.geometry.coordinates import HORIZONTAL, Coordinates
from ensf_lr.geometry.neighbours import Neighbours

_IN_CACHE = 2**13  # A distance or a taper takes a dozen passes over its argument.
_CELLS_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class Locations:
    """The horizontal positions of some components. The levels at one location share its search.

    Attributes:
        points: `(locations, axes)`, NaN along the vertical axes.
        of: The location of each component.
        vertical: The axes along which the components at one location may differ.
        components: Their numbers in `coordinates`, or None if they are all.
    """

    coordinates: Coordinates
    points: np.ndarray
    of: np.ndarray
    vertical: frozenset[int]
    components: np.ndarray | None = None

    @classmethod
    def of_state(cls, coordinates: Coordinates) -> "Locations":
        stacks, axes = coordinates.stacks, range(len(coordinates.axes))
        plane = set(coordinates.directions.get(HORIZONTAL, axes)) & set(axes) or set(axes)
        vertical = {axis for stack in stacks for axis in stack.vertical}
        if all(stack.depth == 1 for stack in stacks):  # Plain positions list each level again.
            vertical |= set(axes) - plane
        points = np.concatenate([stack.points for stack in stacks])
        points[:, sorted(vertical)] = np.nan
        points, numbers = _distinct(points)
        of = np.empty(len(coordinates) + 1, dtype=np.int32)  # Masked cells go to the last.
        first = 0
        for stack in stacks:
            count, step = len(stack.points), max(1, _CELLS_AT_ONCE // stack.depth)
            for start in range(0, count, step):
                some = np.arange(start, min(start + step, count))
                of[stack.components(some)] = numbers[first + some, None]
            first += count
        return cls(coordinates, *_in_use(points, of[:-1]), frozenset(vertical))

    def within(self, columns: np.ndarray) -> "Locations":
        """Return the locations of some of the components."""
        used = _in_use(self.points, self.of[columns])
        return Locations(self.coordinates, *used, self.vertical, self.numbers(columns))

    def numbers(self, columns: np.ndarray) -> np.ndarray:
        """Return the numbers that some of these components have in the whole state."""
        return columns if self.components is None else self.components[columns]

    def positions(self, columns: np.ndarray) -> np.ndarray:
        return self.coordinates.at(self.numbers(columns))


class SpatialIndex:
    """A localization's distance and taper, with a search tree of locations.

    Attributes:
        radius: The distance beyond which the weight is zero.
        layered: Whether the levels at one location get different weights.
    """

    def __init__(self, locations: Locations, half_widths: dict[int, float], taper: str) -> None:
        self.locations, self.half_widths, self.taper_name = locations, half_widths, taper
        self.half_width = half_widths[min(half_widths)]
        self.radius = self.half_width * (1 if taper == "boxcar" else 2)
        # Distances keep the first direction's units, so a point at exactly 2c is found to be so.
        stretch = {axis: self.half_width / width for axis, width in half_widths.items()}
        self.metric = locations.coordinates.metric(stretch)
        level = [
            1 if axis in locations.vertical else np.nan for axis in range(locations.points.shape[1])
        ]
        self.layered = not np.isnan(self.metric.embed([level])).all()

    def with_half_width(self, half_width: Any) -> "SpatialIndex":
        """Return this index with another of `Localization`'s half-widths. None keeps its own."""
        if half_width is None:
            return self
        half_widths = self.locations.coordinates.half_widths(half_width)
        return SpatialIndex(self.locations, half_widths, self.taper_name)

    def at(self, locations: Locations) -> "SpatialIndex":
        return SpatialIndex(locations, self.half_widths, self.taper_name)

    @cached_property
    def points(self) -> np.ndarray:
        """The locations, embedded by `metric`, as are all points that the methods take."""
        return self.metric.embed(self.locations.points)

    @cached_property
    def unplaced(self) -> np.ndarray:
        """The components that have no position along any direction that is localized."""
        nowhere = np.isnan(self.points).all(1)
        columns = np.flatnonzero(nowhere[self.locations.of] if nowhere.any() else [])
        return columns[np.isnan(self.metric.embed(self.locations.positions(columns))).all(1)]

    @cached_property
    def neighbours(self) -> Neighbours:
        return Neighbours(self.metric, self.points)

    def taper(self, distances: np.ndarray, dtype: Any = np.float64) -> np.ndarray:
        flat, taper = distances.ravel(), TAPERS[self.taper_name]
        weights = np.empty_like(flat, dtype)
        for start in range(0, len(flat), _IN_CACHE):
            part = slice(start, start + _IN_CACHE)
            weights[part] = taper(np.minimum(flat[part] / self.half_width, 3.0))
        return weights.reshape(distances.shape)

    def between(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Return the weights between points that broadcast."""
        return self.taper(np.asarray(self.metric.distance(start, end)))

    def around(self, centres: np.ndarray) -> sparse.csr_array:
        """Return the `(centres, locations)` horizontal distances, up to about `radius`."""
        counts, near = self.neighbours.within(centres, self.radius)
        owners, distances = np.arange(len(centres)).repeat(counts), np.empty(len(near))
        for start in range(0, len(near), _IN_CACHE):
            part = slice(start, start + _IN_CACHE)
            ends = centres.take(owners[part], axis=0), self.points.take(near[part], axis=0)
            distances[part] = self.metric.distance(*ends)
        starts = np.concatenate([[0], counts.cumsum()], dtype=np.int32)
        return sparse.csr_array((distances, near, starts), (len(centres), len(self.points)))

    def strongest(self, centres: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the weight of each of `points` with the nearest of `centres`."""
        return self.taper(Neighbours(self.metric, centres).nearest(points, self.radius))

    def may_reach(self, centres: np.ndarray) -> np.ndarray:
        """Return False for the centres that lie too far from the box around the locations."""
        near = np.ones(len(centres), dtype=bool)
        for along, own, period in zip(centres.T, self.points.T, self.metric.box, strict=True):
            low, high = own.min(), own.max()  # NaN rules nothing out.
            gaps = np.abs(along - (low + high) / 2)
            gaps = np.minimum(gaps, period - gaps) if period else gaps
            near &= ~(gaps > 1.000001 * ((high - low) / 2 + self.radius))
        return near


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows in their order of appearance, and which of them each row is."""
    bits = np.nan_to_num(points, nan=np.inf)
    order = np.lexsort(bits.T)
    is_new = np.append(True, (bits[order[1:]] != bits[order[:-1]]).any(1))
    first = np.empty_like(order)
    first[order] = order[is_new][is_new.cumsum() - 1]
    return _in_use(points, first)


def _in_use(points: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Drop the points that are never chosen, and renumber the choices."""
    used = np.zeros(len(points), dtype=bool)
    used[chosen] = True
    if used.all():
        return points, chosen
    return points[used], (used.cumsum(dtype=np.int32) - 1)[chosen]
