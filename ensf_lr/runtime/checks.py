"""Argument checks. Each error names the argument."""

import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ensf_lr.errors import InputError


def number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return `value` as a finite float within the given bounds."""
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise InputError(f"{name} must be a finite number, got {value!r}")
    result = float(value)
    if above is not None and result <= above:
        bound = "positive" if above == 0 else f"above {above:g}"
        raise InputError(f"{name} must be {bound}, got {value}")
    if at_least is not None and result < at_least:
        raise InputError(f"{name} must be at least {at_least:g}, got {value}")
    if at_most is not None and result > at_most:
        raise InputError(f"{name} must be at most {at_most:g}, got {value}")
    return result


def integer(name: str, value: Any, *, at_least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputError(f"{name} must be an integer, got {value!r}")
    if int(value) < at_least:
        raise InputError(f"{name} must be at least {at_least}, got {value}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, got {value!r}")
    return bool(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} must be one of {', '.join(options)}; got {value!r}")
    return value


def tensor(name: str, value: Any) -> Tensor:
    """Return `value` as a real tensor. Tensors pass unchanged; Python floats become float64."""
    if not isinstance(value, Tensor):
        try:
            array: Any = value if type(value) is np.ndarray else np.ma.asarray(value)
            if array.dtype.kind not in "fiu":
                raise TypeError
            if np.ma.is_masked(array):
                array = array.astype(np.float64).filled(np.nan)
            value = torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("=")))
        except (TypeError, ValueError, RuntimeError):
            raise InputError(f"{name} must be an array of numbers, got {value!r:.80}") from None
    if value.is_complex() or value.dtype == torch.bool:
        raise InputError(f"{name} must hold real numbers, got {value.dtype}")
    return value


def constant(name: str, value: Any) -> Tensor:
    """Return a finite float64 copy of `value` for a buffer. One that needs gradients is kept."""
    result = tensor(name, value)
    if not all_finite(result):
        raise InputError(f"{name} must be finite")
    return result if result.requires_grad else result.to(torch.float64, copy=True)


def scalar(name: str, value: Any) -> Tensor:
    """Return one number as a `constant`."""
    result = constant(name, value)
    if result.numel() != 1:
        raise InputError(f"{name} must be one number, got shape {tuple(result.shape)}")
    return result


def scale(name: str, value: Any, *, allow_zero: bool = False) -> Tensor:
    """Return a positive scalar or vector as a `constant`."""
    result = constant(name, value)
    if result.ndim > 1 or result.numel() == 0:
        raise InputError(f"{name} must be a number or a vector, got shape {tuple(result.shape)}")
    smallest = float(result.detach().min())
    if smallest < 0 or (smallest == 0 and not allow_zero):
        bound = "zero or positive" if allow_zero else "positive"
        raise InputError(f"{name} must be {bound}, got {smallest:g}")
    return result


def fits(name: str, value: Tensor, size: int, of: str) -> None:
    """Check that `value` is a scalar or has one entry for each of `size` things."""
    if value.ndim and value.shape[-1] != size:
        raise InputError(f"{name} has {value.shape[-1]} entries, but there are {size} {of}")


def indices(name: str, value: Any, *, may_repeat: bool = False) -> Tensor:
    """Return a non-empty vector of non-negative integers."""
    result = tensor(name, value)
    if result.ndim != 1 or len(result) == 0 or result.is_floating_point():
        raise InputError(f"{name} must be a non-empty sequence of integers, got {value!r:.80}")
    result = result.to(torch.int64, copy=True)
    if result.min() < 0:
        raise InputError(f"{name} is out of range: {int(result.min())} is negative")
    if may_repeat:
        return result
    distinct, counts = result.unique(return_counts=True)
    if len(distinct) < len(result):
        raise InputError(f"{name} has a repeated entry, {int(distinct[counts > 1][0])}")
    return result


def all_finite(values: Tensor) -> bool:
    if values.requires_grad:
        values = values.detach()
    # A sum allocates nothing. If it is not finite, it may only have overflowed.
    return math.isfinite(values.sum()) or bool(values.isfinite().all())


def listed(noun: str, numbers: Sequence[int], most: int = 5) -> str:
    """Name a few of `numbers` in a message.

    >>> listed("member", [4]), listed("member", range(9), most=2)
    ('member 4', 'members 0, 1 and 7 more')
    """
    rest = f" and {len(numbers) - most:,} more" if len(numbers) > most else ""
    return f"{noun}{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:most]))}{rest}"


def state(name: str, value: Any) -> Tensor:
    """Check that `value` is a float32 or float64 tensor."""
    if not isinstance(value, Tensor):
        raise InputError(f"{name} must be a torch tensor, got {type(value).__name__}")
    if value.dtype not in (torch.float32, torch.float64):
        raise InputError(f"{name} must be float32 or float64, got {value.dtype}")
    return value


def ensemble(value: Any) -> Tensor:
    """Check that `value` is a finite `(members, state)` tensor of at least two members."""
    state("ensemble", value)
    if value.ndim != 2 or value.shape[1] == 0:
        raise InputError(f"ensemble must have shape (members, state), got {tuple(value.shape)}")
    if len(value) < 2:
        raise InputError(f"ensemble needs at least 2 members, got {len(value)}")
    if not all_finite(value):
        member, component = (~value.isfinite()).nonzero()[0].tolist()
        raise InputError(f"ensemble is not finite at member {member}, component {component}")
    return value


def times(name: str, value: Any) -> list[float]:
    """Return a non-empty, finite and strictly increasing sequence as floats."""
    result = tensor(name, value).detach().double()
    if result.ndim != 1 or len(result) == 0:
        raise InputError(f"{name} must be a non-empty vector, got shape {tuple(result.shape)}")
    if not all_finite(result):
        raise InputError(f"{name} must be finite")
    backward = (result.diff() <= 0).nonzero()
    if len(backward):
        k = int(backward[0]) + 1
        raise InputError(
            f"{name} must increase, but entry {k} is {result[k]:g} after {result[k - 1]:g}"
        )
    return result.tolist()
