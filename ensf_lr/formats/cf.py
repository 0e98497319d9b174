"""The variables of a dataset as CF means them: numbers, times, places, and which are data."""

import re
from collections.abc import Iterable
from contextlib import suppress

import netCDF4
import numpy as np
import pandas as pd
import xarray as xr

from ensf_lr.formats import limits
from ensf_lr.formats.dates import decoded_times, parse_dates
from ensf_lr.formats.packing import valid_range
from ensf_lr.formats.source import Source, first, listed
from ensf_lr.geometry import vocabulary

_SINCE = re.compile(r"^\s*(\w+)\s+since\s+", re.IGNORECASE)
_DURATION = re.compile(r"days?|d|hours?|hr|h|minutes?|min|(milli|micro|nano)?seconds?|sec|[mun]?s")


def decoded(raw: xr.Dataset) -> xr.Dataset:
    """Mask and scale lazily. Times stay numbers, so that what is not read can be anything."""
    for variable in raw.variables.values():
        # Respell what programs write, and xarray would pass over without a word.
        attrs, dtype = variable.attrs, variable.dtype
        if isinstance(attrs.get("units"), str):
            attrs["units"] = _SINCE.sub(lambda found: f"{found[1].lower()} since ", attrs["units"])
        if isinstance(attrs.get("calendar"), str):
            attrs["calendar"] = attrs["calendar"].strip().lower()
        if "missing_value" in attrs and dtype.kind in "iuf":
            # A double -99.9 equals no float -99.9, and the text "-99" no number.
            with suppress(ValueError), np.errstate(over="ignore"):
                missing = np.asarray(attrs["missing_value"])
                missing = missing.astype(np.float64) if missing.dtype.kind in "US" else missing
                attrs["missing_value"] = (missing.astype(dtype) if dtype.kind == "f" else missing)[
                    ()
                ]
        # Cells that were never written hold NetCDF's default, which no attribute names. An int64
        # is not masked: as a float64, a time would lose its nanoseconds.
        if dtype.str[1:] in ("f4", "f8", "i2", "i4", "u2", "u4") and "_Unsigned" not in attrs:
            attrs.setdefault("_FillValue", dtype.type(netCDF4.default_fillvals[dtype.str[1:]]))
    return xr.decode_cf(raw, decode_times=False, decode_timedelta=False, decode_coords=False)


def read_numbers(array: xr.DataArray, source: Source) -> np.ndarray:
    """A variable in float64, with NaN for fill values and outside its valid range."""
    what = f"the variable {array.name!r}"
    limits.check_shape(array.shape, what, source)
    numbers = as_float64(array.to_numpy(), what, source)
    low, high = valid_range(array)
    return np.where((numbers < low) | (numbers > high), np.nan, numbers)


def read_times(
    array: xr.DataArray, dayfirst: bool | None, has_time_unit: bool, source: Source
) -> np.ndarray:
    """Dates for "... since ..." units; durations if there is a `time_unit`; else numbers."""
    limits.check_shape(array.shape, f"the variable {array.name!r}", source)
    if _is_decoded(array):
        return array.to_numpy()
    if array.dtype.kind in "OSU":
        return parse_dates(read_text(array).tolist(), dayfirst, source)
    numbers, units = read_numbers(array, source), str(array.attrs.get("units", "")).strip()
    if " since " in units:  # Integers are decoded as they are, since float64 may round them.
        is_exact = array.dtype.kind in "iu" and not np.isnan(numbers).any()
        return decoded_times(array.to_numpy() if is_exact else numbers, array.attrs, source)
    if (missing := np.isnan(numbers) | (numbers == np.iinfo(np.int64).min)).any():
        raise source.error("the time is missing", row=first(missing))
    if has_time_unit and _DURATION.fullmatch(units := units.lower()):
        unit = pd.Timedelta("1 day" if units == "d" else f"1 {units}")
        return (pd.Index(numbers) * pd.Timedelta(unit.value)).to_numpy()
    return numbers


def read_text(array: xr.DataArray) -> np.ndarray:
    """A variable as stripped text, which is empty where it is missing."""
    codes, distinct = pd.factorize(array.to_numpy().ravel().astype(object))
    cells = (c.decode(errors="replace") if isinstance(c, bytes) else str(c) for c in distinct)
    return np.array([*map(str.strip, cells), ""], dtype=object)[codes].reshape(array.shape)


def find_place(dataset: xr.Dataset, among: Iterable[str] | None = None) -> dict[str, str]:
    """The variables that are `lat` and `lon`. Of several, CF's attributes pick, or a plain name."""
    labels = list(map(str, dataset.variables if among is None else among))
    named, listed_ones = vocabulary.place_positions(labels), _listed(dataset, "coordinates")
    found: dict[str, str] = {}
    for role in ("lat", "lon"):
        fitting = [
            (label not in listed_ones, at not in named[role], at)
            for at, label in enumerate(labels)
            if vocabulary.kind_of(label if at in named[role] else "", dataset[label].attrs) == role
        ]
        if fitting:
            found[role] = labels[min(fitting)[-1]]
    return found


def time_variable(
    dataset: xr.Dataset, source: Source, among: list[str] | None = None
) -> xr.DataArray:
    """The variable that is the time, by default among those with one dimension."""
    labels = among or [str(name) for name, array in dataset.variables.items() if array.ndim == 1]
    marked = [label for label in labels if is_marked_as_time(dataset[label])]
    named = [labels[position] for position in vocabulary.time_positions(labels)]
    standard = [label for label in marked if dataset[label].attrs.get("standard_name") == "time"]
    found = [label for label in named if label in marked] or standard or marked or named
    if "time" not in labels and len(found) != 1:
        raise source.error(
            f"needs one 1-D variable named 'time', but has {listed(found or labels)}"
        )
    return dataset["time" if "time" in labels else found[0]]


def is_marked_as_time(array: xr.DataArray) -> bool:
    return array.dtype.kind == "M" or vocabulary.kind_of("", array.attrs) == "time"


def is_coordinate(dataset: xr.Dataset, name: str) -> bool:
    is_axis = bool({"axis", "positive"} & dataset[name].attrs.keys())
    return is_axis or name in dataset.coords or name in _listed(dataset, "coordinates")


def measured(dataset: xr.Dataset) -> list[str]:
    """The numeric variables that are not the coordinates, bounds or flags of another."""
    auxiliary = _listed(dataset, "coordinates", "bounds", "climatology", "ancillary_variables")
    return [
        str(name)
        for name, array in dataset.data_vars.items()
        if name not in auxiliary and array.dtype.kind in "iuf" and not is_marked_as_time(array)
    ]


def _listed(dataset: xr.Dataset, *keys: str) -> set[str]:
    every = dataset.attrs, *(variable.attrs for variable in dataset.variables.values())
    texts = (str(attrs.get(key, "")) for attrs in every for key in keys)
    return {name for text in texts for name in text.replace(",", " ").split()}


def _is_decoded(array: xr.DataArray) -> bool:
    cells = array.to_numpy().flat[:1] if array.dtype.kind == "O" else ()
    return array.dtype.kind in "mM" or any(hasattr(cell, "calendar") for cell in cells)


def as_float64(array: np.ndarray, what: str, source: Source) -> np.ndarray:
    if array.dtype.kind not in "iuf":
        raise source.error(f"{what} must hold real numbers, not {array.dtype}")
    return array.astype(np.float64, copy=False)
