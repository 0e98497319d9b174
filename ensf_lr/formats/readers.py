"""The public readers, which hand each file to the code for its format."""

import os
from collections.abc import Sequence

import numpy as np
import pandas as pd

from ensf_lr.formats.arrays import npy_matrix, npy_rows, npz_members, npz_rows
from ensf_lr.formats.contents import identify
from ensf_lr.formats.dart.reader import read_obs_seq
from ensf_lr.formats.netcdf.located import netcdf_located
from ensf_lr.formats.netcdf.members import netcdf_members
from ensf_lr.formats.netcdf.series import netcdf_rows
from ensf_lr.formats.series import TimeSeries, assemble
from ensf_lr.formats.source import LocatedFile, Source, first, option
from ensf_lr.formats.text.columns import table_members, table_rows
from ensf_lr.formats.text.located import table_located
from ensf_lr.formats.text.table import read_table
from ensf_lr.formats.times import Clock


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
    """Read observations from a wide or long table, a .npy or .npz file, or NetCDF.

    Args:
        path: The file. Its format is told from its content.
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
    source, file_format = identify(path, variable)
    labels = None
    if file_format == "obs_seq":
        raise source.error("is a DART observation sequence, not an ensemble")
    if file_format == "text":
        members, labels, source = table_members(read_table(source, decimal, encoding))
    elif file_format == "npy":
        members = npy_matrix(source)
    elif file_format == "npz":
        members = npz_members(source, variable)
    else:
        members, labels = netcdf_members(source, variable, member_dim)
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
    path: str | os.PathLike[str],
    *,
    variable: str | Sequence[str] | None = None,
    axes: Sequence[str] = (),
    dayfirst: bool | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read measurements with their places, one a row, from a table, NetCDF or a DART obs_seq.

    The columns are `time` (if the file has times), `variable`, `value`, `std`, the coordinates
    (`lat` and `lon` in degrees, or the file's own), and every other column. What the file does
    not give is missing. The other options and the errors are those of `read_observations`.

    Args:
        variable: The variables of interest, such as a grid's. Without a `value` column, the
            columns of these names hold the values. By default the measured columns do.
        axes: The names of coordinate columns, if they are not the usual ones.
    """
    source, file_format = identify(path)
    _check_dayfirst(dayfirst, source)
    variables = [variable] if isinstance(variable, str) else list(variable or ())
    if file_format == "obs_seq":
        return read_obs_seq(source)
    if file_format == "netcdf":
        return netcdf_located(source, variables, list(axes), dayfirst)
    if file_format != "text":
        raise source.error("holds bare arrays, but located measurements need named columns")
    return table_located(read_table(source, decimal, encoding), variables, list(axes), dayfirst)


def _check_dayfirst(dayfirst: bool | None, source: Source) -> None:
    if dayfirst not in (None, True, False):
        raise source.error(f"{option('dayfirst')} must be true or false, not {dayfirst!r}")


def _read_series(
    path: str | os.PathLike[str],
    preferred: str,
    clock: Clock,
    dayfirst: bool | None,
    decimal: str | None,
    encoding: str | None,
    variable: str | None,
) -> TimeSeries:
    source, file_format = identify(path, variable)
    _check_dayfirst(dayfirst, source)
    has_time_unit = clock.unit is not None
    if file_format == "obs_seq":
        raise LocatedFile.of(source)
    if file_format == "text":
        rows = table_rows(read_table(source, decimal, encoding), dayfirst, has_time_unit)
    elif file_format == "npy":
        rows = npy_rows(source)
    elif file_format == "npz":
        rows = npz_rows(source, variable, preferred, dayfirst)
    else:
        rows = netcdf_rows(source, variable, preferred, dayfirst, has_time_unit)
    return assemble(rows, clock, may_repeat=preferred == "observations")
