"""Comparing a forecast with a time's observations, and deciding which to assimilate."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ensf_lr.cycle.measurements import Measurement
from ensf_lr.errors import DivergenceError, InputError, OperatorError
from ensf_lr.observations.angles import on_one_branch
from ensf_lr.observations.model import ObservationModel
from ensf_lr.observations.operators import Interpolated, is_known_pointwise
from ensf_lr.runtime import checks
from ensf_lr.runtime.rank_errors import on_all_ranks
from ensf_lr.runtime.shard import Shard


class Comparison(NamedTuple):
    """A time's observations beside H of the forecast, on the ensemble's device.

    Attributes:
        y: All `(p,)` observations, NaN where missing.
        usable: The same, with NaN also for those that are withheld or rejected.
        usable_count: How many that leaves. It is kept on the host, so as not to wait for a GPU.
        predicted: H of each member, with 0 where it is undefined at an unusable observation.
        undefined: Which observations those are, or None if there are none.
        rejected: Which observations failed the background check, if there was one.
    """

    y: Tensor
    usable: Tensor
    usable_count: int
    predicted: Tensor
    undefined: Tensor | None = None
    rejected: Tensor | None = None

    @property
    def recorded(self) -> Tensor:
        """`predicted`, with NaN where H is undefined."""
        if self.undefined is None:
            return self.predicted
        return self.predicted.masked_fill(self.undefined, torch.nan)


def compare(
    observe: ObservationModel, forecast: Tensor, name: str, measurement: Measurement, shard: Shard
) -> Comparison:
    """Check a forecast, which messages call `name`, and apply H to it.

    This makes no exchange between ranks, so `unwrap_angles` must follow.
    """
    operator = observe.operator
    # A user's operator may fail on NaN, and would take the blame, so the forecast is checked first.
    # The packaged ones pass NaN on. For them one sum checks both, and a GPU is waited for once.
    packaged = is_known_pointwise(operator.operator if type(operator) is Interpolated else operator)
    if not packaged:
        require_finite(name, forecast, shard)
    raw = _apply_operator(observe, forecast, shard)
    y, usable, count = _on_device(observe, measurement, raw)
    if math.isfinite(raw.detach().sum() + (forecast.detach().sum() if packaged else 0)):
        return Comparison(y, usable, count, raw)
    require_finite(name, forecast, shard)
    predicted = observe.predict(forecast, usable, _first_member(forecast, shard))
    return Comparison(y, usable, count, predicted, undefined=~raw.isfinite().all(0))


def unwrap_angles(observe: ObservationModel, predicted: Tensor, y: Tensor, shard: Shard) -> Tensor:
    """Move angles by whole turns, so that the members of all ranks lie together near `y`."""
    if observe.period is None:
        return predicted
    return on_one_branch(predicted, y.nan_to_num(0.0), observe.period, shard)


def background_check(
    seen: Comparison, noise_std: Tensor, threshold: float, shard: Shard
) -> Comparison:
    """Reject an observation if |y − mean H| > `threshold` × √(var H + std²)."""
    mean = shard.mean(seen.predicted)
    variance = shard.variance(seen.predicted - mean) + noise_std.to(mean).square()
    rejected = (seen.usable - mean).abs() > threshold * variance.sqrt()
    return seen._replace(
        usable=seen.usable.masked_fill(rejected, torch.nan),
        usable_count=seen.usable_count - int(rejected.sum()),
        rejected=rejected,
    )


def posterior(observe: ObservationModel, analysis: Tensor, y: Tensor, shard: Shard) -> Tensor:
    """Return H of the analysis. It is only recorded, so where it is undefined it is NaN."""
    with on_all_ranks(shard, analysis.device):
        values = _apply_operator(observe, analysis, shard)
    return unwrap_angles(observe, values.nan_to_num(torch.nan, torch.nan, torch.nan), y, shard)


def require_finite(name: str, ensemble: Tensor, shard: Shard) -> None:
    """Raise a `DivergenceError` that lists the members which are not finite."""
    if not checks.all_finite(ensemble):
        failed = (~ensemble.isfinite().all(1)).nonzero()[:, 0] + _first_member(ensemble, shard)
        who = "any member"
        if len(failed) < shard.count(ensemble):
            who = checks.listed("member", failed.tolist())
        raise DivergenceError(f"{name} is not finite for {who}")


def _on_device(
    observe: ObservationModel, measurement: Measurement, predicted: Tensor
) -> tuple[Tensor, Tensor, int]:
    """Check the observations on the host, and return the first three fields of a `Comparison`."""
    size = predicted.shape[1]
    on_host = predicted if predicted.is_cpu else predicted.new_empty((0, size), device="cpu")
    y = observe.checked_values(measurement.y, on_host)
    withheld = measurement.withheld
    usable = y if withheld is None else y.masked_fill(withheld.cpu(), torch.nan)
    count = int(np.count_nonzero(np.isfinite(usable.detach().numpy())))
    if not predicted.is_cpu:
        y, usable = torch.stack([y, usable]).to(predicted.device, non_blocking=True)
    return y, usable, count


def _apply_operator(observe: ObservationModel, ensemble: Tensor, shard: Shard) -> Tensor:
    """Return H of the members. If it raises for some of them only, say for which."""
    try:
        return observe(ensemble)
    except InputError as error:
        failed = [k for k in range(len(ensemble)) if _refuses(observe, ensemble[k : k + 1])]
        message = str(error)
        if 0 < len(failed) < shard.count(ensemble):
            first = _first_member(ensemble, shard)
            message += f" (for {checks.listed('member', [first + k for k in failed])})"
        raise OperatorError(message) from error


def _refuses(observe: ObservationModel, member: Tensor) -> bool:
    try:
        observe(member)
    except InputError:
        return True
    return False


def _first_member(ensemble: Tensor, shard: Shard) -> int:
    """Return the number, among all ranks' members, of this rank's first."""
    return shard.take(shard.count(ensemble)).start
