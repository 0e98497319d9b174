"""The public readers, which hand each file to its format."""

import os
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from ensf_lr.errors import option
from ensf_lr.formats.datasets import DatasetFormat
from ensf_lr.formats.located import frame_located
from ensf_lr.formats.registry import Format, formats, identify
from ensf_lr.formats.series import TimeSeries, assemble
from ensf_lr.formats.source import Options, Source, first
from ensf_lr.formats.times import Clock
from ensf_lr.geometry import vocabulary
from ensf_lr.geometry.vocabulary import canonical

if TYPE_CHECKING:
    from ensf_lr.geometry.grid import Grid

_IN_MEMORY = Source(Path("table"))


def read_observations(
    path: str | os.PathLike[str],
    *,
    time_unit: str | None = None,
    time_origin: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    variable: str | None = None,
) -> TimeSeries:
    """Read observations from a wide or long table (text or Parquet), .npy, .npz or NetCDF.

    Args:
        path: The file. Its format is told from its content, and it may be compressed.
        time_unit: The duration of one model time unit, such as "6h". Dates need it.
        time_origin: The date at model time 0. Defaults to the earliest date in the file.
        dayfirst: Whether 01/02/2024 is in February. Needed if no date shows the order.
        decimal: The decimal mark, "." or ",". Needed if no number shows which.
        encoding: The encoding of a text file without a byte-order mark.
        variable: The NetCDF variable or .npz array to read, if there are several.

    Raises:
        InputError: The file is wrong or ambiguous. The message names file, line and cause.
    """
    clock = Clock(time_unit, time_origin, may_be_unused=False)
    return _read_series(path, "observations", clock, dayfirst, decimal, encoding, variable)


def read_truth(
    path: str | os.PathLike[str],
    *,
    time_unit: str | None = None,
    time_origin: str | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    variable: str | None = None,
) -> TimeSeries:
    """Read true states, NaN where unknown, in the formats of `read_observations`.

    Pass the observations' `time_origin` to put both on one time axis. Numeric times are model
    time whatever `time_unit` is, so a model's truth can go with dated observations.
    """
    clock = Clock(time_unit, time_origin, may_be_unused=True)
    return _read_series(path, "truth", clock, dayfirst, decimal, encoding, variable)


def read_ensemble(
    path: str | os.PathLike[str],
    *,
    decimal: str | None = None,
    encoding: str | None = None,
    variable: str | None = None,
) -> np.ndarray:
    """Read a finite float64 `(members, state)` array. A table has one member a row.

    The options and errors are those of `read_observations`.
    """
    return read_labelled_ensemble(path, decimal, encoding, variable)[0]


def read_labelled_ensemble(
    path: str | os.PathLike[str],
    decimal: str | None,
    encoding: str | None,
    variable: str | None,
    member_dim: str | None = None,
) -> tuple[np.ndarray, tuple[str, ...] | None]:
    """The same, with the labels of the components if the file has any."""
    source, file_format = _identify(path, variable)
    options = Options(_names(variable), decimal=decimal, encoding=encoding, member_dim=member_dim)
    members, labels, source = file_format.members(source, options)
    if members.ndim != 2 or members.size == 0:
        raise source.error(f"an ensemble has shape (members, state), not {members.shape}")
    if (wrong := ~np.isfinite(members)).any():
        row, component = divmod(first(wrong), members.shape[1])
        found = "missing" if np.isnan(members[row, component]) else "infinite"
        raise source.error(
            f"state component {component} is {found}, but an ensemble must be finite", row=row
        )
    return np.ascontiguousarray(members), labels


def read_located(
    path: str | os.PathLike[str] | pd.DataFrame | xr.Dataset,
    *,
    variable: str | Sequence[str] | None = None,
    axes: Sequence[str] = (),
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read measurements with their places, one a row.

    Args:
        path: A text table, Parquet, NetCDF (CF's points, profiles, tracks and fields, Argo, or
            JEDI's IODA) or a DART observation sequence; or a DataFrame or Dataset, which is left
            unchanged.
        variable: The variables of interest, such as a grid's. Without a `value` column, the
            columns of these names hold the values. By default the measured columns do.
        axes: The names of coordinate columns besides `lat` and `lon`. A column takes the name
            whatever its case and bracketed unit.
        dayfirst: Whether 01/02/2024 is in February. Needed if no date shows the order.
        decimal: The decimal mark, "." or ",". Needed if no number shows which.
        encoding: The encoding of a text file without a byte-order mark.

    Returns:
        The columns `time` (if there are times), `variable`, `value`, `std`, the coordinates (`lat`
        and `lon` in degrees), `hofx_1` to `hofx_N` (if members' predicted values are given), and
        every other column. What the file does not give is missing. `attrs["units"]` has the unit
        that is stated for each column or variable.

    Raises:
        InputError: The file is wrong or ambiguous. The message names file, line and cause.
    """
    options = Options(_names(variable), list(axes), dayfirst, decimal, encoding)
    if isinstance(path, pd.DataFrame):
        return frame_located(path, _IN_MEMORY, _checked(options, _IN_MEMORY))
    if isinstance(path, xr.Dataset):
        known = (each for each in formats() if isinstance(each, DatasetFormat))
        reader = next((each for each in known if each.claims_dataset(path)), DatasetFormat())
        return reader.located_in(path, _IN_MEMORY, _checked(options, _IN_MEMORY))
    source, file_format = identify(path)
    return file_format.located(source, _checked(options, source))


def open_dataset(path: str | os.PathLike[str]) -> AbstractContextManager[xr.Dataset]:
    """Open a file of fields lazily: masked and scaled, with the times left as numbers."""
    source, file_format = identify(path, gridded=True)
    return file_format.dataset(source)


def is_located(
    path: Path,
    grid: "Grid | None",
    measured: Sequence[str],
    decimal: str | None = None,
    encoding: str | None = None,
) -> bool:
    """Whether a file places its rows along the axes of a grid, whatever their names.

    Args:
        measured: Names that a column of values may have, besides the grid's variables.
    """
    source, file_format = identify(path)
    if file_format.is_located or grid is None:
        return file_format.is_located
    labels = file_format.labels(source, Options(decimal=decimal, encoding=encoding))
    found = set(map(canonical, labels))
    if "observations" in found or ("index" in found and found & vocabulary.VALUE):
        return False  # a result, or a long table
    given = {axis for name, axis in grid.space.aliases.items() if canonical(name) in found}
    if vocabulary.has_place(labels):
        given |= {"lat", "lon"} & set(grid.space.point_units)
    if file_format.has_variables:  # There a ring's one axis labels the columns of a series.
        return len(given) > 1
    names = map(canonical, [*grid.variables, *measured, *vocabulary.VALUE])
    return len(given) > 1 or bool(given and found.intersection(names))


def dart_ensemble(path: Path) -> dict[str, Any] | None:
    """The attributes of DART's filter_input.nc and its state's `size`; None for another file."""
    source, file_format = identify(path)
    if isinstance(file_format, DatasetFormat):
        with file_format.dataset(source) as dataset:
            if any({"member", "location"} <= set(array.dims) for array in dataset.values()):
                return {**dataset.attrs, "size": dataset.sizes["location"]}
    return None


def variables_in(path: Path) -> list[str] | None:
    """The names that `variable` can pick from, or None for a format that has none."""
    source, file_format = identify(path)
    return file_format.labels(source, Options()) if file_format.has_variables else None


def report_names() -> list[str]:
    """The names of all files that `write_report` may write."""
    return [each.report_name for each in formats() if each.report_name]


def report_name(table: pd.DataFrame) -> str | None:
    """The file that `write_report` writes for this table, if any."""
    return next((each.report_name for each in formats() if each.has_read(table)), None)


def write_report(
    folder: Path, table: pd.DataFrame, status: np.ndarray, moments: np.ndarray
) -> None:
    """Write each row's result in the format that the table came from, if that has room for it.

    Args:
        status: Each row's status in words, such as "used" or "bad quality".
        moments: `(4, rows)`: the prior mean and spread, and the posterior mean and spread.
    """
    for each in formats():
        if each.report_name and each.has_read(table):
            each.write_report(folder / each.report_name, table, status, moments)


def plain_table(table: pd.DataFrame) -> pd.DataFrame:
    """A located table without what only its format needs, or an earlier filter has left in it."""
    return next((each.plain_table(table) for each in formats() if each.has_read(table)), table)


def _names(variable: str | Sequence[str] | None) -> list[str]:
    if variable is None:
        return []
    is_several = isinstance(variable, Iterable) and not isinstance(variable, str)
    return list(map(str, variable)) if is_several else [str(variable)]


def _identify(path: str | os.PathLike[str], variable: str | None) -> tuple[Source, Format]:
    source, file_format = identify(path)
    if variable is not None and not file_format.has_variables:
        raise source.error(
            f"{option('data.variable')} applies only to files of named arrays, such as NetCDF"
        )
    return source, file_format


def _checked(options: Options, source: Source) -> Options:
    if options.dayfirst not in (None, True, False):
        name = option("data.dayfirst")
        raise source.error(f"{name} must be true or false, not {options.dayfirst!r}")
    return options


def _read_series(
    path: str | os.PathLike[str],
    role: str,
    clock: Clock,
    dayfirst: bool | None,
    decimal: str | None,
    encoding: str | None,
    variable: str | None,
) -> TimeSeries:
    source, file_format = _identify(path, variable)
    dated = clock.unit is not None
    options = Options(_names(variable), (), dayfirst, decimal, encoding, None, role, dated)
    rows = file_format.rows(source, _checked(options, source))
    return assemble(rows, clock, may_repeat=role == "observations")
