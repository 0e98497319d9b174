"""Sharing a machine's GPUs and cores among the jobs that run at once."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path

from filelock import FileLock, Timeout


def count_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


@cache
def count_gpus(device: str) -> int:
    """Return the number of GPUs that jobs with this `device` may choose from."""
    if device not in ("auto", "cuda"):
        return 0
    import torch

    return torch.cuda.device_count()


def count_slots(device: str) -> int:
    return count_gpus(device) or count_cores()


def share_of_cores(jobs: int) -> int:
    """Return the threads of each of joblib's `n_jobs`, where −1 is one job a core."""
    cores = count_cores()
    return max(1, cores // (jobs if jobs > 0 else max(1, cores + 1 + jobs)))


@contextmanager
def gpu_slot(folder: Path, gpus: int) -> Iterator[str]:
    """Wait for a GPU that no other job holds. The lock ends with its process, however that ends."""
    folder.mkdir(parents=True, exist_ok=True)
    while True:
        for gpu in range(gpus):
            lock = FileLock(folder / f"gpu{gpu}.lock")
            try:
                lock.acquire(blocking=False)
            except Timeout:
                continue
            try:
                yield f"cuda:{gpu}"
                return
            finally:
                lock.release()
        time.sleep(0.05)
