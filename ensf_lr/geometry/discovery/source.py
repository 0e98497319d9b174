"""Reading a dataset's variables, and moving them between the points of a staggered grid."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ensf_lr.geometry.discovery.models import FACE_AFTER_CENTRE

if TYPE_CHECKING:
    import xarray as xr


def attribute(variable: Any, key: str) -> str:
    """Return a CF attribute as text, also if xarray has moved it to the encoding."""
    return str(variable.attrs.get(key, variable.encoding.get(key)) or "").strip()


class Source:
    """An ensemble's first member, with the mean of all for variables such as the sea level.

    Attributes:
        averaged: The variables whose mean has been asked for.
    """

    def __init__(self, dataset: "xr.Dataset", member_dim: str | None) -> None:
        self._dataset, self._member_dim = dataset, member_dim
        self.member = dataset if member_dim is None else dataset.isel({member_dim: 0}, drop=True)
        self.variables = {str(name): found for name, found in self.member.variables.items()}
        self.averaged: dict[str, None] = {}

    def with_standard_name(self, *names: str) -> Iterator[str]:
        return (k for k, x in self.variables.items() if attribute(x, "standard_name") in names)

    def mean(self, name: str) -> "xr.Variable":
        """Return a variable's ensemble mean, reading one member at a time."""
        first, whole = self.variables[name].to_base_variable(), self._dataset.variables[name]
        self.averaged[name] = None
        if self._member_dim not in whole.dims:
            return first.compute()
        total, members = np.zeros(first.shape), whole.sizes[self._member_dim]
        for member in range(members):
            total += whole.isel({self._member_dim: member}).to_numpy()
        return first.copy(data=total / members)


def restaggered(
    variable: "xr.Variable", sizes: Mapping[str, int], extrapolated: Collection[str] = ()
) -> "xr.Variable | None":
    """Return a variable on some of the dimensions in `sizes`, or None if it lies on others.

    A dimension stands for one with a related name and at most one more or fewer entries.

    Args:
        extrapolated: Dimensions along which a face beyond the last centre continues the slope.
            Along the others it repeats the value.
    """
    variable = variable.squeeze([dim for dim, size in variable.sizes.items() if size == 1])
    for axis, (dim, size) in enumerate(variable.sizes.items()):
        if dim in sizes:
            continue
        free = [d for d in sizes if d not in variable.dims and abs(sizes[d] - size) <= 1]
        target = max(free, key=lambda other: _kinship(str(dim), other), default=None)
        if target is None or not _kinship(str(dim), target):
            return None
        values = variable.to_numpy()
        if sizes[target] != size or re.fullmatch(FACE_AFTER_CENTRE, target):
            values = np.moveaxis(values, axis, 0)
            ends = values[[0, -1]]
            if target in extrapolated:
                ends = 2 * ends - values[[1, -2]]
            if sizes[target] >= size:
                values = np.concatenate([ends[: sizes[target] - size], values, ends[1:]])
            values = np.moveaxis(_midpoints(values), 0, axis)
        dims = [target if each == dim else each for each in variable.dims]
        variable = variable.to_base_variable().__class__(dims, values, variable.attrs)
    return variable


def spread(variable: "xr.Variable", dims: tuple[str, ...]) -> np.ndarray:
    """Return the values with an axis for each of `dims`, of length 1 where they have none."""
    values = variable.transpose(*(dim for dim in dims if dim in variable.dims)).to_numpy()
    return values.reshape([variable.sizes.get(dim, 1) for dim in dims])


def _kinship(first: str, second: str) -> int:
    """How much two names share, as `xi_rho` and `xi_u` or `lev` and `ilev` do; 0 if too little."""
    if first in second or second in first:
        return min(len(first), len(second))
    stem = first.rpartition("_")[0]
    return len(stem) if stem == second.rpartition("_")[0] else 0


def _midpoints(values: np.ndarray) -> np.ndarray:
    """Average neighbours along the first axis. Beside a missing value, take the other."""
    left, right = values[:-1], values[1:]
    return np.where(np.isnan(left), right, np.where(np.isnan(right), left, (left + right) / 2))
