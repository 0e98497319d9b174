"""Text tables as people and instruments write them: from bytes to lines, a layout, and cells."""

import codecs
import csv
import io
import re
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ensf_lr.errors import option
from ensf_lr.formats import limits
from ensf_lr.formats.dates import date_parts, looks_like_date
from ensf_lr.formats.registry import Format
from ensf_lr.formats.source import Options, Source, first, shown
from ensf_lr.formats.table import Table, is_missing, looks_like_number
from ensf_lr.geometry import vocabulary
from ensf_lr.geometry.vocabulary import canonical, positions

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKED_ENCODINGS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8": (codecs.BOM_UTF8,),
}
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*$')
_MAX_LINES_IN_CELL = 10
_BLOCK = 2**22

_DELIMITERS = ("\t", ";", ",", "|", " ")  # a tie goes to the earlier one
_SAMPLE_LINES = 1000
_SAMPLE_CHARACTERS = 2000
_KNOWN_NAMES = (
    vocabulary.TIME | vocabulary.INDEX | vocabulary.VALUE | vocabulary.STD | vocabulary.LATITUDE
    | vocabulary.LONGITUDE | {"t", "year", "month", "day", "yy", "yyyy"}
)  # fmt: skip
# A row that starts with a spreadsheet error such as #N/A is data, and must not vanish.
_COMMENT = re.compile(r'\s*(?:```|%|//|!(?!\w)|"?#(?!N/A|[A-Z/0]+[!?]|#+[,;\t][\d+-]))')
_COMMENT_MARK = re.compile(r"^\s*(?:[#%!]+|//)")
_COMMENTS_NEAR_DATA = 5
_HEADER_LEAD = re.compile(r"^\s*(columns?|fields|header)\s*[:=]", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(r"(?!1/[^\d])[+−-]?[.,]?\d")  # but 1/s is a unit
_FILLER = ' \t,;|"\xa0\f'
_QUOTED = re.compile(r'"[^"]*"')
_strip = np.frompyfunc(str.strip, 1, 1)


class _Layout(NamedTuple):
    """`header_line` and `data_lines` count from 1."""

    delimiter: str
    header: list[str] | None
    header_line: int | None
    data_lines: list[int]
    units: Sequence[str] = ()


class Text(Format):
    name = "a text table"
    is_fallback = True

    def claims(self, path: Path, start: bytes) -> bool:
        return bool(start)

    def labels(self, source: Source, options: Options) -> list[str]:
        top = _read_lines(source, options.encoding)[: 5 * _SAMPLE_LINES]
        try:
            return _find_layout(top, options.decimal).header or []
        except csv.Error:
            return []  # `table` will say what is wrong.

    def table(self, source: Source, options: Options) -> Table:
        if (decimal := options.decimal) not in (None, ".", ","):
            raise source.error(f"{option('data.decimal')} must be '.' or ',', not {decimal!r}")
        lines = _read_lines(source, options.encoding)
        try:
            layout = _find_layout(lines, decimal)
        except csv.Error as error:
            raise source.error(f"is not a table: {error}") from error
        if not layout.data_lines:
            if not _is_keyed_header(names := layout.header or []):
                raise source.error("holds no rows of numbers", line=layout.header_line)
            empty = [np.array([], dtype=object) for _ in names]  # a day without observations
            return Table(source, empty, names, header_line=layout.header_line)
        source = Source(source.path, np.array(layout.data_lines))
        rows = [lines[number - 1] for number in layout.data_lines]
        if layout.delimiter == " ":
            rows = [" ".join(row.split()) for row in rows]
        columns = list(_cut(rows, layout, source).T)
        header = None if layout.header is None else layout.header[: len(columns)]
        units = {at: unit.strip("()[]-_= ") for at, unit in enumerate(layout.units)}
        if layout.delimiter == " " and len(units) != len(columns):
            units = {}  # Where one is left out, nothing says whose the others are.
        return Table(source, columns, header, units, decimal, layout.delimiter, layout.header_line)


def _read_lines(source: Source, encoding: str | None) -> list[str]:
    """The file's lines, so that line n of an editor is element n - 1."""
    blocks = limits.MAX_TEXT_BYTES // _BLOCK + 1
    with source.reading("a text file"), source.open() as file:
        limits.check_text_bytes(source.path.stat().st_size, source)
        content = b"".join(islice(iter(lambda: file.read(_BLOCK), b""), blocks))
        limits.check_text_bytes(len(content), source)  # A compressed file hides its size.
    text = _decode(content, encoding, source)
    # Old DOS programs end a file with Ctrl-Z.
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    if "\0" in text:
        raise source.error(
            f"holds a NUL byte, so it is damaged, is not text, or needs {option('data.encoding')}",
            line=text.count("\n", 0, text.index("\0")) + 1,
        )
    limits.check_text_lines(text.count("\n"), source)
    lines = text.split("\n")
    if '"' in text:
        _join_quoted_line_breaks(lines)
    return lines


def evident_encoding(start: bytes) -> str | None:
    """The encoding that a file's first bytes show, if they show one."""
    return _marked_encoding(start) or _unmarked_utf16(start)


def _decode(content: bytes, requested: str | None, source: Source) -> str:
    encoding = _marked_encoding(content) or requested or _unmarked_utf16(content)
    try:
        return content.decode(encoding or "utf-8")
    except LookupError:
        raise source.error(
            f"{option('data.encoding')} {encoding!r} is not a text encoding"
        ) from None
    except UnicodeDecodeError as error:
        if encoding is None:
            # Digits and separators are the same in all Windows code pages; only labels differ.
            return content.decode("cp1252", errors="replace")
        raise source.error(
            f"is not valid {encoding} ({error.reason}); it is damaged, or needs another "
            f"{option('data.encoding')}",
            line=content[: error.start].decode(encoding, errors="replace").count("\n") + 1,
        ) from None


def _marked_encoding(content: bytes) -> str | None:
    return next((name for name, bom in _MARKED_ENCODINGS.items() if content.startswith(bom)), None)


def _unmarked_utf16(content: bytes) -> str | None:
    """In UTF-16, every other byte of digits and separators is zero."""
    even, odd = content[0:4096:2], content[1:4096:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def _join_quoted_line_breaks(lines: list[str]) -> None:
    """Put a cell that spans lines on its first one, leaving blanks to keep the numbering."""
    for start, line in enumerate(lines):
        if line.count('"') % 2 == 0 or line.startswith("#") or not _OPEN_QUOTE.search(line):
            continue
        for end in range(start + 1, min(start + _MAX_LINES_IN_CELL, len(lines))):
            if lines[end].count('"') % 2:
                joined = " ".join(lines[start : end + 1])
                lines[start : end + 1] = [joined] + [""] * (end - start)
                break


def _find_layout(lines: list[str], decimal: str | None) -> _Layout:
    content = [
        number
        for number, line in enumerate(lines, 1)
        if line.strip(_FILLER) and not _COMMENT.match(line)
    ]
    sample = [lines[number - 1] for number in content[:_SAMPLE_LINES]]
    delimiter = _detect_delimiter(sample, decimal)
    if delimiter == " ":
        delimiter = _delimiter_of_header(lines[:_SAMPLE_LINES], sample[-1], decimal) or delimiter
    single_column = bool(sample) and len(_split(sample[-1], delimiter)) == 1
    above: list[list[str]] = []
    below_header = False
    for line in sample:
        cells = _split(line, delimiter)
        if _is_data(cells, below_header) and (len(cells) > 1 or single_column):
            break
        below_header = below_header or not cells[0] or _is_keyed_header(cells)
        above.append(cells)

    position = _find_header(above, single_column)
    if position is not None:
        start = position + 1
        units = above[start] if start < len(above) and _is_units_row(above[start]) else []
        rows = content[start + bool(units) :]
        return _Layout(delimiter, above[position], content[position], rows, units)

    # What is left above the data is a title, unless it holds a number: that is a damaged row.
    start = len(above)
    while start and _may_be_data(above[start - 1]):
        start -= 1
    if start == len(content):
        return _Layout(delimiter, None, None, [])
    first_row = _split(lines[content[start] - 1], delimiter)
    if len(first_row) > 1 and not canonical(first_row[0]) and _are_labels(first_row[1:]):
        return _Layout(delimiter, first_row, content[start], content[start + 1 :])
    if start and _heads_labelled_rows(above[start - 1], first_row):
        return _Layout(delimiter, above[start - 1], content[start - 1], content[start:])
    header, number, units = _commented_header(lines[: content[start] - 1], delimiter, first_row)
    return _Layout(delimiter, header, number, content[start:], units)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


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
            cells = _split(line, delimiter)
            given = [cell for cell in cells if not is_missing(cell)]
            numeric = sum(map(_is_number_or_date, given))
            if len(cells) > 1 and numeric:
                scores[delimiter] = scores.get(delimiter, 0) + numeric - (len(given) - numeric) / 4
    if not scores:
        present = (mark for mark in _DELIMITERS[:-1] if mark != decimal)
        return next((mark for mark in present if lines and mark in lines[-1]), "\t")
    return max(scores, key=scores.__getitem__)


def _delimiter_of_header(top: list[str], last: str, decimal: str | None) -> str | None:
    """A mark that cuts a header and the rows alike. Spaces then belong to names such as Buoy 7."""
    for mark in _DELIMITERS[:-1]:
        if mark == decimal or len(row := _split(last, mark)) == 1:
            continue
        words = (cell.split() for cell in row)
        if any(len(parts) > 1 and all(map(looks_like_number, parts)) for parts in words):
            continue  # Here the spaces separate numbers.
        headers = (_split(_COMMENT_MARK.sub("", line), mark) for line in top if mark in line)
        if any(len(cells) == len(row) and _is_keyed_header(cells) for cells in headers):
            return mark
    return None


def _is_data(cells: list[str], below_header: bool) -> bool:
    """A label and then numbers is data below a header, but "Position,52.1,13.4" above one."""
    given = [cell for cell in cells if not is_missing(cell)]
    text = [cell for cell in given if not _is_number_or_date(cell)]
    if not given or _names_a_key([cell for cell in cells if not _is_number_or_date(cell)]):
        return False
    return _is_number_or_date(given[0]) or (below_header and 2 * len(text) < len(given))


def _names_a_key(cells: list[str]) -> bool:
    if vocabulary.time_positions(cells) or vocabulary.member_positions(cells):
        return True
    # With numbers, as in "Latitude,52.1,Longitude,13.4", it is an export's description.
    is_keyed = (
        vocabulary.has_place(cells) or positions(cells, vocabulary.VALUE) or date_parts(cells)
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
        return max(keyed, key=lambda at: (_known_names(above[at]), at))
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


def _known_names(cells: list[str]) -> int:
    named = {*positions(cells, _KNOWN_NAMES), *vocabulary.member_positions(cells)}
    return len(named.union(*vocabulary.place_positions(cells).values()))


def _commented_header(
    lines: list[str], delimiter: str, row: list[str]
) -> tuple[list[str] | None, int | None, list[str]]:
    """A header in the comments just above the first `row`, its line, and any units below it."""
    written = (number for number in range(len(lines), 0, -1) if lines[number - 1].strip())
    comments: dict[int, list[str]] = {}  # those that have a cell for each column, from below
    keyed = []
    for number in islice(written, _COMMENTS_NEAR_DATA):
        line, is_comment = _COMMENT_MARK.subn("", lines[number - 1])
        if not is_comment:
            break
        line = _HEADER_LEAD.sub("", line)
        for mark in (delimiter, ",", " "):
            if len(cells := _split(line, mark)) == len(row):
                comments[number] = cells
                if _names_a_key(cells) and (mark != " " or not _is_prose(cells, row)):
                    keyed.append(number)
                break
    if not keyed:
        return None, None, []
    # A line of units may look like names too, as "yr mo dy hr mn" does.
    found = max(keyed, key=lambda number: _known_names(comments[number]))
    below = comments.get(found + 1, [])
    return comments[found], found, below if _is_units_row(below) else []


def _is_prose(words: list[str], row: list[str]) -> bool:
    """Whether words that name a key, as "mean value over time" does, still head no columns."""
    if _known_names(words[:1]) or vocabulary.has_place(words) or date_parts(words):
        return False
    is_labelled = not _is_number_or_date(row[0]) or canonical(words[0]) in vocabulary.IDENTIFIER
    return not (is_labelled and _known_names(words))


def _cut(rows: list[str], layout: _Layout, source: Source) -> np.ndarray:
    # pandas pads a short row without a word, so the cells are counted first.
    counts = np.array([_count_cells(row, layout.delimiter) for row in rows])
    if (counts < 0).any():
        raise source.error("a quote is opened and not closed", row=first(counts < 0))
    widest = int(counts.max())
    limits.check_shape((len(rows), widest), "the table", source)
    with source.reading("a table"):
        frame = pd.read_csv(
            io.BytesIO("\n".join(rows).encode()),
            sep=layout.delimiter,
            header=None,
            names=range(widest),
            dtype=object,
            na_filter=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
        )
    if len(frame) != len(rows):
        raise source.error("has a quote in the middle of a cell that hides the end of a line")
    cells: np.ndarray = _strip(frame.to_numpy(dtype=object))

    # Blank cells beyond the last column are trailing separators.
    if layout.header is not None:
        width = max(position + 1 for position, name in enumerate(layout.header) if name)
        expected = f"the header on line {layout.header_line} has {width}"
    else:
        width = int(counts[0])
        while width > 1 and not any(cells[:, width - 1]):
            width -= 1
        expected = f"{source.place(0)} has {width}"
    wrong = (counts < width) | (cells[:, width:] != "").any(axis=1)
    if wrong.any():
        row = first(wrong)
        raise source.error(
            f"wrong column count: {shown(rows[row])} has {counts[row]}, but {expected}", row=row
        )
    return cells[:, :width]


def _count_cells(row: str, delimiter: str) -> int:
    """The number of cells, or -1 if a quote is left open."""
    if '"' in row:
        row = _QUOTED.sub("", row)
        if row.lstrip().startswith('"') or f'{delimiter}"' in row:
            return -1
    return row.count(delimiter) + 1
