"""Sharing a machine's GPUs and cores among the jobs that run at once."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ensf_lr.errors import InputError
from ensf_lr.runtime.devices import count_gpus


def check_not_sharded() -> None:
    if int(os.environ.get("WORLD_SIZE", "1")) > 1 and "TORCHELASTIC_RUN_ID" in os.environ:
        raise InputError("torchrun shards one run; for a sweep, use hydra/launcher=parallel")


def count_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def count_threads() -> int:
    """Return the cores that one job would use."""
    limit = os.environ.get("OMP_NUM_THREADS", "")
    return min(int(limit), count_cores()) if limit.isdigit() and int(limit) else count_cores()


def count_slots(device: str) -> int:
    """Return the jobs that run at once. One named GPU takes one at a time."""
    return 1 if str(device).startswith("cuda:") else count_gpus(device) or count_cores()


def count_at_once(jobs: int | None) -> int:
    """Read joblib's `n_jobs`, where −1 is one job a core."""
    if jobs is not None and (not isinstance(jobs, int) or jobs == 0):
        raise InputError(f"hydra.launcher.n_jobs must be a whole number other than 0, got {jobs}")
    return 1 if jobs is None else jobs if jobs > 0 else max(1, count_cores() + 1 + jobs)


def share_of_cores(jobs: int | None) -> int:
    """Return the threads of each of joblib's `n_jobs`."""
    return max(1, count_cores() // count_at_once(jobs))


@contextmanager
def gpu_slot(folder: Path, gpus: int, preferred: str | None = None) -> Iterator[str]:
    """Wait for a GPU that no other job holds. The lock ends with its process, however that ends."""
    from filelock import Timeout

    from ensf_lr.store.locks import lock_at

    locks = {f"cuda:{gpu}": lock_at(folder / f"gpu{gpu}.lock") for gpu in range(gpus)}
    while True:
        for device in sorted(locks, key=lambda device: device != preferred):
            try:
                held = locks[device].acquire(blocking=False)
            except Timeout:
                continue
            with held:
                yield device
            return
        time.sleep(0.05)
