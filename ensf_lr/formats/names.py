"""The column and variable names that have a meaning."""

import re
import unicodedata
from collections.abc import Sequence

TIME = frozenset({"time", "times", "date", "dates", "datetime", "timestamp", "timeutc"})
INDEX = frozenset({"index"})
VALUE = frozenset({"value", "values"})
STD = frozenset({"std"})
MEMBER = frozenset({"member", "members", "ensemble", "ensemblemember", "realization"})
LATITUDE = frozenset(
    stem + unit
    for stem in ("lat", "lats", "latitude", "latitudes", "navlat", "decimallatitude")
    for unit in ("", "deg", "degrees", "dd", "n", "degn", "degreesnorth")
)
LONGITUDE = frozenset(
    stem + unit
    for stem in (
        "lon",
        "lons",
        "long",
        "lng",
        "longitude",
        "longitudes",
        "navlon",
        "decimallongitude",
    )
    for unit in ("", "deg", "degrees", "dd", "e", "dege", "degreeseast")
)
AXES = frozenset(
    {"x", "y", "z", "depth", "level", "lev", "plev", "height", "altitude", "alt", "vertical"}
)

_PARTS = {
    "year": ("year", "yr", "yyyy", "yy"),
    "month": ("month", "mon", "mo", "mm"),
    "day": ("day", "dy", "dd", "dayofmonth"),
    "day_of_year": ("doy", "dayofyear", "yday"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute", "min", "mn", "mi", "mm"),
    "second": ("second", "sec", "ss"),
}
_UNIT = re.compile(r"(?<=.)[(\[].*[)\]]$")
_PANDAS_PLACEHOLDER = re.compile(r"unnamed:\d+(\.\d+)?")


def canonical(name: object) -> str:
    """A name without its case, spacing and bracketed unit; empty for an unnamed column.

    >>> canonical(" Date_Time (UTC) "), canonical("Unnamed: 0")
    ('datetime', '')
    """
    text = re.sub(r"[\s_/'°\u200b-]", "", unicodedata.normalize("NFKC", str(name)).casefold())
    return "" if _PANDAS_PLACEHOLDER.fullmatch(text) else _UNIT.sub("", text)


def without_unit(name: str) -> str:
    return _UNIT.sub("", name.strip()).strip()


def has_place(labels: Sequence[str]) -> bool:
    return bool(positions(labels, LATITUDE) and positions(labels, LONGITUDE))


def positions(labels: Sequence[str], role: frozenset[str]) -> list[int]:
    return [position for position, label in enumerate(labels) if canonical(label) in role]


def time_positions(labels: Sequence[str]) -> list[int]:
    """Which labels name the time. `T` is as often a temperature, so it is the last resort."""
    if named := positions(labels, TIME):
        return named
    short = positions(labels, frozenset({"t"}))
    return [position for position in short if labels[position].startswith("t")] or short


def date_parts(labels: Sequence[str]) -> dict[str, int]:
    """Where the year, month, day and so on stand, if the labels split a date over columns.

    >>> date_parts(["YY", "MM", "DD", "hh", "mm", "wind"])
    {'year': 0, 'month': 1, 'day': 2, 'hour': 3, 'minute': 4}
    """
    parts = clock_parts(labels)
    is_date = "year" in parts and ("month" in parts or "day_of_year" in parts)
    return parts if is_date else {}


def clock_parts(labels: Sequence[str]) -> dict[str, int]:
    """The same for any such labels. The first `mm` is the month, and the second the minute."""
    parts: dict[str, int] = {}
    for position, label in enumerate(labels):
        name = canonical(label)
        free = (part for part, usual in _PARTS.items() if name in usual and part not in parts)
        if part := next(free, None):
            parts[part] = position
    # "min" without an hour is a minimum.
    for part, needed in (("minute", "hour"), ("second", "minute")):
        if needed not in parts:
            parts.pop(part, None)
    return parts


def listed(labels: Sequence[str]) -> str:
    """Labels for a message."""
    return ", ".join(map(repr, labels[:12])) + (", ..." if len(labels) > 12 else "") or "nothing"
