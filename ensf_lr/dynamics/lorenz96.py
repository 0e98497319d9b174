"""The Lorenz-96 model."""

from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ensf_lr.dynamics.ode import ODE
from ensf_lr.dynamics.steppers.native import NativeRK4
from ensf_lr.geometry.coordinates import Coordinates
from ensf_lr.geometry.grid import Grid
from ensf_lr.runtime import checks
from ensf_lr.runtime.buffers import like, register

_LONG_RING = 128
_NATIVE = NativeRK4("lorenz96.cpp")


class Lorenz96(ODE):
    """dx_k/dt = (x_{k+1} − x_{k−2}) x_{k−1} − x_k + F on a ring (Lorenz, 1996).

    Args:
        dim: The number of components, at least 4. They lie one unit apart.
        forcing: F, a scalar or one value per component. An `nn.Parameter` can be learnt.
        dt, options: See `ODE`.
    """

    dim: int
    forcing: Tensor

    def __init__(
        self, dim: int = 40, forcing: Any = 8.0, *, dt: float = 0.02, **options: Any
    ) -> None:
        super().__init__(dim=checks.integer("dim", dim, at_least=4), dt=dt, **options)
        register(self, "forcing", checks.constant("forcing", forcing))
        checks.fits("forcing", self.forcing, dim, "state components")

    @property
    def coordinates(self) -> Coordinates:
        return self._coordinates or Coordinates(np.arange(self.dim), period=self.dim)

    @property
    def grid(self) -> Grid:
        """The ring, on which an observation can lie between two components."""
        return _ring(self.dim)

    def tendency(self, t: Tensor, state: Tensor) -> Tensor:
        if self.dim >= _LONG_RING and state.stride(-1) == 1:
            # Compiled loops then run along the ring, and a roll would keep them from vectorising.
            ring = torch.cat([state[..., -2:], state, state[..., :1]], -1)
            ahead, behind, two_behind = ring[..., 3:], ring[..., 1:-2], ring[..., :-3]
        else:
            ahead, behind, two_behind = state.roll(-1, -1), state.roll(1, -1), state.roll(2, -1)
        return torch.addcmul(like(self.forcing, state) - state, ahead - two_behind, behind)

    def _native_steps(self) -> tuple[NativeRK4, Tensor] | None:
        return (_NATIVE, self.forcing) if self._has_tendency_of(Lorenz96) else None


@lru_cache(maxsize=1)
def _ring(dim: int) -> Grid:
    return Grid.regular("state", {"x": np.arange(dim)}, period={"x": dim})
