"""Which variable of the grid each row of a located table observes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ensf_lr.errors import InputError
from ensf_lr.geometry.grid import Grid

_WHOLE_STATE = "RAW_STATE_VARIABLE"  # DART's type for the state of a toy model


def checked_types(types: Any, grid: Grid | None) -> dict[str, str] | None:
    """Return `data.types` without its nulls, or None if it is not set."""
    if types is None or types == {}:
        return None
    if not isinstance(types, Mapping):
        raise InputError(
            f"data.types must map types to variables, as in {{SATELLITE_SST: sst}}; got {types!r}"
        )
    known = () if grid is None else grid.variables
    for name, variable in types.items():
        if variable is not None and variable not in known:
            raise InputError(
                f"data.types.{name} is the unknown variable {variable!r}; the grid has "
                f"{', '.join(known) or 'none'}"
            )
    return {str(name): variable for name, variable in types.items() if variable is not None}


def variables_of(table: pd.DataFrame, grid: Grid, data: Mapping[str, Any]) -> np.ndarray:
    """Return each row's variable, or None for a type that `data.types` leaves out."""
    types, chosen = checked_types(data["types"], grid), data["variable"]
    only = grid.variables[0] if len(grid.variables) == 1 else None
    by_lower_case = {name.lower(): name for name in grid.variables}
    on_ring = table.attrs.get("obs_seq", {}).get("location") == "loc1d"

    def variable_of(name: str) -> str | None:
        if name and types is not None:
            return types.get(name)
        if name in grid.variables or name.lower() in by_lower_case:
            return name if name in grid.variables else by_lower_case[name.lower()]
        if name in ("", chosen, _WHOLE_STATE) or (on_ring and name.isdigit()):
            if found := chosen if chosen in grid.variables else only:
                return str(found)
            if not name:
                raise InputError(
                    f"a row does not say which of {', '.join(grid.variables)} it observes; add a "
                    "column 'variable', or give data.variable"
                )
        raise InputError(
            f"unknown variable {name!r}; the grid has {', '.join(grid.variables)}. Map what is to "
            f"be used, as in '+data.types={{{name}: {grid.variables[0]}}}'; the rest is skipped"
        )

    codes, names = pd.factorize(table["variable"].astype(object).fillna(""))
    return np.array([variable_of(str(name)) for name in names], dtype=object)[codes]
