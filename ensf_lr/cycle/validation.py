"""Checks of a run's arguments, made before any long work."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ensf_lr.cycle.estimation import AugmentedModel, on_all_columns, state_size
from ensf_lr.cycle.measurements import Measurements
from ensf_lr.dynamics.base import Dynamics
from ensf_lr.errors import InputError
from ensf_lr.filters.base import check_filter
from ensf_lr.filters.samples import allow_parts
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks, memory
from ensf_lr.runtime.randomness import keeping_global_state
from ensf_lr.runtime.rank_errors import on_all_ranks
from ensf_lr.runtime.shard import Shard

# A cycle holds about this many copies of the ensemble at its peak.
WORKING_COPIES = 10


def check_arguments(
    model: Any, observe: Any, filter: Any, ensemble: Tensor, shard: Shard, differentiable: bool
) -> None:
    given = [] if observe is None else [("observe", observe, ObservationModel)]
    for name, value, kind in (
        ("model", model, nn.Module),
        *given,
        ("filter", filter, nn.Module),
    ):
        if not isinstance(value, kind):
            raise InputError(f"{name} must be an instance of {kind.__name__}, got {value!r:.60}")
    if isinstance(ensemble, Tensor):
        require_room(ensemble, filter)
    checks.ensemble(ensemble)
    if isinstance(model, Dynamics):
        model.check_state(ensemble)
    check_filter_for(model, observe, filter, ensemble, shard)
    if checks.flag("differentiable", differentiable):
        if not getattr(filter, "differentiable", True):
            raise InputError(
                f"differentiable needs EnKF, ETKF, EnSF or EnSFLR, not {type(filter).__name__}"
            )
        if shard.ranks > 1:
            raise InputError("differentiable cannot be combined with a shard")


def check_filter_for(
    model: nn.Module,
    observe: ObservationModel | None,
    filter: nn.Module,
    ensemble: Tensor,
    shard: Shard,
) -> None:
    """Raise unless `filter` can analyse this model's ensemble."""
    size = state_size(model, ensemble.shape[1])
    modelled = model.model_dim if isinstance(model, AugmentedModel) else ensemble.shape[1]
    allow_parts(filter, size, modelled)
    for part in filter.modules() if size < modelled else ():
        coordinates = getattr(getattr(part, "localization", None), "coordinates", None)
        if coordinates is not None and len(coordinates) == size:
            raise InputError(
                "localization has the coordinates of one time level, but the analysis updates "
                "all; give from_torch a grid or coordinates, and localize with model.coordinates"
            )
    if observe is None:  # Each step's observations are checked when they come.
        observe = ObservationModel(indices=[0], std=1.0)
    elif not isinstance(model, AugmentedModel):
        observe = on_all_columns(observe, model, ensemble)
    observe.components(ensemble)
    check_filter(filter, ensemble, observe, shard)


def require_room(ensemble: Tensor, filter: nn.Module, copies: int = 1) -> None:
    size = (
        getattr(filter, "peak_ensembles", WORKING_COPIES)
        * copies
        * ensemble.numel()
        * ensemble.element_size()
    )
    remedy = "use fewer members" + (" or a shorter lag" if copies > 1 else "")
    memory.require(size, ensemble.device, "a cycle with this ensemble", remedy)


def kept_cycles(keep_members: bool | Iterable[int]) -> frozenset[int] | None:
    """Return the numbers of the cycles to keep, or None for all."""
    if isinstance(keep_members, bool):
        return None if keep_members else frozenset()
    if not isinstance(keep_members, Iterable):
        raise InputError(f"keep_members must be true, false or cycle numbers, got {keep_members!r}")
    cycles = list(keep_members)
    return frozenset(checks.indices("keep_members", cycles).tolist() if cycles else ())


def check_times(model: nn.Module, now: float | None, times: Sequence[float]) -> None:
    """Raise unless the model can go from `now` through `times`."""
    if now is not None and len(times):
        if times[0] < now:
            raise InputError(f"start_time {now:g} is after the first time, {times[0]:g}")
        times = [now, *times]
    if isinstance(model, Dynamics):
        model.check_times(times)


def check_measurements(
    measurements: Measurements,
    observe: ObservationModel | None,
    ensemble: Tensor,
    dim: int,
    kept: frozenset[int] | None,
    shard: Shard,
) -> None:
    with torch.no_grad(), keeping_global_state(), on_all_ranks(shard, ensemble.device):
        size = None if observe is None else observe(ensemble[:2]).shape[1]
        measurements.check(observe, size, dim)
    if kept and max(kept) >= len(measurements.times):
        raise InputError(
            f"keep_members is out of range: it has cycle {max(kept)}, but the run has "
            f"{len(measurements.times)} cycles"
        )
