"""Observations with a period. A period of NaN marks one that is no angle."""

import math
from typing import Any

import torch
from torch import Tensor

from ensf_lr.runtime import checks
from ensf_lr.runtime.shard import WHOLE, Shard


def checked_period(period: Any) -> Tensor | None:
    if period is None:
        return None
    if isinstance(period, list | tuple):
        period = [math.nan if entry is None else entry for entry in period]
    given = checks.tensor("period", period).detach().to(torch.float64, copy=True)
    checks.scale("period", given.nan_to_num(1.0, math.inf, -math.inf))
    return None if given.isnan().all() else given


def whole_turns(difference: Tensor, period: Tensor) -> Tensor:
    """Return the multiple of the period that is nearest to `difference`."""
    period = period.to(difference)
    return ((difference.detach() / period).round() * period).nan_to_num(0.0)


def on_one_branch(predicted: Tensor, y: Tensor, period: Tensor, shard: Shard = WHOLE) -> Tensor:
    """Shift `(members, p)` angles by whole turns, so that they lie together and near `y`.

    Wrapping each member towards `y` would tear apart an ensemble that points away from it.
    """
    per_radian = period.to(predicted) / (2 * math.pi)
    angles = (predicted.detach() - y.detach()) / per_radian
    sines, cosines = shard.sum(torch.stack([angles.sin().sum(0), angles.cos().sum(0)]))
    centre = y + torch.atan2(sines, cosines) * per_radian
    return predicted - whole_turns(predicted - centre, period)
