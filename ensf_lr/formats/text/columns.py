"""Give a text table's columns their meaning: wide, long or an ensemble."""

import re

import numpy as np

from ensf_lr.formats import names
from ensf_lr.formats.dates import looks_like_date
from ensf_lr.formats.series import Rows
from ensf_lr.formats.source import LocatedFile, Source
from ensf_lr.formats.text.numbers import is_missing, looks_like_number
from ensf_lr.formats.text.table import Table
from ensf_lr.formats.text.time_columns import find_time, read_dates

_INTEGER = re.compile(r"[+-]?\d+")
_STARTS_AS_NUMBER = re.compile(r"[<>~+−-]?[.,]?\d")
_REMARKS = frozenset({"remark", "remarks", "note", "notes", "comment", "comments", "description"})
_SOURCES = frozenset({"station", "stationid", "site", "sensor", "variable"})


def table_rows(table: Table, dayfirst: bool | None, expect_dates: bool) -> Rows:
    parts = find_time(table, names.time_positions(table.header or []))
    if _is_located(table, len(parts)):
        raise LocatedFile.of(table.source)
    if not parts:
        raise table.header_error(
            f"no time column among {names.listed(table.header or [])}; name one 'time'"
        )
    time_columns = list(parts.values())
    others = [column for column in data_columns(table, time_columns) if column not in time_columns]
    index = only_column(table, names.INDEX)
    value = only_column(table, names.VALUE) if index is not None else None
    std = only_column(table, names.STD)
    labels = None
    if index is not None and value is not None:
        _refuse_unknown_numbers(table, [at for at in others if at not in (index, value, std)])
        value_columns = [value]
    else:
        if index is not None and not _counts_rows(table.cells[:, index]):
            raise table.header_error("a long table needs a 'value' column beside 'index'")
        value_columns = _without_text(table, [at for at in others if at not in (index, std)])
        index = None
        if std is not None and len(value_columns) > 1:
            raise table.header_error(
                "'std' could belong to any of several columns; use a long table, "
                "with the header time,index,value,std"
            )
        if table.header is not None:
            labels = tuple(table.header[column] for column in value_columns)
    if not value_columns:
        raise table.source.error("has one column, but needs a time and a value", row=0)

    dates = read_dates(table, parts, dayfirst, expect_dates)
    extras = [
        at for at in (time_columns[0] if dates is None else None, index, std) if at is not None
    ]
    numbers = table.numbers(extras + value_columns)
    extra = {column: numbers[:, position] for position, column in enumerate(extras)}
    return Rows(
        table.source,
        times=extra[time_columns[0]] if dates is None else dates,
        values=numbers[:, len(extras) :],
        std=None if std is None else extra[std][:, None],
        index=None if index is None else extra[index],
        names=labels,
    )


def table_members(table: Table) -> tuple[np.ndarray, tuple[str, ...] | None, Source]:
    """The `(members, state)` numbers, their columns' labels, and where each row came from."""
    header = table.header or []
    if timed := names.positions(header, names.TIME):
        raise table.header_error(
            f"has the time column {table.label(timed[0])}, but an ensemble has one member a row"
        )
    if names.has_place(header) and len(header) > 2:
        raise table.header_error("has one place a row, but an ensemble has one member a row")
    labels = set(names.positions(header, names.MEMBER | names.INDEX))
    columns = _without_text(table, [at for at in data_columns(table, []) if at not in labels])
    members = table.numbers(columns)
    if table.header is None and _first_row_numbers_columns(table):
        assert table.source.lines is not None
        return members[1:], None, Source(table.source.path, table.source.lines[1:])
    return members, tuple(header[at] for at in columns) if header else None, table.source


def _is_located(table: Table, time_columns: int) -> bool:
    """Whether some columns say where the others were measured, and no `index` says it."""
    header = table.header or []
    has_value = bool(names.positions(header, names.VALUE))
    index = names.positions(header, names.INDEX)
    if names.has_place(header):  # A drifter's track alone is a series like any other.
        return len(header) > time_columns + 2
    if index and has_value:
        return False
    if has_value and names.positions(header, names.AXES | names.LATITUDE | names.LONGITUDE):
        return True
    sources = names.positions(header, _SOURCES)
    return has_value and any(len(set(table.cells[:, at])) > 1 for at in sources)


def _without_text(table: Table, columns: list[int]) -> list[int]:
    """Pass over the columns of remarks. One that holds a number as well is damaged data."""

    def is_text(column: int) -> bool:
        cells = table.cells[:, column]
        if table.header and names.canonical(table.header[column]) in _REMARKS:
            given = [cell for cell in cells if not is_missing(cell)]
            return not given or not all(map(looks_like_number, given))
        if any(
            looks_like_number(cell) or _is_quantity(cell) for cell in cells if not is_missing(cell)
        ):
            return False
        return not all(map(is_missing, cells))

    text = [column for column in columns if is_text(column)]
    if not text or len(text) == len(columns):
        return columns
    labels = ", ".join(map(table.label, text))
    table.source.note(f"passed over the text in column{'s' * (len(text) > 1)} {labels}")
    return [column for column in columns if column not in text]


def _is_quantity(cell: str) -> bool:
    """A number with something attached, such as "1.2 m", or a spreadsheet's failed one."""
    return cell.startswith("#") or bool(_STARTS_AS_NUMBER.match(cell) and not looks_like_date(cell))


def data_columns(table: Table, time_columns: list[int]) -> list[int]:
    """All columns but the unnamed ones that are blank, or come first and label the rows."""
    columns: list[int] = []
    for column in range(table.cells.shape[1]):
        if table.header is None or table.is_named(column) or column in time_columns:
            columns.append(column)
        elif not table.is_blank(column):
            cells = table.cells[:, column]
            fractional = any(looks_like_number(c) and not _INTEGER.fullmatch(c) for c in cells)
            if columns or (fractional and not _counts_rows(cells)):
                raise table.header_error(f"column {column + 1} holds data but has no name")
    return columns


def only_column(table: Table, role: frozenset[str]) -> int | None:
    found = names.positions(table.header or [], role)
    if len(found) > 1:
        raise table.header_error(f"the column {table.label(found[0])} appears {len(found)} times")
    return found[0] if found else None


def _counts_rows(cells: np.ndarray) -> bool:
    """Whether cells run 0, 1, 2, ... or 1, 2, 3, ..."""
    try:
        numbers = cells.astype(np.float64)
    except ValueError:
        return False
    return numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _refuse_unknown_numbers(table: Table, columns: list[int]) -> None:
    """Notes in a long table are harmless, but numbers may be a misnamed `std` or a flag."""
    for column in columns:
        if any(map(looks_like_number, table.cells[:, column])):
            raise table.header_error(
                f"the numbers in column {table.label(column)} would go unused; a long table has "
                "time, index, value and optionally std, so rename or remove it"
            )


def _first_row_numbers_columns(table: Table) -> bool:
    """Whether the first row is the header 0,1,2,... that pandas gives to a bare array."""
    top, rest = table.cells[0], table.cells[1:]
    if rest.size == 0 or not all(map(str.isdigit, top)) or not _counts_rows(top):
        return False
    # A program that writes every other number with a point would have written 0.0 here.
    stands_out = not any(map(_INTEGER.fullmatch, rest.ravel()))
    from_zero = int(top[0]) == 0
    if stands_out and from_zero:
        return True
    if len(top) > 1 and (stands_out or from_zero):
        raise table.source.error(
            "this row may be a member or the numbers of the columns; "
            "use a header of names, such as x0,x1",
            row=0,
        )
    return False
