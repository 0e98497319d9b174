"""Joining the other processes under torchrun."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import partial
from typing import Any

import torch
import torch.distributed as dist

from ensf_lr.app.console import print_remarks_if
from ensf_lr.errors import InputError
from ensf_lr.runtime import checks
from ensf_lr.runtime.devices import count_ranks, resolve_device
from ensf_lr.runtime.shard import WHOLE, DistributedShard, Shard, leave_group, losing_ranks


def is_writer() -> bool:
    return count_ranks() == 1 or os.environ["RANK"] == "0"


@contextmanager
def joined(name: Any, timeout_seconds: Any, small: bool = False) -> Iterator[torch.device]:
    """Be part of the process group, if there is one, and yield this rank's device.

    Args:
        name, small: As for `resolve_device`. All ranks follow rank 0, which has the checkpoint.
        timeout_seconds: A rank's silence for this long is an error.
    """
    timeout = timedelta(seconds=checks.number("rank_timeout_seconds", timeout_seconds, above=0))
    if count_ranks() == 1:
        yield resolve_device(name, small)
        return
    shared, rank, ranks = next(dist.rendezvous("env://", timeout=timeout))
    # torchrun keeps its store when it restarts the ranks.
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    store = dist.PrefixStore(f"ensf_lr/{attempt}", shared)
    if rank == 0:
        store.set("device", str(name))
    with losing_ranks():
        name = store.get("device").decode()
    device = resolve_device(name, small)
    # By default NCCL ends the process at a timeout. Make it raise, so that rank 0 can save the run.
    if os.environ.setdefault("TORCH_NCCL_BLOCKING_WAIT", "1") == "1":
        os.environ["TORCH_NCCL_ASYNC_ERROR_HANDLING"] = "0"
    backend = "nccl" if device.type == "cuda" else "gloo"
    dist.init_process_group(backend, store=store, rank=rank, world_size=ranks, timeout=timeout)
    print_remarks_if(partial(_is_first, store))
    yield device
    leave_group()  # Not after a failure: under NCCL it would wait for the rank that failed.


def _is_first(store: dist.Store, name: str) -> bool:
    with suppress(RuntimeError):
        return store.add(f"remark {name!a}", 1) == 1
    return True


def shard_of(members: int, device: torch.device) -> Shard:
    if count_ranks() == 1:
        return WHOLE
    if members < 2 * count_ranks():
        raise InputError(f"ensemble.size is {members}, but each of {count_ranks()} ranks needs 2")
    return DistributedShard(members, device)


def on_any(condition: bool, device: torch.device) -> bool:
    return shard_of(2 * count_ranks(), device).any(condition)
