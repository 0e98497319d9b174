"""Which cells of a variable are open, and so part of the state."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ensf_lr.errors import InputError, InputNote, option
from ensf_lr.geometry.discovery import models
from ensf_lr.geometry.discovery.source import Source, attribute, restaggered, spread
from ensf_lr.geometry.field import Field
from ensf_lr.geometry.template import is_masked, raw_blocks

if TYPE_CHECKING:
    import xarray as xr

ZEROS = "zeros"
_PACKED_ZERO = 1e-4  # what 16-bit packing may leave of a mask's 0
_CF_MASKS = {"sea_binary_mask": True, "land_binary_mask": False}  # Is a nonzero cell open?
_MODEL_MASKS = {mask.name for mask in models.MASKS}


def is_mask(name: str, variable: Any) -> bool:
    return name in _MODEL_MASKS or attribute(variable, "standard_name") in _CF_MASKS


def mask_fields(
    fields: Sequence[Field], source: Source, dataset: "xr.Dataset", along: str | None, given: Any
) -> None:
    """Set each field's `cells`, from `Grid`'s argument `mask` and the members' missing values."""
    choices = _choices(given, [field.name for field in fields], source)
    for field in fields:
        choice = choices[field.name]
        missing, always_missing, zero, member = _scan(field, dataset, along)
        closed, field.mask = None, "missing values" if missing.any() else None
        if choice == ZEROS:
            closed, name = zero, ZEROS
            source.averaged[field.name] = None
        elif choice is None:
            closed, name = next(_default_masks(field, source), (None, ""))
            if closed is None and not missing.any():
                _note_zeros(field, zero, member)
        elif choice is not False and field.shape:
            closed, name = _named_mask(field, source, choice), choice
        differing = missing & ~always_missing
        if closed is not None:
            differing &= ~closed
            field.masks_values, field.mask = True, name
            missing |= closed
        if differing.any():
            field.masks_values = True
            warnings.warn(
                f"the mask of {field.name} differs between members: {differing.sum():,} cells that "
                "only some have are not analysed",
                stacklevel=3,
            )
        field.cells = np.flatnonzero(~missing) if missing.any() else None


def _choices(given: Any, names: list[str], source: Source) -> dict[str, Any]:
    key = option("data.mask")
    if not isinstance(given, Mapping):
        given = dict.fromkeys(names, given)
    for name, choice in given.items():
        if name not in names:
            raise InputError(f"{key} names the variable {name!r}; the grid has {', '.join(names)}")
        if not (choice is None or choice is False or isinstance(choice, str)):
            raise InputError(
                f"{key} must name a variable, or be {ZEROS} or false, for all variables or for "
                f"each; got {choice!r:.60}"
            )
        if isinstance(choice, str) and choice != ZEROS and choice not in source.variables:
            raise InputError(
                f"{key} names {choice!r}, which the ensemble lacks; {option('data.grid')} may name "
                "another file that has it"
            )
    return {name: given.get(name) for name in names}


def _scan(field: Field, dataset: "xr.Dataset", along: str | None) -> tuple[Any, ...]:
    """Return where some members are missing, where all are, and where all are 0; and one member."""
    some, every, zero = (np.full(field.shape, start) for start in (False, True, True))
    for rows, values in raw_blocks(field, dataset, along):
        masked = is_masked(values)
        some |= masked.any(0)
        every &= masked.all(0)
        zero &= (values == 0).all(0)
        if (infinite := np.isinf(values).reshape(len(values), -1).any(1)).any():
            whose = "this state" if along is None else f"member {rows.start + infinite.argmax()}"
            raise InputError(f"{field.name} is infinite in {whose}")
    return some, every, zero, values[-1]


def _named_mask(field: Field, source: Source, name: str) -> np.ndarray:
    counts_levels = any(mask.name == name and mask.counts_levels for mask in models.MASKS)
    if (closed := _closed(field, source.variables[name], counts_levels, loosely=True)) is None:
        key, dims = option("data.mask"), ", ".join(map(str, source.variables[name].dims))
        raise InputError(
            f"the mask {name}({dims}) does not fit {field.name}({', '.join(field.dims)}); give "
            f"each variable its own, as in {key}={{{field.name}: false}}"
        )
    return closed


def _default_masks(field: Field, source: Source) -> Iterator[tuple[np.ndarray, str]]:
    """Yield the closed cells by each mask that applies, with its name, the surest first."""
    variable = source.variables[field.name]
    names = field.name, *field.dims, *attribute(variable, "coordinates").split()
    for loosely in (False, True):
        for name, only, counts_levels in models.MASKS:
            if name not in source.variables or name == field.name:
                continue
            if any(re.fullmatch(only, each) for each in names):
                closed = _closed(field, source.variables[name], counts_levels, loosely)
                if closed is not None:
                    yield closed, name
    # A weather model has a land mask too, which does not close its air.
    for name, mask in source.variables.items():
        is_open = _CF_MASKS.get(attribute(mask, "standard_name"))
        if name == field.name or name in _MODEL_MASKS or (is_open is None and name != "mask"):
            continue
        if (zero := _closed(field, mask)) is None:
            continue
        for closed in (zero, ~zero) if is_open is None else (zero if is_open else ~zero,):
            if (is_open is not None and _is_marine(field)) or _is_filled(variable, closed):
                yield closed, name


def _closed(
    field: Field, mask: "xr.Variable", counts_levels: bool = False, loosely: bool = False
) -> np.ndarray | None:
    """Return where a mask is 0, in the field's shape; None if it lies on other dimensions.

    Args:
        loosely: Whether the mask may lie on staggered points, or name its dimensions otherwise.
    """
    sizes = dict(zip(field.dims, field.shape, strict=True))
    mask = mask.to_base_variable().squeeze()
    foreign = [dim for dim in mask.dims if dim not in sizes]
    if mask.dtype.kind not in "fiub" or not mask.ndim or (foreign and not loosely):
        return None
    mask = mask.compute().fillna(0)
    mask = (mask if counts_levels else abs(mask) > _PACKED_ZERO).astype(np.float32)
    if (moved := restaggered(mask, sizes)) is None:
        own = {dim: size for dim, size in sizes.items() if size > 1}
        if mask.ndim == len(own) + 1 and field.level_dim is None and len(foreign) < mask.ndim:
            mask = mask.max(mask.dims[:1])  # A surface is open above any open cell.
        dims = list(own)[len(own) - mask.ndim :]
        pairs = list(zip(mask.dims, dims, strict=False))
        if mask.shape != tuple(map(own.get, dims)) or any(a in own and a != b for a, b in pairs):
            return None
        moved = type(mask)(dims, mask.data)
    values = spread(moved, field.dims)
    if counts_levels and field.level_dim is not None:
        levels = type(mask)([field.level_dim], np.arange(sizes[field.level_dim]))
        values = values - spread(levels, field.dims)
    return np.broadcast_to(values < 1, field.shape)  # A face is open between two open cells.


def _is_marine(field: Field) -> bool:
    standard = str(field.attrs.get("standard_name", ""))
    if standard:
        return bool(re.search(r"sea_(water|surface|ice|floor)|^ocean_", standard))
    in_the_sea = "depth" in field.levels and np.nanmax(field.levels["depth"].values) > 20
    return in_the_sea or bool(re.fullmatch(models.MARINE, field.name.lower()))


def _is_filled(variable: "xr.Variable", closed: np.ndarray) -> bool:
    """Whether all closed cells hold one value, and the open ones do not."""
    if closed.all() or not closed.any():
        return False
    values = variable.to_numpy()
    fill = values[closed][0]
    is_constant = (values[closed] == fill).all() and (fill == 0 or closed.sum() > 1)
    return bool(is_constant and (values[~closed] == fill).mean() < 0.01)


def _note_zeros(field: Field, zero: np.ndarray, member: np.ndarray) -> None:
    """Say so if land seems to be written as 0: in the sea, or apart from all other values."""
    if zero.sum() < 2 or zero.all() or "ice" in str(field.attrs.get("standard_name")):
        return
    sizes = np.abs(member[~zero])
    if _is_marine(field) or 0.5 * sizes.max() < sizes.min() < sizes.max():
        key = option("data.mask")
        warnings.warn(
            f"{field.name} is exactly 0 in {zero.sum():,} cells, which count as values; if they "
            f"are land, set {key}={ZEROS} or name the mask, and else {key}=false",
            InputNote,
            stacklevel=4,
        )
