"""The boundary that every call of a user's model or operator passes.

`call` gives the module a copy of its input, in a dtype that it can take, and copies what comes
back. The first call also looks for what only the user can mend: train mode, and an operator that
does not repeat. The package's own modules need none of this, and are called directly.
"""

import copy
import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any, TypeVar
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.parameter import is_lazy

from ensf_lr.errors import DivergenceError, InputError, OperatorError
from ensf_lr.runtime import introspection
from ensf_lr.runtime.isolation import callers_default_device
from ensf_lr.runtime.randomness import GlobalState, keeping_global_state

M = TypeVar("M", bound=nn.Module)

# A module that needs other dtypes than it is given gets this attribute, which `torch.compile` can
# read: the dtypes of the state and of the time with which it last worked.
_DTYPES = "_ensf_lr_dtypes"
_ABOUT_DTYPES = re.compile(r"dtype|(scalar|input|the) type|\b(double|b?float\d*|half)\b", re.I)
_HALF_PRECISION = {torch.bfloat16: r"(?i)bfloat16", torch.float16: r"(?i)half|\bfloat16"}
# Errors of the machine, for which the module is not to blame.
_DEVICE_ERRORS = torch.OutOfMemoryError, getattr(torch, "AcceleratorError", MemoryError)


@dataclass
class _Findings:
    """What is known about one module.

    Attributes:
        modal: The layers that read `training` and have not been tried in train mode.
        rows: The only batch size that it takes, if it was exported with a fixed one.
        inference: Whether it was first called in inference mode.
        called: Whether a call has succeeded.
        told: The topics on which it has caused a warning.
    """

    modal: WeakSet[nn.Module]
    rows: int | None
    inference: bool
    called: bool = False
    told: set[str] = field(default_factory=set)


_findings: WeakKeyDictionary[nn.Module, _Findings] = WeakKeyDictionary()


def is_packaged(module: nn.Module) -> bool:
    """Return whether this module, leaving aside its submodules, runs only the package's code."""
    ours = type(module).__module__.startswith("ensf_lr.") or type(module) is nn.Identity
    hooked = module._forward_hooks or module._forward_pre_hooks
    return ours and not hooked and "forward" not in module.__dict__


def all_packaged(*modules: nn.Module | None) -> bool:
    """Return whether no code of a user's can run in these modules."""
    parts = (part for module in modules if module is not None for part in module.modules())
    return all(is_packaged(part) and not any(map(callable, vars(part).values())) for part in parts)


def name_of(module: nn.Module) -> str:
    """Return the name by which the user knows a module, inside any wrappers."""
    part: Any = module
    while type(part).__module__.startswith(("ensf_lr.", "torch._dynamo.")):
        inner = (getattr(part, name, None) for name in ("_orig_mod", "operator", "function"))
        if (found := next(filter(callable, inner), None)) is None:
            break
        part = found
    return getattr(part, "original_name", None) or getattr(part, "__name__", type(part).__name__)


def call_operator(
    operator: nn.Module, x: Tensor, axes: int = 1, function: Callable[[Tensor], Any] | None = None
) -> Tensor:
    """Return H(x), in the dtype of `x`, which stays as it is. The result may be `x` itself.

    Args:
        axes: How many of the last axes of `x` the operator turns into one.
        function: Calls the operator, if that takes more than `operator(x)`.

    Raises:
        OperatorError: The operator failed, or returned another shape.
    """
    function = operator if function is None else function
    if torch.compiler.is_compiling():
        return function(x) if is_packaged(operator) else call(operator, function, x)
    try:
        output = function(x) if is_packaged(operator) else call(operator, function, x, repeats=True)
    except (InputError, DivergenceError, *_DEVICE_ERRORS):
        raise
    except (RuntimeError, IndexError, TypeError, ValueError, AssertionError) as error:
        raise OperatorError(
            f"operator {name_of(operator)} failed on a {x.dtype} input of shape "
            f"{tuple(x.shape)}, as chosen by indices: {error}"
        ) from error
    if not (isinstance(output, Tensor) and output.ndim and output.shape[:-1] == x.shape[:-axes]):
        inputs = "len(indices)" if axes == 1 else ", ".join(map(str, x.shape[-axes:]))
        raise OperatorError(
            f"operator {name_of(operator)} must map shape (..., {inputs}) to (..., p), but for "
            f"{tuple(x.shape)} it returned {shape_of(output)}"
        )
    return output if output.dtype == x.dtype else output.to(x.dtype)


def call(
    owner: nn.Module,
    function: Callable[..., Any],
    state: Tensor,
    time: Tensor | None = None,
    *,
    repeats: bool = False,
) -> Any:
    """Return `function(state)` or `function(state, time)`, as a new tensor like `state`.

    Args:
        owner: The model or operator whose code `function` runs.
        repeats: Whether it should give the same output for the same input.
    """
    if torch.compiler.is_compiling():
        return _call_in(getattr(owner, _DTYPES, None), function, state, time)
    findings = _findings_of(owner)
    if torch.is_inference_mode_enabled() and not findings.inference:
        # Filters use inference mode for speed, but it would spoil tensors that the module keeps.
        with torch.inference_mode(False), torch.no_grad():
            return call(owner, function, state, time, repeats=repeats)
    if findings.rows is not None:
        function = _in_fixed_batches(function, findings.rows)

    def run() -> Any:
        return _call_in_own_dtypes(owner, function, state, time, rewind=not findings.called)

    with callers_default_device(state.device):
        if findings.modal and any(layer.training for layer in findings.modal):
            _check_train_mode(owner, run)
        output = run()
        if repeats and not findings.called and not findings.told:
            _check_repeats(owner, run, output)
    findings.called = True
    return output


def check_before_compiling(owner: nn.Module, run: Callable[[], Any]) -> None:
    """Make a trial call if `call` has checks left, since it makes none under `torch.compile`."""
    findings = _findings_of(owner)
    if not findings.called or any(layer.training for layer in findings.modal):
        with _trial(owner):
            run()


def check_afresh(*modules: nn.Module | None) -> None:
    """Have the next calls check these modules again, and warn again. For each new use of them."""
    for part in (part for module in modules if module is not None for part in module.modules()):
        _findings.pop(part, None)


def warn_once(owner: nn.Module, topic: str, message: str) -> None:
    """Warn, unless this module has already caused a warning on `topic`."""
    if topic not in (told := _findings_of(owner).told):
        warnings.warn(message, stacklevel=2)
        told.add(topic)


def shape_of(output: Any) -> tuple[int, ...] | str:
    """Describe what a module returned, for a message."""
    return tuple(output.shape) if isinstance(output, Tensor) else type(output).__name__


def for_inference(module: M, device: torch.device) -> M:
    """Move a module to `device` and put it in eval mode. It keeps its own dtypes."""
    try:
        module.eval()
    except NotImplementedError:  # An exported module, here or below, has no modes.
        module.training = False
        for child in module.children():
            for_inference(child, device)
    return module.to(device)


def in_float64(module: M, device: torch.device | str, trial: Callable[[M], Any]) -> M:
    """Return a copy in double precision, or in the module's own if `trial` fails on that."""
    own = _copied(module).to(device)
    narrow = torch.float32, torch.complex64, *_HALF_PRECISION
    if not any(tensor.dtype in narrow for tensor in (*own.parameters(), *own.buffers())):
        return own
    with suppress(Exception), keeping_global_state(), torch.no_grad(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # `to(torch.float64)` would drop the imaginary part of complex weights.
        wide = _copied(own)._apply(
            lambda x: x.to(torch.promote_types(x.dtype, torch.float64)) if x.dtype in narrow else x
        )
        for part in wide.modules():
            vars(part).pop(_DTYPES, None)
        trial(_copied(wide))
        return wide
    return own


@torch.no_grad()
def _copied(module: M) -> M:
    """Return a deep copy. Tensors that were computed from weights, as by `weight_norm`, too."""
    held = (value for part in module.modules() for value in vars(part).values())
    computed = {id(x): x.detach().clone() for x in held if isinstance(x, Tensor) and not x.is_leaf}
    return copy.deepcopy(module, computed)


def _findings_of(owner: nn.Module) -> _Findings:
    if (findings := _findings.get(owner)) is None:
        layers = introspection.networks(owner)
        rows = next(filter(None, map(introspection.fixed_batch, layers)), None)
        modal = WeakSet(filter(introspection.reads_mode, layers))
        findings = _findings[owner] = _Findings(modal, rows, torch.is_inference_mode_enabled())
        if any(map(introspection.recorded_in_train_mode, layers)):
            message = (
                f"{name_of(owner)} was traced or exported in train mode, so it drops values at "
                "random or mixes the members; call eval() on the network before that"
            )
            warn_once(owner, "train mode", message)
        if any(isinstance(layer, _BatchNorm) and not layer.track_running_stats for layer in layers):
            message = (
                f"{name_of(owner)} has a BatchNorm without running statistics, which mixes the "
                "members in eval mode as in train mode; train it with track_running_stats=True"
            )
            warn_once(owner, "train mode", message)
    return findings


def _call_in(dtypes: Any, function: Callable[..., Any], state: Tensor, time: Tensor | None) -> Any:
    # Copies both ways: the function may write into its input, or use its output again.
    # It may also call `view`. A compiled kernel chooses its own layout.
    layout = torch.preserve_format if torch.compiler.is_compiling() else torch.contiguous_format
    x = state.to(dtypes[0] if dtypes else state.dtype, copy=True, memory_format=layout)
    if time is None:
        output = function(x)
    else:
        output = function(x, time.to(dtypes[1] if dtypes else time.dtype, copy=True))
    return output.to(state, copy=True) if isinstance(output, Tensor) else output


def _call_in_own_dtypes(
    owner: nn.Module, function: Callable[..., Any], state: Tensor, time: Tensor | None, rewind: bool
) -> Any:
    """Call in the dtypes that worked last. If torch objects to them, try the others.

    Only trying tells: weights may be hidden, and most arithmetic mixes dtypes without loss.

    Args:
        rewind: Take back the random numbers that a failed attempt drew.
    """
    before = GlobalState.now() if rewind else None
    try:
        return _call_in(vars(owner).get(_DTYPES), function, state, time)
    except Exception as error:
        if not _is_about_dtypes(error):
            raise
        first = error
    halves = [dtype for dtype, name in _HALF_PRECISION.items() if re.search(name, str(first))]
    for dtype in dict.fromkeys([state.dtype, torch.float64, torch.float32, *halves]):
        for time_dtype in [dtype] if time is None else dict.fromkeys([torch.float64, dtype]):
            if before is not None:
                before.restore()
            try:
                output = _call_in((dtype, time_dtype), function, state, time)
            except Exception as error:
                if not _is_about_dtypes(error):
                    raise error from None
            else:
                vars(owner)[_DTYPES] = dtype, time_dtype
                return output
    raise first


def _is_about_dtypes(error: Exception) -> bool:
    ours = isinstance(error, (InputError, DivergenceError, *_DEVICE_ERRORS))
    bare_assert = isinstance(error, AssertionError) and not str(error)
    return bare_assert or (not ours and _ABOUT_DTYPES.search(str(error)) is not None)


def _in_fixed_batches(function: Callable[..., Any], rows: int) -> Callable[..., Any]:
    def batched(x: Tensor, *time: Tensor) -> Any:
        if x.ndim < 2 or len(x) == rows:
            return function(x, *time)
        padded = torch.cat([x, x[-1:].expand(-len(x) % rows, *x.shape[1:])])
        parts = [function(part.clone(), *time).clone() for part in padded.split(rows)]
        return torch.cat(parts)[: len(x)]

    return batched


def _check_train_mode(owner: nn.Module, run: Callable[[], Any]) -> None:
    """Tell the user if train mode changes the output. Nothing is left changed by finding out."""
    findings = _findings_of(owner)
    layers = [layer for layer in introspection.networks(owner) if layer in findings.modal]
    layers = [layer for layer in layers if layer.training]
    with _trial(owner) as counters, _in_eval_mode(layers):
        expected = run()
    found = None  # Batch statistics refuse a single member.
    with _trial(owner) as changed, suppress(ValueError, torch.jit.Error):
        found = run()
    learns = bool(changed - counters)
    if learns or not _agree(expected, found):
        kinds = ", ".join(dict.fromkeys(map(name_of, layers)))
        cause = f"train mode changes the output of the {kinds} in {name_of(owner)}"
        if learns and not torch.is_grad_enabled():
            raise InputError(f"{cause}, and would overwrite its statistics; call eval() first")
        warn_once(owner, "train mode", f"{cause}; call eval() on the network, unless that is meant")
    findings.modal -= layers


@contextmanager
def _trial(owner: nn.Module) -> Iterator[set[int]]:
    """Undo the block's random draws and its changes to buffers. Yields which buffers changed."""
    layers = introspection.networks(owner)
    held = [(layer, *pair) for layer in layers for pair in layer.named_buffers(recurse=False)]
    saved, changed = [None if is_lazy(x) else x.clone() for *_, x in held], set[int]()
    try:
        with keeping_global_state(), torch.no_grad():
            yield changed
    finally:
        for k, ((layer, name, buffer), before) in enumerate(zip(held, saved, strict=True)):
            now = getattr(layer, name)
            if before is not None and (now is not buffer or not _equal(now, before)):
                changed.add(k)
                buffer.data.copy_(before)
                setattr(layer, name, buffer)


def _equal(first: Tensor, second: Tensor) -> bool:
    if first.layout != torch.strided or first.shape != second.shape:
        return True  # Not the statistics of a layer, and not ours to restore.
    return bool(((first == second) | (first != first)).all())


@contextmanager
def _in_eval_mode(layers: list[nn.Module]) -> Iterator[None]:
    for layer in layers:
        layer.training = False
    try:
        yield
    finally:
        for layer in layers:
            layer.training = True


def _check_repeats(operator: nn.Module, run: Callable[[], Any], output: Any) -> None:
    with _trial(operator):
        if _agree(output, run()):
            return
    message = (
        f"operator {name_of(operator)} does not repeat: it gave two outputs for one input. Take "
        "the random part out of it and state that as std; if it is meant, list the components of "
        "each observation in reads, since they are found by comparing outputs"
    )
    warn_once(operator, "repeats", message)


def _agree(first: Any, second: Any) -> bool:
    """Compare two outputs. A GPU may add in another order each time, which is no difference."""
    if not isinstance(first, Tensor) or not first.numel():
        return True  # The caller refuses it.
    if not isinstance(second, Tensor) or first.shape != second.shape:
        return False
    first = first.detach()
    allowed = 100 * torch.finfo(first.dtype).eps * first.nan_to_num(0, 0, 0).abs().amax(0)
    return not ((first - second).abs() > allowed).any()
