"""Working through the columns of `(members, cycles, ·)` values: natively, or in pieces."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ensf_lr.runtime import memory
from ensf_lr.runtime.native.library import NativeKernel

_KERNEL = NativeKernel(Path(__file__).with_suffix(".cpp"))
_WORTH_COMPILING = 2**14  # elements of one cycle


def pieces(members: Tensor) -> list[slice]:
    """Cut the last axis. Results go into a tensor made beforehand: lists fragment the heap."""
    return memory.pieces(members.shape[2], members.shape[:2].numel(), members.device)


def ran_natively(function: str, members: Tensor, **arguments: Any) -> bool:
    """Call a function of columns.cpp if it can and should do the work, and say whether it did."""
    count, cycles, dim = members.shape
    if count * dim < _WORTH_COMPILING or members.stride(2) != 1:
        return False
    if any(getattr(value, "requires_grad", False) for value in (members, *arguments.values())):
        return False
    if (library := _KERNEL.load(members)) is None:
        return False
    getattr(library, function)(
        values=members[0, 0],
        members=count,
        cycles=cycles,
        dim=dim,
        member_stride=members.stride(0),
        cycle_stride=members.stride(1),
        threads=torch.get_num_threads(),
        **arguments,
    )
    return True
