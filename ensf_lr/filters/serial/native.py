"""Calling steps.cpp, the CPU form of the torch code in steps.py."""

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ensf_lr.filters.serial.order import Order
from ensf_lr.filters.serial.plan import Block, Plan
from ensf_lr.filters.serial.scalars import ScalarUpdate
from ensf_lr.filters.serial.steps import Records, WorkingState
from ensf_lr.filters.serial.table import first_grid
from ensf_lr.observations.likelihood import Likelihood
from ensf_lr.observations.native import likelihood_code, noise_constants
from ensf_lr.observations.noise import Gaussian
from ensf_lr.runtime.native.library import Library, NativeKernel

_kernel = NativeKernel(*map(Path(__file__).with_name, ("native_table.cpp", "steps.cpp")))
_replay_kernel = NativeKernel(Path(__file__).with_name("steps.cpp"))


def step_1_kernel(update: ScalarUpdate) -> Library | None:
    """Return the host's kernel, or None if these settings need torch."""
    problem, operator = update.problem, update.operators[0]
    usual = (update.prior, update.transport, len(update.operators)) == ("gaussian", "ode", 1)
    if not usual or operator.expression is None or update.bounded:
        return None
    likelihood = problem.likelihood
    linear = (
        operator.affine and isinstance(likelihood.noise, Gaussian) and likelihood.period is None
    )
    code = f"{likelihood_code(operator.expression, likelihood)}\n#define STEP_1\n"
    like = problem.ensemble
    like = like if like.is_cpu else torch.empty(0, dtype=like.dtype, device="cpu")
    return _kernel.load(like, f"{code}constexpr bool LINEAR = {str(linear).lower()};")


def step_1(
    kernel: Library,
    update: ScalarUpdate,
    likelihood: Likelihood,
    corners: np.ndarray,
    blocks: Iterable[Block],
    state: WorkingState,
    records: Records,
) -> None:
    """As in steps.py. `likelihood` is on the host, and `corners` count among the state's rows."""
    expression, period = update.operators[0].expression, likelihood.period
    assert expression is not None
    constants, grid = expression.table(torch.float64), first_grid(state.values.device)
    df, power = noise_constants(likelihood.noise)
    run = partial(
        kernel.step_1,
        state=state.values,
        rows=len(state.values),
        members=state.values.shape[1],
        climate=state.climate,
        shrinkage=state.shrinkage,
        corners=corners,
        shares=update.sources.parts[0].shares,
        corner_count=corners.shape[1],
        y=likelihood.values.double().contiguous(),
        whitener=likelihood.whitener.double().contiguous(),
        period=None if period is None else period.double().expand(len(corners)).contiguous(),
        df=df,
        power=power,
        constants=constants,
        constant_stride=constants.shape[1],
        grid=grid,
        grid_size=len(grid),
        guarded=update.cap is not None,
        penalty=update.penalty,
        rounds=update.problem.rounds,
        regressions=records.regressions[0],
        excess=records.excess,
        before=records.before,
        used=records.used,
        widened=records.widened,
        innovations=records.innovations,
        threads=torch.get_num_threads(),
    )
    for block in blocks:
        run(**block.keep("by observation", partial(_by_observation, block)))


def step_2_kernel(like: Tensor) -> Library | None:
    return _replay_kernel.load(like)


def step_2(
    kernel: Library,
    records: Records,
    block: Block,
    forecast: Tensor,
    analysis: Tensor,
    climate: Tensor | None,
    shrinkage: float,
) -> None:
    """As in steps.py, from the block's columns of `forecast` to those of `analysis`."""
    members, width = forecast.shape
    kernel.step_2(
        forecast=forecast,
        analysis=analysis,
        members=members,
        width=width,
        climate=climate,
        shrinkage=shrinkage,
        regressions=records.regressions,
        regression_count=len(records.regressions),
        regression_stride=records.regressions.stride(0),
        excess=records.excess,
        before=records.before,
        used=records.used,
        threads=torch.get_num_threads(),
        **block.keep("by column", partial(_by_column, block, width // block.copies)),
    )


def step_2_unplaced(kernel: Library, records: Records, plan: Plan, state: WorkingState) -> None:
    """As in steps.py."""
    kernel.step_2_unplaced(
        state=state.values,
        rows=len(state.values),
        members=state.values.shape[1],
        climate=state.climate,
        mean_tapers=plan.mean_tapers(np.flatnonzero(records.widened)),
        regressions=records.regressions,
        regression_count=len(records.regressions),
        regression_stride=records.regressions.stride(0),
        excess=records.excess,
        **_passes(plan.order),
    )


def _passes(order: Order) -> dict[str, Any]:
    starts, observations = order.starts, np.ascontiguousarray(order.observations, np.int64)
    return {"observations": observations, "passes": starts, "pass_count": len(starts) - 1}


def _by_observation(block: Block) -> dict[str, Any]:
    arrays: dict[str, Any] = dict.fromkeys(["entries", "groups", "tapers", "cells", "cell_starts"])
    if block.reach is not None and (weights := block.weights) is not None:
        groups = block.reach.groups
        if len(groups) == len(groups.cells):
            weights = groups.to_components(weights)
        else:
            arrays |= {"cells": groups.cells, "cell_starts": groups.starts}
        arrays |= {"entries": _int32(weights.indptr), "groups": _int32(weights.indices)}
        arrays["tapers"] = weights.data
    return arrays | _passes(block.order) | {"copies": block.copies}


def _by_column(block: Block, size: int) -> dict[str, Any]:
    """List the columns group after group, so that a batch of them shares most of its records."""
    own = np.arange(size) if block.columns is None else block.columns
    reach, observations = block.reach, np.ascontiguousarray(block.order.observations, np.int64)
    arrays: dict[str, Any] = dict.fromkeys(["tapers", "distances", "levels", "heights"])
    arrays |= {"axes": 0, "half_width": 1}
    if reach is None or block.weights is None:  # One group sees every observation in full.
        groups, entries, turns = 0 * own, [0, len(observations)], np.arange(len(observations))
    else:
        weights, cells = block.weights.tocsc(), reach.groups.cells  # It keeps a group's order.
        own, entries, turns = own[cells], weights.indptr, weights.indices
        groups = (reach.locations if block.horizontal else reach.groups).of[cells]
        arrays["distances" if block.horizontal else "tapers"] = weights.data
        if block.horizontal:
            search = reach.searches[0]
            levels = search.levels(reach.groups)
            arrays |= {
                "axes": len(levels),
                "levels": np.array([z.repeat(block.copies) for z in levels.values()]),
                "heights": np.ascontiguousarray(search.sites[observations][:, list(levels)]),
                "half_width": search.index.half_width,
            }
    return arrays | {
        "columns": (own[:, None] + size * np.arange(block.copies)).ravel(),
        "groups": _int32(groups.repeat(block.copies)),
        "count": len(own) * block.copies,
        "entries": _int32(entries),
        "turns": _int32(turns),
        "observations": observations,
    }


def _int32(values: Any) -> np.ndarray:
    return np.asarray(values, dtype=np.int32)
