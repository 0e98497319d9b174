"""A dataset as located measurements: points, stations, profiles, tracks or an observed field.

All layouts of CF's discrete sampling geometries are read (chapter 9 of the conventions).
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ensf_lr.formats import cf, limits
from ensf_lr.formats.located import Roles, arrange, unused_name
from ensf_lr.formats.source import Options, Source
from ensf_lr.formats.table import Table
from ensf_lr.geometry import units, vocabulary
from ensf_lr.geometry.vertical import UNITS, depth_of
from ensf_lr.geometry.vocabulary import canonical

_RAGGED = {"sample_dimension", "instance_dimension"}
Positions = dict[Any, np.ndarray]  # each row's index along each dimension


def dataset_located(dataset: xr.Dataset, source: Source, options: Options) -> pd.DataFrame:
    """One row for each element of the values, with every variable that says something of it."""
    if "hofx" in dataset and (along := vocabulary.member_positions(dataset["hofx"].dims)):
        members = dataset["hofx"].variable.transpose(dataset["hofx"].dims[along[0]], ...)
        columns = {f"hofx_{k + 1}": members[k] for k in range(len(members))}
        dataset = dataset.drop_vars("hofx").assign(columns)
    place = cf.find_place(dataset).values()
    data = [n for n in cf.measured(dataset) if n not in place and not _is_index(dataset[n])]
    if not data:
        raise source.error("has no numeric variable beside the coordinates")
    wanted = {"value", *map(canonical, options.variables)}
    asked = [name for name in data if canonical(name) in wanted]
    # Variables on other dimensions have rows of their own: spread out, they would count often.
    groups: dict[frozenset[Any], list[str]] = {}
    for name in sorted(asked or data, key=lambda name: -dataset[name].size):
        groups.setdefault(frozenset(dataset[name].dims), []).append(name)
    chosen = list(groups.values())[: None if asked else 1]
    return joined(
        [
            _rows(dataset.drop_vars(set(asked) - set(names)), names, source, options)
            for names in chosen
        ]
    )


def joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Located tables as one, with the `attrs` of all."""
    found = pd.concat(tables, ignore_index=True)
    found.attrs = {key: fact for table in tables for key, fact in table.attrs.items()}
    found.attrs["units"] = {k: unit for t in tables for k, unit in t.attrs["units"].items()}
    return found


def is_ragged(dataset: xr.Dataset) -> bool:
    return any(map(_is_index, dataset.variables.values()))


def _is_index(array: xr.DataArray | xr.Variable) -> bool:
    return array.ndim == 1 and bool(_RAGGED & array.attrs.keys())


def _rows(dataset: xr.Dataset, data: list[str], source: Source, options: Options) -> pd.DataFrame:
    at, count = _positions(dataset, dataset[data[0]], source)
    fitting = [str(n) for n, x in dataset.variables.items() if {*x.dims} <= {*at}]
    fitting = [name for name in fitting if not _is_index(dataset[name])]
    limits.check_shape((count, len(fitting)), "as a table, the file", source)

    def spread(name: str, cells: np.ndarray) -> np.ndarray:
        return (
            cells[tuple(at[dim] for dim in dataset[name].dims)]
            if cells.ndim
            else cells.repeat(count)
        )

    def read(array: xr.DataArray) -> np.ndarray:
        if array.dtype.kind in "iuf":
            return cf.read_numbers(array, source)
        return array.to_numpy() if array.dtype.kind in "bmM" else cf.read_text(array)

    timed = [
        n for n in fitting if cf.is_marked_as_time(dataset[n]) or canonical(n) in vocabulary.TIME
    ]
    time = cf.time_variable(dataset, source, timed).name if len(timed) > 1 else [*timed, None][0]
    columns = {name: spread(name, read(dataset[name])) for name in fitting}
    stated = {name: str(dataset[name].attrs.get("units", "")) for name in fitting}
    roles = {name: role for role, name in cf.find_place(dataset, fitting).items()}
    vertical = _vertical(dataset, [n for n in fitting if n not in options.variables], options.axes)
    if vertical is not None:
        lat = next((columns[name] for name, role in roles.items() if role == "lat"), 45.0)
        name, roles[name] = vertical
        columns[name], stated[name] = _level(dataset[name], columns[name], roles[name], lat)
    roles |= _ancillary(dataset, data, fitting)

    # Shorter profiles and tracks are padded with elements that have no coordinate and no value.
    has_value = np.any([~np.isnan(columns[name]) for name in data], axis=0)
    kept = has_value | (~pd.isna(columns[vertical[0]]) if vertical else True)
    times = None
    if time is not None:
        cells, array = columns.pop(str(time)), dataset[time]
        is_timed = ~pd.Series(cells).isin(["", np.nan, pd.NaT, np.iinfo(np.int64).min]).to_numpy()
        if lost := np.count_nonzero(has_value & ~is_timed):
            source.note(f"passed over {lost:,} rows whose {time} is missing")
        kept = kept & is_timed
        distinct, rows = np.unique(
            spread(str(time), np.arange(array.size).reshape(array.shape))[kept], return_inverse=True
        )
        flat = xr.DataArray(array.to_numpy().ravel()[distinct], attrs=array.attrs, name=time)
        flat.encoding = array.encoding
        times = cf.read_times(flat, options.dayfirst, False, source)[rows]

    header = [roles.get(name) or unused_name(name, roles.values()) for name in columns]
    cells_kept = [pd.Series(column[kept], dtype=column.dtype) for column in columns.values()]
    table = Table(source, cells_kept, header, dict(enumerate(map(stated.__getitem__, columns))))
    values = [k for k, name in enumerate(columns) if name in data and name not in roles]
    found = arrange(
        table, Roles.find(table, dict(enumerate(header)), options, values or [-1]), times
    )
    flags = [name for name, role in roles.items() if role.endswith("_qc")]
    if "quality" in found.attrs and flags:
        found.attrs["quality"]["limit"] = _largest_good(dataset[flags[0]].attrs)
    return found


def _positions(dataset: xr.Dataset, values: xr.DataArray, source: Source) -> tuple[Positions, int]:
    """Each element's index along its own dimensions, and those that ragged arrays imply."""
    limits.check_shape(values.shape, f"the variable {values.name!r}", source)
    every = np.indices(values.shape).reshape(values.ndim, values.size)
    at: Positions = dict(zip(values.dims, every, strict=True))
    is_real = np.ones(values.size, dtype=bool)
    indices = [dataset[name] for name, x in dataset.variables.items() if _is_index(x)]
    counts = {
        x.attrs["sample_dimension"]: (
            x.dims[0],
            np.nan_to_num(cf.read_numbers(x, source)).astype(int),
        )
        for x in indices
        if "sample_dimension" in x.attrs
    }
    for sample in counts.keys() & at.keys():  # Contiguous: each feature has so many elements.
        feature, sizes = counts[sample]
        if not len(sizes) or (sizes < 0).any() or sizes.sum() > dataset.sizes[sample]:
            raise source.error(f"the counts of {sample!r} do not add up to {dataset.sizes[sample]}")
        is_real &= at[sample] < sizes.sum()
        at[feature] = sizes.cumsum()[:-1].searchsorted(at[sample], side="right")
        # In the World Ocean Database each variable has its own dimension, and so has the depth.
        for other, (owner, lengths) in counts.items():
            if owner == feature and (lengths == sizes)[sizes > 0].all():
                at.setdefault(other, at[sample] + (lengths.cumsum() - sizes.cumsum())[at[feature]])
    for index in indices:  # Indexed: each element names its feature.
        if (feature := index.attrs.get("instance_dimension")) and index.dims[0] in at:
            owners = cf.read_numbers(index, source)
            wrong = (owners < 0) | (owners >= dataset.sizes.get(feature, 0))
            source.refuse(wrong, owners, f"{index.name} must count along {feature!r} from 0")
            is_real &= ~np.isnan(owners[at[index.dims[0]]])
            at[feature] = np.nan_to_num(owners).astype(int)[at[index.dims[0]]]
    single = {dim: np.zeros(values.size, int) for dim, size in dataset.sizes.items() if size == 1}
    return {dim: index[is_real] for dim, index in (single | at).items()}, int(is_real.sum())


def _vertical(dataset: xr.Dataset, names: list[str], axes: Sequence[str]) -> tuple[str, str] | None:
    """The variable that attributes mark as the vertical coordinate, and its column's name."""
    found: dict[int, tuple[str, str]] = {}  # by preference
    own = set(map(canonical, axes)) - set(UNITS)
    for name in names:
        attrs = dataset[name].attrs
        kind, standard = vocabulary.kind_of(name, attrs), attrs.get("standard_name")
        if canonical(name) in own and kind in vocabulary.VERTICAL:
            return None  # It is one of the grid's axes.
        if kind == "pressure" and vocabulary.is_sea_pressure(attrs):
            found.setdefault(1, (name, "depth"))
        # CF's `height` is above the ground, and a table's is above the sea.
        elif kind in UNITS and vocabulary.kind_of("", attrs) and standard != "height":
            kind = "depth" if kind == "height" and attrs.get("positive") == "down" else kind
            if cf.is_coordinate(dataset, name) or standard in ("depth", "altitude"):
                found.setdefault(2 * list(UNITS).index(kind), (name, kind))
    return found[min(found)] if found else None


def _level(array: xr.DataArray, numbers: np.ndarray, role: str, lat: Any) -> tuple[np.ndarray, str]:
    unit = str(array.attrs.get("units", ""))
    if role == "depth" and vocabulary.is_sea_pressure(array.attrs):
        return depth_of(units.convert(numbers, unit or "dbar", "Pa"), np.nan_to_num(lat)), "m"
    return (-numbers if role == "depth" and array.attrs.get("positive") == "up" else numbers), unit


def _ancillary(dataset: xr.Dataset, data: list[str], fitting: list[str]) -> dict[str, str]:
    """Name the errors and flags of the values as a table would: `sst_std` and `sst_qc`."""
    found: dict[str, str] = {}
    for name in data:
        for other in (
            str(dataset[name].attrs.get("ancillary_variables", "")).replace(",", " ").split()
        ):
            attrs = dataset[other].attrs if other in fitting else {}
            if str(attrs.get("standard_name")).endswith("standard_error"):
                found.setdefault("std" if name == "value" else f"{name}_std", other)
            elif _largest_good(attrs) is not None:
                found.setdefault(f"{name}_qc", other)
    return {other: role for role, other in found.items()}


def _largest_good(attrs: dict[str, Any]) -> float | None:
    """The limit that a flag's meanings imply, if they go from good to bad."""
    values, meanings = (
        np.ravel(attrs.get("flag_values", ())),
        str(attrs.get("flag_meanings")).split(),
    )
    if values.dtype.kind not in "iuf" or len(values) != len(meanings):
        return None
    good, bad = (
        [
            float(v)
            for v, meaning in zip(values, meanings, strict=True)
            if re.search(words, meaning.lower())
        ]
        for words in ("good|pass", "bad|fail|suspect")
    )
    return min(bad) - 1 if good and bad and min(good) < min(bad) else None
