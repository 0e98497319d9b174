"""CF's parametric vertical coordinates: hybrid, sigma and s levels.

https://cfconventions.org/cf-conventions/cf-conventions.html#parametric-v-coord
"""

import re
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ensf_lr.errors import InputError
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


def find_formula(source: Source, dim: str) -> Formula | None:
    """Return the formula of the levels along `dim`: CF's, or else that of a model that omits it."""
    bounds = {attribute(variable, "bounds") for variable in source.variables.values()}
    stated = None
    for name, variable in source.variables.items():
        if dim in variable.dims and name not in bounds and (terms := terms_of(variable)):
            # CROCO and FVCOM write variants of the standard names.
            standard = attribute(variable, "standard_name").replace("/general", "")
            stated = Formula(re.sub(r"_at_\w+_location", "", standard), terms)
            if set(terms.values()) <= source.variables.keys():
                return stated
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
    a, b = next(((a, b) for a, b in pairs if b in variables and dim in variables[b].dims), ("", ""))
    if a not in variables:
        return None
    usual = [ground.terms[0] for ground in models.GROUND if ground.quantity == "pressure"]
    names = attrs.get("PS_var"), *source.with_standard_name("surface_air_pressure"), *usual
    ps = next((name for name in names if name in variables), "PS")
    if variables[a].max() > 1:  # A pressure, not a share of P0.
        return Formula(_HYBRID, {"ap": a, "b": b, "ps": ps})
    p0 = attrs.get("P0_var", "P0")
    p0 = p0 if p0 in variables else models.REFERENCE_PRESSURE
    return Formula(_HYBRID, {"a": a, "b": b, "ps": ps, "p0": p0})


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
    if "k_c" in arrays:
        count = np.arange(1, arrays["sigma"].sizes[dim] + 1)
        arrays["sigma"] = arrays["sigma"].assign_coords(k=(dim, count))
    if "nsigma" in arrays and arrays["sigma"].notnull().all():  # As before CF 1.9.
        upper = xr.DataArray(np.arange(arrays["sigma"].size), dims=dim) < arrays["nsigma"]
        arrays["sigma"] = arrays["sigma"].where(upper)
    arrays.setdefault("nsigma", zero)
    try:
        if name in _CORRECTED:
            result = _CORRECTED[name](arrays)
        else:
            known = require("cf_xarray.parametric", f"{name}").TRANSFORM_FROM_STDNAME
            if name not in known:
                raise InputError(f"{name or 'its standard_name'} is no formula of CF")
            result = known[name].from_terms(arrays).decode()
    except KeyError as error:
        raise InputError(f"the formula_terms of {dim} are incomplete ({error.args[0]})") from None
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
