"""Models that advance in whole steps."""

from collections.abc import Sequence
from functools import partial
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor

from ensf_lr.dynamics.base import Dynamics, call_method, is_packaged_method
from ensf_lr.errors import InputError
from ensf_lr.runtime import checks

_ON_STEP = 1e-3  # of a step; wide enough for times that went through float32 or a text file


class DiscreteModel(Dynamics):
    """A discrete-time model. A subclass defines `step`.

    Args:
        dt: The time that one step covers.
        off_step: What to do with a time between two steps: "error", or "nearest" to use the
            state at the nearest multiple of `dt`.
        options: See `Dynamics`.

    >>> class Halve(DiscreteModel):
    ...     def step(self, t, state):
    ...         return state / 2
    >>> Halve()(torch.tensor([8.0]), 0, 3)
    tensor([1.])
    """

    def __init__(self, *, dt: float = 1.0, off_step: str = "error", **options: Any) -> None:
        super().__init__(dt=dt, **options)
        self.off_step = checks.choice("off_step", off_step, ("error", "nearest"))

    def step(self, t: float, state: Tensor) -> Tensor:
        """Return the `(members, state)` tensor one step after time `t`."""
        raise NotImplementedError(f"{type(self).__name__} must define step(t, state)")

    def check_times(self, times: Sequence[float]) -> None:
        for t0, t1 in pairwise(times):
            self._count_steps(t0, t1)

    def _count_steps(self, t0: float, t1: float) -> int:
        if self.off_step == "nearest":
            # Rounding the ends, not the span, keeps errors from adding up over a run.
            return round(t1 / self.dt) - round(t0 / self.dt)
        steps = (t1 - t0) / self.dt
        if abs(steps - round(steps)) > _ON_STEP:
            raise InputError(
                f"times {t0:g} and {t1:g} are {steps:g} steps apart, but {type(self).__name__} "
                f"takes whole steps of dt={self.dt:g}; change dt or set off_step to nearest"
            )
        return round(steps)

    def _advance(
        self, state: Tensor, t0: float, h: float, steps: int, generator: torch.Generator | None
    ) -> Tensor:
        if self.off_step == "nearest":
            t0 = round(t0 / self.dt) * self.dt
        packaged = is_packaged_method(self, "step")
        for k in range(steps):
            step = partial(self.step, t0 + k * self.dt)
            state = step(state) if packaged else call_method(self, "step", step, state)
            state = self._end_step(state, self._noise(state, self.dt, generator))
        return state
