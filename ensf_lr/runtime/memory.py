"""Refusing work that cannot fit, and cutting large work into pieces that do."""

import ctypes
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import torch

from ensf_lr.errors import InputError

# Asking the system costs more than a small analysis, and this much is always there.
_ALWAYS_FITS = 2**27
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")

# Temporaries of this many elements stay in cache on a CPU; a GPU needs more to be kept busy.
_CPU_PIECE, _ACCELERATOR_PIECE = 2**19, 2**24

# glibc maps a block of this many bytes afresh, however much freed memory it holds.
_OWN_MAPPING = 2**25
_HUGE_PAGES = 2**22
_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def available(device: torch.device) -> int:
    """Return the bytes that can still be allocated on `device`."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    free = psutil.virtual_memory().available
    for path in _limit_files():
        with suppress(OSError):
            if (limit := path.read_text().strip()).isdigit():
                free = min(free, int(limit) - _held_in(path.parent))
    return free


def _limit_files() -> Iterator[Path]:
    """Yield where our control group and those around it may state a limit. Slurm nests them."""
    version_1, version_2 = "/", "/"
    with suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if "memory" in controllers.split(","):
                version_1 = group
            elif not controllers:
                version_2 = group
    for root, group, name in (
        (_GROUPS / "memory", version_1, "memory.limit_in_bytes"),
        (_GROUPS, version_2, "memory.max"),
    ):
        inner = Path(group.lstrip("/"))
        yield from (root / level / name for level in (inner, *inner.parents))


def _held_in(group: Path) -> int:
    """Return the bytes that all processes of a group hold, without caches that can be dropped."""
    with suppress(OSError):
        for line in (group / "memory.stat").read_text().splitlines():
            if line.startswith(("anon ", "total_rss ")):
                return int(line.split()[1])
    return psutil.Process().memory_info().rss


def require(size: float, device: torch.device, what: str, remedy: str) -> None:
    """Raise unless `size` more bytes fit on `device`."""
    if size > _ALWAYS_FITS and size > (free := available(device)):
        raise InputError(
            f"{what} needs about {size / 2**30:,.1f} GiB of memory, but {free / 2**30:,.1f} GiB "
            f"is free on {device}; {remedy}"
        )


def make_room_for(like: torch.Tensor) -> None:
    """Give freed temporaries back to the system, if a tensor of this size cannot reuse them."""
    if like.is_cpu and like.nbytes >= _OWN_MAPPING:
        release()


def release() -> None:
    """Give freed memory back to the system. glibc would keep it, and it would count as ours."""
    if _trim is not None:
        _trim(ctypes.c_size_t(0))


def empty_like(like: torch.Tensor) -> torch.Tensor:
    """`torch.empty_like`, but a large one gets NumPy's huge pages, which are quicker to fill."""
    if like.is_cpu and like.nbytes >= _HUGE_PAGES:
        return torch.from_numpy(np.empty(like.nbytes, np.uint8)).view(like.dtype).view(like.shape)
    return torch.empty_like(like)


def piece_size(elements_each: int, device: torch.device) -> int:
    """Return how many items to take at once, so that their temporaries have a bounded size."""
    budget = _CPU_PIECE if device.type == "cpu" else _ACCELERATOR_PIECE
    return max(1, budget // max(1, elements_each))


def pieces(count: int, elements_each: int, device: torch.device) -> list[slice]:
    """Split `range(count)` into nearly equal slices whose temporaries have a bounded size."""
    parts = max(1, -(-count // piece_size(elements_each, device)))
    size = max(1, -(-count // parts))
    # Equal slices share one compiled kernel.
    for divisor in range(size, size // 2, -1):
        if count % divisor == 0:
            size = divisor
            break
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def long_axis_last(ensemble: torch.Tensor) -> torch.Tensor:
    """Return `(members, state)` values laid out so that compiled loops vectorise."""
    members, size = ensemble.shape
    return ensemble.T.contiguous().T if members > size else ensemble.contiguous()
