"""What can be learnt about a user's module or function without calling it."""

import inspect
import re
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import torch
from torch import Tensor, nn

_LIBRARIES = ("ensf_lr.", "torch.", "numpy.", "scipy.")
# How far the search for networks goes from a module: references followed, and items of each.
_DEPTH, _BREADTH = 5, 100
_RECORDED_TRAINING = re.compile(
    r"dropout[\w.]*\([^()]*, 0\.0*[1-9]\d*, True\)|batch_norm[\w.]*\([^()]*, True, [\d.]+, "
)


def networks(root: Any) -> list[nn.Module]:
    """Return the modules that `root` can reach: submodules, and those in closures and globals."""
    found, seen, waiting = [], {id(root): root}, deque([(root, 0)])
    while waiting:
        value, depth = waiting.popleft()
        following = [(each, depth + 1) for each in _references(value)] if depth < _DEPTH else []
        if isinstance(value, nn.Module):
            found.append(value)
            following = [(child, depth) for child in value.children()] + following
        for each, distance in following:
            if id(each) not in seen:
                seen[id(each)] = each
                waiting.append((each, distance))
    return found


def reads_mode(layer: nn.Module) -> bool:
    """Return whether the code of `layer` looks at `self.training`."""
    if isinstance(layer, torch.jit.ScriptModule):
        return "self.training" in _recorded_code(layer)
    return any("training" in _names(method.__code__) for method in _methods(layer))


def recorded_in_train_mode(layer: nn.Module) -> bool:
    """Return whether `layer` was traced or exported with dropout or batch statistics at work."""
    return _RECORDED_TRAINING.search(_recorded_code(layer)) is not None


def fixed_batch(layer: nn.Module) -> int | None:
    """Return the number of rows for which `layer` was exported, if it takes no other."""
    if not isinstance(layer, torch.fx.GraphModule):
        return None
    examples = [node.meta.get("val") for node in layer.graph.nodes if node.op == "placeholder"]
    shape = max((x.shape for x in examples if isinstance(x, Tensor)), key=len, default=())
    return shape[0] if len(shape) > 1 and type(shape[0]) is int else None


def parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    """Return the parameters of a function or module, looking through whatever only passes them on.

    That includes decorators, `torch.compile`, TorchScript and `DataParallel`.
    """
    for _ in range(2 * _DEPTH):
        own = _own_parameters(function)
        if not own or own[0].kind != own[0].VAR_POSITIONAL:
            break
        if isinstance(function, partial):
            inner = parameters(function.func)[len(function.args) :]
            return [each for each in inner if each.name not in function.keywords]
        if (wrapped := _wrapped(function)) is None:
            break
        function = wrapped
    return own


def _own_parameters(function: Any) -> list[inspect.Parameter]:
    function = function.forward if isinstance(function, nn.Module) else function
    if isinstance(function, torch.ScriptMethod | torch.jit.ScriptFunction):
        kind, required = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.empty
        return [
            inspect.Parameter(
                re.sub(r"\W", "_", each.name),
                kind,
                default=each.default_value if each.has_default_value() else required,
            )
            for each in function.schema.arguments[isinstance(function, torch.ScriptMethod) :]  # type: ignore[union-attr]
        ]
    try:
        return list(inspect.signature(function, follow_wrapped=False).parameters.values())
    except (TypeError, ValueError):  # Most builtins do not tell.
        return []


def _wrapped(function: Any) -> Any:
    """Return the one callable to which a function of `*args` can be passing them."""
    if isinstance(function, nn.Module):
        if isinstance(compiled := getattr(function, "_orig_mod", None), nn.Module):
            return compiled
        if hasattr(function.forward, "__wrapped__"):
            return function.forward
        inner = [*function.children(), *filter(callable, vars(function).values())]
    elif hasattr(function, "__wrapped__"):
        bound = isinstance(function, MethodType)
        return (
            MethodType(function.__wrapped__, function.__self__) if bound else function.__wrapped__
        )
    elif isinstance(function, MethodType):
        return function.__self__
    else:
        inner = [each for each in _references(function) if callable(each)]
    return inner[0] if len(inner) == 1 else None


def _references(value: Any) -> Iterator[Any]:
    if isinstance(value, dict | list | tuple):
        yield from islice(value.values() if isinstance(value, dict) else value, _BREADTH)
    elif isinstance(value, partial):
        yield from (value.func, value.args, value.keywords)
    elif isinstance(value, MethodType):
        yield from (value.__self__, value.__func__)
    elif isinstance(value, FunctionType):
        yield value.__defaults__
        for cell in value.__closure__ or ():
            with suppress(ValueError):  # The variable has no value yet.
                yield cell.cell_contents
        if not value.__globals__.get("__name__", "").startswith(_LIBRARIES):
            yield from map(value.__globals__.get, sorted(_names(value.__code__)))
    elif not isinstance(value, type | ModuleType | Tensor):
        yield from getattr(value, "__dict__", {}).values()
        if isinstance(value, nn.Module):
            yield from _methods(value)


def _methods(layer: nn.Module) -> Iterator[FunctionType]:
    for base in type(layer).__mro__:
        if base is not nn.Module:
            functions = (f for f in vars(base).values() if isinstance(f, FunctionType))
            yield from (f for f in map(inspect.unwrap, functions) if isinstance(f, FunctionType))


def _names(code: CodeType) -> set[str]:
    nested = (_names(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*nested)


def _recorded_code(layer: nn.Module) -> str:
    if isinstance(layer, torch.jit.ScriptModule | torch.fx.GraphModule):
        with suppress(AttributeError, RuntimeError):  # A container has no code.
            return str(layer.code)
    return ""
