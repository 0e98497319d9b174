"""How the state of a gridded model lies in result.nc, and how to read it as a flat one again."""

import math
from typing import Any, NamedTuple

import numpy as np

from ensf_lr.diagnostics.series import SERIES, filler

_TAKEN = {*SERIES, *(axis for axes, _ in SERIES.values() for axis in axes), "component"}
_COORDINATE_ATTRIBUTES = ("units", "long_name", "standard_name", "axis", "positive")


class StoredField(NamedTuple):
    """One variable of a grid, as in `Grid.layout`, with names that clash with no series."""

    name: str
    prefix: str
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    coords: dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, str]]]
    units: Any
    columns: slice
    cells: np.ndarray

    def variable(self, series: str) -> str:
        return self.prefix + series

    def attributes(self, with_units: bool) -> dict[str, str]:
        others = " ".join(name for name in self.coords if name not in self.dims)
        stated = {"units": self.units if with_units else None, "coordinates": others}
        return {key: str(value) for key, value in stated.items() if value}

    def spread_out(self, values: np.ndarray) -> np.ndarray:
        """Return this field's part of `(…, state)` values on its own dimensions."""
        own, leading, size = values[..., self.columns], values.shape[:-1], math.prod(self.shape)
        if len(self.cells) < size:
            packed, own = own, np.full((*leading, size), filler(values), values.dtype)
            own[..., self.cells] = packed
        return own.reshape(*leading, *self.shape)


def stored_fields(grid: Any) -> list[StoredField]:
    """Return the fields of `grid`, or none if the state is stored flat, as that of a ring is."""
    layout = {} if grid is None else grid.layout()
    if not layout or (len(layout) == 1 and len(grid.axes) < 2):
        return []
    return [
        StoredField(
            "_".join(name.split()),
            "_".join([*name.split(), ""]) if len(layout) > 1 else "",
            tuple(map(_free, field["dims"])),
            tuple(field["shape"]),
            {
                _free(key): (tuple(map(_free, dims)), np.asarray(values), _plain(attrs))
                for key, (dims, values, attrs) in field["coords"].items()
                if dims and np.asarray(values).dtype.kind in "fiuUO"
            },
            field["attrs"].get("units"),
            field["columns"],
            field["cells"],
        )
        for name, field in layout.items()
    ]


def state_series(dataset: Any, name: str) -> Any:
    """Return a series of an open result as `(time, state)`, or None if it has none of that name.

    It has a `shape`, and reads only the times that it is indexed by.
    """
    fields = dataset.attrs.get("variables", "").split()
    prefixes = [f"{field}_" for field in fields] if len(fields) > 1 else [""]
    if prefixes[0] + name not in dataset.variables:
        return None
    parts = [dataset.variables[prefix + name] for prefix in prefixes]
    if not fields:
        return FlatSeries(parts, [np.arange(parts[0].shape[-1])])
    numbers = (dataset.variables[f"{prefix}component"].to_numpy() for prefix in prefixes)
    return FlatSeries(parts, [np.flatnonzero(cells.ravel() >= 0) for cells in numbers])


class FlatSeries:
    """The `(time, …)` variables of several fields, with the flat index of each one's cells."""

    def __init__(self, parts: list[Any], cells: list[np.ndarray]) -> None:
        self.parts, self.cells = parts, cells
        self.shape = len(parts[0]), sum(map(len, cells))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> np.ndarray:
        times, components = key if isinstance(key, tuple) else (key, slice(None))
        rows, wanted = np.arange(len(self))[times], np.arange(self.shape[1])[components]
        if wanted.ndim == 0:
            return self._component(times, int(wanted))
        flat = [
            part[times].to_numpy().reshape(*rows.shape, math.prod(part.shape[1:]))[..., cells]
            for part, cells in zip(self.parts, self.cells, strict=True)
        ]
        return np.concatenate(flat, -1)[..., wanted]

    def _component(self, times: Any, number: int) -> np.ndarray:
        starts = np.cumsum([0, *map(len, self.cells)])
        field = int(np.searchsorted(starts, number, side="right")) - 1
        part, cell = self.parts[field], self.cells[field][number - starts[field]]
        return part[(times, *np.unravel_index(cell, part.shape[1:]))].to_numpy()


def _free(name: str) -> str:
    return f"grid_{name}" if name in _TAKEN else name


def _plain(attrs: dict[str, Any]) -> dict[str, str]:
    return {key: str(attrs[key]) for key in _COORDINATE_ATTRIBUTES if key in attrs}
