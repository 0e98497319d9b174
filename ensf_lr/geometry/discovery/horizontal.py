"""Finding the horizontal coordinates of a dataset's variables."""

import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ensf_lr.errors import InputError, InputNote, option
from ensf_lr.geometry import charts
from ensf_lr.geometry.axes import Axis, Locator
from ensf_lr.geometry.cells import Curvilinear, Faces, Mesh, Scattered
from ensf_lr.geometry.charts import ROTATED, Projection
from ensf_lr.geometry.discovery import models
from ensf_lr.geometry.discovery.source import Source, attribute, restaggered
from ensf_lr.geometry.space import Space
from ensf_lr.geometry.vocabulary import VERTICAL, kind_of

if TYPE_CHECKING:
    import xarray as xr

_PAIRS = ("lat", "lon"), ("x", "y")


class Plane(NamedTuple):
    """A variable's horizontal grid: its locators, the coordinates read, and what it is in words."""

    locators: list[Locator]
    names: list[str]
    description: str


class HorizontalSearch:
    """Finds each variable's `Plane`. Variables with the same coordinates share one.

    Args:
        kinds: The `kind_of` each variable that may serve as a coordinate.
    """

    def __init__(self, source: Source, kinds: Mapping[str, str | None], space: Space) -> None:
        self.source, self.kinds, self.space = source, dict(kinds), space
        self.kinds |= {name: axis for name in kinds if (axis := self._rotated_axis(name))}
        self._planes: dict[tuple[str, ...], Plane] = {}

    def plane(self, name: str) -> Plane:
        variable = self.source.variables[name]
        pair, mapping = self._pair(variable), self._grid_mapping(variable)
        dims = tuple(map(str, variable.dims))
        key = (*pair, mapping) if pair else dims
        if key not in self._planes:
            plane = self._on_mesh(variable, pair)
            if plane is None and not self._is_usable(pair):
                plane = self._staggered(name, pair)
                if pair and self.kinds[pair[0]] == "lat":
                    pair = self._pair(variable, [("x", "y")])  # An idealized run.
            self._planes[key] = plane or self._from_pair(pair, mapping)
        return self._planes[key]

    def candidates(self, kinds: tuple[str, ...], dims: tuple) -> list[str]:
        """Return the variables of some kinds that lie on no other dimensions than these."""
        return [
            name
            for name, kind in self.kinds.items()
            if kind in kinds and set(self.source.variables[name].dims) <= set(dims)
        ]

    def _pair(self, variable: "xr.Variable", wanted: Sequence[tuple] = _PAIRS) -> list[str]:
        """Return the variables that give a field's latitude and longitude, or else its x and y."""
        listed = attribute(variable, "coordinates").split()

        def merit(key: str) -> tuple[int, ...]:
            found = self.source.variables[key]
            return found.ndim > 0, key in listed, found.ndim, key in self.source.member.coords

        for kinds in wanted:
            options = [self.candidates((kind,), variable.dims) for kind in kinds]
            pair = [max(names, key=merit) for names in options if names]
            # A scalar latitude says where a box or a column stands, and places nothing in it.
            if len(pair) == 2 and any(self.source.variables[key].ndim for key in pair):
                return pair
        return []

    def _grid_mapping(self, variable: "xr.Variable") -> str:
        """Return the name of a field's `grid_mapping`, or else of the dataset's only one, or ""."""
        variables = self.source.variables
        if (stated := attribute(variable, "grid_mapping").split(":")[0]) in variables:
            return stated
        found = [k for k, x in variables.items() if {"grid_mapping_name", "crs_wkt"} & {*x.attrs}]
        return found[0] if len(found) == 1 else ""

    def _rotated_axis(self, name: str) -> str | None:
        """Return "x" or "y" for an axis about a rotated pole, even if its name is geographic."""
        variables, axis = self.source.variables, self.source.variables[name]
        usual = re.fullmatch(models.ROTATED_AXIS, name)
        kind = usual[1] if usual else self.kinds[name]
        if axis.dims != (name,) or kind not in ("lat", "lon"):
            return None
        standard = attribute(axis, "standard_name")
        if not (usual or standard[:5] == "grid_" or "rotated" in attribute(axis, "long_name")):
            stated = {attribute(x, "grid_mapping") for x in variables.values() if name in x.dims}
            poles = (
                k for k in stated & {*variables} if ROTATED in map(str, variables[k].attrs.values())
            )
            if (pole := next(poles, None)) is None:
                return None
            if standard == "latitude":
                message = f"{name} is taken as a rotated latitude, as the grid_mapping {pole} says"
                warnings.warn(message, InputNote, stacklevel=2)
        return "y" if kind == "lat" else "x"

    def _is_usable(self, pair: list[str]) -> bool:
        """Whether a pair is latitudes and longitudes that differ from cell to cell."""
        return bool(pair) and self.kinds[pair[0]] == "lat" and not self._is_blank(pair)

    def _is_blank(self, pair: list[str]) -> bool:
        parts = [self.source.variables[name] for name in pair]
        return not any(part.size == 1 or part.min() < part.max() for part in parts)

    def _staggered(self, name: str, pair: list[str]) -> Plane | None:
        """Place a field whose own coordinates are absent or blank between those of another."""
        import xarray as xr

        variables, own = self.source.variables, self.source.variables[name]
        sizes = {str(dim): size for dim, size in own.sizes.items()}
        others = (self._pair(variables[k]) for k, kind in self.kinds.items() if kind == "lat")
        usable = list(filter(self._is_usable, others))
        for names in usable:
            lat, lon = (self._degrees(names)[k].squeeze() for k in (0, 1))
            if lat.ndim != 2 or lat.dims != lon.dims:
                continue
            points = charts.embedded(np.stack([lat, lon], axis=-1).astype(float), True)
            moved = restaggered(xr.Variable((*lat.dims, ""), points), sizes | {"": 3}, sizes)
            if moved is not None:
                nodes = charts.from_embedded(moved.to_numpy(), True)
                dims = tuple(map(str, moved.dims[:2]))
                locator = Curvilinear(dims, self._directions(names), nodes, True)
                return Plane([locator], [], f"curvilinear, staggered from {', '.join(names)}")
        if usable and pair and self.kinds[pair[0]] == "lat":
            raise InputError(
                f"{' and '.join(pair)} are the same in every cell of {name}; {option('data.grid')} "
                "may name a file with its coordinates"
            )
        return None

    def _from_pair(self, names: list[str], mapping: str) -> Plane:
        if not names:
            return Plane([], [], "")
        variables, sphere = self.source.variables, self.kinds[names[0]] == "lat"
        attrs = variables[mapping].attrs if mapping else {}
        kind = attrs.get("grid_mapping_name")
        first, second = map(_varying, self._degrees(names))
        directions = self._directions(names)
        dims, listed = tuple(dict.fromkeys(map(str, first.dims + second.dims))), ", ".join(names)
        if not sphere and mapping and kind != "latitude_longitude":
            self._project(mapping, first)
            listed += f" of {kind or mapping}"
        if max(first.ndim, second.ndim) <= 1 and len(dims) == first.ndim + second.ndim:
            axes: list[Locator] = [
                self._axis(str(part.dims[0]) if part.ndim else name, direction, part)
                for name, direction, part in zip(names, directions, (first, second), strict=True)
            ]
            return Plane(axes, names, f"axes {listed}")
        if len(dims) > 2:
            raise InputError(f"{' and '.join(names)} vary along {', '.join(dims)}; 2 is the most")
        sizes = {dim: self.source.member.sizes[dim] for dim in dims}
        nodes = np.stack([part.set_dims(sizes) for part in (first, second)], axis=-1).astype(float)
        if len(dims) == 2:
            return Plane(
                [Curvilinear(dims, directions, nodes, sphere)], names, f"curvilinear {listed}"
            )
        # Where places repeat, a vertical coordinate beside them tells the points apart.
        third = [key for key in self.candidates(VERTICAL, dims) if variables[key].ndim]
        if third and len(np.unique(nodes, axis=0)) < len(nodes):
            levels = variables[third[0]]
            directions += (self.space.add(third[0], levels.to_numpy(), levels.attrs, ()).name,)
            nodes = np.column_stack([nodes, levels])
        return Plane([Scattered(dims, directions, nodes, sphere)], names, f"points {listed}")

    def _project(self, mapping: str, x: "xr.Variable") -> None:
        known = self.space.projection
        if known is not None and known.name != mapping:
            attrs = self.source.variables[mapping].attrs
            if str(sorted(attrs.items())) != str(sorted(known.attrs.items())):
                raise InputError(
                    f"the variables lie on two projections, {known.name} and {mapping}; choose "
                    f"those of one in {option('data.variables')}"
                )
        attrs, middle = self.source.variables[mapping].attrs, float(x.min() + x.max()) / 2
        self.space.projection = known or Projection(mapping, attrs, attribute(x, "units"), middle)

    def _axis(self, dim: str, direction: str, values: "xr.Variable") -> Axis:
        projection, numbers = self.space.projection, np.atleast_1d(values.to_numpy())
        if direction == "x" and projection and projection.kind == ROTATED:
            return Axis(dim, direction, numbers, 360.0, regional=True)
        return Axis.along(dim, self.space.directions[direction], numbers)

    def _directions(self, names: list[str]) -> tuple[str, ...]:
        found = []
        for name in names:
            given, kind = self.source.variables[name], str(self.kinds[name])
            attrs = given.attrs
            if kind in ("x", "y") and kind_of(name, attrs) != kind:
                attrs = {"axis": kind, "units": "degrees"}
            if kind in ("x", "y") and kind_of(name, {}) in ("lat", "lon") and name in given.dims:
                name, attrs = (
                    kind,
                    {"units": attrs.get("units", "")},
                )  # A point's lat is geographic.
            found.append(self.space.add(name, given.to_numpy(), attrs, ()).name)
        return tuple(found)

    def _degrees(self, names: list[str]) -> list["xr.Variable"]:
        """Read a pair of coordinates, and turn radians into degrees."""
        pair = [self.source.variables[name].to_base_variable().compute() for name in names]
        if self.kinds[names[0]] != "lat":
            return pair
        stated = [attribute(part, "units").lower() for part in pair]
        if not any(stated) and _look_like_radians(names, *pair):
            stated = ["radians"] * 2
            message = f"{' and '.join(names)} have no units, and are read as radians"
            warnings.warn(message, InputNote, stacklevel=2)
        pair = [
            part.copy(data=np.degrees(part.to_numpy())) if unit.startswith("rad") else part
            for part, unit in zip(pair, stated, strict=True)
        ]
        if (abs(pair[0]) > 90.001).any():
            raise InputError(f"the latitude {names[0]} goes beyond ±90°")
        return pair

    def _meshes(self, pair: list[str]) -> Iterator[tuple[str, list[str], str, int]]:
        """Yield each mesh's name, its nodes' coordinates, its faces, and their first index."""
        variables = self.source.variables
        for name, topology in variables.items():
            faces = attribute(topology, "face_node_connectivity")
            nodes = attribute(topology, "node_coordinates").split()
            if faces in variables:
                kinds = {self.kinds.get(node): node for node in nodes}
                for usual in _PAIRS:
                    if set(usual) <= kinds.keys():
                        start = int(variables[faces].attrs.get("start_index", 0))
                        yield name, [kinds[kind] for kind in usual], faces, start
                        break
        for faces, dim in models.TRIANGLES.items():
            on_nodes = pair and variables[pair[0]].dims == (dim,)
            if on_nodes and faces in variables and variables[faces].ndim == 2:
                yield faces, pair, faces, 1

    def _on_mesh(self, variable: "xr.Variable", pair: list[str]) -> Plane | None:
        """Place a field on the nodes or the faces of a UGRID mesh."""
        variables = self.source.variables
        for name, names, connectivity, start in self._meshes(pair):
            stated, table = attribute(variable, "mesh"), variables[connectivity]
            if stated in variables and stated != name:
                continue
            node_dim = str(variables[names[0]].dims[0])
            face_dim = attribute(variables[name], "face_dimension")
            if face_dim not in table.dims:
                face_dim = str(table.dims[name == connectivity and table.shape[0] == 3])
            if not {node_dim, face_dim} & set(variable.dims):
                continue
            nodes = np.stack(self._degrees(names), axis=-1).astype(float)
            faces = np.nan_to_num(table.transpose(face_dim, ...).to_numpy(), nan=-1).astype(int)
            faces, sphere = (faces - start).clip(-1), self.kinds[names[0]] == "lat"
            if faces.max() >= len(nodes) or faces.shape[1] < 3:
                raise InputError(
                    f"{connectivity} must list at least 3 of the {len(nodes):,} nodes for each "
                    f"face, counting from its start_index, {start}"
                )
            mesh = Mesh((node_dim,), self._directions(names), nodes, sphere, faces)
            if not sphere and (mapping := self._grid_mapping(variable)):
                self._project(mapping, variables[names[0]])
            if node_dim in variable.dims:
                return Plane([mesh], names, f"the nodes of the mesh {name}")
            used = (faces >= 0)[..., None]
            centres = (charts.embedded(nodes, sphere)[faces] * used).sum(1) / used.sum(1)
            on_faces = Faces((face_dim,), mesh, charts.from_embedded(centres, sphere))
            return Plane([on_faces], [], f"the faces of the mesh {name}")
        return None


def _varying(coordinate: "xr.Variable") -> "xr.Variable":
    """Drop the dimensions along which a coordinate is constant, as in a meshgrid."""
    for dim in coordinate.dims:
        first = coordinate.isel({dim: 0})
        if (coordinate == first).all():
            coordinate = first
    return coordinate


def _look_like_radians(names: list[str], lat: "xr.Variable", lon: "xr.Variable") -> bool:
    """Whether they could be radians, and either span the globe so or come from a known model."""
    if abs(lat).max() > np.pi / 2 + 1e-6 or abs(lon).max() > 2 * np.pi + 1e-6:
        return False
    spans = float(lat.max() - lat.min()) / np.pi, float(lon.max() - lon.min()) / (2 * np.pi)
    is_global = spans[0] > 0.85 and spans[1] > 0.96
    return is_global or bool(re.fullmatch(models.IN_RADIANS, names[0]))
