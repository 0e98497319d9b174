"""The surface quasi-geostrophic model."""

from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ensf_lr.dynamics.base import Dynamics
from ensf_lr.dynamics.ode import count_steps
from ensf_lr.dynamics.sqg.equation import DEPTH, LENGTH, Equation
from ensf_lr.dynamics.sqg.spinup import spun_up
from ensf_lr.errors import InputError
from ensf_lr.geometry.coordinates import Coordinates
from ensf_lr.geometry.grid import Grid
from ensf_lr.runtime import checks
from ensf_lr.runtime.buffers import register

_CONSTANTS = ("shear", "stratification", "relaxation_time", "diffusion_time")


class SQG(Dynamics):
    """Surface quasi-geostrophic turbulence (Tulloch and Smith, 2009), as in Whitaker's `sqgturb`.

    The state is the temperature in kelvin, ordered (level, y, x), at the bottom and the top of a
    doubly periodic channel 20,000 km wide and 10 km deep. Time is in hours.

        ∂T/∂t = −(9/4) (ψ_x T_y − ψ_y T_x) + (T_eq − T) / relaxation_time

    The 9/4 is not in the textbook. It comes from how `sqgturb` scales its padded transforms, and
    so every published result has it. A step is classical RK4, followed by the diffusion.

    Args:
        size: The even number of points along each side.
        shear: The difference in wind between top and bottom in the jet T_eq, in m/s.
        stratification: N², in s⁻².
        relaxation_time: Of the relaxation to the jet.
        diffusion_time: In which ∇⁸ diffusion damps the shortest wave by e. None for no diffusion.
        dt: The longest step. Default: 20 minutes at size 64, and less for a finer grid or a
            faster flow.
        options: See `Dynamics`.
    """

    dim: int
    shear: Tensor
    stratification: Tensor

    def __init__(
        self,
        size: int = 64,
        *,
        shear: Any = 30.0,
        stratification: Any = 1e-4,
        relaxation_time: Any = 240.0,
        diffusion_time: Any = 24.0,
        dt: float | None = None,
        **options: Any,
    ) -> None:
        size = checks.integer("size", size, at_least=4)
        if size % 2:
            raise InputError(f"size must be even, got {size}")
        given = zip(
            _CONSTANTS, (shear, stratification, relaxation_time, diffusion_time), strict=True
        )
        constants: dict[str, Tensor | None] = {"diffusion_time": None}
        for name, value in given:
            if value is not None or name not in constants:
                constants[name] = constant = checks.scalar(name, value)
                checks.number(name, constant.item(), above=None if name == "shear" else 0)
        if dt is None:
            dt = _stable_step(size, _numbers(constants))
        super().__init__(dim=2 * size**2, dt=dt, **options)
        self._size = size
        for name in _CONSTANTS:
            register(self, name, constants[name])

    @property
    def size(self) -> int:
        return self._size

    @cached_property
    def grid(self) -> Grid:
        """The temperature's axes, in km."""
        points = np.arange(self.size) * (LENGTH / self.size)
        axes = {"level": np.array([0.0, DEPTH]), "y": points, "x": points}
        return Grid.regular(
            "temperature",
            axes,
            period={"y": LENGTH, "x": LENGTH},
            units={"temperature": "K"} | dict.fromkeys(axes, "km"),
        )

    @property
    def coordinates(self) -> Coordinates:
        return self._coordinates or self.grid.coordinates

    def reference_state(self) -> Tensor:
        """Return a turbulent state: the jet and a little noise, 100 days later.

        It is computed once for each size and set of constants, and kept in the user's cache folder.
        """
        constants = _numbers(self._constants())
        state = spun_up(self.size, _stable_step(self.size, constants), constants)
        return state.flatten().to(self.shear.device)

    def _constants(self) -> dict[str, Tensor | None]:
        return {name: getattr(self, name) for name in _CONSTANTS}

    def _count_steps(self, t0: float, t1: float) -> int:
        return count_steps(t1 - t0, self.dt)

    def _advance(
        self, state: Tensor, t0: float, h: float, steps: int, generator: torch.Generator | None
    ) -> Tensor:
        equation = Equation.of(self.size, state, **self._constants())
        stride = self._steps_at_once(steps)
        for _ in range(0, steps, stride):
            state = equation.advance(state.unflatten(1, (2, self.size, self.size)), h, stride)
            state = state.flatten(1)
            state = self._end_step(state, self._noise(state, h, generator))
        return state


def _numbers(constants: dict[str, Tensor | None]) -> dict[str, float]:
    return {name: value.item() for name, value in constants.items() if value is not None}


def _stable_step(size: int, constants: dict[str, float]) -> float:
    """Keep the fastest wind's Courant number at that of 20 minutes in the standard setting."""
    # A finer grid resolves stronger gusts, and so does one with weaker diffusion.
    resolution = max(0.25, size / 64) * max(1, size / 64) ** 0.5
    speed = max(1, abs(constants["shear"]) / 30)
    return 1 / (3 * resolution * speed)
