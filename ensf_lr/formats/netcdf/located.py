"""From NetCDF's points, stations' series or observed fields to located measurements."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ensf_lr.formats import limits, names
from ensf_lr.formats.netcdf.file import (
    find_place,
    open_netcdf,
    read_numbers,
    read_text,
    read_times,
)
from ensf_lr.formats.netcdf.series import is_marked_as_time, measured, time_variable
from ensf_lr.formats.roles import arrange, find_roles
from ensf_lr.formats.source import Source


def netcdf_located(
    source: Source, variables: Sequence[str], axes: Sequence[str], dayfirst: bool | None
) -> pd.DataFrame:
    """One row for each element of the values, with every variable that spans no other dimension."""
    with open_netcdf(source) as dataset:
        place = {name: role for role, name in find_place(dataset).items()}
        data = [name for name in measured(dataset) if name not in place]
        data = [name for name in data if name in (*variables, "value")] or data
        if not data:
            raise source.error("has no numeric variable beside the coordinates")
        sizes = dict(max((dataset[name] for name in data), key=np.size).sizes)
        fitting = [str(n) for n, at in dataset.variables.items() if set(at.dims) <= set(sizes)]
        limits.check_shape((*sizes.values(), len(fitting)), "as a table, the file", source)

        def column(name: str, cells: np.ndarray) -> np.ndarray:
            # The cells' positions are spread, as xarray would convert dates.
            positions = np.arange(cells.size).reshape(dataset[name].shape)
            spread = xr.Variable(dataset[name].dims, positions).set_dims(sizes)
            return cells.ravel()[spread.transpose(*sizes).to_numpy().ravel()]

        times = None
        timed = [
            n for n in fitting if is_marked_as_time(dataset[n]) or names.canonical(n) in names.TIME
        ]
        if timed:
            time = timed[0] if len(timed) == 1 else str(time_variable(dataset[timed], source).name)
            flat = xr.DataArray(dataset[time].to_numpy().ravel(), attrs=dataset[time].attrs)
            times = column(time, read_times(flat, dayfirst, False, source))
            fitting.remove(time)
        columns = {
            at: column(name, _cells(dataset[name], source)) for at, name in enumerate(fitting)
        }

    def kind_of(at: int) -> str:
        return "real" if fitting[at] in data and dataset[fitting[at]].ndim else "text"

    labels = {at: place.get(name, name) for at, name in enumerate(fitting)}
    roles = find_roles(labels, variables, axes, kind_of, source.error)
    for at in roles.numeric_columns():
        if columns[at].dtype.kind != "f":
            raise source.error(f"the variable {fitting[at]!r} must hold numbers")
    return arrange(columns, labels, roles, times, source)


def _cells(array: xr.DataArray, source: Source) -> np.ndarray:
    return read_numbers(array, source) if array.dtype.kind in "iuf" else read_text(array)
