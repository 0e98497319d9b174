"""Named fields with coordinates and a mask, as one flat state."""

import importlib
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from ensf_lr.errors import InputError
from ensf_lr.geometry.axes import Axis
from ensf_lr.geometry.coordinates import Coordinates
from ensf_lr.geometry.discovery import Survey, find_member_dim, find_variables
from ensf_lr.geometry.field import Field
from ensf_lr.geometry.space import Space
from ensf_lr.geometry.stack import Stack
from ensf_lr.geometry.stencils import Stencils, stencils_of
from ensf_lr.geometry.template import Template, as_dataset, is_masked, member_blocks
from ensf_lr.geometry.vocabulary import VERTICAL
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks

if TYPE_CHECKING:
    import xarray as xr

_NOISE = ("std", "covariance", "distribution", "df", "period")


class Grid:
    """The variables of a dataset, laid end to end without their masked cells.

    Each variable lies on its own axes, on 2-D latitudes and longitudes, or on a list of points.

    Args:
        dataset: An ensemble, with NaN where it is masked.
        member_dim: The dimension that counts the members, or False if there is none. Default: the
            one named `member`, `ensemble`, `realization` or the like.
        variables: The names of the variables. Default: all of real numbers with that dimension.
        period: The lengths of periodic axes by name. Longitude needs none.

    Attributes:
        variables: The names, in the order of the state.
        size: The number of components of the state.
        axes: The names of the directions: the columns of `coordinates`.

    >>> grid = Grid.regular("u", {"x": [0, 10, 20]}, period={"x": 30})
    >>> grid.observe("u", x=[5, 25], std=1)(torch.tensor([1.0, 2.0, 4.0]))
    tensor([1.5000, 2.5000])
    """

    def __init__(
        self,
        dataset: "xr.Dataset | xr.DataArray",
        member_dim: str | bool | None = None,
        variables: Sequence[str] | None = None,
        *,
        period: Mapping[str, float] | None = None,
    ) -> None:
        dataset = as_dataset(dataset)
        along = find_member_dim(dataset, member_dim)
        names = find_variables(dataset, along, variables)
        first = dataset if along is None else dataset.isel({along: 0}, drop=True)
        space = Space(period)
        survey = Survey(first, names, space)
        fields = [survey.field(name) for name in names]
        for field in fields:
            masked = is_masked(first[field.name].to_numpy())
            field.cells = np.flatnonzero(~masked) if masked.any() else None
            for name, nodes in field.nodes().items():
                if not np.isfinite(field.packed(nodes)).all():
                    raise InputError(f"{field.name} has a value where its {name} is missing")
            for _ in member_blocks(field, dataset, along):
                pass  # It raises if the members differ in grid or mask.
        self._assemble(fields, space, Template(dataset, names, along))

    @classmethod
    def regular(
        cls,
        name: str,
        axes: Mapping[str, Any],
        period: Mapping[str, float] | None = None,
        units: str | Mapping[str, str] | None = None,
    ) -> "Grid":
        """Return the grid of one variable on `axes`, of which the last varies fastest.

        Args:
            units: Those of the variable, or a mapping from its name and those of axes.
        """
        stated = units if isinstance(units, Mapping) else {name: units}
        attrs = {key: {"units": stated[key]} if stated.get(key) else {} for key in (name, *axes)}
        space, coords, lines = Space(period), {}, []
        for dim, given in axes.items():
            values = checks.tensor(f"the axis {dim}", given).detach().cpu().numpy()
            direction = space.add(dim, values, attrs[dim], list(space.directions))
            lines.append(Axis.along(dim, direction, values))
            coords[dim] = ((dim,), values, attrs[dim])
        shape = tuple(len(line.values) for line in lines)
        grid = cls.__new__(cls)
        grid._assemble([Field(name, tuple(axes), shape, lines, coords, attrs[name])], space, None)
        return grid

    def _assemble(self, fields: list[Field], space: Space, template: Template | None) -> None:
        space.finish()
        self.fields = {field.name: field for field in fields}
        self.space, self._template = space, template
        self.variables, self.axes = tuple(self.fields), tuple(space.directions)
        self.member_dim = None if template is None else template.member_dim
        *starts, self.size = accumulate((field.size for field in fields), initial=0)
        self._starts = dict(zip(self.variables, starts, strict=True))
        if not self.size:
            raise InputError(f"every cell of {', '.join(self.variables)} is masked")

    def __repr__(self) -> str:
        parts = (f"{name}({', '.join(field.dims)})" for name, field in self.fields.items())
        return f"Grid({', '.join(parts)}; {self.size} components)"

    def columns(self, variable: str) -> slice:
        """Return the part of the state that holds a variable."""
        if variable not in self.fields:
            known = ", ".join(self.variables)
            raise InputError(f"unknown variable {variable!r}; the grid has {known}")
        return slice(self._starts[variable], self._starts[variable] + self.fields[variable].size)

    @cached_property
    def coordinates(self) -> Coordinates:
        """Where each component lies, for `Localization`."""
        if not self.axes:
            raise InputError(f"{', '.join(self.variables)} has no axes, and so no coordinates")
        stacks = [self._stack(field) for field in self.fields.values()]
        periods = [direction.period for direction in self.space.directions.values()]
        return Coordinates._of_stacks(
            stacks,
            periods,
            self.axes,
            sphere=self.space.sphere,
            own_axes=len(self.axes),
            aliases=self.space.aliases,
            derived={},
        )

    def _stack(self, field: Field) -> Stack:
        horizontal, vertical = {}, {}
        known = self.space.completed(field.sparse_nodes)
        for axis, (name, direction) in enumerate(self.space.directions.items()):
            if name in known:
                values = np.atleast_1d(known[name])
                if direction.period is not None:
                    values = values % direction.period % direction.period
                (vertical if direction.kind in VERTICAL else horizontal)[axis] = values
        start, shape = self._starts[field.name], field.shape or (1,)
        return Stack(start, shape, len(self.axes), horizontal, vertical, field.cells)

    def pack(
        self, dataset: "xr.Dataset | xr.DataArray", dtype: torch.dtype | None = None
    ) -> Tensor:
        """Return the `(members, state)` values of a dataset on this grid; `(state,)` of one member.

        Args:
            dtype: Default: float32 if that holds every variable, else float64.
        """
        dataset = as_dataset(dataset)
        along = self.member_dim or "member"
        members = dataset.sizes.get(along)
        if dtype is None:
            stored = [dataset[name].dtype for name in self.variables if name in dataset]
            narrow = np.result_type(np.float32, *stored) == np.float32
            dtype = torch.float32 if narrow else torch.float64
        state = checks.state("dtype", torch.empty(members or 1, self.size, dtype=dtype))
        for name, field in self.fields.items():
            for rows, block in member_blocks(field, dataset, along if members else None):
                state.numpy()[rows, self.columns(name)] = block
        return state if members else state[0]

    def unpack(self, values: Any, dims: Sequence[str] | None = None) -> "xr.Dataset":
        """Return `(…, state)` values as a dataset like the grid's own, with NaN where masked.

        Args:
            dims: The names of the leading dimensions. Default: the last counts the members.
        """
        array = checks.tensor("values", values).detach().cpu().numpy()
        if array.shape[-1:] != (self.size,):
            raise InputError(f"values must have shape (…, {self.size}), got {array.shape}")
        array, extra = array if array.dtype.kind == "f" else array.astype(float), array.ndim - 1
        usual = [*(f"dim_{k}" for k in range(extra - 1)), self.member_dim or "member"][:extra]
        leading = tuple(usual if dims is None else [dims] if isinstance(dims, str) else dims)
        if len(leading) != extra:
            raise InputError(f"dims names {len(leading)} leading dimensions, but there are {extra}")
        parts = {field: array[..., self.columns(name)] for name, field in self.fields.items()}
        template = self._template or Template.bare(*self.fields.values())
        return template.filled(parts, leading, array.shape[:-1])

    def layout(self) -> dict[str, dict[str, Any]]:
        """Describe each variable in plain values, for a writer that does without xarray.

        The keys are `dims`, `shape`, `attrs`, `columns` (its slice of the state), `cells` (the
        flat index of each of those), and `coords`, which maps a name to (dims, values, attrs).
        """
        return {
            name: {
                **{key: getattr(field, key) for key in ("dims", "shape", "attrs", "coords")},
                "columns": self.columns(name),
                "cells": np.arange(field.size) if field.cells is None else field.cells,
            }
            for name, field in self.fields.items()
        }

    def locate(self, variable: Any, points: Mapping[str, Any]) -> Stencils:
        """Return the interpolation to points, and which of them it cannot reach."""
        if variable is None and len(self.variables) > 1:
            raise InputError(f"name the variable to observe, one of {', '.join(self.variables)}")
        names = np.asarray(self.variables[0] if variable is None else variable, dtype=object)
        numbers = self.space.named(points)
        shapes = {"variable": names.shape} | {key: x.shape for key, x in numbers.items()}
        counts = {shape for shape in shapes.values() if shape} or {(1,)}
        if len(counts) > 1 or len(min(counts)) > 1:
            raise InputError(f"each coordinate must be one number or one a point; got {shapes}")
        (count,) = min(counts)
        parts = []
        for name in dict.fromkeys(names.ravel().tolist()):
            rows = np.flatnonzero(names == name) if names.ndim else np.arange(count)
            own = {key: x[rows] if x.ndim else np.full(len(rows), x) for key, x in numbers.items()}
            start = self.columns(name).start
            parts.append((rows, stencils_of(self.fields[name], start, own, len(rows), self.space)))
        if len(parts) == 1:
            return parts[0][1]
        return Stencils.gathered(parts, count, len(self.axes))

    def place(self, table: Any, **options: Any) -> Any:
        """Place a table of observations on the grid, skipping the rows that cannot be used.

        Args:
            table: A DataFrame or the path of a file, as for `read_located`.
            options: Those of `analyse` that concern the observations, such as `std` and `types`.

        Returns:
            An iterable of each time's `(time, y, observe)`, for `Assimilation.step`. Its `table`
            has the rows with their `status`.
        """
        # By name, since placement builds on this layer.
        return importlib.import_module("ensf_lr.placement").place(self, table, **options)

    def observe(
        self, variable: Any = None, operator: nn.Module | None = None, **options: Any
    ) -> ObservationModel:
        """Return the model of observations y = operator(variable at a point) + noise.

        Args:
            variable: A name, or one for each point. Default: the only one.
            options: The points, as in `lat=[…], lon=[…], depth=5`, and the noise: `std` or
                `covariance`, `distribution`, `df` and `period`, as for `ObservationModel`.

        Raises:
            InputError: A point is off the grid, or all the cells around it are masked.
        """
        noise = {key: options.pop(key) for key in _NOISE if key in options}
        stencils = self.locate(variable, options)
        if not len(stencils.weights):
            raise InputError("there are no points to observe")
        if len(bad := np.flatnonzero(~stencils.weights.any(1))):
            row = int(bad[0])
            fault = "is off the grid" if stencils.placed[row] else "lacks a coordinate"
            place = zip(self.axes, stencils.positions[row], strict=True)
            raise InputError(
                f"point {row} ({', '.join(f'{axis}={x:g}' for axis, x in place)}) "
                + ("has only masked cells around it" if stencils.inside[row] else fault)
                + (f"; {len(bad) - 1} more cannot be observed" if len(bad) > 1 else "")
            )
        return stencils.model(slice(None), operator, **noise)
