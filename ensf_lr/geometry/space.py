"""The directions that the variables of a grid share."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensf_lr.errors import InputError
from ensf_lr.geometry.vocabulary import VERTICAL, kind_of, period_of
from ensf_lr.runtime import checks


@dataclass
class Direction:
    """A direction in space, along which staggered variables may have different axes.

    Attributes:
        kind: As from `kind_of`.
        labels: The values of an axis of text, which stand at 0, 1, 2, ….
        origin: The date at 0 on an axis of dates, which counts days.
    """

    name: str
    kind: str | None
    units: str = ""
    period: float | None = None
    labels: list[str] | None = None
    origin: np.datetime64 | None = None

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

    @property
    def sphere(self) -> bool:
        return "lat" in self.directions or "lon" in self.directions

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
            alike = (d for d in self.directions.values() if (d.kind, d.units) == (kind, units))
            name = next((direction.name for direction in alike), axis)
        name = self.aliases.get(axis, axis if name in taken else name)
        direction = self.directions.get(name)
        if direction is None:
            direction = self.directions[name] = Direction(name, kind, units)
            if values.dtype.kind == "M":
                direction.origin = values.min()
            elif values.dtype.kind not in "fiu":
                direction.labels = [str(label) for label in values.tolist()]
        period = self._periods.get(axis, self._periods.get(name, period_of(axis, values, attrs)))
        if kind in ("lat", "lon"):
            self.aliases |= {"latitude": "lat"} if kind == "lat" else {"longitude": "lon"}
        elif period is not None:
            direction.period = checks.number(f"the period of {axis}", period, above=0)
        self.aliases |= {name: name, axis: name}
        return direction

    def finish(self) -> None:
        """Put latitude and longitude first, as `Coordinates` wants them."""
        for axis in self._periods:
            if axis not in self.aliases:
                raise InputError(f"period names {axis}, but the axes are {', '.join(self.aliases)}")
        depths = [name for name, direction in self.directions.items() if direction.kind == "depth"]
        if len(depths) == 1:  # A table says depth, where an ocean model says deptht or st_ocean.
            self.aliases.setdefault("depth", depths[0])
        if self.sphere:
            first = {name: Direction(name, name) for name in ("lat", "lon")}
            self.directions = first | self.directions

    def named(self, points: Mapping[str, Any]) -> dict[str, np.ndarray]:
        """Return coordinates that are given under any name of their direction as numbers."""
        found: dict[str, np.ndarray] = {}
        for key, values in points.items():
            name = self.aliases.get(key, key)
            if name not in self.directions:
                known = ", ".join(self.directions) or "none"
                raise InputError(f"the grid has no coordinate {key}; it has {known}")
            if name in found:
                raise InputError(f"the coordinate {name} is given twice, once as {key}")
            found[name] = self.directions[name].numbers(values)
        return found

    def completed(self, known: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return coordinates with both latitude and longitude, or neither."""
        if not self.sphere or ("lat" in known) == ("lon" in known):
            return dict(known)
        if "lat" in self.aliases and "lon" in self.aliases:
            # A zonal mean is near every place of a whole field.
            return {name: x for name, x in known.items() if name not in ("lat", "lon")}
        # A lone section lies along the prime meridian or the equator.
        return {"lat": np.zeros(1), "lon": np.zeros(1), **known}

    def positions(self, known: Mapping[str, np.ndarray], count: int) -> np.ndarray:
        """Return `(count, directions)` positions, with NaN along those that are not `known`."""
        positions, known = np.full((count, len(self.directions)), np.nan), self.completed(known)
        for column, name in enumerate(self.directions):
            if name in known:
                positions[:, column] = known[name]
        return positions
