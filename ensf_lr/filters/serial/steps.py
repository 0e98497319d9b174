"""The two steps of the serial analysis, in torch. steps.cpp has the same for a CPU.

Observation j changes component k only through x_k itself, the taper ρ, and a record of its
standardised scalar u, the increment Δu and the guard's factor λ:

    x_k ← mean(x_k) + (1 + (λ − 1) ρ) (x_k − mean(x_k))        widening, where λ > 1
    x_k ← x_k + ρ cov(x_k, u) Δu                               regression

So step 1 makes the records from the components that are read, and step 2 replays them on any
others. Anderson and Collins (2007), https://doi.org/10.1175/JTECH2049.1, share out DART likewise.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ensf_lr.filters.base import in_copies
from ensf_lr.filters.localization.reach import Reach
from ensf_lr.filters.serial.forward import Batch
from ensf_lr.filters.serial.plan import Block, Pass, Plan
from ensf_lr.filters.serial.scalars import ScalarUpdate
from ensf_lr.runtime import memory

_TABLE_ELEMENTS = 512  # about what one observation's table needs while it is refined
_WHOLE_PASS = 2**62
_SOLVED_TOGETHER = 256


@dataclass
class Records:
    """What step 1 leaves for step 2, for each observation. Zeros do nothing.

    Attributes:
        regressions: `(count, p, 2, members)`: u / (N − 1) and Δu. An observation that reads several
            components may make more than one regression.
        excess: λ − 1, `(p,)`.
        before: u / (N − 1) before the widening, if that goes by correlation.
        used, widened: On the host, False where an observation surely has no such record.
        innovations: If asked for, each innovation and its variance, `(p, 2)`.
    """

    regressions: Tensor
    excess: Tensor
    before: Tensor | None
    used: np.ndarray
    widened: np.ndarray
    innovations: Tensor | None = None

    @classmethod
    def empty(cls, count: int, like: Tensor, by_correlation: bool) -> "Records":
        """Return zeros for `(·, members)` values."""
        members, flags = like.shape[1], np.zeros((2, count), dtype=bool)
        before = like.new_zeros(count, members) if by_correlation else None
        return cls(like.new_zeros(1, count, 2, members), like.new_zeros(count), before, *flags)

    def to(self, device: torch.device) -> "Records":
        if self.excess.device == device:
            return self
        excess, before, regressions = moved([self.excess, self.before, self.regressions], device)
        return replace(self, regressions=regressions, excess=excess, before=before)


class WorkingState(NamedTuple):
    """Some columns of the ensemble, which passes update in place.

    Attributes:
        values: `(rows, members)`.
        climate: Each row's climatological spread, beyond which nothing is widened.
        shrinkage: κ.
    """

    values: Tensor
    climate: Tensor | None
    shrinkage: float

    def widen(self, where: Pass, excess: Tensor, before: Tensor | None) -> None:
        """Widen row k by 1 + (λ − 1) ρ_k, with ρ_k times |corr(x_k, u)| if `before` is given."""
        for part, rows, taper, anomalies in self._neighbourhoods(where):
            spread, growth = _spread(anomalies), excess[part, None, None] * taper
            if before is not None:
                growth = growth * (anomalies.bmm(before[part, :, None]) / spread).abs_()
            room = (self._climate(rows) / spread).sub_(1).clamp_(min=0)
            self._add(rows, anomalies.mul_(torch.minimum(growth, room).nan_to_num_(0.0)))

    def regress(self, where: Pass, record: Tensor) -> None:
        """Add ρ_k cov(x_k, u) Δu to row k, given a `(batch, 2, members)` record.

        Shrinkage multiplies a slope by r² / (r² + κ q (1 − r²)² / N). r is the sample correlation,
        and (1 − r²)² / N its sampling variance. q is the row's spread over its climatological one,
        at most 1: a narrow ensemble evolves almost linearly, so even weak correlations are real.
        """
        for part, rows, taper, anomalies in self._neighbourhoods(where):
            slopes = anomalies.bmm(record[part, 0, :, None])
            if self.shrinkage:
                spread = _spread(anomalies)
                signal = (slopes / spread).square_().clamp_(max=1)
                q = (spread / self._climate(rows)).clamp_(max=1)
                noise = self.shrinkage / anomalies.shape[2]
                total = signal.addcmul(q, (1 - signal).square_(), value=noise)
                slopes *= signal.div_(total).nan_to_num_(0.0)
            self._add(rows, slopes.mul_(taper) * record[part, 1:])

    def widen_unplaced(self, rows: Tensor, excess: Tensor, mean_tapers: np.ndarray) -> None:
        """Widen rows without a position, for which ρ is the mean taper over the state.

        Otherwise a parameter would stay sure of the wrong value that set off the guard.
        """
        growth = (1 + excess * torch.from_numpy(mean_tapers).to(excess)).prod() - 1
        self.widen(Pass(slice(1), rows[None], growth.new_ones(1, len(rows), 1)), growth[None], None)

    def regress_unplaced(self, rows: Tensor, record: Tensor) -> None:
        """Regress rows without a position, with ρ = 1 and no shrinkage, on records in turn.

        Each sees the earlier updates, so slope_b = u_b · (θ + Σ_{a<b} slope_a Δu_a) is triangular.
        """
        for part in record.split(_SOLVED_TOGETHER):
            (u, increments), values = part.unbind(1), self.values[rows]
            direct = u @ (values - values.mean(1, keepdim=True)).T
            slopes = torch.linalg.solve_triangular(
                -(u @ increments.T).double(), direct.double(), upper=False, unitriangular=True
            )
            self.values.index_add_(0, rows, slopes.T.to(values.dtype) @ increments)

    def _neighbourhoods(
        self, where: Pass
    ) -> Iterator[tuple[slice, Tensor | None, Tensor | float, Tensor]]:
        """Yield observations, rows and taper, and `(batch, width, members)` anomalies."""
        values = self.values
        if where.rows is None or where.taper is None:
            yield slice(None), None, 1.0, (values - values.mean(1, keepdim=True))[None]
            return
        count, width = where.rows.shape
        for part in memory.pieces(count * bool(width), width * values.shape[1], values.device):
            rows = where.rows[part]
            near = values.index_select(0, rows.flatten()).unflatten(0, rows.shape)
            yield part, rows, where.taper[part], near.sub_(near.mean(2, keepdim=True))

    def _climate(self, rows: Tensor | None) -> Tensor:
        assert self.climate is not None
        return (self.climate if rows is None else self.climate[rows])[..., None]

    def _add(self, rows: Tensor | None, changes: Tensor) -> None:
        if rows is None:
            self.values.add_(changes[0])
        else:
            self.values.index_add_(0, rows.flatten(), changes.flatten(0, 1))


def step_1(
    update: ScalarUpdate, plan: Plan, blocks: Iterable[Block], state: WorkingState, records: Records
) -> None:
    """Assimilate pass after pass into `state`, which has the problem's columns, and record each."""
    present, device = update.problem.present, state.values.device
    most = _WHOLE_PASS  # Another operator is evaluated whole for each batch.
    if plan.sources.pointwise and not plan.reads_unplaced:
        most = memory.piece_size(_TABLE_ELEMENTS, device)

    def batches(block: Block) -> list[tuple[Pass, Batch]]:
        passes, listed = block.passes(most, device)[1], block.order.observations
        return [(where, plan.sources.batch(listed[where.span], device)) for where in passes]

    for block in blocks:
        unplaced = None
        if plan.reads_unplaced:  # Or else they can wait for step 2.
            unplaced = block.keep("unplaced", partial(_unplaced, block.reach, block.copies, device))
        for where, batch in block.keep("batches", partial(batches, block)):
            if not present[batch.listed].any():
                continue
            with (
                torch.inference_mode()
            ):  # Less overhead; only the state and the records outlive it.
                recording = _Recording(state, records, where, batch, unplaced, plan)
                if records.innovations is not None:
                    found = torch.stack(update.innovations(batch, recording), 1)
                    records.innovations.index_copy_(0, batch.observations, found)
                update.run(batch, recording)


@dataclass
class _Recording:
    """The working state as one pass sees it. What the pass does to it goes on record."""

    state: WorkingState
    records: Records
    where: Pass
    batch: Batch
    unplaced: Tensor | None
    plan: Plan
    regressions: int = 0

    def read(self, reads: Tensor) -> Tensor:
        return self.state.values.index_select(0, reads.flatten()).unflatten(0, reads.shape)

    def widen(self, factors: Tensor, standardised: Tensor) -> None:
        records, batch, dtype = self.records, self.batch, self.state.values.dtype
        excess, before = (factors[:, 0] - 1).to(dtype), None
        records.excess.index_copy_(0, batch.observations, excess)
        records.widened[batch.listed] = True
        if records.before is not None:
            before = (standardised / (standardised.shape[1] - 1)).to(dtype)
            records.before.index_copy_(0, batch.observations, before)
        self.state.widen(self.where, excess, before)
        if self.unplaced is not None:
            self.state.widen_unplaced(
                self.unplaced, excess, self.plan.mean_tapers(batch.listed)[batch.listed]
            )

    def regress(self, standardised: Tensor, increments: Tensor) -> None:
        records, batch = self.records, self.batch
        record = torch.stack([standardised / (standardised.shape[1] - 1), increments], 1)
        record = record.to(self.state.values.dtype)
        if self.regressions == len(tables := records.regressions):
            records.regressions = torch.cat([tables, torch.zeros_like(tables[:1])])
        records.regressions[self.regressions].index_copy_(0, batch.observations, record)
        records.used[batch.listed] = True
        self.regressions += 1
        self.state.regress(self.where, record)
        if self.unplaced is not None:
            self.state.regress_unplaced(self.unplaced, record)


def step_2(records: Records, block: Block, state: WorkingState) -> None:
    """Replay the records of a block on `state`, which has the block's columns."""
    device, listed = state.values.device, block.order.observations
    observations, passes = block.keep("passes", partial(block.passes, _WHOLE_PASS, device))
    used, widened = records.used[listed], records.widened[listed]
    regressions = records.regressions[:, observations]
    excess = records.excess[observations]
    before = None if records.before is None else records.before[observations]
    for where in passes:
        if widened[where.span].any():
            state.widen(where, excess[where.span], None if before is None else before[where.span])
        for table in regressions if used[where.span].any() else ():
            state.regress(where, table[where.span])


def step_2_unplaced(records: Records, plan: Plan, state: WorkingState) -> None:
    """Replay all records on rows without a position. A pass widens before it regresses."""
    device, order = state.values.device, plan.order.only(records.used[plan.order.observations])
    observations = torch.from_numpy(order.observations).to(device)
    rows = torch.arange(len(state.values), device=device)
    widened, starts = records.widened[order.observations], order.starts
    mean_tapers = plan.mean_tapers(np.flatnonzero(records.widened))[order.observations]
    if len(records.regressions) == 1:  # Until the next widening, passes need not be told apart.
        cuts = order.passes.searchsorted(order.passes[widened])
        starts = np.unique([0, *cuts, len(widened)])
    for start, end in pairwise(starts.tolist()):
        some = observations[start:end]
        if widened[start:end].any():
            state.widen_unplaced(rows, records.excess[some], mean_tapers[start:end])
        for table in records.regressions:
            state.regress_unplaced(rows, table[some])


def moved(tensors: list, device: torch.device | str) -> list:
    """Copy tensors of one device to another at once, since each copy makes a GPU wait."""
    given = [tensor for tensor in tensors if tensor is not None]
    flat = torch.cat([tensor.flatten() for tensor in given]).to(device)
    parts = iter(flat.split([tensor.numel() for tensor in given]))
    return [t if t is None else next(parts).view(t.shape).to(t.dtype) for t in tensors]


def _unplaced(reach: Reach | None, copies: int, device: torch.device) -> Tensor:
    assert reach is not None
    return torch.from_numpy(in_copies(reach.unplaced, reach.shape[1], copies)).to(device)


def _spread(anomalies: Tensor) -> Tensor:
    return (
        torch.linalg.vector_norm(anomalies, dim=2, keepdim=True) * (anomalies.shape[2] - 1) ** -0.5
    )
