"""Comparing a forecast with a time's observations, and deciding which to assimilate."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ensf_lr.cycle.failures import apply_operator, first_member, require_finite
from ensf_lr.cycle.measurements import Measurement
from ensf_lr.observations.angles import on_one_branch
from ensf_lr.observations.model import ObservationModel
from ensf_lr.observations.operators import Interpolated, is_known_pointwise
from ensf_lr.runtime.rank_errors import on_all_ranks
from ensf_lr.runtime.shard import Shard


class Offer(NamedTuple):
    """A time's observations, checked and on the ensemble's device.

    Attributes:
        y: All of them, NaN where missing.
        usable: The same, with NaN also for those that are withheld.
        left: How many are usable. It is found on the host, so that a GPU need not be waited for.
    """

    y: Tensor
    usable: Tensor
    left: int


class Prediction(NamedTuple):
    """H of a forecast.

    Attributes:
        usable: For the filter, with zeros where H is undefined at an observation that is not used.
        recorded: With NaN there.
    """

    usable: Tensor
    recorded: Tensor


def compare(
    observe: ObservationModel, forecast: Tensor, name: str, measurement: Measurement, shard: Shard
) -> tuple[Prediction, Offer]:
    """Check a forecast, which messages call `name`, and set it beside the observations.

    It makes no exchange between ranks, so the angles are not yet on one branch: see `unwrapped`.
    """
    operator = observe.operator
    ours = is_known_pointwise(operator.operator if type(operator) is Interpolated else operator)
    if not ours:  # Ours come to no harm from NaN, so for them one check serves both.
        require_finite(name, forecast, shard)
    raw = apply_operator(observe, forecast, shard)
    offer = _offer(observe, measurement, raw)
    if math.isfinite(raw.detach().sum() + (forecast.detach().sum() if ours else 0)):
        return Prediction(raw, raw), offer
    require_finite(name, forecast, shard)
    predicted = observe.predict(forecast, offer.usable, first_member(forecast, shard))
    return Prediction(predicted, predicted.masked_fill(~raw.isfinite().all(0), torch.nan)), offer


def posterior(observe: ObservationModel, analysis: Tensor, y: Tensor, shard: Shard) -> Tensor:
    """Return H of the analysis, for the record only, so it may be undefined."""
    with on_all_ranks(shard, analysis.device):
        values = apply_operator(observe, analysis, shard)
    return unwrapped(observe, values.nan_to_num(torch.nan, torch.nan, torch.nan), y, shard)


def without_gross_errors(
    offer: Offer, predicted: Tensor, noise_std: Tensor, threshold: float, shard: Shard
) -> tuple[Offer, Tensor]:
    """Reject what lies over `threshold` standard deviations from its forecast, and say which."""
    mean = shard.mean(predicted)
    variance = shard.variance(predicted - mean) + noise_std.to(mean).square()
    rejected = (offer.usable - mean).abs() > threshold * variance.sqrt()
    usable = offer.usable.masked_fill(rejected, torch.nan)
    return Offer(offer.y, usable, offer.left - int(rejected.sum())), rejected


def _offer(observe: ObservationModel, measurement: Measurement, predicted: Tensor) -> Offer:
    size = predicted.shape[1]
    on_host = predicted if predicted.is_cpu else predicted.new_empty((0, size), device="cpu")
    y = observe.checked_values(measurement.y, on_host)
    withheld = measurement.withheld
    usable = y if withheld is None else y.masked_fill(withheld.cpu(), torch.nan)
    left = int(np.count_nonzero(np.isfinite(usable.detach().numpy())))
    if predicted.is_cpu:
        return Offer(y, usable, left)
    y, usable = torch.stack([y, usable]).to(predicted.device, non_blocking=True)
    return Offer(y, usable, left)


def unwrapped(observe: ObservationModel, predicted: Tensor, y: Tensor, shard: Shard) -> Tensor:
    """Move angles by whole turns, so that all ranks' members lie together near `y`."""
    if observe.period is None:
        return predicted
    return on_one_branch(predicted, y.nan_to_num(0.0), observe.period, shard)
