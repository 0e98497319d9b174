"""Where the components of a state lie."""

import copy
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ensf_lr.errors import InputError
from ensf_lr.geometry.metric import Metric
from ensf_lr.geometry.stack import Stack
from ensf_lr.runtime import checks

HORIZONTAL = "horizontal"
_AT_ONCE = 2**18

Derived = Callable[[np.ndarray], np.ndarray]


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

    _positions: np.ndarray | None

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
        self._own_axes = dimensions
        self.positions = self.checked(points)
        self._names: dict[str, tuple[int, ...]] = {}
        self._derived: list[Derived] = []
        self._sphere = 0 if self.sphere else None
        self._plain = tuple(range(2 if self.sphere else dimensions))

    @classmethod
    def _of_stacks(
        cls,
        stacks: Sequence[Stack],
        period: Sequence[float | None],
        axes: Sequence[str],
        *,
        sphere: bool,
        own_axes: int,
        aliases: Mapping[str, str],
        derived: Mapping[str, Derived],
    ) -> "Coordinates":
        """Return a grid's coordinates, which make their `positions` only if asked for them.

        Args:
            own_axes: How many of the axes a single half-width covers in a box.
            aliases: Other names of the axes.
            derived: Further directions, each a function from `(…, axes)` points to `(…, 1)`.
        """
        made = cls(np.full((1, len(axes)), np.nan), list(period), axes=axes, sphere=sphere)
        own = made.directions
        made._names = {name: own[axis] for name, axis in aliases.items() if axis in own}
        made._names |= {name: (len(axes) + k,) for k, name in enumerate(derived)}
        made._derived, made._plain = (
            list(derived.values()),
            made._plain[: 2 if sphere else own_axes],
        )
        made._own_axes = own_axes
        return made._with(stacks)

    def _on_the_globe(self, lat_lon: Derived) -> "Coordinates":
        """Return these coordinates with horizontal distances in km, from `(…, 2)` degrees."""
        made = copy.copy(self)
        made._sphere = len(self.axes) + len(self._derived)
        made._plain = made._sphere, made._sphere + 1
        made._derived = [*self._derived, lat_lon]
        made._names = self._names | {HORIZONTAL: made._plain}
        return made

    def __len__(self) -> int:
        if self._positions is None:
            return sum(stack.size for stack in self._stacks)
        return len(self._positions)

    @property
    def positions(self) -> np.ndarray:
        """The `(state, dimensions)` positions."""
        if self._positions is None:
            self._positions = self.at(np.arange(len(self)))
            self._checksum = zlib.crc32(self._positions.data)
        return self._positions

    @positions.setter
    def positions(self, positions: np.ndarray) -> None:
        self._positions = positions
        self._stacks: tuple[Stack, ...] = ()

    @property
    def stacks(self) -> tuple[Stack, ...]:
        """The components as columns of levels. A grid's are the same object at every call."""
        positions = self._positions
        if positions is None or (self._stacks and zlib.crc32(positions.data) == self._checksum):
            return self._stacks
        return (Stack.of_points(0, self.checked(positions)),)

    def at(self, components: np.ndarray) -> np.ndarray:
        """Return the positions of some components, without making those of all."""
        if self._positions is not None:
            return self._positions[components]
        found = np.empty((len(components), len(self.axes)))
        for start in range(0, len(components), _AT_ONCE):
            some, part = components[start : start + _AT_ONCE], found[start : start + _AT_ONCE]
            for stack in self._stacks:
                inside = (some >= stack.start) & (some < stack.start + stack.size)
                own = slice(None) if inside.all() else inside
                part[own] = stack.at(some[own])
        return found

    @property
    def placed(self) -> np.ndarray:
        """Which components have a position along some dimension."""
        return ~np.isnan(self.positions).all(1)

    @property
    def directions(self) -> dict[str, tuple[int, ...]]:
        """The dimensions that each name of a direction stands for."""
        named: dict[str, tuple[int, ...]] = {name: (k,) for k, name in enumerate(self.axes)}
        if self.sphere:
            return {HORIZONTAL: (0, 1)} | {k: named[k] for k in self.axes[2:]} | self._names
        plane = tuple(k for k, name in enumerate(self.axes) if name.lower() in ("x", "y"))
        return ({HORIZONTAL: plane} if plane else {}) | named | self._names

    def half_widths(self, half_width: Any) -> dict[int, float]:
        """Return the half-width of each dimension that `Localization`'s argument localizes."""
        if not isinstance(half_width, Mapping):
            return dict.fromkeys(self._plain, checks.number("half_width", half_width, above=0))
        directions = self.directions
        widths: dict[int, float] = {}
        for name, width in half_width.items():
            axes = directions[checks.choice("a direction of half_width", name, directions)]
            if width is None:
                continue
            if twice := widths.keys() & axes:
                raise InputError(f"half_width is given twice along {self.axes[min(twice)]}")
            widths |= dict.fromkeys(axes, checks.number(f"half_width.{name}", width, above=0))
        if not widths:
            raise InputError(f"half_width needs a number for one of {', '.join(directions)}")
        return widths

    def checked(self, positions: Any) -> np.ndarray:
        """Return `(·, dimensions)` points of this space, with periodic dimensions folded."""
        points = _as_points(positions)
        if points.shape[1] == self._own_axes < len(self.axes):  # No depth, height or pressure.
            rest = len(self.axes) - self._own_axes
            points = np.pad(points, ((0, 0), (0, rest)), constant_values=np.nan)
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
        metric = self.metric(self.half_widths(1.0))
        return metric.distance(metric.embed(start), metric.embed(end))

    def metric(self, stretch: dict[int, float]) -> Metric:
        """Return the distance along some dimensions, each multiplied by its `stretch`."""
        derived = self._derived if max(stretch) >= len(self.axes) else []
        period = [*self.period, *[None] * (len(derived) + 1)]
        return Metric(stretch, period, self._sphere, derived)

    def extended(self, count: Any) -> "Coordinates":
        """Return these coordinates followed by further components.

        Args:
            count: How many, if they have no position; or else their `(·, dimensions)` positions.
        """
        more = count if np.ndim(count) else np.full((count, len(self.axes)), np.nan)
        if not len(more):
            return copy.copy(self)
        more = self.checked(more)
        if self._positions is not None:
            return self._at(np.vstack([self._positions, more]))
        return self._with([*self._stacks, Stack.of_points(len(self), more)])

    def repeated(self, count: int) -> "Coordinates":
        """Return the coordinates of `count` states that lie side by side."""
        if self._positions is None:
            shifts = range(0, count * len(self), len(self))
            return self._with([replace(s, start=s.start + k) for k in shifts for s in self._stacks])
        return self._at(np.tile(self.positions, (count, 1)))

    def _at(self, positions: np.ndarray) -> "Coordinates":
        made = copy.copy(self)
        made.positions = positions
        return made

    def _with(self, stacks: Sequence[Stack]) -> "Coordinates":
        made = copy.copy(self)
        made._positions, made._stacks = None, tuple(stacks)
        return made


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
