"""Between latitude and longitude and the axes of a CF `grid_mapping`, by pyproj."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ensf_lr.errors import InputError
from ensf_lr.geometry import charts, units
from ensf_lr.runtime.extras import require

ROTATED = "rotated_latitude_longitude"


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
            x = self.middle + charts.half_turn(np.where(seen, x, 0) - self.middle)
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
            crs = pyproj.CRS.from_cf(attrs)
            transformer = pyproj.Transformer.from_crs("EPSG:4326", crs, always_xy=True)
        except (pyproj.exceptions.ProjError, KeyError, TypeError, ValueError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
            raise InputError(f"cannot read the grid_mapping {self.name}: {cause}") from error
        if crs.is_geographic:
            return transformer, float(np.degrees(1)) if self.unit.startswith("rad") else 1.0
        stated = self.unit or self.kind == "geostationary"
        return transformer, metres / crs.axis_info[0].unit_conversion_factor if stated else 1.0
