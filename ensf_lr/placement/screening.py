"""Screening: which rows of a table can be used, with what values and errors."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ensf_lr.errors import InputError, option
from ensf_lr.geometry.grid import Grid
from ensf_lr.geometry.vocabulary import DIRECT
from ensf_lr.placement.averaging import Boxes
from ensf_lr.placement.points import (
    direct_stencils,
    numbers,
    stencils_of,
    warn_of_unused_levels,
)
from ensf_lr.placement.status import Status, counted, note
from ensf_lr.placement.types import Group, Types
from ensf_lr.placement.units import conversion
from ensf_lr.runtime import checks

_HOFX = re.compile(r"hofx_\d+")


class Screening:
    """The steps of `place`, in order. Each may mark rows, and a row keeps its first mark."""

    def __init__(self, grid: Grid, rows: pd.DataFrame, members: Any, max_quality: Any) -> None:
        self.grid, self.rows, self.groups = grid, rows, list[Group]()
        self.units = dict(rows.attrs.get("units", {}))
        self.status = np.zeros(len(rows), dtype=np.int8)
        self.variables = np.full(len(rows), None, dtype=object)
        self.values, self.std = numbers(rows, "value"), numbers(rows, "std")
        self.truth = numbers(rows, "truth") if "truth" in rows else None
        self.hofx, self.counts = _hofx(rows, members), np.ones(len(rows), dtype=int)
        self.mark(np.flatnonzero(_bad_quality(rows, max_quality)), Status.BAD_QUALITY)

    def mark(self, rows: np.ndarray, cause: Status) -> None:
        self.status[rows[self.status[rows] == Status.USED]] = cause

    def locate(self, types: Types, units: Any, in_window: bool) -> None:
        """Find each row's type and interpolation."""
        grid, table, is_known = self.grid, self.rows, np.isfinite(self.hofx)
        wanted, is_typed = np.flatnonzero(self.status == Status.USED), np.zeros(len(table), bool)
        has_point, units = False, units if isinstance(units, Mapping) else {}
        warn_of_unused_levels(table, grid)
        for name, own, rows in types.groups(table, wanted, is_known.any(1)):
            is_typed[rows] = True
            if not table.attrs.get("network_only"):
                self.mark(rows[np.isnan(self.values[rows])], Status.MISSING)
            if own.reads is None:
                self.mark(rows[~is_known[rows].all(1)], Status.MISSING)
            if own.reads == DIRECT:
                index = numbers(table, "index")[rows]
                self.variables[rows], stencils = direct_stencils(index, grid)
            else:
                self.variables[rows] = own.reads if own.reads_one_value else None
                stencils = stencils_of(table.iloc[rows], own, grid, units)
            self.mark(rows[~stencils.placed], Status.NO_POSITION)
            self.mark(rows[~stencils.inside], Status.OFF_GRID)
            self.mark(rows[~stencils.usable], Status.MASKED)
            has_point |= bool(stencils.inside.any())
            self.groups.append(Group(name, own, rows, stencils))
        self.mark(np.flatnonzero(~is_typed), Status.TYPE_NOT_USED)
        if self.groups and not has_point:
            cause = f"no point is on the grid ({counted(self.status)}){_extent(grid)}"
            if not in_window:  # One window of many may well have only rows from elsewhere.
                raise InputError(cause)
            warnings.warn(cause, stacklevel=2)
        self._drop_skipped()

    def convert(self, units: Any) -> None:
        """Bring the values and errors of direct observations to their variables' units."""
        stated = self.rows.attrs.get("units", {})
        for group in self.groups:
            field = self.grid.fields.get(str(group.type.reads))
            if field is None or not group.type.is_direct:
                continue
            own, given = stated.get(group.name) or stated.get("value"), units
            if isinstance(units, Mapping):
                given = units.get(group.name, units.get(field.name))
            scale, offset = conversion(group.label, own, given, target := field.attrs.get("units"))
            if (scale, offset) == (1, 0):
                continue
            remark = f", and of {option('observation.std')}" * (scale != 1)
            note(f"{group.label} is converted to {target}, the unit of {field.name}{remark}")
            self.units[group.name or "value"] = target
            # The skipped rows too, so that a type has one unit throughout the table.
            rows = (self._names() == group.name) & ~np.isfinite(self.hofx).any(1)
            self.std[rows] *= abs(scale)
            for values in (self.values, self.truth):
                if values is not None:
                    values[rows] = values[rows] * scale + offset

    def fill_errors(self, std: Any, covariance: Any) -> None:
        """Give a row without an error its type's, or else the general one; then withhold."""
        general = (
            self.by_row("std", std) if covariance is None else self.by_row("covariance", covariance)
        )
        # An instrument's own error leaves out what the model cannot resolve, so it is only a floor.
        is_floor = self.rows.attrs.get("std_is_instrumental")
        for group in self.groups:
            rows = group.rows if is_floor else group.rows[np.isnan(self.std[group.rows])]
            if group.type.std is not None:
                self.std[rows] = np.fmax(self.std[rows], group.type.std)
            elif general is not None:
                given = general[rows] if covariance is None else np.sqrt(general[rows])
                self.std[rows] = np.fmax(self.std[rows], given)
            elif is_floor and not np.isnan(self.std[rows]).any():
                warnings.warn(
                    f"the errors of {group.label} are only the instrument's, and leave out what "
                    f"the model cannot resolve; give a larger {option('observation.std')}",
                    stacklevel=2,
                )
            if count := np.isnan(self.std[rows]).sum():
                key = option("observation.std")
                raise InputError(
                    f"it has no std for {count} observations of {group.label}; give {key}"
                )
        self.mark(np.flatnonzero(self.std == 0), Status.ZERO_STD)
        if "use" in self.rows:
            self.mark(np.flatnonzero(~self.rows["use"].to_numpy(bool)), Status.WITHHELD)
        self._drop_skipped()

    def merge(self, period: np.ndarray | None, by_time: bool) -> None:
        """Average the rows of each box. Their errors count as fully correlated."""
        apart: list[np.ndarray] = [self.status]
        if by_time and "time" in self.rows:
            apart.append(pd.factorize(self.rows["time"])[0])
        for number, group in enumerate(self.groups):
            if group.type.average is None:
                continue
            boxes, rows = Boxes(group, self.rows, self.grid, apart), group.rows
            first, turn = rows[boxes.first], None if period is None else period[rows]
            self.std[first], self.counts[first] = boxes.mean(self.std[rows]), boxes.counts
            for values in (self.values, self.truth, self.hofx):
                if values is not None and values.size:
                    values[first] = boxes.mean(values[rows], turn)
            self.status[np.delete(rows, boxes.first)] = Status.AVERAGED
            self.groups[number] = boxes.merged()

    def predictions(self) -> np.ndarray:
        """Return the `(members, q)` hofx of the rows that read them after the state."""
        rows = np.empty(0, dtype=int)
        for group in self.groups:
            if group.type.reads is None:
                columns = self.grid.size + len(rows) + np.arange(len(group.rows))[:, None]
                group.stencils = group.stencils._replace(
                    components=columns, weights=np.ones(columns.shape)
                )
                rows = np.append(rows, group.rows)
        return self.hofx[rows].T

    def table(self) -> pd.DataFrame:
        """Return the rows as they are assimilated. What was given is kept, as `input_value`."""
        rows, columns = self.rows, {"value": self.values, "truth": self.truth, "std": self.std}
        changed: dict[str, Any] = {"rows_averaged": self.counts} if (self.counts > 1).any() else {}
        for name, values in columns.items():
            if values is not None and (np.abs(values - (given := numbers(rows, name))) > 0).any():
                changed |= {name: values, f"input_{name}": given}
        if changed:
            rows = rows.assign(**changed)
            rows.attrs["units"] = self.units
        return rows

    def by_row(self, setting: str, given: Any) -> np.ndarray | None:
        """Spread a positive setting over the rows: one number, or one for each variable or type."""
        key = option(f"observation.{setting}")
        if given is None:
            return None
        if not isinstance(given, Mapping):
            if np.ndim(given):
                raise InputError(f"{key} must be one number, or map variables to numbers")
            return np.full(len(self.rows), checks.number(key, given, above=0))
        found = np.full(len(self.rows), np.nan)
        for names in (self.variables, self._names()):
            for name, number in given.items():
                found[names == name] = checks.number(f"{key}.{name}", number, above=0)
        return found

    def _names(self) -> np.ndarray:
        return self.rows["variable"].fillna("").to_numpy(object)

    def _drop_skipped(self) -> None:
        kept = ((g, g.rows[self.status[g.rows] <= Status.WITHHELD]) for g in self.groups)
        self.groups = [Group(g.name, g.type, rows, g.take(rows)) for g, rows in kept if len(rows)]


def _hofx(table: pd.DataFrame, members: Any) -> np.ndarray:
    """Return the `(rows, members)` predictions that the table brings, if they can be used."""
    count = sum(bool(_HOFX.fullmatch(str(name))) for name in table)
    if count and members is None:
        note(
            f"the columns hofx_1 to hofx_{count} are not used: they are predictions of one "
            "ensemble, which only analyse can take, and a run forecasts its own"
        )
    if not count or members is None:
        return np.empty((len(table), 0))
    used, available = members if isinstance(members, tuple) else (members, members)
    if count not in (used, available):
        raise InputError(
            f"it has predicted values of {count} members, hofx_1 to hofx_{count}, but the ensemble "
            f"has {available}"
        )
    return np.column_stack([numbers(table, f"hofx_{k + 1}") for k in range(used)])


def _bad_quality(table: pd.DataFrame, limit: Any) -> Any:
    """A format that has a customary limit is screened by it, and any other table on request."""
    key, quality = option("data.max_quality"), table.attrs.get("quality")
    if quality is None:
        # A format that has room for flags, such as DART's, may have none on some days.
        if limit is not None and len(table) and not table.attrs.get("one_window"):
            raise InputError(f"{key} needs a column qc or quality")
        return False
    limit = quality["limit"] if limit is None else checks.number(key, limit)
    return limit is not None and numbers(table, quality["column"]) > limit


def _extent(grid: Grid) -> str:
    along = {name: x for field in grid.fields.values() for name, x in field.along.items()}
    spans = (f"{name} {np.nanmin(x):g} to {np.nanmax(x):g}" for name, x in along.items())
    return f"; it covers {', '.join(spans)}"
