"""From a text table to located measurements."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from ensf_lr.errors import InputError
from ensf_lr.formats import names
from ensf_lr.formats.roles import arrange, find_roles
from ensf_lr.formats.source import first
from ensf_lr.formats.text.columns import data_columns
from ensf_lr.formats.text.numbers import is_missing, looks_like_number
from ensf_lr.formats.text.table import Table
from ensf_lr.formats.text.time_columns import find_time, read_dates

_WHOLE = re.compile(r"[+-]?\d+")
_CODE = re.compile(r"0\d+|\d{16,}")  # as a number, it would lose digits
_SPREADSHEET_DAYS = (2, 3, 4, 5)  # in tens of thousands: from 1954 to 2064
_HEMISPHERES = {"lat": ("n", "s"), "lon": ("e", "w")}
_WITH_HEMISPHERE = re.compile(r"(\d[\d.,]*)\s*°?\s*([nsew])", re.IGNORECASE)
_COUNTED_BACKWARDS = re.compile(r"[(\[](°|deg(rees?)?)?[ _]?(s|south|w|west)[)\]]$", re.IGNORECASE)


def table_located(
    table: Table, variables: Sequence[str], axes: Sequence[str], dayfirst: bool | None
) -> pd.DataFrame:
    if table.header is None:
        raise table.source.error("needs a header that names the columns, such as lat,lon,value")
    parts = find_time(table, _named_times(table.header, [*variables, *axes]))
    timed = list(parts.values())
    labels = {at: table.header[at] for at in data_columns(table, timed) if at not in timed}

    @cache
    def kind_of(column: int) -> str:
        return _kind(table.cells[:, column])

    roles = find_roles(labels, variables, axes, kind_of, table.header_error)
    for role in _HEMISPHERES.keys() & roles.named.keys():
        _sign_hemispheres(table, roles.named[role], *_HEMISPHERES[role])
    numeric, times = roles.numeric_columns(), None
    if parts:
        is_date = names.canonical(table.header[timed[0]]).startswith("date")
        times = read_dates(table, parts, dayfirst, expect_dates=is_date)
        numeric = numeric if times is not None else numeric + timed
    others = [at for at in labels if at not in roles.columns() and kind_of(at) != "text"]
    columns: dict[int, Any] = {at: table.cells[:, at] for at in labels}
    columns |= _numbers(table, numeric, others)
    for at in others:
        if kind_of(at) == "whole" and columns[at].dtype.kind == "f":
            whole = columns[at]
            columns[at] = pd.array(whole, "Int64") if np.isnan(whole).any() else whole.astype(int)
    if parts and times is None:
        times = columns.pop(timed[0])
        if (unknown := ~np.isfinite(times)).any():
            raise table.source.error("the time is missing or infinite", row=first(unknown))
        if is_date and np.isin(times // 10_000, _SPREADSHEET_DAYS).all():
            cause = f"{times[0]:g} looks like a spreadsheet's day number; format it as a date"
            raise table.source.error(cause, row=0)
    for role in _HEMISPHERES.keys() & roles.named.keys():
        column = roles.named[role]
        if _COUNTED_BACKWARDS.search(labels[column]):
            if (columns[column] < 0).any():
                raise table.header_error(
                    f"{table.label(column)} counts to the south or west, but has negative numbers; "
                    f"name it {role!r} if those are south or west"
                )
            columns[column] = -columns[column]
    return arrange(columns, labels, roles, times, table.source)


def _named_times(header: list[str], others: Sequence[str]) -> list[int]:
    """Here `T` is a temperature, and so is a `t` that is asked for or stands beside the place."""
    if named := names.positions(header, names.TIME):
        return named
    is_measured = "t" in map(names.canonical, others) or (
        names.has_place(header) and len(header) == 3
    )
    return (
        [] if is_measured else [at for at in names.time_positions(header) if header[at][0] == "t"]
    )


def _kind(cells: np.ndarray) -> str:
    given = [cell for cell in set(cells) if not is_missing(cell)]
    numbers = [cell for cell in given if looks_like_number(cell)]
    # A few words among numbers are damage, which is refused by line if the column is needed.
    if 2 * len(numbers) < max(len(given), 1):
        return "text"
    if all(map(_WHOLE.fullmatch, numbers)):
        return "text" if any(map(_CODE.fullmatch, numbers)) else "whole"
    return "real"


def _numbers(table: Table, needed: list[int], optional: list[int]) -> dict[int, np.ndarray]:
    """Convert columns with one decimal mark. An optional one that fails stays as text."""
    with suppress(InputError):
        return dict(zip(needed + optional, table.numbers(needed + optional).T, strict=True))
    columns = dict(zip(needed, table.numbers(needed).T, strict=True))
    for column in optional:
        with suppress(InputError):
            columns[column] = table.numbers([*needed, column])[:, -1]
    return columns


def _sign_hemispheres(table: Table, column: int, positive: str, negative: str) -> None:
    """Rewrite cells such as 88.2°W as -88.2."""
    cells = table.cells[:, column]
    for row, cell in enumerate(cells):
        if found := _WITH_HEMISPHERE.fullmatch(cell):
            if found[2].lower() in (positive, negative):
                cells[row] = ("-" if found[2].lower() == negative else "") + found[1]
        elif cell.endswith("°"):
            cells[row] = cell[:-1].rstrip()
