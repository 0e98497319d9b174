"""From `bounds.VARIABLE=[lower,upper]` to a limit for each component."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from ensf_lr.app.config import unknown_key
from ensf_lr.cycle.estimation import AugmentedModel
from ensf_lr.dynamics.base import time_levels
from ensf_lr.errors import InputError
from ensf_lr.runtime import checks


def limits_of(bounds: Any, model: nn.Module, size: int) -> tuple[Tensor, Tensor] | None:
    """Return the `(size,)` lower and upper limits, infinite where there is none, or None."""
    if not isinstance(bounds, dict):
        raise InputError(f"bounds must be a mapping, as in bounds.NAME=[0,null]; got {bounds!r}")
    given = {name: pair for name, pair in bounds.items() if pair is not None}
    if not given:
        return None
    modelled = size
    if isinstance(model, AugmentedModel):
        modelled, model = model.model_dim, model.model
    levels = time_levels(model)
    columns = _columns_by_name(model, modelled // levels)
    for name in given.keys() - columns.keys():
        raise unknown_key("bounds.", name, columns)
    limits = torch.tensor([[-math.inf], [math.inf]], dtype=torch.float64).repeat(1, size)
    for name, part in columns.items():
        if name in given:
            limits[0, part], limits[1, part] = _interval(f"bounds.{name}", given[name])
    limits[:, :modelled] = limits[:, columns["state"]].repeat(1, levels)
    return (limits[0], limits[1]) if limits.isfinite().any() else None


def _columns_by_name(model: nn.Module, size: int) -> dict[str, slice]:
    """`state` comes first, so that a variable's own bounds replace those of the whole."""
    columns = {"state": slice(0, size)}
    grid: Any = getattr(model, "grid", None)
    if hasattr(grid, "variables"):
        return columns | {name: grid.columns(name) for name in grid.variables}
    names = getattr(model, "component_names", None) or ()
    return columns | {name: slice(k, k + 1) for k, name in enumerate(names)}


def _interval(key: str, pair: Any) -> tuple[float, float]:
    if not isinstance(pair, list) or len(pair) != 2:
        raise InputError(f"{key} must be [lower,upper], with null for none; got {pair!r}")
    lower, upper = (
        end if value is None or value == end else checks.number(key, value)
        for value, end in zip(pair, (-math.inf, math.inf), strict=True)
    )
    if lower >= upper:
        raise InputError(f"{key} must have its lower bound below its upper, got {pair}")
    return lower, upper
