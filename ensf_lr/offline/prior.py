"""The prior of an analysis: its members, the samples that go with them, and their grid."""

import math
import textwrap
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ensf_lr.errors import InputError, option
from ensf_lr.formats.ensembles.members import (
    Members,
    check_grid,
    find_parts,
    opened,
    read_field,
    read_values,
    with_dates,
)
from ensf_lr.geometry.discovery import find_variables
from ensf_lr.geometry.field import Field
from ensf_lr.geometry.grid import Grid
from ensf_lr.runtime import progress

FORECAST, STATIC, ADDITIVE = "data.ensemble", "data.static", "inflation.additive"
_MANY_VARIABLES = 12  # A model's history file has more: its diagnostics, fluxes and running sums.


class Prior:
    """Sets of states on one grid, which is that of the first member.

    Args:
        samples: Static members and errors to add, each a Dataset or paths, by their keys.
        grid_file: A dataset with further coordinates, masks or a mesh.
        options: Those of `Grid`.

    Attributes:
        sets: The members of the forecast and of the samples, by their keys.
        dtype: float32, unless a variable is stored in more.
        left_alone: The other variables that lie on the grid.
        gaps: For each variable, the cells that some members that have been read lack, and not all.
        least: For each variable, the least value of the forecast members that have been read.
    """

    def __init__(
        self,
        forecast: Members,
        samples: Mapping[str, Any],
        variables: Any,
        grid_file: Any,
        **options: Any,
    ) -> None:
        self.sets, self._options = {FORECAST: forecast}, options
        self._extra = None if grid_file is None else _loaded(grid_file)
        with forecast.open(0) as (dataset, along):
            names = find_variables(dataset, along, variables)
            first = dataset if along is None else dataset.isel({along: 0}, drop=True)
        for key, given in samples.items():
            if given is not None:
                self.sets[key] = Members.of_samples(given, key, first[names])
        self._names = names if variables is not None else self._default_names(first, names)
        stored = (first[name].encoding.get("dtype", first[name].dtype) for name in self._names)
        self.dtype = np.result_type(np.float32, *stored)
        self.gaps: dict[str, Any] = {}
        self.least: dict[str, float] = {}
        self.grid = self._build_grid({})
        dims = {dim for name in self._names for dim, size in first[name].sizes.items() if size > 1}
        others = (str(name) for name, x in first.data_vars.items() if dims & {*x.dims})
        taken = {*self._names, *self._first.variables}
        self.left_alone = [name for name in others if name not in taken]

    @property
    def cells(self) -> int:
        """The number of values in a member's fields, masked ones included."""
        return sum(math.prod(field.shape) for field in self.grid.fields.values())

    @property
    def shape(self) -> tuple[int, int]:
        """The number of states in all sets, and of cells in each."""
        return sum(source.count for source in self.sets.values()), self.cells

    @property
    def nbytes(self) -> int:
        """About how much the grid holds: its masks, and levels that differ between columns."""
        fields = self.grid.fields.values()
        arrays: list[Any] = [
            x for f in fields for x in (f.cells, *(each.values for each in f.levels.values()))
        ]
        arrays += [*self._missing.values(), *(x for f in fields for x in f.along.values())]
        return sum({id(x): x.nbytes for x in arrays if x is not None}.values()) + 4 * self.cells

    def describe(self) -> str:
        """Say what was understood: the members, each variable, and what is left alone."""
        lines = [f"{option(key)}: {source.describe()}" for key, source in self.sets.items()]
        lines += self.grid.describe().splitlines()
        if self.left_alone:
            lines += textwrap.wrap(
                f"left alone: {', '.join(self.left_alone)}", 100, subsequent_indent="  "
            )
        return "\n".join(lines)

    def blocks(
        self, key: str, members: slice, at_once: int, dtype: Any
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield some members of a set, a few at a time: their numbers and their packed values."""
        grid, source = self.grid, self.sets[key]
        for number, blocks in progress.counted(source.holding(members, at_once)):
            with source.open(number) as (dataset, along):
                for field in grid.fields.values():
                    try:
                        check_grid(dataset, field, along, self._first)
                    except InputError as error:
                        if key == FORECAST:
                            raise
                        raise InputError(f"{option(key)}: {error}") from error
                for rows, in_part in blocks:
                    block = np.empty((rows.stop - rows.start, grid.size), dtype)
                    for name, field in grid.fields.items():
                        values = read_field(dataset, field, along, in_part)
                        block[:, grid.columns(name)] = self._packed(key, field, values, rows)
                    yield rows, block

    def learn(self, gaps: Mapping[str, Any], least: Mapping[str, float]) -> None:
        """Take in the `gaps` and `least` of further members, which another rank may have read."""
        for name, missing in gaps.items():
            self.gaps[name] = missing | self.gaps.get(name, False)
        for name, value in least.items():
            self.least[name] = min(value, self.least.get(name, math.inf))

    def mask_gaps(self) -> bool:
        """Mask the `gaps`, and return whether that has changed the grid."""
        lost, self.gaps = self.gaps, {}
        for name, missing in lost.items():
            warnings.warn(
                f"the mask of {name} differs between members: {missing.sum():,} cells that some "
                "of them lack are left as they are",
                stacklevel=1,
            )
        if needs_new_grid := any(self.grid.fields[n].packed(x).any() for n, x in lost.items()):
            self.grid = self._build_grid(lost)
        return needs_new_grid

    def _packed(self, key: str, field: Field, values: np.ndarray, rows: slice) -> np.ndarray:
        """Pack and check `(members, *shape)` values, and note any `gaps` in them."""
        packed = field.packed(values)
        if not packed.size:
            return packed
        least, greatest = float(packed.min()), float(packed.max())
        if math.isnan(least) or field.cells is not None:
            missing = np.isnan(values)
            if (is_empty := missing.reshape(len(values), -1).all(1)).any():
                raise InputError(
                    f"{field.name} has no value in member {rows.start + is_empty.argmax()}"
                )
            if (differs := (missing != self._missing[field.name]).any(0)).any():
                self.learn({field.name: differs}, {})
            least, greatest = np.fmin.reduce(packed, None), np.fmax.reduce(packed, None)
        if math.isinf(least) or math.isinf(greatest):
            member = rows.start + np.isinf(packed).any(1).argmax()
            raise InputError(f"{field.name} is infinite in member {member}")
        if key == FORECAST:
            self.learn({}, {field.name: float(least)})
        return packed

    def _default_names(self, first: xr.Dataset, names: list[str]) -> list[str]:
        # Integers without a scale are masks, flags and counters.
        if not (names := [name for name in names if _holds_reals(first[name])]):
            raise InputError(
                f"the prior has only integers; list those to analyse in {option('data.variables')}"
            )
        key = FORECAST if self.sets[FORECAST].count > 1 else STATIC
        if len(self.sets[key].parts) > 1 or key == STATIC:
            names = self.sets[key].varying(names)
        if not names:
            raise InputError(
                f"all {self.sets[key].count} members of {option(key)} are the same, so nothing can "
                "be corrected"
            )
        if len(names) > _MANY_VARIABLES:
            warnings.warn(
                f"{len(names)} variables differ between the members, and all are analysed, "
                f"diagnostics and running sums too; list the model's state in "
                f"{option('data.variables')}",
                stacklevel=1,
            )
        return names

    def _build_grid(self, gaps: Mapping[str, np.ndarray]) -> Grid:
        """Return the grid of the first member, without the cells that are `gaps` in others."""
        with self.sets[FORECAST].open(0) as (dataset, along):
            first = dataset if along is None else dataset.isel({along: 0}, drop=True)
            member, self._missing = first.copy(), {}
            for name in self._names:
                values = read_values(first.variables[name])
                missing = np.isnan(values)
                self._missing[name] = missing if missing.any() else np.False_
                values = np.where(gaps[name], np.nan, values) if name in gaps else values
                member[name] = first.variables[name].copy(data=values)
            axes = (dim for dim, size in first.sizes.items() if size > 1 and dim in first.coords)
            member = member.assign_coords({dim: with_dates(first.variables[dim]) for dim in axes})
            if self._extra is not None:
                member = _with_grid_file(member, self._extra, self._names)
            grid = Grid(member, False, self._names, **self._options)
            placing = {name for field in grid.fields.values() for name in field.coords}
            self._first = first.drop_vars(set(first.variables) - placing).load()
        # Levels follow the members' mean surface, and zeros are land only if all members have them.
        if averaged := [name for name in grid.averaged if name in first]:
            for name, mean in self.sets[FORECAST].means(averaged).items():
                values = np.where(member[name].isnull(), np.nan, mean.transpose(*member[name].dims))
                member[name] = member.variables[name].copy(data=values.astype(mean.dtype))
            grid = Grid(member, False, self._names, **self._options)
        return grid


def _holds_reals(variable: xr.DataArray) -> bool:
    is_packed = bool({"scale_factor", "add_offset"} & variable.encoding.keys())
    return is_packed or np.dtype(variable.encoding.get("dtype", float)).kind == "f"


def _loaded(given: Any) -> xr.Dataset:
    """Return the variables of one or more grid files, without a time of their own."""
    datasets = []
    for part in find_parts(given, "data.grid"):
        with opened(part) as dataset:
            datasets.append(dataset.squeeze(drop=True))
    return xr.merge(datasets, compat="override", join="override", combine_attrs="override")


def _with_grid_file(member: xr.Dataset, extra: xr.Dataset, names: list[str]) -> xr.Dataset:
    """Add a grid file's variables. They replace the member's, unless those change with time."""
    key, dims = option("data.grid"), {dim for name in names for dim in member[name].dims}
    for dim, size in extra.sizes.items():
        if member.sizes.get(dim, size) != size:
            raise InputError(
                f"{key} has {size} cells along {dim}, but the prior {member.sizes[dim]}"
            )
    for dim in dims - {*extra.dims}:  # Grid files often have their own name for a dimension.
        alike = [
            [
                d
                for d, size in own.sizes.items()
                if size == member.sizes[dim] and d not in other.dims
            ]
            for own, other in ((extra, member), (member[names], extra))
        ]
        if len(alike[0]) == len(alike[1]) == 1:
            extra = extra.drop_vars([dim], errors="ignore").rename_dims({alike[0][0]: dim})
    if not dims & {*extra.dims}:
        raise InputError(f"{key} shares no dimension with the prior: it has {dict(extra.sizes)}")
    added = {
        name: variable.to_base_variable()
        for name, variable in extra.variables.items()
        if name not in names and (name not in member or {*member[name].dims} <= {*variable.dims})
    }
    return member.assign(added).assign_attrs(extra.attrs | member.attrs)
