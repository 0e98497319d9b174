"""Merging dense observations: the rows of a type within one box become one observation."""

import math

import numpy as np
import pandas as pd
from scipy import sparse

from ensf_lr.geometry import units
from ensf_lr.geometry.grid import Grid
from ensf_lr.geometry.metric import EARTH_RADIUS
from ensf_lr.geometry.stencils import Stencils
from ensf_lr.placement.types import Group

_KM_A_DEGREE = math.radians(EARTH_RADIUS)


class Boxes:
    """The boxes, of `average` km and one level, in which the rows of a group lie.

    Args:
        apart: Further values for each row of the table, in which the rows of a box must agree.

    Attributes:
        first: The index in the group of each box's first row, which stands for the box.
        counts: How many rows each box has.
    """

    def __init__(self, group: Group, table: pd.DataFrame, grid: Grid, apart: list[np.ndarray]):
        self.group, self.grid = group, grid
        keys = [*_keys(group, table, grid), *(column[group.rows] for column in apart)]
        frame = pd.DataFrame(dict(enumerate(keys)))
        self._of = frame.groupby(list(frame), sort=False, dropna=False).ngroup().to_numpy()
        _, self.first, self.counts = np.unique(self._of, return_index=True, return_counts=True)
        entries = 1 / self.counts[self._of], (self._of, np.arange(len(self._of)))
        self._mean = sparse.csr_matrix(entries)

    def mean(self, values: np.ndarray, period: np.ndarray | None = None) -> np.ndarray:
        """Return each box's mean of `(rows, …)` values, which are angles where `period` is set."""
        steps = values - values[self.first[self._of]]
        if period is not None:
            period = period.reshape(-1, *[1] * (values.ndim - 1))
            steps -= np.nan_to_num(period * np.round(steps / period))
        return values[self.first] + self._mean @ steps

    def merged(self) -> Group:
        """Return the group of the first rows, each reading the mean of what its box's rows read."""
        group = self.group
        components, weights, positions = group.stencils[:3]
        *inner, width = weights.shape[1:]
        starts = np.arange(0, weights.size + 1, width)
        reads = sparse.csr_matrix((weights.ravel(), components.ravel(), starts))
        means = sparse.kron(self._mean, sparse.identity(math.prod(inner)), "csr") @ reads
        counts = np.diff(means.indptr)
        is_read = (np.arange(counts.max()) < counts[:, None]).reshape(len(self.first), *inner, -1)
        components, weights = np.zeros(is_read.shape, dtype=np.int64), np.zeros(is_read.shape)
        components[is_read], weights[is_read] = means.indices, means.data
        # Steps from the box's first row, so that the centre is right across a periodic edge.
        steps = self.grid.coordinates.offset(positions[self.first[self._of]], positions)
        centres = positions[self.first] + self._mean @ np.nan_to_num(steps)
        every = np.ones(len(self.first), dtype=bool)
        stencils = Stencils(components, weights, centres, every, every)
        return Group(group.name, group.type, group.rows[self.first], stencils)


def _keys(group: Group, table: pd.DataFrame, grid: Grid) -> list[np.ndarray]:
    """Return the numbers of each row's box along each direction."""
    size, along = (
        group.type.average or 0,
        dict(zip(grid.axes, group.stencils.positions.T, strict=True)),
    )
    directions = grid.space.directions
    plane = [name for name, each in directions.items() if each.kind in ("lat", "lon", "x", "y")]
    plane = plane or [name for name, each in directions.items() if each.kind is None]
    if grid.space.sphere or {"lat", "lon"} <= set(table):
        lat, lon = (
            along[name] if grid.space.sphere else table[name].to_numpy(float)[group.rows]
            for name in ("lat", "lon")
        )
        side = size / _KM_A_DEGREE
        band = np.floor(lat / side)
        shrinking = np.cos(np.radians(((band + 0.5) * side).clip(-90, 90)))
        keys = [band, np.floor(lon % 360 * shrinking / side)]
    else:  # An axis that states no length is taken to be in the unit of `average`.
        metres = {name: units.factor(directions[name].units, "m") or 1e3 for name in plane}
        keys = [np.floor(along[name] * metres[name] / 1e3 / size) for name in plane]
    if group.type.reads is None or group.type.column:  # No level is read, so the rows' own count.
        return keys + [values for name, values in along.items() if name not in plane]
    components, weights = group.stencils[:2]
    nearest = np.take_along_axis(components, weights.argmax(-1)[..., None], -1)
    return keys + [_levels(each, grid) for each in nearest.reshape(len(nearest), -1).T]


def _levels(components: np.ndarray, grid: Grid) -> np.ndarray:
    """Return a number for the level of each of one variable's components."""
    stack = next(s for s in reversed(grid.coordinates.stacks) if s.start <= components.max())
    flat = components - stack.start
    cell = np.unravel_index(flat if stack.cells is None else stack.cells[flat], stack.shape)
    plane = np.broadcast_shapes((1,) * len(cell), *(x.shape for x in stack.horizontal.values()))
    return np.ravel_multi_index(
        [k * (n == 1) for k, n in zip(cell, plane, strict=True)], stack.shape
    )
