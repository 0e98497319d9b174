"""From the files under `data` to the measurements of a run."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor, nn

from ensf_lr.app.build import data_columns
from ensf_lr.app.build.data_located import LocatedSeries, is_located
from ensf_lr.app.build.data_options import (
    TEXT_OPTIONS,
    TIME_OPTIONS,
    options,
    printing_notes,
    variable_of,
)
from ensf_lr.app.build.data_states import fitted_to_ensemble, read_members, true_states
from ensf_lr.app.build.data_twin import twin_on_network
from ensf_lr.app.build.twin import check_no_twin
from ensf_lr.app.job import Job
from ensf_lr.cycle.measurements import ArrayMeasurements, Measurements
from ensf_lr.errors import InputError
from ensf_lr.formats import TimeSeries, read_observations
from ensf_lr.formats.source import LocatedFile
from ensf_lr.observations.model import ObservationModel
from ensf_lr.twin.experiment import TwinExperiment

__all__ = ["Observed", "fitted_to_ensemble", "observations", "read_members"]


class Observed(NamedTuple):
    """What `data.observations` gives a run.

    Attributes:
        time_origin: The date at model time 0, if the file has dates.
        report: Given the run's folder and its first scored cycle, writes what became of each
            located observation, and returns further metrics.
        ensemble: The start, if the file is only a network and a twin experiment has drawn one.
    """

    measurements: Measurements
    observe: ObservationModel
    start_time: float | None
    time_origin: str | None
    report: Callable[[Path, int], dict[str, Any]] | None = None
    ensemble: Tensor | None = None


def observations(
    job: Job,
    model: nn.Module,
    observe: ObservationModel,
    sample: Tensor,
    make_twin: Callable[[Job, ObservationModel], TwinExperiment],
) -> Observed:
    """Read `data.observations` and `data.truth`.

    Args:
        observe: The config's network. A long table may add to it, and a located one replaces it.
        sample: A few states, to try the operator on.
        make_twin: Builds the twin experiment of a job, for a file that is only a network.
    """
    data = job.config["data"]
    if (observed := _read_series(job, model)) is None:
        series = LocatedSeries(job, model, sample)
        if not series.is_simulated:
            check_no_twin(job)
            start_time = data["start_time"]
            return Observed(series, series.first_model, start_time, series.origin, series.report)
        twin = twin_on_network(job, model, series, make_twin)
        drawn = twin.twin.ensemble
        return Observed(twin, series.first_model, 0.0, series.origin, series.report, drawn)
    check_no_twin(job)
    for key in ("types", "max_quality"):
        if data[key] not in (None, {}):
            raise InputError(f"data.{key} is for located observations, which have places")
    values, std, observe = _arranged(data["observations"], observed, model, observe, sample)
    truth = true_states(job, model, observed.times, observed.time_origin, sample.shape[1])
    measurements = ArrayMeasurements(observed.times, values, std, truth)
    return Observed(measurements, observe, data["start_time"], observed.time_origin)


def _read_series(job: Job, model: nn.Module) -> TimeSeries | None:
    """Return a wide or long series, or None if the observations are located."""
    if is_located(job, model):
        return None
    path, keys = job.path(job.config["data"]["observations"]), TEXT_OPTIONS + TIME_OPTIONS
    variable = variable_of(job, "observations")
    try:
        with printing_notes():
            return read_observations(path, variable=variable, **options(job, keys))
    except LocatedFile:
        return None


def _arranged(
    name: str, observed: TimeSeries, model: nn.Module, observe: ObservationModel, sample: Tensor
) -> tuple[Any, Any, ObservationModel]:
    """Return the values and their std in the order of the operator's outputs."""
    parts = observed.values, observed.std
    if observed.indices is not None:
        observe, places = data_columns.long_network(name, observed.indices, observe, sample)
        size = observe(sample).shape[1]
        values, std = (p if p is None else data_columns.scattered(p, places, size) for p in parts)
        return values, std, observe
    if observed.values.shape[1] != (size := observe(sample).shape[1]):
        raise InputError(
            f"{name} has {observed.values.shape[1]} columns of values, but observation.indices and "
            f"the operator give {size} observations"
        )
    components = data_columns.observed_components(observe, sample) if observed.names else None
    columns = data_columns.by_name(name, observed.names, components, model)
    values, std = (part if part is None else part[:, columns] for part in parts)
    return values, std, observe
