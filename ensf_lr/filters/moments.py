"""Statistics of each column in float64, without a float64 copy of a large ensemble."""

import torch
from torch import Tensor

from ensf_lr.runtime import memory
from ensf_lr.runtime.shard import Shard


def column_variance(ensemble: Tensor, shard: Shard) -> Tensor:
    """Return the `(columns,)` sample variance over the members of all ranks."""
    parts = []
    for columns in memory.pieces(ensemble.shape[1], shard.count(ensemble), ensemble.device):
        values = ensemble[:, columns].double()
        parts.append(shard.variance(shard.anomalies(values)))
    return parts[0] if len(parts) == 1 else torch.cat(parts)
