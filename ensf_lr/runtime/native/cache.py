"""The folder in which compiled kernels and other costly things are kept between processes."""

import hashlib
import os
import platform
from functools import cache
from pathlib import Path


def cache_folder() -> Path:
    """Return $ENSF_LR_CACHE, or else `ensf_lr` in the user's cache folder. It may not exist."""
    if chosen := os.environ.get("ENSF_LR_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "ensf_lr")  # noqa: PTH111 (Path's own raises without a home)


def digest(*parts: str | bytes) -> str:
    hashes = (hashlib.sha256(p.encode() if isinstance(p, str) else p).digest() for p in parts)
    return hashlib.sha256(b"".join(hashes)).hexdigest()[:32]


@cache
def processor() -> str:
    """Describe what machine code may assume. The nodes of a cluster can share one cache."""
    try:
        first = Path("/proc/cpuinfo").read_text().split("\n\n")[0].splitlines()
    except OSError:
        first = [platform.processor(), platform.node()]
    facts = [line for line in first if not line.lower().startswith(("cpu mhz", "bogomips"))]
    return "\n".join([platform.system(), platform.machine(), *platform.libc_ver(), *facts])
