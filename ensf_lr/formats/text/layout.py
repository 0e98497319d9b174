"""Find a text table's delimiter, its header and the line on which its data starts."""

import csv
import re
from dataclasses import dataclass
from itertools import islice

from ensf_lr.formats import names
from ensf_lr.formats.dates import looks_like_date
from ensf_lr.formats.text.numbers import is_missing, looks_like_number

_DELIMITERS = ("\t", ";", ",", "|", " ")  # a tie goes to the earlier one
_SAMPLE_LINES = 1000
_SAMPLE_CHARACTERS = 2000
_KNOWN_NAMES = (
    names.TIME | names.INDEX | names.VALUE | names.STD | names.MEMBER | names.LATITUDE
    | names.LONGITUDE | {"t", "year", "month", "day", "yy", "yyyy"}
)  # fmt: skip
# A row that starts with a spreadsheet error such as #N/A is data, and must not vanish.
_COMMENT = re.compile(r'\s*(?:```|"?#(?!N/A|[A-Z/0]+[!?]|#+[,;\t][\d+-]))')
_STARTS_AS_NUMBER = re.compile(r"(?!1/[^\d])[+−-]?[.,]?\d")  # but 1/s is a unit
_FILLER = ' \t,;|"\xa0\f'


@dataclass(frozen=True)
class Layout:
    """`header_line` and `data_lines` count from 1."""

    delimiter: str
    header: list[str] | None
    header_line: int | None
    data_lines: list[int]


def split_cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def find_layout(lines: list[str], decimal: str | None) -> Layout:
    content = [
        number
        for number, line in enumerate(lines, 1)
        if line.strip(_FILLER) and not _COMMENT.match(line)
    ]
    sample = [lines[number - 1] for number in content[:_SAMPLE_LINES]]
    delimiter = _detect_delimiter(sample, decimal)
    single_column = bool(sample) and len(split_cells(sample[-1], delimiter)) == 1
    above: list[list[str]] = []
    below_header = False
    for line in sample:
        cells = split_cells(line, delimiter)
        if _is_data(cells, below_header) and (len(cells) > 1 or single_column):
            break
        below_header = below_header or not cells[0] or _is_keyed_header(cells)
        above.append(cells)

    position = _find_header(above, single_column)
    if position is not None:
        start = position + 1
        if start < len(above) and _is_units_row(above[start]):
            start += 1
        return Layout(delimiter, above[position], content[position], content[start:])

    # What is left above the data is a title, unless it holds a number: that is a damaged row.
    start = len(above)
    while start and _may_be_data(above[start - 1]):
        start -= 1
    if start == len(content):
        return Layout(delimiter, None, None, [])
    first_row = split_cells(lines[content[start] - 1], delimiter)
    if len(first_row) > 1 and not names.canonical(first_row[0]) and _are_labels(first_row[1:]):
        return Layout(delimiter, first_row, content[start], content[start + 1 :])
    if start and _heads_labelled_rows(above[start - 1], first_row):
        return Layout(delimiter, above[start - 1], content[start - 1], content[start:])
    header, header_line = _commented_header(lines[: content[start] - 1], delimiter, len(first_row))
    return Layout(delimiter, header, header_line, content[start:])


def _heads_labelled_rows(cells: list[str], row: list[str]) -> bool:
    """Whether cells are a full header above a row that starts with a name, such as a station's."""
    return len(cells) == len(row) > 1 and all(cells) and not _is_number_or_date(row[0])


def _is_number_or_date(cell: str) -> bool:
    return looks_like_number(cell) or looks_like_date(cell)


def _may_be_data(cells: list[str]) -> bool:
    return any(map(_is_number_or_date, cells)) or all(map(is_missing, cells))


def _are_labels(cells: list[str]) -> bool:
    """Whether cells are the integers that pandas writes for columns without names."""
    return any(cells) and all(cell.isdigit() for cell in cells if cell)


def _detect_delimiter(sample: list[str], decimal: str | None) -> str:
    """The delimiter that cuts the last lines of the sample into the most numbers and dates."""
    lines = [line[:_SAMPLE_CHARACTERS] for line in sample[-50:]]
    scores: dict[str, float] = {}
    for delimiter in _DELIMITERS:
        for line in lines:
            if delimiter == decimal and '"' not in line:
                continue
            cells = split_cells(line, delimiter)
            given = [cell for cell in cells if not is_missing(cell)]
            numeric = sum(map(_is_number_or_date, given))
            if len(cells) > 1 and numeric:
                scores[delimiter] = scores.get(delimiter, 0) + numeric - (len(given) - numeric) / 4
    if not scores:
        present = (mark for mark in _DELIMITERS[:-1] if mark != decimal)
        return next((mark for mark in present if lines and mark in lines[-1]), "\t")
    return max(scores, key=scores.__getitem__)


def _is_data(cells: list[str], below_header: bool) -> bool:
    """A label and then numbers is data below a header, but "Position,52.1,13.4" above one."""
    given = [cell for cell in cells if not is_missing(cell)]
    text = [cell for cell in given if not _is_number_or_date(cell)]
    if not given or _names_a_key(text):
        return False
    return _is_number_or_date(given[0]) or (below_header and 2 * len(text) < len(given))


def _names_a_key(cells: list[str]) -> bool:
    if names.time_positions(cells) or names.positions(cells, names.MEMBER):
        return True
    # With numbers, as in "Latitude,52.1,Longitude,13.4", it is an export's description.
    is_keyed = (
        names.has_place(cells) or names.positions(cells, names.VALUE) or names.date_parts(cells)
    )
    return bool(is_keyed) and not any(map(looks_like_number, cells))


def _is_keyed_header(cells: list[str]) -> bool:
    # "Date,2024-01-31" is an export's stamp, and "Ensemble" alone is a title.
    is_stamp = any(map(looks_like_date, cells))
    return _names_a_key(cells) and not is_stamp and sum(map(bool, cells)) > 1


def _is_units_row(cells: list[str]) -> bool:
    """Text throughout: a row with a cell that starts as a number may be damaged data."""
    given = [cell for cell in cells if not is_missing(cell)]
    return bool(given) and not any(map(_STARTS_AS_NUMBER.match, given))


def _find_header(above: list[list[str]], single_column: bool) -> int | None:
    """Which of the rows above the data names the columns."""
    keyed = [position for position, cells in enumerate(above) if _is_keyed_header(cells)]
    if keyed:
        return max(keyed, key=lambda at: (len(names.positions(above[at], _KNOWN_NAMES)), at))
    if not above or _may_be_data(above[-1]):
        return None
    cells = above[-1]
    if len(above) > 1 and _gives_units(cells, above[-2]):
        return len(above) - 2
    is_title = not single_column and bool(cells[0]) and not any(cells[1:])
    return None if is_title else len(above) - 1


def _gives_units(cells: list[str], upper: list[str]) -> bool:
    """Whether a row below distinct names cannot be names itself: it repeats, or has brackets."""
    if not len(cells) == len(upper) == len(set(upper) - {""}) or _may_be_data(upper):
        return False
    return len(set(cells)) < len(cells) or any(cell.startswith(("(", "[")) for cell in cells)


def _commented_header(
    lines: list[str], delimiter: str, width: int
) -> tuple[list[str] | None, int | None]:
    """A header written as a comment just above the data, as by `numpy.savetxt`."""
    written = (number for number in range(len(lines), 0, -1) if lines[number - 1].strip())
    for number in islice(written, 3):
        line = lines[number - 1].strip()
        if not line.startswith("#"):
            break
        for mark in (delimiter, ",", " "):
            cells = split_cells(line.lstrip("#"), mark)
            # Prose has spaces too, so there the first word has to be a known name.
            is_prose = mark == " " and names.canonical(cells[0]) not in _KNOWN_NAMES
            if len(cells) == width and _names_a_key(cells) and not is_prose:
                return cells, number
    return None, None
