"""From the cells of a text table to float64, exactly and with one decimal mark."""

import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from ensf_lr.errors import InputError
from ensf_lr.formats.source import Source, option, shown

MISSING = frozenset({"", "nan", "-nan", "na", "n/a", "#n/a", "<na>", "null", "none"})

_NUMBER_LIKE = re.compile(r"[+−-]?(?:(?:[.,]?\d+(?:[.,'’\s]\d+)*\.?)(?:[ed][+−-]?\d+)?|inf)", re.I)
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.,])d(?=[+-]?\d+$)")
_ONE_GROUP = re.compile(r"[+−-]?[1-9]\d{0,2}[.,]\d{3}")  # 1.234 or 1,234: either reading fits
_GROUPED = {
    ".": re.compile(r"([+-]?[1-9]\d{0,2}(?:[, '’]\d{3})+)(\.\d*)?"),
    ",": re.compile(r"([+-]?[1-9]\d{0,2}(?:[. '’]\d{3})+)(,\d*)?"),
}
_OTHER_MARK = {".": ",", ",": "."}

CellError = Callable[[int, str], InputError]


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING


def looks_like_number(cell: str) -> bool:
    """Whether a cell is a number under some choice of decimal mark."""
    return _NUMBER_LIKE.fullmatch(cell) is not None


def parse_numbers(
    cells: np.ndarray, labels: Sequence[str], delimiter: str, decimal: str | None, source: Source
) -> np.ndarray:
    """Convert `(row, column)` cells, with NaN for the missing ones."""

    def error(position: int, cause: str) -> InputError:
        row, column = divmod(position, len(labels))
        cell = shown(cells[row, column])
        return source.error(f"{cell} in column {labels[column]} {cause}", row=row)

    flat = cells.ravel().copy()
    spellings = MISSING | {"NA", "N/A", "#N/A"}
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
            raise error(position, _AMBIGUOUS)
        try:
            numbers[position] = _parse_number(cell, mark)
        except ValueError:
            if looks_like_number(cell) and _OTHER_MARK[mark] in cell:
                raise error(position, f"is not a number with {mark!r} as decimal mark") from None
            raise error(position, "is not a number; write NaN or nothing if missing") from None
    return numbers.reshape(cells.shape)


_AMBIGUOUS = f"has either a decimal mark or a thousands separator; pass {option('decimal')}"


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
    raise error(min(undecided.values()), _AMBIGUOUS)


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
