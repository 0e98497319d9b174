"""`place`: from a table of located observations to each row's status and interpolation."""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

from ensf_lr.errors import InputError, option
from ensf_lr.formats import read_located
from ensf_lr.formats.dart.reader import DIRECT
from ensf_lr.formats.times import Clock
from ensf_lr.geometry.grid import Grid
from ensf_lr.geometry.stencils import Stencils
from ensf_lr.observations.model import ObservationModel
from ensf_lr.placement.network import Placement
from ensf_lr.placement.points import direct_stencils, points_of
from ensf_lr.placement.status import DART_QUALITY, Status, counted
from ensf_lr.placement.times import in_window
from ensf_lr.placement.types import ObservationType, checked_types, variables_of
from ensf_lr.runtime import checks

_MAX_QUALITY = 3  # DART's default
_QUALITY = re.compile(r"qc|quality([ _]?(control|flag))?|qc[ _]?flag", re.IGNORECASE)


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
    members: int | None = None,
    device: torch.device | str = "cpu",
) -> Placement:
    """Place a table of observations on a grid, and mark the rows that cannot be used."""
    name = "the table" if isinstance(table, pd.DataFrame) else os.fspath(table)
    named = checked_types(types, grid)
    noise = {k: v for k, v in {"distribution": distribution, "df": df}.items() if v is not None}
    ObservationModel(operator, std=1.0, **noise)  # It checks them, before the table is read.
    rows = _read(
        table, grid, named, variable, dayfirst=dayfirst, decimal=decimal, encoding=encoding
    )
    if time is not None:
        rows = in_window(rows, time, name).reset_index(drop=True)
    values, status = numbers(rows, "value"), np.zeros(len(rows), dtype=np.int8)

    def mark(chosen: Any, cause: Status) -> None:
        status[(status == Status.USED) & chosen] = cause

    mark(_bad_quality(rows, max_quality), Status.BAD_QUALITY)
    try:
        variables, typed, stencils = _located(rows, grid, named, variable, status == Status.USED)
        mark(~typed, Status.TYPE_NOT_USED)
        mark(np.isnan(values), Status.MISSING)
        mark(~stencils.placed, Status.NO_POSITION)
        mark(~stencils.inside, Status.OFF_GRID)
        mark(~stencils.weights.any(1), Status.MASKED)
        if not stencils.weights.any() and (status != Status.BAD_QUALITY).any():
            raise InputError(f"no point is on the grid ({counted(status)}){_extent(grid)}")
        errors = _errors(rows, variables, std, covariance, status == Status.USED)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error
    mark(errors == 0, Status.ZERO_STD)
    if "use" in rows:
        mark(~rows["use"].to_numpy(bool), Status.WITHHELD)
    truth = numbers(rows, "truth") if "truth" in rows else None
    arrays = (
        status,
        variables,
        stencils,
        values,
        errors,
        truth,
        _by_row("period", period, variables),
    )
    clock = Clock(time_unit, time_origin, may_be_unused=False)
    is_one_window = time is not None or "obs_seq" in rows.attrs
    rest = operator, noise, torch.device(device), clock, start_time, is_one_window
    return Placement(name, grid, rows, *arrays, *rest)


def _read(
    table: Any, grid: Grid, types: Mapping[str, Any], variable: Any, **options: Any
) -> pd.DataFrame:
    """Read the table, looking for the grid's variables and axes among its columns."""
    if isinstance(variable, list | Mapping):
        raise InputError(f"{option('data.variable')} names one column of values, not {variable}")
    directions = grid.space.directions
    axes = [
        alias
        for alias, name in grid.space.aliases.items()
        if directions[name].kind != "time" and not directions[name].labels
    ]
    variables = list(dict.fromkeys([*types, *grid.variables]))
    return read_located(table, variable=variable or variables, axes=axes, **options)


def _located(
    table: pd.DataFrame,
    grid: Grid,
    types: Mapping[str, ObservationType],
    chosen: str | None,
    wanted: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, Stencils]:
    """Return each row's variable, whether its type is used, and the stencils of `wanted` rows."""
    variables, parts = np.full(len(table), None, dtype=object), []
    direct = (table["variable"] == DIRECT).to_numpy(bool) & ("index" in table)
    if len(rows := np.flatnonzero(direct & wanted)):
        variables[rows], stencils = direct_stencils(numbers(table, "index")[rows], grid, grid.size)
        parts.append((rows, stencils))
    if len(rows := np.flatnonzero(~direct & wanted)):
        variables[rows] = variables_of(table.iloc[rows], grid, types, chosen)
        if len(rows := rows[pd.notna(variables[rows])]):
            points = points_of(table.iloc[rows], variables[rows], grid)
            parts.append((rows, grid.locate(variables[rows], points)))
    whole = Stencils.gathered(parts, len(table), len(grid.axes))
    return variables, direct | pd.notna(variables), whole


def numbers(table: pd.DataFrame, column: str) -> np.ndarray:
    try:
        return table[column].to_numpy(np.float64, copy=True, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"the column {column} of the observations must hold numbers") from None


def _bad_quality(table: pd.DataFrame, limit: Any) -> Any:
    """An obs_seq is screened by its provider's quality value; any other table on request."""
    key = option("data.max_quality")
    if "obs_seq" in table.attrs:
        columns = [name for name in table.attrs["obs_seq"]["qualities"] if name != DART_QUALITY]
    else:
        columns = [name for name in table if limit is not None and _QUALITY.fullmatch(str(name))]
        if limit is not None and not columns:
            raise InputError(f"{key} needs a column qc or quality in the observations")
    limit = checks.number(key, _MAX_QUALITY if limit is None else limit)
    return numbers(table, columns[0]) > limit if columns else False


def _errors(
    table: pd.DataFrame, variables: np.ndarray, std: Any, covariance: Any, needed: np.ndarray
) -> np.ndarray:
    """Return each row's own std, or else the one that is given."""
    key = option("observation.std")
    given, variance = _by_row("std", std, variables), _by_row("covariance", covariance, variables)
    if variance is not None:
        if given is not None:
            raise InputError(f"give only one of {key} and {option('observation.covariance')}")
        given = np.sqrt(variance)
    own = numbers(table, "std")
    found = own if given is None else np.where(np.isnan(own), given, own)
    if (unknown := needed & np.isnan(found)).any():
        raise InputError(
            f"it has no std for {unknown.sum()} observations, the first of "
            f"{variables[unknown.argmax()]}; give {key}"
        )
    return found


def _by_row(setting: str, given: Any, variables: np.ndarray) -> np.ndarray | None:
    """Spread a positive setting over the rows: one number, or one for each variable."""
    key = option(f"observation.{setting}")
    if given is None:
        return None
    if not isinstance(given, Mapping):
        if isinstance(given, list):
            raise InputError(f"{key} must be one number, or map variables to numbers")
        return np.full(len(variables), checks.number(key, given, above=0))
    rows = np.full(len(variables), np.nan)
    for name, number in given.items():
        rows[variables == name] = checks.number(f"{key}.{name}", number, above=0)
    return rows


def _extent(grid: Grid) -> str:
    along = {name: x for field in grid.fields.values() for name, x in field.along.items()}
    spans = (f"{name} {np.nanmin(x):g} to {np.nanmax(x):g}" for name, x in along.items())
    return f"; it covers {', '.join(spans)}"
