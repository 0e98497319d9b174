"""The SQG equation in Fourier space, and its time step. Units are km, hours and kelvin."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ensf_lr.dynamics.sqg.jacobian import jacobian, to_grid
from ensf_lr.dynamics.sqg.native import native_steps
from ensf_lr.runtime import memory
from ensf_lr.runtime.compiler import needs_graph

LENGTH, DEPTH = 20_000.0, 10.0
_CORIOLIS = 1e-4  # s⁻¹
_BUOYANCY = 9.8 / 300  # m s⁻² K⁻¹
_KM_PER_HOUR = 3.6  # in 1 m/s
_PADDING_FACTOR = 9 / 4
_LONGEST_WAVE = 2 * math.pi / LENGTH
_ARRAYS_PER_STEP = 12


class Equation(NamedTuple):
    """Factors for `(members, level, k_y, k_x)` spectra, the same for all members or one for each.

    Attributes:
        own, other: What the temperature on a level, and on the other one, adds to 9/4 of its
            stream function, in the units of a square of side 2π.
        jet: The spectrum of T_eq.
        relaxation, diffusion: Rates.
    """

    own: Tensor
    other: Tensor
    jet: Tensor
    relaxation: Tensor
    diffusion: Tensor

    @classmethod
    def of(
        cls,
        size: int,
        like: Tensor,
        shear: Any,
        stratification: Any,
        relaxation_time: Any,
        diffusion_time: Any = None,
    ) -> "Equation":
        def per_member(constant: Any) -> Tensor:
            return torch.as_tensor(constant, dtype=like.dtype, device=like.device).reshape(
                -1, 1, 1, 1
            )

        index = torch.arange(size, dtype=like.dtype, device=like.device)
        kx, ky = index[: size // 2 + 1], index.minimum(size - index)[:, None]
        waves = torch.hypot(kx, ky)
        wavenumber = _LONGEST_WAVE * waves.clamp(min=1)  # The mean of ψ moves nothing.
        frequency = per_member(stratification).sqrt()
        mu = wavenumber * frequency * (DEPTH / _CORIOLIS)
        level_sign = 2 * index[:2, None, None] - 1
        scale = _PADDING_FACTOR * _LONGEST_WAVE**2 * _KM_PER_HOUR * _BUOYANCY
        stream = scale * level_sign / (frequency * wavenumber)
        # 1 / sinh μ, in a form that cannot overflow.
        own, other = stream / mu.tanh(), stream * 2 * (-mu).exp() / (-2 * mu).expm1()

        half_mu = _LONGEST_WAVE * frequency * (DEPTH / _CORIOLIS) / 2
        amplitude = -per_member(shear) * frequency / (2 * _BUOYANCY * half_mu.tanh())
        jet = amplitude / 2 * ((ky == 1) & (kx == 0))
        diffusion_rate = 0 if diffusion_time is None else 1 / per_member(diffusion_time)
        diffusion = (2 * waves / size) ** 8 * per_member(diffusion_rate)
        return cls(own, other, jet, 1 / per_member(relaxation_time), diffusion)

    def advance(self, fields: Tensor, h: float, steps: int) -> Tensor:
        """Step `(members, level, y, x)` temperatures, in groups that bound the temporaries."""
        forecasts, each = [], _ARRAYS_PER_STEP * math.prod(fields.shape[1:])
        for group in memory.pieces(len(fields), each, fields.device):
            equation = Equation(*(factor[group] if len(factor) > 1 else factor for factor in self))
            spectrum = torch.fft.rfft2(fields[group], norm="forward")
            forecasts.append(to_grid(equation._steps(spectrum, h, steps)))
        return torch.cat(forecasts)

    def _steps(self, spectrum: Tensor, h: float, steps: int) -> Tensor:
        damping = (-h * self.diffusion).exp()
        if not needs_graph(spectrum, *self):
            tables = self.own, self.other, self.jet, damping
            if (stepped := native_steps(spectrum, tables, self.relaxation, h, steps)) is not None:
                return stepped
        for _ in range(steps):
            k1 = self._tendency(spectrum)
            k2 = self._tendency(spectrum.add(k1, alpha=h / 2))
            k3 = self._tendency(spectrum.add(k2, alpha=h / 2))
            k4 = self._tendency(spectrum.add(k3, alpha=h))
            spectrum = damping * spectrum.add((k1 + k4).add(k2 + k3, alpha=2), alpha=h / 6)
        return spectrum

    def _tendency(self, spectrum: Tensor) -> Tensor:
        stream = self.own * spectrum + self.other * spectrum.flip(1)
        return jacobian(spectrum, stream) + self.relaxation * (self.jet - spectrum)
