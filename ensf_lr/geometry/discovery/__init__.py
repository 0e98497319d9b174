"""Finding, in an xarray Dataset, the members, the variables and their coordinates."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ensf_lr.errors import InputError, option
from ensf_lr.geometry.axes import Axis, Globe, Locator
from ensf_lr.geometry.discovery.formula_terms import VARYING_TERMS, terms_of
from ensf_lr.geometry.discovery.horizontal import HorizontalSearch
from ensf_lr.geometry.discovery.levels import LevelSearch, borrow_levels
from ensf_lr.geometry.discovery.masks import is_mask
from ensf_lr.geometry.discovery.source import Source, attribute
from ensf_lr.geometry.field import Field
from ensf_lr.geometry.space import Space, measured_by
from ensf_lr.geometry.vertical import OWN_AXIS, UNITS, Levels
from ensf_lr.geometry.vocabulary import VERTICAL, is_member_dim, is_vector_component, kind_of

if TYPE_CHECKING:
    import xarray as xr


def find_member_dim(dataset: "xr.Dataset", given: Any) -> str | None:
    """Return the dimension that counts the members, or None if the dataset is a single state."""
    dims = [str(dim) for dim in dataset.sizes]
    if given is False:
        return None
    if given is not None:
        if given not in dims:
            raise InputError(
                f"{option('data.member_dim')} is {given!r}, "
                f"but the dimensions are {', '.join(dims)}"
            )
        return str(given)
    found = [dim for dim in dims if is_member_dim(dim, dataset[dim].attrs)]
    if len(found) == 1:
        return found[0]
    kinds = {dim: kind_of(dim, dataset[dim].attrs) for dim in dims if dataset.sizes[dim] > 1}
    suspects = found or [dim for odd in ("time", None) for dim in kinds if kinds[dim] == odd]
    if suspects:
        raise InputError(
            f"cannot tell which of the dimensions {', '.join(dims)} counts the members; "
            f"name it, as in {option('data.member_dim')}={suspects[0]}"
        )
    return None


def find_variables(dataset: "xr.Dataset", member_dim: str | None, given: Any) -> list[str]:
    """Return the names that are `given`, checked; by default, all the fields of real numbers."""
    serving = _serving(dataset)
    fields = [str(name) for name in dataset.data_vars if name not in serving]
    fields = [name for name in fields if _is_field(name, dataset.variables[name], member_dim)]
    if given is None:
        if not fields:
            along = f" along {member_dim}" if member_dim else ""
            raise InputError(
                f"there is no variable of real numbers{along}; "
                f"list some in {option('data.variables')}"
            )
        return fields
    names = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    if not names or len(set(map(str, names))) < len(names):
        raise InputError(
            f"{option('data.variables')} must list at least one name, and each once; got {given!r}"
        )
    for name in names:
        if not isinstance(name, str) or name not in dataset.data_vars:
            raise InputError(f"unknown variable {name!r}; the ensemble has {', '.join(fields)}")
        if member_dim is not None and member_dim not in dataset[name].dims:
            raise InputError(f"the variable {name} does not have the dimension {member_dim}")
        if dataset[name].dtype.kind not in "fiu":
            raise InputError(f"the variable {name} does not hold numbers")
    return names


def _serving(dataset: "xr.Dataset") -> set[str]:
    """Return the variables that others name as their coordinates, bounds or fixed terms."""
    keys = "bounds", "climatology", "coordinates", "grid_mapping", "face_node_connectivity"
    names = set()
    for variable in dataset.variables.values():
        names |= {word for key in keys for word in attribute(variable, key).split()}
        names |= {name for term, name in terms_of(variable).items() if term not in VARYING_TERMS}
    return names


def _is_field(name: str, variable: "xr.Variable", member_dim: str | None) -> bool:
    return (
        variable.dtype.kind == "f"
        and variable.size > 0
        and (member_dim is None or member_dim in variable.dims)
        and not is_mask(name, variable)
        and not {"flag_values", "flag_masks"} & variable.attrs.keys()
        and kind_of(name, variable.attrs) not in ("lat", "lon")
        and kind_of("", variable.attrs) != "time"
    )


def find_fields(source: Source, names: Sequence[str], space: Space, vertical: Any) -> list[Field]:
    """Return some variables with all their coordinates, and add their directions to `space`."""
    search = _FieldSearch(source, names, space, vertical)
    fields = [search.field(name) for name in names]
    for field in fields:  # These may take the ground from the others' levels.
        if field.level_dim is None:
            field.levels = search.levels.of_surface(field.name, _sizes(field))
            continue
        for other in fields:
            if other.levels and not field.levels and other.level_dim == field.level_dim:
                borrow_levels(field, other)
    search.levels.finish()
    return fields


def add_flat_levels(field: Field, space: Space) -> None:
    """Give a field the depth, height or pressure that its own vertical axis states."""
    if (axis := field.level_axis) is not None:
        direction = space.directions[axis.directions[0]]
        if (quantity := direction.quantity) is not None and quantity not in field.levels:
            values = direction.to_quantity(field.sparse_nodes[direction.name])
            field.levels[quantity] = Levels(quantity, values, OWN_AXIS)


class _FieldSearch:
    def __init__(self, source: Source, names: Sequence[str], space: Space, vertical: Any) -> None:
        self.source, self.member, self.space = source, source.member, space
        self.kinds = {
            name: kind_of(name, variable.attrs)
            for name, variable in source.variables.items()
            if name not in names and variable.dtype.kind in "fiu"
        }
        # FVCOM's siglay has the name of its dimension, but a value for each cell.
        self._not_axes = {k for k, x in source.variables.items() if k in x.dims and x.ndim > 1}
        self.planes = HorizontalSearch(source, self.kinds, space)
        self.levels = LevelSearch(source, vertical)

    def field(self, name: str) -> Field:
        variable, plane = self.source.variables[name], self.planes.plane(name)
        dims, locators = tuple(map(str, variable.dims)), list(plane.locators)
        covered = {dim for locator in locators for dim in locator.dims}
        axes = {dim: self._along(dim) for dim in dims if dim not in covered}
        coords = {
            key: (tuple(map(str, found.dims)), found.to_numpy(), dict(found.attrs))
            for key in (*dims, *plane.names, *axes.values())
            if (found := self.source.variables.get(key)) is not None and key not in self._not_axes
        }
        field = Field(name, dims, variable.shape, locators, coords, dict(variable.attrs))
        field.plane, field.level_dim = plane.description, self._level_dim(axes, bool(locators))
        is_index = False
        if field.level_dim is not None:
            is_index = self._find_levels(field, field.level_dim, axes[field.level_dim])
        for dim, axis in axes.items():
            taken = [direction for locator in locators for direction in locator.directions]
            locators += self._axis(dim, axis, taken, is_index and dim == field.level_dim)
        lat, lon = (
            next((c for c in locators if c.directions == (k,)), None) for k in ("lat", "lon")
        )
        if isinstance(lat, Axis) and isinstance(lon, Axis) and lon.wraps:
            globe = Globe(lat, lon, is_vector_component(name, variable.attrs))
            field.locators = [globe, *(each for each in locators if each not in (lat, lon))]
        add_flat_levels(field, self.space)
        if not field.levels and _sizes(field).get(str(field.level_dim)) == 1:
            field.level_dim = None  # One level that lies nowhere is a surface.
        for quantity, levels in field.levels.items():
            if levels.ground is None:
                levels.ground = self.levels.ground(quantity, _sizes(field), field.level_dim)
        return field

    def _level_dim(self, axes: dict[str, str], has_plane: bool) -> str | None:
        """Return the dimension that is vertical, or else the only one left beside the plane."""
        kinds = {
            dim: kind_of(name, self.member[name].attrs)
            for dim, name in axes.items()
            if self.member[name].dtype.kind in "fiu"
            and (self.member.sizes[dim] > 1 or name in self.source.variables)
        }
        vertical = [dim for dim, kind in kinds.items() if kind in VERTICAL]
        if vertical:
            return max(vertical, key=self.member.sizes.__getitem__)
        others = [dim for dim in kinds if kinds[dim] is None and self.member.sizes[dim] > 1]
        return others[0] if len(others) == 1 and (has_plane or len(kinds) > 1) else None

    def _find_levels(self, field: Field, dim: str, axis: str) -> bool:
        """Set the levels that the axis does not state, and return whether they overrule it."""
        given, lat = self.member[axis], np.array(45.0)
        flat = measured_by(axis, given.to_numpy(), given.attrs)[0]
        if not given.attrs.get("units"):
            flat = None  # It may only count the levels.
        for locator in field.locators:
            if "lat" in locator.directions:
                lat = Field("", field.dims, field.shape, [locator], {}).sparse_nodes["lat"]
        field.levels = dict(self.levels.of_column(_sizes(field), dim, flat, lat))
        field.obstacle = self.levels.obstacles.get(dim)
        overruled = {*field.levels, *(["height"] if "depth" in field.levels else [])}
        return bool(field.obstacle or {kind_of(axis, given.attrs), flat} & overruled)

    def _along(self, dim: str) -> str:
        """Return the variable that gives the values along a dimension, or the dimension's name."""
        if self.kinds.get(dim) is not None:
            return dim
        known = self.planes.candidates(("lat", "lon", "x", "y", *VERTICAL), (dim,))
        ordered = (
            name
            for name in known
            if self.member[name].ndim
            and (name in self.member.coords or kind_of(name, {}))
            and abs(np.sign(np.diff(self.member[name])).sum()) == self.member.sizes[dim] - 1
        )
        return next(ordered, dim)

    def _axis(self, dim: str, name: str, taken: list[str], is_index: bool) -> list[Locator]:
        """Return the axis that the variable `name` gives, unless it has nothing to place."""
        given = self.member[name]
        values = np.arange(self.member.sizes[dim]) if name in self._not_axes else given.to_numpy()
        attrs = given.attrs
        if name not in self.source.variables and dim.endswith("_stag"):  # As WRF has it.
            values = values - 0.5
        placed = name in self.source.variables and values.dtype.kind in "fiu"
        if len(values) == 1 and (not placed or kind_of(name, attrs) == "time"):
            return []
        if is_index or (name in UNITS and kind_of(name, attrs) == "level"):
            name = "level" if name in UNITS else name  # Those names are for the true positions.
            attrs = {"standard_name": "model_level_number"}
        direction = self.space.add(name, values, attrs, taken)
        numbers = values if values.dtype.kind in "fiu" else direction.numbers(values)
        return [Axis.along(dim, direction, np.atleast_1d(numbers))]


def _sizes(field: Field) -> dict[str, int]:
    return dict(zip(field.dims, field.shape, strict=True))
