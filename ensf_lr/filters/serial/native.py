"""The passes of `ScalarUpdate` in native code, for its usual settings."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from ensf_lr.filters.serial.plan import Stage
from ensf_lr.filters.serial.scalars import ScalarUpdate
from ensf_lr.filters.serial.shrinkage import Shrinkage
from ensf_lr.filters.serial.table import first_grid
from ensf_lr.filters.serial.working_state import WorkingState
from ensf_lr.observations.native import likelihood_code, noise_constants
from ensf_lr.observations.noise import Gaussian
from ensf_lr.runtime.native.library import NativeKernel

_kernel = NativeKernel(*(Path(__file__).with_name(f"native_{p}.cpp") for p in ("table", "update")))


def native_stage(
    update: ScalarUpdate, state: WorkingState, by_correlation: bool, shrinkage: Shrinkage | None
) -> Callable[[Stage], None] | None:
    """Return a function that runs a stage, or None if torch must do it."""
    values, operator, likelihood = state.values, update.operators[0], update.problem.likelihood
    usual = (update.prior, update.transport, len(update.operators)) == ("gaussian", "ode", 1)
    if not usual or operator.expression is None or update.bounded:
        return None
    linear = (
        operator.affine and isinstance(likelihood.noise, Gaussian) and likelihood.period is None
    )
    code = likelihood_code(operator.expression, likelihood)
    library = _kernel.load(values, f"{code}constexpr bool LINEAR = {str(linear).lower()};")
    if library is None:
        return None
    sources, unplaced = update.sources.parts[0], state.unplaced
    constants, grid = operator.expression.table(torch.float64), first_grid(values.device)
    period = likelihood.period
    arguments = (
        *(values, *values.shape, unplaced, 0 if unplaced is None else len(unplaced)),
        *(sources.corners, sources.shares, sources.corners.shape[1]),
        *(likelihood.values.double().contiguous(), likelihood.whitener.double().contiguous()),
        None if period is None else period.double().expand(len(sources.corners)).contiguous(),
        *(constants, constants.shape[1], *noise_constants(likelihood.noise), grid, len(grid)),
        *(update.cap, update.penalty, int(by_correlation), update.problem.rounds),
        *((None, 0.0) if shrinkage is None else (shrinkage.climate, shrinkage.noise)),
        torch.get_num_threads(),
    )

    def run(stage: Stage) -> None:
        order = stage.observations, stage.starts, len(stage.starts) - 1
        library.call("run_stage", *order, *stage.keep("native", lambda: _rows(stage)), *arguments)

    return run


def _rows(stage: Stage) -> tuple[np.ndarray | None, ...]:
    if (rows := stage.rows) is None:
        return None, None, None
    return rows.indptr.astype(np.int64), rows.indices.astype(np.int32, copy=False), rows.data
