"""The columns that split a date, and lists of names for messages."""

from collections.abc import Sequence

from ensf_lr.geometry.vocabulary import *  # noqa: F403
from ensf_lr.geometry.vocabulary import canonical, split_unit

MEMBER = frozenset({"member", "members", "ensemble", "ensemblemember", "realization"})
_PARTS = {
    "year": ("year", "yr", "yyyy", "yy"),
    "month": ("month", "mon", "mo", "mm"),
    "day": ("day", "dy", "dd", "dayofmonth"),
    "day_of_year": ("doy", "dayofyear", "yday"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute", "min", "mn", "mi", "mm"),
    "second": ("second", "sec", "ss"),
}


def without_unit(name: str) -> str:
    return split_unit(name)[0]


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
