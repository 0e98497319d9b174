"""Compiling a C++ file once, and calling its functions on tensors."""

import ctypes
import os
import shlex
import shutil
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ensf_lr.runtime.compiler import current_mode, report_failure
from ensf_lr.runtime.native.cache import cache_folder, digest, processor

_PRELUDE = Path(__file__).with_name("prelude.hpp")
# None of these lets the compiler drop a NaN or reorder a sum on its own.
_FLAGS = "-std=c++17 -O3 -shared -fPIC -fno-math-errno -fno-trapping-math -ffp-contract=fast"
_OPTIONAL_FLAGS = (
    "-march=native -mprefer-vector-width=512 -fopenmp",
    "-march=native -fopenmp",
    "-march=native -fopenmp-simd",
    "-fopenmp-simd",
)
_NUMBERS: dict[type, Any] = {int: ctypes.c_int64, float: ctypes.c_double}
_REAL = {torch.float32: "float", torch.float64: "double"}


class Library:
    """The `extern "C"` functions of a compiled file. They return nothing."""

    def __init__(self, path: Path) -> None:
        self._functions = ctypes.CDLL(str(path))

    def call(self, name: str, *arguments: Any) -> None:
        """Pass contiguous arrays as pointers, None as null, int as int64_t and float as double."""
        getattr(self._functions, name)(*map(_as_c, arguments))


class NativeKernel:
    """C++ files that are compiled as one, after `prelude.hpp`. `real` is the working precision."""

    def __init__(self, *paths: Path) -> None:
        self.paths = paths
        self._loaded: dict[tuple[torch.dtype, str], Library | None] = {}

    def load(self, like: torch.Tensor, definitions: str = "") -> Library | None:
        """Return the functions, or None if torch is to do the work on this tensor.

        Args:
            definitions: C++ to put before the files.
        """
        if not runs_natively(like):
            return None
        key = like.dtype, definitions
        if key not in self._loaded:
            parts = f"using real = {_REAL[like.dtype]};", _PRELUDE.read_text("utf-8"), definitions
            files = (path.read_text("utf-8") for path in self.paths)
            self._loaded[key] = _library("\n".join([*parts, *files]))
        return self._loaded[key]


def runs_natively(like: torch.Tensor) -> bool:
    """Return whether a native kernel may read this tensor's memory. It records no gradients."""
    if torch.compiler.is_compiling() or current_mode() is False or not like.is_cpu:
        return False
    transformed = torch._C._functorch.is_functorch_wrapped_tensor(like)
    return not transformed and torch.autograd.forward_ad.unpack_dual(like).tangent is None


def _library(source: str) -> Library | None:
    if (compiler := _find_compiler()) is None:
        report_failure("kernels", "no working C++ compiler was found")
        return None
    program = Path(compiler[0]).resolve().stat()
    toolchain = f"{compiler} {program.st_size} {program.st_mtime} {_FLAGS} {_OPTIONAL_FLAGS}"
    # A file is named by all that went into it, and then by its own content.
    folder, key = cache_folder() / "kernels", digest(source, toolchain, processor())
    with suppress(OSError):
        for path in folder.glob(f"{key}-*.so"):
            if path.stem == f"{key}-{digest(path.read_bytes())}":
                return Library(path)
    try:
        with tempfile.TemporaryDirectory() as scratch:
            built = _compile(compiler, source, Path(scratch))
            with suppress(OSError):  # Without a cache, the next process compiles again.
                return Library(_keep(built, folder, key))
            return Library(built)
    except (OSError, subprocess.CalledProcessError) as error:
        lines = (getattr(error, "stderr", None) or str(error)).splitlines()
        report_failure("a kernel", next((line for line in lines if "error" in line), lines[0]))
        return None


def _find_compiler() -> list[str] | None:
    named = os.environ.get("CXX")
    for command in [shlex.split(named)] if named else [["g++"], ["clang++"], ["c++"]]:
        if found := shutil.which(command[0]):
            return [found, *command[1:]]
    return None


def _compile(compiler: list[str], source: str, scratch: Path) -> Path:
    code, built = scratch / "kernel.cpp", scratch / "kernel.so"
    code.write_text(source, "utf-8")
    for optional in _OPTIONAL_FLAGS:
        command = [
            *compiler,
            *_FLAGS.split(),
            *optional.split(),
            str(code),
            "-o",
            str(built),
            "-lm",
        ]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if not done.returncode:
            break
    done.check_returncode()
    return built


def _keep(built: Path, folder: Path, key: str) -> Path:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    content = built.read_bytes()
    with tempfile.NamedTemporaryFile(dir=folder, suffix=".draft", delete=False) as draft:
        draft.write(content)
    return Path(draft.name).replace(folder / f"{key}-{digest(content)}.so")


def _as_c(value: Any) -> Any:
    if value is None:
        return None
    if (number := _NUMBERS.get(type(value))) is not None:
        return number(value)
    if isinstance(value, np.ndarray):
        assert value.flags.c_contiguous
        return ctypes.c_void_p(value.__array_interface__["data"][0])
    if isinstance(value, torch.Tensor):
        assert value.is_cpu and value.is_contiguous()
        return ctypes.c_void_p(value.data_ptr())
    return ctypes.c_double(value) if isinstance(value, float) else ctypes.c_int64(value)
