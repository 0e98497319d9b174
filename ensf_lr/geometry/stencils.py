"""Which components of a packed state give the value at each of many points."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from ensf_lr.errors import InputError, InputNote, option
from ensf_lr.geometry.field import Field
from ensf_lr.geometry.space import Points, Space, first_known
from ensf_lr.geometry.vertical import UNITS, depth_of, gathered
from ensf_lr.observations.located import located
from ensf_lr.observations.model import ObservationModel

_NEAR_THE_SURFACE = 20.0  # m: a ship's intake is no deeper.


class Stencils(NamedTuple):
    """The interpolation to p points.

    Attributes:
        components, weights: `(p, k)`, or `(p, *inner, k)` for several variables or levels. The
            weights of a value that a point lacks are all zero.
        positions: `(p, directions)`, NaN along those that do not apply.
        placed: Whether a point has all the coordinates of its variable.
        inside: Whether it is within the outline of the grid.
    """

    components: np.ndarray
    weights: np.ndarray
    positions: np.ndarray
    placed: np.ndarray
    inside: np.ndarray

    @property
    def usable(self) -> np.ndarray:
        """Which points have all their values."""
        found = np.asarray(self.weights.any(-1))
        return np.asarray(found.all(tuple(range(1, found.ndim))))

    @classmethod
    def nowhere(cls, count: int, width: int, directions: int) -> "Stencils":
        return cls(
            np.zeros((count, width), dtype=np.int64),
            np.zeros((count, width)),
            np.full((count, directions), np.nan),
            *np.zeros((2, count), dtype=bool),
        )

    @classmethod
    def gathered(
        cls, parts: Sequence[tuple[np.ndarray, "Stencils"]], count: int, directions: int
    ) -> "Stencils":
        """Join the stencils of some rows each. The other rows are nowhere."""
        width = max((part.weights.shape[1] for _, part in parts), default=1)
        whole = cls.nowhere(count, width, directions)
        for rows, part in parts:
            for target, values in zip(whole, part, strict=True):
                (target[:, : values.shape[1]] if values.ndim > 1 else target)[rows] = values
        return whole

    @classmethod
    def stacked(cls, parts: Sequence["Stencils"]) -> "Stencils":
        """Join several variables at the same points, along a new second axis."""
        inner = np.broadcast_shapes(*(part.weights.shape[:-1] for part in parts))
        shape = inner[0], len(parts), *inner[1:], max(part.weights.shape[-1] for part in parts)
        components, weights = np.zeros(shape, dtype=np.int64), np.zeros(shape)
        for number, part in enumerate(parts):
            own = np.s_[:, number, ..., : part.weights.shape[-1]]
            components[own], weights[own] = part.components, part.weights
        return cls(
            components,
            weights,
            first_known(*(part.positions for part in parts)),
            np.all([part.placed for part in parts], axis=0),
            np.all([part.inside for part in parts], axis=0),
        )

    def model(self, rows: Any, operator: nn.Module | None = None, **noise: Any) -> ObservationModel:
        """Return the observation model of some of the points, which must all be `usable`."""
        components, weights = self.components[rows], self.weights[rows]
        # Padding is moved to the end and cut, and repeats a corner so that it reads nothing new.
        order = np.argsort(weights == 0, axis=-1, kind="stable")
        order = order[..., : np.count_nonzero(weights, axis=-1).max()]
        components, weights = (np.take_along_axis(x, order, -1) for x in (components, weights))
        components = np.where(weights == 0, components[..., :1], components)
        positions = torch.tensor(self.positions[rows]) if self.positions.shape[1] else None
        arrays = torch.from_numpy(components), torch.from_numpy(weights)
        return located(*arrays, positions, operator, **noise)


def cell_positions(field: Field, space: Space) -> dict[str, np.ndarray]:
    """Return the cells' coordinates along each direction, as arrays that broadcast to them."""
    known = space.completed(field.sparse_nodes)
    for quantity, levels in field.levels.items():
        for direction in space.measuring(quantity):
            if direction.name not in known:
                known[direction.name] = direction.from_quantity(levels.values)
    return known


def stencils_of(
    field: Field, start: int, points: Points, space: Space, column: bool = False
) -> Stencils:
    """Interpolate a field whose columns begin at `start`, at one level or at all."""
    count, known = points.size or 0, dict(points.along)
    level = None if field.level_axis is None else field.level_axis.directions[0]
    across = [name for name in field.directions if name != level]
    placed = np.ones(count, dtype=bool)
    for name in across:
        direction, given = space.directions[name], known.get(name)
        if given is None and direction.quantity in points.vertical:
            given = direction.from_quantity(points.vertical[str(direction.quantity)])
        if given is None and name not in field.fixed:
            raise InputError(_needs(field, name, space))
        known[name] = first_known(given, np.full(count, field.fixed.get(name, np.nan)))
        placed &= np.isfinite(known[name])
    finite = {name: np.where(placed, known[name], 0) for name in across}
    positions = space.positions(points._replace(along=known))

    if column:
        flat, weights, inside = field.interpolate_column(finite, count)
    elif level is None:
        flat, weights, inside = field.interpolate(finite, count)
        if not any(space.directions[name].quantity for name in across):
            inside &= ~_too_deep(field, points)
    else:
        whole, waiting = [], np.ones(count, dtype=bool)
        for by, x in _vertical_coordinates(field, level, points, space):
            rows = np.flatnonzero(waiting & np.isfinite(x))
            waiting[rows] = False
            own = {name: values[rows] for name, values in (finite | {by or level: x}).items()}
            cells, shares, within = field.interpolate(own, len(rows), by)
            whole.append((rows, Stencils(cells, shares, positions[rows], placed[rows], within)))
            for direction in space.measuring(str(by)):
                number = [*space.directions].index(direction.name)
                stated = positions[rows, number]
                positions[rows, number] = first_known(stated, direction.from_quantity(x[rows]))
        flat, weights, _, placed, inside = Stencils.gathered(whole, count, positions.shape[1])
    if "lat" in known:
        inside &= ~(np.abs(known["lat"]) > 90)
    inside &= placed
    weights[~inside] = 0
    if not column:
        _complete(positions, field, flat, weights, space)
    return Stencils(field.columns_of(flat)[0] + start, weights, positions, placed, inside)


def _vertical_coordinates(
    field: Field, level: str, points: Points, space: Space
) -> list[tuple[str | None, np.ndarray]]:
    """List the points' positions among a field's levels, the preferred first.

    Each comes with its quantity, or with None if it lies along the levels' own axis.
    """
    options: list[tuple[str | None, np.ndarray]] = []
    given, levels, direction = points.vertical, field.levels, space.directions[level]

    def add_own(x: np.ndarray) -> None:
        in_the_sea = direction.quantity == "depth"  # That has a top layer and a floor.
        options.append(("depth", direction.to_quantity(x)) if in_the_sea else (None, x))

    if level in points.along:
        add_own(points.along[level])
    options += [(name, given[name]) for name in UNITS if name in given and name in levels]
    if "depth" in levels and "height" in given and "height" not in levels:
        options.append(("depth", -given["height"]))
    if "height" in levels and "depth" in given and "depth" not in levels:
        options.append(("height", -given["depth"]))
    if "depth" in levels and "pressure" in given and "pressure" not in levels:
        lat = points.along.get("lat", 45)
        options.append(("depth", depth_of(np.exp(given["pressure"]), lat)))
    if level in field.fixed:
        add_own(np.full(points.size or 0, field.fixed[level]))
    usable = np.any([np.isfinite(x) for _, x in options], axis=0)
    obstacle = f" ({field.obstacle})" if field.obstacle else ""
    for name, x in given.items():
        if (np.isfinite(x) & ~usable).any():
            raise InputError(
                f"a point of {field.name} is placed by its {name}, which is not known for the "
                f"levels along {field.level_dim}{obstacle}; "
                f"{option('data.vertical')} may name a variable that gives each cell's, or the "
                f"point may give {' or '.join(dict.fromkeys([level, *levels]))}"
            )
    if not options:
        raise InputError(_needs(field, level, space))
    return options


def _needs(field: Field, name: str, space: Space) -> str:
    others = [*field.levels] if name in field.directions and field.level_dim else []
    if field.level_axis is None or name not in field.level_axis.directions:
        others = ["lat and lon"] if space.projection and name in ("x", "y") else []
    return (
        f"a point of {field.name} needs {' or '.join(dict.fromkeys([name, *others]))}: that "
        f"variable lies along {', '.join(field.directions)}"
    )


def _too_deep(field: Field, points: Points) -> Any:
    """Note samples that lie far below a variable without levels, and return those to skip."""
    if (depth := points.vertical.get("depth")) is None:
        return np.False_
    own = field.levels.get("depth")
    far = np.abs(depth - (0 if own is None else own.values.item())) > _NEAR_THE_SURFACE
    if far.any():
        fate = "are used as if they had none" if own is None else "count as off the grid"
        warnings.warn(
            f"{field.name} has no levels, but {far.sum():,} of its points have a depth of up to "
            f"{depth[far].max():g} m; they {fate}",
            InputNote,
            stacklevel=4,
        )
    return far & (own is not None)


def _complete(
    positions: np.ndarray, field: Field, flat: np.ndarray, weights: np.ndarray, space: Space
) -> None:
    """Fill in the vertical coordinates that points do not state, from the cells that they read."""
    known, found = cell_positions(field, space), weights.any(1)
    for number, name in enumerate(space.directions):
        # What places a variable without levels also places its observations.
        is_fixed = field.level_dim is None and name not in field.directions
        rows = np.flatnonzero(found & (np.isnan(positions[:, number]) | is_fixed))
        if name in known and name not in ("lat", "lon") and len(rows):
            cells = list(np.unravel_index(flat[rows], field.shape or (1,)))
            values = gathered(np.atleast_1d(known[name]), cells)
            positions[rows, number] = np.where(weights[rows] > 0, weights[rows] * values, 0).sum(1)
