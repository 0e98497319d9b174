"""The Lorenz-63 model."""

from typing import Any

import torch
from torch import Tensor

from ensf_lr.dynamics.ode import ODE
from ensf_lr.dynamics.steppers.native import NativeRK4
from ensf_lr.runtime import checks
from ensf_lr.runtime.buffers import like, register

_NATIVE = NativeRK4("lorenz63.cpp")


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

    def _native_steps(self) -> tuple[NativeRK4, Tensor] | None:
        if not self._has_tendency_of(Lorenz63):
            return None
        constants = (value.double().reshape(-1) for value in (self.sigma, self.rho, self.beta))
        return _NATIVE, torch.stack(torch.broadcast_tensors(*constants), -1)
