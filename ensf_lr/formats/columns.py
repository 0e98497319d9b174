"""A table as a series, wide or long, or as an ensemble with one member a row."""

import re

import numpy as np

from ensf_lr.formats.dates import find_time, looks_like_date, read_dates
from ensf_lr.formats.series import Members, Rows
from ensf_lr.formats.source import LocatedFile, Options, Source, listed
from ensf_lr.formats.table import WHOLE, Table, counts_rows, is_missing, looks_like_number
from ensf_lr.geometry import vocabulary
from ensf_lr.geometry.vocabulary import canonical, positions

_STARTS_AS_NUMBER = re.compile(r"[<>~+−-]?[.,]?\d")
_REMARKS = frozenset({"remark", "remarks", "note", "notes", "comment", "comments", "description"})
_SOURCES = frozenset({"station", "stationid", "site", "sensor", "variable"})


def table_rows(table: Table, options: Options) -> Rows:
    parts = find_time(table, vocabulary.time_positions(table.header or []))
    if _is_located(table, len(parts)):
        raise LocatedFile.of(table.source)
    if not parts:
        raise table.header_error(
            f"no time column among {listed(table.header or [])}; name one 'time'"
        )
    time_columns = list(parts.values())
    others = [column for column in table.data_columns(time_columns) if column not in time_columns]
    index = _only_column(table, vocabulary.INDEX)
    value = _only_column(table, vocabulary.VALUE) if index is not None else None
    std = _only_column(table, vocabulary.STD)
    labels = None
    if index is not None and value is not None:
        _refuse_unknown_numbers(table, [at for at in others if at not in (index, value, std)])
        value_columns = [value]
    else:
        if index is not None and not counts_rows(table.text(index)):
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

    dates = read_dates(table, parts, options)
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


def table_members(table: Table) -> Members:
    header = table.header or []
    if timed := positions(header, vocabulary.TIME):
        raise table.header_error(
            f"has the time column {table.label(timed[0])}, but an ensemble has one member a row"
        )
    if vocabulary.has_place(header) and len(header) > 2:
        raise table.header_error("has one place a row, but an ensemble has one member a row")
    labels = {*vocabulary.member_positions(header), *positions(header, vocabulary.INDEX)}
    columns = _without_text(table, [at for at in table.data_columns() if at not in labels])
    members = table.numbers(columns)
    if table.header is None and _first_row_numbers_columns(table):
        assert table.source.lines is not None
        return Members(members[1:], None, Source(table.source.path, table.source.lines[1:]))
    return Members(members, tuple(header[at] for at in columns) if header else None, table.source)


def _is_located(table: Table, time_columns: int) -> bool:
    """Whether some columns say where the others were measured, and no `index` says it."""
    header = table.header or []
    has_value = bool(positions(header, vocabulary.VALUE))
    index = positions(header, vocabulary.INDEX)
    if vocabulary.has_place(header):  # A drifter's track alone is a series like any other.
        return len(header) > time_columns + 2
    if index and has_value:
        return False
    if has_value and positions(
        header, vocabulary.AXES | vocabulary.LATITUDE | vocabulary.LONGITUDE
    ):
        return True
    sources = positions(header, _SOURCES)
    return has_value and any(len(set(table.text(at))) > 1 for at in sources)


def _without_text(table: Table, columns: list[int]) -> list[int]:
    """Pass over the columns of remarks. One that holds a number as well is damaged data."""

    def is_text(column: int) -> bool:
        if table.is_numeric(column):
            return False
        cells = table.text(column)
        if table.header and canonical(table.header[column]) in _REMARKS:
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


def _only_column(table: Table, role: frozenset[str]) -> int | None:
    found = positions(table.header or [], role)
    if len(found) > 1:
        raise table.header_error(f"the column {table.label(found[0])} appears {len(found)} times")
    return found[0] if found else None


def _refuse_unknown_numbers(table: Table, columns: list[int]) -> None:
    """Notes in a long table are harmless, but numbers may be a misnamed `std` or a flag."""
    for column in columns:
        if any(map(looks_like_number, table.text(column))):
            raise table.header_error(
                f"the numbers in column {table.label(column)} would go unused; a long table has "
                "time, index, value and optionally std, so rename or remove it"
            )


def _first_row_numbers_columns(table: Table) -> bool:
    """Whether the first row is the header 0,1,2,... that pandas gives to a bare array."""
    cells = np.column_stack(table.columns)
    top, rest = cells[0], cells[1:]
    if rest.size == 0 or not all(map(str.isdigit, top)) or not counts_rows(top):
        return False
    # A program that writes every other number with a point would have written 0.0 here.
    stands_out = not any(map(WHOLE.fullmatch, rest.ravel()))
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
