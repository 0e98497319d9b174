"""Where the components of a state lie."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ensf_lr.errors import InputError
from ensf_lr.geometry.metric import Metric
from ensf_lr.runtime import checks

HORIZONTAL = "horizontal"


class Coordinates:
    """Positions of state components, in a box or on the Earth.

    Args:
        positions: Shape `(state,)` or `(state, dimensions)`. NaN means no distance along that
            dimension: a surface field has no depth, and a parameter has no position at all.
        period: The length of the domain: one number, or one per dimension with None where that
            dimension is not periodic.
        axes: The dimensions' names. Default: x, y, z, or lat, lon, z on the sphere.
        sphere: The first two dimensions are latitude and longitude in degrees, and the distance
            along them is that of the great circle in km.

    >>> Coordinates(range(40), period=40).distance([[1.0]], [[39.0]]).tolist()
    [2.0]
    >>> round(float(Coordinates([[0, 0]], sphere=True).distance([0, 179.5], [0, -179.5])))
    111
    """

    def __init__(
        self,
        positions: Any,
        period: Any = None,
        *,
        axes: Sequence[str] | None = None,
        sphere: bool = False,
    ) -> None:
        points = _as_points(positions)
        self.sphere = checks.flag("sphere", sphere)
        dimensions = points.shape[1]
        if self.sphere and dimensions < 2:
            raise InputError("positions on the sphere need two columns, latitude and longitude")
        self.axes = _axis_names(axes, dimensions, self.sphere)
        periods = list(period) if np.ndim(period) else [period] * dimensions
        if len(periods) != dimensions:
            raise InputError(f"period has {len(periods)} entries for {dimensions} dimensions")
        self.period = [None if p is None else checks.number("period", p, above=0) for p in periods]
        if self.sphere and (self.period[0] is not None or self.period[1] not in (None, 360)):
            raise InputError("period must be None for latitude and longitude on the sphere")
        self.positions = self.checked(points)

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def placed(self) -> np.ndarray:
        """Which components have a position along some dimension."""
        return ~np.isnan(self.positions).all(1)

    @property
    def directions(self) -> dict[str, tuple[int, ...]]:
        """The dimensions that each name of a direction stands for."""
        named: dict[str, tuple[int, ...]] = {name: (k,) for k, name in enumerate(self.axes)}
        if self.sphere:
            return {HORIZONTAL: (0, 1)} | {name: named[name] for name in self.axes[2:]}
        plane = tuple(k for k, name in enumerate(self.axes) if name.lower() in ("x", "y"))
        return {HORIZONTAL: plane} | named if plane else named

    def checked(self, positions: Any) -> np.ndarray:
        """Return `(·, dimensions)` points of this space, with periodic dimensions folded."""
        points = _as_points(positions)
        if points.shape[1] != len(self.axes):
            raise InputError(
                f"positions must have one column for each of {', '.join(self.axes)}; "
                f"got shape {points.shape}"
            )
        if np.isinf(points).any():
            raise InputError("positions must be finite, or NaN where there is none")
        if self.sphere:
            if (np.isnan(points[:, 0]) != np.isnan(points[:, 1])).any():
                raise InputError("positions must have both latitude and longitude, or neither")
            if (beyond := np.abs(points[:, 0]) > 90 + 1e-4).any():
                raise InputError(
                    f"positions has latitude {points[beyond, 0][0]:g}, beyond the pole; the "
                    "columns are latitude, then longitude, in degrees"
                )
        return self.wrap(points)

    def wrap(self, points: np.ndarray) -> np.ndarray:
        """Return `(·, dimensions)` points with periodic dimensions folded into [0, period)."""
        points = points.copy()
        for axis, period in enumerate(self.period):
            if period is not None:
                # Twice, because a tiny negative number folds onto the period itself.
                points[:, axis] = points[:, axis] % period % period
        return points

    def offset(self, start: Any, end: Any) -> np.ndarray:
        """Return the shortest steps along each axis from `start` to `end`, which broadcast."""
        offsets = np.subtract(end, start, dtype=float)
        for axis, period in enumerate(self.period):
            if length := 360 if self.sphere and axis == 1 else period:
                offsets[..., axis] -= length * np.round(offsets[..., axis] / length)
        return offsets

    def distance(self, start: Any, end: Any) -> np.ndarray:
        """Return the distance between points that broadcast; on the sphere, the horizontal one."""
        metric = self.metric(dict.fromkeys(range(2 if self.sphere else len(self.axes)), 1.0))
        return metric.distance(metric.embed(start), metric.embed(end))

    def metric(self, stretch: dict[int, float]) -> Metric:
        """Return the distance along some dimensions, each multiplied by its `stretch`."""
        return Metric(stretch, self.period, self.sphere)

    def extended(self, count: int) -> "Coordinates":
        """Return these coordinates followed by `count` components without a position."""
        nowhere = np.full((count, self.positions.shape[1]), np.nan)
        return self._at(np.vstack([self.positions, nowhere]))

    def repeated(self, count: int) -> "Coordinates":
        """Return the coordinates of `count` states that lie side by side."""
        return self._at(np.tile(self.positions, (count, 1)))

    def _at(self, positions: np.ndarray) -> "Coordinates":
        return Coordinates(positions, self.period, axes=self.axes, sphere=self.sphere)


def _as_points(positions: Any) -> np.ndarray:
    if isinstance(positions, range):  # NumPy would read it one number at a time.
        positions = np.arange(positions.start, positions.stop, positions.step)
    if not (type(positions) is np.ndarray and positions.dtype.kind in "fiu"):
        positions = checks.tensor("positions", positions).detach().cpu().double().numpy()
    points = positions[:, None] if positions.ndim == 1 else positions
    if points.ndim != 2 or points.size == 0:
        raise InputError(
            f"positions must have shape (count,) or (count, dimensions), got {points.shape}"
        )
    return points.astype(float, copy=False)


def _axis_names(axes: Sequence[str] | None, dimensions: int, sphere: bool) -> tuple[str, ...]:
    if axes is None:
        usual = ("lat", "lon", "z") if sphere else ("x", "y", "z")
        return (*usual, *(f"axis{k}" for k in range(3, dimensions)))[:dimensions]
    names = (axes,) if isinstance(axes, str) else tuple(axes)
    distinct = {name for name in names if isinstance(name, str)}
    if not len(distinct) == len(names) == dimensions:
        raise InputError(f"axes must be {dimensions} different names, got {axes!r:.80}")
    return names
