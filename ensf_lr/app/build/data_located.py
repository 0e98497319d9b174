"""A located table or an obs_seq as the measurements of a cycled run."""

import dataclasses
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from ensf_lr.app.build.data_options import changed, note, variable_of
from ensf_lr.app.build.data_states import grid_of, true_states
from ensf_lr.app.build.network import build_network, read_table
from ensf_lr.app.job import DATA_FILES, Job
from ensf_lr.cycle.measurements import Measurement
from ensf_lr.errors import InputError
from ensf_lr.formats import names
from ensf_lr.formats.contents import identify, labels_in
from ensf_lr.formats.dart.reader import DIRECT
from ensf_lr.formats.source import Source
from ensf_lr.formats.times import Clock
from ensf_lr.geometry.grid import Grid
from ensf_lr.geometry.stencils import Stencils
from ensf_lr.observations.model import ObservationModel
from ensf_lr.placement.status import (
    MOMENTS,
    OBS_SEQ_FINAL,
    OBSERVATIONS,
    Outcomes,
    Status,
    counted,
    write_outcomes,
)
from ensf_lr.store.results import open_result


def is_located(job: Job, model: nn.Module) -> bool:
    """Whether the file places its rows along the axes of the model's grid.

    The readers know the usual names of places. Only the model knows its own.
    """
    data, grid = job.config["data"], grid_of(model)
    path = job.path(data["observations"])
    if identify(path)[1] == "obs_seq":
        return True
    if grid is None:
        return False
    labels = labels_in(path, data["decimal"], data["encoding"])
    found = set(map(names.canonical, labels))
    if "observations" in found or ("index" in found and found & names.VALUE):
        return False  # a result, or a long table
    axes = {axis for key, axis in grid.space.aliases.items() if names.canonical(key) in found}
    if names.has_place(labels):
        axes |= {"lat", "lon"} & set(grid.axes)
    if identify(path)[1] == "netcdf":  # There a ring's axis labels the columns of a series.
        return len(axes) > 1
    chosen = (
        data["variable"].values() if isinstance(data["variable"], Mapping) else [data["variable"]]
    )
    measured = [*grid.variables, *(data["types"] or ()), *filter(None, chosen), *names.VALUE]
    return len(axes) > 1 or bool(axes and found & set(map(names.canonical, measured)))


class LocatedSeries:
    """The rows of each time, with a network of their own.

    Attributes:
        origin: The date at model time 0, if the file has dates.
        is_simulated: Whether the file is only a network, whose values a twin is to make.
        rows: For each cycle, the numbers of the rows that are compared with the ensemble.
    """

    def __init__(self, job: Job, model: nn.Module, sample: Tensor) -> None:
        name, dim = job.config["data"]["observations"], sample.shape[1]
        _check_inputs_survive(job)
        # In a table, a plain name that no other file takes is that of the column of values.
        own = changed(job, "data", variable=variable_of(job, "observations"))
        grid = grid_of(model)
        table = read_table(own, grid)
        facts = table.attrs.get("obs_seq", {})
        self.is_simulated = bool(facts) and not facts["copies"]
        if (
            facts.get("location") == "loc1d"
            and grid is None
            and (table["variable"] != DIRECT).any()
        ):
            # DART lays the state of any such model evenly around its circle.
            grid = Grid.regular("state", {"x": range(dim)}, period={"x": dim})
        self.network = network = build_network(own, table, grid, dim, sample, self.is_simulated)
        if not _shares_coordinates(job, model, grid):
            # Localization then goes by the components that an observation reads.
            network.stencils = network.stencils._replace(positions=np.empty((len(table), 0)))
        counts = counted(network.status)
        if not len(network.compared):
            raise InputError(f"{name} has no observation that can be used: {counts}")
        if (network.status != Status.USED).any():
            note(f"{name}: {counts}")

        row_times, self.origin = _model_times(job, table, self.is_simulated)
        times = np.unique(row_times[network.status != Status.TYPE_NOT_USED])
        rows = network.compared[np.argsort(row_times[network.compared], kind="stable")]
        self.times: list[float] = times.tolist()
        self.rows = np.split(rows, np.searchsorted(row_times[rows], times[1:]))
        self._truth = (
            None if self.is_simulated else true_states(job, model, times, self.origin, dim)
        )
        self._latest: tuple[bytes, ObservationModel] | None = None
        self.first_model = self._model(next(rows for rows in self.rows if len(rows)))

    def check(self, observe: Any, size: Any, dim: int) -> None:
        """The table was placed on this model's state when it was read."""

    def starting_at(self, cycle: int) -> Iterator[Measurement]:
        for number in range(cycle, len(self.times)):
            truth = None if self._truth is None else torch.from_numpy(self._truth[number])
            yield self.measurement(number)._replace(truth=truth)

    def measurement(self, cycle: int) -> Measurement:
        rows = self.rows[cycle]
        observe = self._model(rows) if len(rows) else None
        return self.network.measurement(self.times[cycle], rows, observe)

    def repeat(self, times: list[float], unit_seconds: float) -> None:
        """Turn a network of one time into that network at each of `times`."""
        network, count = self.network, len(self.network.table)
        copies = np.tile(np.arange(count), len(times))
        seconds = np.rint(np.repeat(times, count) * unit_seconds).astype("timedelta64[s]")
        table = network.table.iloc[copies].reset_index(drop=True)
        table["time"] = table["time"] + seconds
        arrays: dict[str, Any] = {
            key: x[copies] for key, x in vars(network).items() if isinstance(x, np.ndarray)
        }
        stencils = Stencils(*(part[copies] for part in network.stencils))
        self.network = dataclasses.replace(network, table=table, stencils=stencils, **arrays)
        self.times, self.rows = times, [self.rows[0] + k * count for k in range(len(times))]

    def report(self, folder: Path, first_scored: int) -> dict[str, Any]:
        """Write observations.csv and obs_seq.final from result.nc, which outlasts a resumption."""
        network, table = self.network, self.network.table
        with open_result(folder) as result:
            stored = {
                str(name).removeprefix("record_"): variable.to_numpy()
                for name, variable in result.variables.items()
                if variable.dims == ("record",)
            }
        outcomes, scored = Outcomes.pending(network.status), np.zeros(len(table), dtype=bool)
        values, truth = network.values, network.truth
        if "row" in stored:
            rows, moments = stored["row"].astype(np.int64), [stored[name] for name in MOMENTS]
            outcomes.record(rows, network.status[rows], moments, stored.get("rejected"))
            scored[rows] = stored["cycle"] >= first_scored
            if self.is_simulated:
                values, truth = np.full((2, len(table)), np.nan)
                values[rows], truth[rows] = stored["value"], stored["truth"]
                table = table.assign(value=values, truth=truth)
                if not table.attrs["obs_seq"]["qualities"]:
                    table["Quality Control"] = 0.0
        write_outcomes(folder, table, outcomes)
        return {"observations": outcomes.counts(), **outcomes.scores(scored, values, truth)}

    def _model(self, rows: np.ndarray) -> ObservationModel:
        """Keep the model while the network stays, so that the filter can keep its plans."""
        network = self.network
        parts = *network.stencils[:3], network.std, network.period
        key = b"".join(part[rows].tobytes() for part in parts if part is not None)
        if self._latest is None or self._latest[0] != key:
            self._latest = key, network.model(rows)
        return self._latest[1]


def _check_inputs_survive(job: Job) -> None:
    outputs = {Path(job.folder, name).resolve() for name in (OBSERVATIONS, OBS_SEQ_FINAL)}
    for key in DATA_FILES:
        if (name := job.config["data"][key]) is not None and job.path(name).resolve() in outputs:
            raise InputError(f"the run would write over data.{key}, {name}; use another folder")


def _model_times(
    job: Job, table: pd.DataFrame, is_simulated: bool
) -> tuple[np.ndarray, str | None]:
    data = job.config["data"]
    source = Source(job.path(data["observations"]))
    start = data["start_time"]
    if "time" not in table:
        return np.full(len(table), float(start or 0)), None
    times = table["time"].to_numpy()
    is_one_date = times.dtype.kind in "mM" and (times == times[0]).all()
    if is_one_date and data["time_unit"] is None and (start is None or is_simulated):
        return np.zeros(len(table)), None
    if times.dtype.kind == "f" and data["time_unit"] is not None:
        times = _compact_dates(times)
    return Clock(data["time_unit"], data["time_origin"], False).model_times(times, source)


def _compact_dates(numbers: np.ndarray) -> np.ndarray:
    """Where dates are expected, read 20240131 and 2024013106 as the other readers do."""
    for digits, spelling in ((8, ""), (10, "%H"), (12, "%H%M"), (14, "%H%M%S")):
        if ((numbers // 10 ** (digits - 1)).clip(1, 2) == numbers // 10 ** (digits - 1)).all():
            text = [f"{number:.15g}" for number in numbers]
            dates = pd.to_datetime(text, format=f"%Y%m%d{spelling}", errors="coerce")
            return numbers if dates.hasnans else dates.to_numpy()
    return numbers


def _shares_coordinates(job: Job, model: nn.Module, grid: Grid | None) -> bool:
    """Whether localization measures its distances along the grid's own axes."""
    if grid is None or not grid.axes or job.config["localization"]["positions"] is not None:
        return False
    if (own := getattr(model, "coordinates", None)) is None:
        return grid is grid_of(model)
    return np.array_equal(own.positions, grid.coordinates.positions, equal_nan=True)
