"""Finding, in an xarray Dataset, the members, the variables and what places each of them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ensf_lr.errors import InputError
from ensf_lr.geometry.axes import Axis, Globe, Locator
from ensf_lr.geometry.curvilinear import Curvilinear
from ensf_lr.geometry.field import Field
from ensf_lr.geometry.scattered import Scattered
from ensf_lr.geometry.space import Space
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
            raise InputError(f"member_dim is {given!r}, but the dimensions are {', '.join(dims)}")
        return str(given)
    found = [dim for dim in dims if is_member_dim(dim, dataset[dim].attrs)]
    if len(found) == 1:
        return found[0]
    kinds = {dim: kind_of(dim, dataset[dim].attrs) for dim in dims if dataset.sizes[dim] > 1}
    suspects = found or [dim for odd in ("time", None) for dim in kinds if kinds[dim] == odd]
    if suspects:
        raise InputError(
            f"cannot tell which of the dimensions {', '.join(dims)} counts the members; "
            f"name it, as in member_dim={suspects[0]}"
        )
    return None


def find_variables(dataset: "xr.Dataset", member_dim: str | None, given: Any) -> list[str]:
    """Return the names that are `given`, checked; by default, all the fields of real numbers."""
    fields = [str(name) for name in dataset.data_vars if _is_field(dataset, name, member_dim)]
    if given is None:
        if not fields:
            along = f" along {member_dim}" if member_dim else ""
            raise InputError(f"there is no variable of real numbers{along}; list some in variables")
        return fields
    names = list(given) if isinstance(given, Sequence) and not isinstance(given, str) else [given]
    if not names or len(set(map(str, names))) < len(names):
        raise InputError(f"variables must list at least one name, and each once; got {given!r}")
    for name in names:
        if not isinstance(name, str) or name not in dataset.data_vars:
            raise InputError(f"unknown variable {name!r}; the ensemble has {', '.join(fields)}")
        if member_dim is not None and member_dim not in dataset[name].dims:
            raise InputError(f"the variable {name} does not have the dimension {member_dim}")
        if dataset[name].dtype.kind not in "fiu":
            raise InputError(f"the variable {name} does not hold numbers")
    return names


def _is_field(dataset: "xr.Dataset", name: Any, member_dim: str | None) -> bool:
    variable = dataset.variables[name]
    serving = {
        word
        for other in dataset.variables.values()
        for key in ("bounds", "climatology", "coordinates")
        for word in str({**other.encoding, **other.attrs}.get(key, "")).split()
    }
    return (
        variable.dtype.kind == "f"
        and variable.size > 0
        and (member_dim is None or member_dim in variable.dims)
        and name not in serving
        and not {"flag_values", "flag_masks"} & variable.attrs.keys()
        and kind_of(name, variable.attrs) not in ("lat", "lon")
        and kind_of("", variable.attrs) != "time"
    )


class Survey:
    """Builds the fields of a dataset that holds one member. Fields share what they can."""

    def __init__(self, member: "xr.Dataset", names: Sequence[str], space: Space) -> None:
        self.member, self.space = member, space
        self.kinds = {
            str(name): kind_of(name, variable.attrs)
            for name, variable in member.variables.items()
            if name not in names and variable.dtype.kind in "fiu"
        }
        self._meshes: dict[tuple[str, ...], list[Locator]] = {}

    def field(self, name: str) -> Field:
        variable = self.member.variables[name]
        dims = tuple(map(str, variable.dims))
        used = self._horizontal(name)
        if tuple(used) not in self._meshes:
            self._meshes[tuple(used)] = self._mesh(used)
        locators = list(self._meshes[tuple(used)])
        for dim in dims:
            if not any(dim in locator.dims for locator in locators):
                source = self._along(dim)
                used = [*used, source]
                locators += self._axis(dim, source, [d for c in locators for d in c.directions])
        lat, lon = (
            next((c for c in locators if c.directions == (k,)), None) for k in ("lat", "lon")
        )
        if isinstance(lat, Axis) and isinstance(lon, Axis) and lon.wraps:
            globe = Globe(lat, lon, is_vector_component(name, variable.attrs))
            locators = [globe, *(each for each in locators if each not in (lat, lon))]
        coords = {
            key: (tuple(map(str, found.dims)), found.to_numpy(), dict(found.attrs))
            for key in (*dims, *used)
            if (found := self.member.variables.get(key)) is not None
        }
        return Field(name, dims, variable.shape, locators, coords, dict(variable.attrs))

    def _candidates(self, kinds: Sequence[str], dims: Sequence[Any]) -> list[str]:
        return [
            name
            for name, kind in self.kinds.items()
            if kind in kinds and set(self.member.variables[name].dims) <= set(dims)
        ]

    def _horizontal(self, name: str) -> list[str]:
        """Return the variables that give a field's latitude and longitude, or else its x and y."""
        variable = self.member.variables[name]
        listed = str({**variable.encoding, **variable.attrs}.get("coordinates", "")).split()

        def merit(key: str) -> tuple[Any, ...]:
            found = self.member.variables[key]
            return found.ndim > 0, key in listed, found.ndim, key in self.member.coords

        for kinds in (("lat", "lon"), ("x", "y")):
            options = [self._candidates([kind], variable.dims) for kind in kinds]
            pair = [max(names, key=merit) for names in options if names]
            # A scalar latitude says where a box or a column stands, and places nothing in it.
            if len(pair) == 2 and any(self.member.variables[key].ndim for key in pair):
                return pair
        return []

    def _mesh(self, names: list[str]) -> list[Locator]:
        if not names:
            return []
        pair = [self.member.variables[name].to_base_variable().compute() for name in names]
        sphere = self.kinds[names[0]] == "lat"
        first, second = (_degrees(part) if sphere else part for part in map(_varying, pair))
        if sphere and (abs(first) > 90.001).any():
            raise InputError(f"the latitude {names[0]} goes beyond ±90°")
        directions = tuple(
            self.space.add(name, part.to_numpy(), part.attrs, ()).name
            for name, part in zip(names, pair, strict=True)
        )
        dims = tuple(dict.fromkeys(map(str, first.dims + second.dims)))
        if max(first.ndim, second.ndim) <= 1 and len(dims) == first.ndim + second.ndim:
            return [
                self._line(str(part.dims[0]) if part.ndim else name, direction, part.to_numpy())
                for name, direction, part in zip(names, directions, (first, second), strict=True)
            ]
        if len(dims) > 2:
            raise InputError(f"{' and '.join(names)} vary along {', '.join(dims)}; 2 is the most")
        sizes = {dim: self.member.sizes[dim] for dim in dims}
        nodes = np.stack([part.set_dims(sizes).to_numpy() for part in (first, second)], axis=-1)
        if len(dims) == 2:
            return [Curvilinear(dims, directions, nodes.astype(float), sphere)]
        # Where places repeat, a vertical coordinate beside them tells the points apart.
        third = [key for key in self._candidates(VERTICAL, dims) if self.member[key].ndim]
        if third and len(np.unique(nodes, axis=0)) < len(nodes):
            levels = self.member[third[0]]
            directions += (self.space.add(third[0], levels.to_numpy(), levels.attrs, ()).name,)
            nodes = np.column_stack([nodes, levels])
        return [Scattered(dims, directions, nodes.astype(float), sphere)]

    def _along(self, dim: str) -> str:
        """Return the variable that gives the values along a dimension, or the dimension's name."""
        if self.kinds.get(dim) is not None:
            return dim
        known = self._candidates(("lat", "lon", "x", "y", *VERTICAL), [dim])
        ordered = (
            name
            for name in known
            if self.member[name].ndim
            and (name in self.member.coords or kind_of(name, {}))
            and abs(np.sign(np.diff(self.member[name])).sum()) == self.member.sizes[dim] - 1
        )
        return next(ordered, dim)

    def _axis(self, dim: str, source: str, taken: list[str]) -> list[Locator]:
        given = self.member[source]
        values = given.to_numpy()
        if source not in self.member.variables and dim.endswith("_stag"):  # As WRF has it.
            values = values - 0.5
        placed = source in self.member.variables and values.dtype.kind in "fiu"
        if len(values) == 1 and (not placed or kind_of(source, given.attrs) == "time"):
            return []
        direction = self.space.add(source, values, given.attrs, taken)
        numbers = values if values.dtype.kind in "fiu" else direction.numbers(values)
        return [self._line(dim, direction.name, numbers)]

    def _line(self, dim: str, direction: str, values: np.ndarray) -> Axis:
        return Axis.along(dim, self.space.directions[direction], np.atleast_1d(values))


def _varying(coordinate: "xr.Variable") -> "xr.Variable":
    """Drop the dimensions along which a coordinate is constant, as in a meshgrid."""
    for dim in coordinate.dims:
        first = coordinate.isel({dim: 0})
        if (coordinate == first).all():
            coordinate = first
    return coordinate


def _degrees(angle: "xr.Variable") -> "xr.Variable":
    in_radians = str(angle.attrs.get("units", "")).lower().startswith("rad")
    return angle.copy(data=np.degrees(angle.to_numpy())) if in_radians else angle
