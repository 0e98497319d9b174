"""The types of observation: what the rows of each `variable` of a table read and update."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from torch import nn

from ensf_lr.errors import InputError, naming, option
from ensf_lr.geometry.grid import Grid
from ensf_lr.geometry.stencils import Stencils
from ensf_lr.geometry.vocabulary import DIRECT, WHOLE_STATE
from ensf_lr.observations.operators import Identity
from ensf_lr.placement.status import note
from ensf_lr.runtime import checks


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

    @property
    def reads_one_value(self) -> bool:
        return isinstance(self.reads, str) and not self.column

    @property
    def is_direct(self) -> bool:
        """Whether a row's value is that of the variable that it reads."""
        return self.reads_one_value and is_identity(self.operator)


def is_identity(operator: nn.Module | None) -> bool:
    return operator is None or type(operator) is Identity


@dataclass(eq=False)
class Group:
    """The rows of a table that have one type.

    Attributes:
        name: The type, as the column `variable` has it.
        rows: Their numbers in the table, ascending.
        stencils: One for each row.
    """

    name: str
    type: ObservationType
    rows: np.ndarray
    stencils: Stencils

    @property
    def label(self) -> str:
        return self.name or str(self.type.reads or "the table")

    def take(self, rows: np.ndarray) -> Stencils:
        """Return the stencils of some of the group's rows."""
        own = self.rows.searchsorted(rows)
        return Stencils(*(part[own] for part in self.stencils))

    def nearest(self) -> np.ndarray:
        """Return the component that each row reads with the most weight."""
        components, weights = (part.reshape(len(self.rows), -1) for part in self.stencils[:2])
        return components[np.arange(len(self.rows)), weights.argmax(1)]


class Types:
    """The argument `types`, checked, and the type of each name in a table.

    Args:
        general: The settings of a type that has none of its own.
        chosen: The variable of rows that name none.
    """

    def __init__(self, given: Any, general: ObservationType, grid: Grid, chosen: Any) -> None:
        if given is not None and not isinstance(given, Mapping):
            raise InputError(
                f"{option('data.types')} must map types to variables, as in "
                f"{{SATELLITE_SST: sst}}; got {given!r}"
            )
        given = {str(name): entry for name, entry in (given or {}).items() if entry is not None}
        self.grid, self.general, self.chosen = grid, general, chosen
        self.listed = {name: _checked(name, entry, grid) for name, entry in given.items()}
        # A plain {TYPE: variable} lists all that is used. Settings for some types keep the others.
        self._is_complete = not all(isinstance(entry, Mapping) for entry in given.values())

    def groups(
        self, table: pd.DataFrame, rows: np.ndarray, has_hofx: np.ndarray
    ) -> Iterator[tuple[str, ObservationType, np.ndarray]]:
        """Yield the name, settings and rows of each type that is used among `rows`.

        Rows that bring their own predictions form a group of their own, which reads nothing.
        """
        codes, names = pd.factorize(table["variable"].astype(object).fillna("").to_numpy()[rows])
        on_ring, met = table.attrs.get("place") == "circle", set[Any](names)
        for code, name in enumerate(map(str, names)):
            own = rows[codes == code]
            if name == DIRECT and "index" in table:
                yield name, replace(self.general, reads=DIRECT, average=None), own
            elif (found := self._of_name(name, has_hofx[own], on_ring)) is not None:
                met.add(found.reads)
                if len(given := own[has_hofx[own]]):
                    yield name, replace(found, reads=None, column=False, operator=None), given
                if len(others := own[~has_hofx[own]]):
                    yield name, found, others
        if len(rows) and not self._is_complete and (absent := self.listed.keys() - met):
            note(
                f"no row has the type {', '.join(sorted(absent))} of {option('observation.types')}"
            )

    def _of_name(self, name: str, has_hofx: np.ndarray, on_ring: bool) -> ObservationType | None:
        variables = self.grid.variables
        if name and self._is_complete and name not in self.listed:
            return None
        variable = (
            name if name in variables else {v.lower(): v for v in variables}.get(name.lower())
        )
        is_unnamed = name in ("", self.chosen, WHOLE_STATE) or (on_ring and name.isdigit())
        if variable is None and is_unnamed and not has_hofx.all():
            only = variables[0] if len(variables) == 1 else None
            variable = self.chosen if self.chosen in variables else only
        settings = self.listed.get(name, self.listed.get(variable or "", {}))
        own = replace(replace(self.general, reads=variable), **settings)
        if has_hofx.any():
            return own
        if own.reads is not None:
            if not own.reads_one_value and is_identity(own.operator):
                raise InputError(
                    f"{option(f'observation.types.{name or variable}')} reads several values at "
                    "each point, so it needs an operator that makes one of them"
                )
            return own
        if not name:
            raise InputError(
                f"a row does not say which of {', '.join(variables)} it observes; add a column "
                f"'variable', or give {option('data.variable')}"
            )
        if name in self.listed:
            raise InputError(
                f"{option(f'observation.types.{name}')} needs reads, one or more of "
                f"{', '.join(variables)}, or its rows need the columns hofx_1, hofx_2, …"
            )
        if self.listed:
            return None
        raise InputError(
            f"unknown variable {name!r}; the grid has {', '.join(variables)}. Map what is to be "
            f"used, as in '{option('data.types')}={{{name}: {variables[0]}}}'; the rest is skipped"
        )


def _checked(name: str, entry: Any, grid: Grid) -> dict[str, Any]:
    """Return the settings that one entry of `types` gives."""
    if not isinstance(entry, Mapping):
        return {"reads": _variables(option(f"data.types.{name}"), entry, grid.variables)}
    accepted, settings = [field.name for field in fields(ObservationType)], {}
    for setting, value in entry.items():
        key = option(f"observation.types.{name}.{setting}")
        if setting not in accepted:
            raise InputError(f"unknown key {key}; a type has {', '.join(accepted)}")
        if value is None:
            continue
        if setting == "reads":
            value = _variables(key, value, grid.variables)
            if isinstance(value, tuple) and len(value) == 1 and entry.get("operator") is None:
                (value,) = value
        elif setting == "updates":
            value = _variables(key, [value] if isinstance(value, str) else value, grid.variables)
        elif setting == "column":
            value = checks.flag(key, value)
        elif setting == "operator":
            if not isinstance(value, nn.Module):
                raise InputError(f"{key} must be an nn.Module instance, got {value!r:.80}")
        elif setting == "half_width":
            with naming(key):
                grid.coordinates.half_widths(value)
        else:
            value = checks.number(key, value, above=0)
        settings[setting] = value
    return settings


def _variables(key: str, given: Any, known: tuple[str, ...]) -> Any:
    is_list = isinstance(given, list | tuple)
    if is_list and not given:
        raise InputError(f"{key} names no variable; the grid has {', '.join(known)}")
    for name in given if is_list else [given]:
        if name not in known:
            raise InputError(
                f"{key} is the unknown variable {name!r}; the grid has {', '.join(known)}"
            )
    return tuple(given) if is_list else given
