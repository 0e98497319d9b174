"""The classical Runge–Kutta method, arranged for the compiler and the cache."""

import torch
from torch import Tensor

from ensf_lr.dynamics.base import Dynamics, call_method, is_packaged_method
from ensf_lr.runtime import boundary, memory
from ensf_lr.runtime.compiler import LOOPS_COMPILE, Kernel, needs_graph

_OPERATIONS_PER_STEP = 45
_ARRAYS_PER_STEP = 6  # a group on its way in and out, its state and three stages
_LANES = 16  # Rows of whole cache lines keep vector loads aligned.


class Differential(Dynamics):
    """What a stepper needs of a model dx/dt = f(t, x)."""

    traceable = True  # Set to False in a subclass that `torch.compile` should leave alone.

    def tendency(self, t: Tensor, state: Tensor) -> Tensor:
        """Return dx/dt for a `(members, state)` tensor at the scalar time `t`."""
        raise NotImplementedError(f"{type(self).__name__} must define tendency(t, state)")

    def _slope(self, t: Tensor, state: Tensor) -> Tensor:
        """`tendency`, through the boundary if it is a user's."""
        if is_packaged_method(self, "tendency"):
            return self.tendency(t, state)
        return call_method(self, "tendency", lambda x, t: self.tendency(t, x), state, t)


def advance(
    model: Differential,
    state: Tensor,
    t0: float,
    h: float,
    steps: int,
    generator: torch.Generator | None,
) -> Tensor:
    """Take all steps with a few members at a time, whose stages then stay in cache."""
    compiled = (
        model.traceable
        and _compiled_step.pays(steps * _OPERATIONS_PER_STEP, state)
        and not needs_graph(state, model)
    )
    groups = _groups(state)
    if len(groups) == 1 or _holds_one_row_per_member(model, len(state)):
        return _advance_group(model, state, t0, h, steps, generator, compiled).contiguous()
    forecast = state.new_empty(state.shape)
    for group in groups:
        forecast[group] = _advance_group(model, state[group], t0, h, steps, generator, compiled)
    return forecast


def _groups(state: Tensor) -> list[slice]:
    members, dim = state.shape
    groups = memory.pieces(members, _ARRAYS_PER_STEP * dim, state.device)
    size = groups[0].stop
    if len(groups) == 1 or size <= max(dim, 8 * _LANES):
        return groups
    # The last group overlaps the one before it, so that one kernel serves them all.
    size += -size % _LANES
    starts = (min(start, members - size) for start in range(0, members, size))
    return [slice(start, start + size) for start in starts]


def _holds_one_row_per_member(model: Differential, members: int) -> bool:
    held = (*model.parameters(), *model.buffers(), *vars(model).values())
    return any(getattr(value, "shape", ())[:1] == (members,) for value in held)


def _advance_group(
    model: Differential,
    state: Tensor,
    t0: float,
    h: float,
    steps: int,
    generator: torch.Generator | None,
    compiled: bool,
) -> Tensor:
    # Tensors, because the compiler would bake Python numbers into the kernel.
    t = torch.scalar_tensor(t0, dtype=torch.float64, device=state.device)
    length = torch.scalar_tensor(h, dtype=state.dtype, device=state.device)
    if compiled and not boundary.all_packaged(model):
        boundary.check_before_compiling(model, lambda: model._slope(t, state))
    name = type(model).__name__
    variant = (type(model), state.shape, state.dtype, state.device, model.noise_std is None)
    if compiled and LOOPS_COMPILE and state.is_cpu and model.noise_std is None and steps > 1:
        state, count = state.contiguous(), torch.scalar_tensor(steps, dtype=torch.int64)
        if (forecast := _compiled_loop(variant, None, model, state, t, length, count)) is not None:
            return forecast
    for _ in range(steps):
        noise = model._noise(state, h, generator)
        stepped = None
        if compiled:
            state = memory.long_axis_last(state)
            stepped = _compiled_step(variant, name, model, state, t, length, noise)
        state, t = stepped or _step(model, state, t, length, noise)
    return state


def _step(
    model: Differential, state: Tensor, t: Tensor, h: Tensor, noise: Tensor | None
) -> tuple[Tensor, Tensor]:
    half = h / 2
    middle, end = t + half, t + h
    k1 = model._slope(t, state)
    second = torch.addcmul(state, k1, half)
    third = torch.addcmul(state, model._slope(middle, second), half)
    fourth = torch.addcmul(state, model._slope(middle, third), h)
    # h (k1 + 2 k2 + 2 k3) / 2, from the stages, so that a compiled step need not store any slope.
    moved = torch.add(second - state, third - state, alpha=2) + (fourth - state)
    stepped = torch.add(state, torch.addcmul(moved, model._slope(end, fourth), half), alpha=1 / 3)
    return model._end_step(stepped.to(state.dtype), noise), end


def _loop(model: Differential, state: Tensor, t: Tensor, h: Tensor, steps: Tensor) -> Tensor:
    """All steps in one call, since a call costs more than a step of a small state."""

    def body(left: Tensor, state: Tensor, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        stepped, t = _step(model, state, t, h, None)
        return left - 1, torch.empty_like(state).copy_(stepped), t  # A loop keeps its layout.

    start = steps, memory.long_axis_last(state), t
    return torch.while_loop(lambda left, state, t: left > 0, body, start)[1].contiguous()


_compiled_step = Kernel(_step, compile_seconds=5.0)
_compiled_loop = Kernel(_loop, compile_seconds=5.0)
