"""One variable of a grid: its cells, where they lie, and interpolation between them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Any

import numpy as np

from ensf_lr.geometry.axes import Corners, Locator, product
from ensf_lr.geometry.stack import places_among

# Less weight than this on the open corners is rounding: the point is on a masked cell.
_NO_WEIGHT = 1e-6


@dataclass(eq=False)
class Field:
    """A variable of one member.

    Attributes:
        locators: Between them they cover every dimension that is longer than 1.
        coords: For each coordinate variable, its dimensions, values and attributes.
        cells: The flat indices of the cells that are not masked, or None if none is.
    """

    name: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    locators: Sequence[Locator]
    coords: Mapping[str, tuple[tuple[str, ...], np.ndarray, dict[str, Any]]]
    attrs: dict[str, Any] = field(default_factory=dict)
    cells: np.ndarray | None = None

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
        return places_among(self.cells, flat)

    def interpolate(
        self, points: Mapping[str, np.ndarray], count: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return `(count, k)` columns and weights, and which points are within the grid's outline.

        A masked corner's weight goes to the others. With no corner left, the weights are zero.
        """
        parts = [each.corners(*(points[d] for d in each.directions)) for each in self.locators]
        indices, weights = reduce(product, parts) if parts else Corners((), np.ones((count, 1)))
        inside, flat = (
            np.count_nonzero(weights, axis=1) > 0,
            np.zeros(weights.shape, dtype=np.int64),
        )
        dims = [dim for locator in self.locators for dim in locator.dims]
        for dim, index in zip(dims, indices, strict=True):
            if dim in self.dims:
                flat += index * math.prod(self.shape[self.dims.index(dim) + 1 :])
        columns, is_open = self.columns_of(flat)
        weights = weights * is_open
        total = weights.sum(1, keepdims=True)
        return columns, weights / np.where(total > _NO_WEIGHT, total, np.inf), inside
