"""Maps of a gridded run's last analysis, from its stored result."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from ensf_lr.geometry.vocabulary import kind_of
from ensf_lr.plotting import style
from ensf_lr.plotting.page import Page
from ensf_lr.store.results import state_series

_MOST_ROWS, _MOST_POINTS_A_SIDE = 4, 500
_GAP = 0.62  # inches, for a colour bar
_SERIES = "truth", "forecast_mean", "analysis_mean", "analysis_spread", "inflation_factor"
_EASTWARD, _NORTHWARD = ("x", "lon"), ("y", "lat")


class Layer(NamedTuple):
    """One variable at one time and level: a row of maps.

    Attributes:
        fields: By series. Each has the dimensions (y, x), or one for points or a line.
    """

    label: str
    fields: dict[str, xr.DataArray]

    @property
    def aspect(self) -> float:
        """A map's height over its width."""
        shape = self.fields["analysis_mean"].shape
        return float(np.clip(shape[0] / shape[1], 0.4, 1.2)) if len(shape) == 2 else 0.7

    def maps(self) -> list[tuple[str, xr.DataArray, dict[str, Any]]]:
        """Return the title, values and colours of each."""
        fields, analysis = self.fields, self.fields["analysis_mean"]
        known = "truth" in fields and bool(fields["truth"].notnull().any())
        title, versus = ("truth", "error") if known else ("forecast", "increment")
        base = fields["truth" if known else "forecast_mean"]
        shared, difference = style.colour_scale(np.stack([base, analysis])), analysis - base
        maps = [
            (title, base, shared),
            ("analysis", analysis, shared),
            (versus, difference, style.colour_scale(difference, centred=True)),
        ]
        for title, name in (("spread", "analysis_spread"), ("inflation", "inflation_factor")):
            if name in fields:
                maps.append(
                    (title, fields[name], style.colour_scale(fields[name], False, "magma_r"))
                )
        return maps


def read_layers(stored: xr.Dataset) -> list[Layer]:
    """Return the first level of each variable, and the last too if there is room."""
    variables = stored.attrs.get("variables", "").split()
    if not variables:
        return []
    cycle, layers = _last_cycle_with_truth(stored), []
    for variable in variables:
        prefix = f"{variable}_" if len(variables) > 1 else ""
        names = {name: prefix + name for name in _SERIES if prefix + name in stored}
        fields = stored[list(names.values())].isel(time=cycle)
        example = fields[names["analysis_mean"]]
        plane = _plane(example)
        others = [dim for dim in example.dims if dim not in plane]
        deep = any(example.sizes[dim] > 1 for dim in others) and 2 * len(variables) <= _MOST_ROWS
        for level in (0, -1) if deep else (0,):
            cut: dict[Any, Any] = dict.fromkeys(others, level)
            if len(plane) == 2:
                cut |= {
                    d: slice(0, None, 1 + example.sizes[d] // _MOST_POINTS_A_SIDE) for d in plane
                }
            layer = fields.isel(cut).transpose(*plane).load()
            where = [_value(layer[dim]) for dim in (*others, "time") if dim in layer.coords]
            label = ", ".join([_named(example, variable), *where])
            layers.append(Layer(label, {name: layer[own] for name, own in names.items()}))
        if len(layers) >= _MOST_ROWS:
            break
    return [layer for layer in layers if layer.fields["analysis_mean"].ndim]


def draw_layer(page: Page, layer: Layer) -> None:
    maps = layer.maps()
    width = page.panel_width(len(maps), _GAP, right=_GAP)
    page.heading(layer.label, page.left)
    row = page.row(len(maps), width, width * layer.aspect, gap=_GAP, above=0.2, below=0.45)
    for axes, (title, field, scale) in zip(row, maps, strict=True):
        axes.set_title(title)
        if (shown := _draw_field(axes, field, scale)) is not None:
            style.colour_bar(axes, shown, 0.04, field)
            if axes is not row[0]:
                axes.set(xticks=[], yticks=[], xlabel="", ylabel="")


def _draw_field(axes: Axes, field: xr.DataArray, scale: dict[str, Any]) -> Any:
    """Return what a colour bar can describe, or None for a line."""
    axes.locator_params(nbins=3)
    east, north = (_coordinate(field, names) for names in (_EASTWARD, _NORTHWARD))
    if field.ndim == 2:
        y, x = (_axis(field, dim) for dim in field.dims)
        axes.set(xlabel=_named(x), ylabel=_named(y), facecolor="#d9d9d9")
        axes.yaxis.set_inverted(y.attrs.get("positive") == "down")
        return axes.pcolormesh(x, y, field.to_numpy(), shading="nearest", **scale)
    if east is not None and north is not None and east.ndim == north.ndim == 1:
        axes.set(xlabel=_named(east), ylabel=_named(north))
        size = np.clip(1e4 / field.size, 1, 40)
        return axes.scatter(east, north, size, field.to_numpy(), linewidths=0, **scale)
    along = _axis(field, field.dims[0])
    axes.plot(along, field, color=style.TRUTH, lw=0.8)
    axes.set_xlabel(_named(along))
    return None


def _last_cycle_with_truth(stored: xr.Dataset) -> int:
    if state_series(stored, "truth") is None or "rmse" not in stored:
        return -1
    known = np.flatnonzero(stored.rmse.notnull())
    return int(known[-1]) if len(known) else -1


def _plane(field: xr.DataArray) -> list[Any]:
    """Return the dimensions to draw, with those that run north and east last."""
    east, north = (_coordinate(field, names) for names in (_EASTWARD, _NORTHWARD))
    horizontal = [dim for found in (north, east) if found is not None for dim in found.dims]
    long = [dim for dim in field.dims if field.sizes[dim] > 1]
    ordered = [d for d in long if d not in horizontal] + [
        d for d in dict.fromkeys(horizontal) if d in long
    ]
    points = len(horizontal) == 2 and horizontal[0] == horizontal[1]
    return ordered[-1 if points else -2 :]


def _coordinate(field: xr.DataArray, names: tuple[str, ...]) -> xr.DataArray | None:
    return next((x for name, x in field.coords.items() if kind_of(name, x.attrs) in names), None)


def _axis(field: xr.DataArray, dim: Any) -> xr.DataArray:
    """Return a dimension's coordinate, or a count where that does not run one way."""
    values = field[dim]
    if (
        values.dtype.kind in "fiu"
        and abs(np.sign(np.diff(values.astype(float))).sum()) == len(values) - 1
    ):
        return values
    return xr.DataArray(np.arange(len(values)), name=f"index along {dim}")


def _named(values: xr.DataArray, name: str | None = None) -> str:
    units = values.attrs.get("units")
    return style.plain(f"{name or values.name}{f' ({units})' if units else ''}")


def _value(coordinate: xr.DataArray) -> str:
    value = coordinate.item()
    text = value if isinstance(value, str) else f"{value:g}"
    return style.plain(f"{coordinate.name} {text} {coordinate.attrs.get('units', '')}".rstrip())
