"""What a file is and what it holds, found without reading its values."""

import csv
import os
from pathlib import Path
from typing import Any

from ensf_lr.errors import InputError
from ensf_lr.formats.arrays import npz_names
from ensf_lr.formats.netcdf.file import open_netcdf
from ensf_lr.formats.registry import Format, detect_format
from ensf_lr.formats.source import Source, option
from ensf_lr.formats.text.decoding import read_lines
from ensf_lr.formats.text.layout import find_layout

_TOP_LINES = 5000


def identify(path: str | os.PathLike[str], variable: str | None = None) -> tuple[Source, Format]:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must name a file, not be of type {type(path).__name__}")
    source = Source(Path(path).expanduser())
    file_format = detect_format(source)
    if variable is not None and file_format not in ("netcdf", "npz"):
        raise source.error(f"{option('variable')} applies only to NetCDF and .npz files")
    return source, file_format


def variables_in(path: Path) -> list[str] | None:
    """The names that `variable` can pick from, or None for a format that has none."""
    source, file_format = identify(path)
    if file_format == "netcdf":
        with open_netcdf(source) as dataset:
            return [str(name) for name in dataset.variables]
    return npz_names(source) if file_format == "npz" else None


def labels_in(path: Path, decimal: str | None, encoding: str | None) -> list[str]:
    """The names of a table's columns, or of NetCDF's variables."""
    source, file_format = identify(path)
    if file_format != "text":
        return (variables_in(path) or []) if file_format == "netcdf" else []
    try:
        return find_layout(read_lines(source, encoding)[:_TOP_LINES], decimal).header or []
    except csv.Error:
        return []  # Its reader will say what is wrong.


def dart_ensemble(path: Path) -> dict[str, Any] | None:
    """The attributes of DART's filter_input.nc and its state's `size`; None for another file."""
    source, file_format = identify(path)
    if file_format != "netcdf":
        return None
    with open_netcdf(source) as dataset:
        if not any({"member", "location"} <= set(array.dims) for array in dataset.values()):
            return None
        return {**dataset.attrs, "size": dataset.sizes["location"]}
