"""CF's packing: how a variable stores numbers, and which of them read as missing.

xarray decodes scales and fill values. It applies no valid range, and lets what it packs wrap round.
"""

from collections.abc import Mapping
from typing import Any

import netCDF4
import numpy as np
import xarray as xr


class Packing:
    """The storage of one variable, from its stored type and its attributes in the file.

    Attributes:
        valid: The least and greatest stored number that its valid range allows.
    """

    def __init__(self, dtype: Any, attrs: Mapping[str, Any]) -> None:
        self.stored = self.meant = stored = np.dtype(dtype)
        self.is_float = stored.kind == "f"
        if stored.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true":
            self.meant = np.dtype(f"u{stored.itemsize}")
        self.scale = float(np.ravel(attrs.get("scale_factor", 1))[0])
        self.offset = float(np.ravel(attrs.get("add_offset", 0))[0])
        self.valid, self._attrs = [-np.inf, np.inf], attrs
        stated = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
        for side, bound in enumerate(map(np.asarray, stated) if np.shape(stated) == (2,) else ()):
            if bound.dtype.kind == "f" and not self.is_float:
                # CF asks for stored numbers, but a float bound on integers is unpacked.
                self.valid[side ^ (self.scale < 0)] = (float(bound) - self.offset) / self.scale
            elif bound.dtype.kind in "iuf":
                is_cast = self.is_float or (self.meant.kind == "u" and bound < 0)
                self.valid[side] = float(bound.astype(self.meant) if is_cast else bound)
        if not self.is_float:
            self.valid = [np.ceil(self.valid[0] - 1e-3), np.floor(self.valid[1] + 1e-3)]

    @classmethod
    def of(cls, array: xr.DataArray | xr.Variable) -> "Packing":
        """Return the packing of a variable that xarray has decoded."""
        return cls(array.encoding.get("dtype", array.dtype), {**array.encoding, **array.attrs})

    @property
    def is_scaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    @property
    def is_plain(self) -> bool:
        """Whether any value is stored as it is."""
        return self.is_float and not self.is_scaled and self.valid == [-np.inf, np.inf]

    @property
    def valid_range(self) -> tuple[float, float]:
        """The range of the decoded values, with room for their rounding."""
        slack = 0 if self.is_float else 0.5
        low, high = sorted(self.decoded(np.add(self.valid, (-slack, slack))))
        return low, high

    def decoded(self, numbers: np.ndarray) -> np.ndarray:
        """Return the values that stored numbers stand for, if they are not missing."""
        meant = (
            numbers.astype(self.meant) if numbers.dtype == self.stored != self.meant else numbers
        )
        return meant * self.scale + self.offset if self.is_scaled else meant

    def encoded(self, values: np.ndarray) -> tuple[np.ndarray, int]:
        """Return the numbers to store for finite values, and how many had to be clipped."""
        wanted = values
        if self.is_scaled or not self.is_float:
            wanted = (values.astype(np.float64) - self.offset) / self.scale
        room: Any = np.finfo(self.stored) if self.is_float else np.iinfo(self.meant)
        low, high = max(self.valid[0], float(room.min)), min(self.valid[1], float(room.max))
        if not self.is_float:
            np.rint(wanted, out=wanted)
        numbers, clipped = wanted, 0
        if wanted.size and not low <= float(wanted.min()) <= float(wanted.max()) <= high:
            numbers = wanted.clip(low, high)
            clipped = int(np.count_nonzero(numbers != wanted))
        fills = self._integer_fills()
        for fill in fills:  # A value must not come to read as missing.
            free = (fill + step for step in (1, -1, 2, -2) if fill + step not in fills)
            numbers[numbers == fill] = next((n for n in free if low <= n <= high), fill)
        return numbers.astype(self.meant, copy=False).astype(self.stored, copy=False), clipped

    def _integer_fills(self) -> list[int]:
        if self.is_float:
            return []
        default: Any = (
            netCDF4.default_fillvals[self.stored.str[1:]] if self.stored.itemsize > 1 else []
        )
        stated = self._attrs.get("_FillValue", default), self._attrs.get("missing_value", [])
        fills = (np.atleast_1d(fill) for fill in stated if fill is not None)
        # ROMS leaves 1e37 on packed integers, which none of them can equal.
        held = (
            fill[abs(fill.astype(float)) <= 2.0 ** (8 * self.stored.itemsize)] for fill in fills
        )
        return [n for fill in held for n in fill.astype(self.meant).tolist()]


def valid_range(array: xr.DataArray | xr.Variable) -> tuple[float, float]:
    """Return the bounds that xarray leaves in the attributes, in the decoded values' units."""
    if not array.attrs.keys() & {"valid_range", "valid_min", "valid_max"}:
        return -np.inf, np.inf
    return Packing.of(array).valid_range
