"""`place`: from a table of located observations to each row's status and interpolation."""

import os
from collections.abc import Mapping
from typing import Any

import pandas as pd
import torch
from torch import nn

from ensf_lr.errors import InputError, naming, option
from ensf_lr.formats import read_located
from ensf_lr.formats.times import Clock
from ensf_lr.geometry.grid import Grid
from ensf_lr.observations.model import ObservationModel
from ensf_lr.placement.network import Placement
from ensf_lr.placement.points import (
    coordinate_names,
)
from ensf_lr.placement.screening import Screening
from ensf_lr.placement.times import in_window
from ensf_lr.placement.types import ObservationType, Types
from ensf_lr.placement.units import checked_units
from ensf_lr.runtime import checks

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
        InputError: An option is wrong, or no point is on the grid and `time` is not given.

    >>> grid = Grid.regular("u", {"x": [0, 10, 20]})
    >>> table = pd.DataFrame({"time": [0, 1, 1], "x": [5, 15, 99], "u": [1.0, 2.0, 3.0]})
    >>> placed = place(grid, table, std=0.3)
    >>> [(time, y.tolist()) for time, y, observe in placed], placed.table.status.tolist()
    ([(0.0, [1.0]), (1.0, [2.0])], ['used', 'used', 'off grid'])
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
        found = Screening(grid, rows, members, max_quality)
        found.locate(known, units, in_window=time is not None)
        found.convert(units)
        found.fill_errors(std, covariance)
        periods = found.by_row("period", period)
        found.merge(periods, by_time=members is None)
    return Placement(
        name=name,
        grid=grid,
        rows=found.table(),
        status=found.status,
        variables=found.variables,
        groups=found.groups,
        values=found.values,
        std=found.std,
        truth=found.truth,
        period=periods,
        hofx=found.predictions(),
        noise=noise,
        device=torch.device(device),
        clock=Clock(time_unit, time_origin, may_be_unused=False),
        start_time=start_time,
        is_one_window=time is not None or bool(rows.attrs.get("one_window")),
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
