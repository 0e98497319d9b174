"""Writing an analysis into a copy of the prior's file, which keeps all else as it was."""

import shutil
from collections import Counter
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from ensf_lr.formats.packing import Packing
from ensf_lr.geometry.field import Field
from ensf_lr.geometry.grid import Grid
from ensf_lr.geometry.template import member_slices


def copy_file(source: Path, target: Path, member_dim: str | None, members: int) -> None:
    """Copy a file, without the members that come after the first `members`."""
    target.parent.mkdir(parents=True, exist_ok=True)
    with netCDF4.Dataset(source.resolve()) as old:
        if member_dim in old.dimensions and len(old.dimensions[member_dim]) > members:
            with netCDF4.Dataset(target, "w", format=old.data_model) as new:
                _copy_group(old, new, member_dim, members)
            return
    shutil.copyfile(source, target)


def _copy_group(old: Any, new: Any, member_dim: str, members: int) -> None:
    new.setncatts(vars(old))
    for name, dim in old.dimensions.items():
        size = members if name == member_dim else len(dim)
        new.createDimension(name, None if dim.isunlimited() else size)
    for name, variable in old.variables.items():
        attrs, filters = dict(vars(variable)), variable.filters() or {}
        options = {k: filters[k] for k in ("zlib", "complevel", "shuffle") if filters.get("zlib")}
        fill = attrs.pop("_FillValue", None)
        copy = new.createVariable(
            name, variable.dtype, variable.dimensions, fill_value=fill, **options
        )
        copy.setncatts(attrs)
        for each in (variable, copy):
            each.set_auto_maskandscale(False)
            each.set_auto_chartostring(False)
        kept = tuple(slice(members if d == member_dim else None) for d in variable.dimensions)
        copy[...] = variable[kept or ...]
    for name, group in old.groups.items():
        _copy_group(group, new.createGroup(name), member_dim, members)


def update_file(
    path: Path, grid: Grid, members: slice, prior: np.ndarray, analysis: np.ndarray
) -> Counter[str]:
    """Store the cells in which the `analysis` of these members of a file differs from the prior.

    Returns:
        For each variable, how many values had to be clipped to what the file can hold.
    """
    clipped: Counter[str] = Counter()
    with netCDF4.Dataset(path, "r+") as file:
        for name, field in grid.fields.items():
            variable, columns = file[name], grid.columns(name)
            variable.set_auto_maskandscale(False)
            own = tuple(slice(None) if d in field.dims else members for d in variable.dimensions)
            stored = np.asarray(variable[own or ...])
            view = _members_first(stored, variable.dimensions, field)
            packing = Packing(stored.dtype, vars(variable))
            for part in member_slices(field, len(prior)):
                before, after = prior[part, columns], analysis[part, columns]
                values = field.unpacked(np.where(after != before, after, np.nan))
                changed = ~np.isnan(values)
                view[part][changed], count = packing.encoded(values[changed])
                clipped[name] += count
            variable[own or ...] = stored
    return clipped


def _members_first(stored: np.ndarray, dims: tuple[str, ...], field: Field) -> np.ndarray:
    """Return a view of shape `(members, *field.shape)`."""
    order = [dims.index(dim) for dim in field.dims]
    view = stored.transpose([k for k in range(len(dims)) if k not in order] + order)
    return view if len(dims) > len(order) else view[None]
