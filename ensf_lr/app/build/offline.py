"""From the config of `analyse` to its prior, its observations and its one-step run."""

import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from ensf_lr.app.build.data_options import changed
from ensf_lr.app.build.instantiate import blaming
from ensf_lr.app.build.modules import build_filter
from ensf_lr.app.build.network import read_table
from ensf_lr.app.job import Job
from ensf_lr.cycle.measurements import Measurement
from ensf_lr.errors import InputError
from ensf_lr.filters.base import Problem, Wrapper, run_filter
from ensf_lr.formats.ensembles.member_files import MemberFiles
from ensf_lr.formats.netcdf.file import open_netcdf
from ensf_lr.formats.source import Source
from ensf_lr.geometry.coordinates import Coordinates
from ensf_lr.geometry.grid import Grid
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks
from ensf_lr.runtime.gather import from_every_rank
from ensf_lr.runtime.shard import Shard

_DTYPES = {"auto": None, "float32": torch.float32, "float64": torch.float64}


class Standstill(nn.Module):
    """The model of an analysis: it has a grid, and is never asked for a forecast."""

    def __init__(self, grid: Grid) -> None:
        super().__init__()
        self.grid = grid

    @property
    def coordinates(self) -> Coordinates:
        return self.grid.coordinates


class WithoutClimate(Wrapper):
    """A filter that is not told the run's climate, since one ensemble says nothing of it."""

    def analyse(self, problem: Problem) -> Tensor:
        return run_filter(self.filter, problem._replace(climate_std=None))


class OneTime(NamedTuple):
    """`Measurements` with a single entry, whose network is its own."""

    measurement: Measurement
    times: tuple[float] = (0.0,)

    def starting_at(self, cycle: int) -> Iterator[Measurement]:
        return iter([self.measurement][cycle:])

    def check(self, observe: ObservationModel | None, size: int | None, dim: int) -> None:
        pass


def grid_of(job: Job, files: MemberFiles, shard: Shard) -> tuple[Grid, torch.dtype]:
    """Return the grid of the first member, and the type in which to analyse."""
    given = job.config["data"]["variables"]
    first, names = from_every_rank(None if shard.rank else files.first_member(given))[0]
    if given is None and len(files.paths) > 1:  # Each file has the bathymetry and the like too.
        differing = set().union(
            *from_every_rank(files.differing(first, names, shard.take(files.members)))
        )
        if not (names := [name for name in names if name in differing]):
            raise InputError(f"all {files.members} members are the same, so none can be corrected")
    data = job.config["data"]
    if data["grid"] is not None:
        with open_netcdf(Source(job.path(data["grid"]))) as extra:
            first = first.merge(extra.load(), compat="override", join="override")
    stated = {key: data[key] for key in ("mask", "vertical") if data[key] is not None}
    with blaming(str(files.paths[0])):
        grid = Grid(first, False, names, period=job.config["localization"]["period"], **stated)
    stored = np.result_type(np.float32, *(first[name].encoding["dtype"] for name in names))
    dtype = _DTYPES[checks.choice("dtype", job.config["dtype"], _DTYPES)]
    return grid, dtype or (torch.float32 if stored == np.float32 else torch.float64)


def filter_for(job: Job, model: Standstill, like: Tensor) -> WithoutClimate:
    half_width = job.config["localization"]["half_width"]
    if isinstance(half_width, dict):
        half_width = {model.grid.space.aliases.get(k, k): w for k, w in half_width.items()}
    if job.config["inflation"]["adaptive"]:
        warnings.warn("inflation.adaptive starts afresh at every analyse", stacklevel=1)
    # The grid has given the positions, and has taken the periods.
    placed = {"half_width": half_width, "positions": None, "period": None}
    sample = like.new_zeros(()).expand(2, model.grid.size)
    return WithoutClimate(build_filter(changed(job, "localization", **placed), model, sample))


def table_for(job: Job, grid: Grid) -> pd.DataFrame:
    """Read the observations, and keep those of `data.time`."""
    if isinstance(job.config["data"]["variable"], list | dict):
        raise InputError("data.variable names one column of values; data.variables lists fields")
    table, wanted = read_table(job, grid), job.config["data"]["time"]
    name = job.config["data"]["observations"]
    if wanted is not None:
        if "time" not in table:
            raise InputError(f"data.time is set, but {name} has no times")
        times = table["time"]
        table = table[times.between(*_span(wanted, times.dtype.kind))].reset_index(drop=True)
        if table.empty:
            raise InputError(f"{name} has no row at {wanted}, only {times.min()} to {times.max()}")
    elif "time" in table and "obs_seq" not in table.attrs:  # A sequence is one window by custom.
        has_axis = any(axis.kind == "time" for axis in grid.space.directions.values())
        if table["time"].nunique() > 1 and not has_axis:
            warnings.warn(
                f"{name} has {table['time'].nunique()} times, {table['time'].min()} to "
                f"{table['time'].max()}, and all are taken as one; data.time chooses among them",
                stacklevel=1,
            )
    return table


def _span(wanted: Any, kind: str) -> tuple[Any, Any]:
    """Return the ends of one time or of [first, last]. A date stands for its whole day."""
    try:
        first, last = wanted if isinstance(wanted, list) else (wanted, wanted)
        if kind == "M":
            return pd.Period(str(first)).start_time, pd.Period(str(last)).end_time
        if kind == "m" and isinstance(first, str) and isinstance(last, str):
            return pd.Timedelta(first), pd.Timedelta(last)
        if kind in "iuf":
            return float(first), float(last)
    except (TypeError, ValueError):
        pass
    example = {"M": "2024-01-31", "m": "6h"}.get(kind, "1.5")
    raise InputError(f"data.time must be a time such as {example}, or [first,last]; got {wanted}")
