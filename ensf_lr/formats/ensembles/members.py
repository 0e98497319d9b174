"""Reading a gridded ensemble: one dataset with a member dimension, or one dataset a member."""

import glob
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ensf_lr.errors import InputError, option
from ensf_lr.formats.datasets import DatasetFormat
from ensf_lr.formats.packing import valid_range
from ensf_lr.formats.registry import identify
from ensf_lr.geometry.discovery import find_member_dim
from ensf_lr.geometry.field import Field
from ensf_lr.geometry.template import NEVER_WRITTEN, as_dataset
from ensf_lr.geometry.units import factor, spelled
from ensf_lr.geometry.vocabulary import is_member_dim

Part = Path | xr.Dataset


def find_parts(given: Any, key: str) -> list[Part]:
    """Return the datasets that a Dataset, a path, a pattern, a folder or a list stands for."""
    parts: list[Part] = []
    for entry in given if isinstance(given, list | tuple) else [given]:
        if isinstance(entry, xr.Dataset | xr.DataArray):
            parts.append(as_dataset(entry))
        elif isinstance(entry, str | os.PathLike | int):
            parts += _matching(Path(str(entry)).expanduser(), key)
        else:
            raise InputError(
                f"{option(key)} must be a Dataset or paths, got {type(entry).__name__}"
            )
    paths = [part.resolve() for part in parts if isinstance(part, Path)]
    if not parts or len(set(paths)) < len(paths):
        raise InputError(f"{option(key)} must name at least one file, and each once; got {given}")
    return parts


def _matching(path: Path, key: str) -> list[Path]:
    if path.is_file() or _is_dataset(path):
        return [path]
    if path.is_dir():
        found = list(path.glob("*.nc")) or [p for p in path.glob("[!.]*") if _is_dataset(p)]
    else:
        matches = map(Path, glob.glob(str(path), recursive=True))  # noqa: PTH207
        found = [match for match in matches if match.is_file() or _is_dataset(match)]
    if not found:
        raise InputError(f"{option(key)}: no file matches {path.absolute()}")
    # member_2 comes before member_10.
    return sorted(found, key=lambda p: re.sub(r"[0-9]+", lambda n: n[0].zfill(30), str(p)))


def _is_dataset(path: Path) -> bool:
    with suppress(InputError):
        return isinstance(identify(path, gridded=True)[1], DatasetFormat)
    return False


@contextmanager
def opened(part: Part) -> Iterator[xr.Dataset]:
    """Yield a lazy dataset whose times are numbers if it is a file. Errors name the file."""
    if isinstance(part, xr.Dataset):
        yield part
        return
    source, file_format = identify(part, gridded=True)
    if not isinstance(file_format, DatasetFormat):
        raise source.error(f"holds {file_format.name}, but fields come in NetCDF, Zarr or GRIB")
    with file_format.dataset(source) as dataset:
        try:
            yield dataset
        except InputError as error:
            raise source.error(str(error).removeprefix(f"{part}: ")) from error


@dataclass
class Members:
    """The states of an ensemble, wherever they are stored.

    Attributes:
        member_dim: The dimension that counts the members, if a single part has one.
        count: How many are used. They are the first.
        stored: How many there are.
    """

    parts: list[Part]
    member_dim: str | None
    count: int
    stored: int

    @classmethod
    def of_prior(cls, given: Any, member_dim: Any, size: int | None, single: bool) -> "Members":
        """Find the members of a prior, which may be one state if `single` allows it."""
        parts = find_parts(given, "data.ensemble")
        count = len(parts)
        if count == 1:
            with opened(parts[0]) as dataset:
                if single and member_dim not in dataset.dims:
                    member_dim = _usual_member_dim(dataset)
                else:
                    member_dim = find_member_dim(dataset, member_dim)
                count = dataset.sizes.get(member_dim, 1)
                if count < 2 - single:
                    found = f"has {count} members" if member_dim else "has no member dimension"
                    raise InputError(
                        f"{option('data.ensemble')} {found}, but an ensemble needs at least 2; "
                        f"name their dimension in {option('data.member_dim')}, give one file a "
                        f"member, as in 'members/*.nc', or give one state and "
                        f"{option('data.static')}"
                    )
        if size is not None and size > count:
            raise InputError(
                f"{option('ensemble.size')} is {size}, but {option('data.ensemble')} has {count} "
                "members"
            )
        return cls(parts, member_dim, size or count, count)

    @classmethod
    def of_samples(cls, given: Any, key: str, state: xr.Dataset) -> "Members":
        """Find samples of a `state`. One dataset counts them along the dimension that it adds."""
        parts = find_parts(given, key)
        if len(parts) > 1:
            return cls(parts, None, len(parts), len(parts))
        with opened(parts[0]) as dataset:
            shared = [name for name in state.data_vars if name in dataset.data_vars]
            dims = {str(dim) for name in shared for dim in dataset[name].dims}
            added = sorted(d for d in dims if state.sizes.get(d, 1) == 1 < dataset.sizes[d])
            if len(added) != 1:
                raise InputError(
                    f"{option(key)} needs the prior's variables on the same grid, with one more "
                    f"dimension for at least 2 samples; it has {dict(dataset.sizes)}"
                )
            count = dataset.sizes[added[0]]
        return cls(parts, added[0], count, count)

    def describe(self) -> str:
        where = f" along {self.member_dim}" if len(self.parts) == 1 else ", one a file"
        return "one state" if self.count == 1 else f"{self.count} members{where}"

    @contextmanager
    def open(self, number: int) -> Iterator[tuple[xr.Dataset, str | None]]:
        """Yield a part's dataset, and its member dimension if it has one."""
        with opened(self.parts[number]) as dataset:
            along = self.member_dim
            if len(self.parts) > 1:
                along = along if along in dataset.dims else _usual_member_dim(dataset)
                if along is not None and dataset.sizes[along] != 1:
                    raise InputError(
                        f"has {dataset.sizes[along]} members along {along}, but each of several "
                        "files must hold one"
                    )
            yield dataset, along

    def holding(self, members: slice, at_once: int) -> list[tuple[int, list[tuple[slice, slice]]]]:
        """List the parts that hold some members, with slices of the ensemble and of the part."""
        if len(self.parts) > 1:
            return [(k, [(slice(k, k + 1), slice(0, 1))]) for k in range(self.count)[members]]
        starts = range(members.start, members.stop, at_once)
        blocks = [slice(start, min(start + at_once, members.stop)) for start in starts]
        return [(0, [(block, block) for block in blocks])] if blocks else []

    def varying(self, names: Sequence[str]) -> list[str]:
        """Return those of `names` that have members: each member's file has the bathymetry too."""
        with self.open(0) as (first, along):
            names = [name for name in names if name in first.data_vars]
            if len(self.parts) == 1:
                return [name for name in names if along is None or along in first[name].dims]
            same = {name: first.variables[name].to_numpy() for name in names}
        for number in range(1, self.count):
            with self.open(number) as (dataset, _):
                for name, values in list(same.items()):
                    if name not in dataset:
                        raise InputError(f"lacks the variable {name}, which the first member has")
                    if not np.array_equal(dataset.variables[name], values, equal_nan=True):
                        del same[name]
            if not same:
                break
        return [name for name in names if name not in same]

    def means(self, names: Sequence[str]) -> dict[str, xr.Variable]:
        """Return the members' mean of those of `names` that have members."""
        names, sums = self.varying(names) if self.count > 1 else [], dict[str, Any]()
        for number, blocks in self.holding(slice(0, self.count), 1) if names else ():
            with self.open(number) as (dataset, along):
                for name, (_, in_part) in itertools.product(names, blocks):
                    one = dataset.variables[name]
                    one = one.isel({along: in_part.start}) if along in one.dims else one
                    sums[name] = sums.get(name, 0) + one.compute().fillna(0) / self.count
        return sums


def read_field(dataset: xr.Dataset, field: Field, along: str | None, in_part: slice) -> np.ndarray:
    """Return some members' `(members, *field.shape)` values, with NaN where they are missing."""
    variable = dataset.variables[field.name]
    if along is not None:
        if along not in variable.dims:
            raise InputError(f"the variable {field.name} does not have the dimension {along}")
        variable = variable.isel({along: in_part})
    dims = [None if dim == along else dim for dim in variable.dims]
    shape = in_part.stop - in_part.start, *field.shape
    return rearranged(read_values(variable), dims, (None, *field.dims), shape)


def read_values(variable: xr.Variable) -> np.ndarray:
    """Return a variable's numbers, with NaN outside its valid range."""
    values, (low, high) = variable.to_numpy(), valid_range(variable)
    if values.dtype.kind == "f" and values.itemsize > 2 and "source" not in variable.encoding:
        high = min(high, 0.999 * NEVER_WRITTEN) if (values == NEVER_WRITTEN).any() else high
    if (low, high) == (-np.inf, np.inf):
        return values
    return np.where((values < low) | (values > high), np.nan, values)


def rearranged(
    values: np.ndarray, dims: Sequence[Any], wanted: Sequence[Any], shape: Sequence[int]
) -> np.ndarray:
    """Return a view along the `wanted` dimensions. Those of length 1 may come and go."""
    long = [dim for dim, size in zip(dims, values.shape, strict=True) if size > 1]
    return values.squeeze().transpose([long.index(d) for d in wanted if d in long]).reshape(shape)


def check_grid(dataset: xr.Dataset, field: Field, along: str | None, first: xr.Dataset) -> None:
    """Raise unless `dataset` has this field on the grid of the `first` member's file."""
    if field.name not in dataset.data_vars:
        raise InputError(f"the variable {field.name} is missing")
    sizes = dataset.variables[field.name].sizes
    found = {dim: size for dim, size in sizes.items() if dim != along and size > 1}
    own = {dim: size for dim, size in zip(field.dims, field.shape, strict=True) if size > 1}
    if found != own:
        raise InputError(f"{field.name} is on a different grid: its shape is {found}, not {own}")
    units = dataset.variables[field.name].attrs.get("units"), field.attrs.get("units")
    if (
        all(units)
        and spelled(units[0]) != spelled(units[1])
        and factor(units[0], spelled(units[1])) != 1
    ):
        raise InputError(f"{field.name} is in {units[0]}, but in {units[1]} in the first member")
    # Times are not compared: members may be states from one long run.
    placing = {dim for locator in field.locators for dim in locator.dims}
    for name, variable in first.variables.items():
        if name in field.coords and placing & {*variable.dims}:
            other = dataset.variables.get(name)
            if other is None or not _same_values(variable, other):
                raise InputError(
                    f"{field.name} is on a different grid: its {name} has other values"
                )


def _same_values(first: xr.Variable, other: xr.Variable) -> bool:
    if first.attrs.get("units") != other.attrs.get("units"):
        first, other = with_dates(first), with_dates(other)
    if first.dims == other.dims and np.array_equal(first, other):
        return True
    first, other = (each.to_base_variable().squeeze() for each in (first, other))
    if any(other.sizes.get(dim) != size for dim, size in first.sizes.items()):
        return False
    if first.dtype.kind not in "fiu" or other.dtype.kind not in "fiu":
        return bool(first.broadcast_equals(other))
    # One of the two may have been stored in float32.
    rounding = 1.2e-7 if np.float32 in (first.dtype, other.dtype) else 1e-12
    is_near = abs(first - other) <= rounding * float(abs(first).max())
    return bool((is_near | (first.isnull() & other.isnull())).all())


def with_dates(variable: xr.Variable) -> xr.Variable:
    """Return numbers whose unit is "… since …" as dates, if they can be read so."""
    if " since " in str(variable.attrs.get("units")):
        with suppress(ValueError, OverflowError):
            dated = xr.Dataset({"dates": variable.to_base_variable()})
            return xr.decode_cf(dated, decode_coords=False).variables["dates"].compute()
    return variable


def _usual_member_dim(dataset: xr.Dataset) -> str | None:
    attrs = {name: variable.attrs for name, variable in dataset.variables.items()}
    return next((str(d) for d in dataset.sizes if is_member_dim(d, attrs.get(d, {}))), None)
