"""A gridded ensemble in NetCDF: one file with a member dimension, or one file a member."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ensf_lr.errors import InputError
from ensf_lr.formats.netcdf.file import open_netcdf, read_numbers
from ensf_lr.formats.source import Source
from ensf_lr.geometry.discovery import find_member_dim, find_variables
from ensf_lr.geometry.grid import Grid
from ensf_lr.geometry.template import check_layout, checked_cells, member_slices
from ensf_lr.geometry.vocabulary import is_member_dim
from ensf_lr.runtime import progress

ONE_FILE, MANY_FILES = "analysis.nc", "analysis"


def find_files(given: Any, start: Path) -> list[Path]:
    """Return the files that a name, a pattern, a folder or a list of those stands for."""
    found: list[Path] = []
    for name in given if isinstance(given, list) else [given]:
        pattern = Path(str(name)).expanduser()
        if (start / pattern).is_file():
            found.append(start / pattern)
            continue
        if (start / pattern).is_dir():
            pattern = Path(glob.escape(str(pattern)), "*.nc")
        matches = glob.glob(str(pattern), root_dir=start, recursive=True)  # noqa: PTH207
        files = [start / match for match in sorted(matches, key=_by_number)]
        if not (files := [path for path in files if path.is_file()]):
            raise InputError(f"data.ensemble: no file matches {start / pattern}")
        found += files
    if not found or len({path.resolve() for path in found}) < len(found):
        raise InputError(f"data.ensemble must name at least one file, and each once; got {given}")
    return found


def _by_number(name: str) -> list[Any]:
    """Order member_2 before member_10."""
    return [int(part) if k % 2 else part for k, part in enumerate(re.split(r"([0-9]+)", name))]


@dataclass
class MemberFiles:
    """The files of an ensemble.

    Attributes:
        member_dim: The dimension that counts the members, where a file has it.
        members: How many are analysed. They are the first.
    """

    paths: list[Path]
    member_dim: str | None
    members: int

    @classmethod
    def at(cls, paths: list[Path], member_dim: Any, size: int | None) -> "MemberFiles":
        members = len(paths)
        if len(paths) == 1:
            with _opened(paths[0]) as dataset:
                if (member_dim := find_member_dim(dataset, member_dim)) is None:
                    raise InputError(
                        "has no member dimension; name it in data.member_dim, or give one file a "
                        "member, as in 'data.ensemble=members/*.nc'"
                    )
                members = dataset.sizes[member_dim]
        if members < 2:
            raise InputError(f"an ensemble needs at least 2 members, but {paths[0]} has {members}")
        if size is not None and size > members:
            raise InputError(f"ensemble.size is {size}, but data.ensemble has {members} members")
        return cls(paths, member_dim, size or members)

    @property
    def outputs(self) -> list[Path]:
        """Where the analysis of each file goes, within the output folder."""
        if len(self.paths) == 1:
            return [Path(ONE_FILE)]
        # Members often have one name, each in its own folder.
        paths = [Path(os.path.normpath(path)) for path in self.paths[: self.members]]
        if len({path.name for path in paths}) == len(paths):
            return [Path(MANY_FILES, path.name) for path in paths]
        return [MANY_FILES / path.relative_to(os.path.commonpath(paths)) for path in paths]

    def holding(self, members: slice) -> list[tuple[int, slice, slice]]:
        """List, for some members: a file's number, their places in it, and among these members."""
        if len(self.paths) == 1:
            return [(0, members, slice(0, members.stop - members.start))]
        numbers = range(members.start, members.stop)
        return [(number, slice(0, 1), slice(k, k + 1)) for k, number in enumerate(numbers)]

    def first_member(self, variables: Any) -> tuple[xr.Dataset, list[str]]:
        """Return the first member with all that places it, and the names of its fields."""
        with self._open(0) as (dataset, along):
            names = find_variables(dataset, along, variables)
            if variables is None:  # Integers without a scale are masks, flags and counters.
                names = [name for name in names if _holds_reals(dataset[name])]
                if not names:
                    raise InputError("has only integers; list those to analyse in data.variables")
            member = dataset if along is None else dataset.isel({along: 0}, drop=True)
            for name in names:
                values = read_numbers(member[name], Source(self.paths[0]))
                member[name] = member[name].copy(data=values)
            return member.load(), names

    def differing(self, first: xr.Dataset, names: Sequence[str], members: slice) -> set[str]:
        """Return the variables in which one of these files differs from the first member."""
        same = set(names)
        for number, _, _ in self.holding(members):
            with self._open(number) as (dataset, along):
                for name in sorted(same):
                    if name not in dataset:
                        raise InputError(f"lacks the variable {name}, which {self.paths[0]} has")
                    own = dataset[name].squeeze(along) if along else dataset[name]
                    values = read_numbers(own, Source(self.paths[number]))
                    if not np.array_equal(values, first[name].to_numpy(), equal_nan=True):
                        same.remove(name)
            if not same:
                break
        return set(names) - same

    def read(self, grid: Grid, members: slice, ensemble: np.ndarray) -> None:
        """Fill a `(members, state)` array with some members, a few at a time."""
        for number, inside, rows in progress.counted(self.holding(members)):
            with self._open(number) as (dataset, along):
                for name, field in grid.fields.items():
                    check_layout(field, dataset, along)
                    target = ensemble[rows, grid.columns(name)]
                    for part in member_slices(field, len(target)):
                        chosen = range(inside.start, inside.stop)[part]
                        block = dataset[name]
                        if along is not None:
                            block = block.isel({along: slice(chosen.start, chosen.stop)})
                        found = xr.Variable(block.dims, read_numbers(block, Source(Path(name))))
                        values = found.transpose(..., *field.dims).to_numpy()
                        labels = [f"member {number + k}" for k in chosen]
                        values = values.reshape(len(chosen), *field.shape)
                        target[part] = checked_cells(field, values, labels)

    @contextmanager
    def _open(self, number: int) -> Iterator[tuple[xr.Dataset, str | None]]:
        """Yield a file's dataset, and its member dimension if it has one."""
        with _opened(self.paths[number]) as dataset:
            along = self.member_dim
            if len(self.paths) > 1:
                usual = (str(d) for d in dataset.sizes if is_member_dim(d, dataset[d].attrs))
                along = next(usual, None) if along is None else find_member_dim(dataset, along)
                if along is not None and dataset.sizes[along] != 1:
                    raise InputError(
                        f"has {dataset.sizes[along]} members along {along}, but each of several "
                        "files must hold one"
                    )
            for dim, size in dataset.sizes.items():
                if dim != along and size > 1 and " since " in str(dataset[dim].attrs.get("units")):
                    with suppress(ValueError, OverflowError):  # The axis then stays as numbers.
                        dates = xr.decode_cf(xr.Dataset(coords={dim: dataset.variables[dim]}))
                        dataset = dataset.assign_coords({dim: dates[dim]})
            yield dataset, along


@contextmanager
def _opened(path: Path) -> Iterator[xr.Dataset]:
    with open_netcdf(Source(path)) as dataset:
        try:
            yield dataset
        except InputError as error:
            raise InputError(f"{path}: {str(error).removeprefix(f'{path}: ')}") from error


def _holds_reals(variable: xr.DataArray) -> bool:
    is_packed = bool({"scale_factor", "add_offset"} & variable.encoding.keys())
    return is_packed or np.dtype(variable.encoding.get("dtype", float)).kind == "f"
