"""The passes of a stage as padded tensors, so that torch takes each as one batch."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ensf_lr.filters.serial.plan import Sources, Stage
from ensf_lr.runtime import memory

_TABLE_ELEMENTS = 512  # about what one observation's table needs while it is refined
# An operator that is not pointwise is evaluated whole for each pass, so its passes are larger.
_WHOLE_OPERATOR_PASS = 2**14


class Pass(NamedTuple):
    """Observations that are assimilated together.

    Attributes:
        observations: `(batch,)` places in y. `listed` has them on the host.
        reads: `(batch, most)` state components that each reads, padded by repetition.
        inputs: `(batch,)` inputs of the operator, if each reads one; else None.
        shares: `(batch, most, 1)` weights of `reads` in those inputs, if they are interpolated.
        reach: `(batch, width)` components that each updates, padded with weight zero.
        weights: `(batch, width, 1)`, the taper. Both are None if the whole state is updated.
    """

    observations: Tensor
    listed: np.ndarray
    reads: Tensor
    inputs: Tensor | None
    shares: Tensor | None
    reach: Tensor | None
    weights: Tensor | None


def passes_of(
    stage: Stage, sources: Sources, pointwise: bool, members: int, like: Tensor
) -> list[Pass]:
    """Cut the passes to a size that `members`, the number on all ranks, decides."""

    def moved(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).to(like.device)

    def build(places: np.ndarray) -> Pass:
        group = stage.observations[places]
        inputs, shares, reach, weights = sources.inputs[group], None, None, None
        if inputs[0] < 0:
            reads = sources.reads.indices[_padded(sources.reads, group)[0]].astype(np.int64)
        else:
            reads = sources.corners[inputs]
            shares = None if sources.shares is None else moved(sources.shares[inputs, :, None])
        if stage.rows is not None:
            entries, real = _padded(stage.rows, places)
            reach = moved(stage.rows.indices[entries])
            weights = moved(stage.rows.data[entries] * real)[..., None]
        own = None if inputs[0] < 0 else moved(inputs)
        return Pass(moved(group), group, moved(reads), own, shares, reach, weights)

    passes: list[Pass] = []
    for start, end in pairwise(stage.starts.tolist()):
        same = np.arange(start, end)
        if stage.rows is None or not pointwise:
            parts = np.array_split(same, -(-len(same) // _WHOLE_OPERATOR_PASS))
        else:
            width = int(np.diff(stage.rows.indptr[start : end + 1]).max())
            each = max(_TABLE_ELEMENTS, width * members // 8)
            parts = [same[part] for part in memory.pieces(len(same), each, like.device)]
        passes += map(build, parts)
    return passes


def _padded(matrix: sparse.csr_array, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of each row's entries, and which of them are not padding."""
    start, end = matrix.indptr[rows, None], matrix.indptr[rows + 1, None]
    places = start + np.arange((end - start).max())
    return np.minimum(places, end - 1).clip(0), places < end
