"""From the keys under `data` and `observation` to the arguments of the readers and of `place`."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor, nn

from ensf_lr import formats
from ensf_lr.app.assembly.instantiate import blaming, call
from ensf_lr.app.assembly.modules import LOCATED_KEYS, build_module
from ensf_lr.app.assembly.twin import check_no_twin
from ensf_lr.app.job import DATA_FILES, SAMPLE_FILES, Job
from ensf_lr.cycle.measurements import ArrayMeasurements, Measurement, Measurements
from ensf_lr.dynamics.base import Dynamics, time_levels
from ensf_lr.errors import InputError
from ensf_lr.formats import dart_ensemble, variables_in
from ensf_lr.formats.source import LocatedFile, Source
from ensf_lr.observations.model import ObservationModel
from ensf_lr.placement import Placement
from ensf_lr.placement.columns import arranged
from ensf_lr.placement.cycling import LocatedMeasurements, place_on_model, simulated
from ensf_lr.placement.states import grid_of, read_states, true_states
from ensf_lr.placement.status import note
from ensf_lr.runtime import checks
from ensf_lr.store.observations import OUTPUTS, report_run
from ensf_lr.store.stored_truth import StoredTwin
from ensf_lr.twin.experiment import TwinExperiment

_TEXT_KEYS = ("decimal", "encoding")
_SERIES_KEYS = (*_TEXT_KEYS, "dayfirst", "time_unit", "time_origin")
_LOCATED_DATA_KEYS = ("types", "max_quality", "units", "time")
_HOUR = 3600


class Observed(NamedTuple):
    """What `data.observations` gives a run.

    Attributes:
        time_origin: The date at model time 0, if the file has dates.
        report: Given the run's folder and its first scored cycle, writes what became of each
            located observation, and returns further metrics.
        ensemble: The start, if the file is only a network and a twin experiment has drawn one.
        placed: The table, if the observations are located.
    """

    measurements: Measurements
    observe: ObservationModel
    start_time: float | None
    time_origin: str | None
    report: Callable[[Path, int], dict[str, Any]] | None = None
    ensemble: Tensor | None = None
    placed: Placement | None = None


def placement_options(job: Job, like: Tensor) -> dict[str, Any]:
    """Return the arguments of `place` that both commands have, with the operators built."""
    data, node = job.config["data"], dict(job.config["observation"])
    for key in ("indices", "reads", "positions"):
        if node.pop(key, None) is not None and f"observation.{key}" in job.overridden:
            raise InputError(
                f"observation.{key} does not apply: {data['observations']} has positions"
            )
    if node.pop("neighbours", None) is not None:
        raise InputError(
            f"observation.neighbours does not apply: {data['observations']} has positions. For an "
            "operator of several values, give observation.types.NAME its reads and operator"
        )
    if node.get("covariance") is not None and "observation.std" not in job.overridden:
        node["std"] = None  # Every packaged option has one.
    # The noise and any unknown key are checked here, where a message can name the key.
    by_row = "operator", "std", "covariance", "period", *LOCATED_KEYS
    noise = {key: value for key, value in node.items() if key not in by_row and value is not None}
    call("observation", ObservationModel, {"std": 1.0, **noise})

    def built(key: str, entry: Any) -> Any:
        if not isinstance(entry, Mapping) or entry.get("operator") is None:
            return entry
        operator = build_module(f"{key}.operator", entry["operator"], job, like)
        return {**entry, "operator": operator}

    types = _mapping("data.types", data["types"])
    for name, entry in _mapping("observation.types", node.get("types")).items():
        if isinstance(entry, Mapping) and name in types:
            entry = {"reads": types[name], **entry}
        types[name] = built(f"observation.types.{name}", entry)
    keys = *_LOCATED_DATA_KEYS, *_TEXT_KEYS, "dayfirst", "variable"
    return {**built("observation", node), **_keys(job, keys), "types": types}


def observations(
    job: Job,
    model: nn.Module,
    observe: ObservationModel,
    sample: Tensor,
    make_twin: Callable[..., TwinExperiment],
) -> Observed:
    """Read `data.observations` and `data.truth`.

    Args:
        observe: The config's network. A long table may add to it, and a located one replaces it.
        sample: A few states, to try the operator on.
        make_twin: Builds the job's twin experiment, for a file that is only a network.
    """
    data, dim = job.config["data"], sample.shape[1]
    if (series := _read_series(job, model)) is not None:
        check_no_twin(job)
        for section, keys in (("data", _LOCATED_DATA_KEYS), ("observation", LOCATED_KEYS)):
            for key in keys:
                if job.config[section].get(key) not in (None, {}):
                    raise InputError(f"{section}.{key} is for located observations, with positions")
        values, std, observe = arranged(data["observations"], series, model, observe, sample)
        truth = _truth(job, model, series.times, series.time_origin, dim)
        measurements = ArrayMeasurements(series.times, values, std, truth)
        return Observed(measurements, observe, data["start_time"], series.time_origin)

    outputs = {Path(job.folder, name).resolve() for name in OUTPUTS}
    for key in DATA_FILES:
        if (name := data[key]) is not None and job.path(name).resolve() in outputs:
            raise InputError(f"the run would write over data.{key}, {name}; use another folder")
    options = placement_options(job, sample) | _keys(job, (*_SERIES_KEYS, "start_time"))
    options |= {"variable": _variable(job, "observations")}
    own_positions = job.config["localization"]["positions"] is not None
    path = job.path(data["observations"])
    placed = place_on_model(model, dim, path, own_positions, device=sample.device, **options)
    if placed.is_network:
        return _twin_on_network(job, model, placed, make_twin)
    check_no_twin(job)
    origin, report = placed.time_origin, partial(report_run, placed)
    located = LocatedMeasurements(placed, _truth(job, model, np.array(placed.times), origin, dim))
    return Observed(located, placed.first_model(), data["start_time"], origin, report, None, placed)


def fitted_to_ensemble(job: Job) -> Job:
    """Give a model of any size the size of DART's filter_input.nc, unless one was typed."""
    name, node = job.config["data"]["ensemble"], job.config["dynamics"]
    if name is None or (facts := dart_ensemble(job.path(name))) is None:
        return job
    for key, attribute in (("forcing", "model_forcing"), ("dt", "model_deltat")):
        stated, own = facts.get(attribute), node.get(key)
        if f"dynamics.{key}" in job.overridden or not isinstance(own, int | float):
            continue
        if isinstance(stated, np.number) and not np.isclose(float(stated), own):
            note(f"{name} has {attribute} = {stated:g}, but dynamics.{key} is {own:g}")
    if node.get("dim") in (None, facts["size"]) or "dynamics.dim" in job.overridden:
        return job
    note(f"dynamics.dim is {facts['size']}, as in {name}")
    return dataclasses.replace(job, config=job.config | {"dynamics": node | {"dim": facts["size"]}})


def read_members(job: Job, model: nn.Module) -> np.ndarray | None:
    """Return the `(members, state)` of `data.ensemble` that the run is to use."""
    data = job.config["data"]
    if (name := data["ensemble"]) is None:
        others = job.config["dynamics"].get("grid"), *map(job.value, SAMPLE_FILES)
        if data["member_dim"] is not None and all(other is None for other in others):
            raise InputError("data.member_dim needs data.ensemble")
        return None
    path, variable = job.path(name), _variable(job, "ensemble")
    members = read_states(path, model, variable, data["member_dim"], **_keys(job, _TEXT_KEYS))
    size, rows = checks.integer("ensemble.size", job.config["ensemble"]["size"]), len(members)
    is_typed = "ensemble.size" in job.overridden
    if is_typed and size > rows:
        raise InputError(f"ensemble.size is {size}, but {name} has {rows} members")
    # DART's file usually has spare members. Any other is used whole, unless a size was typed.
    if size < rows and (is_typed or dart_ensemble(path) is not None):
        note(f"using the first {size} of the {rows} members in {name}")
        members = members[:size]
    if (levels := time_levels(model)) > 1 and members.shape[1] * levels == model.dim:
        note(f"{name} has one time, so each member's earlier states are the same as that")
        members = np.tile(members, levels)
    return members


def read_samples(job: Job, key: str, model: nn.Module) -> np.ndarray:
    """Return all the `(samples, state)` of the file that a key such as `data.static` names."""
    if not isinstance(name := job.value(key), str):
        raise InputError(f"{key} must name a file of samples, got {name!r}")
    path, along = job.path(name), job.config["data"]["member_dim"]
    with blaming(key):
        try:
            return read_states(path, model, None, along, **_keys(job, _TEXT_KEYS))
        except InputError as error:
            with suppress(InputError):  # `data.member_dim` may be meant for another file.
                return read_states(path, model, **_keys(job, _TEXT_KEYS))
            raise error


def _keys(job: Job, keys: tuple[str, ...]) -> dict[str, Any]:
    return {key: job.config["data"][key] for key in keys}


def _mapping(key: str, given: Any) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"{key} must map types, as in {{SATELLITE_SST: sst}}; got {given!r}")
    return {name: entry for name, entry in (given or {}).items() if entry is not None}


def _variable(job: Job, role: str) -> str | None:
    """Return `data.variable` for one of the files.

    A plain name is for each file that holds a variable of that name. If none does, it is for the
    first that could, whose reader then lists what there is.
    """
    data = job.config["data"]
    given = data["variable"]
    name = given.get(role) if isinstance(given, Mapping) else given
    if isinstance(name, list | Mapping):
        raise InputError(
            f"data.variable must be a name, or map {', '.join(DATA_FILES)} to names; got {name!r}"
        )
    if isinstance(given, Mapping):
        for key in given:
            if key not in DATA_FILES:
                raise InputError(f"data.variable has {key!r}; its keys are {', '.join(DATA_FILES)}")
            if given[key] is not None and data[key] is None:
                raise InputError(f"data.variable.{key} needs data.{key}")
    if name is None or isinstance(given, Mapping):
        return None if name is None else str(name)
    files = {key: job.path(data[key]) for key in DATA_FILES if data[key] is not None}
    # One file that serves twice, as a result does, has another variable for its second role.
    first_role = {path: key for key, path in reversed(files.items())}
    held = {key: variables_in(path) for key, path in files.items() if key in first_role.values()}
    able = [key for key, found in held.items() if found is not None]
    takers = [key for key in able if str(name) in (held[key] or ())] or able[:1] or list(held)[:1]
    return str(name) if role in takers else None


def _read_series(job: Job, model: nn.Module) -> formats.TimeSeries | None:
    """Return a wide or long series, or None if the observations are located."""
    path, variable = job.path(job.config["data"]["observations"]), _variable(job, "observations")
    types = [_mapping(f"{k}.types", job.config[k].get("types")) for k in ("data", "observation")]
    measured = [*types[0], *types[1], *filter(None, [variable])]
    if formats.is_located(path, grid_of(model), measured, **_keys(job, _TEXT_KEYS)):
        return None
    try:
        return formats.read_observations(path, variable=variable, **_keys(job, _SERIES_KEYS))
    except LocatedFile:
        return None


def _truth(job: Job, model: nn.Module, times: Any, origin: str | None, dim: int) -> Any:
    if (name := job.config["data"]["truth"]) is None:
        return None
    options = _keys(job, _SERIES_KEYS) | {
        "time_origin": origin,
        "variable": _variable(job, "truth"),
    }
    return true_states(job.path(name), model, times, dim, **options)


class LocatedTwin(StoredTwin):
    """Observes a twin's truth, which is stored as any other, at the positions of a table."""

    def __init__(self, twin: TwinExperiment, placed: Placement) -> None:
        super().__init__(twin)
        self.placed = placed

    def starting_at(self, cycle: int) -> Iterator[Measurement]:
        truths = (found.truth for found in super().starting_at(cycle))
        return simulated(self.placed, truths, cycle, self.twin.seed, self.twin.ensemble.dtype)


def _twin_on_network(
    job: Job, model: nn.Module, placed: Placement, make_twin: Callable[..., TwinExperiment]
) -> Observed:
    """Run a truth from time 0 through the times of a table that has no values."""
    data, keys = job.config["data"], job.config["twin"]
    name, times = data["observations"], placed.times
    if data["truth"] is not None or data["start_time"] not in (None, 0):
        raise InputError(
            f"{name} has no values, so the truth is simulated from time 0; drop data.truth and "
            "data.start_time"
        )
    if keys["share"] is not None and "twin.share" in job.overridden:
        raise InputError(f"twin.share does not apply: {name} is the network")
    if keys["cycles"] is not None:
        cycles = checks.integer("twin.cycles", keys["cycles"])
        if len(times) == 1:
            interval = checks.number("twin.interval", keys["interval"], above=0)
            first = 0 if keys["observe_at_start"] else 1
            unit = _HOUR / interval  # Without a time unit, obs_seq.final has a cycle an hour.
            if data["time_unit"] is not None:
                unit = placed.clock.unit_nanoseconds(Source(job.path(name))) / 1e9
            times = ((first + np.arange(cycles)) * interval).tolist()
            placed = placed.repeated(times, unit)
        elif "twin.cycles" in job.overridden:
            if cycles > len(times):
                raise InputError(f"twin.cycles is {cycles}, but {name} has {len(times)} times")
            times = times[:cycles]
    if times[0] < 0:
        raise InputError(f"{name} starts before data.time_origin, where the truth does")
    if isinstance(model, Dynamics):
        model.check_times([0.0, *times])
    note(f"{name} has no values, so they are simulated at {len(times):,} times")
    # Only the twin's truth is used, at the file's times in place of even ones.
    interval = getattr(model, "dt", None) or keys["interval"]
    changes = {"cycles": len(times), "interval": float(interval), "share": None, "redraw": None}
    twin = make_twin(ObservationModel(indices=[0], std=1.0), **changes)
    twin.times = times
    parts = placed.first_model(), 0.0, placed.time_origin, partial(report_run, placed)
    return Observed(LocatedTwin(twin, placed), *parts, twin.ensemble, placed)
