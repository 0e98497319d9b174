"""Lines that Fortran's free format wrote, and their numbers."""

import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ensf_lr.errors import InputError
from ensf_lr.formats.source import Source, first, shown
from ensf_lr.formats.text.decoding import evident_encoding

_BLOCK_CHARACTERS = 2**22
_AS_PYTHON = str.maketrans("dD,", "eE ")
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-]\d{3}\b)")  # 1.0-100 has no room for the E
_REPEATED = re.compile(r"\b([1-4])\*(\S+)")  # 2*-1 stands for -1 -1


@dataclass(frozen=True, eq=False)
class Lines:
    """Stripped lines as an object array, and the number of each in the file."""

    source: Source
    text: np.ndarray
    numbers: np.ndarray

    def __len__(self) -> int:
        return len(self.text)

    def __getitem__(self, which: slice | np.ndarray) -> "Lines":
        return Lines(self.source, self.text[which], self.numbers[which])

    def __add__(self, other: "Lines") -> "Lines":
        text, numbers = np.append(self.text, other.text), np.append(self.numbers, other.numbers)
        return Lines(self.source, text, numbers)

    def error(self, at: int, cause: str) -> InputError:
        return self.source.error(cause, line=int(self.numbers[at]))

    def require(self, valid: np.ndarray | np.bool_, expected: str) -> None:
        if not valid.all():
            at = first(~np.asarray(valid))
            raise self.error(at, f"expected {expected}, but found {shown(self.text[at])}")

    def reals(self, count: int, expected: str) -> np.ndarray:
        """The `(lines, count)` numbers."""
        lines = self.text.tolist()
        numbers = _parse(lines, count)
        if numbers is None:
            lines = "\n".join(lines).translate(_AS_PYTHON).split("\n")
            numbers = _parse(lines, count)
        if numbers is None:
            numbers = np.empty((len(lines), count))
            for at, line in enumerate(lines):
                spelled = _REPEATED.sub(lambda m: f"{m[2]} " * int(m[1]), line)
                row = _parse([_BARE_EXPONENT.sub("e", spelled)], count)
                self[at : at + 1].require(np.array([row is not None]), expected)
                numbers[at] = row
        self.require(~np.isinf(numbers).any(axis=1), expected)
        return numbers

    def integers(self, count: int, expected: str) -> np.ndarray:
        numbers = self.reals(count, expected)
        self.require(((numbers == np.rint(numbers)) & (abs(numbers) < 2**31)).all(axis=1), expected)
        return numbers.astype(np.int64)


def blocks_of_lines(source: Source) -> Iterator[tuple[Lines, bool]]:
    """The file a few megabytes at a time, and whether the block's last line has its end."""
    with source.reading("a text file"):
        with source.path.open("rb") as raw:
            encoding = evident_encoding(raw.read(4096)) or "utf-8"
        with source.path.open(encoding=encoding, errors="replace") as file:
            read = 0
            while lines := file.readlines(_BLOCK_CHARACTERS):
                lines[0], lines[-1] = lines[0].lstrip("\ufeff"), lines[-1].rstrip("\x1a")
                text = np.array(list(map(str.strip, lines)), dtype=object)
                numbers = np.arange(read + 1, read + 1 + len(lines))
                yield Lines(source, text, numbers), lines[-1].endswith(("\n", " "))
                read += len(lines)


def _parse(lines: list[str], count: int) -> np.ndarray | None:
    if not lines:
        return np.empty((0, count))
    if lines[0].strip():  # or NumPy may warn that there is no data
        with suppress(ValueError):
            numbers = np.loadtxt(lines, comments=None, ndmin=2)
            return numbers if numbers.shape == (len(lines), count) else None
    return None
