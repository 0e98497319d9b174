"""Where a variable's levels truly lie, and interpolation between them within each column."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

# Each quantity, with the unit of a point and the name of the direction that localizes by it.
UNITS = {"depth": "m", "height": "m", "pressure": "Pa"}
DIRECTIONS = {"depth": "depth", "height": "height", "pressure": "log_pressure"}
OWN_AXIS = "its axis"  # the `source` of flat levels
SCALE_HEIGHT = 8000.0  # m
# The first level stands for all up to the surface if that is within this many metres or two steps.
_FIRST_LAYER = 100.0
_ROUNDING = 2e-7  # of float32


def on_scale(quantity: str, values: Any) -> np.ndarray:
    """Return metres as they are, and the logarithm of pascals: what is interpolated linearly."""
    if quantity != "pressure":
        return np.asarray(values)
    return np.log(np.maximum(values, 1e-30))


def depth_of(pressure: np.ndarray, lat: Any) -> np.ndarray:
    """Return the depth at a sea pressure in Pa, by Fofonoff and Millard (UNESCO, 1983).

    >>> print(depth_of(np.array(1e8), 30).round(3))
    9712.653
    """
    dbar, sine = pressure / 1e4, np.sin(np.radians(lat)) ** 2
    gravity = 9.780318 * (1 + (5.2788e-3 + 2.36e-5 * sine) * sine) + 1.092e-6 * dbar
    return np.polyval([-1.82e-15, 2.279e-10, -2.2512e-5, 9.72659, 0], dbar) / gravity


class Bracket(NamedTuple):
    """The two levels around p points in each of k columns; k is 1 if all columns are alike.

    Attributes:
        levels, weights: `(p, k, 2)`. Both weights are zero where a column has no value.
        buried: `(p,)`: whether a point is under the ground or the sea floor in some column.
    """

    levels: np.ndarray
    weights: np.ndarray
    buried: np.ndarray


@dataclass(eq=False)
class Levels:
    """The depth, height or pressure of a variable's cells, as `on_scale` gives it.

    Attributes:
        values: They broadcast to the variable's shape.
        source: Where they come from, in words.
        ground: The height or pressure of the ground, if it is known.
    """

    quantity: str
    values: np.ndarray
    source: str
    ground: np.ndarray | None = None

    def bracket(
        self, x: np.ndarray, axis: int, cells: list[np.ndarray], shares: np.ndarray
    ) -> Bracket:
        """Find `(p,)` points among the levels, which run along `axis`.

        Args:
            cells: For each dimension, the `(p, k)` indices of the columns around each point.
            shares: The `(p, k)` weights of those columns.
        """
        away = -1 if self.quantity == "pressure" else 1  # All below counts away from the surface.
        x = away * x[:, None]
        slack = _ROUNDING * np.maximum(np.abs(x), 1)
        # The nearest level on the surface's side of each point, and the next two beyond it.
        before, after, second = np.array([-np.inf, np.inf, np.inf]).reshape(3, 1, 1)
        lower = upper = np.zeros((1, 1), dtype=int)
        for level in range(self.values.shape[axis]):
            z = away * gathered(self.values.take([level], axis), cells)
            nearer, further = (z <= x + slack) & (z > before), z > x + slack
            before, lower = np.where(nearer, z, before), np.where(nearer, level, lower)
            second = np.where(further, np.minimum(second, np.maximum(z, after)), second)
            further &= z < after
            after, upper = np.where(further, z, after), np.where(further, level, upper)

        with np.errstate(invalid="ignore"):
            on_level, between = x - before <= slack, np.isfinite(before + after)
            share = np.where(between & ~on_level, (x - before) / (after - before), 0)
            step = np.where(np.isfinite(second), second - after, 0)
        found = on_level | between
        if self.quantity == "depth":
            surface, buried = np.zeros((1, 1)), (~found & np.isinf(after)).any(1)
        elif self.ground is None:
            surface, buried = np.full((1, 1), np.nan), np.zeros(len(x), dtype=bool)
        else:
            surface = away * gathered(self.ground, cells)
            buried = (x + slack)[:, 0] < np.where(shares > 0, shares * surface, 0).sum(1)
            found = found & ~buried[:, None] & ~(x + slack < surface)
        thickness = _FIRST_LAYER / (SCALE_HEIGHT if self.quantity == "pressure" else 1)
        first = np.isinf(before) & (x + slack >= surface)
        first &= after - surface <= np.maximum(thickness, 2 * step)
        if self.quantity != "depth":
            first &= ~buried[:, None]
        weights = np.stack(np.broadcast_arrays(found * (1 - share), found * share + first), -1)
        return Bracket(np.stack([lower, upper], -1), weights, buried)


def gathered(values: np.ndarray, cells: list[np.ndarray]) -> np.ndarray:
    """Index an array that has length 1 along the dimensions in which it is constant."""
    chosen = tuple(
        index if size > 1 else 0 for index, size in zip(cells, values.shape, strict=True)
    )
    return np.atleast_2d(values[chosen]).astype(float, copy=False)
