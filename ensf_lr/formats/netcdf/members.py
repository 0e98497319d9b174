"""Pick the variable of a NetCDF file that holds an ensemble, and its dimension of members."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from ensf_lr.formats import names
from ensf_lr.formats.netcdf.file import find_place, open_netcdf, read_numbers
from ensf_lr.formats.netcdf.series import choose, column_labels, leading, measured, undecided
from ensf_lr.formats.source import Source


def netcdf_members(
    source: Source, variable: str | None, member_dim: str | None
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """The `(members, state)` numbers, and the labels of the components."""
    with open_netcdf(source) as dataset:
        candidates = [name for name in measured(dataset) if dataset[name].ndim >= 2]
        if member_dim is not None and member_dim not in dataset.dims:
            known = names.listed([str(dim) for dim in dataset.dims])
            raise source.error(f"has no dimension {member_dim!r} for data.member_dim, but {known}")
        # DART keeps its inflation beside the members.
        with_members = [name for name in candidates if _member_dim(dataset[name], member_dim)]
        candidates = with_members or candidates
        chosen = choose(dataset, candidates, variable, ("ensemble", "members"), source)
        if chosen is None:
            raise undecided(candidates, "with two dimensions", source)
        array = dataset[chosen]
        member = _member_dim(array, member_dim)
        dims = [str(dim) for dim in array.dims if dim != member]
        if any(array.sizes[dims[at]] > 1 for at in names.positions(dims, names.TIME)):
            raise source.error(
                f"{chosen!r} runs over time, but an ensemble is (member, state); if the times are "
                "the members, set data.member_dim"
            )
        array = leading(array, member or _unnamed_member_dim(dataset, array, source), source)
        return read_numbers(array, source), column_labels(array)


def _member_dim(array: xr.DataArray, stated: str | None) -> str | None:
    dims = [str(dim) for dim in array.dims]
    if stated is not None:
        return stated if stated in dims else None
    found = names.positions(dims, names.MEMBER | {"ens", "number"})
    return dims[found[0]] if found else None


def _unnamed_member_dim(dataset: xr.Dataset, array: xr.DataArray, source: Source) -> Hashable:
    """The first dimension that is not one of space."""
    of_places = {dim for name in find_place(dataset).values() for dim in dataset[name].dims}
    usual = names.LATITUDE | names.LONGITUDE | names.AXES | names.TIME | {"state", "location"}
    for dim in array.dims:
        is_axis = "axis" in dataset[dim].attrs or names.canonical(dim) in usual
        if dim not in of_places and not is_axis:
            return dim
    raise source.error(
        f"{array.name!r} has the dimensions {array.dims}, so it is one field and not an ensemble; "
        "name the members' dimension 'member', or set data.member_dim"
    )
