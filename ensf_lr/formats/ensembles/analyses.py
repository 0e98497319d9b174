"""Storing an analysis in a copy of the prior, which keeps all else as it was."""

import os
import re
import shutil
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr
from xarray.conventions import encode_cf_variable

from ensf_lr.formats.ensembles.members import Members, Part, opened, rearranged, with_dates
from ensf_lr.formats.packing import Packing
from ensf_lr.formats.registry import identify
from ensf_lr.formats.source import Source
from ensf_lr.geometry.field import Field
from ensf_lr.geometry.grid import Grid
from ensf_lr.runtime import extras, progress

ONE_FILE, ONE_STORE, MANY_FILES = "analysis.nc", "analysis.zarr", "analysis"
_PACKING_KEYS = ("dtype", "scale_factor", "add_offset", "_Unsigned", "_FillValue", "missing_value")
# Gives a variable's array, which is written by slices, with its dimensions and its packing.
Arrays = Callable[[str], tuple[Any, Sequence[Any], Packing]]


class Analyses:
    """The analysed members: files in a `folder`, or datasets in memory if there is none.

    Attributes:
        outputs: For each of the prior's parts that is used, its path within the folder.
    """

    def __init__(self, prior: Members, folder: Path | None) -> None:
        self.prior, self.folder = prior, folder
        self.outputs = _output_names(prior)
        self._in_memory: list[xr.Dataset] = []

    def size(self) -> float:
        """Return about how many bytes the files will take, as far as the prior's files tell."""
        paths = [part for part in self.prior.parts if isinstance(part, Path)]
        files = [file for path in paths for file in (path.rglob("*") if path.is_dir() else [path])]
        return sum(file.stat().st_size for file in files) * self.prior.count / self.prior.stored

    def write(
        self, grid: Grid, members: slice, at_once: int, values: Callable[[slice], np.ndarray]
    ) -> Counter[str]:
        """Store some members, whose `(members, state)` values are NaN where they are the prior's.

        Returns:
            For each variable, how many values had to be clipped to what its storage can hold.
        """
        clipped: Counter[str] = Counter()
        for number, blocks in progress.counted(self.prior.holding(members, at_once)):
            with self._copy_of(number) as arrays:
                for rows, in_part in blocks:
                    block = values(rows)
                    for name, field in grid.fields.items():
                        own = block[:, grid.columns(name)]
                        clipped[name] += self._store(*arrays(name), field, in_part, own)
        return +clipped

    def dataset(self, folder: Path | None, variables: Sequence[str]) -> xr.Dataset:
        """Return all members as one dataset, from memory or from where the files now are."""
        parts = self._in_memory or [_loaded(folder / name) for name in self.outputs if folder]
        whole = parts[0]
        if len(parts) > 1:
            with self.prior.open(0) as (_, along):
                dim = along or "member"
            # Fields that are the same in all members would lose that dimension.
            parts = [
                part.assign({n: part[n].expand_dims(dim) for n in variables if along is None})
                for part in parts
            ]
            kwargs: Any = {"data_vars": "different", "coords": "different", "compat": "equals"}
            whole = xr.concat(parts, dim, join="override", **kwargs)
        return whole.assign({name: with_dates(x) for name, x in whole.variables.items()})

    def _store(
        self,
        array: Any,
        dims: Sequence[Any],
        packing: Packing,
        field: Field,
        in_part: slice,
        values: np.ndarray,
    ) -> int:
        dims = [dim if dim in field.dims else None for dim in dims]
        slab = tuple(in_part if dim is None else slice(None) for dim in dims) or ...
        stored, clipped = np.asarray(array[slab]), 0
        if field.cells is not None:
            values = field.unpacked(values)
        values = values.reshape(len(values), *field.shape)
        values = rearranged(values, (None, *field.dims), dims, stored.shape)
        changed = values == values
        if packing.is_plain:
            np.copyto(stored, values, where=changed)
        else:
            numbers, clipped = packing.encoded(values[changed])
            stored[changed] = numbers if self.folder else packing.decoded(numbers)
        array[slab] = stored
        return clipped

    @contextmanager
    def _copy_of(self, number: int) -> Iterator[Arrays]:
        part, along, count = self.prior.parts[number], self.prior.member_dim, self.prior.count
        kind = _format_of(part)
        if self.folder is None:
            with opened(part) as dataset:
                copy = _first_members(dataset, along, count).copy(deep=True).load()
            self._in_memory.append(copy)
            yield lambda name: (copy[name].data, copy[name].dims, Packing.of(copy[name]))
            return
        target = self.folder / self.outputs[number]
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            if isinstance(part, Path) and kind == "Zarr":
                yield from _zarr_copy(part, target, along, count)
                return
            if isinstance(part, Path) and kind == "NetCDF":
                with Source(part).unpacked() as source:
                    _copy_netcdf(source, target, along, count)
            else:
                with opened(part) as dataset:
                    _export(_first_members(dataset, along, count), target, along)
            with netCDF4.Dataset(target, "r+") as file:
                yield lambda name: _raw(file[name])
        except RuntimeError as error:  # This is how netCDF4 reports a full disk.
            raise OSError(f"{target.name} could not be written: {error}") from error


def _format_of(part: Part) -> str | None:
    return identify(part, gridded=True)[1].name if isinstance(part, Path) else None


def _output_names(prior: Members) -> list[Path]:
    parts = prior.parts[: prior.count]
    kinds = [_format_of(part) for part in parts]
    if len(prior.parts) == 1:
        return [Path(ONE_STORE if kinds[0] == "Zarr" else ONE_FILE)]
    paths = [
        Path(os.path.abspath(part if isinstance(part, Path) else f"member_{k}"))  # noqa: PTH100
        for k, part in enumerate(parts)
    ]
    names = [path.name for path in paths]
    if len(set(names)) < len(names):  # Members often have one name, each in its own folder.
        names = [os.path.relpath(path, os.path.commonpath(paths)) for path in paths]
    names = [re.sub(r"\.(gz|bz2|xz)$", "", name) for name in names]  # They are stored unpacked.
    return [
        Path(MANY_FILES, name if kind in ("NetCDF", "Zarr") else f"{name}.nc")
        for name, kind in zip(names, kinds, strict=True)
    ]


def _raw(variable: Any) -> tuple[Any, Sequence[str], Packing]:
    """Make netCDF4 pass a variable's numbers as they are stored."""
    variable.set_auto_maskandscale(False)
    variable.set_auto_chartostring(False)
    # netCDF4 rounds to the attribute least_significant_digit, and has no public switch for that.
    type(variable)._has_lsd.__set__(variable, False)
    dtype = variable.dtype if np.dtype(variable.dtype).kind in "fiu" else float
    return variable, variable.dimensions, Packing(dtype, vars(variable))


def _copy_netcdf(source: Path, target: Path, along: str | None, members: int) -> None:
    """Copy a file, without the members that come after the first `members`."""
    if along is not None:
        with netCDF4.Dataset(source) as old:
            if len(old.dimensions.get(along, ())) > members:
                with netCDF4.Dataset(target, "w", format=old.data_model) as new:
                    _copy_group(old, new, along, members, {})
                return
    shutil.copyfile(source, target)


def _copy_group(old: Any, new: Any, along: str, members: int, types: dict[str, Any]) -> None:
    new.setncatts(vars(old))
    for name, dim in old.dimensions.items():
        new.createDimension(
            name, None if dim.isunlimited() else members if name == along else len(dim)
        )
    types = (
        types
        | {
            name: new.createEnumType(t.dtype, name, t.enum_dict)
            for name, t in old.enumtypes.items()
        }
        | {name: new.createVLType(t.dtype, name) for name, t in old.vltypes.items()}
        | {name: new.createCompoundType(t.dtype, name) for name, t in old.cmptypes.items()}
    )
    for name, variable in old.variables.items():
        attrs, dims = dict(vars(variable)), variable.dimensions
        is_defined = not isinstance(variable.datatype, np.dtype) and variable.dtype is not str
        datatype = types[variable.datatype.name] if is_defined else variable.dtype
        fill, storage = attrs.pop("_FillValue", None), _storage(variable, along, members)
        copy = new.createVariable(name, datatype, dims, fill_value=fill, **storage)
        copy.setncatts(attrs)
        _raw(variable), _raw(copy)
        # Chunk by chunk along the members, so that neither memory nor time grows with their number.
        step = dict(zip(dims, storage.get("chunksizes", ()), strict=False)).get(along, 1)
        for start in range(0, members if along in dims else 1, step):
            own = slice(start, min(start + step, members))
            slab = tuple(own if dim == along else slice(None) for dim in dims) or ...
            copy[slab] = variable[slab]
    for name, group in old.groups.items():
        _copy_group(group, new.createGroup(name), along, members, types)


def _storage(variable: Any, along: str, members: int) -> dict[str, Any]:
    """Return the arguments that give a new variable this one's chunks, filters and byte order."""
    if (filters := variable.filters()) is None:  # A classic file has none of them.
        return {}
    storage = {key: filters[key] for key in ("complevel", "shuffle", "fletcher32")}
    storage["compression"] = next((k for k in ("zlib", "zstd", "bzip2") if filters.get(k)), None)
    if szip := filters.get("szip"):
        storage |= {f"szip_{key}": value for key, value in szip.items()}
        storage |= {"compression": "szip", "complevel": 4}  # A level of 0 would turn it off.
    if blosc := filters.get("blosc"):
        storage |= {"compression": blosc["compressor"], "blosc_shuffle": blosc["shuffle"]}
    if (chunks := variable.chunking()) != "contiguous":
        pairs = zip(variable.dimensions, chunks, strict=True)
        storage["chunksizes"] = [min(n, members) if dim == along else n for dim, n in pairs]
    return storage | {"endian": variable.endian()}


def _zarr_copy(source: Path, target: Path, along: str | None, members: int) -> Iterator[Arrays]:
    zarr = extras.require("zarr", "a Zarr store")
    shutil.copytree(source, target, copy_function=shutil.copyfile)
    for folder in (target, *filter(Path.is_dir, target.rglob("*"))):
        folder.chmod(folder.stat().st_mode | 0o700)  # The prior may be read-only.
    with opened(source) as dataset:
        forms = {str(name): (x.dims, Packing.of(x)) for name, x in dataset.data_vars.items()}
        long = {str(name): x.sizes for name, x in dataset.variables.items() if along in x.dims}
    arrays = {name: zarr.open_array(str(target / name), mode="r+") for name in {*forms, *long}}
    if any(sizes[along] > members for sizes in long.values()):
        for name, sizes in long.items():
            arrays[name].resize(tuple({**sizes, along: members}.values()))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # that this is not yet part of version 3
            zarr.consolidate_metadata(str(target))
    yield lambda name: (arrays[name], *forms[name])


def _first_members(dataset: xr.Dataset, along: str | None, members: int) -> xr.Dataset:
    """Return the members that are used, with encodings that xarray can write them in."""
    dataset = dataset.isel({along: slice(members)} if along in dataset.dims else {}).copy()
    for variable in dataset.variables.values():
        if variable.encoding.get("_FillValue") is not None:
            variable.encoding.pop("missing_value", None)
        if variable.dtype.kind == "f" and not _fits_packing(variable):
            for key in _PACKING_KEYS:
                variable.encoding.pop(key, None)
        if variable.dtype == np.float16:  # NetCDF has no such type.
            variable.encoding.setdefault("dtype", np.dtype("f4"))
    return dataset


def _fits_packing(variable: xr.Variable) -> bool:
    """A user may have changed the values since xarray noted how their file had stored them."""
    packing = Packing.of(variable)
    if packing.is_float:
        return packing.stored.itemsize >= variable.dtype.itemsize or packing.is_scaled
    for piece in variable if variable.ndim > 2 else [variable]:
        values = piece.to_numpy()
        steps = (values[np.isfinite(values)] - packing.offset) / packing.scale
        room = np.iinfo(packing.meant)
        if (abs(steps - np.rint(steps).clip(room.min, room.max)) > 0.25).any():
            return False
    return True


def _export(dataset: xr.Dataset, target: Path, along: str | None) -> None:
    """Write a dataset as NetCDF, its fields one member at a time."""
    fields = [
        name
        for name, x in dataset.data_vars.items()
        if along in x.dims and x.ndim > 1 and x.dtype.kind == "f"
    ]
    rest = dataset.drop_vars(fields)
    rest.encoding = {}
    rest.to_netcdf(target, engine="netcdf4")
    with netCDF4.Dataset(target, "r+") as file:
        for name in fields:
            variable, dims = dataset.variables[name], [*map(str, dataset[name].dims)]
            for dim in dims:
                if dim not in file.dimensions:
                    file.createDimension(dim, dataset.sizes[dim])
            for k in range(dataset.sizes[along]):
                slab = tuple(slice(k, k + 1) if dim == along else slice(None) for dim in dims)
                member = encode_cf_variable(variable[slab].compute(), name=name)
                if not k:
                    others = " ".join(str(c) for c in dataset[name].coords if c not in dims)
                    attrs = ({"coordinates": others} if others else {}) | member.attrs
                    fill = attrs.pop("_FillValue", None)
                    new = file.createVariable(str(name), member.dtype, dims, fill_value=fill)
                    new.setncatts(attrs)
                _raw(new)[0][slab] = member.to_numpy()


def _loaded(path: Path) -> xr.Dataset:
    with opened(path) as dataset:
        return _first_members(dataset.load(), None, 1)
