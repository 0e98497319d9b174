"""The formats that are read. Each says whether a file is its own, and reads it.

A new format is one module in this package with a subclass of `Format`. It is found by itself.
"""

import importlib
import os
import pkgutil
from contextlib import AbstractContextManager
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np
import pandas as pd

from ensf_lr.errors import InputError
from ensf_lr.formats.columns import table_members, table_rows
from ensf_lr.formats.located import table_located
from ensf_lr.formats.series import Members, Rows
from ensf_lr.formats.source import LocatedFile, Options, Source
from ensf_lr.formats.table import Table

if TYPE_CHECKING:
    import xarray as xr

_SPREADSHEET_SUFFIXES = {".xlsx", ".xlsm", ".xls", ".ods"}
_PICKLE_SIGNATURES = (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05")


class Format:
    """A file format. One of columns needs only `claims` and `table`; the rest follows from those.

    Attributes:
        name: What a message calls it.
        signatures: What its files may start with.
        suffixes: Those that no other format has, so that another start means damage.
        is_fallback: It is asked last, since it takes whatever it is given.
        is_located: Its files hold nothing but measurements at places.
        has_variables: The readers' `variable` picks among the arrays of a file.
        report_name: The file in which a table of this format gets its results back, if any.
    """

    name: ClassVar[str]
    signatures: ClassVar[tuple[bytes, ...]] = ()
    suffixes: ClassVar[tuple[str, ...]] = ()
    is_fallback: ClassVar[bool] = False
    is_located: ClassVar[bool] = False
    has_variables: ClassVar[bool] = False
    report_name: ClassVar[str | None] = None

    def claims(self, path: Path, start: bytes) -> bool:
        """Whether a file is of this format. `start` is its first 4,096 bytes; a folder has none."""
        return start.startswith(self.signatures)

    def table(self, source: Source, options: Options) -> Table:
        """The file's columns, before they are given any meaning."""
        raise source.error(f"is {self.name}, and not a table with named columns")

    def dataset(self, source: Source) -> "AbstractContextManager[xr.Dataset]":
        """The file's variables: lazy, masked and scaled, with the times left as numbers."""
        raise source.error(f"is {self.name}, and not a dataset of fields")

    def labels(self, source: Source, options: Options) -> list[str]:
        """The names of the file's columns or variables, found without reading its values."""
        return []

    def located(self, source: Source, options: Options) -> pd.DataFrame:
        """What `read_located` returns."""
        return table_located(self.table(source, options), options)

    def rows(self, source: Source, options: Options) -> Rows:
        """A series, for `read_observations` and `read_truth`."""
        if self.is_located:
            raise LocatedFile.of(source)
        return table_rows(self.table(source, options).with_rows(), options)

    def members(self, source: Source, options: Options) -> Members:
        """An ensemble, for `read_ensemble`."""
        if self.is_located:
            raise source.error(f"is {self.name}, not an ensemble")
        return table_members(self.table(source, options).with_rows())

    def has_read(self, table: pd.DataFrame) -> bool:
        """Whether a located table came from this format, and is to get its report."""
        return False

    def plain_table(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table that it has read, as `formats.plain_table` returns it."""
        return table

    def write_report(
        self, path: Path, table: pd.DataFrame, status: np.ndarray, moments: np.ndarray
    ) -> None:
        """Write the file `report_name`; see `formats.write_report`."""
        raise NotImplementedError


def formats() -> list[Format]:
    """Every format, in the order of asking: a subclass, which is a special case, comes first."""
    _import_all()

    def descendants(parent: type[Format]) -> list[type[Format]]:
        return [kind for child in parent.__subclasses__() for kind in (*descendants(child), child)]

    named = (kind() for kind in descendants(Format) if "name" in vars(kind))
    return sorted(named, key=lambda each: each.is_fallback)


@cache
def _import_all() -> None:
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        importlib.import_module(f"{__package__}.{module.name}")


def identify(path: str | os.PathLike[str], *, gridded: bool = False) -> tuple[Source, Format]:
    """Tell a file's format from its content.

    Args:
        gridded: Fields are wanted, so the formats of located measurements need not look inside.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, not be of type {type(path).__name__}")
    source = Source(Path(path).expanduser())
    start, suffix = _start(source), source.path.suffix.lower()
    if suffix in _SPREADSHEET_SUFFIXES:
        raise source.error("spreadsheets are not read; save the sheet as CSV")
    if start.startswith(_PICKLE_SIGNATURES):
        raise source.error("is a pickle, which is never loaded; save the array with numpy.save")
    if suffix == ".zip" or start[257:262] == b"ustar":
        raise source.error("is an archive of files; unpack it first")
    known = [each for each in formats() if not (gridded and each.is_located)]
    found = next((each for each in known if each.claims(source.path, start)), None)
    if found is None:
        raise source.error("is a folder, not a file")
    if found.is_fallback and any(suffix in each.suffixes for each in known):
        raise source.error(f"does not start as a {suffix} file does; it is damaged or misnamed")
    return source, found


def _start(source: Source) -> bytes:
    path = source.path
    with source.reading("a file"):
        if not path.exists():
            raise source.error(f"no such file (looked for {path.absolute()})")
        if path.is_dir():
            return b""
        if not path.is_file():
            raise source.error("is a stream, not a file")
        with source.open() as file:
            start = file.read(4096)
    if not start:
        raise source.error("the file is empty")
    return start
