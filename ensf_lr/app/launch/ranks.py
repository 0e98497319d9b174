"""Choosing the device, and joining the other processes under torchrun."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist

from ensf_lr.errors import InputError
from ensf_lr.runtime import checks
from ensf_lr.runtime.shard import WHOLE, DistributedShard, Shard, leave_group


def count_ranks() -> int:
    return int(os.environ.get("WORLD_SIZE", "1")) if "RANK" in os.environ else 1


def is_writer() -> bool:
    return count_ranks() == 1 or os.environ["RANK"] == "0"


def choose_device(name: Any) -> torch.device:
    if name == "auto":
        name = "cuda" if torch.cuda.is_available() else "cpu"
    if name == "cpu":
        return torch.device("cpu")
    found = re.fullmatch(r"cuda(?::(\d+))?", str(name))
    if found is None:
        raise InputError(f"device must be auto, cpu, cuda or cuda:k, got {name!r}")
    if not torch.cuda.is_available():
        raise InputError(f"device is {name}, but torch finds no CUDA device; use device=cpu")
    index = int(found[1] or (os.environ.get("LOCAL_RANK", "0") if count_ranks() > 1 else 0))
    if index >= torch.cuda.device_count():
        raise InputError(f"device is cuda:{index}, but there are {torch.cuda.device_count()} GPUs")
    torch.cuda.set_device(index)
    return torch.device("cuda", index)


@contextmanager
def joined(device: torch.device, timeout_seconds: Any) -> Iterator[None]:
    """Be part of the process group, if there is one. A rank's long silence is an error."""
    timeout = timedelta(seconds=checks.number("rank_timeout_seconds", timeout_seconds, above=0))
    if count_ranks() == 1:
        yield
        return
    dist.init_process_group("nccl" if device.type == "cuda" else "gloo", timeout=timeout)
    try:
        yield
    finally:
        leave_group()


def shard_of(members: int, device: torch.device) -> Shard:
    if count_ranks() == 1:
        return WHOLE
    if members < 2 * count_ranks():
        raise InputError(f"ensemble.size is {members}, but each of {count_ranks()} ranks needs 2")
    return DistributedShard(members, device)


def on_any(condition: bool, device: torch.device) -> bool:
    return shard_of(2 * count_ranks(), device).any(condition)
