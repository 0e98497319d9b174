"""A state on the attractor of the SQG model."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ensf_lr.dynamics.sqg.equation import Equation
from ensf_lr.dynamics.sqg.jacobian import to_grid
from ensf_lr.dynamics.state_cache import cached_state
from ensf_lr.errors import DivergenceError
from ensf_lr.runtime import checks
from ensf_lr.runtime.compiler import compilation
from ensf_lr.runtime.native.cache import digest, processor
from ensf_lr.runtime.randomness import normal_like, stream
from ensf_lr.runtime.threads import using_threads

_NOISE = 0.3  # K
_LEGS = [240.0] * 10  # hours
# The first burst of instability is more violent than anything after it.
_BURST_LEGS, _BURST_STEP = 3, 0.7
_RETRIES = 4


def spun_up(size: int, dt: float, constants: dict[str, float]) -> Tensor:
    """Return the `(level, y, x)` temperature 100 days after the jet was disturbed."""
    code = [path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.*"))]
    # The first steps show how this compiler, or the lack of one, rounds.
    first_steps = _spin_up(size, dt, constants, hours=[2 * dt]).tobytes()
    key = (
        size,
        dt,
        sorted(constants.items()),
        code,
        processor(),
        torch.__version__,
        digest(first_steps),
    )
    state = cached_state(f"sqg{size}", key, (2, size, size), lambda: _spin_up(size, dt, constants))
    return torch.from_numpy(state)


@torch.no_grad()
@using_threads(1)
def _spin_up(
    size: int, dt: float, constants: dict[str, float], hours: Sequence[float] = _LEGS
) -> np.ndarray:
    # Always the same arithmetic, so that the state does not depend on which run made it.
    state = torch.empty(1, 2, size, size, dtype=torch.float32, device="cpu")
    equation = Equation.of(size, state, **constants)
    state = to_grid(equation.jet) + _NOISE * normal_like(state, stream(0, "truth", state.device))
    with compilation(True):
        for leg, length in enumerate(hours):
            state = _one_leg(equation, state, length, dt * _BURST_STEP if leg < _BURST_LEGS else dt)
    return state[0].double().numpy()


def _one_leg(equation: Equation, start: Tensor, hours: float, dt: float) -> Tensor:
    for halvings in range(_RETRIES + 1):
        steps = math.ceil(hours / dt) * 2**halvings
        end = equation.advance(start, hours / steps, steps)
        if checks.all_finite(end):
            return end
    raise DivergenceError(f"SQG is unstable with these constants even at dt={hours / steps:g}")
