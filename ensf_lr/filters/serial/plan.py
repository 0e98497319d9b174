"""The order of a serial analysis: observations in passes that do not touch the same components."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ensf_lr.filters.localization.reach import Reach
from ensf_lr.filters.serial.forward import Sources
from ensf_lr.observations.footprint import Footprint
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import memory, progress

T = TypeVar("T")

_STAGE_WEIGHTS = 2**20
_BYTES_PER_WEIGHT = 8
_ALWAYS_KEPT = 2**25  # bytes
_ALL_COLOURS = 2**64 - 1


@dataclass
class Stage:
    """Observations whose tapers are in memory together.

    Attributes:
        observations: Places in y, in the order of their update.
        starts: Where each pass begins among them, and where the last one ends.
        rows: The taper of each. None if each updates the whole state.
    """

    observations: np.ndarray
    starts: np.ndarray
    rows: sparse.csr_array | None
    _kept: dict[str, Any] = field(default_factory=dict)

    def keep(self, name: str, build: Callable[[], T]) -> T:
        if name not in self._kept:
            self._kept[name] = build()
        return self._kept[name]


class Plan:
    """The stages of one network. Their order depends on no rank, device or thread count."""

    def __init__(
        self, observe: ObservationModel, footprint: Footprint, ensemble: Tensor, reach: Reach | None
    ) -> None:
        self.footprint, self.reach = footprint, reach
        self.sources = Sources(observe, footprint, ensemble)
        self._stages: list[Stage] = []
        self._used = False

    def stages(self, ensemble: Tensor) -> Iterator[Stage]:
        count, reach = len(self.sources.kinds), self.reach
        # Without a taper, stages only let a command show its progress.
        typical = ensemble.shape[1] // 16 if reach is None else reach.typical // reach.copies
        size = max(1, _STAGE_WEIGHTS // max(1, typical))
        needed = 0 if reach is None else count * reach.typical * _BYTES_PER_WEIGHT
        # A large table is worth its memory only once the network has proved to last.
        room = max(_ALWAYS_KEPT, ensemble.nbytes)
        for number, first in enumerate(progress.counted(range(0, count, size))):
            if number < len(self._stages):
                yield self._stages[number]
                continue
            stage = self._stage(np.arange(first, min(first + size, count)), reach, ensemble.dtype)
            keeps = needed <= room or (
                self._used and needed < memory.available(ensemble.device) / 4
            )
            if keeps and number == len(self._stages):
                self._stages.append(stage)
            yield stage
        self._used = True

    def _stage(self, observations: np.ndarray, reach: Reach | None, dtype: torch.dtype) -> Stage:
        if reach is None:
            return Stage(observations, np.arange(len(observations) + 1), None)
        rows = reach.rows(observations)
        rows.data = rows.data.astype(np.float32 if dtype == torch.float32 else np.float64)
        colours = _colour(rows, self.sources.reads, observations, reach.unplaced)
        # Different kinds of observation take different steps, so they do not share a pass.
        keys = colours + (colours.max() + 1) * self.sources.kinds[observations]
        order = keys.argsort(kind="stable")
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1, append=-1))
        in_order = bool((order[1:] > order[:-1]).all())
        return Stage(observations[order], starts, rows if in_order else rows[order])


def _colour(
    rows: sparse.csr_array, reads: sparse.csr_array, observations: np.ndarray, unplaced: np.ndarray
) -> np.ndarray:
    """Greedily colour observations so that those of one colour share no component."""
    count, dim = rows.shape
    if 2 * np.diff(rows.indptr).min() > dim:  # Any two overlap.
        return np.arange(count)
    # Components without a position are updated apart, so reading one is no conflict.
    read, spare = reads.indices, dim
    if len(unplaced):
        read = np.where(np.isin(read, unplaced), spare, read)
    spans = zip(
        pairwise(rows.indptr.tolist()),
        reads.indptr[observations].tolist(),
        reads.indptr[observations + 1].tolist(),
        strict=True,
    )
    waiting = dict(enumerate(spans))
    colours, first = np.empty(count, dtype=np.int64), 0
    while waiting:
        taken = np.zeros(dim + 1, dtype=np.uint64)  # one bit per colour, 64 colours at a time
        for k, ((start, end), first_read, last_read) in list(waiting.items()):
            touched = np.concatenate([rows.indices[start:end], read[first_read:last_read]])
            masks = taken.take(touched)
            if free := ~int(np.bitwise_or.reduce(masks)) & _ALL_COLOURS:
                lowest = free & -free
                colours[k] = first + lowest.bit_length() - 1
                taken[touched] = masks | np.uint64(lowest)
                taken[spare] = 0
                del waiting[k]
        first += 64
    return colours
