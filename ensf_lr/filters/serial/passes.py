"""The passes of a stage as padded tensors, so that torch takes each as one batch."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ensf_lr.filters.serial.forward import Batch, Sources, padded
from ensf_lr.filters.serial.plan import Stage
from ensf_lr.runtime import memory

_TABLE_ELEMENTS = 512  # about what one observation's table needs while it is refined
# An operator that is not pointwise is evaluated whole for each pass, so its passes are larger.
_WHOLE_OPERATOR_PASS = 2**14


class Pass(NamedTuple):
    """Observations that are assimilated together.

    Attributes:
        batch: The observations, and what they read.
        reach: `(batch, width)` components that each updates, padded with weight zero.
        weights: `(batch, width, 1)`, the taper. Both are None if the whole state is updated.
    """

    batch: Batch
    reach: Tensor | None
    weights: Tensor | None


def passes_of(stage: Stage, sources: Sources, members: int, like: Tensor) -> list[Pass]:
    """Cut the passes to a size that `members`, the number on all ranks, decides."""

    def moved(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(like.device)

    def build(places: np.ndarray) -> Pass:
        reach, weights = None, None
        if stage.rows is not None:
            entries, real = padded(stage.rows, places)
            reach = moved(stage.rows.indices[entries])
            weights = moved(stage.rows.data[entries] * real)[..., None]
        return Pass(sources.batch(stage.observations[places], like.device), reach, weights)

    passes: list[Pass] = []
    for start, end in pairwise(stage.starts.tolist()):
        same = np.arange(start, end)
        if stage.rows is None or not sources.pointwise:
            parts = np.array_split(same, -(-len(same) // _WHOLE_OPERATOR_PASS))
        else:
            width = int(np.diff(stage.rows.indptr[start : end + 1]).max())
            each = max(_TABLE_ELEMENTS, width * members // 8)
            parts = [same[part] for part in memory.pieces(len(same), each, like.device)]
        passes += map(build, parts)
    return passes
