"""Dynamics from a neural network, or from a torch or NumPy function."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ensf_lr.dynamics.base import Dynamics, call_method
from ensf_lr.dynamics.discrete import DiscreteModel
from ensf_lr.dynamics.layout import Layout
from ensf_lr.dynamics.ode import ODE
from ensf_lr.errors import InputError
from ensf_lr.geometry.coordinates import Coordinates
from ensf_lr.geometry.grid import Grid
from ensf_lr.runtime import checks, introspection
from ensf_lr.runtime.buffers import like, register
from ensf_lr.runtime.isolation import isolated

StateFunction = Callable[..., Any]
# "first", "second", the name of a keyword, or None for a function of the state alone.
TimePlace = str | None

_TIME_NAMES = ("t", "time")
_LOW_PRECISION = {"bfloat16": torch.bfloat16, "float16": torch.float16}


@isolated
def from_torch(
    *,
    step: StateFunction | None = None,
    tendency: StateFunction | None = None,
    constants: Mapping[str, Any] | None = None,
    shape: Sequence[int] | None = None,
    grid: Grid | None = None,
    history: int | None = None,
    batch: int | None = None,
    autocast: torch.dtype | str | None = None,
    **options: Any,
) -> Dynamics:
    """Wrap a network, or any torch function of a `(members, state)` tensor, as a forecast model.

    A function that needs two arguments is called as `f(t, state)`, with the time as a scalar
    tensor; or as `f(state, t)` if the second is named `t` or `time`.

    Args:
        step: Returns the state `dt` later. Give either this or `tendency`.
        tendency: Returns dx/dt.
        constants: Numbers that the function gets by keyword, and that can be estimated.
        shape: The function maps `(batch, *shape)` to the same. The state is that array, flattened.
        grid: Gives the shape and the coordinates. Several variables, and their levels, are stacked
            as channels before the axes that they share; `shape` may arrange the cells otherwise.
            Masked cells are not part of the state: the function gets 0 there, and its output there
            is ignored.
        history: `step` maps the last states, `(batch, history, *shape)`, to the next,
            `(batch, *shape)`. The ensemble is then `(members, history × state)`, and both have the
            newest time first. The analysis updates every time level, so localize it with the
            model's `coordinates`. Observations, the truth, `noise_std` and the recorded series
            are of the newest.
        batch: The most members that the function gets at once. Default: all.
        autocast: Run the function alone under `torch.autocast`, in bfloat16 or float16.
        options: For `DiscreteModel` with `step`, and for `ODE` with `tendency`.

    >>> extrapolate = from_torch(step=lambda x: 2 * x[:, 0] - x[:, 1], shape=(1,), history=2)
    >>> extrapolate(torch.tensor([[3.0, 2.0]]), 0, 2)
    tensor([[5., 4.]])
    """
    function = step if tendency is None else tendency
    if (step is not None and tendency is not None) or not callable(function):
        raise InputError("give exactly one of step and tendency, as a function of the state")
    if history is not None and step is None:
        raise InputError("history needs step, since a tendency depends on the present state alone")
    layout = Layout(shape, grid, history, options.pop("dim", None))
    kind = WrappedStep if tendency is None else WrappedTendency
    return kind(function, constants or {}, layout, batch, autocast, **options)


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


class _Wrapped(Dynamics):
    """What the two kinds of wrapped function share. `from_torch` explains the arguments."""

    def __init__(
        self,
        function: StateFunction,
        constants: Mapping[str, Any],
        layout: Layout,
        batch: int | None,
        autocast: torch.dtype | str | None,
        **options: Any,
    ) -> None:
        super().__init__(dim=layout.size, **options)
        self.function, self._layout = function, layout
        self.traceable = not isinstance(function, _NumpyFunction)
        self._batch = None if batch is None else checks.integer("batch", batch)
        self._autocast = None
        if autocast is not None:
            name = str(autocast).removeprefix("torch.")
            self._autocast = _LOW_PRECISION[checks.choice("autocast", name, _LOW_PRECISION)]
        self._time_levels = layout.history or 1
        if self.dim is not None:
            self.dim *= self._time_levels
        self.constants = tuple(constants)
        written = function.function if isinstance(function, _NumpyFunction) else function
        self.time_place = _place_of_time(written, self.constants)
        for name, value in constants.items():
            if hasattr(self, name):
                raise InputError(f"constants cannot be named {name}, which the model uses itself")
            register(self, name, checks.scalar(name, value))
        if layout.grid is not None:
            self.grid = layout.grid
            if self._coordinates is None and layout.grid.axes:
                self._coordinates = layout.grid.coordinates
        levels, coordinates = self._time_levels, self._coordinates
        if levels > 1 and isinstance(coordinates, Coordinates) and len(coordinates) != self.dim:
            self._coordinates = coordinates.repeated(levels)

    def _in_batches(self, name: str, t: float | Tensor, state: Tensor) -> Tensor:
        """Return the function's flat output for all members."""
        members, batch = len(state), self._batch
        if batch is None or members <= batch:
            return self._call(name, t, state, slice(None))
        output = state.new_empty(members, state.shape[1] // self._time_levels)
        for first in range(0, members, batch):
            rows = slice(first, first + batch)
            output[rows] = self._call(name, t, state, rows)
        return output

    def _call(self, name: str, t: float | Tensor, state: Tensor, rows: slice) -> Tensor:
        part = state[rows]
        expected = self._layout.output_shape(part)

        def constant(key: str, x: Tensor) -> Tensor:
            value = like(getattr(self, key), x)
            if value.ndim:  # It is being estimated, so each member has its own.
                value = value.expand(len(state), 1)[rows].view(-1, *[1] * (len(expected) - 1))
            return value.clone()

        def function(x: Tensor, time: Tensor | None = None) -> Any:
            constants = {key: constant(key, x) for key in self.constants}
            if isinstance(self.function, _NumpyFunction):
                return self.function(self.time_place, float(t), x, constants)
            precision = self._autocast
            with nullcontext() if precision is None else torch.autocast(x.device.type, precision):
                return _apply(self.function, self.time_place, time, x, constants)

        time = None
        if self.time_place is not None:
            time = torch.as_tensor(t, dtype=torch.float64, device=state.device)
        output = call_method(self, name, function, self._layout.to_input(part), time, expected)
        return self._layout.to_state(output)


class WrappedStep(_Wrapped, DiscreteModel):
    def step(self, t: float, state: Tensor) -> Tensor:
        newest = self._in_batches("step", t, state)
        if self._time_levels == 1:
            return newest
        return torch.cat([newest, state[:, : -newest.shape[1]]], 1)


class WrappedTendency(_Wrapped, ODE):
    def tendency(self, t: Tensor, state: Tensor) -> Tensor:
        return self._in_batches("tendency", t, state)


def _place_of_time(function: Callable[..., Any], constants: Collection[str]) -> TimePlace:
    """Tell where `function` takes the time, by its required parameters that are not constants."""
    required = [
        parameter
        for parameter in introspection.parameters(function)
        if parameter.default is parameter.empty
        and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        and parameter.name not in constants
    ]
    if len(required) < 2:
        return None
    second = required[1]
    by_keyword, named_time = second.kind == second.KEYWORD_ONLY, second.name in _TIME_NAMES
    if len(required) > 2 or (by_keyword and not named_time):
        raise InputError(
            f"the function needs {', '.join(parameter.name for parameter in required)}, but is "
            "given only (state) or (t, state); name any others in constants"
        )
    return second.name if by_keyword else "second" if named_time else "first"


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
            name: value.detach().cpu().expand(len(state), *(value.shape[1:] or [1])).numpy()
            for name, value in constants.items()
        }
        call = partial(_apply, self.function, place, t)
        if self.batched:
            output = np.array(call(members, columns))
        else:
            output = np.stack(
                [
                    np.array(call(member, {k: v[i].flat[0] for k, v in columns.items()}))
                    for i, member in enumerate(members)
                ]
            )
        return checks.tensor("the NumPy model's output", output).to(state)
