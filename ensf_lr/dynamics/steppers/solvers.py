"""Integration by torchdiffeq, with error control for each member."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ensf_lr.errors import DivergenceError
from ensf_lr.runtime import checks

CLASSICAL_RK4 = "classical_rk4"
_SOLVER_GAVE_UP = ("underflow in dt", "non-finite values", "max_num_steps")


def check_method(method: Any) -> str:
    if method == CLASSICAL_RK4:
        return CLASSICAL_RK4
    from torchdiffeq._impl.odeint import SOLVERS

    return checks.choice("method", method, (CLASSICAL_RK4, *SOLVERS))


def _worst_member(error: Tensor) -> Tensor:
    # torchdiffeq's own norm averages over the batch, which hides one member's large error.
    return error.square().mean(-1).max().sqrt()


def solve(
    tendency: Callable[[Tensor, Tensor], Tensor],
    state: Tensor,
    t0: float,
    h: float,
    steps: int,
    method: str,
    rtol: float,
    atol: float,
) -> Tensor:
    """Integrate over `steps` steps of length `h`; an adaptive method chooses its own."""
    from torchdiffeq import odeint  # Late, because it takes half a second to import.
    from torchdiffeq._impl.odeint import SOLVERS
    from torchdiffeq._impl.solvers import AdaptiveStepsizeODESolver

    # Time counts from t0, because torchdiffeq rounds it to the state's precision.
    def shifted(t: Tensor, x: Tensor) -> Tensor:
        return tendency(t.double() + t0, x)

    grid = torch.arange(steps + 1, dtype=torch.float64, device=state.device) * h
    ends = torch.stack([grid[0], grid[-1]])
    options: dict[str, Any]
    if method == "scipy_solver":
        # SciPy has no hook for the norm, but its error is a root mean square over the batch.
        rtol, atol = rtol / len(state) ** 0.5, atol / len(state) ** 0.5
        options = {"solver": "RK45"}
    elif issubclass(SOLVERS[method], AdaptiveStepsizeODESolver):
        options = {"norm": _worst_member}
    else:
        # A step size could add a spurious step through rounding; a grid cannot.
        options = {"grid_constructor": lambda *_: grid}
    try:
        path = odeint(shifted, state, ends, method=method, rtol=rtol, atol=atol, options=options)
    except AssertionError as error:
        if not str(error).startswith(_SOLVER_GAVE_UP):
            raise
        raise DivergenceError(f"{method} could not follow a member from time {t0:g}") from error
    if len(path) < 2:
        raise DivergenceError(f"{method} could not follow a member from time {t0:g}")
    return path[-1]
