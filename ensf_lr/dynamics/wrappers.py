"""Dynamics from a NumPy function or a neural network."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ensf_lr.dynamics.base import Dynamics, call_method
from ensf_lr.dynamics.discrete import DiscreteModel
from ensf_lr.dynamics.ode import ODE
from ensf_lr.dynamics.signatures import TimePlace, place_of_time
from ensf_lr.errors import InputError
from ensf_lr.runtime import checks
from ensf_lr.runtime.buffers import like, register

StateFunction = Callable[..., Any]


def from_torch(
    *,
    step: StateFunction | None = None,
    tendency: StateFunction | None = None,
    constants: Mapping[str, Any] | None = None,
    **options: Any,
) -> Dynamics:
    """Wrap a network, or any torch function of a `(members, state)` tensor.

    A function that needs two arguments is called as `f(t, state)`, with the time as a scalar
    tensor; or as `f(state, t)` if the second is named `t` or `time`.

    Args:
        step: Returns the state `dt` later. Give either this or `tendency`.
        tendency: Returns dx/dt.
        constants: Numbers that the function gets by keyword, and that can be estimated.
        options: For `DiscreteModel` with `step`, and for `ODE` with `tendency`.
    """
    function = step if tendency is None else tendency
    if (step is not None and tendency is not None) or not callable(function):
        raise InputError("give exactly one of step and tendency, as a function of the state")
    model = (WrappedStep if tendency is None else WrappedTendency)(function, **options)
    for name, value in (constants or {}).items():
        if hasattr(model, name):
            raise InputError(f"constants cannot be named {name}, which the model uses itself")
        register(model, name, checks.scalar(name, value))
    model.constants = tuple(constants or ())
    written = function.function if isinstance(function, _NumpyFunction) else function
    model.time_place = place_of_time(written, model.constants)
    return model


def from_numpy(
    *,
    step: StateFunction | None = None,
    tendency: StateFunction | None = None,
    batched: bool = False,
    **options: Any,
) -> Dynamics:
    """Wrap a NumPy function of one `(state,)` vector. The arguments are those of `from_torch`.

    A function that takes the time gets it as a float.

    With `batched`, the function gets the whole `(members, state)` array in one call. That is
    faster, but not the default: a function written for one vector can mix members unnoticed.

    >>> from_numpy(step=lambda x: np.roll(x, 1))(torch.tensor([1.0, 2.0, 3.0]), 0, 1)
    tensor([3., 1., 2.])
    """
    checks.flag("batched", batched)
    step_in_torch, tendency_in_torch = (
        _NumpyFunction(function, batched) if callable(function) else function
        for function in (step, tendency)
    )
    return from_torch(step=step_in_torch, tendency=tendency_in_torch, **options)


class WrappedStep(DiscreteModel):
    constants: tuple[str, ...] = ()
    time_place: TimePlace = None

    def __init__(self, function: StateFunction, **options: Any) -> None:
        super().__init__(**options)
        self.function = function

    def step(self, t: float, state: Tensor) -> Tensor:
        return _call(self, "step", t, state)


class WrappedTendency(ODE):
    constants: tuple[str, ...] = ()
    time_place: TimePlace = None

    def __init__(self, function: StateFunction, **options: Any) -> None:
        super().__init__(**options)
        self.function = function
        self.traceable = not isinstance(function, _NumpyFunction)

    def tendency(self, t: Tensor, state: Tensor) -> Tensor:
        return _call(self, "tendency", t, state)


def _call(
    model: WrappedStep | WrappedTendency, name: str, t: float | Tensor, state: Tensor
) -> Tensor:
    def function(x: Tensor, time: Tensor | None = None) -> Any:
        constants = {key: like(getattr(model, key), x).clone() for key in model.constants}
        if isinstance(model.function, _NumpyFunction):
            return model.function(model.time_place, float(t), x, constants)
        return _apply(model.function, model.time_place, time, x, constants)

    if model.time_place is None:
        return call_method(model, name, function, state)
    if not isinstance(t, Tensor):
        t = torch.scalar_tensor(t, dtype=torch.float64, device=state.device)
    return call_method(model, name, function, state, t)


def _apply(
    function: StateFunction, place: TimePlace, t: Any, state: Any, constants: dict[str, Any]
) -> Any:
    if place is None:
        return function(state, **constants)
    if place == "first":
        return function(t, state, **constants)
    if place == "second":
        return function(state, t, **constants)
    return function(state, **{place: t}, **constants)


class _NumpyFunction:
    def __init__(self, function: StateFunction, batched: bool) -> None:
        self.function, self.batched = function, batched

    def __call__(
        self, place: TimePlace, t: float, state: Tensor, constants: dict[str, Tensor]
    ) -> Tensor:
        if torch.is_grad_enabled() and any(t.requires_grad for t in (state, *constants.values())):
            raise InputError("gradients cannot flow through a NumPy model; write it in torch")
        members = state.detach().cpu().numpy()
        columns = {
            name: value.detach().cpu().expand(len(state), 1).numpy()
            for name, value in constants.items()
        }
        call = partial(_apply, self.function, place, t)
        if self.batched:
            output = np.array(call(members, columns))
        else:
            output = np.stack(
                [
                    np.array(call(member, {k: v[i, 0] for k, v in columns.items()}))
                    for i, member in enumerate(members)
                ]
            )
        return checks.tensor("the NumPy model's output", output).to(state)
