"""States that take long to compute, kept between processes in the user's cache folder."""

import math
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path

import numpy as np
from filelock import FileLock

from ensf_lr.runtime.native.cache import cache_folder, digest

_in_memory: dict[str, np.ndarray] = {}


def cached_state(
    name: str, key: object, shape: tuple[int, ...], compute: Callable[[], np.ndarray]
) -> np.ndarray:
    """Return the float64 result of `compute`. Of several processes, one computes and the rest wait.

    A damaged file is replaced, and without a usable folder each process computes once.

    Args:
        key: All that the result depends on, as its `repr` tells it.
    """
    name = f"{name}-{digest(repr(key))}"
    if name not in _in_memory:
        _in_memory[name] = _through_file(name, shape, compute)
    return _in_memory[name].copy()


def _through_file(
    name: str, shape: tuple[int, ...], compute: Callable[[], np.ndarray]
) -> np.ndarray:
    path = cache_folder() / "states" / name
    with ExitStack() as held:
        if (state := _read(path, shape)) is not None:
            return state
        # The lock only saves work, so a file system without locks can do without.
        with suppress(OSError, NotImplementedError):
            path.parent.mkdir(parents=True, exist_ok=True)
            held.enter_context(FileLock(f"{path}.lock"))
        if (state := _read(path, shape)) is None:
            state = compute()
            with suppress(OSError):
                _write(path, state)
        return state


def _read(path: Path, shape: tuple[int, ...]) -> np.ndarray | None:
    try:
        content = path.read_bytes()
    except OSError:
        return None
    values = content[: 8 * math.prod(shape)]
    if content != values + _checksum(path, values):
        return None
    return np.frombuffer(values, "<f8").astype(np.float64).reshape(shape)


def _write(path: Path, state: np.ndarray) -> None:
    values = state.astype("<f8").tobytes()
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        (draft := Path(folder, "draft")).write_bytes(values + _checksum(path, values))
        draft.replace(path)


def _checksum(path: Path, values: bytes) -> bytes:
    return digest(path.name, values).encode()
