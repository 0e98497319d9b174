"""Choosing the device, and joining the other processes under torchrun."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from ensf_lr.app.console import print_remarks_if
from ensf_lr.app.resources import count_gpus
from ensf_lr.errors import InputError
from ensf_lr.runtime import checks
from ensf_lr.runtime.shard import WHOLE, DistributedShard, Shard, leave_group


def count_ranks() -> int:
    return int(os.environ.get("WORLD_SIZE", "1")) if "RANK" in os.environ else 1


def is_writer() -> bool:
    return count_ranks() == 1 or os.environ["RANK"] == "0"


def choose_device(name: Any) -> torch.device:
    """Return this process's device. Under torchrun, `cuda:k` is that of a machine's first rank."""
    if name == "auto":
        name = "cuda" if count_gpus() else "cpu"
    if name == "cpu":
        return torch.device("cpu")
    found = re.fullmatch(r"cuda(?::(\d+))?", str(name))
    if found is None:
        raise InputError(f"device must be auto, cpu, cuda or cuda:k, got {name!r}")
    if not (gpus := count_gpus()):
        raise InputError(f"device is {name}, but torch finds no CUDA device; use device=cpu")
    local_rank = int(os.environ.get("LOCAL_RANK", "0")) if count_ranks() > 1 else 0
    index = int(found[1] or 0) + local_rank
    if index >= gpus:
        reason = f", since each rank needs its own and this is rank {local_rank}" * bool(local_rank)
        raise InputError(f"device is cuda:{index}{reason}, but there are {gpus} GPUs")
    torch.cuda.set_device(index)
    return torch.device("cuda", index)


@contextmanager
def joined(device: torch.device, timeout_seconds: Any) -> Iterator[None]:
    """Be part of the process group, if there is one. A rank's long silence is an error."""
    timeout = timedelta(seconds=checks.number("rank_timeout_seconds", timeout_seconds, above=0))
    if count_ranks() == 1:
        yield
        return
    shared, rank, ranks = next(dist.rendezvous("env://", timeout=timeout))
    # torchrun keeps its store when it restarts the ranks.
    attempt = os.environ.get("TORCHELASTIC_RESTART_COUNT", "0")
    store = dist.PrefixStore(f"ensf_lr/{attempt}", shared)
    backend = "nccl" if device.type == "cuda" else "gloo"
    dist.init_process_group(backend, store=store, rank=rank, world_size=ranks, timeout=timeout)
    print_remarks_if(lambda name: _is_first(store, name))
    yield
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
