"""Pick the variables of a NetCDF file that hold a series."""

from collections.abc import Hashable, Sequence

import numpy as np
import xarray as xr

from ensf_lr.formats import limits, names
from ensf_lr.formats.netcdf.file import (
    find_place,
    open_netcdf,
    read_numbers,
    read_text,
    read_times,
)
from ensf_lr.formats.series import Rows
from ensf_lr.formats.source import LocatedFile, Source, option


def netcdf_rows(
    source: Source,
    variable: str | None,
    preferred: str,
    dayfirst: bool | None,
    has_time_unit: bool,
) -> Rows:
    with open_netcdf(source) as dataset:
        if preferred == "observations" and variable is None and "record_value" in dataset:
            return _recorded(dataset, source)
        time = time_variable(dataset, source)
        along = time.dims[0]
        index, std = _named(dataset, names.INDEX), _named(dataset, names.STD)
        if index is not None and index.dims != (along,):
            index = None  # it labels the columns of a wide variable
        roles = {array.name for array in (time, index, std) if array is not None}
        candidates = [
            name for name in measured(dataset) if name not in roles and along in dataset[name].dims
        ]
        if index is None and _is_located(dataset, candidates, variable, along):
            raise LocatedFile.of(source)
        chosen = choose(dataset, candidates, variable, (preferred, "value", "values"), source)
        if chosen is None:
            all_1d = bool(candidates) and all(dataset[name].ndim == 1 for name in candidates)
            if not all_1d or index is not None:
                raise undecided(candidates, f"along {along!r}", source)
            limits.check_shape((time.shape[0], len(candidates)), "the file", source)
            arrays = [dataset[name] for name in candidates]
            labels: tuple[str, ...] | None = tuple(candidates)
        else:
            arrays = [leading(dataset[chosen], along, source)]
            labels = column_labels(arrays[0])
        values = np.column_stack([read_numbers(array, source) for array in arrays])
        if index is not None and values.shape[1] != 1:
            raise source.error(f"'index' marks the long form, in which {chosen!r} must be 1-D")
        return Rows(
            source,
            times=read_times(time, dayfirst, has_time_unit, source),
            values=values,
            std=None if std is None or chosen == "truth" else _read_std(std, arrays, source),
            index=None if index is None else read_numbers(index, source),
            names=labels if index is None else None,
        )


def _recorded(dataset: xr.Dataset, source: Source) -> Rows:
    """The long table in the result of a run whose network changed."""
    if "record_component" not in dataset or (dataset["record_component"] < 0).any():
        raise source.error(
            "its observations lay between components; give that run's own observations, or its "
            "obs_seq.final"
        )
    times, values, std, index = (
        read_numbers(dataset[f"record_{name}"], source)
        for name in ("time", "value", "std", "component")
    )
    return Rows(source, times, values[:, None], std[:, None], index)


def _is_located(
    dataset: xr.Dataset, candidates: list[str], variable: str | None, along: Hashable
) -> bool:
    """Whether each row has its own place. A drifter's track alone is a series like any other."""
    place = [name for name in find_place(dataset).values() if dataset[name].dims == (along,)]
    if len(place) < 2 or variable in place or set(candidates) <= set(place):
        return False
    is_chosen = variable is not None or not set(place) & set(candidates)
    return not is_chosen or any(len(np.unique(dataset[name])) > 1 for name in place)


def _named(dataset: xr.Dataset, role: frozenset[str]) -> xr.DataArray | None:
    labels = [str(name) for name in dataset.variables]
    found = names.positions(labels, role)
    return dataset[labels[found[0]]] if found else None


def time_variable(dataset: xr.Dataset, source: Source) -> xr.DataArray:
    labels = [str(name) for name, array in dataset.variables.items() if array.ndim == 1]
    marked = [label for label in labels if is_marked_as_time(dataset[label])]
    named = [labels[position] for position in names.time_positions(labels)]
    found = ["time"] if "time" in labels else [n for n in named if n in marked] or marked or named
    if len(found) != 1:
        raise source.error(
            f"needs one 1-D variable named 'time', but has {names.listed(found or labels)}"
        )
    return dataset[found[0]]


def is_marked_as_time(array: xr.DataArray) -> bool:
    attrs = array.attrs
    is_dated = " since " in str(attrs.get("units", ""))
    return is_dated or attrs.get("axis") == "T" or attrs.get("standard_name") == "time"


def measured(dataset: xr.Dataset) -> list[str]:
    """The numeric variables that are not the coordinates, bounds or flags of another."""
    auxiliary = {
        name
        for attrs in (dataset.attrs, *(array.attrs for array in dataset.variables.values()))
        for key in ("coordinates", "bounds", "climatology", "ancillary_variables")
        for name in str(attrs.get(key, "")).split()
    }
    return [
        str(name)
        for name, array in dataset.data_vars.items()
        if name not in auxiliary and array.dtype.kind in "iuf" and not is_marked_as_time(array)
    ]


def choose(
    dataset: xr.Dataset,
    candidates: list[str],
    variable: str | None,
    usual: Sequence[str],
    source: Source,
) -> str | None:
    if variable is not None:
        if variable not in dataset.variables:
            raise source.error(
                f"has no variable {variable!r}; set {option('variable')} to one of "
                f"{names.listed(candidates)}"
            )
        return variable
    for name in usual:
        if found := names.positions(candidates, frozenset({name})):
            return candidates[found[0]]
    return candidates[0] if len(candidates) == 1 else None


def undecided(candidates: list[str], kind: str, source: Source) -> Exception:
    if not candidates:
        return source.error(f"has no numeric variable {kind}")
    return source.error(
        f"has several variables {kind}; pass {option('variable')} to pick one of "
        f"{names.listed(candidates)}"
    )


def leading(array: xr.DataArray, dim: Hashable, source: Source) -> xr.DataArray:
    """Put `dim` first, beside at most one other. Further dimensions must have length 1."""
    if array.ndim > 2:
        others = [other for other in array.dims if other != dim]
        kept = max(others, key=array.sizes.__getitem__)
        array = array.squeeze([at for at in others if at != kept and array.sizes[at] == 1])
    if dim not in array.dims or array.ndim > 2:
        raise source.error(
            f"{array.name!r} has dimensions {array.dims}, but needs {dim!r} and at most one other"
        )
    limits.check_shape(array.shape, f"the variable {array.name!r}", source)
    return array.transpose(dim, ...)


def column_labels(array: xr.DataArray) -> tuple[str, ...] | None:
    if array.ndim == 1:
        return (str(array.name),)
    if array.dims[1] not in array.coords:
        return None
    return tuple(read_text(array.coords[array.dims[1]]))


def _read_std(std: xr.DataArray, arrays: list[xr.DataArray], source: Source) -> np.ndarray:
    values = arrays[0]
    if len(arrays) > 1 or not set(std.dims) <= set(values.dims):
        raise source.error(
            f"'std' with dimensions {std.dims} does not fit one variable of "
            f"{names.listed([str(array.name) for array in arrays])}"
        )
    numbers = xr.Variable(std.dims, read_numbers(std, source))
    return np.column_stack([numbers.set_dims(dict(values.sizes)).to_numpy()])
