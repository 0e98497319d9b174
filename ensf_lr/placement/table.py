"""`place`: from a table of located observations to each row's status and interpolation."""

import os
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

from ensf_lr.errors import InputError, option
from ensf_lr.formats import read_located
from ensf_lr.formats.times import Clock
from ensf_lr.geometry.grid import Grid
from ensf_lr.geometry.vocabulary import DIRECT
from ensf_lr.observations.model import ObservationModel
from ensf_lr.placement.averaging import Boxes
from ensf_lr.placement.network import Placement
from ensf_lr.placement.points import (
    coordinate_names,
    direct_stencils,
    numbers,
    stencils_of,
    warn_of_unused_levels,
)
from ensf_lr.placement.status import Status, counted, naming, note
from ensf_lr.placement.times import in_window
from ensf_lr.placement.types import Group, ObservationType, Types
from ensf_lr.placement.units import checked_units, conversion
from ensf_lr.runtime import checks

_HOFX = re.compile(r"hofx_\d+")
_NO_COORDINATES = ("time", "variable", "value", "std", "use", "truth")


def place(
    grid: Grid,
    table: pd.DataFrame | str | os.PathLike[str],
    *,
    std: Any = None,
    covariance: Any = None,
    operator: nn.Module | None = None,
    distribution: str | None = None,
    df: float | None = None,
    period: Any = None,
    average: float | None = None,
    types: Mapping[str, Any] | None = None,
    variable: str | None = None,
    units: Any = None,
    max_quality: float | None = None,
    time: Any = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_unit: str | None = None,
    time_origin: str | None = None,
    start_time: float | None = None,
    members: int | tuple[int, int] | None = None,
    device: torch.device | str = "cpu",
) -> Placement:
    """Place a table of observations on a grid, and mark the rows that cannot be used.

    Args:
        table: A DataFrame or the path of a file, as for `read_located`. It is not changed.
        std: The error of rows that have none, in the model's units: one number, or one for each
            variable or type.
        covariance: The same as a variance.
        operator: h, applied to the value at each point.
        distribution, df: Those of the errors, as for `ObservationModel`.
        period: Of values that are angles, given like `std`.
        average: Merge the rows of a type within boxes of this many km and of one level.
        types: For the rows of each `variable`, the grid's variable that they read, or a mapping of
            `reads` (one variable or a list), `column` (whether every level is read), `operator`,
            `std`, `half_width`, `updates` (the variables that they may change) and `average`.
        variable: The column of values, or the variable of rows that name none.
        units: The unit of the values, or one for each variable, type or coordinate column, where
            the table states none.
        max_quality: Skip rows whose quality flag is higher.
        time: Keep only one time, `[first, last]`, or a half-open window such as
            `{"first": a, "before": b}` or `{"after": a, "last": b}`.
        dayfirst, decimal, encoding: As for `read_located`.
        time_unit: The duration of one model time unit, such as "6h". Iterating over dates needs it.
        time_origin: The date at model time 0. Default: the earliest.
        start_time: The model time of a table without times. Default: 0.
        members: For a single analysis, the number of members; or how many are used, and how many
            there are. Only then are the columns `hofx_1`, `hofx_2`, … used, and all times are one.
        device: That of the networks.

    Raises:
        InputError: An option is wrong, or no point is on the grid.
    """
    stated: dict[str, Any] = {"distribution": distribution, "df": df}
    noise = {key: value for key, value in stated.items() if value is not None}
    ObservationModel(operator, std=1.0, **noise)  # It checks them, before the table is read.
    if average is not None:
        average = checks.number(option("observation.average"), average, above=0)
    if std is not None and covariance is not None:
        keys = option("observation.std"), option("observation.covariance")
        raise InputError(f"give only one of {' and '.join(keys)}")
    known = Types(types, ObservationType(operator=operator, average=average), grid, variable)
    rows = _read(grid, table, types, variable, dayfirst, decimal, encoding)
    name = os.fspath(table) if isinstance(table, str | os.PathLike) else "the table"
    columns = [name for name in (*grid.space.point_units, *rows) if name not in _NO_COORDINATES]
    names = [*grid.variables, *known.listed, *rows["variable"].dropna().unique(), *columns]
    units = checked_units(units, list(dict.fromkeys(names)))
    if time is not None:
        rows = in_window(rows, time, name)
    with naming(name):
        found = _Screening(grid, rows, members, max_quality)
        found.locate(known, units, in_window=time is not None)
        found.convert(units)
        found.fill_errors(std, covariance)
        periods = found.by_row("period", period)
        found.merge(periods, by_time=members is None)
    arrays = found.values, found.std, found.truth, periods, found.predictions()
    clock = Clock(time_unit, time_origin, may_be_unused=False)
    is_one_window = time is not None or bool(rows.attrs.get("one_window"))
    rest = noise, torch.device(device), clock, start_time, is_one_window
    return Placement(
        name, grid, found.table(), found.status, found.variables, found.groups, *arrays, *rest
    )


def _read(
    grid: Grid, table: Any, types: Any, variable: Any, dayfirst: Any, decimal: Any, encoding: Any
) -> pd.DataFrame:
    """Read a table, looking for the grid's variables and coordinates among its columns."""
    if isinstance(variable, list | Mapping):
        raise InputError(f"{option('data.variable')} names one column of values, not {variable}")
    variables = list(dict.fromkeys([*map(str, types or ()), *grid.variables]))
    options = {"dayfirst": dayfirst, "decimal": decimal, "encoding": encoding}
    axes = coordinate_names(grid, [*variables, *filter(None, [variable])])
    return read_located(table, variable=variable or variables, axes=axes, **options)


class _Screening:
    """The steps of `place`, in order. Each may mark rows, and a row keeps its first mark."""

    def __init__(self, grid: Grid, rows: pd.DataFrame, members: Any, max_quality: Any) -> None:
        self.grid, self.rows, self.groups = grid, rows, list[Group]()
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
                self.variables[rows], stencils = direct_stencils(
                    numbers(table, "index")[rows], grid
                )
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
        for group in self.groups:
            if group.type.is_direct and (field := self.grid.fields.get(str(group.type.reads))):
                stated, target = self.rows.attrs.get("units", {}), field.attrs.get("units")
                own, given = stated.get(group.name) or stated.get("value"), units
                if isinstance(units, Mapping):
                    given = units.get(group.name, units.get(field.name))
                scale, offset = conversion(group.label, own, given, target)
                if (scale, offset) != (1, 0):
                    remark = f", and of {option('observation.std')}" * (scale != 1)
                    note(
                        f"{group.label} is converted to {target}, the unit of {field.name}{remark}"
                    )
                self.std[group.rows] *= abs(scale)
                for values in (self.values, self.truth):
                    if values is not None:
                        values[group.rows] = values[group.rows] * scale + offset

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
        has_times = by_time and "time" in self.rows
        apart: list[Any] = [
            self.status,
            *([pd.factorize(self.rows["time"])[0]] if has_times else []),
        ]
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
        return rows.assign(**changed) if changed else rows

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
        for names in (self.variables, self.rows["variable"].fillna("").to_numpy(object)):
            for name, number in given.items():
                found[names == name] = checks.number(f"{key}.{name}", number, above=0)
        return found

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
        if limit is not None:
            raise InputError(f"{key} needs a column qc or quality")
        return False
    limit = quality["limit"] if limit is None else checks.number(key, limit)
    return limit is not None and numbers(table, quality["column"]) > limit


def _extent(grid: Grid) -> str:
    along = {name: x for field in grid.fields.values() for name, x in field.along.items()}
    spans = (f"{name} {np.nanmin(x):g} to {np.nanmax(x):g}" for name, x in along.items())
    return f"; it covers {', '.join(spans)}"
