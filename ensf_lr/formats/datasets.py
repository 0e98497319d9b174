"""Formats of labelled arrays: which variable holds a series or an ensemble."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from ensf_lr.errors import option
from ensf_lr.formats import limits
from ensf_lr.formats.cf import (
    find_place,
    measured,
    read_numbers,
    read_text,
    read_times,
    time_variable,
)
from ensf_lr.formats.features import dataset_located, is_ragged
from ensf_lr.formats.registry import Format
from ensf_lr.formats.series import Members, Rows
from ensf_lr.formats.source import LocatedFile, Options, Source, listed
from ensf_lr.geometry import vocabulary

_NOT_MEMBERS = vocabulary.AXES | {"state", "location"}


class DatasetFormat(Format):
    """A format that xarray opens. It needs only `claims` and `dataset`."""

    has_variables = True

    def labels(self, source: Source, options: Options) -> list[str]:
        with self.dataset(source) as dataset:
            return list(map(str, dataset.variables))

    def located(self, source: Source, options: Options) -> pd.DataFrame:
        with self.dataset(source) as dataset:
            return self.located_in(dataset, source, options)

    def located_in(self, dataset: xr.Dataset, source: Source, options: Options) -> pd.DataFrame:
        """What `read_located` returns for an open dataset."""
        return dataset_located(dataset, source, options)

    def claims_dataset(self, dataset: xr.Dataset) -> bool:
        """Whether a dataset that the user has opened follows this format's own conventions."""
        return False

    def rows(self, source: Source, options: Options) -> Rows:
        if self.is_located:
            return super().rows(source, options)
        with self.dataset(source) as dataset:
            return _rows(dataset, source, options)

    def members(self, source: Source, options: Options) -> Members:
        if self.is_located:
            return super().members(source, options)
        with self.dataset(source) as dataset:
            return _members(dataset, source, options)


def _rows(dataset: xr.Dataset, source: Source, options: Options) -> Rows:
    variable = options.variable
    if options.role == "observations" and variable is None and "record_value" in dataset:
        return _recorded(dataset, source)
    if is_ragged(dataset):
        raise LocatedFile.of(source)
    time = time_variable(dataset, source)
    along = time.dims[0]
    index, std = _named(dataset, vocabulary.INDEX), _named(dataset, vocabulary.STD)
    if index is not None and index.dims != (along,):
        index = None  # it labels the columns of a wide variable
    roles = {array.name for array in (time, index, std) if array is not None}
    candidates = [
        name for name in measured(dataset) if name not in roles and along in dataset[name].dims
    ]
    if index is None and _is_located(dataset, candidates, variable, along):
        raise LocatedFile.of(source)
    chosen = _select_variable(
        dataset, candidates, variable, (options.role, "value", "values"), source
    )
    if chosen is None:
        all_1d = bool(candidates) and all(dataset[name].ndim == 1 for name in candidates)
        if not all_1d or index is not None:
            raise _undecided(candidates, f"along {along!r}", source)
        limits.check_shape((time.shape[0], len(candidates)), "the file", source)
        arrays = [dataset[name] for name in candidates]
        labels: tuple[str, ...] | None = tuple(candidates)
    else:
        arrays = [_leading(dataset[chosen], along, source)]
        labels = _column_labels(arrays[0])
    values = np.column_stack([read_numbers(array, source) for array in arrays])
    if index is not None and values.shape[1] != 1:
        raise source.error(f"'index' marks the long form, in which {chosen!r} must be 1-D")
    return Rows(
        source,
        times=read_times(time, options.dayfirst, options.expects_dates, source),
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
    found = vocabulary.positions(labels, role)
    return dataset[labels[found[0]]] if found else None


def _select_variable(
    dataset: xr.Dataset,
    candidates: list[str],
    variable: str | None,
    usual: Sequence[str],
    source: Source,
) -> str | None:
    if variable is not None:
        if variable not in dataset.variables:
            raise source.error(
                f"has no variable {variable!r}; set {option('data.variable')} to one of "
                f"{listed(candidates)}"
            )
        return variable
    for name in usual:
        if found := vocabulary.positions(candidates, frozenset({name})):
            return candidates[found[0]]
    return candidates[0] if len(candidates) == 1 else None


def _undecided(candidates: list[str], kind: str, source: Source) -> Exception:
    if not candidates:
        return source.error(f"has no numeric variable {kind}")
    return source.error(
        f"has several variables {kind}; pass {option('data.variable')} to pick one of "
        f"{listed(candidates)}"
    )


def _leading(array: xr.DataArray, dim: Hashable, source: Source) -> xr.DataArray:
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


def _column_labels(array: xr.DataArray) -> tuple[str, ...] | None:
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
            f"{listed([str(array.name) for array in arrays])}"
        )
    numbers = xr.Variable(std.dims, read_numbers(std, source))
    return np.column_stack([numbers.set_dims(dict(values.sizes)).to_numpy()])


def _members(dataset: xr.Dataset, source: Source, options: Options) -> Members:
    variable, member_dim = options.variable, options.member_dim
    candidates = [name for name in measured(dataset) if dataset[name].ndim >= 2]
    if member_dim is not None and member_dim not in dataset.dims:
        known = listed([str(dim) for dim in dataset.dims])
        raise source.error(f"has no dimension {member_dim!r} for data.member_dim, but {known}")
    # DART keeps its inflation beside the members.
    with_members = [name for name in candidates if _member_dim(dataset[name], member_dim)]
    candidates = with_members or candidates
    chosen = _select_variable(dataset, candidates, variable, ("ensemble", "members"), source)
    if chosen is None:
        raise _undecided(candidates, "with two dimensions", source)
    array = dataset[chosen]
    member = _member_dim(array, member_dim)
    dims = [str(dim) for dim in array.dims if dim != member]
    if any(array.sizes[dims[at]] > 1 for at in vocabulary.positions(dims, vocabulary.TIME)):
        raise source.error(
            f"{chosen!r} runs over time, but an ensemble is (member, state); if the times are "
            "the members, set data.member_dim"
        )
    array = _leading(array, member or _unnamed_member_dim(dataset, array, source), source)
    return Members(read_numbers(array, source), _column_labels(array), source)


def _member_dim(array: xr.DataArray, stated: str | None) -> str | None:
    dims = [str(dim) for dim in array.dims]
    if stated is not None:
        return stated if stated in dims else None
    return next((dim for dim in dims if vocabulary.is_member_dim(dim, array[dim].attrs)), None)


def _unnamed_member_dim(dataset: xr.Dataset, array: xr.DataArray, source: Source) -> Hashable:
    """The first dimension that is not one of space."""
    location_dims = {dim for name in find_place(dataset).values() for dim in dataset[name].dims}
    for dim in array.dims:
        is_axis = (
            vocabulary.kind_of(dim, dataset[dim].attrs) or vocabulary.canonical(dim) in _NOT_MEMBERS
        )
        if dim not in location_dims and not is_axis:
            return dim
    raise source.error(
        f"{array.name!r} has the dimensions {array.dims}, so it is one field and not an ensemble; "
        "name the members' dimension 'member', or set data.member_dim"
    )
