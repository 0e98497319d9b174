"""The Kuramoto–Sivashinsky equation."""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ensf_lr.dynamics.base import Dynamics
from ensf_lr.dynamics.ode import count_steps
from ensf_lr.geometry.coordinates import Coordinates
from ensf_lr.runtime import checks


class KuramotoSivashinsky(Dynamics):
    """u_t = −u u_x − u_xx − u_xxxx, periodic, by ETDRK4 (Kassam and Trefethen, 2005).

    Args:
        dim: The number of grid points. Localization measures distance in grid points.
        length: The length of the domain.
        dt: The longest time step.
        options: See `Dynamics`.
    """

    dim: int

    def __init__(
        self, dim: int = 128, length: float = 32 * math.pi, *, dt: float = 0.5, **options: Any
    ) -> None:
        super().__init__(dim=checks.integer("dim", dim, at_least=4), dt=dt, **options)
        self.length = checks.number("length", length, above=0)

    @property
    def coordinates(self) -> Coordinates:
        return self._coordinates or Coordinates(np.arange(self.dim), period=self.dim)

    def reference_state(self) -> Tensor:
        """Return the usual start, cos(θ) (1 + sin(θ)) with θ = 2π x / length."""
        angle = torch.arange(1, self.dim + 1, dtype=torch.float64) * (2 * math.pi / self.dim)
        return angle.cos() * (1 + angle.sin())

    def _count_steps(self, t0: float, t1: float) -> int:
        return count_steps(t1 - t0, self.dt)

    def _advance(
        self, state: Tensor, t0: float, h: float, steps: int, generator: torch.Generator | None
    ) -> Tensor:
        table = torch.from_numpy(_coefficients(self.dim, self.length, h))
        spectral = torch.promote_types(state.dtype, torch.complex64)
        advect, full, half, q, f1, f2, f3 = table.to(state.device, spectral)

        def nonlinear(spectrum: Tensor) -> Tensor:
            return advect * torch.fft.rfft(torch.fft.irfft(spectrum, self.dim).square())

        for _ in range(steps):
            v = torch.fft.rfft(state)
            decayed = half * v
            at_v = advect * torch.fft.rfft(state.square())
            a = torch.addcmul(decayed, q, at_v)
            at_a = nonlinear(a)
            at_b = nonlinear(torch.addcmul(decayed, q, at_a))
            at_c = nonlinear(torch.addcmul(half * a, q, 2 * at_b - at_v))
            v = full * v + f1 * at_v + f2 * (at_a + at_b) + f3 * at_c
            state = self._end_step(torch.fft.irfft(v, self.dim), self._noise(state, h, generator))
        return state


@lru_cache(maxsize=16)
def _coefficients(dim: int, length: float, h: float) -> np.ndarray:
    wavenumber = 2 * np.pi * np.fft.rfftfreq(dim, length / dim)
    growth = h * (wavenumber**2 - wavenumber**4)
    # The formulas cancel near zero, so each is averaged over a circle around its argument.
    z = growth[:, None] + np.exp(1j * np.pi * (np.arange(32) + 0.5) / 32)
    formulas = (
        (np.exp(z / 2) - 1) / z,
        (-4 - z + np.exp(z) * (4 - 3 * z + z**2)) / z**3,
        2 * (2 + z + np.exp(z) * (z - 2)) / z**3,
        (-4 - 3 * z - z**2 + np.exp(z) * (4 - z)) / z**3,
    )
    weights = [h * formula.mean(1).real for formula in formulas]
    # The derivative of the Nyquist mode vanishes at every grid point. Left in, it would be an
    # imaginary part for which cuFFT's inverse is undefined.
    advect = -0.5j * wavenumber * (2 * np.arange(len(wavenumber)) < dim)
    return np.stack([advect, np.exp(growth), np.exp(growth / 2), *weights])
