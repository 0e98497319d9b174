"""From written dates to `datetime64`, never guessing the order of day and month."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ensf_lr.formats.source import Source, first, option, shown
from ensf_lr.formats.text.numbers import is_missing

_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, 9)
}
_CLOCK = (
    r"(?:(?:T|_|,?\s+)(?P<hour>\d{1,2})"
    r"(?::?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:[.,]\d+)?))?)?"
    r"\s*(?P<half>[AP]M)?\s*(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?"
)
_YEAR = r"(?P<year>\d{4}|\d\d)"
_SPELLINGS = [
    re.compile(date + _CLOCK, re.IGNORECASE)
    for date in (
        r"(?P<year>\d{4})[-/.](?P<month>\d{1,2})[-/.](?P<day>\d{1,2})",
        r"(?P<left>\d{1,2})[-/.](?P<right>\d{1,2})[-/.]" + _YEAR,
        r"(?P<day>\d{1,2})\.?[- /]?(?P<month>[a-z]{3,9})\.?[- /]?" + _YEAR,
        r"(?P<month>[a-z]{3,9})\.? (?P<day>\d{1,2}),? (?P<year>\d{4})",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
        r"(?P<year>\d{4})-(?P<month>\d\d)",
    )
]
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?")


def looks_like_date(cell: str) -> bool:
    return _match(cell) is not None


def parse_dates(cells: Sequence[str], dayfirst: bool | None, source: Source) -> np.ndarray:
    """Convert one date a row. Dates that carry a time zone come back in UTC."""
    plain = all(map(_PLAIN_ISO.fullmatch, cells))
    iso = cells if plain else _rewrite_as_iso(cells, dayfirst, source)
    dates = pd.to_datetime(list(iso), format="ISO8601", errors="coerce", utc=True)
    if dates.hasnans:
        row = first(np.asarray(dates.isna()))
        reading = "" if plain else f" (read as {iso[row]})"
        raise source.error(
            f"{shown(cells[row])}{reading} is not a valid date, or is outside the range of pandas",
            row=row,
        )
    return dates.tz_localize(None).to_numpy()


def _match(cell: str) -> re.Match[str] | None:
    for spelling in _SPELLINGS:
        if match := spelling.fullmatch(cell):
            month = match.groupdict().get("month", "1")
            return match if month.isdigit() or month.lower() in MONTHS else None
    return None


def _rewrite_as_iso(cells: Sequence[str], dayfirst: bool | None, source: Source) -> list[str]:
    """Spell every date one way; left to itself, pandas would guess the order row by row."""
    matches = []
    for row, cell in enumerate(cells):
        match = _match(cell)
        if match is None:
            cause = f"the time {shown(cell)} is not a date such as 2024-01-31 06:00"
            raise source.error("the time is missing" if is_missing(cell) else cause, row=row)
        if len(match["year"]) == 2 and dayfirst is None:
            raise source.error(
                f"{shown(cell)} does not show which part is the year; write four digits, or pass "
                f"{option('dayfirst')} if the year comes last",
                row=row,
            )
        matches.append(match)
        if bool(match["zone"]) != bool(matches[0]["zone"]):
            raise source.error(
                f"only one of {shown(cell)} and {shown(cells[0])} on {source.place(0)} has a "
                "time zone; give one to all dates or to none",
                row=row,
            )
    if dayfirst is None:
        dayfirst = _detect_dayfirst(matches, source)
    return [_as_iso(match.groupdict(), dayfirst) for match in matches]


def _detect_dayfirst(matches: list[re.Match[str]], source: Source) -> bool:
    proof: dict[bool, int] = {}
    ambiguous = None
    for row, match in enumerate(matches):
        if "left" not in match.re.groupindex:
            continue
        left, right = int(match["left"]), int(match["right"])
        if max(left, right) > 12:
            proof.setdefault(left > 12, row)
        elif left != right and ambiguous is None:
            ambiguous = row
    if len(proof) == 2:
        earlier, later = sorted(proof.values())
        raise source.error(
            f"{shown(matches[later].string)} and {shown(matches[earlier].string)} on "
            f"{source.place(earlier)} disagree on whether the day or the month comes first",
            row=later,
        )
    if not proof and ambiguous is not None:
        raise source.error(
            f"{shown(matches[ambiguous].string)} may have the day or the month first; pass "
            f"{option('dayfirst')} as true or false",
            row=ambiguous,
        )
    return True in proof


def _as_iso(parts: dict[str, str], dayfirst: bool) -> str:
    if "left" in parts:
        day, month = parts["left"], parts["right"]
        if not dayfirst:
            day, month = month, day
    else:
        day, month = parts.get("day", "1"), parts["month"]
    year = int(parts["year"])
    if len(parts["year"]) == 2:
        year += 1900 if year >= 69 else 2000  # the POSIX rule
    hour = int(parts["hour"] or 0)
    if parts["half"] and hour <= 12:
        hour = hour % 12 + (12 if parts["half"].upper() == "PM" else 0)
    second = (parts["second"] or "00").replace(",", ".")
    zone = parts["zone"] or ""
    return (
        f"{year:04}-{MONTHS.get(month.lower()) or int(month):02}-{int(day):02}"
        f"T{hour:02}:{parts['minute'] or '00'}:{second}{'Z' if zone.isalpha() else zone}"
    )
