"""Estimating constants of the model and the operator by adding them to the state."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from ensf_lr.dynamics.base import Dynamics, forecast_with, time_levels
from ensf_lr.errors import InputError
from ensf_lr.geometry.coordinates import Coordinates
from ensf_lr.observations.footprint import components_read
from ensf_lr.observations.model import ObservationModel
from ensf_lr.observations.operators import Interpolated
from ensf_lr.runtime import checks
from ensf_lr.runtime.boundary import call_operator
from ensf_lr.runtime.isolation import isolated
from ensf_lr.runtime.randomness import normal_like, stream

M = TypeVar("M", bound=nn.Module)
Network = TypeVar("Network", bound=ObservationModel | None)


@dataclass(frozen=True)
class Unknown:
    """A first guess of a scalar constant.

    Args:
        mean, std: Of the initial members, in the constant's own units.
        positive: Carry its logarithm in the state, so that no update can make it negative.
        drift: The size of a random walk per square root of unit time, relative if `positive`.
            It keeps the spread from collapsing.
    """

    mean: float
    std: float
    positive: bool = False
    drift: float = 0.0

    def __post_init__(self) -> None:
        checks.number(
            "mean", self.mean, above=0 if checks.flag("positive", self.positive) else None
        )
        checks.number("std", self.std, above=0)
        checks.number("drift", self.drift, at_least=0)

    def encode(self, draws: Tensor) -> Tensor:
        """Turn standard normal draws into values of the state."""
        if not self.positive:
            return self.mean + self.std * draws
        variance = math.log1p((self.std / self.mean) ** 2)
        return math.log(self.mean) - variance / 2 + math.sqrt(variance) * draws

    def decode(self, column: Tensor) -> Tensor:
        return column.exp() if self.positive else column


@isolated
def add_unknowns(
    model: Dynamics,
    observe: Network,
    ensemble: Tensor,
    *,
    dynamics: Mapping[str, Unknown] | None = None,
    operator: Mapping[str, Unknown] | None = None,
    seed: int = 0,
    rank: int = 0,
) -> tuple["AugmentedModel", Network, Tensor]:
    """Return the model, observation model and ensemble of a state that ends in the unknowns.

    Each member then runs with its own values: the attribute becomes a `(members, 1)` column.

    Args:
        observe: None if each step brings its own network, which the run then extends.
        dynamics: Unknown attributes of `model`, by name.
        operator: Unknown attributes of `observe.operator`, by name.
        rank: That of the shard which `ensemble` is, so that each draws its own values.
    """
    if not isinstance(model, Dynamics):
        raise InputError(
            "model must be an ODE or a DiscreteModel for its constants to be estimated"
        )
    model.check_state(checks.ensemble(ensemble))
    dim = ensemble.shape[1]
    augmented = AugmentedModel(model, dim, dict(dynamics or {}), dict(operator or {}))
    generator = stream(seed, "parameters", ensemble.device, rank)
    columns = [
        guess.encode(normal_like(ensemble[:, :1], generator)) for guess in augmented.unknowns
    ]
    extended: Any = None if observe is None else augmented.extend(observe, ensemble)
    return augmented, extended, torch.cat([ensemble, *columns], 1)


class AugmentedModel(Dynamics):
    """A model whose state ends in its own unknowns, followed by the operator's."""

    def __init__(
        self, model: Dynamics, dim: int, own: dict[str, Unknown], others: dict[str, Unknown]
    ) -> None:
        if not own and not others:
            raise InputError("name at least one unknown, in dynamics or operator")
        super().__init__(dt=model.dt, dim=dim + len(own) + len(others))
        self.model = _with_tensor_attributes(model, own)
        self.model_dim = dim
        self.own, self.others = tuple(own), others
        self.names = (*own, *(f"operator.{name}" if name in own else name for name in others))
        self.unknowns = (*own.values(), *others.values())

    @property
    def coordinates(self) -> Coordinates | None:
        inner = self.model.coordinates
        return None if inner is None else inner.extended(len(self.names))

    @property
    def grid(self) -> Any:
        """That of the state without the unknowns."""
        return getattr(self.model, "grid", None)

    def extend(self, observe: ObservationModel, ensemble: Tensor) -> ObservationModel:
        """Return a network of the model's own state as one of the whole state."""
        if isinstance(observe.operator, AugmentedOperator):
            return observe
        observe = on_all_columns(observe, self.model, ensemble[:, : self.model_dim])
        state = ensemble[:, : self.model_dim]
        components = observe.components(state)
        if not self.others:
            return observe.for_state(self.model_dim)
        first = self.model_dim + len(self.own)
        indices, extra = components.tolist(), list(range(first, first + len(self.others)))
        reads = [[*read, *extra] for read in components_read(observe.footprint(state), indices)]
        operator = AugmentedOperator(observe.operator, self.others)
        return observe.with_inputs(operator, indices + extra, reads)

    def map_state(self, function: Callable[[Dynamics, Tensor], Tensor], ensemble: Tensor) -> Tensor:
        """Replace the state by `function(model, state)`, with each member's constants in place."""
        state, columns = ensemble[:, : self.model_dim], ensemble[:, self.model_dim :]
        model = with_buffers(self.model, self._constants(columns))
        return torch.cat([function(model, state), columns], 1)

    def without_drift(self, model: nn.Module) -> "AugmentedModel":
        """Return this model around `model`, with constant unknowns: itself, if that is the same."""
        if model is self.model and not any(guess.drift for guess in self.unknowns):
            return self
        steady = copy.copy(self)
        steady._modules = {**self._modules, "model": model}
        steady.unknowns = tuple(replace(guess, drift=0.0) for guess in self.unknowns)
        return steady

    def decode(self, columns: Tensor) -> Tensor:
        """Return the values of the unknowns, given columns that end in them."""
        columns = columns[..., -len(self.unknowns) :]
        pairs = zip(self.unknowns, columns.split(1, -1), strict=True)
        return torch.cat([guess.decode(column) for guess, column in pairs], -1)

    def check_times(self, times: Sequence[float]) -> None:
        self.model.check_times(times)

    @isolated
    def forward(
        self, ensemble: Tensor, t0: float, t1: float, generator: torch.Generator | None = None
    ) -> Tensor:
        self.check_state(ensemble)
        state, columns = ensemble[..., : self.model_dim], ensemble[..., self.model_dim :]
        drift = [guess.drift * math.sqrt(max(0, t1 - t0)) for guess in self.unknowns]
        if any(drift):
            columns = columns + normal_like(columns, generator) * columns.new_tensor(drift)
        values = {f"model.{name}": value for name, value in self._constants(columns).items()}
        forecast = torch.func.functional_call(
            _Forecast(self.model), values, (state, t0, t1, generator)
        )
        return torch.cat([forecast, columns], -1)

    def _constants(self, columns: Tensor) -> dict[str, Tensor]:
        return dict(zip(self.own, self.decode(columns).split(1, -1), strict=False))


class _Forecast(nn.Module):
    """`forecast_with` as a module, which `functional_call` needs."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, *arguments: Any) -> Tensor:
        return forecast_with(self.model, *arguments)


def state_size(model: nn.Module, columns: int) -> int:
    """Return how many of an ensemble's columns are the state that is observed and recorded.

    They come first. After them come any older time levels, and then any unknowns.
    """
    if isinstance(model, AugmentedModel):
        return state_size(model.model, model.model_dim)
    return columns // time_levels(model)


def on_all_columns(
    observe: ObservationModel, model: nn.Module, ensemble: Tensor
) -> ObservationModel:
    """Return observations of the state as observations of the ensemble, which may be wider."""
    if isinstance(model, AugmentedModel):
        return model.extend(observe, ensemble)
    if (size := state_size(model, ensemble.shape[1])) == ensemble.shape[1]:
        return observe
    observe.components(ensemble[:, :size])
    extended = copy.copy(observe.for_state(size))
    if observe.types is not None:  # What a type must not update, it spares at every time level.
        shifts = range(0, ensemble.shape[1], size)
        spared = [
            [range(s.start + k, s.stop + k) for k in shifts for s in spans if s.start < size]
            for spans in observe.types.spared
        ]
        extended.types = observe.types._replace(spared=spared)
    return extended


class AugmentedOperator(nn.Module):
    """An operator that takes its unknowns from the end of its input."""

    def __init__(self, operator: nn.Module, unknowns: dict[str, Unknown]) -> None:
        super().__init__()
        if isinstance(operator, Interpolated):  # The constants are those of its pointwise part.
            self.operator: nn.Module = copy.copy(operator)
            self.operator._modules = {
                "operator": _with_tensor_attributes(operator.operator, unknowns)
            }
            unknowns = {f"operator.{name}": guess for name, guess in unknowns.items()}
        else:
            self.operator = _with_tensor_attributes(operator, unknowns)
        self.unknowns = unknowns

    def forward(self, x: Tensor) -> Tensor:
        return call_operator(self.operator, x, function=self._with_unknowns)

    def _with_unknowns(self, x: Tensor) -> Any:
        count = len(self.unknowns)
        pairs = zip(self.unknowns.items(), x[..., -count:].split(1, -1), strict=True)
        values = {name: guess.decode(column) for (name, guess), column in pairs}
        return torch.func.functional_call(self.operator, values, (x[..., :-count],))


def with_buffers(module: M, values: Mapping[str, Tensor | None]) -> M:
    """Return a shallow copy in which these attributes are buffers with these values."""
    duplicate = copy.copy(module)
    duplicate._buffers, duplicate._parameters = dict(module._buffers), dict(module._parameters)
    for name, value in values.items():
        delattr(duplicate, name)
        duplicate._buffers[name] = value
    return duplicate


def _with_tensor_attributes(module: M, unknowns: Mapping[str, Unknown]) -> M:
    """Return a shallow copy in which each unknown is a buffer, and so can be substituted."""
    held = {**vars(module), **module._buffers, **module._parameters}
    solver_options = vars(Dynamics(dt=1.0)).keys() | {"rtol", "atol"}
    constants = [
        name
        for name, value in held.items()
        if name not in solver_options and _is_one_number(value) and not name.startswith("_")
    ]
    for name, guess in unknowns.items():
        if not isinstance(guess, Unknown):
            raise InputError(f"the guess of {name} must be an Unknown, got {guess!r:.60}")
        if name not in constants:
            raise InputError(
                f"{type(module).__name__} has no scalar constant {name} to estimate; it has "
                f"{', '.join(constants) or 'none'}"
            )
    means = {name: torch.tensor(g.mean, dtype=torch.float64) for name, g in unknowns.items()}
    return with_buffers(module, means)


def _is_one_number(value: object) -> bool:
    if isinstance(value, Tensor):
        return value.numel() == 1
    return isinstance(value, int | float | np.number) and not isinstance(value, bool)
