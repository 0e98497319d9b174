"""Cut a text file into a rectangle of cells."""

import csv
import io
import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ensf_lr.errors import InputError
from ensf_lr.formats import limits, names
from ensf_lr.formats.source import Source, first, option, shown
from ensf_lr.formats.text.decoding import read_lines
from ensf_lr.formats.text.layout import Layout, find_layout
from ensf_lr.formats.text.numbers import parse_numbers

_QUOTED = re.compile(r'"[^"]*"')
_strip = np.frompyfunc(str.strip, 1, 1)


@dataclass(frozen=True, eq=False)
class Table:
    """The data rows as `(row, column)` strings, under their header if there is one."""

    source: Source
    cells: np.ndarray
    header: list[str] | None
    header_line: int | None
    delimiter: str
    decimal: str | None

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """Convert columns together, so that they share one decimal mark."""
        labels = [self.label(column) for column in columns]
        cells = self.cells[:, list(columns)]
        return parse_numbers(cells, labels, self.delimiter, self.decimal, self.source)

    def label(self, column: int) -> str:
        return (
            shown(self.header[column]) if self.is_named(column) and self.header else f"{column + 1}"
        )

    def is_named(self, column: int) -> bool:
        return self.header is not None and bool(names.canonical(self.header[column]))

    def is_blank(self, column: int) -> bool:
        return not any(self.cells[:, column])

    def header_error(self, cause: str) -> InputError:
        return self.source.error(cause, line=self.header_line)


def read_table(source: Source, decimal: str | None, encoding: str | None) -> Table:
    if decimal not in (None, ".", ","):
        raise source.error(f"{option('decimal')} must be '.' or ',', not {decimal!r}")
    lines = read_lines(source, encoding)
    try:
        layout = find_layout(lines, decimal)
    except csv.Error as error:
        raise source.error(f"is not a table: {error}") from error
    if not layout.data_lines:
        raise source.error("holds no rows of numbers", line=layout.header_line)
    source = Source(source.path, np.array(layout.data_lines))
    rows = [lines[number - 1] for number in layout.data_lines]
    if layout.delimiter == " ":
        rows = [" ".join(row.split()) for row in rows]
    cells = _cut(rows, layout, source)
    header = None if layout.header is None else layout.header[: cells.shape[1]]
    return Table(source, cells, header, layout.header_line, layout.delimiter, decimal)


def _cut(rows: list[str], layout: Layout, source: Source) -> np.ndarray:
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
