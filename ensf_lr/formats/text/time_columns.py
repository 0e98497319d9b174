"""Find the columns of a text table that give the time, and join them into dates."""

import re

import numpy as np

from ensf_lr.formats import names
from ensf_lr.formats.dates import MONTHS, looks_like_date, parse_dates
from ensf_lr.formats.source import first, shown
from ensf_lr.formats.text.numbers import is_missing
from ensf_lr.formats.text.table import Table

_COMPACT_DATE = re.compile(r"([12]\d{3}[01]\d[0-3]\d)((?:\d\d){0,3})")
_TIME_OF_DAY = re.compile(r"\d{1,2}:\d\d")
_WHOLE = re.compile(r"(\d{1,4})(?:[.,]0*)?")
# The seconds in each part of a time of day, and its largest value.
_CLOCK = {"hour": (3600, 24), "minute": (60, 59), "second": (1, 60)}


def find_time(table: Table, named: list[int]) -> dict[str, int]:
    """The column of each part of the time: `time`, or `year` and so on, and perhaps `clock`.

    Args:
        named: The columns that have the name of a time.
    """
    if table.header is None:
        return {"time": 0}
    top = table.cells[0]
    clocks = [column for column in named if _TIME_OF_DAY.match(top[column])]
    dates = [column for column in named if column not in clocks]
    split = names.date_parts(table.header)
    if not dates and split:
        parts = split
    elif len(named) == 1:
        parts, clocks = {"time": named[0]}, []
    elif not named:
        is_index = not table.is_named(0) and looks_like_date(top[0])
        return {"time": 0} if is_index else {}  # a pandas DatetimeIndex without a name
    elif len(dates) == 1 and looks_like_date(top[dates[0]]):
        parts = {"time": dates[0]}
    else:
        parts = {}
    if not parts or len(clocks) > 1:
        several = names.listed([table.header[column] for column in named])
        raise table.header_error(f"several time columns, {several}; keep one")
    if clocks:
        return {key: at for key, at in parts.items() if key not in _CLOCK} | {"clock": clocks[0]}
    if "time" in parts and looks_like_date(day := top[parts["time"]]) and ":" not in day:
        parts |= {key: at for key, at in names.clock_parts(table.header).items() if key in _CLOCK}
    if "hour" in parts and _TIME_OF_DAY.match(top[parts["hour"]]):
        parts["clock"] = parts.pop("hour")
    return parts


def read_dates(
    table: Table, parts: dict[str, int], dayfirst: bool | None, expect_dates: bool
) -> np.ndarray | None:
    """The dates of the rows, or None if the times are numbers."""
    cells = table.cells[:, parts["time"]].tolist() if "time" in parts else _days(table, parts)
    if "clock" in parts:
        clocks = table.cells[:, parts["clock"]]
        cells = [
            f"{day} {clock}" if clock else "" for day, clock in zip(cells, clocks, strict=True)
        ]
    elif (expect_dates or len(parts) > 1) and all(map(_COMPACT_DATE.fullmatch, cells)):
        cells = [f"{cell[:8]} {cell[8:]}".strip() for cell in cells]
    elif len(parts) == 1:
        top = next((cell for cell in cells if not is_missing(cell)), "0")
        if _TIME_OF_DAY.match(top):
            raise table.source.error(
                f"{shown(top)} is a time of day without a date", row=cells.index(top)
            )
        if top.isdigit() or not looks_like_date(top):
            return None
    dates = parse_dates(cells, dayfirst, table.source)
    if "day_of_year" in parts and "month" not in parts:
        days = _within(table, parts["day_of_year"], "day of the year", 1, 366.99999)
        dates = dates + _duration((days - 1) * 86400)
    for part, (seconds, largest) in _CLOCK.items():
        if part in parts:
            dates = dates + _duration(_within(table, parts[part], part, 0, largest) * seconds)
    return dates


def _days(table: Table, parts: dict[str, int]) -> list[str]:
    """ISO dates from columns of years, months and days."""
    fields = [
        _whole_numbers(table, parts[part], part)
        if part in parts and (part == "year" or "month" in parts)
        else [1] * len(table.cells)
        for part in ("year", "month", "day")
    ]
    if (short := np.array(fields[0]) < 100).any():
        raise table.source.error("the year needs its century; write four digits", row=first(short))
    return [f"{year:04}-{month:02}-{day:02}" for year, month, day in zip(*fields, strict=True)]


def _whole_numbers(table: Table, column: int, part: str) -> list[int]:
    cells = table.cells[:, column].tolist()
    numbers = {}
    for cell in dict.fromkeys(cells):
        if whole := _WHOLE.fullmatch(cell):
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
        cell = shown(table.cells[first(wrong), column])
        raise table.source.error(
            f"the {part} must be from {low} to {int(high)}, not {cell}", row=first(wrong)
        )
    return numbers


def _duration(seconds: np.ndarray) -> np.ndarray:
    return np.rint(seconds * 1e6).astype("timedelta64[us]")
