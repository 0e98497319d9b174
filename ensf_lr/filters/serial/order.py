"""The order of a serial analysis. It depends on no tile, rank, device or thread count."""

from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse

from ensf_lr.filters.localization.reach import Reach
from ensf_lr.geometry.neighbours import runs
from ensf_lr.runtime.native.library import NativeKernel

_WEIGHTS_AT_ONCE = 2**20
_LARGEST_PASS = 2**14
# Up to this many weights, observations at different heights of one location may share a pass.
_FEW_WEIGHTS, _FEW_COMPONENTS = 2**23, 2**20
_ALL_COLOURS = 2**64 - 1
_WORTH_A_KERNEL = 100  # observations

_kernel = NativeKernel(Path(__file__).with_name("order.cpp"))


class Order(NamedTuple):
    """Observations in the order of their update, in passes that touch no component twice.

    Attributes:
        observations: Indices in y.
        passes: The number of the pass of each, ascending.
    """

    observations: np.ndarray
    passes: np.ndarray

    @classmethod
    def one_by_one(cls, observations: np.ndarray) -> "Order":
        return cls(observations, np.arange(len(observations)))

    @property
    def starts(self) -> np.ndarray:
        """Where each pass begins, and where the last one ends."""
        return np.flatnonzero(np.diff(self.passes, prepend=-1, append=-1))

    def only(self, chosen: np.ndarray | slice) -> "Order":
        return Order(self.observations[chosen], self.passes[chosen])

    def in_stages(self, weights_each: float) -> list["Order"]:
        """Cut between passes, so that the weights of a stage take little memory."""
        starts = self.starts
        stage = (starts[:-1] * weights_each // _WEIGHTS_AT_ONCE).astype(int)
        cuts = starts[np.flatnonzero(np.diff(stage, prepend=-1, append=-1))]
        return [self.only(slice(*ends)) for ends in pairwise(cuts.tolist())]


def coloured(reach: Reach, reads: sparse.csr_array, kinds: np.ndarray) -> Order:
    """Order the observations so that few passes hold them, however large the state.

    Args:
        reads: Boolean `(p, state)` matrix of the components that each observation reads.
        kinds: Observations of different kinds do not share a pass.
    """
    count, size = len(kinds), max(1, _WEIGHTS_AT_ONCE // reach.typical)
    exact = count * reach.typical <= _FEW_WEIGHTS and reach.shape[1] <= _FEW_COMPONENTS
    keys, passes = np.empty(count, dtype=np.int64), 0
    for first in range(0, count, size):
        some = np.arange(first, min(first + size, count))
        colours = _colours(_touched(reach, reads, some, exact))
        keys[some] = passes + colours + (colours.max() + 1) * kinds[some]
        passes = keys[some].max() + 1
    return _sorted(np.arange(count), keys)


def as_given(reach: Reach, reads: sparse.csr_array, kinds: np.ndarray, order: np.ndarray) -> Order:
    """Return passes in which any two observations that touch one component keep their `order`."""
    return _earliest(order, _touched(reach, reads, order, exact=True), kinds[order])


def packed(weights: sparse.csr_array) -> Order:
    """Return the fewest passes that keep the order of any two rows with a column in common.

    A region sees only a few observations of each pass, and so can take many passes at once. Rows of
    very different length stay apart, since a pass is padded to its longest.
    """
    rows = np.flatnonzero(lengths := np.diff(weights.indptr))
    return _earliest(rows, weights[rows], np.log2(lengths[rows]).astype(int) // 2)


def needed_for(order: Order, acting: np.ndarray, reach: Reach, reads: sparse.csr_array) -> Order:
    """Keep the observations that are `acting`, and those whose updates they read, and so on back.

    Ranks thus share step 1 without a message: each repeats a little of its neighbours' work.

    Args:
        reach, reads: Into the components that are read.
    """
    needed, groups = np.zeros(reach.shape[0], dtype=bool), reach.groups
    needed[acting] = True
    read_later = np.zeros(len(groups), dtype=np.float32)
    for stage in reversed(order.in_stages(reach.searches[0].locations_near)):
        weights = reach.by_group(stage.observations, np.float32)
        for start, end in reversed(list(pairwise(stage.starts.tolist()))):
            some = stage.observations[start:end]
            needed[some] |= weights[start:end] @ read_later > 0
            read_later[groups.of[_entries(reads, some[needed[some]])]] = 1
    return order.only(needed[order.observations])


def _earliest(observations: np.ndarray, touched: sparse.csr_array, kinds: np.ndarray) -> Order:
    """Put each observation in the first pass after all earlier ones that touch the same."""
    levels, latest = np.empty_like(kinds), np.zeros(touched.shape[1], dtype=int)
    for k, columns in enumerate(_rows(touched)):
        latest[columns] = levels[k] = latest[columns].max(initial=0) + 1
    return _sorted(observations, levels * (kinds.max(initial=0) + 1) + kinds)


def _rows(matrix: sparse.csr_array) -> list[np.ndarray]:
    columns = matrix.indices.astype(np.intp)
    return [columns[start:end] for start, end in pairwise(matrix.indptr.tolist())]


def _sorted(observations: np.ndarray, keys: np.ndarray) -> Order:
    """Make a pass of each key, or several if it would be very large."""
    order = keys.argsort(kind="stable")
    keys = keys[order]
    is_first = (np.arange(len(keys)) - keys.searchsorted(keys)) % _LARGEST_PASS == 0
    return Order(observations[order], is_first.cumsum() - 1)


def _entries(matrix: sparse.csr_array, rows: np.ndarray) -> np.ndarray:
    return matrix.indices[runs(matrix.indptr[rows], matrix.indptr[rows + 1] - matrix.indptr[rows])]


def _touched(
    reach: Reach, reads: sparse.csr_array, some: np.ndarray, exact: bool
) -> sparse.csr_array:
    """Return the groups, or else the locations, that each observation touches.

    Components without a position are updated apart, so touching one is no conflict.
    """
    weights = reach.by_group(some) if exact else reach.by_location(some)
    read, width = _entries(reads, some), weights.shape[1]
    labels = (reach.groups.of if exact else reach.locations.of)[read]
    starts = np.append(0, (reads.indptr[some + 1] - reads.indptr[some]).cumsum())
    placed = ~np.isin(read, reach.unplaced)
    touched = weights + sparse.csr_array((placed, labels.clip(0), starts), weights.shape)
    if len(reach.unplaced) and not exact:
        lone = np.bincount(reach.locations.of[reach.unplaced], minlength=width)
        touched.data *= (lone < np.bincount(reach.locations.of))[touched.indices]
        touched.eliminate_zeros()
    return touched


def _colours(matrix: sparse.csr_array) -> np.ndarray:
    """Greedily colour observations so that those of one colour touch nothing in common."""
    (count, width), starts = matrix.shape, matrix.indptr.astype(np.int32)
    if 2 * np.diff(starts).min() > width:  # Any two overlap.
        return np.arange(count)
    colours = np.empty(count, dtype=np.int64)
    on_host = torch.empty(0, dtype=torch.float32, device="cpu")
    if count >= _WORTH_A_KERNEL and (kernel := _kernel.load(on_host)):
        columns = matrix.indices.astype(np.int32, copy=False)
        kernel.colour(starts=starts, columns=columns, count=count, width=width, colours=colours)
        return colours
    waiting, first = dict(enumerate(_rows(matrix))), 0
    while waiting:
        taken = np.zeros(width, dtype=np.uint64)  # one bit per colour, 64 colours at a time
        for k, columns in list(waiting.items()):
            masks = taken.take(columns)
            if free := ~int(np.bitwise_or.reduce(masks)) & _ALL_COLOURS:
                lowest = free & -free
                colours[k] = first + lowest.bit_length() - 1
                taken[columns] = masks | np.uint64(lowest)
                del waiting[k]
        first += 64
    return colours
