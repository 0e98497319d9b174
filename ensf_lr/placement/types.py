"""The types of observation: what the rows of each `variable` of a table read and update."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd
from torch import nn

from ensf_lr.errors import InputError, option
from ensf_lr.geometry.grid import Grid
from ensf_lr.observations.model import checked_operator
from ensf_lr.runtime import checks

_WHOLE_STATE = "RAW_STATE_VARIABLE"  # DART's type for the state of a toy model


@dataclass(frozen=True)
class ObservationType:
    """The settings of one type, which `place` explains. None leaves the general setting."""

    reads: str | tuple[str, ...] | None = None
    column: bool = False
    operator: nn.Module | None = None
    std: float | None = None
    half_width: Any = None
    updates: tuple[str, ...] | None = None
    average: float | None = None


def checked_types(types: Any, grid: Grid | None) -> dict[str, ObservationType]:
    """Return the types by name, without those that are set to None."""
    if types is not None and not isinstance(types, Mapping):
        raise InputError(
            f"{option('data.types')} must map types to variables, as in {{SATELLITE_SST: sst}}; "
            f"got {types!r}"
        )
    known = () if grid is None else grid.variables
    given = {str(name): entry for name, entry in (types or {}).items() if entry is not None}
    return {name: _checked_type(name, entry, known) for name, entry in given.items()}


def _checked_type(name: str, entry: Any, known: tuple[str, ...]) -> ObservationType:
    if not isinstance(entry, Mapping):
        return ObservationType(_variables(option(f"data.types.{name}"), entry, known))
    key, settings = option(f"observation.types.{name}"), {}
    for setting, value in entry.items():
        label = f"{key}.{setting}"
        if setting not in (accepted := [field.name for field in fields(ObservationType)]):
            raise InputError(f"unknown key {label}; a type has {', '.join(accepted)}")
        if value is None:
            continue
        if setting == "reads":
            value = _variables(label, value, known)
        elif setting == "updates":
            value = _variables(label, [value] if isinstance(value, str) else value, known)
        elif setting == "column":
            value = checks.flag(label, value)
        elif setting == "operator":
            value = checked_operator(value)
        elif setting != "half_width" or not isinstance(value, Mapping):
            value = checks.number(label, value, above=0)
        settings[setting] = value
    return ObservationType(**settings)


def _variables(key: str, given: Any, known: tuple[str, ...]) -> Any:
    is_list = isinstance(given, list | tuple)
    for name in given if is_list else [given]:
        if name not in known:
            raise InputError(
                f"{key} is the unknown variable {name!r}; the grid has {', '.join(known) or 'none'}"
            )
    return tuple(given) if is_list else given


def variables_of(
    table: pd.DataFrame, grid: Grid, types: Mapping[str, ObservationType], chosen: str | None
) -> np.ndarray:
    """Return each row's variable, or None for a type that `types` leaves out."""
    only = grid.variables[0] if len(grid.variables) == 1 else None
    by_lower_case = {name.lower(): name for name in grid.variables}
    on_ring = table.attrs.get("obs_seq", {}).get("location") == "loc1d"

    def variable_of(name: str) -> Any:
        if name and types:
            return types[name].reads if name in types else None
        if name in grid.variables or name.lower() in by_lower_case:
            return name if name in grid.variables else by_lower_case[name.lower()]
        if name in ("", chosen, _WHOLE_STATE) or (on_ring and name.isdigit()):
            if found := chosen if chosen in grid.variables else only:
                return str(found)
            if not name:
                raise InputError(
                    f"a row does not say which of {', '.join(grid.variables)} it observes; add a "
                    f"column 'variable', or give {option('data.variable')}"
                )
        raise InputError(
            f"unknown variable {name!r}; the grid has {', '.join(grid.variables)}. Map what is to "
            f"be used, as in {option('data.types')}={{{name}: {grid.variables[0]}}}; the rest is "
            "skipped"
        )

    codes, names = pd.factorize(table["variable"].astype(object).fillna(""))
    return np.array([variable_of(str(name)) for name in names], dtype=object)[codes]
