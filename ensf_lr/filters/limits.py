"""From bounds by variable to a limit for each component."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ensf_lr.errors import InputError
from ensf_lr.runtime import checks


def limits_of(bounds: Any, columns: Mapping[str, slice], size: int) -> tuple[Tensor, Tensor] | None:
    """Return the `(size,)` lower and upper limits, infinite where there is none, or None.

    Args:
        bounds: Maps names to `(lower, upper)`, with None for none.
        columns: The part of the state that each name stands for. Later ones replace earlier ones.
    """
    if not isinstance(bounds, Mapping):
        raise InputError(f"bounds must map variables to [lower,upper]; got {bounds!r}")
    given = {name: pair for name, pair in bounds.items() if pair is not None}
    if not given:
        return None
    for name in given.keys() - columns.keys():
        raise InputError(f"unknown key bounds.{name}; the keys are {', '.join(columns)}")
    limits = torch.tensor([[-math.inf], [math.inf]], dtype=torch.float64).repeat(1, size)
    for name, part in columns.items():
        if name in given:
            limits[0, part], limits[1, part] = _interval(f"bounds.{name}", given[name])
    return (limits[0], limits[1]) if limits.isfinite().any() else None


def _interval(key: str, pair: Any) -> tuple[float, float]:
    if not isinstance(pair, list | tuple) or len(pair) != 2:
        raise InputError(f"{key} must be [lower,upper], with null for none; got {pair!r}")
    lower, upper = (
        end if value is None or value == end else checks.number(key, value)
        for value, end in zip(pair, (-math.inf, math.inf), strict=True)
    )
    if lower >= upper:
        raise InputError(f"{key} must have its lower bound below its upper, got {pair}")
    return lower, upper
