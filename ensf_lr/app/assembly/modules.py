"""From config to dynamics, observation model and filter."""

import dataclasses
import re
import warnings
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor, nn

from ensf_lr.app.assembly.instantiate import blaming, build, call
from ensf_lr.app.job import Job
from ensf_lr.cycle.estimation import AugmentedModel, Unknown, add_unknowns, state_size
from ensf_lr.dynamics.base import Dynamics, time_levels
from ensf_lr.errors import InputError
from ensf_lr.filters.compose import compose
from ensf_lr.filters.limits import limits_of
from ensf_lr.filters.localization.localization import Localization
from ensf_lr.geometry.coordinates import Coordinates
from ensf_lr.geometry.grid import Grid
from ensf_lr.observations.model import ObservationModel
from ensf_lr.observations.neighbourhood import with_neighbours
from ensf_lr.runtime.boundary import all_packaged, for_inference
from ensf_lr.runtime.randomness import keeping_global_state, seed_globally

if TYPE_CHECKING:
    from ensf_lr.placement import Placement

LOCATED_KEYS = ("types", "average")  # Under `observation`, for rows that have places.
_TAKE_GRID = ("ensf_lr.from_torch", "ensf_lr.from_numpy")
_SLICE = re.compile(r"(\d*):(\d*)(?::([1-9]\d*))?")


def build_module(key: str, node: Any, job: Job, like: Tensor, **extra: Any) -> Any:
    module = build(key, node, job.overridden, **extra)
    if not isinstance(module, nn.Module):
        raise InputError(f"{key}._target_ must give an nn.Module, got {type(module).__name__}")
    return for_inference(module, like.device)


def with_grid(job: Job) -> Job:
    """Read the file that `dynamics.grid` names, with the keys under `data` that describe it."""
    data, node = job.config["data"], job.config["dynamics"]
    if not (isinstance(node.get("grid"), str) and node.get("_target_") in _TAKE_GRID):
        for key in ("mask", "grid", "vertical"):
            if data[key] is not None:
                raise InputError(f"data.{key} is for analyse, or for a file in dynamics.grid")
        return job
    from ensf_lr.formats import open_dataset  # Late: it needs xarray.

    with blaming("dynamics.grid"), open_dataset(job.path(node["grid"])) as dataset:
        dataset = dataset.load()
        if data["grid"] is not None:
            with open_dataset(job.path(data["grid"])) as extra:
                dataset = dataset.merge(extra.load(), compat="override", join="override")
        along = data["member_dim"] if data["member_dim"] in dataset.dims else None
        grid = Grid(dataset, along, data["variables"], mask=data["mask"], vertical=data["vertical"])
    return dataclasses.replace(job, config=job.config | {"dynamics": node | {"grid": grid}})


def build_observation(job: Job, dim: int, like: Tensor) -> ObservationModel:
    node = {k: v for k, v in job.config["observation"].items() if k not in LOCATED_KEYS}
    if node.get("operator") is not None:
        node["operator"] = build_module("observation.operator", node["operator"], job, like)
    if isinstance(node.get("indices"), str):
        node["indices"] = _slice_of(node["indices"], dim)
    if node.get("covariance") is not None and "observation.std" not in job.overridden:
        node["std"] = None  # Every packaged option has one.
    if (neighbours := node.pop("neighbours", None)) is not None:
        with blaming("observation", ("neighbours", "indices")):
            given: Any = node.get("operator"), node.get("indices"), neighbours, dim
            node["operator"], node["indices"] = with_neighbours(*given)
    observe = call(
        "observation", ObservationModel, {k: v for k, v in node.items() if v is not None}
    )
    with blaming("observation", ("indices",)):
        observe.components(like.new_empty(dim))
    return observe.to(like.device)


def build_filter(
    job: Job, model: nn.Module, ensemble: Tensor, placed: "Placement | None" = None, **samples: Any
) -> nn.Module:
    """Build the filter with its wrappers. `samples` holds the `static` and `additive` arrays."""
    config, extra = job.config, {}
    if config["localization"]["half_width"] is not None or (placed and placed.has_own_reach):
        extra["localization"] = _localization(config["localization"], model, ensemble, placed)
        warn_of_lost_width(job, extra["localization"])
        if placed:
            placed.check_reach(extra["localization"])
    with keeping_global_state():  # Every rank builds the same weights, whatever it has drawn.
        if not job.is_packaged("filter"):
            seed_globally(config["seed"])
        is_by_type = extra and config["localization"]["half_width"] is None
        with blaming("observation.types' half_width or updates") if is_by_type else nullcontext():
            method = build_module("filter", config["filter"], job, ensemble, **extra)
    if not all_packaged(method):  # Unlike a model or an operator, it gets the ensemble as it is.
        method._apply(lambda x: x.to(ensemble.dtype) if x.is_floating_point() else x)
    lower, upper = _limits(config["bounds"], model, ensemble.shape[1]) or (None, None)
    options = config["inflation"] | config["hybrid"] | samples
    return compose(method, lower=lower, upper=upper, **options).to(ensemble.device)


def with_unknowns(
    job: Job, model: Dynamics, observe: ObservationModel, ensemble: Tensor, rank: int
) -> tuple[Dynamics, ObservationModel, Tensor]:
    """Add to the state what `estimate` names, if anything."""
    unknowns = {
        owner: {
            name: call(f"estimate.{owner}.{name}", Unknown, _mapping(f"{owner}.{name}", guess))
            for name, guess in _mapping(owner, guesses or {}).items()
            if guess is not None
        }
        for owner, guesses in job.config["estimate"].items()
    }
    if not any(unknowns.values()):
        return model, observe, ensemble
    with blaming("estimate"):
        return add_unknowns(
            model, observe, ensemble, seed=job.config["seed"], rank=rank, **unknowns
        )


def _limits(bounds: Any, model: nn.Module, size: int) -> tuple[Tensor, Tensor] | None:
    """Return each component's limits: the same at every time level, and none for unknowns."""
    modelled = size
    if isinstance(model, AugmentedModel):
        modelled, model = model.model_dim, model.model
    levels = time_levels(model)
    columns = {"state": slice(0, modelled // levels)}  # First, so a variable's own replace it.
    grid: Any = getattr(model, "grid", None)
    if hasattr(grid, "variables"):
        columns |= {name: grid.columns(name) for name in grid.variables}
    else:
        names = getattr(model, "component_names", None) or ()
        columns |= {name: slice(k, k + 1) for k, name in enumerate(names)}
    limits = limits_of(bounds, columns, size)
    for limit in limits or ():
        limit[:modelled] = limit[columns["state"]].repeat(levels)
    return limits


def _mapping(key: str, value: Any) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise InputError(f"estimate.{key} must be a mapping, as in forcing: {{mean: 6, std: 1}}")
    return value


def _localization(
    node: dict[str, Any], model: nn.Module, ensemble: Tensor, placed: "Placement | None"
) -> Localization:
    coordinates = getattr(model, "coordinates", None)
    if placed:
        coordinates = placed.coordinates_for(model, ensemble.shape[1])
    if node["positions"] is not None:
        arguments = {"positions": node["positions"], "period": node["period"]}
        given = call("localization", Coordinates, arguments)
        if len(given) == state_size(model, ensemble.shape[1]):
            given = given.repeated(
                time_levels(model.model if isinstance(model, AugmentedModel) else model)
            )
        coordinates = given.extended(len(getattr(model, "names", ())))
    elif node["period"] is not None:
        raise InputError("localization.period needs localization.positions")
    if coordinates is None:
        raise InputError(
            "localization.half_width needs coordinates, and the model has none; give "
            "localization.positions"
        )
    arguments = {"coordinates": coordinates, "taper": node["taper"]}
    if node["half_width"] is None:
        localization = call("localization", Localization.by_type, arguments)
    else:
        arguments["half_width"] = node["half_width"]
        localization = call("localization", Localization, arguments)
    localization.state_positions(ensemble)
    return localization


def warn_of_lost_width(job: Job, localization: Localization) -> None:
    """`half_width.depth=50` replaces a number that a preset, or the user, has given before."""
    directions = localization.coordinates.directions
    by_axis = any(key.startswith("localization.half_width.") for key in job.overridden)
    if by_axis and isinstance(localization.half_width, dict):
        given = {axis for name in localization.half_width for axis in directions[name]}
        if "horizontal" in directions and given.isdisjoint(directions["horizontal"]):
            warnings.warn(
                f"localization.half_width names only {', '.join(localization.half_width)}, so the "
                "horizontal is not localized; set localization.half_width.horizontal, to null if "
                "that is meant",
                stacklevel=1,
            )


def _slice_of(text: str, dim: int) -> Tensor:
    found = _SLICE.fullmatch(text)
    if found is None:
        raise InputError(f"observation.indices must be a list or a slice such as ::4, got {text!r}")
    start, stop, step = (int(part) if part else None for part in found.groups())
    return torch.arange(start or 0, max(start or 0, dim if stop is None else stop), step or 1)
