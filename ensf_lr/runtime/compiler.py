"""Whether kernels are compiled, and how those that are not native go through `torch.compile`."""

import types
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, Literal

import torch

from ensf_lr.errors import CompilationWarning, InputError
from ensf_lr.runtime.native.cache import digest, processor

Mode = bool | Literal["auto"]

# Outside a run nobody knows how often a kernel will be called; a short experiment is assumed.
_DEFAULT_CALLS = 20
_policy: ContextVar[tuple[Mode, int]] = ContextVar("compilation", default=("auto", _DEFAULT_CALLS))

# A rough price list for eager torch. Timing instead would make results depend on machine load.
_SECONDS_PER_OPERATION, _SECONDS_PER_ELEMENT = 3e-6, 4e-10
# A GPU works while the host launches the next operation, so only the slower of the two counts.
_GPU_SECONDS_PER_LAUNCH, _GPU_SECONDS_PER_ELEMENT = 1e-5, 2e-11
# A GPU has no native kernels to fall back on, so the next run will want the cached code too.
_GPU_RUNS = 2

# Below this many elements a thread, starting threads costs more than they save.
_OPTIONS = {"cpp.min_chunk_size": 4096}

# torch's loops are a prototype. 2.13 is the first release in which ours are known to be right.
LOOPS_COMPILE = torch.__version__ >= "2.13"

_reported: set[str] = set()


def check_mode(mode: Any) -> Mode:
    if not (isinstance(mode, bool) or mode == "auto"):
        raise InputError(f"compile must be auto, true or false, got {mode!r}")
    return mode


def current_mode() -> Mode:
    return _policy.get()[0]


@contextmanager
def compilation(mode: Mode, *, calls: int = _DEFAULT_CALLS) -> Iterator[None]:
    """Choose whether models and filters compile their kernels inside the block.

    Args:
        mode: True, False, or "auto" for native CPU kernels always, and `torch.compile` where
            it saves time over `calls` calls.
        calls: The number of forecasts and analyses to expect.
    """
    token = _policy.set((check_mode(mode), calls))
    try:
        yield
    finally:
        _policy.reset(token)


class Kernel:
    """A function of tensors and modules that may run compiled.

    Args:
        function: The code to trace.
        compile_seconds: About how long compiling it takes.
        cpu_options: Further compiler options for when its first argument is on the CPU.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        compile_seconds: float,
        cpu_options: dict[str, Any] | None = None,
    ) -> None:
        self.cpu_options = cpu_options or {}
        self.function = function
        self.compile_seconds = compile_seconds
        self._variants: dict[tuple[Any, ...], Callable[..., Any] | None] = {}

    def pays(self, operations: int, like: torch.Tensor) -> bool:
        """Decide for a forecast or analysis of `operations` operations on tensors like `like`."""
        mode, calls = _policy.get()
        if mode != "auto":
            return mode
        if like.is_cpu:
            seconds = _SECONDS_PER_OPERATION + like.numel() * _SECONDS_PER_ELEMENT
        else:
            seconds = max(_GPU_SECONDS_PER_LAUNCH, like.numel() * _GPU_SECONDS_PER_ELEMENT)
            calls *= _GPU_RUNS
        return calls * operations * seconds > self.compile_seconds

    def __call__(self, variant: tuple[Any, ...], subject: str | None, *arguments: Any) -> Any:
        """Run compiled, or return None, with one warning, if that is impossible.

        Args:
            variant: Tells apart the calls that need different code: types, shapes, dtypes.
            subject: What the warning calls the kernel. None if the caller has another to try.
        """
        if variant not in self._variants:
            self._variants[variant] = self._compile(getattr(arguments[0], "is_cpu", False))
        compiled = self._variants[variant]
        if compiled is None:
            return None
        try:
            with _own_cache_entries():
                return compiled(*arguments)
        except torch.OutOfMemoryError:
            raise
        except Exception as error:  # A fault of the user's code is raised again by the eager run.
            self._variants[variant] = None
            if subject is not None:
                _report(subject, error)
            return None

    def _compile(self, on_cpu: bool) -> Callable[..., Any] | None:
        # torch keeps at most 8 variants per code object and tries their guards in turn, so each
        # variant gets a code object of its own.
        source = self.function
        copy = types.FunctionType(source.__code__.replace(), source.__globals__, source.__name__)
        try:
            options = {**_OPTIONS, **(self.cpu_options if on_cpu else {})}
            return torch.compile(copy, fullgraph=True, dynamic=False, options=options)
        except (RuntimeError, ImportError) as error:
            _report("a kernel", error)
            return None


def needs_graph(*holders: torch.Tensor | torch.nn.Module) -> bool:
    """Return whether autograd would record work done with these tensors and modules."""
    if not torch.is_grad_enabled():
        return False
    return any(
        holder.requires_grad
        if isinstance(holder, torch.Tensor)
        else any(t.requires_grad for t in (*holder.parameters(), *holder.buffers()))
        for holder in holders
    )


def report_failure(subject: str, cause: str) -> None:
    """Warn, once for each cause, that something runs uncompiled."""
    message = f"cannot compile {subject} ({cause[:200]}); running eagerly, which is slower"
    if message not in _reported:
        _reported.add(message)
        warnings.warn(message, CompilationWarning, stacklevel=4)


def _report(subject: str, error: Exception) -> None:
    if "C++ compiler" in str(error):
        report_failure("kernels", "no working C++ compiler was found")
    else:
        report_failure(subject, (str(error).strip() or type(error).__name__).splitlines()[0])


@contextmanager
def _own_cache_entries() -> Iterator[None]:
    """Add this package's code and the processor to torch's key, which has the graph and torch."""
    from torch._inductor import config as inductor

    holder: Any = getattr(torch.compiler, "config", None)
    name, value = "cache_key_tag", _cache_tag()
    if not hasattr(holder, name):  # An older torch has no such key, so it caches no graphs.
        holder, name, value = inductor, "fx_graph_cache", ""
    before = getattr(holder, name)
    setattr(holder, name, before + value if value else False)
    try:
        yield
    finally:
        setattr(holder, name, before)


@cache
def _cache_tag() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return digest(processor(), *(source.read_bytes() for source in sources))
