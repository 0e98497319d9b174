"""One variable of a grid: its cells, where they lie, and interpolation between them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ensf_lr.geometry.axes import Corners, Locator, product
from ensf_lr.geometry.stack import index_among
from ensf_lr.geometry.vertical import OWN_AXIS, Levels

# Less weight than this on the open corners is rounding: the point is on a masked cell.
_NO_WEIGHT = 1e-6


@dataclass(eq=False)
class Field:
    """A variable of one member.

    Attributes:
        locators: Between them they cover every dimension that is longer than 1.
        coords: For each coordinate variable, its dimensions, values and attributes.
        cells: The flat indices of the cells that are not masked, or None if none is.
        mask: What masks them, in words.
        masks_values: Whether a masked cell may hold a value, as land that is written as 0 does.
        plane: The horizontal grid, in words.
        level_dim: The dimension of the levels, if there is one.
        levels: The cells' depth, height or pressure, by those names, as far as they are known.
        obstacle: Why the file's own formula for the levels could not be used.
    """

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    locators: Sequence[Locator]
    coords: Mapping[str, tuple[tuple[str, ...], np.ndarray, dict[str, Any]]]
    attrs: dict[str, Any] = field(default_factory=dict)
    cells: np.ndarray | None = None
    mask: str | None = None
    masks_values: bool = False
    plane: str = ""
    level_dim: str | None = None
    levels: dict[str, Levels] = field(default_factory=dict)
    obstacle: str | None = None

    @property
    def verticals(self) -> set[str]:
        """Which of depth, height and pressure the levels have."""
        return set(self.levels) if self.level_dim else set()

    @property
    def level_axis(self) -> Locator | None:
        return next((each for each in self.locators if each.dims == (self.level_dim,)), None)

    @property
    def size(self) -> int:
        return math.prod(self.shape) if self.cells is None else len(self.cells)

    @cached_property
    def along(self) -> dict[str, np.ndarray]:
        """The coordinates of the nodes along each direction, in the shape of their locator."""
        pairs = (zip(each.directions, each.nodes(), strict=True) for each in self.locators)
        return {direction: nodes for pair in pairs for direction, nodes in pair}

    @property
    def directions(self) -> tuple[str, ...]:
        return tuple(self.along)

    @cached_property
    def fixed(self) -> dict[str, float]:
        """The directions along which there is one node, which a point therefore need not state."""
        return {name: float(x.item()) for name, x in self.along.items() if x.size == 1}

    def at_level_numbers(self, numbers: np.ndarray) -> dict[str, np.ndarray]:
        """Return the coordinate, by name, of model levels that count from 1, as DART's do.

        The numbers count the layers, so WRF's W, which lies on their faces, is read at number + ½.
        """
        if (axis := self.level_axis) is None:
            return {}
        (nodes,), offsets = axis.nodes(), np.asarray(numbers, dtype=float) - 1
        if len(nodes) > 1 and (np.diff(np.sort(nodes)) == 1).all() and not self.has_flat_levels:
            return {axis.directions[0]: offsets + min(np.ceil(nodes.min()), 1)}
        beyond = 2 * np.abs(nodes).max() + 1
        return {axis.directions[0]: np.interp(offsets, range(len(nodes)), nodes, beyond, beyond)}

    @property
    def has_flat_levels(self) -> bool:
        """Whether the levels' own axis is a depth, a height or a pressure."""
        return any(levels.source == OWN_AXIS for levels in self.levels.values())

    def describe(self) -> str:
        """Return the name, the unit, the grid, the vertical coordinate and the mask in one line."""
        sizes = zip(self.dims, self.shape, strict=True)
        shape = " × ".join(f"{size} {dim}" for dim, size in sizes if size > 1) or "one value"
        sources = [f"{name} from {levels.source}" for name, levels in self.levels.items()]
        if not self.level_dim:
            sources = [f"at {levels.source}" for levels in self.levels.values()][:1]
        vertical = ", ".join(sources) or "no depth, height or pressure"
        if self.obstacle:
            vertical += f" ({self.obstacle})"
        if self.level_dim:
            vertical = f"levels {self.level_dim}, with {vertical}"
        cells = math.prod(self.shape)
        mask = f"{cells - self.size:,} of {cells:,} cells masked by {self.mask}"
        return (
            f"{self.name} [{self.attrs.get('units') or 'no unit'}]: {shape}"
            f"{f' on {self.plane}' if self.plane else ''}; {vertical}; "
            f"{mask if self.mask else 'no mask'}"
        )

    def packed(self, values: np.ndarray) -> np.ndarray:
        """Turn `(…, *shape)` values into `(…, size)`."""
        flat = values.reshape(*values.shape[: values.ndim - len(self.shape)], -1)
        return flat if self.cells is None else flat[..., self.cells]

    def unpacked(self, values: np.ndarray, dtype: Any = None) -> np.ndarray:
        """Turn `(…, size)` values into a new `(…, *shape)` array, with NaN in the masked cells."""
        leading = values.shape[:-1]
        flat = np.full((*leading, math.prod(self.shape)), np.nan, dtype or values.dtype)
        flat[..., slice(None) if self.cells is None else self.cells] = values
        return flat.reshape((*leading, *self.shape))

    def nodes(self) -> dict[str, np.ndarray]:
        """Return the coordinate of every cell along each direction, as views of this shape."""
        return {name: np.broadcast_to(x, self.shape) for name, x in self.sparse_nodes.items()}

    @cached_property
    def sparse_nodes(self) -> dict[str, np.ndarray]:
        """The same, with a length of 1 in each dimension along which a coordinate is constant."""
        found = {}
        for locator in self.locators:
            own = [dim for dim in locator.dims if dim in self.dims]
            for direction, nodes in zip(locator.directions, locator.nodes(), strict=True):
                nodes = nodes.reshape(*nodes.shape[: len(own)], *[1] * (len(self.dims) - len(own)))
                found[direction] = np.moveaxis(nodes, range(len(own)), [*map(self.dims.index, own)])
        return found

    def columns_of(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the place of flat cells among the packed ones, and whether each has one."""
        return index_among(self.cells, flat)

    def interpolate(
        self, points: Mapping[str, np.ndarray], count: int, by: str | None = None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `(count, k)` flat cells and weights, and which points are within the outline.

        A masked corner's weight goes to the other corners of its level. If a level that is needed
        has none left, all weights are zero.

        Args:
            by: The one of `levels` that `points` has in place of the levels' own direction.
        """
        cells, shares = self._around(points, count)
        buried: Any = False
        if (axis := self.level_axis) is None:
            levels, along = np.zeros((1, 1, 1), dtype=int), np.ones((1, 1, 1))
        elif by is None:
            (levels,), along = axis.corners(points[axis.directions[0]])
            levels, along = levels[:, None], along[:, None]
        else:
            number = self.dims.index(axis.dims[0])
            levels, along, buried = self.levels[by].bracket(points[by], number, cells, shares)
        flat, is_open = self._cells_at(count, cells, levels)
        weights = shares[..., None] * along
        inside = weights.any((1, 2)) | (shares.any(1) & buried)
        if along.shape[1] > 1:  # Each column has its own levels, and counts whole or not at all.
            weights *= (is_open | (along == 0)).all(2, keepdims=True)
            weights = _normalized(weights, (1, 2))
        else:
            weights = _normalized(shares[..., None] * is_open, (1,)) * along
            weights *= weights.sum((1, 2), keepdims=True) > 1 - _NO_WEIGHT
        width = math.prod(flat.shape[1:])
        return flat.reshape(count, width), weights.reshape(count, width), inside

    def interpolate_column(
        self, points: Mapping[str, np.ndarray], count: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The same for every level, as `(count, levels, k)`."""
        cells, shares = self._around(points, count)
        depth = self.shape[self.dims.index(self.level_dim)] if self.level_dim else 1
        flat, is_open = self._cells_at(count, cells, np.arange(depth))
        weights = _normalized(shares[..., None] * is_open, (1,))
        return flat.swapaxes(1, 2), weights.swapaxes(1, 2), np.asarray(shares.any(1))

    def _around(
        self, points: Mapping[str, np.ndarray], count: int
    ) -> tuple[list[np.ndarray], np.ndarray]:
        """Return the `(count, k)` columns around points: each dimension's index, and weights."""
        across = [each for each in self.locators if each is not self.level_axis]
        parts = [each.corners(*(points[d] for d in each.directions)) for each in across]
        indices, weights = reduce(product, parts) if parts else Corners((), np.ones((count, 1)))
        found = dict(zip((dim for each in across for dim in each.dims), indices, strict=True))
        return [found.get(dim, np.zeros(weights.shape, dtype=int)) for dim in self.dims], weights

    def _cells_at(
        self, count: int, cells: list[np.ndarray], levels: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """Return the `(count, k, levels)` flat cells of some columns, and which are open."""
        flat = np.zeros((count, 1, 1), dtype=np.int64)
        for dim, size, index in zip(self.dims, self.shape, cells, strict=True):
            flat = flat * size + index[..., None] + (levels if dim == self.level_dim else 0)
        return flat, self.columns_of(flat)[1]


def _normalized(weights: np.ndarray, axes: tuple[int, ...]) -> np.ndarray:
    total = weights.sum(axes, keepdims=True)
    return weights / np.where(total > _NO_WEIGHT, total, np.inf)
