"""The file being read, the options that it is read with, and messages that point into it."""

import bz2
import gzip
import lzma
import re
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from ensf_lr.errors import InputError, InputNote

MAX_UNPACKED_BYTES = 4 * 2**30
_COMPRESSIONS: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9]1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


class LocatedFile(InputError):
    """A reader of series met measurements at places, which are for `read_located`."""

    @classmethod
    def of(cls, source: "Source") -> "LocatedFile":
        return cls(
            f"{source.path}: holds located measurements, each with its own place, and not a "
            "series of fixed columns; read it with read_located"
        )


@dataclass(frozen=True)
class Options:
    """The arguments of the public readers, as a format gets them.

    Attributes:
        variables: The variables of interest. A series or an ensemble has at most one.
        role: What a series is read as, "observations" or "truth".
        expects_dates: Whether a `time_unit` is given, which plain numbers have no use for.
    """

    variables: Sequence[str] = ()
    axes: Sequence[str] = ()
    dayfirst: bool | None = None
    decimal: str | None = None
    encoding: str | None = None
    member_dim: str | None = None
    role: str = "observations"
    expects_dates: bool = False

    @property
    def variable(self) -> str | None:
        return self.variables[0] if self.variables else None


@dataclass(frozen=True, eq=False)
class Source:
    """A file and, for a text table, the line that each data row came from."""

    path: Path
    lines: np.ndarray | None = None

    def open(self) -> IO[bytes]:
        """The file's content, unpacked as it is read if the file is compressed."""
        unpack = self._compression()
        return unpack(self.path) if unpack else self.path.open("rb")

    @property
    def is_compressed(self) -> bool:
        return self._compression() is not None

    @contextmanager
    def unpacked(self) -> Iterator[Path]:
        """A plain file with the content, for a library that takes only a path."""
        if not self.is_compressed:
            yield self.path.resolve()  # an absolute path cannot be taken for a URL
            return
        with tempfile.TemporaryDirectory() as folder:
            with self.open() as packed, (copy := Path(folder, self.path.stem)).open("wb") as file:
                while block := packed.read(2**22):
                    file.write(block)
                    if file.tell() > MAX_UNPACKED_BYTES:
                        raise self.error(
                            f"holds over {MAX_UNPACKED_BYTES:,} bytes; unpack it first"
                        )
            yield copy

    def _compression(self) -> Callable[..., Any] | None:
        if not self.path.is_file():
            return None
        with self.path.open("rb") as file:
            start = file.read(8)
        return next((way for mark, way in _COMPRESSIONS.items() if re.match(mark, start)), None)

    def place(self, row: int) -> str:
        return f"row {row} (from 0)" if self.lines is None else f"line {self.lines[row]}"

    def error(self, cause: str, *, row: int | None = None, line: int | None = None) -> InputError:
        if row is not None:
            return InputError(f"{self.path}, {self.place(row)}: {cause}")
        if line is not None:
            return InputError(f"{self.path}, line {line}: {cause}")
        return InputError(f"{self.path}: {cause}")

    def refuse(self, wrong: np.ndarray, numbers: np.ndarray, rule: str) -> None:
        """Raise for the first of `numbers`, a row each or a matrix, that breaks the `rule`."""
        if wrong.any():
            at = np.unravel_index(first(wrong), wrong.shape)
            raise self.error(f"{rule}, not {numbers[at]}", row=int(at[0]))

    def note(self, remark: str) -> None:
        warnings.warn(f"{self.path}: {remark}", InputNote, stacklevel=2)

    @contextmanager
    def reading(self, file_format: str) -> Iterator[None]:
        """Report a library's failure on a damaged file as an `InputError`."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # zlib, zipfile, HDF5 and NumPy share no narrower base
            raise self.error(f"cannot be read as {file_format}: {error}") from error


def shown(cell: object) -> str:
    """Quote a cell, cut short enough for a message."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:40] + "...")


def listed(labels: Sequence[str]) -> str:
    """Labels for a message."""
    return ", ".join(map(repr, labels[:12])) + (", ..." if len(labels) > 12 else "") or "nothing"


def first(mask: np.ndarray) -> int:
    """The flat position of the first true element."""
    return int(np.argmax(mask))
