"""The positions of one variable's components, as horizontal points times levels."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Stack:
    """Components that stand in columns, so that the levels of one can share a horizontal search.

    A component's position is its column's `points` joined with its `levels`. Each of the two is NaN
    along the other's axes, so squared distances along them add.

    Attributes:
        start: The number of the first component.
        shape: That of the variable's cells.
        axes: How many columns a position has.
        horizontal: The coordinates along some axes, by their numbers. Each broadcasts to `shape`.
        vertical: The same for the axes along which the cells of a column differ.
        cells: The flat indices of the cells that are components, or None if all are.
    """

    start: int
    shape: tuple[int, ...]
    axes: int
    horizontal: Mapping[int, np.ndarray]
    vertical: Mapping[int, np.ndarray]
    cells: np.ndarray | None = None

    @classmethod
    def of_points(cls, start: int, points: np.ndarray) -> "Stack":
        """Return `(components, axes)` positions as columns of one level each."""
        return cls(start, (len(points),), points.shape[1], dict(enumerate(points.T)), {})

    @property
    def size(self) -> int:
        """The number of components."""
        return math.prod(self.shape) if self.cells is None else len(self.cells)

    @property
    def depth(self) -> int:
        """The number of levels."""
        return math.prod(self._column)

    @cached_property
    def points(self) -> np.ndarray:
        """The `(columns, axes)` horizontal positions, of masked columns too."""
        points = np.full((*self._plane, self.axes), np.nan)
        for axis, values in self.horizontal.items():
            points[..., axis] = values
        return points.reshape(-1, self.axes)

    def components(self, columns: np.ndarray) -> np.ndarray:
        """Return the `(len(columns), depth)` components of some of `points`, and −1 if masked."""
        flat = self._flat(self._plane, columns)[:, None]
        found, is_open = index_among(self.cells, flat + self._flat(self._column, None))
        return np.where(is_open, found + self.start, -1)

    def levels(self, columns: np.ndarray) -> np.ndarray:
        """Return `(len(columns), depth, axes)` vertical positions; `(1, …)` if all are alike."""
        if all(math.prod(np.minimum(x.shape, self._plane)) == 1 for x in self.vertical.values()):
            columns = np.zeros(1, dtype=int)
        across = np.unravel_index(columns, self._plane)
        down = np.unravel_index(np.arange(self.depth), self._column)
        cells = tuple(a[:, None] + b for a, b in zip(across, down, strict=True))
        return self._gathered(self.vertical, cells)

    def at(self, components: np.ndarray) -> np.ndarray:
        """Return the `(len(components), axes)` positions of some of this stack's components."""
        flat = components - self.start
        cells = np.unravel_index(flat if self.cells is None else self.cells[flat], self.shape)
        return self._gathered({**self.horizontal, **self.vertical}, cells)

    @cached_property
    def _plane(self) -> tuple[int, ...]:
        """`shape`, with 1 along the dimensions of the levels."""
        shapes = (values.shape for values in self.horizontal.values())
        return np.broadcast_shapes((1,) * len(self.shape), *shapes)

    @property
    def _column(self) -> tuple[int, ...]:
        return tuple(size // across for size, across in zip(self.shape, self._plane, strict=True))

    def _flat(self, part: tuple[int, ...], numbers: np.ndarray | None) -> np.ndarray:
        numbers = np.arange(math.prod(part)) if numbers is None else numbers
        return np.asarray(np.ravel_multi_index(np.unravel_index(numbers, part), self.shape))

    def _gathered(self, along: Mapping[int, np.ndarray], cells: tuple[Any, ...]) -> np.ndarray:
        positions = np.full((*cells[0].shape, self.axes), np.nan)
        for axis, values in along.items():
            positions[..., axis] = np.broadcast_to(values, self.shape)[cells]
        return positions


def index_among(cells: np.ndarray | None, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return where flat indices stand among ascending `cells`, and whether each is there."""
    if cells is None:
        return flat, np.ones(flat.shape, dtype=bool)
    if not len(cells):
        return 0 * flat, np.zeros(flat.shape, dtype=bool)
    found = cells.searchsorted(flat).clip(max=len(cells) - 1)
    return found, cells[found] == flat
