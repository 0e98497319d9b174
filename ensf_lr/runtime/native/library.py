"""Compiling a C++ file once, and calling its functions on tensors."""

import ctypes
import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ensf_lr.runtime.compiler import current_mode, report_failure
from ensf_lr.runtime.native.cache import cache_folder, digest, processor

_PRELUDE = Path(__file__).with_name("prelude.hpp")
# These come after the user's own flags and the compiler's defaults, and so overrule them. None
# lets the compiler drop a NaN or reorder a sum on its own.
_FLAGS = (
    "-std=c++17 -O3 -shared -fPIC -fno-fast-math -fno-unsafe-math-optimizations "
    "-fno-finite-math-only -fno-math-errno -fno-trapping-math -ffp-contract=fast"
)
# On macOS torch brings its own OpenMP runtime, and a second one aborts the process.
_THREADS = "-fopenmp-simd" if sys.platform == "darwin" else "-fopenmp"
# The first set that compiles and links is taken. An old sysroot has no vector mathematics.
_OPTIONAL_FLAGS = [
    f"{flags} {mathematics}"
    for flags in (
        f"-march=native -mprefer-vector-width=512 {_THREADS}",
        f"-march=native {_THREADS}",
        "-march=native -fopenmp-simd",
        "-fopenmp-simd",
    )
    for mathematics in ("-DLIBMVEC", "")
]
_REAL = {torch.float32: "float", torch.float64: "double"}
_DECLARATION = re.compile(r'extern "C" void (\w+)\(([^)]*)\)')
_PARAMETER = re.compile(r"\s*(?:const\s+)?(\w+)\s*(\*?)\s*(\w+)\s*")
_NUMBERS = {"int64_t": ctypes.c_int64, "double": ctypes.c_double, "bool": ctypes.c_bool}
_ELEMENTS = {
    "float": "float32",
    "double": "float64",
    "bool": "bool",
    **{f"{kind}_t": kind for kind in ("int8", "uint8", "int32", "int64", "uint64")},
}


class Library:
    """The `extern "C" void` functions of a compiled file, as methods that take keywords.

    The C++ declaration is the signature: every argument is checked against its name and type. A
    pointer takes a contiguous CPU tensor or array of that dtype, or None; `void*` takes any dtype.
    """

    def __init__(self, path: Path, source: str, real: str) -> None:
        self._compiled, self._real = ctypes.CDLL(str(path)), real
        self._declared = dict(_DECLARATION.findall(re.sub(r"//.*", "", source)))

    def __getattr__(self, name: str) -> Callable[..., None]:
        if name.startswith("_") or name not in self._declared:
            raise AttributeError(name)
        function, converters = getattr(self._compiled, name), {}
        for parameter in self._declared[name].split(","):
            found = _PARAMETER.fullmatch(parameter)
            assert found, f"{name}: {parameter.strip()!r} is not a named number or pointer"
            kind, pointer, key = found.groups()
            kind = self._real if kind == "real" else kind
            dtype = None if kind == "void" else _ELEMENTS[kind]
            converters[key] = partial(_address, key, dtype) if pointer else _NUMBERS[kind]

        def checked(**arguments: Any) -> None:
            if wrong := arguments.keys() ^ converters.keys():
                raise TypeError(f"{name} lacks or does not take {', '.join(sorted(wrong))}")
            function(*[convert(arguments[key]) for key, convert in converters.items()])

        setattr(self, name, checked)
        return checked


def _address(name: str, dtype: str | None, array: Any) -> ctypes.c_void_p | None:
    if array is None:
        return None
    if isinstance(array, torch.Tensor):
        fits = array.is_cpu and array.is_contiguous()
        fits &= not dtype or array.dtype == getattr(torch, dtype)
        address = array.data_ptr()
    else:
        fits = array.flags.c_contiguous and (not dtype or array.dtype == dtype)
        address = array.__array_interface__["data"][0]
    if not fits:
        raise TypeError(f"{name} must be contiguous {dtype} on the CPU, got {array.dtype}")
    return ctypes.c_void_p(address)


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
            real = _REAL[like.dtype]
            parts = f"using real = {real};", _PRELUDE.read_text("utf-8"), definitions
            files = (path.read_text("utf-8") for path in self.paths)
            self._loaded[key] = _library("\n".join([*parts, *files]), real)
        return self._loaded[key]


def runs_natively(like: torch.Tensor) -> bool:
    """Return whether a native kernel may read this tensor's memory. It records no gradients."""
    if torch.compiler.is_compiling() or current_mode() is False or not like.is_cpu:
        return False
    transformed = torch._C._functorch.is_functorch_wrapped_tensor(like)
    return not transformed and torch.autograd.forward_ad.unpack_dual(like).tangent is None


def _library(source: str, real: str) -> Library | None:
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
                return Library(path, source, real)
    try:
        with tempfile.TemporaryDirectory() as scratch:
            built = _compile(compiler, source, Path(scratch))
            with suppress(OSError):  # Without a cache, the next process compiles again.
                return Library(_keep(built, folder, key), source, real)
            return Library(built, source, real)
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
    # Without this a missing function would be found out only when the file is loaded.
    libraries = ["-lm", "-Wl,--no-undefined"] if sys.platform == "linux" else ["-lm"]
    for optional in _OPTIONAL_FLAGS:
        command = [*compiler, *f"{_FLAGS} {optional}".split(), str(code), "-o", str(built)]
        done = subprocess.run(command + libraries, capture_output=True, text=True, errors="replace")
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
