"""Keeping the caller's autocast and default device out of the package's arithmetic."""

from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext
from contextvars import ContextVar
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import torch

P = ParamSpec("P")
R = TypeVar("R")

_AUTOCAST_DEVICES = "cpu", "cuda", "mps", "xpu"
_caller_has_default_device = ContextVar("caller_has_default_device", default=False)


def isolated(function: Callable[P, R]) -> Callable[P, R]:
    """Decorate a public entry point, so that it runs without autocast and makes CPU tensors."""

    @wraps(function)
    def entry_point(*args: P.args, **kwargs: P.kwargs) -> R:
        autocast = [device for device in _AUTOCAST_DEVICES if torch.is_autocast_enabled(device)]
        elsewhere = not torch.empty(0).is_cpu
        if not autocast and not elsewhere:
            return function(*args, **kwargs)
        with ExitStack() as stack:
            for device in autocast:
                stack.enter_context(torch.autocast(device, enabled=False))
            if elsewhere:
                stack.enter_context(torch.device("cpu"))
                token = _caller_has_default_device.set(True)
                stack.callback(_caller_has_default_device.reset, token)
            return function(*args, **kwargs)

    return entry_point


def callers_default_device(device: torch.device) -> AbstractContextManager[Any]:
    """Make `device` the default for a user's code, if that user works with a default device."""
    return device if _caller_has_default_device.get() else nullcontext()
