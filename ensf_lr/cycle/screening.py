"""Comparing a forecast with a time's observations, and deciding which to assimilate."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ensf_lr.cycle.failures import apply_operator, first_member
from ensf_lr.observations.angles import on_one_branch
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks
from ensf_lr.runtime.shard import Shard


class Offer(NamedTuple):
    """A time's observations, checked and on the ensemble's device.

    Attributes:
        y: All of them, NaN where missing.
        usable: The same, with NaN also for those that are withheld.
        any_usable: Whether one is left. It is found on the host, so that a GPU need not wait.
    """

    y: Tensor
    usable: Tensor
    any_usable: bool


def checked_offer(
    observe: ObservationModel, y: Tensor, withheld: Tensor | None, predicted: Tensor
) -> Offer:
    on_host = torch.empty((0, predicted.shape[1]), dtype=predicted.dtype, device="cpu")
    y = observe.checked_values(y, on_host)
    usable = y if withheld is None else y.masked_fill(withheld.cpu(), torch.nan)
    any_usable = not np.isnan(usable.detach().numpy()).all()
    if predicted.is_cpu:
        return Offer(y, usable, any_usable)
    moved = y.to(predicted.device)
    return Offer(moved, moved if usable is y else usable.to(moved.device), any_usable)


def settled(
    observe: ObservationModel, ensemble: Tensor, raw: Tensor, offer: Offer, shard: Shard
) -> tuple[Tensor, Tensor]:
    """Return `raw`, H of the members, as a filter needs it and as it is recorded.

    Where H is undefined at an observation that is not used, the first has zeros and the second NaN.
    """
    if checks.all_finite(raw):
        predicted = _unwrapped(observe, raw, offer.y)
        return predicted, predicted
    predicted = observe.predict(ensemble, offer.usable, first_member(ensemble, shard))
    predicted = _unwrapped(observe, predicted, offer.y)
    return predicted, predicted.masked_fill(~raw.isfinite().all(0), torch.nan)


def posterior(observe: ObservationModel, analysis: Tensor, y: Tensor, shard: Shard) -> Tensor:
    """Return H of the analysis, for the record only, so it may be undefined."""
    values = apply_operator(observe, analysis, shard)
    return _unwrapped(observe, values.nan_to_num(torch.nan, torch.nan, torch.nan), y)


def gross_errors(
    y: Tensor, predicted: Tensor, noise_std: Tensor, threshold: float, shard: Shard
) -> Tensor:
    """Return which observations lie over `threshold` standard deviations from their forecast."""
    mean = shard.mean(predicted)
    variance = shard.variance(predicted - mean) + noise_std.to(mean).square()
    return (y - mean).abs() > threshold * variance.sqrt()


def _unwrapped(observe: ObservationModel, predicted: Tensor, y: Tensor) -> Tensor:
    if observe.period is None:
        return predicted
    return on_one_branch(predicted, y.nan_to_num(0.0), observe.period)
