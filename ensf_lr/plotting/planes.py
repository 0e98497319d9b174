"""The part of a variable that a map shows, and where on the page its cells go."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ensf_lr.geometry import charts
from ensf_lr.geometry.field import Field
from ensf_lr.geometry.grid import Grid

_MOST_VARIABLES = 4
_LABELS = {"lat": "latitude (°N)", "lon": "longitude (°E)"}
Chart = Callable[[dict[str, np.ndarray]], list[np.ndarray]]


@dataclass
class Plane:
    """A slice of a variable along at most two directions.

    Attributes:
        components: The state component of each cell, or −1 where it is masked.
        x, y: The place of each cell. A line has no y.
        place: Gives the x and y of `(p, directions)` positions.
        is_mesh: Whether cells that are neighbours in the array are so on the page.
        shape: The height of the picture over its width.
    """

    title: str
    units: str
    labels: tuple[str, str]
    components: np.ndarray
    x: np.ndarray
    y: np.ndarray | None
    place: Callable[[np.ndarray], Any]
    is_mesh: bool = False
    downward: bool = False
    shape: float = 0.4


def planes_of(grid: Grid, observed: np.ndarray) -> list[Plane]:
    """Return slices of the variables that have the most `observed` components."""
    planes = [plane_of(grid, name, observed) for name in grid.variables]
    planes = [plane for plane in planes if plane.components.size > 1] or planes
    planes.sort(key=lambda p: (-np.isin(observed, p.components).sum(), -p.components.size))
    return planes[:_MOST_VARIABLES]


def plane_of(grid: Grid, name: str, observed: np.ndarray) -> Plane:
    """Slice a variable where most of the `observed` components are. It makes no array of all."""
    field, columns = grid.fields[name], grid.columns(name)
    shown = _directions(field, grid)
    kept = {dim for each in field.locators if {*each.directions} & {*shown} for dim in each.dims}
    along = tuple(k for k, dim in enumerate(field.dims) if dim in kept and field.shape[k] > 1)
    own = observed[(observed >= columns.start) & (observed < columns.stop)].astype(int)
    own -= columns.start
    marks = np.zeros(field.shape, dtype=bool)
    marks.flat[own if field.cells is None else field.cells[own]] = True
    merit = marks.sum(along, dtype=float)
    if field.cells is not None:  # Without observations, the level with the most open cells.
        marks.flat[field.cells] = True
        merit += marks.mean(along) / 2
    level = iter(np.unravel_index(np.argmax(merit), np.shape(merit)))
    cut = tuple(slice(None) if k in along else next(level) for k in range(len(field.dims)))
    nodes = {key: np.atleast_1d(values[cut]) for key, values in field.nodes().items()}
    indices = (np.broadcast_to(x, field.shape)[cut] for x in np.indices(field.shape, sparse=True))
    flat = np.ravel_multi_index(tuple(indices), field.shape) if field.shape else 0
    packed, is_open = field.columns_of(np.atleast_1d(flat))
    components = np.where(is_open, columns.start + packed, -1)

    where = [f"{key} {x.flat[0]:g}" for key, x in nodes.items() if key not in shown]
    title = ", ".join(
        [f"{name}: {long}" if (long := field.attrs.get("long_name")) else name, *where]
    )
    units = str(field.attrs.get("units", ""))
    chart, labels = _chart(grid, shown, nodes)

    def on_page(known: dict[str, np.ndarray], count: int) -> Any:
        return (*chart(known), None)[:2] if shown else (np.zeros(count), None)

    def place(positions: np.ndarray) -> Any:
        return on_page(dict(zip(grid.axes, positions.T, strict=True)), len(positions))

    x, y = on_page(nodes, 1)
    if y is None:
        order = x.argsort()
        return Plane(title, units, (labels[0], ""), components[order], x[order], None, place)
    for axis in range(x.ndim):  # Axes may be stored in any order, and cut anywhere.
        for values in (x, y):
            line = np.moveaxis(values, axis, 0).reshape(values.shape[axis], -1)
            if x.ndim == 2 and (line == line[:, :1]).all():
                order = line[:, 0].argsort()
                x, y, components = (part.take(order, axis) for part in (x, y, components))
    plane = Plane(title, units, (labels[0], labels[1]), components, x, y, place, _is_mesh(x, y))
    plane.downward = grid.space.directions[shown[1]].kind in ("depth", "pressure")
    if shown in (["lon", "lat"], ["x", "y"]):
        width, height = (np.nanmax(v) - np.nanmin(v) for v in (x, y))
        if labels[1] == _LABELS["lat"]:
            width *= np.cos(np.radians(np.nanmax(y) + np.nanmin(y)) / 2)
        plane.shape = float(np.clip(height / max(width, 1e-300), 0.25, 1))
    return plane


def _directions(field: Field, grid: Grid) -> list[str]:
    """Return those across and up the page."""
    varying = [name for name in field.directions if name not in field.fixed]
    for pair in (["lon", "lat"], ["x", "y"]):
        if set(pair) <= set(varying):
            return pair
    level = ("lat", "lon", "x", "y")
    varying.reverse()  # The last dimension goes across, unless it is a vertical one.
    return sorted(varying, key=lambda name: grid.space.directions[name].kind not in level)[:2]


def _chart(grid: Grid, shown: list[str], nodes: dict[str, np.ndarray]) -> tuple[Chart, list[str]]:
    west = 0.0
    if "lon" in shown:
        lon = nodes["lon"][np.isfinite(nodes["lon"])]
        gap, middle = charts.widest_gap(lon)
        west = middle % 360 - 360 * (middle % 360 + gap / 2 >= 180)
        if gap < 360 - np.ptp(lon) + 1e-6 or gap < 1.5 * 360 / len(np.unique(lon)):
            west = float(lon.min()) - gap / 2  # The file's own convention has no break in it.
        if "lat" in shown and gap < 90 and len(np.unique(lon)) > max(nodes["lon"].shape):
            for pole in (1, -1):
                if np.nanmin(pole * nodes["lat"]) > 0:  # A cap, which is seen from above.
                    return _from_above(pole), ["degrees from the pole"] * 2

    units = [grid.space.directions[name].units for name in shown]
    is_wide = shown == ["x", "y"] and np.nanmax(np.abs(nodes["x"])) > 1e4
    scale, units = (1e3, ["km", "km"]) if is_wide and units == ["m", "m"] else (1, units)

    def chart(known: dict[str, np.ndarray]) -> list[np.ndarray]:
        return [(known[k] - west) % 360 + west if k == "lon" else known[k] / scale for k in shown]

    labels = (f"{name} ({unit})" if unit else name for name, unit in zip(shown, units, strict=True))
    texts = [_LABELS.get(name, text) for name, text in zip(shown, labels, strict=True)]
    return chart, texts or [""]


def _from_above(pole: int) -> Chart:
    def chart(known: dict[str, np.ndarray]) -> list[np.ndarray]:
        flat = charts.polar(np.column_stack([known["lat"].ravel(), known["lon"].ravel()]), pole)
        return [part.reshape(known["lat"].shape) for part in (flat[:, 1], -pole * flat[:, 0])]

    return chart


def _is_mesh(x: np.ndarray, y: np.ndarray) -> bool:
    if x.ndim != 2 or not np.isfinite(x + y).all():
        return False
    jump = max(np.abs(np.diff(x, axis=axis)).max() for axis in (0, 1))
    return bool(jump <= np.ptp(x) / 2 or len(np.unique(x)) in x.shape)
