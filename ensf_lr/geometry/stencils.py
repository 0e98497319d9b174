"""Which components of a packed state give the value at each of many points."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import nn

from ensf_lr.errors import InputError
from ensf_lr.geometry.field import Field
from ensf_lr.geometry.space import Space
from ensf_lr.observations.located import located
from ensf_lr.observations.model import ObservationModel


class Stencils(NamedTuple):
    """The interpolation to p points.

    Attributes:
        components, weights: `(p, k)`. The weights of a point that has no value are all zero.
        positions: `(p, directions)`, NaN along those that do not apply.
        placed: Whether a point has all the coordinates of its variable.
        inside: Whether it is within the outline of the grid.
    """

    components: np.ndarray
    weights: np.ndarray
    positions: np.ndarray
    placed: np.ndarray
    inside: np.ndarray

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

    def model(self, rows: Any, operator: nn.Module | None = None, **noise: Any) -> ObservationModel:
        """Return the observation model of some of the points, which must all have a value."""
        components, weights = self.components[rows], self.weights[rows]
        # Padding is moved to the end and cut, and repeats a corner so that it reads nothing new.
        order = np.argsort(weights == 0, axis=1, kind="stable")
        order = order[:, : np.count_nonzero(weights, axis=1).max()]
        each = np.arange(len(order))[:, None]
        components, weights = components[each, order], weights[each, order]
        components = np.where(weights == 0, components[:, :1], components)
        positions = torch.tensor(self.positions[rows]) if self.positions.shape[1] else None
        arrays = torch.from_numpy(components), torch.from_numpy(weights)
        return located(*arrays, positions, operator, **noise)


def stencils_of(
    field: Field, start: int, points: Mapping[str, np.ndarray], count: int, space: Space
) -> Stencils:
    """Interpolate a field whose columns begin at `start`."""
    known, placed = dict(points), np.ones(count, dtype=bool)
    for name in field.directions:
        if name in field.fixed:
            given = known.get(name, np.full(count, np.nan))
            known[name] = np.where(np.isnan(given), field.fixed[name], given)
        elif name not in known:
            raise InputError(
                f"a point of {field.name} needs {name}: that variable lies along "
                f"{', '.join(field.directions)}"
            )
        placed &= np.isfinite(known[name])
    finite = {name: np.where(placed, known[name], 0) for name in field.directions}
    columns, weights, inside = field.interpolate(finite, count)
    positions = space.positions(known, count)
    if "lat" in known:
        inside &= ~(np.abs(known["lat"]) > 90)
    inside &= placed
    return Stencils(columns + start, weights * inside[:, None], positions, placed, inside)
