"""What the name of a column, a variable or a dimension means. Every reader and `Grid` ask here.

CF's attributes decide where there are any, and else the name does.
"""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from ensf_lr.geometry.units import spelled

LARGEST_HECTOPASCALS = 2000  # Pressures without a unit that go beyond this are in Pa.
VERTICAL = ("pressure", "depth", "height", "level")

# The codes of a table's column `vertical_kind`, which are DART's. Its `vertical` is in Pa or m.
VERTICAL_KINDS = {
    -2: "none", -1: "surface", 1: "level", 2: "pressure", 3: "height", 4: "scale height",
}  # fmt: skip
DIRECT = "IDENTITY"  # the `variable` of a row that observes the state component `index`
WHOLE_STATE = "RAW_STATE_VARIABLE"  # the `variable` that stands for a model's only one


def _joined(starts: str, ends: str) -> frozenset[str]:
    """Each start with each end. A hyphen stands for nothing."""
    return frozenset((a + b).replace("-", "") for a in starts.split() for b in ends.split())


# The plain names of each role, as `canonical` spells them.
TIME = frozenset({"time", "times", "date", "dates", "datetime", "timestamp", "timeutc"})
INDEX = frozenset({"index"})
VALUE = frozenset({"value", "values"})
STD = frozenset({"std"})
LATITUDE = _joined(
    "lat lats latitude latitudes navlat decimallatitude", "- deg degrees dd n degn degreesnorth"
)
LONGITUDE = _joined(
    "lon lons long lng longitude longitudes navlon decimallongitude",
    "- deg degrees dd e dege degreeseast",
)
AXES = frozenset(
    {"x", "y", "z", "depth", "level", "lev", "plev", "height", "altitude", "alt", "vertical"}
)
# The further names that a located table may use.
OBSERVED = _joined("val obs observation observations observed obsvalue", "-") | {
    "measurement", "measured", "reading",
}  # fmt: skip
ERROR = _joined(
    "- obs observation value",
    "std sd stdev stddev standarddeviation sigma error err uncertainty stderr standarderror "
    "errorstd errorsd errstd",
)
ERROR_VARIANCE = _joined("- obs", "errorvariance errvar")
VARIABLE = frozenset({"var", "varname", "variablename", "quantity", "parameter"})
UNIT = frozenset({"unit", "units"})
USE = frozenset({"assimilate"})
QUALITY = frozenset({"qc", "quality", "qualitycontrol", "qcflag", "qualityflag"})
FLAG = QUALITY | {"flag"}
IDENTIFIER = _joined("- station stn site sensor buoy platform wmo", "- id no number code")
# Numbers that describe a row, and are not what was measured.
DESCRIPTION = (
    IDENTIFIER
    | FLAG
    | _joined("index row n count elevation elev truth verticalkind year month day", "-")
)
_PLAIN = {"lat": LATITUDE, "lon": LONGITUDE, "time": TIME}

# How models name their coordinates, often once for each point of a staggered cell.
_STAGGER = r"(p1|[cfghqtuvw])?(_\w+)?"
_POINT = r"(s|[a-z]?_\w+|[chqtuv]|cell|edge|vertex|2d)?"
_NAMES = {
    "lat": rf"(\w+_|x|geo|[tuv])?lat(itude)?{_POINT}|gphi[tuvf]",
    "lon": rf"(\w+_|x|geo|[tuv])?long?(itude)?{_POINT}|glam[tuvf]",
    "time": r"(\w+_)?times?(_\w+)?",
    "x": rf"(x|easting|west_east){_STAGGER}",
    "y": rf"(y|northing|south_north){_STAGGER}",
    "pressure": rf"(p|plev|pres|pressure|isobaric\w*){_STAGGER}",
    "depth": rf"(depth|s[tw]_ocean){_STAGGER}",
    "height": rf"(z|height|alt|altitude){_STAGGER}",
    "level": rf"(i?lev|levels?|layers?|zlev|bottom_top|s(?=_)){_STAGGER}",
}
_ICON_LEVELS = "generalized_height"
_MEMBER = re.compile(r"(ens(emble)?)?mem(bers?)?(id)?|ens(emble)?|reali[sz]ations?|number")
_VECTOR = re.compile(r"[uv](_?\d+m?|[aos]|wnd|vel)?|.*(eastward|northward|zonal|meridional).*")
_UNIT = re.compile(r"(?<=.)[(\[（［](.*)[)\]）］]$")  # full-width brackets too
_PANDAS_PLACEHOLDER = re.compile(r"unnamed:\d+(\.\d+)?")


def canonical(name: object) -> str:
    """A name without its case, spacing and bracketed unit; empty for an unnamed column.

    >>> canonical(" Date_Time (UTC) "), canonical("Unnamed: 0")
    ('datetime', '')
    """
    text = re.sub(r"[\s_/'°\u200b-]", "", unicodedata.normalize("NFKC", str(name)).casefold())
    return "" if _PANDAS_PLACEHOLDER.fullmatch(text) else _UNIT.sub("", text)


def split_unit(label: str) -> tuple[str, str]:
    """A label's name and its bracketed unit, which may be empty.

    >>> split_unit("depth (m)"), split_unit("wind [m/s]"), split_unit("sst")
    (('depth', 'm'), ('wind', 'm/s'), ('sst', ''))
    """
    found = _UNIT.search(label := label.strip())
    return (label[: found.start()].strip(), found[1].strip()) if found else (label, "")


def kind_of(name: Any, attrs: Mapping[str, Any]) -> str | None:
    """Return "lat", "lon", "x", "y", "time", one of `VERTICAL`, or None.

    >>> kind_of("XLAT", {}), kind_of("lng", {}), kind_of("k", {"units": "hPa"}), kind_of("x_u", {})
    ('lat', 'lon', 'pressure', 'x')
    """
    units, standard, axis, positive = (
        str(attrs.get(key, "")).strip().lower()
        for key in ("units", "standard_name", "axis", "positive")
    )
    named = _kind_by_name(name)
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
    # Hybrid levels, whatever their units, and ICON's, which it names height.
    if (
        standard.startswith(("atmosphere_", "ocean_", "model_level"))
        or attrs.get("long_name") == _ICON_LEVELS
    ):
        return "level"
    if spelled(units) in ("Pa", "hPa", "kPa", "dbar", "bar") and units != "db":  # or decibels
        return "pressure"
    if standard in ("depth", "height", "altitude"):
        return "depth" if standard == "depth" else "height"
    if re.fullmatch(r"(k|c|kilo|centi)?m(et(er|re)s?)?", units) and positive in ("up", "down"):
        return "depth" if positive == "down" else "height"
    if named not in (None, "lat", "lon"):
        return named
    return "level" if axis == "z" or positive else None


def _kind_by_name(name: Any) -> str | None:
    plain, lower = canonical(name), split_unit(str(name))[0].lower()
    usual = (k for k in _NAMES if plain in _PLAIN.get(k, ()) or re.fullmatch(_NAMES[k], lower))
    return next(usual, None)


def is_sea_pressure(attrs: Mapping[str, Any]) -> bool:
    in_decibars = spelled(attrs.get("units")) == "dbar"
    return in_decibars or str(attrs.get("standard_name")).startswith("sea_water_pressure")


def is_member_dim(name: Any, attrs: Mapping[str, Any]) -> bool:
    return attrs.get("standard_name") == "realization" or bool(_MEMBER.fullmatch(canonical(name)))


def is_vector_component(name: str, attrs: Mapping[str, Any]) -> bool:
    return any(_VECTOR.fullmatch(str(text).lower()) for text in (name, attrs.get("standard_name")))


def period_of(name: str, values: np.ndarray, attrs: Mapping[str, Any]) -> Any:
    """Return the period that an axis states. DART's `location` is a circle of length 1."""
    is_darts = name == "location" or attrs.get("short_name") == "loc1d"
    if is_darts and values.dtype.kind == "f" and ((values >= 0) & (values < 1)).all():
        return 1.0
    stated = attrs.get("period", attrs.get("modulo"))
    return None if isinstance(stated, str) else stated


def positions(labels: Sequence[str], role: Collection[str]) -> list[int]:
    """Which labels have one of a role's plain names."""
    return [position for position, label in enumerate(labels) if canonical(label) in role]


def place_positions(labels: Sequence[str]) -> dict[str, list[int]]:
    """Which labels name `lat` and `lon`. A model's name counts only if nothing is plainer.

    >>> place_positions(["XLAT", "XLONG"]), place_positions(["lat", "lat_error", "lng"])
    ({'lat': [0], 'lon': [1]}, {'lat': [0], 'lon': [2]})
    """
    plain = {kind: positions(labels, _PLAIN[kind]) for kind in ("lat", "lon")}
    kinds = [] if any(plain.values()) else list(map(_kind_by_name, labels))
    if kinds.count("lat") == kinds.count("lon") == 1:
        return {kind: [kinds.index(kind)] for kind in plain}
    return plain


def has_place(labels: Sequence[str]) -> bool:
    return all(place_positions(labels).values())


def member_positions(labels: Sequence[Any]) -> list[int]:
    return [position for position, label in enumerate(labels) if is_member_dim(label, {})]


def time_positions(labels: Sequence[str]) -> list[int]:
    """Which labels name the time. `T` is as often a temperature, so it is the last resort."""
    if named := positions(labels, TIME):
        return named
    short = positions(labels, {"t"})
    return [position for position in short if labels[position].startswith("t")] or short
