"""Files of whole states, such as an ensemble or a truth, as states of a model."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import nn

from ensf_lr.cycle.estimation import state_size
from ensf_lr.errors import InputError, naming
from ensf_lr.formats import TimeSeries, open_dataset, read_truth
from ensf_lr.formats.arrays import npy_mapped
from ensf_lr.formats.cf import measured, read_numbers, read_times, time_variable
from ensf_lr.formats.datasets import DatasetFormat
from ensf_lr.formats.readers import read_labelled_ensemble
from ensf_lr.formats.registry import identify
from ensf_lr.formats.series import Rows, assemble
from ensf_lr.formats.source import Source
from ensf_lr.formats.times import Clock
from ensf_lr.geometry.discovery import find_member_dim
from ensf_lr.geometry.grid import Grid
from ensf_lr.placement.columns import by_name, scattered, unknown
from ensf_lr.placement.status import note

_SAME_TIME = 1e-3  # of the shortest gap; wide enough for times that were rounded in a file


def grid_of(model: nn.Module) -> Grid | None:
    grid = getattr(model, "grid", None)
    return grid if isinstance(grid, Grid) else None


def read_states(
    path: Path,
    model: nn.Module,
    variable: str | None = None,
    member_dim: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> np.ndarray:
    """Return the members in a file as `(members, state)`, in the order of the model's state."""
    source, file_format = identify(path)
    members = npy_mapped(source) if variable is None else None
    if isinstance(file_format, DatasetFormat):
        members = _gridded_members(source, grid_of(model), variable, member_dim)
    if members is None:
        members, labels = read_labelled_ensemble(path, decimal, encoding, variable, member_dim)
        members = members[:, by_name(path.name, labels, range(members.shape[1]), model)]
    dim, columns = getattr(model, "dim", None), members.shape[1]
    if dim not in (None, columns) and columns != state_size(model, dim):
        raise InputError(f"{path} has {columns} columns, but the model has {dim} components")
    return members


def true_states(
    path: Path, model: nn.Module, times: np.ndarray, dim: int, **options: Any
) -> np.ndarray:
    """Return the truth in a file at these times, with NaN where it is unknown.

    Args:
        options: All those of `read_truth`, with the observations' `time_origin`.
    """
    name = path.name
    truth = _gridded_truth(path, grid_of(model), options) or read_truth(path, **options)
    if truth.time_origin not in (None, options["time_origin"]):
        raise InputError(f"{name} has dates, but the times of the observations are numbers")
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
    with open_dataset(source.path) as dataset:
        if (fields := _fields_in(dataset, grid, variable)) is None:
            return None
        with naming(source.path):
            along = find_member_dim(dataset[list(fields.values())], member_dim)
        if along is None:
            raise source.error("is one state and not an ensemble; see data.member_dim")
        return _packed(dataset, fields, along, grid, source)


def _gridded_truth(path: Path, grid: Grid | None, options: dict[str, Any]) -> TimeSeries | None:
    source, file_format = identify(path)
    if grid is None or not isinstance(file_format, DatasetFormat):
        return None
    variable, unit = options["variable"], options["time_unit"]
    with open_dataset(source.path) as dataset:
        if (values := _of_a_result(dataset, variable or "truth")) is not None:
            time = dataset["time"]
        elif (fields := _fields_in(dataset, grid, variable)) is not None:
            time = time_variable(dataset, source)
            values = _packed(dataset, fields, str(time.dims[0]), grid, source)
        else:
            return None
        times = read_times(time, options["dayfirst"], unit is not None, source)
    clock = Clock(unit, options["time_origin"], may_be_unused=True)
    return assemble(Rows(source, times, values.astype(np.float64)), clock, may_repeat=False)


def _of_a_result(dataset: xr.Dataset, series: str) -> np.ndarray | None:
    """An earlier run's result has a series as one variable for each field, beside its cells."""
    fields = dataset.attrs.get("variables", "").split() if "format_version" in dataset.attrs else []
    prefixes = [f"{field}_" if len(fields) > 1 else "" for field in fields]
    if not prefixes or prefixes[0] + series not in dataset:
        return None
    is_open = {prefix: dataset[f"{prefix}component"].to_numpy() >= 0 for prefix in prefixes}
    return np.hstack([dataset[key + series].to_numpy()[:, cells] for key, cells in is_open.items()])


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
        states[name] = dims, read_numbers(array, source), {"units": array.attrs.get("units")}
        for key, (axes, values, _) in field.coords.items():
            if key in dataset.variables and set(dataset[key].dims) == set(axes):
                states.coords[key] = dataset.variables[key]
            elif tuple(map(states.sizes.get, axes)) == np.shape(values):
                states.coords[key] = axes, values
    with naming(source.path):
        return grid.pack(states, torch.float64).reshape(-1, grid.size).numpy()
