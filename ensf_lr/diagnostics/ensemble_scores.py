"""Scores of an ensemble against a truth, per component."""

import numpy as np
import torch
from torch import Tensor

from ensf_lr.diagnostics import columns
from ensf_lr.runtime.shard import WHOLE, Shard

_NETWORK_MEMBERS = 256  # Up to here, a sorting network over many columns beats sorting each.


def crps(ensemble: Tensor, truth: Tensor, shard: Shard = WHOLE) -> Tensor:
    """Return the continuous ranked probability score, E|X − y| − E|X − X′| / 2.

    Members run along the first axis. Over several ranks, E|X − X′| is estimated without bias
    from the pairs within each rank.

    >>> crps(torch.tensor([[0.0], [2.0]]), torch.tensor([1.0]))
    tensor([0.5000])
    """
    members = shard.count(ensemble)
    return shard.sum(_crps_sum(ensemble, truth, _pair_divisor(len(ensemble), members))) / members


def truth_rank(ensemble: Tensor, truth: Tensor, shard: Shard = WHOLE) -> Tensor:
    """Return the number of members below the truth, or −1 where the truth is unknown."""
    below = shard.sum((ensemble < truth).sum(0, dtype=torch.int32))
    return below.masked_fill(truth.isnan(), -1)


def crps_and_rank(members: Tensor, truth: Tensor, shard: Shard) -> tuple[Tensor, Tensor]:
    """Return both for `(members, cycles, ·)` values. The CRPS means nothing where truth is NaN."""
    scores = truth.new_empty(truth.shape, dtype=torch.float64)
    ranks = truth.new_empty(truth.shape, dtype=torch.int32)
    count = shard.count(members)
    divisor = _pair_divisor(len(members), count)
    given = {"truth": truth.contiguous(), "divisor": divisor, "crps": scores, "rank": ranks}
    if len(members) > _NETWORK_MEMBERS or not columns.ran_natively("scores", members, **given):
        filled = truth.nan_to_num()
        for part in columns.pieces(members):
            scores[:, part] = _crps_sum(members[..., part], filled[:, part], divisor)
            ranks[:, part] = truth_rank(members[..., part], truth[:, part])
    if shard.ranks > 1:
        scores, below = shard.sum(torch.stack([scores, ranks.double()]))
        ranks = below.clamp(min=-1).int()
    return scores / count, ranks


def _crps_sum(ensemble: Tensor, truth: Tensor, divisor: float) -> Tensor:
    """Return these members' part of the CRPS, times the number of members on all ranks."""
    errors, own = ensemble - truth, len(ensemble)
    weights = torch.arange(1 - own, own, 2, dtype=errors.dtype, device=errors.device)
    return errors.abs().sum(0) - _sorted(errors.movedim(0, -1)) @ weights / divisor


def _pair_divisor(own: int, members: int) -> float:
    """Scale the distances between `own` members to stand for those between all `members`."""
    return members * (own - 1) / (members - 1)


def _sorted(values: Tensor) -> Tensor:
    if values.is_cpu and not values.requires_grad:
        return torch.from_numpy(np.sort(values.contiguous().numpy()))  # many times faster
    return values.sort().values
