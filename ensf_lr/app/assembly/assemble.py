"""From a job to everything that its run needs, checked before the first cycle."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ensf_lr.app.assembly.instantiate import blaming, build, call
from ensf_lr.app.assembly.modules import (
    build_filter,
    build_module,
    build_observation,
    with_grid,
    with_unknowns,
)
from ensf_lr.app.assembly.twin import build_twin
from ensf_lr.app.job import DATA_FILES, SAMPLE_FILES, Job
from ensf_lr.app.ranks import shard_of
from ensf_lr.cycle.estimation import state_size
from ensf_lr.cycle.measurements import Measurements
from ensf_lr.cycle.smoothing import Smoother, check_smoother
from ensf_lr.cycle.validation import check_filter_for
from ensf_lr.diagnostics.window import Window
from ensf_lr.errors import InputError
from ensf_lr.filters.bounded import Bounded
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks
from ensf_lr.runtime.randomness import seed_globally
from ensf_lr.runtime.shard import Shard
from ensf_lr.store.stored_truth import StoredTwin
from ensf_lr.twin.experiment import TwinExperiment, draw_start, empty_ensemble, in_float64
from ensf_lr.twin.starts import ClimatologyStart

_DTYPES = {"float32": torch.float32, "float64": torch.float64}


class Setup(NamedTuple):
    """The parts of a run.

    Attributes:
        ensemble: This rank's members.
        first_scored: The first cycle that counts towards the scores.
        time_origin: The date at model time 0, if the data had dates.
        report: For located observations: writes what became of each, and returns more metrics.
    """

    model: nn.Module
    observe: ObservationModel
    filter: nn.Module
    ensemble: Tensor
    shard: Shard
    measurements: Measurements
    start_time: float | None
    first_scored: int
    time_origin: str | None
    smoother: Smoother | None
    report: Callable[[Path, int], dict[str, Any]] | None


def assemble(job: Job, device: torch.device) -> Setup:
    sample_keys = [key for key in SAMPLE_FILES if job.value(key) is not None]
    if has_files := any(job.config["data"][key] is not None for key in DATA_FILES) or sample_keys:
        from ensf_lr.app.assembly import data  # Late: the readers need pandas and xarray.

        job = data.fitted_to_ensemble(job)
    job = with_grid(job)
    config = job.config
    seed = checks.integer("seed", config["seed"], at_least=0)
    seed_globally(seed)  # For the first weights of a user's networks.
    dtype = _DTYPES[checks.choice("dtype", config["dtype"], _DTYPES)]
    like = torch.empty(0, dtype=dtype, device=device)
    with blaming("score", config["score"]):
        window = Window(**config["score"])
    model = build_module("dynamics", config["dynamics"], job, like)
    given = data.read_members(job, model) if has_files else None
    samples = {key.split(".")[1]: data.read_samples(job, key, model) for key in sample_keys}
    members, dim = _ensemble_shape(job, model, given)
    shard = shard_of(members, device)
    with blaming("ensemble.size and dynamics.dim"):
        ensemble = empty_ensemble(model, members, dim, dtype, device, shard)
    size = state_size(model, dim)
    observe = build_observation(job, size, like)
    options = {key: value for key, value in config["smoother"].items() if value is not None}
    smoother = call("smoother", Smoother, options) if options else None
    _check_filter_early(job, model, observe, smoother, ensemble[:2].normal_(), shard, samples)

    start = ClimatologyStart()
    if config["ensemble"]["start"] is not None:
        start = build("ensemble.start", config["ensemble"]["start"], job.overridden)

    def make_twin(observe: ObservationModel, **changes: Any) -> TwinExperiment:
        return build_twin(job, model, observe, start, (members, dim), like, shard, **changes)

    measurements: Measurements
    start_time: float | None
    time_origin, report, placed = None, None, None
    if config["data"]["observations"] is None:
        del ensemble
        twin = make_twin(observe)
        measurements, ensemble, start_time = StoredTwin(twin), twin.ensemble, 0.0
        if twin.network is not None:
            observe = twin.network.at(0)[1]
    else:
        found = data.observations(job, model, observe, ensemble[:2, :size], make_twin)
        measurements, observe, start_time, time_origin, report, drawn, placed = found
        if drawn is not None:
            ensemble = drawn
        elif given is None:
            with blaming("ensemble.start", vars(start)):
                draw_start(start, in_float64(model, device, size), ensemble, seed, shard)
    if given is not None:
        ensemble.copy_(torch.from_numpy(given[shard.take(members)]))
    with blaming("score", config["score"]):
        first_scored = window.first(measurements.times)
    model, observe, ensemble = with_unknowns(job, model, observe, ensemble, shard.rank)
    method = build_filter(job, model, ensemble, placed, **samples)
    if given is not None and isinstance(method, Bounded):
        with blaming("data.ensemble"):
            method.check_members(ensemble)
    parts = model, observe, method, ensemble, shard, measurements
    return Setup(*parts, start_time, first_scored, time_origin, smoother, report)


def _ensemble_shape(job: Job, model: nn.Module, given: np.ndarray | None) -> tuple[int, int]:
    config = job.config
    members = checks.integer("ensemble.size", config["ensemble"]["size"], at_least=2)
    dim = getattr(model, "dim", None) or config["dynamics"].get("dim")
    if given is None:
        if dim is None:
            raise InputError("the model does not tell the size of its state; give dynamics.dim")
        return members, checks.integer("dynamics.dim", dim)
    name, (rows, columns) = config["data"]["ensemble"], given.shape
    if dim not in (None, columns):
        raise InputError(f"{name} has {columns} columns, but the model has {dim} components")
    return checks.integer(f"the number of members in {name}", rows, at_least=2), columns


def _check_filter_early(
    job: Job,
    model: Any,
    observe: ObservationModel,
    smoother: Smoother | None,
    sample: Tensor,
    shard: Shard,
    samples: dict[str, Any],
) -> None:
    """Try the filter's config on two members, so that a mistake need not wait for the spin-up."""
    model, observe, sample = with_unknowns(job, model, observe, sample, shard.rank)
    method = build_filter(job, model, sample, **samples)
    check_filter_for(model, observe, method, sample, shard)
    check_smoother(smoother, method)
