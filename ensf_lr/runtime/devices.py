"""Choosing a process's device. torch is imported late, since a sweep's parent does without it."""

import ctypes
import os
import re
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ensf_lr.errors import InputError, InputNote, option

if TYPE_CHECKING:
    import torch

# An operation on up to this many numbers ends on one core before a GPU has launched it.
SMALL_ENSEMBLE = 2**13


def resolve_device(name: Any, small: bool = False) -> "torch.device":
    """Return this process's device.

    Args:
        name: "auto", "cpu", "cuda" or "cuda:k". Under torchrun, k is for a machine's first rank.
        small: The work is so small that a GPU must lose, so "auto" takes the CPU.
    """
    import torch

    name, key = str(name), option("device")
    if name == "auto":
        name = "cuda" if count_gpus() else "cpu"
        if small and name == "cuda":
            name = "cpu"
            remark = f"running on the CPU: a GPU is slower for so small a job; {key}=cuda takes one"
            warnings.warn(remark, InputNote, stacklevel=2)
    if name == "cpu":
        return torch.device("cpu")
    found = re.fullmatch(r"cuda(?::(\d+))?", name)
    if found is None:
        raise InputError(f"{key} must be auto, cpu, cuda or cuda:k, got {name!r}")
    if not (gpus := count_gpus()):
        raise InputError(f"{key} is {name}, but torch finds no CUDA device; use {key}=cpu")
    local_rank = int(os.environ.get("LOCAL_RANK", "0")) if count_ranks() > 1 else 0
    index = int(found[1] or 0) + local_rank
    if index >= gpus:
        reason = f", since each rank needs its own and this is rank {local_rank}" * bool(local_rank)
        raise InputError(f"{key} is cuda:{index}{reason}, but there are {gpus} GPUs")
    return _select_gpu(index)


def count_ranks() -> int:
    """Return the number of processes that torchrun has started for this run."""
    return int(os.environ.get("WORLD_SIZE", "1")) if "RANK" in os.environ else 1


def count_gpus(device: str = "auto") -> int:
    """Return the number of GPUs that jobs with this `device` may choose from."""
    if device not in ("auto", "cuda") or not ("torch" in sys.modules or _has_gpu_driver()):
        return 0
    return _usable_gpus()


def _has_gpu_driver() -> bool:
    with suppress(OSError):
        ctypes.CDLL("nvcuda.dll" if sys.platform == "win32" else "libcuda.so.1")
        return True
    return Path("/dev/kfd").exists() or Path("/dev/dxg").exists()  # AMD, and under WSL


def _usable_gpus() -> int:
    import torch

    if not torch.cuda.is_available():
        return 0
    # `device_count` asks NVML, which also counts devices that the runtime cannot use.
    return getattr(torch._C, "_cuda_getDeviceCount", torch.cuda.device_count)()


def _select_gpu(index: int) -> "torch.device":
    import torch

    torch.cuda.set_device(index)
    return torch.device("cuda", index)
