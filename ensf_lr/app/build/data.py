"""From the files under `data` to the measurements of a run."""

import sys
from typing import Any

import numpy as np
from torch import Tensor

from ensf_lr.app.job import Job
from ensf_lr.cycle.measurements import ArrayMeasurements
from ensf_lr.errors import InputError
from ensf_lr.io.inputs import TimeSeries, read_ensemble, read_observations, read_truth
from ensf_lr.observations.footprint import components_read
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import memory

_TEXT_OPTIONS = ("decimal", "encoding")
_TIME_OPTIONS = ("time_unit", "time_origin", "dayfirst")
_SAME_TIME = 1e-3  # of the shortest gap; wide enough for times that were rounded in a file


def read_members(job: Job) -> np.ndarray | None:
    data = job.config["data"]
    if data["ensemble"] is None:
        return None
    return read_ensemble(job.path(data["ensemble"]), **_options(data, _TEXT_OPTIONS))


def read_series(job: Job) -> tuple[TimeSeries, TimeSeries | None]:
    """Return the observations, and the truth on the same time axis."""
    data = job.config["data"]
    options = _options(data, _TEXT_OPTIONS + _TIME_OPTIONS)
    observed = read_observations(
        job.path(data["observations"]), variable=data["variable"], **options
    )
    if data["truth"] is None:
        return observed, None
    options["time_origin"] = observed.time_origin
    truth = read_truth(job.path(data["truth"]), **options)
    if truth.time_origin != observed.time_origin and truth.time_origin is not None:
        raise InputError("data.truth has dates, but the times of data.observations are numbers")
    return observed, truth


def measurements_from(
    job: Job,
    observed: TimeSeries,
    truth: TimeSeries | None,
    observe: ObservationModel,
    sample: Tensor,
) -> tuple[ArrayMeasurements, ObservationModel]:
    """Arrange the files' columns for the operator. A long table may set the network itself.

    Args:
        sample: A few states, to try the operator on.
    """
    name = job.config["data"]["observations"]
    values, std = observed.values, observed.std
    if observed.indices is not None:
        observe, columns = _network(name, observed.indices, observe, sample)
        size = observe(sample).shape[1]
        values, std = (_scattered(part, columns, size, sample) for part in (values, std))
    elif values.shape[1] != (size := observe(sample).shape[1]):
        raise InputError(
            f"{name} has {values.shape[1]} columns of values, but observation.indices and the "
            f"operator give {size} observations"
        )
    states = None
    if truth is not None:
        states = _truth_at(job.config["data"]["truth"], truth, observed.times, sample)
    return ArrayMeasurements(observed.times, values, std, states), observe


def _options(data: dict[str, Any], keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: data[key] for key in keys}


def _network(
    name: str, indices: np.ndarray, observe: ObservationModel, sample: Tensor
) -> tuple[ObservationModel, np.ndarray]:
    """Return the observation model of a long table, and the place in y of each of its indices."""
    components, footprint = observe.components(sample).tolist(), observe.footprint(sample)
    reads = components_read(footprint, components)
    by_component = reads == [[component] for component in components]
    labels = components if by_component else range(len(reads))
    place = {label: column for column, label in enumerate(labels)}
    strangers = [index for index in indices.tolist() if index not in place]
    if not strangers:
        return observe, np.array([place[index] for index in indices.tolist()])
    if not by_component:
        raise InputError(
            f"{name} has index {strangers[0]}, but for an operator that mixes components the index "
            f"numbers its outputs, 0 to {len(reads) - 1}"
        )
    if indices.max() >= sample.shape[1]:
        raise InputError(
            f"{name} has index {indices.max()}, but the state has {sample.shape[1]} components"
        )
    if not footprint.pointwise or observe.noise_std().ndim or observe.positions is not None:
        raise InputError(f"{name} has index {strangers[0]}, which is not in observation.indices")
    print(
        f"note: {name} has state components outside observation.indices, such as {strangers[0]}; "
        "the file's are used",
        file=sys.stderr,
    )
    return observe.with_inputs(observe.operator, indices, None), np.arange(len(indices))


def _scattered(values: Any, columns: np.ndarray, size: int, sample: Tensor) -> Any:
    if values is None:
        return None
    table = _unknown(len(values), size, sample)
    table[:, columns] = values
    return table


def _unknown(rows: int, columns: int, sample: Tensor) -> np.ndarray:
    what = f"a table of {rows:,} times and {columns:,} columns"
    memory.require(16 * rows * columns, sample.cpu().device, what, "split the data")
    return np.full((rows, columns), np.nan)


def _truth_at(name: str, truth: TimeSeries, times: np.ndarray, sample: Tensor) -> np.ndarray:
    dim, values = sample.shape[1], truth.values
    if truth.indices is not None and truth.indices.max() < dim:
        values = _scattered(values, truth.indices, dim, sample)
    elif truth.indices is not None or values.shape[1] != dim:
        found = values.shape[1] if truth.indices is None else truth.indices.max() + 1
        raise InputError(f"{name} has {found} state components, but the model has {dim}")
    nearest = np.searchsorted((truth.times[1:] + truth.times[:-1]) / 2, times)
    gaps = np.concatenate([np.diff(times), np.diff(truth.times)])
    same = np.abs(truth.times[nearest] - times) <= _SAME_TIME * (gaps.min() if len(gaps) else 1e-3)
    if not same.any():
        raise InputError(f"{name} has no time in common with the observations")
    if not same.all():
        print(
            f"note: {name} covers {same.sum()} of {len(times)} observation times", file=sys.stderr
        )
    states = _unknown(len(times), dim, sample)
    states[same] = values[nearest[same]]
    return states
