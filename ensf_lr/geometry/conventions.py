"""What a coordinate variable means, by its CF attributes or else its name."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

# Pascals or metres in each unit.
PRESSURE_UNITS = {
    **dict.fromkeys(("pa", "pascal", "pascals"), 1.0),
    **dict.fromkeys(("hpa", "hectopascal", "hectopascals", "mb", "mbar"), 100.0),
    **dict.fromkeys(("millibar", "millibars"), 100.0),
    **dict.fromkeys(("dbar", "decibar", "decibars"), 1e4),
    "kpa": 1e3,
    "bar": 1e5,
}
LENGTH_UNITS = {
    **dict.fromkeys(("m", "meter", "meters", "metre", "metres"), 1.0),
    **dict.fromkeys(("km", "kilometer", "kilometers", "kilometre", "kilometres"), 1e3),
    **dict.fromkeys(("cm", "centimeter", "centimeters", "centimetre", "centimetres"), 0.01),
}
VERTICAL = ("pressure", "depth", "height", "level")

_MEMBER = re.compile(r"(ens(emble)?_?)?mem(bers?)?(_id)?|ens(emble)?|reali[sz]ations?|number")
_VECTOR = re.compile(r"[uv](_?\d+m?|[aos]|wnd|vel)?|.*(eastward|northward|zonal|meridional).*")
_STAGGER = r"(p1|[cfghqtuvw])?(_\w+)?"
_NAMES = {
    "lat": r"(\w+_|x|geo|[tuv])?lat(itude)?(s|[a-z]?_\w+|[chqtuv]|cell|2d)?|gphi[tuvf]",
    "lon": r"(\w+_|x|geo|[tuv])?long?(itude)?(s|[a-z]?_\w+|[chqtuv]|cell|2d)?|glam[tuvf]",
    "time": r"(\w+_)?times?(_\w+)?|date",
    "x": rf"(x|easting|west_east){_STAGGER}",
    "y": rf"(y|northing|south_north){_STAGGER}",
    "pressure": rf"(p|plev|pres|pressure|isobaric\w*){_STAGGER}",
    "depth": rf"(depth|s[tw]_ocean){_STAGGER}",
    "height": rf"(z|height|alt|altitude){_STAGGER}",
    "level": rf"(i?lev|levels?|layers?|zlev|bottom_top|s(?=_)){_STAGGER}",
}


def kind_of(name: Any, attrs: Mapping[str, Any]) -> str | None:
    """Return "lat", "lon", "x", "y", "time", one of `VERTICAL`, or None.

    >>> kind_of("nav_lat", {}), kind_of("k", {"units": "hPa"}), kind_of("x_u", {})
    ('lat', 'pressure', 'x')
    """
    units, standard, axis, positive = (
        str(attrs.get(key, "")).strip().lower()
        for key in ("units", "standard_name", "axis", "positive")
    )
    named = next((k for k, usual in _NAMES.items() if re.fullmatch(usual, str(name).lower())), None)
    for kind, full, towards in (("lat", "latitude", "north"), ("lon", "longitude", "east")):
        if standard == full or re.fullmatch(rf"deg(rees?)?[_ ]?({towards}|{towards[0]})", units):
            return kind
        if named == kind and not standard.startswith("grid_") and units[:3] in ("", "deg", "rad"):
            return kind
    if " since " in units or axis == "t" or standard == "time":
        return "time"
    if axis in ("x", "y"):
        return axis
    if found := re.fullmatch(r"projection_([xy])_coordinate|grid_l(at|ong)itude", standard):
        return found[1] or {"at": "y", "ong": "x"}[found[2]]
    if standard.startswith(("atmosphere_", "ocean_")):  # Hybrid levels, whatever their units.
        return "level"
    if units in PRESSURE_UNITS:
        return "pressure"
    if standard in ("depth", "height", "altitude"):
        return "depth" if standard == "depth" else "height"
    if units in LENGTH_UNITS and positive in ("up", "down"):
        return "depth" if positive == "down" else "height"
    if named not in (None, "lat", "lon"):
        return named
    return "level" if axis == "z" or positive else None


def is_member_dim(name: Any, attrs: Mapping[str, Any]) -> bool:
    return attrs.get("standard_name") == "realization" or bool(_MEMBER.fullmatch(str(name).lower()))


def is_vector_component(name: str, attrs: Mapping[str, Any]) -> bool:
    return any(_VECTOR.fullmatch(str(text).lower()) for text in (name, attrs.get("standard_name")))


def period_of(name: str, values: np.ndarray, attrs: Mapping[str, Any]) -> Any:
    """Return the period that an axis states. DART's `location` is a circle of length 1."""
    is_darts = name == "location" or attrs.get("short_name") == "loc1d"
    if is_darts and values.dtype.kind == "f" and ((values >= 0) & (values < 1)).all():
        return 1.0
    stated = attrs.get("period", attrs.get("modulo"))
    return None if isinstance(stated, str) else stated
