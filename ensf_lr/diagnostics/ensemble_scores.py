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
    errors = ensemble - truth
    local, members = len(errors), shard.count(errors)
    weights = torch.arange(1 - local, local, 2, dtype=errors.dtype, device=errors.device)
    pair_mean = _sorted(errors.movedim(0, -1)) @ weights * (2 / (local * (local - 1)))
    total = shard.sum(errors.abs().sum(0) - pair_mean * (local * (members - 1) / (2 * members)))
    return total / members


def truth_rank(ensemble: Tensor, truth: Tensor, shard: Shard = WHOLE) -> Tensor:
    """Return the number of members below the truth, or −1 where the truth is unknown."""
    below = shard.sum((ensemble < truth).sum(0, dtype=torch.int32))
    return below.masked_fill(truth.isnan(), -1)


def crps_and_rank(members: Tensor, truth: Tensor, shard: Shard) -> tuple[Tensor, Tensor]:
    """Return both for `(members, cycles, ·)` values. The CRPS means nothing where truth is NaN."""
    scores = truth.new_empty(truth.shape, dtype=torch.float64)
    ranks = truth.new_empty(truth.shape, dtype=torch.int32)
    few = len(members) <= _NETWORK_MEMBERS
    if few and columns.ran_natively("scores", members, shard, truth.contiguous(), scores, ranks):
        return scores, ranks
    filled = truth.nan_to_num()
    for part in columns.pieces(members, shard):
        scores[:, part] = crps(members[..., part], filled[:, part], shard)
        ranks[:, part] = truth_rank(members[..., part], truth[:, part], shard)
    return scores, ranks


def _sorted(values: Tensor) -> Tensor:
    if values.is_cpu and not values.requires_grad:
        return torch.from_numpy(np.sort(values.contiguous().numpy()))  # many times faster
    return values.sort().values
