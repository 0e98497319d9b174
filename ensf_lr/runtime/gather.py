"""Passing plain objects between the ranks."""

from typing import Any

import torch.distributed as dist

from ensf_lr.app.launch.ranks import count_ranks
from ensf_lr.runtime.shard import losing_ranks


def from_every_rank(value: Any) -> list[Any]:
    """Return each rank's value. No rank goes on before all have come here."""
    values = [value] * count_ranks()
    if len(values) > 1:
        with losing_ranks():
            dist.all_gather_object(values, value)
    return values
