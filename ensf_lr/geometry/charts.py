"""Flat maps of the sphere: ours, in which cells have straight edges, and CF's, by pyproj."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ensf_lr.errors import InputError
from ensf_lr.geometry import units
from ensf_lr.runtime.extras import require

ROTATED = "rotated_latitude_longitude"


def embedded(points: np.ndarray, sphere: bool) -> np.ndarray:
    """Return `(…, 2)` points in a space where straight distance orders their neighbours."""
    if not sphere:
        return points
    lat, lon = np.radians(points[..., 0]), np.radians(points[..., 1])
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def from_embedded(points: np.ndarray, sphere: bool) -> np.ndarray:
    """Undo `embedded`, also for a mean of points, which lies inside the sphere."""
    if not sphere:
        return points
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.stack([np.arctan2(z, np.hypot(x, y)), np.arctan2(y, x)], axis=-1))


def half_turn(degrees: np.ndarray) -> np.ndarray:
    """Fold angles into [−180, 180)."""
    return (degrees + 180) % 360 - 180


def widest_gap(lon: np.ndarray) -> tuple[float, float]:
    """Return the width of the widest arc without any of these longitudes, and its middle."""
    ordered = np.unique(lon % 360)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    return float(gaps.max()), float(ordered[gaps.argmax()] + gaps.max() / 2)


def polar(points: np.ndarray, pole: int) -> np.ndarray:
    """Map `(·, 2)` latitudes and longitudes about the north (1) or south (−1) pole."""
    radius, lon = 90 - pole * points[:, 0], np.radians(points[:, 1])
    return np.stack([radius * np.cos(lon), radius * np.sin(lon)], axis=1)


def around(centres: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Map `(p, …, 2)` points about their `(p, 2)` centres, so that great circles are straight.

    The far half of the sphere becomes NaN.
    """
    centres = centres.reshape(len(centres), *[1] * (points.ndim - 2), 2)
    lat, turn = np.radians(points[..., 0]), np.radians(points[..., 1] - centres[..., 1])
    sin, cos = np.sin(np.radians(centres[..., 0])), np.cos(np.radians(centres[..., 0]))
    up = sin * np.sin(lat) + cos * np.cos(lat) * np.cos(turn)
    north = cos * np.sin(lat) - sin * np.cos(lat) * np.cos(turn)
    east = np.cos(lat) * np.sin(turn)
    return np.stack([north, east], axis=-1) / np.where(up > 0, up, np.nan)[..., None]


class Projection:
    """A map projection or a rotated pole.

    Args:
        name, attrs: Those of the `grid_mapping` variable.
        unit: That of the axes x and y.
        middle: A value of x within the grid, near which rotated longitudes are kept.
    """

    def __init__(self, name: str, attrs: Mapping[str, Any], unit: str, middle: float) -> None:
        self.name, self.attrs, self.unit, self.middle = name, dict(attrs), unit, middle
        self.kind = str(attrs.get("grid_mapping_name", name))

    def to_axes(self, lat: np.ndarray, lon: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return x and y. They are NaN without a place, and far away for one off the map."""
        transformer, scale = self._transformer
        x, y = np.array(transformer.transform(*np.broadcast_arrays(lon, lat))) / scale
        seen = np.isfinite(x + y)
        if self.kind == ROTATED:
            x = self.middle + half_turn(np.where(seen, x, 0) - self.middle)
        unseen = np.where(np.isfinite(lat + lon), 1e30, np.nan)
        return np.where(seen, x, unseen), np.where(seen, y, unseen)

    def to_globe(self, x_axis: int, y_axis: int, points: np.ndarray) -> np.ndarray:
        """Return the `(…, 2)` latitudes and longitudes of `(…, axes)` points."""
        transformer, scale = self._transformer
        x, y = points[..., x_axis] * scale, points[..., y_axis] * scale
        found = np.stack(transformer.transform(x, y, direction="INVERSE")[::-1], axis=-1)
        return np.where(np.isfinite(found), found, np.nan)

    @cached_property
    def _transformer(self) -> tuple[Any, float]:
        """From longitude and latitude, with how many of the projection's units make the axes'."""
        pyproj = require("pyproj", f"the grid_mapping {self.name}")
        attrs, metres = dict(self.attrs), units.factor(self.unit, "m") or 1.0
        if self.kind == "geostationary" and not units.factor(self.unit, "m"):  # Scanning angles.
            metres = float(attrs.get("perspective_point_height", 1))
            metres *= units.factor(self.unit, "radian") or 1.0
        for key in attrs.keys() & {"false_easting", "false_northing"}:  # CF's are in axis units.
            attrs[key] = attrs[key] * metres
        try:
            crs = _reference_system(pyproj, attrs)
            transformer = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True)
        except (pyproj.exceptions.ProjError, KeyError, TypeError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
            raise InputError(f"cannot read the grid_mapping {self.name}: {cause}") from error
        if crs.is_geographic:
            return transformer, float(np.degrees(1)) if self.unit.startswith("rad") else 1.0
        stated = self.unit or self.kind == "geostationary"
        return transformer, metres / crs.axis_info[0].unit_conversion_factor if stated else 1.0


def _reference_system(pyproj: Any, attrs: dict[str, Any]) -> Any:
    """Read CF's attributes, or else the EPSG code or PROJ string that many files give instead."""
    if "prime_meridian_name" not in attrs:  # pyproj would search its database for 0.3 s.
        attrs = {"longitude_of_prime_meridian": 0.0} | attrs
    try:
        return pyproj.CRS.from_cf(attrs)
    except (pyproj.exceptions.CRSError, KeyError):
        for key, value in attrs.items():
            if key.lower().startswith(("epsg", "proj4")) and str(value).strip() not in ("", "0"):
                return pyproj.CRS.from_user_input(str(value))
        raise
