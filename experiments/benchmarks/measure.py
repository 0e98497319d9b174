"""Timing and peak memory of one case, in a process of its own."""

import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context
from statistics import median
from typing import Any

import psutil
import torch

from ensf_lr import SerialEnSFLR  # noqa: F401  (an idle process has made its imports)

DEVICE = torch.device("cuda" if torch.cuda.is_available() else "cpu")
_idle_bytes = psutil.Process().memory_info().rss


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    if DEVICE.type == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter() - start


def peak_bytes() -> int:
    """Return the most memory used beyond that of a process that has only made its imports."""
    if DEVICE.type == "cuda":
        return torch.cuda.max_memory_allocated()
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit - _idle_bytes


def race(ours: Callable[[], Any], theirs: Callable[[], float], rounds: int) -> dict[str, float]:
    """Take turns, so that a slow spell of the machine hits both sides.

    Args:
        theirs: Returns its own seconds.
    """
    cold, peak = seconds(ours), peak_bytes()
    return {
        "cold": cold,
        "peak": peak,
        **compare([(seconds(ours), theirs()) for _ in range(rounds)]),
    }


def compare(turns: Sequence[tuple[float, float]]) -> dict[str, float]:
    """Return each side's best time, and the median ratio within a turn."""
    warm, beside = map(min, zip(*turns, strict=True))
    return {"warm": warm, "beside": beside, "median": median(b / a for a, b in turns)}


@contextmanager
def new_process() -> Iterator[Callable[..., Any]]:
    """Yield a way to call functions in a process whose compiler cache is empty."""
    with (
        tempfile.TemporaryDirectory() as cache,
        ProcessPoolExecutor(1, get_context("spawn"), _use_cache, (cache,)) as process,
    ):
        yield lambda function, *arguments: process.submit(function, *arguments).result()


def in_new_process(function: Callable[..., Any], *arguments: Any) -> Any:
    with new_process() as call:
        return call(function, *arguments)


def _use_cache(folder: str) -> None:
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = os.environ["ENSF_LR_CACHE"] = folder
