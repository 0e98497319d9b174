"""The files that hold whole states: the ensemble and the truth."""

from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import nn

from ensf_lr.app.build.data_columns import by_name, scattered, unknown
from ensf_lr.app.build.data_options import (
    TEXT_OPTIONS,
    TIME_OPTIONS,
    changed,
    note,
    options,
    printing_notes,
    variable_of,
)
from ensf_lr.app.build.instantiate import blaming
from ensf_lr.app.job import Job
from ensf_lr.errors import InputError
from ensf_lr.formats import TimeSeries, read_truth
from ensf_lr.formats.arrays import npy_mapped
from ensf_lr.formats.contents import dart_ensemble, identify
from ensf_lr.formats.netcdf.file import open_netcdf, read_numbers, read_times
from ensf_lr.formats.netcdf.series import measured, time_variable
from ensf_lr.formats.readers import read_labelled_ensemble
from ensf_lr.formats.series import Rows, assemble
from ensf_lr.formats.source import Source
from ensf_lr.formats.times import Clock
from ensf_lr.geometry.discovery import find_member_dim
from ensf_lr.geometry.grid import Grid
from ensf_lr.runtime import checks
from ensf_lr.store.result_fields import state_series

_SAME_TIME = 1e-3  # of the shortest gap; wide enough for times that were rounded in a file


def grid_of(model: nn.Module) -> Grid | None:
    grid = getattr(model, "grid", None)
    return grid if isinstance(grid, Grid) else None


def fitted_to_ensemble(job: Job) -> Job:
    """Give a model of any size the size of DART's filter_input.nc, unless one was typed."""
    name, node = job.config["data"]["ensemble"], job.config["dynamics"]
    if name is None or (facts := dart_ensemble(job.path(name))) is None:
        return job
    for key, attribute in (("forcing", "model_forcing"), ("dt", "model_deltat")):
        stated, own = facts.get(attribute), node.get(key)
        if f"dynamics.{key}" in job.overridden or not isinstance(own, int | float):
            continue
        if isinstance(stated, np.number) and not np.isclose(float(stated), own):
            note(f"{name} has {attribute} = {stated:g}, but dynamics.{key} is {own:g}")
    if node.get("dim") in (None, facts["size"]) or "dynamics.dim" in job.overridden:
        return job
    note(f"dynamics.dim is {facts['size']}, as in {name}")
    return changed(job, "dynamics", dim=facts["size"])


def read_members(job: Job, model: nn.Module) -> np.ndarray | None:
    """Return the `(members, state)` of `data.ensemble` that the run is to use."""
    data = job.config["data"]
    if (name := data["ensemble"]) is None:
        if data["member_dim"] is not None:
            raise InputError("data.member_dim needs data.ensemble")
        return None
    path, variable = job.path(name), variable_of(job, "ensemble")
    source, file_format = identify(path, variable)
    members = npy_mapped(source) if file_format == "npy" else None
    if file_format == "netcdf":
        members = _gridded_members(source, grid_of(model), variable, data["member_dim"])
    if members is None:
        with printing_notes():
            members, labels = read_labelled_ensemble(
                path, data["decimal"], data["encoding"], variable, data["member_dim"]
            )
        members = members[:, by_name(name, labels, range(members.shape[1]), model)]
    if (dim := getattr(model, "dim", None)) not in (None, columns := members.shape[1]):
        raise InputError(f"{name} has {columns} columns, but the model has {dim} components")
    size, rows = checks.integer("ensemble.size", job.config["ensemble"]["size"]), len(members)
    is_typed = "ensemble.size" in job.overridden
    if is_typed and size > rows:
        raise InputError(f"ensemble.size is {size}, but {name} has {rows} members")
    # DART's file is a stock of members. Any other is the ensemble, whatever a preset's size.
    if size < rows and (is_typed or dart_ensemble(path) is not None):
        note(f"using the first {size} of the {rows} members in {name}")
        members = members[:size]
    return members


def true_states(
    job: Job, model: nn.Module, times: np.ndarray, origin: str | None, dim: int
) -> np.ndarray | None:
    """Return `data.truth` at the observations' times, with NaN where it is unknown."""
    if (name := job.config["data"]["truth"]) is None:
        return None
    keys: dict[str, Any] = options(job, TEXT_OPTIONS + TIME_OPTIONS) | {"time_origin": origin}
    variable = variable_of(job, "truth")
    with printing_notes():
        truth = _gridded_truth(job, grid_of(model), variable, keys) or read_truth(
            job.path(name), variable=variable, **keys
        )
    if truth.time_origin not in (None, origin):
        raise InputError("data.truth has dates, but the times of data.observations are numbers")
    values = truth.values
    if truth.indices is not None and truth.indices.max() < dim:
        values = scattered(values, truth.indices, dim)
    elif truth.indices is not None or values.shape[1] != dim:
        found = values.shape[1] if truth.indices is None else truth.indices.max() + 1
        raise InputError(f"{name} has {found} state components, but the model has {dim}")
    else:
        values = values[:, by_name(name, truth.names, range(dim), model)]
    nearest = np.searchsorted((truth.times[1:] + truth.times[:-1]) / 2, times)
    gaps = np.concatenate([np.diff(times), np.diff(truth.times)])
    same = np.abs(truth.times[nearest] - times) <= _SAME_TIME * (gaps.min() if len(gaps) else 1e-3)
    if not same.any():
        raise InputError(f"{name} has no time in common with the observations")
    if not same.all():
        note(f"{name} covers {same.sum()} of {len(times)} observation times")
    states = unknown(len(times), dim)
    states[same] = values[nearest[same]]
    return states


def _gridded_members(
    source: Source, grid: Grid | None, variable: str | None, member_dim: str | None
) -> np.ndarray | None:
    if grid is None:
        return None
    with open_netcdf(source) as dataset:
        if (fields := _fields_in(dataset, grid, variable)) is None:
            return None
        with blaming(str(source.path)):
            along = find_member_dim(dataset[list(fields.values())], member_dim)
        if along is None:
            raise source.error("is one state and not an ensemble; see data.member_dim")
        return _packed(dataset, fields, along, grid, source)


def _gridded_truth(
    job: Job, grid: Grid | None, variable: str | None, keys: dict[str, Any]
) -> TimeSeries | None:
    source, file_format = identify(job.path(job.config["data"]["truth"]))
    if grid is None or file_format != "netcdf":
        return None
    with open_netcdf(source) as dataset:
        is_result = "format_version" in dataset.attrs and "variables" in dataset.attrs
        stored: Any = state_series(dataset, variable or "truth") if is_result else None
        fields = _fields_in(dataset, grid, variable) if stored is None else {}
        if fields is None:
            return None
        time = dataset["time"] if is_result else time_variable(dataset, source)
        times = read_times(time, keys["dayfirst"], keys["time_unit"] is not None, source)
        values = _packed(dataset, fields, str(time.dims[0]), grid, source) if fields else stored[:]
    clock = Clock(keys["time_unit"], keys["time_origin"], may_be_unused=True)
    return assemble(Rows(source, times, values.astype(np.float64)), clock, may_repeat=False)


def _fields_in(dataset: xr.Dataset, grid: Grid, variable: str | None) -> dict[str, str] | None:
    """Return the file's name for each of the grid's variables, or None if its states are flat."""
    fields = list(grid.fields.values())
    if len(fields) == 1 and fields[0].shape == (grid.size,):
        return None
    alike = [name for name in measured(dataset) if set(fields[0].dims) <= set(dataset[name].dims)]
    if not alike or (variable is not None and variable not in alike):
        return None
    if len(fields) > 1:
        return {name: name for name in grid.variables}
    if variable is None and fields[0].name not in alike and len(alike) > 1:
        raise InputError(
            f"{dataset.encoding.get('source', 'the file')} has the fields {', '.join(alike)}; pick "
            f"the model's {fields[0].name} with data.variable"
        )
    return {fields[0].name: variable or (fields[0].name if fields[0].name in alike else alike[0])}


def _packed(
    dataset: xr.Dataset, fields: dict[str, str], along: str, grid: Grid, source: Source
) -> np.ndarray:
    """Return a state for each place `along` a dimension. Axes without values are the grid's."""
    states = xr.Dataset()
    for name, stored in fields.items():
        if stored not in dataset:
            raise source.error(f"the model's variable {name} is missing")
        field, array = grid.fields[name], dataset[stored]
        spare = [d for d, n in array.sizes.items() if n == 1 and d not in (along, *field.dims)]
        array = array.squeeze(spare, drop=True)
        dims = [(grid.member_dim or "member") if dim == along else dim for dim in array.dims]
        states[name] = dims, read_numbers(array, source)
        for key, (axes, values, _) in field.coords.items():
            if key in dataset.variables and set(dataset[key].dims) == set(axes):
                states.coords[key] = dataset.variables[key]
            elif tuple(map(states.sizes.get, axes)) == np.shape(values):
                states.coords[key] = axes, values
    with blaming(str(source.path)):
        return grid.pack(states, torch.float64).reshape(-1, grid.size).numpy()
