"""Open a NetCDF file for xarray to decode, and read single variables from it."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from ensf_lr.formats import limits, names
from ensf_lr.formats.arrays import as_float64
from ensf_lr.formats.dates import parse_dates
from ensf_lr.formats.source import Source, first

_SINCE = re.compile(r"^\s*(\w+)\s+since\s+", re.IGNORECASE)
_DURATION = re.compile(r"days?|d|hours?|hr|h|minutes?|min|(milli|micro|nano)?seconds?|sec|[mun]?s")
_DEGREES = {"lat": re.compile(r"degrees?_?n(orth)?"), "lon": re.compile(r"degrees?_?e(ast)?")}


@contextmanager
def open_netcdf(source: Source) -> Iterator[xr.Dataset]:
    """Open lazily and leave the times as numbers, so that what is not read can be anything."""
    path = source.path.resolve()  # an absolute path cannot be taken for a URL
    with source.reading("NetCDF"), warnings.catch_warnings():
        # These announce cftime dates and several fill values, both of which are handled.
        warnings.simplefilter("ignore", xr.SerializationWarning)
        with netCDF4.Dataset(path) as file:
            # xarray loads the coordinates as it opens a file.
            for name, dimension in file.dimensions.items():
                limits.check_shape((len(dimension),), f"the dimension {name!r}", source)
            classic = file.data_model in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET")
        # The C library reads zeros past the end of a truncated classic file; SciPy notices.
        engine = "scipy" if classic else "netcdf4"
        with xr.open_dataset(path, engine=engine, decode_cf=False) as raw:
            for variable in raw.variables.values():
                _mark_unwritten(variable)
            yield xr.decode_cf(
                tidy_attributes(raw),
                decode_times=False,
                decode_timedelta=False,
                decode_coords=False,
            )


def tidy_attributes(raw: xr.Dataset) -> xr.Dataset:
    """Respell, in place, what programs write and xarray would pass over without a word."""
    for variable in raw.variables.values():
        attrs = variable.attrs
        if isinstance(attrs.get("units"), str):
            attrs["units"] = _SINCE.sub(lambda found: f"{found[1].lower()} since ", attrs["units"])
        if isinstance(attrs.get("calendar"), str):
            attrs["calendar"] = attrs["calendar"].strip().lower()
        if "missing_value" in attrs and variable.dtype.kind in "iuf":
            with suppress(ValueError):
                attrs["missing_value"] = _as_stored(attrs["missing_value"], variable.dtype)
    return raw


def read_numbers(array: xr.DataArray, source: Source) -> np.ndarray:
    """A variable in float64, with NaN for fill values and outside its valid range."""
    what = f"the variable {array.name!r}"
    limits.check_shape(array.shape, what, source)
    numbers = as_float64(array.to_numpy(), what, source)
    low, high = _valid_range(array)
    return np.where((numbers < low) | (numbers > high), np.nan, numbers)


def read_times(
    array: xr.DataArray, dayfirst: bool | None, has_time_unit: bool, source: Source
) -> np.ndarray:
    """Dates for "... since ..." units; durations if there is a `time_unit`; else numbers."""
    limits.check_shape(array.shape, f"the variable {array.name!r}", source)
    if array.dtype.kind in "OSU":
        return parse_dates(read_text(array).tolist(), dayfirst, source)
    numbers = read_numbers(array, source)
    # xarray writes NaT as the smallest int64.
    if (missing := np.isnan(numbers) | (numbers == np.iinfo(np.int64).min)).any():
        raise source.error("the time is missing", row=first(missing))
    units = str(array.attrs.get("units", "")).strip()
    try:
        if " since " in units:
            dated = xr.Dataset({"_dates": (array.dims, array.to_numpy(), array.attrs)})
            return xr.decode_cf(dated, decode_coords=False)["_dates"].to_numpy()
        if has_time_unit and _DURATION.fullmatch(units.lower()):
            unit = "1 day" if units.lower() == "d" else f"1 {units.lower()}"
            return (pd.Index(numbers) * pd.Timedelta(pd.Timedelta(unit).value)).to_numpy()
    except (ValueError, OverflowError) as error:
        calendar = array.attrs.get("calendar", "standard")
        raise source.error(
            f"times in {units!r} cannot be decoded in the {calendar} calendar"
        ) from error
    return numbers


def read_text(array: xr.DataArray) -> np.ndarray:
    cells = [
        (cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)).strip()
        for cell in array.to_numpy().ravel().tolist()
    ]
    return np.array(cells, dtype=object).reshape(array.shape)


def find_place(dataset: xr.Dataset) -> dict[str, str]:
    """The variables that are `lat` and `lon`, by their names or their CF attributes."""
    found: dict[str, str] = {}
    for role, usual in (("lat", names.LATITUDE), ("lon", names.LONGITUDE)):
        for name, variable in dataset.variables.items():
            spellings = name, variable.attrs.get("standard_name", "")
            units = str(variable.attrs.get("units", "")).lower()
            if usual & set(map(names.canonical, spellings)) or _DEGREES[role].fullmatch(units):
                found.setdefault(role, str(name))
    return found


def _as_stored(missing: object, dtype: np.dtype) -> np.ndarray:
    """A double -99.9 equals no float -99.9, and the text "-99" no number."""
    numbers = np.asarray(missing)
    if numbers.dtype.kind in "US":
        numbers = numbers.astype(np.float64)
    with np.errstate(over="ignore"):
        return numbers.astype(dtype)[()] if dtype.kind == "f" else numbers[()]


def _mark_unwritten(variable: xr.Variable) -> None:
    """Cells that were never written hold the library's default, which no attribute names."""
    kind, size = variable.dtype.kind, variable.dtype.itemsize
    # Masking would turn int64 to float64, and lose the nanoseconds of a time.
    is_maskable = kind == "f" or (kind in "iu" and size in (2, 4))
    if is_maskable and "_Unsigned" not in variable.attrs:
        default = netCDF4.default_fillvals[f"{kind}{size}"]
        variable.attrs.setdefault("_FillValue", variable.dtype.type(default))


def _valid_range(array: xr.DataArray) -> tuple[float, float]:
    """The bounds that xarray leaves in the attributes, in the units of the decoded values."""
    attrs, packing = array.attrs, array.encoding
    stored = np.dtype(packing.get("dtype", array.dtype))
    if str(packing.get("_Unsigned")).lower() == "true":
        stored = np.dtype(f"u{stored.itemsize}")
    given = attrs.get("valid_range", (attrs.get("valid_min"), attrs.get("valid_max")))
    if np.shape(given) != (2,):
        return -np.inf, np.inf
    bounds = np.array([-np.inf, np.inf])
    stated = {at: np.asarray(bound) for at, bound in enumerate(given)}
    stated = {at: bound for at, bound in stated.items() if bound.dtype.kind in "iuf"}
    # CF asks for bounds in packed units, but a float bound on integers is unpacked.
    is_packed = stored.kind == "f" or all(bound.dtype.kind != "f" for bound in stated.values())
    for at, bound in stated.items():
        is_cast = stored.kind == "f" or (stored.kind == "u" and is_packed and bound < 0)
        bounds[at] = (bound.astype(stored) if is_cast else bound).item()
    if is_packed:
        bounds += (0, 0) if stored.kind == "f" else (-0.5, 0.5)  # clear of the rounding
        bounds = np.sort(bounds * packing.get("scale_factor", 1) + packing.get("add_offset", 0))
    return bounds[0], bounds[1]
