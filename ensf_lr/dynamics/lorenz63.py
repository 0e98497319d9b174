"""The Lorenz-63 model."""

from typing import Any

import torch
from torch import Tensor

from ensf_lr.dynamics.ode import ODE
from ensf_lr.runtime import checks
from ensf_lr.runtime.buffers import like, register


class Lorenz63(ODE):
    """dx/dt = σ (y − x), dy/dt = x (ρ − z) − y, dz/dt = x y − β z (Lorenz, 1963).

    Pass an `nn.Parameter` for a constant that is to be learnt. For `options`, see `ODE`.
    """

    component_names = ("x", "y", "z")
    sigma: Tensor
    rho: Tensor
    beta: Tensor

    def __init__(
        self, sigma: Any = 10.0, rho: Any = 28.0, beta: Any = 8 / 3, **options: Any
    ) -> None:
        super().__init__(dim=3, **options)
        for name, value in (("sigma", sigma), ("rho", rho), ("beta", beta)):
            register(self, name, checks.scalar(name, value))

    def tendency(self, t: Tensor, state: Tensor) -> Tensor:
        x, y, z = state.split(1, -1)
        sigma, rho, beta = like(self.sigma, x), like(self.rho, x), like(self.beta, x)
        return torch.cat([sigma * (y - x), x * (rho - z) - y, x * y - beta * z], -1)
