"""The Lorenz–Haken model of a single-mode laser."""

from typing import Any

import torch
from torch import Tensor

from ensf_lr.dynamics.ode import ODE
from ensf_lr.runtime import checks
from ensf_lr.runtime.buffers import like, register


class LorenzHaken(ODE):
    """dx/dt = k σ (y − x), dy/dt = k (x (r − z) − y), dz/dt = k (x y − b z).

    x is the field, y the polarisation, z the depletion of the inversion, and k the number of
    model time units in one unit of time. An intensity cannot tell (x, y) from (−x, −y), so each
    step folds the members onto x ≥ 0. For `dt` and `options`, see `ODE`.
    """

    component_names = ("x", "y", "z")
    sigma: Tensor
    r: Tensor
    b: Tensor
    k: Tensor

    def __init__(
        self,
        sigma: Any = 2.0,
        r: Any = 15.0,
        b: Any = 0.25,
        k: Any = 0.47,
        *,
        dt: float = 0.25,
        **options: Any,
    ) -> None:
        super().__init__(dim=3, dt=dt, **options)
        for name, value in (("sigma", sigma), ("r", r), ("b", b), ("k", k)):
            register(self, name, checks.scalar(name, value))

    def tendency(self, t: Tensor, state: Tensor) -> Tensor:
        x, y, z = state.split(1, -1)
        sigma, r, b, k = (like(value, x) for value in (self.sigma, self.r, self.b, self.k))
        return k * torch.cat([sigma * (y - x), x * (r - z) - y, x * y - b * z], -1)

    def constrain(self, state: Tensor) -> Tensor:
        field, inversion = state[..., :2], state[..., 2:]
        return torch.cat([torch.where(field[..., :1] < 0, -field, field), inversion], -1)
