"""Bounds on the state, for any filter."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ensf_lr.errors import InputError
from ensf_lr.filters.base import Problem, Wrapper, run_filter
from ensf_lr.filters.line import Line
from ensf_lr.observations.footprint import Footprint
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks
from ensf_lr.runtime.shard import Shard


class Bounded(Wrapper):
    """A filter that analyses z = g(x), for a monotone g from the allowed interval to the line.

    g is the logarithm of the distance from one bound, or the logit between two, and the filter
    observes H(g⁻¹(z)). No member reaches a bound that was not on it. A member outside its bounds is
    an error in a lone call. In a run, where model noise may put it there, it is taken to be on the
    bound, with one warning.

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
        if (outside := self._outside(ensemble)) is not None:
            raise InputError(f"ensemble is outside its bounds: {outside}")

    def reset(self) -> None:
        self._warned = False

    def analyse(self, problem: Problem) -> Tensor:
        if self.is_on_line(problem):
            return run_filter(self.filter, problem)
        return self.on_line(problem, self.analyse)

    def is_on_line(self, problem: Problem) -> bool:
        """Whether a wrapper further out has transformed this problem already."""
        return isinstance(problem.observe, OnLine)

    def on_line(self, problem: Problem, analyse: Callable[[Problem], Tensor]) -> Tensor:
        """Transform the problem, `analyse` it, and transform the result back."""
        if not self._warned and (outside := self._outside(problem.forecast)) is not None:
            self._warned = True
            message = f"the forecast is outside its bounds, and is taken to be on them: {outside}"
            warnings.warn(message, stacklevel=2)
        lower, upper = (bound.repeat(problem.copies) for bound in self._bounds(problem.forecast))
        line = Line(problem.ensemble, lower, upper, problem.shard)
        observe, climate = OnLine(problem.observe, line, problem.ensemble), problem.climate_std
        transformed = problem._replace(
            ensemble=line.members,
            observe=observe,
            likelihood=problem.likelihood._replace(operator=observe.operator),
            climate_std=None if climate is None else line.spread(climate),
        )
        return line.back(analyse(transformed))

    def _bounds(self, ensemble: Tensor) -> list[Tensor]:
        # In the ensemble's precision, so that a member that was set to a bound is on it.
        return [bound.to(ensemble).expand(ensemble.shape[1]) for bound in (self.lower, self.upper)]

    def _outside(self, ensemble: Tensor) -> str | None:
        lower, upper = self._bounds(ensemble)
        outside = (ensemble < lower) | (ensemble > upper)
        if not outside.any():
            return None
        member, k = divmod(int(outside.flatten().byte().argmax()), len(lower))
        return (
            f"member {member} has {ensemble[member, k].item():g} at component {k}, which must lie "
            f"in [{lower[k]:g}, {upper[k]:g}]"
        )


class OnLine(ObservationModel):
    """An observation model as a function of the transformed state.

    Attributes:
        bounds: The transform.
        unbounded: The model of the state itself.
    """

    bounds: Line
    unbounded: ObservationModel

    def __init__(self, unbounded: ObservationModel, bounds: Line, ensemble: Tensor) -> None:
        vars(self).update(vars(unbounded), _modules=dict(unbounded._modules))
        self.operator = bounds.before(unbounded.operator, unbounded.components(ensemble))
        self.unbounded, self.bounds, self._ensemble = unbounded, bounds, ensemble

    def footprint(self, ensemble: Tensor) -> Footprint:
        """That of the model itself, since g acts on each component alone."""
        return self.unbounded.footprint(self._ensemble)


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
