"""Between an xarray Dataset and packed states."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ensf_lr.errors import InputError
from ensf_lr.geometry.field import Field

if TYPE_CHECKING:
    import xarray as xr

_ENCODED = {"_FillValue", "missing_value", "scale_factor", "add_offset"}
# NetCDF leaves this where nothing was written, and xarray does not mask it.
NEVER_WRITTEN = 9.969209968386869e36
_ELEMENTS_AT_ONCE = 2**19


def as_dataset(data: Any) -> "xr.Dataset":
    """Return a Dataset whose values are unpacked, with NaN for fill values."""
    import xarray as xr

    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="state" if data.name is None else data.name)
    if not isinstance(data, xr.Dataset):
        raise InputError(f"expected an xarray Dataset or DataArray, got {type(data).__name__}")
    if any(_ENCODED & variable.attrs.keys() for variable in data.variables.values()):
        return xr.decode_cf(data, decode_times=False, decode_timedelta=False)
    return data


def is_masked(values: np.ndarray) -> np.ndarray:
    return np.isnan(values) | (values == np.float64(NEVER_WRITTEN))


def check_layout(field: Field, dataset: "xr.Dataset", member_dim: str | None) -> None:
    """Raise unless every member of `dataset` has this field on the same grid."""
    if field.name not in dataset.data_vars:
        raise InputError(f"the variable {field.name} is missing")
    sizes = {d: n for d, n in dataset[field.name].sizes.items() if d != member_dim}
    if sizes != (own := dict(zip(field.dims, field.shape, strict=True))):
        raise InputError(f"{field.name} is on a different grid: its shape is {sizes}, not {own}")
    for name, (dims, values, _) in field.coords.items():
        other = dataset.variables.get(name)
        # Times are not compared: members may be states from one long run.
        placing = any(set(dims) & set(locator.dims) for locator in field.locators)
        if placing and (other is None or not _same_values(other, dims, values)):
            raise InputError(f"{field.name} is on a different grid: its {name} has other values")


def _same_values(other: "xr.Variable", dims: tuple[str, ...], values: np.ndarray) -> bool:
    if not set(dims) <= set(other.dims):
        return False
    found = other.transpose(..., *dims).to_numpy()
    if values.dtype.kind not in "fiu" or found.dtype.kind not in "fiu":
        return bool(np.all(found == values))
    # One of the two may have been stored in float32.
    rounding = 1.2e-7 if np.float32 in (found.dtype, values.dtype) else 1e-12
    slack = rounding * np.nanmax(np.abs(values))
    return np.allclose(found, values, rtol=0, atol=slack, equal_nan=True)


def checked_cells(field: Field, values: np.ndarray, names: Sequence[Any]) -> np.ndarray:
    """Pack `(members, *shape)` values, which must be missing only where the field is masked."""
    packed = field.packed(values)
    wrong = is_masked(packed).sum(1)
    if not field.masks_values:
        wrong += (~is_masked(values)).reshape(len(values), -1).sum(1) - (field.size - wrong)
    if wrong.any():
        member = int(wrong.argmax())
        raise InputError(
            f"the mask of {field.name} differs between members: {names[member]} differs from the "
            f"first in {wrong[member]} cells"
        )
    if (infinite := np.isinf(packed).any(1)).any():
        raise InputError(f"{field.name} is infinite in {names[int(infinite.argmax())]}")
    return packed


def raw_blocks(
    field: Field, dataset: "xr.Dataset", member_dim: str | None
) -> Iterator[tuple[slice, np.ndarray]]:
    """Yield `(members, *shape)` values, a few at a time so that a lazy file is never all read."""
    check_layout(field, dataset, member_dim)
    variable = dataset.variables[field.name]
    if member_dim is None:
        yield slice(0, 1), variable.transpose(*field.dims).to_numpy()[None]
        return
    if member_dim not in variable.dims:
        raise InputError(f"the variable {field.name} does not have the dimension {member_dim}")
    members, step = variable.sizes[member_dim], max(1, _ELEMENTS_AT_ONCE // math.prod(field.shape))
    for start in range(0, members, step):
        rows = slice(start, min(members, start + step))
        block = variable.isel({member_dim: rows}).compute().transpose(member_dim, *field.dims)
        yield rows, block.to_numpy()


class Template:
    """All of a dataset but the values of its fields' open cells."""

    def __init__(
        self, dataset: "xr.Dataset", fields: Sequence[Field], member_dim: str | None
    ) -> None:
        names = [field.name for field in fields]
        self.masked = {f.name: dataset.variables[f.name] for f in fields if f.masks_values}
        self.member_dim, self.members = member_dim, dataset.sizes.get(member_dim)
        self.rest, self.order = dataset.drop_vars(names), list(dataset.data_vars)
        self.forms = {
            name: (found.dims, found.dtype, dict(found.encoding))
            for name in names
            for found in [dataset.variables[name]]
        }

    @classmethod
    def bare(cls, field: Field) -> "Template":
        """Return the template of a field that did not come from a dataset."""
        import xarray as xr

        # An integer type leaves the choice to the values.
        empty = np.broadcast_to(0, field.shape)
        return cls(xr.Dataset({field.name: (field.dims, empty)}, field.coords), [field], None)

    def filled(
        self, parts: Mapping[Field, np.ndarray], leading: tuple[str, ...], sizes: tuple[int, ...]
    ) -> "xr.Dataset":
        """Return the dataset with these `(*sizes, size)` values in its fields."""
        import xarray as xr

        alike = dict(zip(leading, sizes, strict=True)).get(str(self.member_dim)) == self.members
        dataset = (
            self.rest.copy() if alike else self.rest.drop_dims([self.member_dim], errors="ignore")
        )
        if not alike:
            dataset.encoding = {}
        for field, values in parts.items():
            dims, dtype, encoding = self.forms[field.name]
            whole = field.unpacked(values, dtype if dtype.kind == "f" else None)
            variable = xr.Variable(leading + field.dims, whole, field.attrs)
            if alike and (original := self.masked.get(field.name)) is not None:
                is_closed = np.isnan(field.unpacked(np.zeros(field.size, np.float32)))
                np.copyto(whole, original.set_dims(variable.sizes).to_numpy(), where=is_closed)
            if set(variable.dims) == set(dims):
                variable = variable.transpose(*dims)
            variable.encoding = _still_valid(encoding, variable.shape, values)
            dataset[field.name] = variable
        ordered = {name: dataset.variables[name] for name in self.order if name in dataset}
        result = xr.Dataset(ordered, dataset.coords, dataset.attrs)
        result.encoding = dict(dataset.encoding)
        return result


def _still_valid(encoding: dict[str, Any], shape: tuple[int, ...], values: np.ndarray) -> Any:
    """Drop a packing that would wrap these values round, and chunks made for another shape."""
    dropped = set() if encoding.get("original_shape") == shape else {"chunksizes"}
    stored = np.dtype(encoding.get("dtype", float))
    if stored.kind in "iu" and values.size:
        ends = np.array([values.min(), values.max()], dtype=float)
        ends = np.rint((ends - encoding.get("add_offset", 0)) / encoding.get("scale_factor", 1))
        fill = encoding.get("_FillValue", encoding.get("missing_value", np.nan))
        room = np.iinfo(f"u{stored.itemsize}" if encoding.get("_Unsigned") == "true" else stored)
        if ends.min() < room.min or ends.max() > room.max or np.isin(fill, ends).any():
            dropped |= {"dtype", "_Unsigned", *_ENCODED}
    return {key: value for key, value in encoding.items() if key not in dropped}
