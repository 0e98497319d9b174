"""Bounds on the state, for any filter."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ensf_lr.errors import InputError
from ensf_lr.filters.base import Problem, Tile, Update, Wrapper, prepare_filter
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks, memory
from ensf_lr.runtime.shard import Shard

_REBOUND = 1e-3


class Bounded(Wrapper):
    """A filter whose analysis is projected onto bounds, after any inflation.

    The filter regresses in each variable's own units. `SerialEnSFLR` also gives an observed value
    near its bound a bounded prior, the rank histogram of Anderson (2023). A member that was
    strictly inside its bounds stays strictly inside, so a model may take its logarithm.

    A member outside its bounds is an error in a lone call. In a run, where model noise may put it
    there, it is projected with the others, with one warning.

    Args:
        filter: Any filter.
        lower, upper: Scalars or `(state,)`. None, NaN or an infinity means no bound.
    """

    lower: Tensor
    upper: Tensor

    def __init__(self, filter: nn.Module, lower: Any = None, upper: Any = None) -> None:
        super().__init__(filter)
        if bounded_within(filter) is not None:
            raise InputError("filter is Bounded already; give all the bounds to one Bounded")
        self.register_buffer("lower", _bound("lower", lower, -math.inf), persistent=False)
        self.register_buffer("upper", _bound("upper", upper, math.inf), persistent=False)
        if self.lower.ndim:
            checks.fits("upper", self.upper, len(self.lower), "lower bounds")
        low, high = (b.flatten() for b in torch.broadcast_tensors(self.lower, self.upper))
        if len(wrong := (low >= high).nonzero()):
            k = int(wrong[0])
            where = f" at component {k}" if len(low) > 1 else ""
            raise InputError(f"lower must be below upper, but is {low[k]:g} to {high[k]:g}{where}")
        self._warned = False

    def check(self, ensemble: Tensor, observe: ObservationModel, shard: Shard) -> None:
        super().check(ensemble, observe, shard)
        for name in ("lower", "upper"):
            checks.fits(name, getattr(self, name), ensemble.shape[1], "state components")

    def check_members(self, ensemble: Tensor) -> None:
        if (outside := self._outside(Tile(ensemble))) is not None:
            raise InputError(f"ensemble is outside its bounds: {outside}")

    def reset(self) -> None:
        self._warned = False

    def prepare(self, problem: Problem) -> Update:
        if problem.bounds is not None:  # A wrapper further out projects.
            return prepare_filter(self.filter, problem)
        return self.around(problem, self.prepare)

    def around(self, problem: Problem, prepare: Callable[[Problem], Update]) -> Update:
        """Tell `prepare` the bounds, and project each tile that its update returns.

        A wrapper of this filter passes its own `prepare`, so that the projection comes last.
        """
        update = prepare(problem._replace(bounds=self._bounds(problem.tile)))

        def projected(tile: Tile) -> Tensor:
            if not self._warned and (outside := self._outside(tile)) is not None:
                self._warned = True
                message = f"the forecast is outside its bounds, and is put on them: {outside}"
                warnings.warn(message, stacklevel=2)
            lower, upper = (bound.repeat(tile.copies) for bound in self._bounds(tile))
            return project(tile.ensemble, update(tile), lower, upper)

        return projected

    def on_line(self, problem: Problem, analyse: Callable[[Problem], Tensor]) -> Tensor:
        """`around`, for a function that analyses the whole state."""
        return self.around(problem, lambda told: lambda _: analyse(told))(problem.tile)

    def is_on_line(self, problem: Problem) -> bool:
        """Return whether a wrapper further out will project this problem's analysis."""
        return problem.bounds is not None

    def _bounds(self, tile: Tile) -> tuple[Tensor, Tensor]:
        # In the ensemble's precision, so that a member that was set to a bound is on it.
        lower, upper = (tile.take(bound).to(tile.ensemble) for bound in (self.lower, self.upper))
        return lower.expand(tile.forecast.shape[1]), upper.expand(tile.forecast.shape[1])

    def _outside(self, tile: Tile) -> str | None:
        forecast, (lower, upper) = tile.forecast, self._bounds(tile)
        outside = (forecast < lower) | (forecast > upper)
        if not outside.any():
            return None
        member, k = divmod(int(outside.flatten().byte().argmax()), len(lower))
        component = k if tile.columns is None else tile.columns[k]
        return (
            f"member {member} has {forecast[member, k].item():g} at component {component}, which "
            f"must lie in [{lower[k]:g}, {upper[k]:g}]"
        )


def project(forecast: Tensor, analysis: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """Return a `(members, columns)` analysis within the `(columns,)` bounds.

    A member that crosses a bound is put on it, unless its forecast was strictly inside. Then it
    stops short by a thousandth of its overshoot, or of its forecast's distance if that is less.
    """
    result = torch.empty_like(analysis)
    for k in memory.pieces(len(lower), len(analysis), analysis.device):
        raised = _at_least(lower[k], forecast[:, k], analysis[:, k], upper[k])
        result[:, k] = -_at_least(-upper[k], -forecast[:, k], -raised, -lower[k])
    return result


def _at_least(bound: Tensor, forecast: Tensor, analysis: Tensor, other_bound: Tensor) -> Tensor:
    # An infinite analysis stays, so that it is reported as a divergence.
    crossed = (analysis <= bound) & analysis.isfinite()
    distance = torch.minimum(forecast, other_bound) - bound
    inside = bound + _REBOUND * torch.minimum(distance, bound - analysis)
    nearest = bound.nextafter(other_bound).maximum(bound + torch.finfo(bound.dtype).tiny)
    return torch.where(crossed, torch.where(distance > 0, inside.maximum(nearest), bound), analysis)


def bounded_within(method: nn.Module) -> Bounded | None:
    """Return the `Bounded` that `method` is or wraps."""
    while isinstance(method, Wrapper) and not isinstance(method, Bounded):
        method = method.filter
    return method if isinstance(method, Bounded) else None


def _bound(name: str, value: Any, none: float) -> Tensor:
    if isinstance(value, list | tuple):
        value = [np.nan if entry is None else entry for entry in value]
    bound = checks.tensor(name, none if value is None else value).detach().double()
    if bound.ndim > 1 or bound.numel() == 0:
        raise InputError(f"{name} must be a scalar or a vector, got shape {tuple(bound.shape)}")
    return torch.where(bound.isnan(), none, bound)
