"""The file being read, and messages that point into it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ensf_lr.errors import InputError, InputNote


class LocatedFile(InputError):
    """A reader of series met measurements at places, which are for `read_located`."""

    @classmethod
    def of(cls, source: "Source") -> "LocatedFile":
        return cls(
            f"{source.path}: holds located measurements, each with its own place, and not a "
            "series of fixed columns; read it with read_located"
        )


@dataclass(frozen=True, eq=False)
class Source:
    """A file and, for a text table, the line that each data row came from."""

    path: Path
    lines: np.ndarray | None = None

    def place(self, row: int) -> str:
        return f"row {row} (from 0)" if self.lines is None else f"line {self.lines[row]}"

    def error(self, cause: str, *, row: int | None = None, line: int | None = None) -> InputError:
        if row is not None:
            return InputError(f"{self.path}, {self.place(row)}: {cause}")
        if line is not None:
            return InputError(f"{self.path}, line {line}: {cause}")
        return InputError(f"{self.path}: {cause}")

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


def option(name: str) -> str:
    """Name an option for both Python and command-line users."""
    return f"{name} (config key data.{name})"


def shown(cell: object) -> str:
    """Quote a cell, cut short enough for a message."""
    text = str(cell)
    return repr(text if len(text) <= 40 else text[:40] + "...")


def first(mask: np.ndarray) -> int:
    """The flat position of the first true element."""
    return int(np.argmax(mask))
