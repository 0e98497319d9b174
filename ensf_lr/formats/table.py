"""Columns as a file has them, and their cells as numbers: exactly, and with one decimal mark."""

import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ensf_lr.errors import InputError, option
from ensf_lr.formats.source import Source, shown
from ensf_lr.geometry.vocabulary import canonical, split_unit

MISSING = frozenset({"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none"})
_NUMBER_LIKE = re.compile(r"[+−-]?(?:(?:[.,]?\d+(?:[.,'’\s]\d+)*\.?)(?:[ed][+−-]?\d+)?|inf)", re.I)
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.,])d(?=[+-]?\d+$)")
_ONE_GROUP = re.compile(r"[+−-]?[1-9]\d{0,2}[.,]\d{3}")  # 1.234 or 1,234: either reading fits
_GROUPED = {
    ".": re.compile(r"([+-]?[1-9]\d{0,2}(?:[, '’]\d{3})+)(\.\d*)?"),
    ",": re.compile(r"([+-]?[1-9]\d{0,2}(?:[. '’]\d{3})+)(,\d*)?"),
}
_OTHER_MARK = {".": ",", ",": "."}
WHOLE = re.compile(r"[+-]?\d+")
_CODE = re.compile(r"0\d+|\d{16,}")  # as a number, it would lose digits

CellError = Callable[[int, str], InputError]


@dataclass(eq=False)
class Table:
    """Columns of text or of typed values, which are converted once their role is known.

    Attributes:
        columns: Each is an object array of `str`, or a Series of numbers, dates or the like.
        header: The columns' labels, if they have any.
        units: Those that the file states apart from the labels, by column.
        delimiter: That of a text file, which hints at the decimal mark.
    """

    source: Source
    columns: list[Any]
    header: list[str] | None
    units: dict[int, str] = field(default_factory=dict)
    decimal: str | None = None
    delimiter: str = ","
    header_line: int | None = None

    @classmethod
    def of_frame(cls, frame: pd.DataFrame, source: Source, decimal: str | None = None) -> "Table":
        """The columns of a DataFrame, after those of its index that have a name or hold dates."""
        levels = (
            (n or "", frame.index.get_level_values(k)) for k, n in enumerate(frame.index.names)
        )
        kept = ((n, x) for n, x in levels if (n or x.dtype.kind == "M") and n not in frame.columns)
        parts: list[tuple[Any, Any]] = [*kept, *frame.items()]
        header = [str(name) for name, _ in parts]
        stated = frame.attrs.get("units")
        stated = stated if isinstance(stated, dict) else {}
        units = {at: str(stated[name]) for at, name in enumerate(header) if name in stated}
        columns = [pd.Series(part).reset_index(drop=True) for _, part in parts]
        return cls(source, columns, header, units, decimal)

    def __len__(self) -> int:
        return len(self.columns[0]) if self.columns else 0

    def with_rows(self) -> "Table":
        if not len(self):
            raise self.header_error("holds no rows of numbers")
        return self

    def text(self, column: int) -> np.ndarray:
        """A column's cells as a text file would have them. A missing one is empty."""
        cells = self.columns[column]
        if isinstance(cells, np.ndarray):
            return cells
        try:
            codes, distinct = pd.factorize(cells)
        except TypeError:  # cells that are lists or the like
            codes, distinct = pd.factorize(cells.map(str))
        spelled = distinct.astype(str) if distinct.dtype.kind in "mM" else distinct
        return np.array([*(str(cell).strip() for cell in spelled), ""], dtype=object)[codes]

    def is_numeric(self, column: int) -> bool:
        """Whether a column is typed, and as numbers."""
        return self.columns[column].dtype.kind in "iuf"

    def kind(self, column: int) -> str:
        """Whether a column holds "text", "whole" numbers or "real" ones."""
        if self.is_numeric(column):
            return "real" if self.columns[column].dtype.kind == "f" else "whole"
        given = [cell for cell in set(self.text(column)) if not is_missing(cell)]
        numbers = [cell for cell in given if looks_like_number(cell)]
        # A few words among numbers are damage, which is refused by line if the column is needed.
        if 2 * len(numbers) < max(len(given), 1):
            return "text"
        if all(map(WHOLE.fullmatch, numbers)):
            return "text" if any(map(_CODE.fullmatch, numbers)) else "whole"
        return "real"

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Convert columns to float64 together, so that they share one decimal mark."""
        numbers = np.empty((len(self), len(columns)))
        written = [k for k, column in enumerate(columns) if not self.is_numeric(column)]
        for k in set(range(len(columns))).difference(written):
            numbers[:, k] = self.columns[columns[k]].to_numpy(np.float64, na_value=np.nan)
        if written and len(self):
            cells = np.column_stack([self.text(columns[k]) for k in written])
            labels = [self.label(columns[k]) for k in written]
            parsed = _parse_numbers(cells, labels, self.delimiter, self.decimal, self.source)
            numbers[:, written] = parsed
        return numbers

    def converted(self, needed: list[int], others: list[int]) -> dict[int, Any]:
        """The `needed` columns as float64, and the `others` as numbers where they hold those."""
        columns = {at: self.columns[at] for at in others}
        written = (at for at in others if isinstance(columns[at], np.ndarray))
        kinds = {at: kind for at in written if (kind := self.kind(at)) != "text"}
        try:
            columns |= zip([*needed, *kinds], self.numbers([*needed, *kinds]).T, strict=True)
        except InputError:
            columns |= zip(needed, self.numbers(needed).T, strict=True)
            for at in kinds:
                with suppress(InputError):  # It then stays as text.
                    columns[at] = self.numbers([*needed, at])[:, -1]
        for at, kind in kinds.items():
            if kind == "whole" and (whole := columns[at]).dtype.kind == "f":
                is_complete = not np.isnan(whole).any()
                columns[at] = whole.astype(int) if is_complete else pd.array(whole, "Int64")
        return columns

    def unit(self, column: int) -> str:
        """The unit in a column's label or else beside it; empty if none is stated."""
        bracketed = split_unit(self.header[column])[1] if self.header else ""
        return bracketed or self.units.get(column, "")

    def label(self, column: int) -> str:
        """A column's name or number, for a message."""
        return (
            shown(self.header[column]) if self.header and self.is_named(column) else f"{column + 1}"
        )

    def is_named(self, column: int) -> bool:
        return self.header is not None and bool(canonical(self.header[column]))

    def data_columns(self, time_columns: Sequence[int] = ()) -> list[int]:
        """All columns but the unnamed ones that are blank, or come first and label the rows."""
        columns: list[int] = []
        for column in range(len(self.columns)):
            if self.header is None or self.is_named(column) or column in time_columns:
                columns.append(column)
            elif any(cells := self.text(column)):
                fractional = any(looks_like_number(c) and not WHOLE.fullmatch(c) for c in cells)
                if columns or (fractional and not counts_rows(cells)):
                    raise self.header_error(f"column {column + 1} holds data but has no name")
        return columns

    def header_error(self, cause: str) -> InputError:
        return self.source.error(cause, line=self.header_line)


def counts_rows(cells: np.ndarray) -> bool:
    """Whether cells run 0, 1, 2, ... or 1, 2, 3, ..."""
    try:
        numbers = cells.astype(np.float64)
    except ValueError:
        return False
    return numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING or cell == "MM"  # as in buoys' bulletins; "mm" is a unit


def looks_like_number(cell: str) -> bool:
    """Whether a cell is a number under some choice of decimal mark."""
    return _NUMBER_LIKE.fullmatch(cell) is not None


def _parse_numbers(
    cells: np.ndarray, labels: Sequence[str], delimiter: str, decimal: str | None, source: Source
) -> np.ndarray:
    """Convert `(row, column)` cells, with NaN for the missing ones."""

    def error(position: int, cause: str) -> InputError:
        row, column = divmod(position, len(labels))
        cell = shown(cells[row, column])
        return source.error(f"{cell} in column {labels[column]} {cause}", row=row)

    flat = cells.ravel().copy()
    spellings = MISSING | {"NA", "N/A", "#N/A", "NaN", "MM"}
    flat[pd.Series(flat, dtype=object).isin(spellings).to_numpy()] = "nan"
    text = "\n".join(flat)
    mark = decimal or _detect_decimal(flat, text, delimiter, error)
    # float() is exact where pandas.to_numeric is not, but it would accept 1_000.
    if _OTHER_MARK[mark] not in text and "_" not in text:
        plain = flat if mark == "." else np.array(text.replace(",", ".").split("\n"), dtype=object)
        try:
            return plain.astype(np.float64).reshape(cells.shape)
        except ValueError:
            pass  # an unusual spelling or a bad cell, which the loop reads or names
    numbers = np.empty(flat.size)
    for position, cell in enumerate(flat):
        if decimal is None and _OTHER_MARK[mark] in cell and _ONE_GROUP.fullmatch(cell):
            raise error(position, _ambiguous())
        try:
            numbers[position] = _parse_number(cell, mark)
        except ValueError:
            if looks_like_number(cell) and _OTHER_MARK[mark] in cell:
                raise error(position, f"is not a number with {mark!r} as decimal mark") from None
            raise error(position, "is not a number; write NaN or nothing if missing") from None
    return numbers.reshape(cells.shape)


def _detect_decimal(cells: np.ndarray, text: str, delimiter: str, error: CellError) -> str:
    """The mark of the first cell that can be read in only one way."""
    if "," not in text and (delimiter != ";" or "." not in text):
        return "."
    undecided: dict[str, int] = {}
    for position, cell in enumerate(cells):
        last_mark = max(cell.rfind("."), cell.rfind(","))
        if last_mark < 0 or not looks_like_number(cell):
            continue
        mark = cell[last_mark]
        if not _ONE_GROUP.fullmatch(cell):
            return mark if cell.count(mark) == 1 else _OTHER_MARK[mark]
        undecided.setdefault(mark, position)
    if not undecided:
        return "."
    if delimiter == ";" and "." not in undecided:
        return ","  # the reason that spreadsheets use semicolons
    raise error(min(undecided.values()), _ambiguous())


def _parse_number(cell: str, mark: str) -> float:
    if is_missing(cell):
        return np.nan
    # Only spaces and full-width forms are folded: NFKC as a whole would turn 10² into 102.
    text = "".join(map(_fold, cell)) if not cell.isascii() else cell
    text = _FORTRAN_EXPONENT.sub("e", text.lower())
    if grouped := _GROUPED[mark].fullmatch(text):
        text = re.sub(r"[^\d+-]", "", grouped[1]) + (grouped[2] or "")
    if _OTHER_MARK[mark] in text or "_" in text:
        raise ValueError(cell)
    return float(text.replace(",", "."))


def _fold(character: str) -> str:
    if character.isspace():
        return " "
    if unicodedata.east_asian_width(character) == "F":
        return unicodedata.normalize("NFKC", character)
    return "-" if character == "−" else character


def _ambiguous() -> str:
    return f"has either a decimal mark or a thousands separator; pass {option('data.decimal')}"
