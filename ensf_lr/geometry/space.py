"""The directions that the variables of a grid share."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ensf_lr.errors import InputError, option
from ensf_lr.geometry.charts import Projection
from ensf_lr.geometry.units import factor
from ensf_lr.geometry.vertical import DIRECTIONS, UNITS, on_scale
from ensf_lr.geometry.vocabulary import (
    LARGEST_HECTOPASCALS,
    VERTICAL,
    is_sea_pressure,
    kind_of,
    period_of,
)
from ensf_lr.runtime import checks

_GEOGRAPHIC = {"lat": "lat", "lon": "lon", "latitude": "lat", "longitude": "lon"}


@dataclass
class Direction:
    """A direction in space, along which staggered variables may have different axes.

    Attributes:
        kind: As from `kind_of`.
        labels: The values of an axis of text, which stand at 0, 1, 2, ….
        origin: The date at 0 on an axis of dates, which counts days.
        quantity: The depth, height or pressure that it measures, if its unit is known.
        scale: The metres or pascals in one of its units; None if it counts as `on_scale` does.
    """

    name: str
    kind: str | None
    units: str = ""
    period: float | None = None
    labels: list[str] | None = None
    origin: np.datetime64 | None = None
    quantity: str | None = None
    scale: float | None = None
    stated_units: str = ""

    def to_quantity(self, values: np.ndarray) -> np.ndarray:
        """Return places along this direction as `on_scale` gives its `quantity`."""
        return values if self.scale is None else on_scale(str(self.quantity), values * self.scale)

    def from_quantity(self, values: np.ndarray) -> np.ndarray:
        if self.scale is None:
            return values
        return (np.exp(values) if self.quantity == "pressure" else values) / self.scale

    def numbers(self, values: Any) -> np.ndarray:
        """Return places along this direction as float64."""
        try:
            if self.origin is not None:
                dates = np.asarray(values, dtype="datetime64[us]")
                return np.asarray((dates - self.origin) / np.timedelta64(1, "D"))
            if self.labels is not None:
                place = {label: float(k) for k, label in enumerate(self.labels)}
                look_up = np.vectorize(lambda label: place.get(str(label), -1.0), otypes=[float])
                return look_up(np.asarray(values, dtype=object))
        except (TypeError, ValueError):
            raise InputError(f"{self.name} must hold dates, got {values!r:.80}") from None
        if isinstance(values, np.ndarray) and values.dtype == np.float64:
            return np.ma.filled(values, np.nan)
        return checks.tensor(self.name, values).detach().cpu().double().numpy()


def measured_by(axis: str, values: np.ndarray, attrs: Mapping[str, Any]) -> tuple[Any, Any]:
    """Return the `quantity` and `scale` of an axis, or None twice.

    >>> measured_by("z", np.array([-500, -1500]), {"units": "cm"})
    ('depth', -0.01)
    """
    kind = kind_of(axis, attrs)
    if kind not in UNITS or values.dtype.kind not in "fiu" or is_sea_pressure(attrs):
        return None, None
    is_plain = kind != "pressure" or values.max() > LARGEST_HECTOPASCALS
    scale = factor(attrs.get("units") or (UNITS[kind] if is_plain else ""), UNITS[kind])
    if scale is None:
        return None, None
    return ("depth", -scale) if values.max() <= 0 and values.min() < 0 else (kind, scale)


def _converted(direction: Direction, axis: int, points: np.ndarray) -> np.ndarray:
    return direction.to_quantity(points[..., axis, None])


class Points(NamedTuple):
    """Coordinates, each of them one number or one a point, with NaN where a point has none.

    Attributes:
        along: By direction.
        vertical: By quantity, as `on_scale` gives them.
        size: The number of points, or None if each coordinate is one number.
    """

    along: dict[str, np.ndarray]
    vertical: dict[str, np.ndarray]
    size: int | None

    def rows(self, rows: np.ndarray) -> "Points":
        along, vertical = (
            {name: x[rows] if x.ndim else np.full(len(rows), x) for name, x in part.items()}
            for part in (self.along, self.vertical)
        )
        return Points(along, vertical, len(rows))


def first_known(*options: np.ndarray | None) -> np.ndarray:
    """Return the first of some arrays, with its NaNs filled from the next. None is passed over."""
    given = (option for option in options if option is not None)
    return reduce(lambda first, later: np.where(np.isnan(first), later, first), given)


class Space:
    """Collects directions as the axes of one variable after another are met.

    Args:
        periods: By the name of an axis or a direction.
    """

    def __init__(self, periods: Mapping[str, Any] | None = None) -> None:
        if periods is not None and not isinstance(periods, Mapping):
            raise InputError(f"period must map axes to lengths, as in {{'x': 40}}; got {periods!r}")
        self._periods = dict(periods or {})
        self.directions: dict[str, Direction] = {}
        self.aliases: dict[str, str] = {}
        self.projection: Projection | None = None

    @property
    def sphere(self) -> bool:
        return "lat" in self.directions or "lon" in self.directions

    @property
    def point_units(self) -> dict[str, str]:
        """Each name under which a point may give a coordinate, with the unit that it must have."""
        own = {key: self.directions[name].stated_units for key, name in self.aliases.items()}
        for key, name in self.aliases.items():
            if not own[key] and (quantity := self.directions[name].quantity):
                own[key] = UNITS[quantity]
        if self.sphere or self.projection:
            degrees = (key for key, name in self.aliases.items() if name in ("lat", "lon"))
            own |= dict.fromkeys((*_GEOGRAPHIC, *degrees), "degrees")
        return own | {quantity: unit for quantity, unit in UNITS.items() if quantity not in own}

    def measuring(self, quantity: str) -> list[Direction]:
        return [each for each in self.directions.values() if each.quantity == quantity]

    def add(
        self, axis: str, values: np.ndarray, attrs: Mapping[str, Any], taken: Collection[str]
    ) -> Direction:
        """Return the direction of an axis, given those `taken` by the variable's other axes."""
        kind = kind_of(axis, attrs)
        if values.dtype.kind not in "fiu" and kind != "time":
            kind = "time" if values.dtype.kind == "M" else None
        units = str(attrs.get("units", "")).strip().lower()
        name = kind if kind in ("lat", "lon", "x", "y") else axis
        if kind in VERTICAL:
            same = kind, units, measured_by(axis, values, attrs)[1]
            alike = (d for d in self.directions.values() if (d.kind, d.units, d.scale) == same)
            name = next((direction.name for direction in alike), axis)
        name = self.aliases.get(axis, axis if name in taken else name)
        direction = self.directions.get(name)
        if direction is None:
            direction = self.directions[name] = Direction(name, kind, units)
            direction.stated_units = str(attrs.get("units", "")).strip()
            direction.quantity, direction.scale = measured_by(axis, values, attrs)
            if values.dtype.kind == "M":
                direction.origin = values.min()
            elif values.dtype.kind not in "fiu":
                direction.labels = [str(label) for label in values.tolist()]
        period = self._periods.get(axis, self._periods.get(name, period_of(axis, values, attrs)))
        if kind in ("lat", "lon"):
            self.aliases |= {"latitude": "lat"} if kind == "lat" else {"longitude": "lon"}
        elif period is not None:
            direction.quantity = None
            direction.period = checks.number(f"the period of {axis}", period, above=0)
        self.aliases |= {name: name, axis: name}
        return direction

    def finish(self, quantities: Collection[str]) -> None:
        """Put latitude and longitude first, and add a direction for `quantities` that have none."""
        for axis in self._periods:
            if axis not in self.aliases:
                raise InputError(f"period names {axis}, but the axes are {', '.join(self.aliases)}")
        depths = self.measuring("depth")
        if len(depths) == 1 and depths[0].scale == 1:  # An ocean model says deptht or st_ocean.
            self.aliases.setdefault("depth", depths[0].name)
        if self.sphere:
            first = {name: Direction(name, name) for name in ("lat", "lon")}
            self.directions = first | self.directions
        self.own_axes = len(self.directions)
        for quantity, name in DIRECTIONS.items():
            if quantity in quantities and not self.measuring(quantity):
                name += "_" * (name in self.directions)
                unit = "" if quantity == "pressure" else "m"
                self.directions[name] = Direction(name, quantity, unit, quantity=quantity)

    def derived(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        """Return `depth`, `height` and `log_pressure` from positions, unless they are axes."""
        found: dict[str, Callable[[np.ndarray], np.ndarray]] = {}
        for axis, direction in enumerate(self.directions.values()):
            if direction.quantity is not None:
                # A z that points up from the sea floor is a depth, and also a height.
                for name in (DIRECTIONS[direction.quantity], DIRECTIONS[str(direction.kind)]):
                    if name not in {*self.aliases, *self.directions, *found}:
                        found[name] = partial(_converted, direction, axis)
        return found

    def named(self, points: Mapping[str, Any]) -> "Points":
        """Return coordinates that are given under any name as numbers, all of one length."""
        found: dict[str, np.ndarray] = {}
        for key, values in points.items():
            if key not in self.point_units:
                known = ", ".join(self.directions) or "none"
                advice = f". {option('data.grid')} may name a file with it, or with a grid_mapping"
                advice *= key in _GEOGRAPHIC
                raise InputError(f"the grid has no coordinate {key}; it has {known}{advice}")
            name = self.aliases.get(key, _GEOGRAPHIC.get(key, key))
            if name in found:
                raise InputError(f"the coordinate {name} is given twice, once as {key}")
            direction = self.directions[name] if key in self.aliases else Direction(name, None)
            found[name] = direction.numbers(values)
        shapes = {name: x.shape for name, x in found.items()}
        if len(sizes := set(shapes.values()) - {()}) > 1 or any(len(size) > 1 for size in sizes):
            raise InputError(f"each coordinate must be one number or one a point; got {shapes}")
        stated = {name: found.pop(name) for name in UNITS if name in found.keys() - self.aliases}
        vertical = {quantity: on_scale(quantity, x) for quantity, x in stated.items()}
        for name, x in found.items():
            if name in self.directions and (quantity := self.directions[name].quantity):
                own = self.directions[name].to_quantity(x)
                vertical[quantity] = first_known(own, vertical.get(quantity))
        if self.projection and {"lat", "lon"} <= found.keys():
            projected = self.projection.to_axes(found["lat"], found["lon"])
            for name, x in zip("xy", projected, strict=True):
                found[name] = first_known(found.get(name), x)
        return Points(found, vertical, sizes.pop()[0] if sizes else None)

    def completed(self, known: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return coordinates with both latitude and longitude, or neither."""
        if not self.sphere or ("lat" in known) == ("lon" in known):
            return dict(known)
        if "lat" in self.aliases and "lon" in self.aliases:
            # A zonal mean is near every place of a whole field.
            return {name: x for name, x in known.items() if name not in ("lat", "lon")}
        # A lone section lies along the prime meridian or the equator.
        return {"lat": np.zeros(1), "lon": np.zeros(1), **known}

    def positions(self, points: Points) -> np.ndarray:
        """Return `(size, directions)` positions, with NaN along those that a point lacks."""
        positions = np.full((points.size or 0, len(self.directions)), np.nan)
        known = self.completed(points.along)
        for column, (name, direction) in enumerate(self.directions.items()):
            given = points.vertical.get(str(direction.quantity))
            converted = None if given is None else direction.from_quantity(given)
            positions[:, column] = first_known(known.get(name), converted, positions[:, column])
        return positions
