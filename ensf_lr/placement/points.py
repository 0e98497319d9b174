"""From the coordinate columns of a located table to each row's interpolation on a grid."""

import math
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ensf_lr.errors import InputError, option
from ensf_lr.geometry.field import Field
from ensf_lr.geometry.grid import Grid
from ensf_lr.geometry.stencils import Stencils
from ensf_lr.geometry.units import factor
from ensf_lr.geometry.vertical import UNITS
from ensf_lr.geometry.vocabulary import VERTICAL, VERTICAL_KINDS, canonical, split_unit
from ensf_lr.placement.status import note
from ensf_lr.placement.types import ObservationType
from ensf_lr.placement.units import conversion

# The columns that give a true vertical position, the preferred first.
_VERTICAL_COLUMNS = {
    "depth": ("depth",),
    "height": ("height", "altitude", "alt"),
    "pressure": ("pressure", "airpressure", "seawaterpressure", "plev"),
}


def numbers(table: pd.DataFrame, column: str) -> np.ndarray:
    try:
        return table[column].to_numpy(np.float64, copy=True, na_value=np.nan)
    except (TypeError, ValueError):
        raise InputError(f"the column {column} must hold numbers") from None


def coordinate_names(grid: Grid, measured: Collection[str]) -> list[str]:
    """Return the names of the columns that hold coordinates, given those that may hold values."""
    space = grid.space
    axes = {key: space.directions[name] for key, name in space.aliases.items()}
    names = [key for key, axis in axes.items() if axis.kind != "time" and not axis.labels]
    if any(field.level_dim for field in grid.fields.values()):
        taken = set(map(canonical, [*measured, *axes]))
        names += [quantity for quantity in UNITS if quantity not in taken]
    return names


def stencils_of(
    table: pd.DataFrame, own: ObservationType, grid: Grid, units: Mapping[str, Any]
) -> Stencils:
    """Return the interpolation of some rows of one type. Rows that read nothing get positions.

    Args:
        units: Those that the user gives for coordinate columns.
    """
    reads = [own.reads] if isinstance(own.reads, str) else own.reads or ()
    fields = [grid.fields[name] for name in reads]
    points = _points(table, fields, own.column, grid, units)
    if own.reads_one_value:
        return grid.locate([own.reads] * len(table) if not points else own.reads, points)
    if own.reads is not None:
        # Variables of one cell need no coordinate, but each row needs its point.
        points = points or {"depth": np.full(len(table), np.nan)}
        return grid.locate_together(own.reads, points, own.column)
    found = Stencils.nowhere(len(table), 1, len(grid.axes))
    found.positions[:], found.weights[:] = grid.positions_of(points), 1
    across = [grid.space.directions[name].kind not in VERTICAL for name in grid.axes]
    is_known = np.isfinite(found.positions[:, across])
    # A table without coordinates is not localized. In any other, a row must have them.
    found.placed[:] = found.inside[:] = is_known[:, is_known.any(0)].all(1)
    return found


def direct_stencils(index: np.ndarray, grid: Grid) -> tuple[np.ndarray, Stencils]:
    """Return the variables and stencils of rows that observe the component `index`.

    As in DART, `index` runs through the variables one after another, masked cells included.
    """
    fields = list(grid.fields.values())
    ends = np.cumsum([math.prod(field.shape) for field in fields])
    if (wrong := ~((index >= 0) & (index < ends[-1]) & (index % 1 == 0))).any():
        raise InputError(
            f"it observes component {index[wrong][0]:g} (from 0) directly, but the state has "
            f"{ends[-1]} components"
        )
    columns, is_open = index.astype(np.int64), np.ones(len(index), dtype=bool)
    owner = ends.searchsorted(index, side="right")
    for number, (field, start) in enumerate(zip(fields, [0, *ends], strict=False)):
        rows = owner == number
        own, is_open[rows] = field.columns_of(columns[rows] - start)
        columns[rows] = np.where(is_open[rows], own + grid.columns(field.name).start, 0)
    positions = grid.coordinates.at(columns) if grid.axes else np.empty((len(index), 0))
    every = np.ones(len(index), dtype=bool)
    stencils = Stencils(columns[:, None], 1.0 * is_open[:, None], positions, every, every)
    return np.array(grid.variables, dtype=object)[owner], stencils


def warn_of_unused_levels(table: pd.DataFrame, grid: Grid) -> None:
    if not any(direction.kind in VERTICAL for direction in grid.space.directions.values()):
        for column in sorted({"depth", "level"} & set(table)):
            if table[column].nunique() > 1:
                message = f"the column {column} is ignored: the grid's axes are {_axes(grid)}"
                warnings.warn(message, stacklevel=2)


def _points(
    table: pd.DataFrame, fields: list[Field], column: bool, grid: Grid, units: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    """Return the coordinates of rows that read `fields`, as `Grid.locate` takes them."""
    space, frame = grid.space, table.attrs.get("place")
    if frame == "circle":
        return _on_circle(table, grid)
    if frame == "box":
        return _in_box(table, grid)
    on_globe: dict[str, str] = {name: name for name in ("lat", "lon") if name in space.point_units}
    if frame == "globe" and not on_globe:
        raise InputError(
            f"its positions are on the globe, but the grid's axes are {_axes(grid)}; "
            f"{option('data.grid')} may name a file with latitudes and longitudes"
        )
    names = on_globe if "vertical_kind" in table and frame else space.aliases | on_globe
    if len(grid.axes) == 1 and not space.sphere:
        names.setdefault("x", grid.axes[0])
    points: dict[str, np.ndarray] = {}
    for label, name in names.items():
        if label in table:
            given = table[label].to_numpy()
            if name not in on_globe and given.dtype.kind in "iuf":
                given = _converted(table, label, space.point_units[name], units)
            # Staggered variables may each have their own column for one direction.
            earlier = points.get(name, given)
            points[name] = np.where(pd.isna(earlier), given, earlier)
    if "vertical_kind" in table and "vertical" in table:
        return points | _by_kind(table, fields, column, grid)
    if not points and fields and fields[0].directions and {"lat", "lon"} <= set(table):
        return {
            name: numbers(table, name) for name in ("lat", "lon")
        }  # The grid says what it lacks.
    return points | _true_verticals(table, fields, grid, units, points)


def _converted(table: pd.DataFrame, label: str, target: str, units: Mapping[str, Any]) -> Any:
    scale, offset = conversion(f"the column {label}", _unit(table, label, units), None, target)
    return numbers(table, label) * scale + offset


def _unit(table: pd.DataFrame, label: str, units: Mapping[str, Any]) -> Any:
    stated = split_unit(label)[1] or table.attrs.get("units", {}).get(label)
    return stated or units.get(label) or units.get(canonical(label))


def _true_verticals(
    table: pd.DataFrame,
    fields: list[Field],
    grid: Grid,
    units: Mapping[str, Any],
    along: Mapping[str, np.ndarray],
) -> dict[str, np.ndarray]:
    """Return the depth, height and pressure that columns give, unless those are the grid's axes."""
    space, found, unitless = grid.space, {}, None
    not_coordinates = set(map(canonical, [*grid.variables, *space.aliases]))
    labels = {canonical(label): label for label in reversed(table.columns)}
    has_levels = any(field.level_dim for field in fields)
    for quantity, spellings in _VERTICAL_COLUMNS.items():
        label = next((labels[s] for s in spellings if s in labels.keys() - not_coordinates), None)
        if label is None or space.aliases.get(quantity) in along:
            continue
        # Without levels to read, a row may still lie too deep, or be localized by its height.
        if not (has_levels or quantity == "depth" or (not fields and space.measuring(quantity))):
            continue
        if not has_levels and table[label].dtype.kind not in "iuf":
            continue
        if quantity == "pressure" and not _unit(table, label, units):
            unitless = label
            continue
        given = _converted(table, label, UNITS[quantity], units)
        found[quantity] = given / (factor(space.point_units[quantity], UNITS[quantity]) or 1)
    if unitless is not None:
        upright = {name for name, axis in space.directions.items() if axis.kind in VERTICAL}
        levels = [along[name] for name in upright & along.keys()]
        is_placed = np.any([pd.notna(x) for x in (*levels, *found.values())], axis=0)
        if (table[unitless].notna().to_numpy() & ~is_placed).any():
            raise InputError(
                f"the column {unitless} needs its unit; name it '{unitless} (hPa)', say, or give "
                f"{option('data.units')} as {{{unitless}: hPa}}"
            )
    return found


def _axes(grid: Grid) -> str:
    return ", ".join(grid.axes) or "none"


def _on_circle(table: pd.DataFrame, grid: Grid) -> dict[str, np.ndarray]:
    rings = [direction for direction in grid.space.directions.values() if direction.period]
    if len(rings) != 1:
        raise InputError(
            f"its positions are on a circle (loc1d), but the grid's axes ({_axes(grid)}) do not "
            "include exactly one that is periodic"
        )
    return {rings[0].name: table["x"].to_numpy() * rings[0].period}


def _in_box(table: pd.DataFrame, grid: Grid) -> dict[str, np.ndarray]:
    axes = grid.axes[: grid.space.own_axes]
    others = [name for name in axes if name not in ("x", "y")]
    if len(others) > 1 or len(axes) - len(others) < 2:
        raise InputError(f"its positions are x, y and z, but the grid's axes are {_axes(grid)}")
    if not others and table["z"].any():
        raise InputError("it has a vertical coordinate, z, that the grid does not have")
    return {name: table[name if name in ("x", "y") else "z"].to_numpy() for name in axes}


def _by_kind(
    table: pd.DataFrame, fields: list[Field], column: bool, grid: Grid
) -> dict[str, np.ndarray]:
    """Convert a `vertical` whose `vertical_kind` changes from row to row, as DART's does."""
    values, kinds = numbers(table, "vertical"), numbers(table, "vertical_kind")
    points: dict[str, np.ndarray] = {}
    layered = [f for f in fields if set(f.directions) - {"lat", "lon", "x", "y", *f.fixed}]
    for code in np.unique(kinds[np.isfinite(kinds)]):
        kind, rows = VERTICAL_KINDS.get(int(code), f"kind {code:g}"), kinds == code
        if kind in ("none", "surface") and (column or not layered):
            continue
        # The level of a 2-D variable's observation serves localization, if the grid has that kind.
        options = (_along(kind, values[rows], f, grid) for f in layered or grid.fields.values())
        if found := next(filter(None, options), None):
            points.setdefault(found[0], np.full(len(table), np.nan))[rows] = found[1]
            continue
        cause = (
            f"{table['variable'].iloc[0]} is placed in the vertical by "
            f"{'nothing' if kind == 'none' else kind}, which the grid does not have"
        )
        if column or not fields:
            note(f"{cause}, so those rows reach every level")
            continue
        raise InputError(
            f"{cause}: {(layered or fields)[0].describe()}. Convert those observations, leave the "
            f"type out of {option('data.types')}, or give {option('data.vertical')}"
        )
    return points


def _along(kind: str, values: np.ndarray, field: Field, grid: Grid) -> tuple[str, Any] | None:
    """Return the coordinate of a field that one kind of `vertical` gives, and its values."""
    space = grid.space
    for name, nodes in field.along.items():
        axis = space.directions[name]
        if kind == axis.kind == "level":
            # Levels such as 1000 and 500 may be pressures, which DART may count from either end.
            is_numbered = field.levels or (np.diff(np.unique(nodes)) == 1).all()
            return (name, field.at_level_numbers(values)[name]) if is_numbered else None
        if kind == axis.quantity == "pressure":
            return name, values / axis.scale
        if kind == "height" and axis.quantity in ("height", "depth"):
            # DART's ocean models give depth as a height, some with a sign and some without.
            return name, (np.abs(values) if axis.quantity == "depth" else values) / axis.scale
        if kind == "surface" and axis.quantity == "depth":
            return name, np.zeros(len(values))
    if field.level_dim and kind in ("pressure", "height") and kind in field.levels:
        return kind, values / (factor(space.point_units[kind], UNITS[kind]) or 1)
    if field.level_dim and kind in ("height", "surface") and "depth" in field.levels:
        depth = np.abs(values) if kind == "height" else np.zeros(len(values))
        return "depth", depth / (factor(space.point_units["depth"], "m") or 1)
    return None
