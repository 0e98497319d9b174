"""Models given by an ordinary differential equation."""

import math
from typing import Any

import torch
from torch import Tensor

from ensf_lr.dynamics.steppers import rk4
from ensf_lr.dynamics.steppers.native import NativeRK4
from ensf_lr.dynamics.steppers.solvers import CLASSICAL_RK4, check_method, solve
from ensf_lr.runtime import checks
from ensf_lr.runtime.native.library import runs_natively


def count_steps(span: float, dt: float) -> int:
    """Return the fewest equal steps of at most `dt`; rounding in `span` adds no step."""
    return max(1, math.ceil(span / dt - 1e-4)) if span > 0 else 0


class ODE(rk4.Differential):
    """A model dx/dt = f(t, x). A subclass defines `tendency`.

    Args:
        dt: The longest step of a fixed-step method, and the interval at which model noise is
            added. A forecast takes equal steps that end exactly on its final time.
        method: "classical_rk4", which compiles, or the name of any torchdiffeq method.
        rtol, atol: The tolerances of an adaptive method. They hold for every member.
        options: See `Dynamics`.

    >>> class Decay(ODE):
    ...     def tendency(self, t, state):
    ...         return -state
    >>> Decay()(torch.ones(1), 0.0, 1.0)
    tensor([0.3679])
    """

    def __init__(
        self,
        *,
        dt: float = 0.01,
        method: str = CLASSICAL_RK4,
        rtol: float = 1e-6,
        atol: float = 1e-8,
        **options: Any,
    ) -> None:
        super().__init__(dt=dt, **options)
        self.method = check_method(method)
        self.rtol = checks.number("rtol", rtol, above=0)
        self.atol = checks.number("atol", atol, above=0)

    def _native_steps(self) -> tuple[NativeRK4, Tensor] | None:
        """Return this equation's RK4 in native code, and the constants that it takes."""
        return None

    def _has_tendency_of(self, owner: type["ODE"]) -> bool:
        return getattr(self.tendency, "__func__", None) is owner.tendency

    def _count_steps(self, t0: float, t1: float) -> int:
        return count_steps(t1 - t0, self.dt)

    def _advance(
        self, state: Tensor, t0: float, h: float, steps: int, generator: torch.Generator | None
    ) -> Tensor:
        if self.method == CLASSICAL_RK4:
            if runs_natively(state) and (native := self._native_steps()) is not None:
                forecast = native[0].advance(self, native[1], state, h, steps, generator)
                if forecast is not None:
                    return forecast
            return rk4.advance(self, state, t0, h, steps, generator)

        stride, tendency = self._steps_at_once(steps), self._slope
        for k in range(0, steps, stride):
            state = solve(tendency, state, t0 + k * h, h, stride, self.method, self.rtol, self.atol)
            state = self._end_step(state, self._noise(state, h, generator))
        return state
