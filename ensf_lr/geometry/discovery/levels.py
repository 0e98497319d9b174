"""Finding the true vertical positions of a dataset's variables."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from ensf_lr.errors import InputError, option
from ensf_lr.geometry import units
from ensf_lr.geometry.charts import embedded
from ensf_lr.geometry.discovery import models
from ensf_lr.geometry.discovery.formula_terms import VARYING_TERMS, Formula, decoded, find_formula
from ensf_lr.geometry.discovery.models import Sum
from ensf_lr.geometry.discovery.source import Source, attribute, restaggered, spread
from ensf_lr.geometry.field import Field
from ensf_lr.geometry.vertical import SCALE_HEIGHT, UNITS, Levels, depth_of, on_scale
from ensf_lr.geometry.vocabulary import LARGEST_HECTOPASCALS, is_sea_pressure, kind_of

if TYPE_CHECKING:
    import xarray as xr

_QUANTITIES = {
    **dict.fromkeys(("air_pressure", "sea_water_pressure"), "pressure"),
    **dict.fromkeys(("altitude", "height", "geopotential", "geopotential_height"), "height"),
    **dict.fromkeys(("height_above_mean_sea_level", "height_above_geopotential_datum"), "height"),
    **dict.fromkeys(("depth", "depth_below_geoid"), "depth"),
}
_GROUND = {
    "height": ("surface_altitude", "surface_geopotential"),
    "pressure": ("surface_air_pressure",),
}
_SEA_SURFACE = re.compile(
    r"sea_surface_(\w*temperature\w*|salinity|density)|surface_(?!geostrophic)\w+_sea_water_\w+"
)
_AT_THE_GROUND = ("surface_temperature", "surface_specific_humidity")
_FLOAT32_FROM = 2**20  # cells

Sizes = Mapping[str, int]


class LevelSearch:
    """Finds each variable's `Levels`. Variables on the same dimensions share them.

    Args:
        given: `Grid`'s argument `vertical`.

    Attributes:
        obstacles: Why the formula along a dimension could not be used.
    """

    def __init__(self, source: Source, given: Any) -> None:
        self.source, self._given = source, _checked(source, given)
        self.obstacles: dict[str, str] = {}
        self._unused = {each.terms[0] for each in self._given}
        self._found: dict[Any, dict[str, Levels]] = {}
        self._lowest: list[tuple[str, xr.Variable]] = []

    def of_column(self, sizes: Sizes, dim: str, flat: str | None, lat: Any) -> dict[str, Levels]:
        """Return the positions of the levels along `dim`, by quantity.

        Args:
            flat: The quantity that the dimension's own axis states. Only a formula or the user
                overrules that.
            lat: The cells' latitudes, for the depth of a sea pressure.
        """
        if (key := (*sizes.items(), dim)) in self._found:
            return self._found[key]
        found = self._found[key] = {}
        for each in self._given:
            if self._add(found, each, sizes, dim, lat):
                self._unused.discard(each.terms[0])
        formula = find_formula(self.source, sizes, dim)
        if formula is not None and formula.quantity not in found:
            try:
                found[formula.quantity] = self._of_formula(formula, sizes, dim)
            except InputError as error:
                self.obstacles[dim] = str(error)
        for each in (*models.LEVELS, *self._conventional(dim)):
            if each.quantity != flat or is_sea_pressure(self._attrs(each.terms[0])):
                self._add(found, each, sizes, dim, lat, flat)
        # CF's height counts from the ground. An axis of that very name keeps its own meaning.
        is_above_ground = dim != flat == self._attrs(dim).get("standard_name") == "height"
        if is_above_ground and self.ground("height", sizes, dim) is not None:
            self._add(found, Sum("height", (dim,)), sizes, dim, lat)
        if not found:
            found |= self._of_thickness(sizes, dim, flat)
        for quantity in found.keys() - {"depth"}:
            levels = found[quantity]
            if levels.ground is None:
                levels.ground = self.ground(quantity, sizes, dim)
            nearest = np.fmin if quantity == "height" else np.fmax
            lowest = nearest.reduce(levels.values, [*sizes].index(dim), keepdims=True)
            self._lowest.append((quantity, _variable(sizes, lowest)))
        return found

    def of_surface(self, name: str, sizes: Sizes) -> dict[str, Levels]:
        """Return the position of a variable without levels, if anything states one."""
        variable, everywhere = self.source.variables[name], (1,) * len(sizes)
        standard = attribute(variable, "standard_name")
        if re.search(r"sea_level|sea_surface_(height|elevation)|surface_air_pressure", standard):
            return {}
        stated = self._scalar_coordinate(variable)
        if stated is None and _SEA_SURFACE.fullmatch(standard):
            where = "the sea surface"
            return {q: Levels(q, np.zeros(everywhere), where) for q in ("depth", "height")}
        if stated is None and standard in _AT_THE_GROUND:
            stated = "above ground", 0.0
        if name in models.ABOVE_GROUND and any(dim.startswith("west_east") for dim in sizes):
            stated = "above ground", models.ABOVE_GROUND[name]
        if stated is None:
            return {}
        quantity, value = stated
        if quantity != "above ground":
            values = on_scale(quantity, np.full(everywhere, value))
            return {
                quantity: Levels(quantity, values, f"{value:g} {UNITS[quantity]} of {quantity}")
            }
        origin = f"{value:g} m above the ground"
        found = {"height": Levels("height", np.full(everywhere, value), origin)}
        for quantity, rise in (("height", value), ("pressure", -value / SCALE_HEIGHT)):
            lowest = (restaggered(x, sizes) for q, x in self._lowest if q == quantity)
            others = (spread(x, tuple(sizes)) for x in lowest if x is not None)
            ground = self.ground(quantity, sizes)
            if (ground := next(others, None) if ground is None else ground) is not None:
                found[quantity] = Levels(quantity, ground + rise, origin)
        return found

    def ground(self, quantity: str, sizes: Sizes, dim: str | None = None) -> np.ndarray | None:
        """Return the height or the pressure of the ground, if the dataset has it."""
        plane = {name: size for name, size in sizes.items() if name != dim}
        standard = self.source.with_standard_name(*_GROUND.get(quantity, ()))
        for each in (*(Sum(quantity, (name,)) for name in standard), *models.GROUND):
            if each.quantity == quantity and (total := self._sum(each, plane)) is not None:
                return on_scale(quantity, spread(total, tuple(sizes)))
        return None

    def finish(self) -> None:
        for name in sorted(self._unused):
            dims = ", ".join(map(str, self.source.variables[name].dims))
            raise InputError(
                f"{option('data.vertical')} names {name}({dims}), which does not lie on the levels "
                "of any variable that is analysed"
            )

    def _conventional(self, dim: str) -> Iterator[Sum]:
        """Yield the variables that CF's attributes mark as a depth, a height or a pressure."""
        variables = self.source.variables
        listed = {name for x in variables.values() for name in attribute(x, "coordinates").split()}
        for name, variable in variables.items():
            quantity = _QUANTITIES.get(attribute(variable, "standard_name"))
            is_coordinate = name in listed or name in self.source.member.coords
            if (is_coordinate or name in (*UNITS, "pres")) and attribute(variable, "units"):
                quantity = quantity or kind_of(name, variable.attrs)
            if variable.ndim == 1 and dim not in variable.dims:
                continue
            if quantity in UNITS and (name != dim or is_sea_pressure(variable.attrs)):
                yield Sum(quantity, (name,))

    def _add(
        self,
        found: dict[str, Levels],
        each: Sum,
        sizes: Sizes,
        dim: str,
        lat: Any,
        flat: str | None = None,
    ) -> bool:
        """Add the levels that some variables give, if they fit and their quantity is new."""
        quantity, attrs = each.quantity, self._attrs(each.terms[0])
        if quantity in found or (total := self._sum(each, sizes, dim)) is None:
            return False
        values = spread(total, tuple(sizes))
        if quantity == "pressure" and is_sea_pressure(attrs):
            quantity, values = "depth", depth_of(values, lat)
        elif quantity != "pressure" and np.nanmean(values) < 0:  # The z of an ocean points up.
            quantity, values = "depth", -values
        elif attrs.get("standard_name") == "height" and np.size(values) == sizes[dim]:
            ground = self.ground("height", sizes, dim)
            values = values if ground is None else values + ground  # CF's is above the ground.
        if quantity in found or quantity == flat:
            return False
        found[quantity] = Levels(quantity, on_scale(quantity, values), " + ".join(each.terms))
        return True

    def _sum(self, each: Sum, sizes: Sizes, dim: str | None = None) -> "xr.Variable | None":
        """Return a sum of variables on these dimensions, which must vary along `dim` if given."""
        for name in each.terms:
            if (variable := self.source.variables.get(name)) is None:
                return None
            shape = _variable(variable.sizes, np.broadcast_to(np.int8(0), variable.shape))
            moved = restaggered(shape, sizes) if variable.dtype.kind in "fiu" else None
            if moved is None or (dim is not None and dim not in moved.dims):
                return None
        unit = UNITS[each.quantity] if abs(each.factor) == 1 else None
        terms: list[Any] = [self._term(name, sizes, unit) for name in each.terms]
        if any(term is None for term in terms):
            return None
        total = sum(terms[1:], terms[0]) * each.factor
        return restaggered(total, sizes, [dim] if dim else ())

    def _term(self, name: str, sizes: Sizes, unit: str | None, varying: bool = True) -> Any:
        """Return a variable in `unit`, or None if it states an unlike one."""
        variable = self.source.variables[name]
        varying = varying and name not in self.source.member.coords
        variable = self.source.mean(name) if varying else variable.to_base_variable().compute()
        stated, scale = units.spelled(attribute(variable, "units")), 1.0
        if unit is not None and stated:
            potential = units.factor(stated, "m2 s-2") if unit == "m" else None
            found = potential / models.GRAVITY if potential else units.factor(stated, unit)
            if found is None:
                return None
            scale = found
        elif unit == "Pa" and 0 < variable.max() < LARGEST_HECTOPASCALS and varying:
            scale = 100.0
        is_large = math.prod(sizes.values()) >= _FLOAT32_FROM
        return variable.astype(np.float32 if is_large else float) * scale

    def _of_formula(self, formula: Formula, sizes: Sizes, dim: str) -> Levels:
        terms: dict[str, Any] = {}
        unit = UNITS[formula.quantity]
        for term, name in formula.terms.items():
            if not isinstance(name, str):
                values = np.squeeze(name).astype(np.float32 if np.ndim(name) else float)
                variable: Any = _variable({dim: values.size} if values.ndim else {}, values)
            elif name == models.LOG_SURFACE_PRESSURE:
                variable = np.exp(self._term(name, sizes, None))
            elif name in self.source.variables:
                measured = units.factor(self._attrs(name).get("units"), unit) or term == "ps"
                variable = self._term(
                    name, sizes, unit if measured else None, term in VARYING_TERMS
                )
            elif term == "eta":
                continue  # The sea at rest is good to a few parts in a thousand.
            elif term == "p0":
                variable = _variable({}, np.array(models.REFERENCE_PRESSURE))
            else:
                raise InputError(f"{name}, a term of the levels along {dim}, is missing")
            moved = None if variable is None else restaggered(variable, sizes)
            if moved is None or any(sizes[str(d)] != n for d, n in moved.sizes.items()):
                raise InputError(f"the term {term} does not fit the levels along {dim}")
            terms[term] = moved.fillna(0) if term == "eta" else moved
        quantity, dims = formula.quantity, tuple(sizes)
        values = on_scale(quantity, spread(decoded(formula.name, terms, dim), dims))
        ground = terms.get("ps", terms.get("orog", terms.get("zsurf1")))
        if "zsurf2" in terms:
            ground = ground + terms["zsurf2"]
        below = None if ground is None else on_scale(quantity, spread(ground, dims))
        return Levels(quantity, values, formula.name, below)

    def _of_thickness(self, sizes: Sizes, dim: str, flat: str | None) -> dict[str, Levels]:
        """Place the layers of an ocean, from the top down, by their thicknesses."""
        conventional = () if flat else self.source.with_standard_name("cell_thickness")
        for name in (*conventional, models.THICKNESS.get(dim, "")):
            if name not in self.source.variables or dim not in self.source.variables[name].dims:
                continue
            if (total := self._sum(Sum("depth", (name,)), sizes, dim)) is not None:
                layers = spread(total, tuple(sizes))
                centres = np.nancumsum(layers, [*sizes].index(dim)) - layers / 2
                return {"depth": Levels("depth", centres, f"the thicknesses {name}")}
        return {}

    def _scalar_coordinate(self, variable: "xr.Variable") -> tuple[str, float] | None:
        """Return the quantity of a field's scalar coordinate, and its value in m or Pa."""
        variables, stated = self.source.variables, []
        names = attribute(variable, "coordinates").split()
        if not any(attribute(other, "coordinates") for other in variables.values()):
            names = list(map(str, self.source.member.coords))
        for name in names:
            scalar = variables.get(name)
            if scalar is None or scalar.ndim or scalar.dtype.kind not in "fiu":
                continue
            if (quantity := kind_of(name, scalar.attrs)) in UNITS:
                unit = attribute(scalar, "units") or ("" if quantity == "pressure" else "m")
                if (scale := units.factor(unit, UNITS[quantity])) is not None:
                    value = scale * float(scalar)
                    if quantity == "depth" or value < 0:
                        quantity, value = "depth", abs(value)
                    elif quantity == "height" and scalar.attrs.get("standard_name") != "altitude":
                        quantity = "above ground"
                    stated.append((quantity, value))
        return stated[0] if len(stated) == 1 else None

    def _attrs(self, name: str) -> Mapping[str, Any]:
        return self.source.variables[name].attrs if name in self.source.variables else {}


def borrow_levels(field: Field, other: Field) -> None:
    """Give a field on a mesh's edges or faces the mean levels of the two nearest of `other`'s."""
    planes = [[x for x in each.locators if len(x.directions) == 2] for each in (field, other)]
    if any(len(found) != 1 or len(found[0].dims) != 1 for found in planes):
        return
    (own,), (given,) = planes
    sphere = "lat" in own.directions
    targets, nodes = (embedded(np.stack(x.nodes(), -1), sphere) for x in (own, given))
    if own.directions != given.directions or not np.isfinite(np.vstack([targets, nodes])).all():
        return
    nearest = scipy.spatial.KDTree(nodes).query(targets, [1, min(2, len(nodes))])[1]
    dims = [own.dims[0] if dim == given.dims[0] else dim for dim in other.dims]
    axis = dims.index(own.dims[0])

    def moved(values: Any) -> Any:
        if values is None:
            return None
        first, second = (values.take(index, axis, mode="clip") for index in nearest.T)
        return spread(_variable(dict.fromkeys(dims, 0), (first + second) / 2), field.dims)

    if set(dims) == set(field.dims):
        for quantity, levels in other.levels.items():
            source, field.obstacle = f"that of {other.name}", None
            field.levels[quantity] = Levels(
                quantity, moved(levels.values), source, moved(levels.ground)
            )


def _variable(sizes: Mapping[Any, int], values: np.ndarray) -> "xr.Variable":
    import xarray as xr

    return xr.Variable(tuple(sizes), values)


def _checked(source: Source, given: Any) -> list[Sum]:
    """Return the variables that the user names, each with its quantity."""
    key, found = option("data.vertical"), []
    if isinstance(given, Mapping):
        pairs = [(quantity, name) for quantity, name in given.items() if name is not None]
    else:
        several = isinstance(given, Sequence) and not isinstance(given, str)
        pairs = [(None, name) for name in (given if several else [given]) if name is not None]
    for quantity, name in pairs:
        if quantity not in (None, *UNITS):
            raise InputError(
                f"{key} maps depth, height or pressure to a variable; got {quantity!r}"
            )
        if not isinstance(name, str) or name not in source.variables:
            raise InputError(
                f"{key} names {name!r}, which the ensemble lacks; {option('data.grid')} may name "
                "another file that has it"
            )
        variable = source.variables[name]
        unit = attribute(variable, "units")
        words = f"{name} {attribute(variable, 'long_name')}".lower()
        hints = (
            quantity,
            _QUANTITIES.get(attribute(variable, "standard_name")),
            kind_of(name, variable.attrs),
            *(each for each in UNITS if each[:4] in words),
            "height" if "alt" in words or units.factor(unit, "m2 s-2") else None,
        )
        if (quantity := next((hint for hint in hints if hint in UNITS), None)) is None:
            raise InputError(
                f"cannot tell whether {name} is a depth, a height or a pressure; say so, as in "
                f"{key}={{depth: {name}}}"
            )
        fitting = (UNITS[quantity], "m2 s-2") if quantity == "height" else (UNITS[quantity],)
        if units.spelled(unit) and not any(units.factor(unit, each) for each in fitting):
            raise InputError(f"{key} takes {name} as a {quantity}, but its unit is {unit}")
        found.append(Sum(quantity, (name,)))
    return found
