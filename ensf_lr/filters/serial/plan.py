"""What a serial analysis needs to know of a network, kept for as long as the network lasts."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ensf_lr.filters.base import Problem, Tile
from ensf_lr.filters.localization.reach import Memo, Reach
from ensf_lr.filters.serial.forward import Sources, padded
from ensf_lr.filters.serial.order import Order, as_given, coloured, needed_for, packed
from ensf_lr.geometry.neighbours import distinct
from ensf_lr.observations.footprint import Footprint
from ensf_lr.runtime import memory, progress

_WEIGHTS_AT_ONCE, _WEIGHTS_ON_GPU = 2**20, 2**24
_BYTES_PER_WEIGHT = 8
_ALWAYS_KEPT = 2**23  # bytes


class Pass(NamedTuple):
    """Observations that are assimilated together, as padded tensors.

    Attributes:
        span: Their indices in their block.
        rows: `(batch, width)` rows of the working state that each updates, padded with weight zero.
        taper: ρ, `(batch, width, 1)`. Both are None for one observation that updates every row.
    """

    span: slice
    rows: Tensor | None
    taper: Tensor | None


@dataclass(eq=False)
class Block(Memo):
    """Consecutive passes, with their taper into some columns.

    Attributes:
        reach: Into one copy of the columns. None without localization.
        weights: `(observations, reach.groups)`, in the order of `order`.
        columns: In step 2, which of the tile's columns these are. None for all.
        horizontal: Whether `weights` has horizontal distances from `reach.locations` instead. The
            kernel then adds each level's distance, and takes the taper itself.
    """

    order: Order
    reach: Reach | None
    weights: sparse.csr_array | None
    copies: int
    columns: np.ndarray | None = None
    horizontal: bool = False

    def passes(self, most: int, device: torch.device) -> tuple[Tensor, list[Pass]]:
        """Return the observations on `device`, and the passes, cut to `most` observations."""
        starts = pairwise(self.order.starts.tolist())
        spans = [
            slice(k, min(k + most, end)) for start, end in starts for k in range(start, end, most)
        ]
        observations = self.order.observations
        if self.reach is None or self.weights is None or not spans:
            return torch.from_numpy(observations).to(device), [Pass(s, None, None) for s in spans]
        weights = self.reach.groups.to_components(self.weights)
        weights = sparse.hstack([weights] * self.copies, "csr") if self.copies > 1 else weights
        entries, real = zip(*(padded(weights, np.r_[span]) for span in spans), strict=True)
        flat, real = (np.concatenate(parts, axis=None) for parts in (entries, real))
        # Joined, the arrays of all passes reach a GPU in two transfers.
        numbers = np.concatenate([observations, weights.indices[flat]])
        sizes = [part.size for part in entries]
        listed, *rows = torch.from_numpy(numbers).to(device).split([len(observations), *sizes])
        tapers = torch.from_numpy(weights.data[flat] * real).to(device).split(sizes)
        parts = zip(spans, entries, rows, tapers, strict=True)
        return listed, [Pass(s, r.view(e.shape), t.view(*e.shape, 1)) for s, e, r, t in parts]


class Plan(Memo):
    """The order and the tapers of one network, for problems that hold the same columns.

    Attributes:
        reach: Into the whole state. None without localization.
        feedback: The same for step 1. There an observation updates what its type reads, even if it
            must spare that in the analysis; or else its neighbours would count it again.
        columns: The problem's columns in the state, or None if it holds all.
        reads: Boolean `(p, state)` matrix of the components that each observation reads.
        reads_unplaced: Whether one of those has no position, as an unknown gain has not.
    """

    def __init__(self, problem: Problem, footprint: Footprint, reach: Reach | None) -> None:
        self.footprint, self.reach, self.feedback = footprint, reach, reach
        self.sources = Sources(problem.observe, footprint, problem.ensemble)
        self.columns = problem.columns
        self.layout = problem.forecast.shape[1], problem.ensemble.device
        self.reads = reads = self.sources.reads
        if self.columns is not None:
            entries = reads.data, self.columns[reads.indices], reads.indptr
            self.reads = sparse.csr_array(entries, (reads.shape[0], problem.state_size))
        if reach is not None and any(reach.spared):
            types = reach.types.repeat(np.diff(reads.indptr))
            spared = [
                [span for span in spans if not _holds(span, self.reads.indices[types == kind])]
                for kind, spans in enumerate(reach.spared)
            ]
            if list(map(len, spared)) != list(map(len, reach.spared)):
                self.feedback = replace(reach, spared=spared)
        self.reads_unplaced = np.isin(self.reads.indices, reach.unplaced if reach else []).any()

    @cached_property
    def order(self) -> Order:
        kinds = self.sources.kinds
        if self.feedback is None:
            return Order.one_by_one(np.arange(len(kinds)))
        return coloured(self.feedback, self.reads, kinds)

    @cached_property
    def read(self) -> np.ndarray:
        """The problem's columns that some observation reads."""
        return distinct(np.concatenate([part.corners for part in self.sources.parts], axis=None))

    @cached_property
    def corners_among_read(self) -> np.ndarray:
        return self.read.searchsorted(self.sources.parts[0].corners)

    def read_part(self, problem: Problem) -> Problem:
        """Return the problem with only the `read` columns of its ensemble and climate."""
        ensemble, climate = problem.ensemble, problem.climate_std
        read = self.keep("read", lambda: torch.from_numpy(self.read).to(ensemble.device))
        climate = None if climate is None else climate[read]
        ensemble = ensemble.index_select(1, read)
        return problem._replace(ensemble=ensemble, climate_std=climate, copies=1, bounds=None)

    def mean_tapers(self, needed: np.ndarray) -> np.ndarray:
        """Return each observation's mean taper over the state, or 0 if it was never `needed`."""
        assert self.reach is not None
        known = self.keep("mean tapers", lambda: np.zeros(len(self.sources.kinds)))
        if len(new := needed[known[needed] == 0]):
            known[new] = self.reach.totals(new) / self.reach.shape[1]
        return known

    def held(self, some: np.ndarray | None) -> Reach | None:
        """Return step 1's reach into some of the problem's columns, or into all of them."""
        if self.columns is not None:
            some = self.columns if some is None else self.columns[some]
        return None if self.feedback is None else self.feedback.within(some)

    def order_for(self, wanted: np.ndarray | None) -> Order:
        """Return the order without the observations that cannot affect the `wanted` components."""
        reach, held = self.reach, self.held(None)
        if wanted is None or reach is None or held is None or self.reads_unplaced:
            return self.order
        if not len(wanted):
            return self.order.only(slice(0))
        if np.isin(reach.unplaced, wanted).any():
            return self.order

        def build() -> Order:
            return needed_for(self.order, reach.within(wanted).nearby(), held, self.sources.reads)

        return self.keep("wanted", build, version=wanted.tobytes())

    def order_as_given(self, order: np.ndarray) -> Order:
        if (held := self.held(None)) is None or self.reads_unplaced:
            return Order.one_by_one(order)
        return as_given(held, self.sources.reads, self.sources.kinds, order)

    def step_1(
        self, order: Order, held: Reach | None, copies: int, like: Tensor
    ) -> Iterable[Block]:
        """Return the blocks that take the observations of `order` through the `held` columns."""
        each = self.layout[0] / 16  # Without a taper, blocks only let a command show its progress.
        if held is not None and self.reach is not None:
            each = self.reach.typical * held.shape[1] / self.reach.shape[1]

        def build() -> Iterator[Block]:
            for stage in progress.counted(order.in_stages(each)):
                weights = held and held.by_group(stage.observations, _dtype(like))
                yield Block(stage, held, weights, copies)

        version = id(order), held, copies, like.dtype, like.device
        cache = self.keep("step 1", lambda: _BlockCache(order, self.columns is None), version)
        return cache.blocks(build, 0 if held is None else len(order.passes) * each, like)

    def step_2(self, tile: Tile, in_torch: bool) -> Iterable[Block]:
        """Return blocks that share out a tile's columns, each with all passes that reach them.

        Args:
            in_torch: Whether torch will replay them. It repeats a weight for each component.
        """
        like, copies = tile.ensemble, tile.copies
        if self.reach is None:
            return [Block(self.order, None, None, copies)]
        reach = self.reach.within(tile.columns)
        horizontal = not in_torch and _kernel_tapers(reach)

        def size() -> float:
            """About how many weights all the blocks hold."""
            locations = len(reach.locations.points)
            near = max(search.locations_near for search in reach.searches)
            stored = reach.shape[1] if in_torch else locations if horizontal else len(reach.groups)
            return max(len(reach.nearby()) * min(near / locations, 1) * stored, len(reach.groups))

        def build() -> Iterator[Block]:
            at_once = _WEIGHTS_AT_ONCE if like.is_cpu else _WEIGHTS_ON_GPU
            for columns, part in reach.in_regions(1 + int(count // at_once)):
                order = self.order.only(np.sort(self._turns[part.nearby()]))
                if horizontal:
                    weights = part.searches[0].distances(order.observations)
                else:
                    weights = part.by_group(order.observations, _dtype(like))
                if in_torch:
                    rows, passes = packed(weights)
                    order, weights = Order(order.observations[rows], passes), weights[rows]
                yield Block(order, part, weights, copies, columns, horizontal)

        version = copies, like.dtype, like.device, in_torch
        count = reach.keep("weights", size, version)
        cache = reach.keep("step 2", lambda: _BlockCache(self.order, tile.columns is None), version)
        return cache.blocks(build, count, like)

    @cached_property
    def _turns(self) -> np.ndarray:
        """The index of each observation in the order."""
        return self.order.observations.argsort()


class _BlockCache:
    """Blocks that are kept once they have been asked for twice, if there is room.

    Args:
        whole: Whether they cover the whole state, as in a run. Then small ones are kept at once.
    """

    def __init__(self, order: Order, whole: bool) -> None:
        self.order, self._whole, self._used = order, whole, False
        self._blocks: list[Block] | None = None

    def blocks(
        self, build: Callable[[], Iterator[Block]], weights: float, like: Tensor
    ) -> Iterable[Block]:
        if self._blocks is not None:
            return self._blocks
        size, again, self._used = weights * _BYTES_PER_WEIGHT, self._used, True
        if size <= max(_ALWAYS_KEPT, like.nbytes):
            keep = again or self._whole
        else:
            keep = again and size <= memory.available(like.device) / 4
        return self._keeping(build()) if keep else build()

    def _keeping(self, blocks: Iterator[Block]) -> Iterator[Block]:
        kept = []
        for block in blocks:
            kept.append(block)
            yield block
        self._blocks = kept


def _kernel_tapers(reach: Reach) -> bool:
    """Return whether the levels at a location differ in weight, by a rule that steps.cpp knows."""
    index = reach.spatial_index
    periodic = index.metric.box[np.isnan(index.points).all(0)].any()
    usual = index.taper_name == "gaspari_cohn" and reach.is_by_distance and not periodic
    return index.layered and usual


def _dtype(like: Tensor) -> type:
    return np.float32 if like.dtype == torch.float32 else np.float64


def _holds(span: range, components: np.ndarray) -> bool:
    return bool(((components >= span.start) & (components < span.stop)).any())
