"""Building objects from config nodes, with errors that name the key."""

import inspect
import logging
import re
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

import ensf_lr
from ensf_lr.app.config import unknown_key
from ensf_lr.errors import InputError

# The constructors of `object` and `nn.Module` declare **kwargs, but take no keyword.
_OPAQUE = ("builtins", "torch.nn.modules.module")


@contextmanager
def blaming(
    key: str, arguments: Collection[str] = (), only_arguments: bool = False
) -> Iterator[None]:
    """Put the config key before the message of an `InputError`, or of one about its `arguments`."""
    try:
        yield
    except InputError as error:
        names_argument = re.split(r"[ \[]", str(error))[0] in arguments
        if only_arguments and not names_argument:
            raise
        raise InputError(f"{key}{'.' if names_argument else ': '}{error}") from error


def build(key: str, node: Any, overridden: Collection[str], **extra: Any) -> Any:
    """Call the `_target_` of `node` with its other keys. A null leaves the argument's default."""
    if not isinstance(node, dict) or not isinstance(node.get("_target_"), str):
        raise InputError(f"{key} must be a mapping whose _target_ names a class, got {node!r:.60}")
    if node.keys() & {"_partial_", "_args_", "_recursive_", "_convert_"}:
        from hydra.utils import instantiate

        return instantiate(node, **extra)
    target = _locate(key, node["_target_"])
    accepted = accepted_arguments(target)
    arguments = {}
    for name, value in node.items():
        if name == "_target_" or value is None:
            continue
        if accepted is not None and name not in accepted:
            if f"{key}._target_" in overridden and f"{key}.{name}" not in overridden:
                continue  # It belongs to the class that the user has replaced.
            raise unknown_key(f"{key}.", name, accepted)
        arguments[name] = _argument(f"{key}.{name}", value, overridden)
    for name in extra:
        if accepted is not None and name not in accepted:
            raise InputError(f"{key} {target.__name__} takes no {name}")
    return call(key, target, {**arguments, **extra})


def call(key: str, target: Callable[..., Any], arguments: dict[str, Any]) -> Any:
    accepted = accepted_arguments(target)
    for name in arguments:
        if accepted is not None and name not in accepted:
            raise unknown_key(f"{key}.", name, accepted)
    try:
        with blaming(key, accepted or arguments):
            return target(**arguments)
    except TypeError as error:
        raise InputError(f"{key}: cannot build {target.__name__}: {error}") from error


def accepted_arguments(target: Any) -> list[str] | None:
    """Return the keywords that a class takes, following `**options` to its bases; None for any."""
    if not inspect.isclass(target):
        functions = [target]
    else:
        bases = [b for b in target.__mro__ if b.__module__ not in _OPAQUE and "__init__" in vars(b)]
        functions = [vars(base)["__init__"] for base in bases]
    names: list[str] = []
    for function in functions:
        try:
            parameters = inspect.signature(function).parameters.values()
        except ValueError:  # It is written in C.
            return None
        names += [p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        if not any(p.kind == p.VAR_KEYWORD for p in parameters):
            return [name for name in dict.fromkeys(names) if name != "self"]
    return None if functions else []


def _argument(key: str, value: Any, overridden: Collection[str]) -> Any:
    """Build each `_target_` in `value`, at any depth of lists and mappings."""
    if isinstance(value, list):
        return [_argument(f"{key}.{k}", entry, overridden) for k, entry in enumerate(value)]
    if not isinstance(value, dict):
        return value
    if "_target_" in value:
        return build(key, value, overridden)
    return {name: _argument(f"{key}.{name}", entry, overridden) for name, entry in value.items()}


def _locate(key: str, path: str) -> Any:
    package, _, name = path.partition(".")
    if package == "ensf_lr" and name in ensf_lr.__all__:
        return getattr(ensf_lr, name)
    from hydra.utils import get_object  # Late: a sweep's worker often does without Hydra.

    logging.getLogger("hydra.utils").disabled = True  # It would repeat the error.
    try:
        target = get_object(path)
    except (ImportError, ValueError) as error:
        cause = error.__cause__ or error
        raise InputError(f"{key}._target_: cannot load {path}: {cause}") from error
    if not callable(target):
        raise InputError(f"{key}._target_: {path} is not a class or a function")
    return target
