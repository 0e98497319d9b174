"""The time of a table's rows: which columns give it, and the dates that they spell.

The order of day and month is never guessed.
"""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ensf_lr.errors import option
from ensf_lr.formats.source import Options, Source, first, listed, shown
from ensf_lr.formats.table import Table, is_missing
from ensf_lr.geometry.vocabulary import canonical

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
_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d")
_WHOLE_PART = re.compile(r"(\d{1,4})(?:[.,]0*)?")
_PARTS = {
    "year": ("year", "yr", "yyyy", "yy"),
    "month": ("month", "mon", "mo", "mm"),
    "day": ("day", "dy", "dd", "dayofmonth"),
    "day_of_year": ("doy", "dayofyear", "yday"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute", "min", "mn", "mi", "mm"),
    "second": ("second", "sec", "ss"),
}
# The seconds in each part of a time of day, and its largest value.
_CLOCK_PARTS = {"hour": (3600, 24), "minute": (60, 59), "second": (1, 60)}
_COMPACT = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_LIKELY_YEARS = (1800, 2200)  # of a number that is taken for a date without being called one
_SPREADSHEET_DAYS = (20_000, 60_000)  # from 1954 to 2064
_RECENT_SPREADSHEET_DAYS = (36_526, 51_136)  # from 2000 to 2040


def find_time(table: Table, named: list[int]) -> dict[str, int]:
    """The column of each part of the time: `time`, or `year` and so on, and perhaps `clock`.

    Args:
        named: The columns that have the name of a time.
    """
    if table.header is None:
        return {"time": 0}

    def top(column: int) -> str:
        return table.text(column)[0] if len(table) else ""

    split = date_parts(table.header)
    clocks = [at for at in named if (split or len(named) > 1) and _TIME_OF_DAY.match(top(at))]
    dates = [column for column in named if column not in clocks]
    if not dates and split:
        parts = split
    elif len(named) == 1:
        parts = {"time": named[0]}
    elif not named:
        is_index = bool(table.header) and not table.is_named(0) and looks_like_date(top(0))
        return {"time": 0} if is_index else {}  # a pandas DatetimeIndex without a name
    elif len(dates) == 1 and looks_like_date(top(dates[0])):
        parts = {"time": dates[0]}
    else:
        parts = {}
    if not parts or len(clocks) > 1:
        several = listed([table.header[column] for column in named])
        raise table.header_error(f"several time columns, {several}; keep one")
    if clocks:
        return {k: at for k, at in parts.items() if k not in _CLOCK_PARTS} | {"clock": clocks[0]}
    hours = {k: at for k, at in _clock_parts(table.header).items() if k in _CLOCK_PARTS}
    if hours and "time" in parts and looks_like_date(day := top(parts["time"])) and ":" not in day:
        parts |= hours
    if "hour" in parts and _TIME_OF_DAY.match(top(parts["hour"])):
        parts["clock"] = parts.pop("hour")
    return parts


def read_dates(table: Table, parts: dict[str, int], options: Options) -> np.ndarray | None:
    """The dates or durations of the rows, or None if the times are numbers."""
    if len(parts) == 1:
        return _from_one_column(table, parts["time"], options)
    cells = table.text(parts["time"]).tolist() if "time" in parts else _days(table, parts)
    if "clock" in parts:
        pairs = zip(cells, table.text(parts["clock"]), strict=True)
        cells = [f"{day} {clock}" if clock else "" for day, clock in pairs]
    dates = parse_dates(cells, options.dayfirst, table.source)
    if "day_of_year" in parts and "month" not in parts:
        days = _within(table, parts["day_of_year"], "day of the year", 1, 366.99999)
        dates = dates + _duration((days - 1) * 86400)
    for part, (seconds, largest) in _CLOCK_PARTS.items():
        if part in parts:
            dates = dates + _duration(_within(table, parts[part], part, 0, largest) * seconds)
    return dates


def _from_one_column(table: Table, column: int, options: Options) -> np.ndarray | None:
    cells = table.columns[column]
    if cells.dtype.kind in "mM" or (len(cells) and hasattr(cells[0], "calendar")):  # or cftime's
        if (missing := cells.isna().to_numpy()).any():
            raise table.source.error("the time is missing", row=first(missing))
        return np.asarray(cells.dt.tz_convert(None) if hasattr(cells.dtype, "tz") else cells)
    if not table.is_numeric(column):
        text = table.text(column).tolist()
        top = next((cell for cell in text if not is_missing(cell)), "0")
        if _TIME_OF_DAY.match(top):
            cause = f"{shown(top)} is a time of day without a date"
            raise table.source.error(cause, row=text.index(top))
        if not top.isdigit() and looks_like_date(top):
            return parse_dates(text, options.dayfirst, table.source)
    return _from_numbers(table, column, options)


def _from_numbers(table: Table, column: int, options: Options) -> np.ndarray | None:
    """The dates that a column of numbers stands for. Read as model time, they would mislead."""
    source, unit = table.source, table.unit(column)
    is_date = bool(table.header) and canonical((table.header or [])[column]).startswith("date")
    is_expected = is_date or options.expects_dates
    if table.is_numeric(column):
        numbers = table.numbers([column])[:, 0]
    else:  # The decimal mark is settled later, together with the other columns.
        written = pd.Series(table.text(column), dtype=object).str.replace(",", ".")
        numbers = pd.to_numeric(written, errors="coerce").to_numpy(float)
    if not len(given := numbers[~np.isnan(numbers)]):
        return None
    low, high = given.min(), given.max()
    if is_expected and " since " in unit:
        return decoded_times(table.numbers([column])[:, 0], {"units": unit}, source)
    if (dates := compact_dates(numbers, is_expected)) is not None:
        return dates
    if is_date and low >= 10**5:  # Six digits may be a year and a month, or a day too.
        if (cells := table.text(column))[0].isdigit() and len(cells[0]) == 8:
            return parse_dates(cells.tolist(), None, source)  # It names the row that is wrong.
        raise source.error(
            f"{given[0]:.15g} is not a date such as 20240131 or 2024-01-31; name the column "
            "'time' if it is model time",
            row=0,
        )
    first_day, last_day = _SPREADSHEET_DAYS if is_date else _RECENT_SPREADSHEET_DAYS
    if first_day <= low and high < last_day:
        remark = (
            f"{given[0]:g} looks like a spreadsheet's day number; format it as a date, or name the "
            "column 'date (days since 1899-12-30)'"
        )
        if is_date:
            raise source.error(remark, row=0)
        if not unit and not options.expects_dates:
            source.note(f"the times are taken as model time, but {remark}")
    return None


def compact_dates(numbers: np.ndarray, is_expected: bool = True) -> np.ndarray | None:
    """The dates that all numbers spell, as 20240131 or 2024013106 do; None if some do not."""
    codes, distinct = pd.factorize(numbers, use_na_sentinel=False)
    for digits, spelling in _COMPACT.items():
        earliest, latest = (1000, 3000) if is_expected else _LIKELY_YEARS
        years = distinct / 10 ** (digits - 4)
        if len(years) and ((years >= earliest) & (years < latest)).all():
            text = [f"{number:.15g}" for number in distinct]
            dates = pd.to_datetime(text, format=spelling, errors="coerce")
            return None if dates.hasnans else dates.to_numpy()[codes]
    return None


def decoded_times(numbers: np.ndarray, attrs: Mapping[str, Any], source: Source) -> np.ndarray:
    """CF's "days since ..." and the like: `datetime64`, or cftime's dates in another calendar."""
    # xarray writes NaT as the smallest int64.
    if (missing := np.isnan(numbers) | (numbers == np.iinfo(np.int64).min)).any():
        raise source.error("the time is missing", row=first(missing))
    units, calendar = attrs["units"], attrs.get("calendar", "standard")
    dated = xr.Dataset({"dates": ("row", numbers, {"units": units, "calendar": calendar})})
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", xr.SerializationWarning)  # It announces cftime.
            return xr.decode_cf(dated)["dates"].to_numpy()
    except (ValueError, OverflowError) as error:
        cause = f"times in {units!r} cannot be decoded in the {calendar} calendar"
        raise source.error(cause) from error


def date_parts(labels: Sequence[str]) -> dict[str, int]:
    """Where the year, month, day and so on stand, if the labels split a date over columns.

    >>> date_parts(["YY", "MM", "DD", "hh", "mm", "wind"])
    {'year': 0, 'month': 1, 'day': 2, 'hour': 3, 'minute': 4}
    """
    parts = _clock_parts(labels)
    is_date = "year" in parts and ("month" in parts or "day_of_year" in parts)
    return parts if is_date else {}


def _clock_parts(labels: Sequence[str]) -> dict[str, int]:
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


def _days(table: Table, parts: dict[str, int]) -> list[str]:
    """ISO dates from columns of years, months and days."""
    fields = [
        _whole_numbers(table, parts[part], part)
        if part in parts and (part == "year" or "month" in parts)
        else [1] * len(table)
        for part in ("year", "month", "day")
    ]
    if (short := np.array(fields[0]) < 100).any():
        raise table.source.error("the year needs its century; write four digits", row=first(short))
    return [f"{year:04}-{month:02}-{day:02}" for year, month, day in zip(*fields, strict=True)]


def _whole_numbers(table: Table, column: int, part: str) -> list[int]:
    cells = table.text(column).tolist()
    numbers = {}
    for cell in dict.fromkeys(cells):
        if whole := _WHOLE_PART.fullmatch(cell):
            numbers[cell] = int(whole[1])
        elif part == "month" and cell.lower().rstrip(".") in MONTHS:
            numbers[cell] = MONTHS[cell.lower().rstrip(".")]
        else:
            cause = f"{shown(cell)} in column {table.label(column)} is not a {part}"
            raise table.source.error(cause, row=cells.index(cell))
    return [numbers[cell] for cell in cells]


def _within(table: Table, column: int, part: str, low: float, high: float) -> np.ndarray:
    numbers = table.numbers([column])[:, 0]
    if (wrong := ~((numbers >= low) & (numbers <= high))).any():
        cell = shown(table.text(column)[first(wrong)])
        raise table.source.error(
            f"the {part} must be from {low} to {int(high)}, not {cell}", row=first(wrong)
        )
    return numbers


def _duration(seconds: np.ndarray) -> np.ndarray:
    return np.rint(seconds * 1e6).astype("timedelta64[us]")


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
                f"{option('data.dayfirst')} if the year comes last",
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
            f"{option('data.dayfirst')} as true or false",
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
