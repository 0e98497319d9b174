"""result.nc: the series of a run, with what is needed to repeat it."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ensf_lr.errors import InputError
from ensf_lr.runtime.atomic import replacing
from ensf_lr.store.result_fields import state_series as state_series
from ensf_lr.store.versions import RESULT_VERSION, check_version

if TYPE_CHECKING:
    import xarray as xr

RESULT = "result.nc"


def write_result(
    path: Path,
    blocks: Iterable[Mapping[str, np.ndarray]],
    attributes: Mapping[str, Any],
    parameters: Sequence[str] = (),
    grid: Any = None,
    observed: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """Write blocks of series one after another, holding only a few megabytes in memory.

    Args:
        grid: The model's `Grid`, whose fields then get their own dimensions.
        observed: The component of each observation of a fixed network, if each has one.

    Returns:
        The series that have a number or a few for each cycle, and `rejected_count` if the blocks
        mark rejections.
    """
    from ensf_lr.store.result_writer import ResultWriter  # Late: netCDF4 is slow to load.

    with replacing(path) as draft, ResultWriter(draft, parameters, grid) as writer:
        writer.write(blocks)
        if observed is not None:
            writer.label_observations(observed)
        writer.describe({name: value for name, value in attributes.items() if value is not None})
    return writer.summary


def open_result(path: str | os.PathLike[str]) -> "xr.Dataset":
    """Open a run's result.nc, or the folder that holds it. Values load when they are used."""
    import xarray as xr  # Late: a run does without it.

    file = Path(path) / RESULT if Path(path).is_dir() else Path(path)
    try:
        dataset = xr.open_dataset(
            file, engine="netcdf4", decode_times=False, decode_timedelta=False
        )
    except (OSError, ValueError) as error:
        raise InputError(f"{file} cannot be read as a result: {error}") from error
    try:
        check_version(file, dataset.attrs.get("format_version"), RESULT_VERSION)
    except InputError:
        dataset.close()
        raise
    return dataset


def read_score(folder: Path, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the times and one series along them, without waiting for xarray."""
    import netCDF4

    try:
        with netCDF4.Dataset(file := folder / RESULT) as dataset:
            check_version(file, getattr(dataset, "format_version", None), RESULT_VERSION)
            times, values = (np.ma.filled(dataset[key][:], np.nan) for key in ("time", name))
    except (OSError, IndexError, RuntimeError) as error:
        raise InputError(f"{file} cannot be read as a result: {error}") from error
    return times, values
