"""Passing plain objects between the ranks."""

from typing import Any

import torch.distributed as dist

from ensf_lr.runtime.shard import losing_ranks


def from_every_rank(value: Any) -> list[Any]:
    """Return each rank's value. No rank goes on before all have come here."""
    values = [value] * (dist.get_world_size() if dist.is_initialized() else 1)
    if len(values) > 1:
        with losing_ranks():
            dist.all_gather_object(values, value)
    return values
