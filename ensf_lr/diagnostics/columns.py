"""Working through the columns of `(members, cycles, ·)` values: natively, or in pieces."""

from pathlib import Path

import torch
from torch import Tensor

from ensf_lr.runtime import memory
from ensf_lr.runtime.native.library import NativeKernel
from ensf_lr.runtime.shard import Shard

_KERNEL = NativeKernel(Path(__file__).with_suffix(".cpp"))
_WORTH_COMPILING = 2**14  # elements of one cycle


def pieces(members: Tensor, shard: Shard) -> list[slice]:
    """Cut the last axis. Results go into a tensor made beforehand: lists fragment the heap."""
    each = shard.count(members) * members.shape[1]
    return memory.pieces(members.shape[2], each, members.device)


def ran_natively(function: str, members: Tensor, shard: Shard, *arguments: Tensor) -> bool:
    """Call a function of columns.cpp if it can and should do the work, and say whether it did."""
    count, _, dim = members.shape
    if count * dim < _WORTH_COMPILING or shard.ranks > 1 or members.stride(2) != 1:
        return False
    if any(tensor.requires_grad for tensor in (members, *arguments)):
        return False
    if (library := _KERNEL.load(members)) is None:
        return False
    layout = *members.shape, *members.stride()[:2], torch.get_num_threads()
    library.call(function, members[0, 0], *layout, *arguments)
    return True
