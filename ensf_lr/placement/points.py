"""From the coordinate columns of a located table to points on a grid."""

import math
import warnings
from typing import Any

import numpy as np
import pandas as pd

from ensf_lr.errors import InputError
from ensf_lr.geometry.field import Field
from ensf_lr.geometry.grid import Grid
from ensf_lr.geometry.space import Direction
from ensf_lr.geometry.stencils import Stencils
from ensf_lr.geometry.vocabulary import LENGTH_UNITS, PRESSURE_UNITS, VERTICAL

_NONE, _SURFACE, _LEVEL, _PRESSURE, _HEIGHT = -2, -1, 1, 2, 3
_DART_KINDS = {
    _NONE: "no vertical coordinate",
    _SURFACE: "the surface",
    _LEVEL: "a model level",
    _PRESSURE: "pressure",
    _HEIGHT: "height",
    4: "scale height",
}
_LARGEST_HECTOPASCALS = 2000


def points_of(table: pd.DataFrame, variables: np.ndarray, grid: Grid) -> dict[str, np.ndarray]:
    """Return the coordinates, by direction, of rows that observe these `variables`."""
    location = table.attrs.get("obs_seq", {}).get("location")
    if location == "loc1d":
        return _on_ring(table, grid)
    if location == "loc3Dxyz":
        return _in_box(table, grid)
    if location == "loc3d" and not grid.space.sphere:
        raise InputError(f"its places are on the globe, but the grid's axes are {_axes(grid)}")
    names = {"lat": "lat", "lon": "lon"} if location else dict(grid.space.aliases)
    if len(grid.axes) == 1 and not grid.space.sphere:
        names.setdefault("x", grid.axes[0])
    points: dict[str, np.ndarray] = {}
    for column, direction in names.items():
        if column in table:
            given = table[column].to_numpy()
            points[direction] = _merged(points.get(direction), given)
    if "vertical_kind" in table and "vertical" in table:
        return points | _verticals(table, variables, grid)
    if not any(direction.kind in VERTICAL for direction in grid.space.directions.values()):
        for column in {"depth", "level"} & set(table):
            if table[column].nunique() > 1:
                message = f"the column {column} is ignored: the grid's axes are {_axes(grid)}"
                warnings.warn(message, stacklevel=2)
    return points


def direct_stencils(index: np.ndarray, grid: Grid | None, size: int) -> tuple[Any, Stencils]:
    """Return the variables and stencils of direct observations.

    As in DART, `index` runs through the variables one after another, masked cells included.
    """
    fields = [] if grid is None else list(grid.fields.values())
    ends = np.cumsum([math.prod(field.shape) for field in fields] or [size])
    if (wrong := ~((index >= 0) & (index < ends[-1]) & (index % 1 == 0))).any():
        raise InputError(
            f"it observes component {index[wrong][0]:g} (from 0) directly, but the state has "
            f"{ends[-1]} components"
        )
    columns, is_open = index.astype(np.int64), np.ones(len(index), dtype=bool)
    variables, positions = None, np.empty((len(index), 0))
    if grid is not None:
        owner = ends.searchsorted(index, side="right")
        for number, (field, start) in enumerate(zip(fields, [0, *ends], strict=False)):
            rows = owner == number
            own, is_open[rows] = field.columns_of(columns[rows] - start)
            columns[rows] = np.where(is_open[rows], own + grid.columns(field.name).start, 0)
        variables = np.array(grid.variables, dtype=object)[owner]
        positions = grid.coordinates.positions[columns] if grid.axes else positions
    every = np.ones(len(index), dtype=bool)
    return variables, Stencils(columns[:, None], 1.0 * is_open[:, None], positions, every, every)


def _merged(earlier: np.ndarray | None, later: np.ndarray) -> np.ndarray:
    """Staggered variables may each have their own column for one direction."""
    return later if earlier is None else np.where(pd.isna(earlier), later, earlier)


def _axes(grid: Grid) -> str:
    return ", ".join(grid.axes) or "none"


def _on_ring(table: pd.DataFrame, grid: Grid) -> dict[str, np.ndarray]:
    rings = [direction for direction in grid.space.directions.values() if direction.period]
    if len(rings) != 1:
        raise InputError(
            f"its places are on a circle (loc1d), but the grid's axes ({_axes(grid)}) do not "
            "include exactly one that is periodic"
        )
    return {rings[0].name: table["x"].to_numpy() * rings[0].period}


def _in_box(table: pd.DataFrame, grid: Grid) -> dict[str, np.ndarray]:
    others = [name for name in grid.axes if name not in ("x", "y")]
    if len(others) > 1 or len(grid.axes) - len(others) < 2:
        raise InputError(f"its places are x, y and z, but the grid's axes are {_axes(grid)}")
    if not others and table["z"].any():
        raise InputError("it has a vertical coordinate, z, that the grid does not have")
    return {name: table[name if name in ("x", "y") else "z"].to_numpy() for name in grid.axes}


def _verticals(table: pd.DataFrame, variables: np.ndarray, grid: Grid) -> dict[str, np.ndarray]:
    """Convert DART's vertical coordinate to the grid's, or refuse."""
    values, points = table["vertical"].to_numpy(float), dict[str, np.ndarray]()
    groups: Any = table.groupby([variables, table["vertical_kind"].to_numpy()]).indices
    for (name, kind), rows in groups.items():
        field = grid.fields[name]
        own = [direction for direction in field.directions if direction not in ("lat", "lon")]
        needed = [direction for direction in own if direction not in field.fixed]
        if kind in (_NONE, _SURFACE) and not needed:
            continue
        # The level of a 2-D variable's observation serves localization, if the grid has that kind.
        for other in [field] if needed else [field, *grid.fields.values()]:
            if found := _converted(kind, values[rows], other, grid):
                points.setdefault(found[0], np.full(len(table), np.nan))[rows] = found[1]
                break
        else:
            units = (f"{d} ({grid.space.directions[d].units or 'no units'})" for d in own)
            raise InputError(
                f"{table['variable'].iloc[rows[0]]} is placed in the vertical by "
                f"{_DART_KINDS.get(kind, f'kind {kind}')}, which the grid does not have: {name} "
                f"lies along {', '.join(units) or 'no vertical axis'}; convert those observations, "
                "or leave the type out of data.types"
            )
    return points


def _converted(
    kind: int, values: np.ndarray, field: Field, grid: Grid
) -> tuple[str, np.ndarray] | None:
    for name, nodes in field.along.items():
        found = _along(kind, values, grid.space.directions[name], nodes)
        if found is not None:
            return name, found
    return None


def _along(kind: int, values: np.ndarray, axis: Direction, nodes: np.ndarray) -> np.ndarray | None:
    if kind == _PRESSURE and axis.kind == "pressure":
        can_only_be_pascals = not axis.units and nodes.max() > _LARGEST_HECTOPASCALS
        unit = 1.0 if can_only_be_pascals else PRESSURE_UNITS.get(axis.units)
        return None if unit is None else values / unit
    if kind == _HEIGHT and axis.kind in ("height", "depth"):
        if (unit := LENGTH_UNITS.get(axis.units or "m")) is None:
            return None
        if axis.kind == "height" and nodes.max() > 0:
            return values / unit
        # DART's ocean models give depth as a height, some with a sign and some without.
        return np.abs(values) / unit * (1 if nodes.max() > 0 else -1)
    if kind == _SURFACE and axis.kind == "depth" and (nodes == 0).any():
        return np.zeros(len(values))
    if kind == _LEVEL and axis.kind == "level" and (np.diff(np.unique(nodes)) == 1).all():
        return values - 1 + min(nodes.min(), 1)  # DART counts from 1.
    return None
