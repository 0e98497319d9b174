import numpy as np
import xarray as xr

from ensf_lr.geometry.grid import Grid

LAT = xr.DataArray(np.arange(40.0, 44), dims="lat")
LON = xr.DataArray(np.arange(10.0, 15), dims="lon")
# From 0 to 1 across the region, and linear, so that it interpolates exactly.
SLOPE = (LAT - 40) / 6 + (LON - 10) / 8


def region(**variables):
    return xr.Dataset(variables, {"lat": LAT, "lon": LON})


def along(dim, values, **attrs):
    return xr.DataArray(np.asarray(values, float), dims=dim, attrs=attrs)


def grid_of(dataset, name="f", **options):
    return Grid(dataset, False, [name] if isinstance(name, str) else name, **options)


def read(dataset, name="f", options=None, **points):
    """Interpolate one state, with NaN at the points that the grid refuses."""
    grid = grid_of(dataset, name, **options or {})
    found = grid.locate(name, points)
    values = (grid.pack(dataset).double().numpy()[found.components] * found.weights).sum(1)
    return np.where(found.usable, values, np.nan)


def positions(dataset, axis, name="f", **options):
    """Return each cell's coordinate along one axis, as a field."""
    grid = grid_of(dataset, name, **options)
    return as_field(grid, name, grid.coordinates.positions[:, grid.axes.index(axis)])


def as_field(grid, name, state):
    """Return a variable's part of a state, with NaN in the masked cells."""
    field = grid.fields[name]
    return grid.unpack(state)[name].copy(data=field.unpacked(state[grid.columns(name)]))
