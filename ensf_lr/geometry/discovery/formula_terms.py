"""CF's parametric vertical coordinates: hybrid, sigma and s levels.

https://cfconventions.org/cf-conventions/cf-conventions.html#parametric-v-coord
"""

import re
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ensf_lr.errors import InputError
from ensf_lr.geometry import units
from ensf_lr.geometry.discovery import models
from ensf_lr.geometry.discovery.source import Source, attribute
from ensf_lr.runtime.extras import require

if TYPE_CHECKING:
    import xarray as xr

VARYING_TERMS = ("eta", "ps")  # The others are the same in all members.
_HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"
# cf_xarray refuses terms without these standard names, which few models write.
_STANDARD_NAMES = {
    "eta": "sea_surface_height_above_geoid",
    "depth": "sea_floor_depth_below_geoid",
    "zlev": "altitude",
    "orog": "surface_altitude",
    "ztop": "altitude_at_top_of_atmosphere_model",
}


class Formula(NamedTuple):
    """A standard name, and for each of its terms the name of a variable or else the values."""

    name: str
    terms: Mapping[str, Any]

    @property
    def quantity(self) -> str:
        if self.name.startswith("ocean"):
            return "depth"
        return "height" if re.search("height|sleve", self.name) else "pressure"


def terms_of(variable: Any) -> dict[str, str]:
    pairs = re.findall(r"(\w+)\s*:\s*(\S+)", attribute(variable, "formula_terms"))
    return {term.lower(): name for term, name in pairs}


def find_formula(source: Source, dims: Collection[str], dim: str) -> Formula | None:
    """Return the formula of the levels along `dim`: CF's, or else that of a model that omits it.

    Args:
        dims: All the dimensions of the variable that has these levels.
    """
    bounds = {attribute(variable, "bounds") for variable in source.variables.values()}
    stating = [x for name, x in source.variables.items() if dim in x.dims and name not in bounds]
    stated = None
    for variable in sorted(filter(terms_of, stating), key=lambda x: not set(x.dims) <= set(dims)):
        # CROCO and FVCOM write variants of the standard names.
        name = re.sub(r"/general|_at_\w+_location", "", attribute(variable, "standard_name"))
        formula = Formula(name, terms_of(variable))
        needed = {name for term, name in formula.terms.items() if term != "eta"}
        if name.startswith(("atmosphere_", "ocean_")) and needed <= source.variables.keys():
            return formula
        stated = stated or formula
    return _roms(source, dim) or _hybrid(source, dim) or stated


def _roms(source: Source, dim: str) -> Formula | None:
    if dim not in models.ROMS_LEVELS:
        return None
    attrs, terms = source.member.attrs, {}
    for term, names in (models.ROMS_LEVELS[dim] | models.ROMS_TERMS).items():
        given = [name for name in names if name in source.variables]
        terms[term] = [*given, *(attrs[name] for name in names if name in attrs), names[0]][0]
    if isinstance(terms["s"], str) and terms["s"] not in source.variables:
        count, centred = source.member.sizes[dim], dim == "s_rho"
        terms["s"] = (np.arange(count) + centred / 2) / (count - 1 + centred) - 1
    # Files from before there was a second transform do not name theirs.
    version = 2 if attrs.get("VertCoordType") == "NEW" else 1
    if dim in source.variables and attribute(source.variables[dim], "standard_name")[-2:] == "g2":
        version = 2
    version = np.ravel(source.variables.get("Vtransform", attrs.get("Vtransform", version)))[0]
    return Formula(f"ocean_s_coordinate_g{float(version):.0f}", terms)


def _hybrid(source: Source, dim: str) -> Formula | None:
    variables = source.variables
    attrs = variables[dim].attrs if dim in variables else {}
    pairs = (attrs.get("A_var"), attrs.get("B_var")), *models.HYBRID_LEVELS
    found = ([_coefficients(source, name, dim) for name in pair] for pair in pairs)
    a, b = next(((a, b) for a, b in found if a is not None and b is not None), (None, None))
    if a is None:
        return None
    usual = [ground.terms[0] for ground in models.GROUND if ground.quantity == "pressure"]
    names = attrs.get("PS_var"), *source.with_standard_name("surface_air_pressure"), *usual
    ps = next((name for name in (*names, models.LOG_SURFACE_PRESSURE) if name in variables), "PS")
    if a.max() > 1:  # A pressure, not a share of P0.
        return Formula(_HYBRID, {"ap": a, "b": b, "ps": ps})
    return Formula(_HYBRID, {"a": a, "b": b, "ps": ps, "p0": attrs.get("P0_var", "P0")})


def _coefficients(source: Source, name: Any, dim: str) -> Any:
    """Return a hybrid coefficient of each level, from a variable or a global attribute; or None."""
    variable, axis = source.variables.get(name), source.member[dim]
    values = np.squeeze(source.member.attrs.get(name, 0) if variable is None else variable.values)
    if values.ndim != 1:
        return None
    if variable is not None:
        values = values * (units.factor(attribute(variable, "units"), "Pa") or 1)
        if dim in variable.dims:
            return values
    # Coefficients on a dimension of their own may be left over from an interpolation.
    words = " ".join([dim, attribute(axis, "standard_name"), attribute(axis, "long_name")])
    if not re.search(models.HYBRID_AXIS, words):
        return None
    numbers = axis.to_numpy()
    at_faces, wanted_at_faces = name not in models.HYBRID_LEVELS[0], "interface" in words
    if at_faces != wanted_at_faces:
        values = (values[1:] + values[:-1]) / 2 if at_faces else values[:0]
    if len(values) > len(numbers) and np.isin(numbers, np.arange(len(values)) + 1).all():
        return values[numbers.astype(int) - 1]  # Some of the levels, by their numbers.
    return values if len(values) == len(numbers) else None


def decoded(name: str, terms: Mapping[str, "xr.Variable"], dim: str) -> "xr.Variable":
    """Return the pressure, the height or the depth below the surface, from terms in Pa and m."""
    import xarray as xr

    arrays = {
        term: xr.DataArray(values, attrs={"standard_name": _STANDARD_NAMES.get(term, "")})
        for term, values in terms.items()
    }
    # CF takes an omitted term as zero.
    zero = xr.DataArray(np.float32(0), attrs={"standard_name": _STANDARD_NAMES["eta"]})
    arrays = {"eta": zero, "ptop": zero} | arrays
    try:
        if "k_c" in arrays:
            count = np.arange(1, arrays["sigma"].sizes[dim] + 1)
            arrays["sigma"] = arrays["sigma"].assign_coords(k=(dim, count))
        if "nsigma" in arrays and arrays["sigma"].notnull().all():  # As before CF 1.9.
            upper = xr.DataArray(np.arange(arrays["sigma"].size), dims=dim) < arrays["nsigma"]
            arrays["sigma"] = arrays["sigma"].where(upper)
        arrays.setdefault("nsigma", zero)
        if name in _CORRECTED:
            result = _CORRECTED[name](arrays)
        else:
            known = require("cf_xarray.parametric", f"{name}").TRANSFORM_FROM_STDNAME
            if name not in known:
                raise InputError(f"{name or 'its standard_name'} is no formula of CF")
            result = known[name].from_terms(arrays).decode()
    except KeyError as error:
        raise InputError(f"the formula_terms of {dim} are incomplete ({error.args[0]})") from None
    if name == "ocean_double_sigma_coordinate":  # CF leaves its sign to the file.
        return abs(result).variable
    return (arrays["eta"] - result if name.startswith("ocean") else result).variable


def _ocean_s(t: Mapping[str, Any]) -> Any:
    s, a, b = t["s"], t["a"], t["b"]
    bottom = np.tanh(a * (s + 0.5)) / (2 * np.tanh(0.5 * a)) - 0.5
    c = (1 - b) * np.sinh(a * s) / np.sinh(a) + b * bottom
    return t["eta"] * (1 + s) + t["depth_c"] * s + (t["depth"] - t["depth_c"]) * c


def _ocean_s_g1(t: Mapping[str, Any]) -> Any:
    at_rest = t["depth_c"] * t["s"] + (t["depth"] - t["depth_c"]) * t["c"]
    return at_rest + t["eta"] * (1 + at_rest / t["depth"])


# cf_xarray 0.11 departs from CF in these two: it multiplies by the second tanh, and takes s for S.
_CORRECTED: dict[str, Callable[[Mapping[str, Any]], Any]] = {
    "ocean_s_coordinate": _ocean_s,
    "ocean_s_coordinate_g1": _ocean_s_g1,
}
