"""Lorenz-96's RK4 steps in native code."""

from pathlib import Path

import torch
from torch import Tensor

from ensf_lr.runtime.native.library import NativeKernel

_kernel = NativeKernel(Path(__file__).with_suffix(".cpp"))


def advance_ring(state: Tensor, forcing: Tensor, h: float, steps: int) -> Tensor | None:
    """Return the `(members, dim)` state `steps` steps later, or None if torch must do it."""
    if (library := _kernel.load(state)) is None:
        return None
    state, forcing = state.contiguous(), forcing.to(state).contiguous()
    forecast, strides = torch.empty_like(state), forcing.expand_as(state).stride()
    threads = torch.get_num_threads()
    library.call("advance", state, forecast, *state.shape, forcing, *strides, h, steps, threads)
    return forecast
