"""Named fields with coordinates and a mask, as one flat state."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from itertools import accumulate
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor, nn

from ensf_lr.errors import InputError, naming
from ensf_lr.geometry.axes import Axis
from ensf_lr.geometry.coordinates import Coordinates
from ensf_lr.geometry.discovery import add_flat_levels, find_fields, find_member_dim, find_variables
from ensf_lr.geometry.discovery.masks import mask_fields
from ensf_lr.geometry.discovery.source import Source
from ensf_lr.geometry.field import Field
from ensf_lr.geometry.space import Space
from ensf_lr.geometry.stack import Stack
from ensf_lr.geometry.stencils import Stencils, cell_positions, stencils_of
from ensf_lr.geometry.template import Template, as_dataset, checked_cells, raw_blocks
from ensf_lr.geometry.units import convert
from ensf_lr.geometry.vertical import UNITS
from ensf_lr.geometry.vocabulary import VERTICAL
from ensf_lr.observations.located import reduces_last_axis
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks
from ensf_lr.runtime.isolation import isolated

if TYPE_CHECKING:
    import xarray as xr

    from ensf_lr.placement import Placement

_NOISE = ("std", "covariance", "distribution", "df", "period")


class Grid:
    """The variables of a dataset, laid end to end without their masked cells.

    Each variable lies on its own axes, on 2-D latitudes and longitudes, on a map projection, on a
    mesh, or on a list of points. Its levels may follow the terrain.

    Args:
        dataset: An ensemble, with NaN where it is masked.
        member_dim: The dimension that counts the members, or False if there is none. Default: the
            one named `member`, `ensemble`, `realization` or the like.
        variables: The names of the variables. Default: all of real numbers with that dimension.
        period: The lengths of periodic axes by name. Longitude needs none.
        mask: A variable that is nonzero in open cells; "zeros", for cells that are 0 in all
            members; False, for none; or a mapping from variables to one of those. Default: the
            masks that CF and common models name. A cell that any member lacks is always masked.
        vertical: A variable that gives each cell's depth, height or pressure, where no convention
            does; a list of such; or a mapping such as `{"depth": "z_rho"}`.

    Attributes:
        variables: The names, in the order of the state.
        size: The number of components of the state.
        axes: The names of the directions: the columns of `coordinates`.
        averaged: The variables whose ensemble mean places or masks the cells, such as sea level.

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
        mask: str | bool | Mapping[str, str | bool | None] | None = None,
        vertical: str | Sequence[str] | Mapping[str, str] | None = None,
    ) -> None:
        dataset = as_dataset(dataset)
        along = find_member_dim(dataset, member_dim)
        names = find_variables(dataset, along, variables)
        source, space = Source(dataset, along), Space(period)
        fields = find_fields(source, names, space, vertical)
        mask_fields(fields, source, dataset, along, mask)
        for field in fields:
            for name, nodes in field.sparse_nodes.items():
                if field.packed(np.broadcast_to(~np.isfinite(nodes), field.shape)).any():
                    raise InputError(f"{field.name} has a value where its {name} is missing")
        self._assemble(fields, space, Template(dataset, fields, along))
        self.averaged = tuple(source.averaged)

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
        field = Field(name, tuple(axes), shape, lines, coords, attrs[name])
        kinds = {line.dims[0]: space.directions[line.directions[0]].kind for line in lines}
        field.level_dim = next((dim for dim, kind in kinds.items() if kind in VERTICAL), None)
        add_flat_levels(field, space)
        grid = cls.__new__(cls)
        grid._assemble([field], space, None)
        grid.averaged = ()
        return grid

    def _assemble(self, fields: list[Field], space: Space, template: Template | None) -> None:
        space.finish({quantity for field in fields for quantity in field.verticals})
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

    def describe(self) -> str:
        """Return a line for each variable, with its unit, grid, vertical coordinate and mask."""
        return "\n".join(field.describe() for field in self.fields.values())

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
            own_axes=self.space.own_axes,
            aliases=self.space.aliases,
            derived=self.space.derived(),
        )

    @cached_property
    def coordinates_in_km(self) -> Coordinates:
        """`coordinates`, but with horizontal distances in km also on projected or rotated axes."""
        if (projection := self.space.projection) is None or self.space.sphere:
            return self.coordinates
        axes = self.axes.index("x"), self.axes.index("y")
        return self.coordinates._on_the_globe(partial(projection.to_globe, *axes))

    def _stack(self, field: Field) -> Stack:
        horizontal: dict[int, np.ndarray] = {}
        vertical: dict[int, np.ndarray] = {}
        known = cell_positions(field, self.space)
        for axis, (name, direction) in enumerate(self.space.directions.items()):
            if name in known:
                values = np.atleast_1d(known[name])
                if direction.period is not None:
                    values = values % direction.period % direction.period
                is_level = field.level_axis is not None and name in field.level_axis.directions
                (vertical if is_level or direction.kind in VERTICAL else horizontal)[axis] = values
        start, shape = self._starts[field.name], field.shape or (1,)
        return Stack(start, shape, len(self.axes), horizontal, vertical, field.cells)

    @isolated
    def pack(
        self, dataset: "xr.Dataset | xr.DataArray", dtype: torch.dtype | None = None
    ) -> Tensor:
        """Return the `(members, state)` values of a dataset on this grid; `(state,)` of one member.

        A variable that states another unit is converted to the grid's.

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
            for rows, block in raw_blocks(field, dataset, along if members else None):
                whose = [f"member {k}" if members else "this state" for k in range(members or 1)]
                cells = checked_cells(field, block, whose[rows])
                stated = dataset[name].attrs.get("units"), field.attrs.get("units")
                with naming(name):
                    state.numpy()[rows, self.columns(name)] = convert(cells, *stated)
        return state if members else state[0]

    def unpack(self, values: Any, dims: Sequence[str] | None = None) -> "xr.Dataset":
        """Return `(…, state)` values as a dataset like the grid's own.

        A masked cell holds what each member had there; NaN if the members are not those.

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
        """Return the interpolation to points, and which of them it cannot reach.

        Args:
            variable: A name, or one for each point. None means the only one.
            points: Their coordinates by name, as for `observe`.
        """
        names, given = self._names(variable), self.space.named(points)
        count = len(names) if names.ndim else 1 if given.size is None else given.size
        if given.size not in (None, count):
            raise InputError(
                f"variable must be one name or one a point, but has {count} for {given.size} "
                "points; to read them all at each point, give an operator from (..., points, "
                "variables) to (..., points)"
            )
        parts = []
        for name in dict.fromkeys(names.ravel().tolist()):
            rows = np.flatnonzero(names == name) if names.ndim else np.arange(count)
            start = self.columns(name).start
            parts.append(
                (rows, stencils_of(self.fields[name], start, given.rows(rows), self.space))
            )
        if len(parts) == 1:
            return parts[0][1]
        return Stencils.gathered(parts, count, len(self.axes))

    def locate_together(
        self, variables: Any, points: Mapping[str, Any], column: bool = False
    ) -> Stencils:
        """Return the interpolation of all `variables` to each point.

        Args:
            variables: A name, or a list, which gives the weights an axis of variables.
            points: Their coordinates by name, as for `observe`.
            column: Whether to read every level, which gives the weights an axis of levels.
        """
        names, given = self._names(variables), self.space.named(points)
        given = given.rows(np.arange(1 if given.size is None else given.size))
        starts = {name: self.columns(name).start for name in names.ravel().tolist()}
        parts = [
            stencils_of(self.fields[name], starts[name], given, self.space, column)
            for name in names.ravel().tolist()
        ]
        if column:
            depths = {k: x.weights.shape[1] for k, x in zip(names.flat, parts, strict=True)}
            if not any(self.fields[name].level_dim for name in starts):
                raise InputError(f"a column needs levels, but {', '.join(starts)} has none")
            if len(set(depths.values()) - {1}) > 1:
                raise InputError(f"the variables of a column need as many levels; got {depths}")
        return Stencils.stacked(parts) if names.ndim else parts[0]

    def positions_of(self, points: Mapping[str, Any]) -> np.ndarray:
        """Return points that belong to no variable as `(points, axes)` positions."""
        given = self.space.named(points)
        return self.space.positions(given.rows(np.arange(1 if given.size is None else given.size)))

    def _names(self, variable: Any) -> np.ndarray:
        if variable is None and len(self.variables) > 1:
            raise InputError(f"name the variable to observe, one of {', '.join(self.variables)}")
        names = np.asarray(self.variables[0] if variable is None else variable, dtype=object)
        if names.ndim > 1:
            raise InputError(f"variable must be a name or a list of names, got {variable!r:.60}")
        return names

    @isolated
    def place(self, table: Any, **options: Any) -> "Placement":
        """Place a table of observations on the grid, skipping the rows that cannot be used.

        Args:
            table: A DataFrame or the path of a file, as for `read_located`.
            options: `std`, `operator`, `types`, `units`, `time`, `time_unit` and the others that
                `docs/observations.md` and `ensf_lr.placement.place` describe.

        Returns:
            An iterable of each time's `(time, y, observe)`, for `Assimilation.step`. Its `table`
            has the rows with their `status`.
        """
        from ensf_lr.placement import place  # Late, since placement builds on this layer.

        return place(self, table, **options)

    @isolated
    def observe(
        self,
        variable: Any = None,
        operator: nn.Module | None = None,
        *,
        column: bool = False,
        **options: Any,
    ) -> ObservationModel:
        """Return the model of observations y = operator(variable at a point) + noise.

        Args:
            variable: A name. Default: the only one. A list names the variables that every point
                reads, if the operator maps `(..., points, variables)` to `(..., points)`. Otherwise
                it has one name for each point.
            operator: It acts after the interpolation. Default: the identity.
            column: Whether the operator reads all levels, in the order of the file: it then takes
                `(..., points, levels)`, or `(..., points, variables, levels)`.
            options: The points, as in `lat=[…], lon=[…], depth=5`, and the noise: `std` or
                `covariance`, `distribution`, `df` and `period`, as for `ObservationModel`. Unless
                an axis has that name, `depth` and `height` are in metres and `pressure` is in Pa.

        Raises:
            InputError: A point is off the grid, all the cells around it are masked, or the
                operator gives the wrong shape.
        """
        noise = {key: options.pop(key) for key in _NOISE if key in options}
        for key in options.keys() & UNITS.keys() - self.space.aliases.keys():
            if not any(field.levels or field.level_dim for field in self.fields.values()):
                raise InputError(f"the grid has no coordinate {key}; it has {', '.join(self.axes)}")
        if checks.flag("column", column) or self._reads_all(variable, operator, options):
            stencils = self.locate_together(variable, options, column)
        else:
            stencils = self.locate(variable, options)
        if not len(stencils.weights):
            raise InputError("there are no points to observe")
        if len(bad := np.flatnonzero(~stencils.usable)):
            row = int(bad[0])
            fault = "is off the grid" if stencils.placed[row] else "lacks a coordinate"
            place = zip(self.axes, stencils.positions[row], strict=True)
            raise InputError(
                f"point {row} ({', '.join(f'{axis}={x:g}' for axis, x in place if x == x)}) "
                + ("has only masked cells around it" if stencils.inside[row] else fault)
                + (f"; {len(bad) - 1} more cannot be observed" if len(bad) > 1 else "")
            )
        return stencils.model(slice(None), operator, **noise)

    def _reads_all(self, variable: Any, operator: Any, points: Mapping[str, Any]) -> bool:
        """Tell a list of variables for every point from a list with one name a point."""
        names = self._names(variable)
        if not names.ndim or operator is None or len(set(names)) < len(names):
            return False
        count = self.space.named(points).size
        # An operator for one name a point keeps the last axis, so none can be meant both ways.
        return count not in (None, len(names)) or reduces_last_axis(
            operator, count or 1, len(names)
        )
