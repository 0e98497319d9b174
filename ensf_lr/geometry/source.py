"""A dataset, as the search for masks and vertical positions reads it."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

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
