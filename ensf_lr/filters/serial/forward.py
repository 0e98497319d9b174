"""The forward operator, as a function of the inputs that a pass's observations read.

An observation is h(inputs), and an input is a component of the state or a weighted sum of a few.
A network that mixes types has one h for each type.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from ensf_lr.errors import OperatorError
from ensf_lr.filters.base import Problem
from ensf_lr.observations.footprint import Footprint, probe_points
from ensf_lr.observations.model import ObservationModel
from ensf_lr.observations.operators import Concatenated, Interpolated, Linear
from ensf_lr.runtime import memory
from ensf_lr.runtime.boundary import call_operator
from ensf_lr.runtime.native.expression import Expression, trace

_CHECKS = 4  # They take in the members, points far from them, and the posterior.
_MANY_INPUTS = 256  # With fewer, the overhead of a call outweighs its arithmetic.


class Slots(NamedTuple):
    """The indices of some `(count,)` outputs of h, and of the `(count, m)` inputs they read."""

    outputs: Tensor
    inputs: Tensor

    def only(self, rows: Tensor | list[int]) -> "Slots":
        return Slots(self.outputs[rows], self.inputs[rows])


class Batch(NamedTuple):
    """Observations of one kind that are assimilated together.

    Attributes:
        observations: `(batch,)` indices in y. `listed` has them on the host.
        part: Which h they have.
        several: Whether each reads several inputs.
        slots: Their indices in h. The inputs are padded by repetition.
        distinct: Which inputs are not padding.
        overlap: Whether two observations share an input, such as an unknown gain.
        reads: `(batch, m × k)` state components, k for each input.
        shares: Their `(batch, m, k, 1)` weights, or None if each input is one component.
    """

    observations: Tensor
    listed: np.ndarray
    part: int
    several: bool
    slots: Slots
    distinct: Tensor
    overlap: bool
    reads: Tensor
    shares: Tensor | None

    def only(self, rows: Tensor) -> "Batch":
        """Return some of the observations."""
        return self._replace(
            observations=self.observations[rows],
            listed=self.listed[rows.cpu().numpy()],
            slots=self.slots.only(rows),
            distinct=self.distinct[rows],
            reads=self.reads[rows],
            shares=None if self.shares is None else self.shares[rows],
        )

    def interpolate(self, rows: Tensor) -> Tensor:
        """Return the `(batch, m, members)` inputs in float64, given the rows of `reads`."""
        if self.shares is None:
            return rows.double()
        return (rows.unflatten(1, self.shares.shape[1:3]) * self.shares).sum(2)


class Part(NamedTuple):
    """The observations that have one h.

    Attributes:
        footprint: That of h.
        corners: `(inputs, k)` state components that make up each input.
        shares: Their weights, or None if each input is one component.
    """

    footprint: Footprint
    corners: np.ndarray
    shares: np.ndarray | None


class Sources:
    """What each observation of a network reads.

    Attributes:
        parts: One for each h, in the order of y.
        kinds: `(p,)` numbers. Only observations of one kind can share a `Batch`.
        reads: Boolean `(p, state)` matrix.
        pointwise: Whether every h can be called on a few observations alone.
    """

    def __init__(self, observe: ObservationModel, footprint: Footprint, ensemble: Tensor) -> None:
        components = observe.components(ensemble).cpu().numpy().copy()
        self.parts = [
            _part(operator, own, components[inputs])
            for operator, own, inputs in _split(observe.operator, footprint)
        ]
        counts = [np.diff(part.footprint.reads.indptr) for part in self.parts]
        self.kinds = np.concatenate([2 * k + (count > 1) for k, count in enumerate(counts)])
        self._starts = np.cumsum([0, *map(len, counts)])
        reads = footprint.reads
        entries = reads.data, components[reads.indices], reads.indptr
        self.reads = sparse.csr_array(entries, (len(self.kinds), ensemble.shape[1]))
        self.pointwise = all(part.footprint.pointwise for part in self.parts)

    def batch(self, observations: np.ndarray, device: torch.device) -> Batch:
        """Return the tensors for some observations of one kind."""

        def moved(values: np.ndarray) -> Tensor:
            return torch.from_numpy(values).to(device)

        number, several = divmod(int(self.kinds[observations[0]]), 2)
        part, outputs = self.parts[number], observations - self._starts[number]
        inputs, distinct = _inputs_of(part.footprint, outputs)
        return Batch(
            observations=moved(observations),
            listed=observations,
            part=number,
            several=bool(several),
            slots=Slots(moved(outputs), moved(inputs)),
            distinct=moved(distinct),
            overlap=not part.footprint.pointwise and len(np.unique(inputs)) < int(distinct.sum()),
            reads=moved(part.corners[inputs].reshape(len(inputs), -1)),
            shares=None if part.shares is None else moved(part.shares[inputs][..., None]),
        )


def padded(matrix: sparse.csr_array, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of each row's entries, and which of them are not padding."""
    start, end = matrix.indptr[rows, None], matrix.indptr[rows + 1, None]
    entries = start + np.arange((end - start).max())
    return np.minimum(entries, end - 1).clip(0), entries < end


def _inputs_of(footprint: Footprint, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the `(outputs, m)` inputs that each reads, and which of them are not padding."""
    reads = footprint.reads
    entries, distinct = padded(reads, outputs)
    inputs = reads.indices[entries]
    if not footprint.pointwise and inputs.size:
        # Begin after the widest gap, so that a window across a periodic edge is like the others.
        first = np.diff(inputs, prepend=inputs[:, -1:] - reads.shape[1]).argmax(1)[:, None]
        order = (first + np.arange(inputs.shape[1])) % inputs.shape[1]
        inputs, distinct = (np.take_along_axis(each, order, 1) for each in (inputs, distinct))
    return inputs.astype(np.int64), distinct


def _split(
    operator: nn.Module, footprint: Footprint, first: int = 0
) -> Iterator[tuple[nn.Module, Footprint, slice]]:
    """Yield each type's operator and footprint, and its run of the model's `indices`."""
    if not (footprint.parts and isinstance(operator, Concatenated)):
        yield operator, footprint, slice(first, first + footprint.reads.shape[1])
        return
    for part, own in zip(operator.operators, footprint.parts, strict=True):
        yield from _split(part, own, first)
        first += own.reads.shape[1]


def _part(operator: nn.Module, footprint: Footprint, components: np.ndarray) -> Part:
    if footprint.outer is None or not isinstance(operator, Interpolated):
        return Part(footprint, components[:, None], None)
    shares = operator.weights.detach().cpu().double().flatten(1).numpy().copy()
    corners = components.reshape(shares.shape)
    # Padding repeats the point's heaviest corner, so that it reads nothing more.
    heaviest = np.take_along_axis(corners, np.abs(shares).argmax(1)[:, None], 1)
    corners, k = np.where(shares == 0, heaviest, corners), operator.weights.shape[-1]
    return Part(footprint.outer, corners.reshape(-1, k), shares.reshape(-1, k))


class ForwardOperator:
    """One h, during one analysis. All observations of a batch share each call of it.

    An h that takes only whole inputs computes every output for each point, and a batch needs few of
    them. But if the outputs are one function of their own inputs, as in a convolution, the idle
    ones can stand in and take other points. That is checked anew in each analysis.

    Attributes:
        module: h itself, without the interpolation before it.
    """

    def __init__(
        self, operator: nn.Module, footprint: Footprint, inputs: slice, problem: Problem
    ) -> None:
        self.module, self._problem, self._inputs = operator, problem, inputs
        self._interpolated: Interpolated | None = None
        self._inner: tuple[int, ...] = ()
        if footprint.outer is not None and isinstance(operator, Interpolated):
            self.module, self._interpolated = operator.operator, operator
            self._inner, footprint = operator.weights.shape[1:-1], footprint.outer
        self._footprint = footprint
        # How often `_stand_ins` have matched each observation's own output; −1 after a mismatch.
        self._agreed = np.zeros(len(problem.y), dtype=int)

    @classmethod
    def each(cls, problem: Problem, footprint: Footprint) -> list["ForwardOperator"]:
        """Return one for each of `Sources.parts`."""
        return [cls(*part, problem) for part in _split(problem.observe.operator, footprint)]

    @cached_property
    def expression(self) -> Expression | None:
        """The formula of h, if output i is a known function of input i."""
        reads = self._footprint.reads
        if self._inner or not reads.nnz == reads.shape[0] == reads.shape[1]:
            return None
        return trace(self.module, reads.shape[1], self._problem.ensemble)

    @cached_property
    def affine(self) -> bool:
        """Whether h is known to be affine."""
        if self.expression is None:
            return type(self.module) in (Linear, nn.Linear)
        return self.expression.affine

    def __call__(self, batch: Batch, points: Tensor) -> Tensor:
        """Return h at `(batch, m, rows)` values of the inputs, as `(batch, rows)` in float64."""
        if self._footprint.pointwise and not self._inner:
            # An operator's own tensors may tie it to the ensemble's precision.
            dtype = torch.float64 if self._is_stateless else self._problem.ensemble.dtype
            return call_operator(self.module, points[:, 0].to(dtype)).double()
        return self._evaluate(self._values, batch, points)[:, 0].double()

    def jacobian(self, batch: Batch, points: Tensor) -> Tensor:
        """Return the gradient of each observation at its `(batch, m, rows)` points, in float64.

        The observations read different inputs, so one backward pass gives them all. The gradient
        is zero where autograd has none or it is not finite.
        """
        gradients = self._evaluate(self._values_and_gradients, batch, points)[:, 1:]
        return gradients.double().nan_to_num(0.0, 0.0, 0.0) * batch.distinct[..., None]

    def _evaluate(
        self, function: Callable[[Slots, Tensor], Tensor], batch: Batch, points: Tensor
    ) -> Tensor:
        """Apply a function from `(batch, m, rows)` to `(batch, ·, rows)`, whose first is h."""

        def at(slots: Slots, points: Tensor) -> Tensor:
            parts = [function(slots, piece) for piece in self._pieces(points)]
            return parts[0] if len(parts) == 1 else torch.cat(parts, 2)

        own, (count, m, rows) = batch.slots, points.shape
        points = points.to(self._problem.ensemble.dtype)
        if batch.overlap:
            return torch.cat([at(own.only([k]), points[k : k + 1]) for k in range(count)])
        idle, agreed = self._stand_ins, self._agreed[batch.listed]
        usable = idle is not None and idle.inputs.shape[1] == m and len(idle.outputs) >= 2 * count
        if idle is None or not usable or agreed.min() < 0:
            return at(own, points)
        found = _regrouped(at(idle, _regrouped(points, len(idle.outputs))), count, rows)
        if agreed.min() >= _CHECKS:
            return found
        some = slice(rows // 2, None, max(1, (rows - 1) // 2))  # the middle point and the last
        alike = _agree(found[:, 0, some], self._values(own, points[..., some])[:, 0]).cpu().numpy()
        self._agreed[batch.listed] = np.where(alike, agreed + 1, -1)
        return found if alike.all() else at(own, points)

    @cached_property
    def _stand_ins(self) -> Slots | None:
        """Outputs that share no input, and agree with one another at points near and far."""
        reads = self._footprint.reads
        if self._footprint.pointwise or reads.shape[1] < _MANY_INPUTS:
            return None
        counts = np.diff(reads.indptr)
        outputs = np.flatnonzero(counts == np.bincount(counts).argmax())
        inputs = _inputs_of(self._footprint, outputs)[0]
        # Outputs get random ranks. One that outranks all other readers of its inputs is kept.
        ranks = np.random.default_rng(0).permutation(len(outputs))[:, None]
        highest = np.zeros(reads.shape[1], dtype=ranks.dtype)
        np.maximum.at(highest, inputs, ranks)
        apart = (highest[inputs] == ranks).all(1)
        if apart.sum() < 2:
            return None
        device = self._member.device
        slots = Slots(*(torch.from_numpy(each[apart]).to(device) for each in (outputs, inputs)))
        middle = len(slots.outputs) // 2
        near = probe_points(self._member[:, slots.inputs[middle]], 2)[0]
        points = torch.cat([near, 100 * near[:8]]).T.expand(len(slots.outputs), -1, -1)
        try:
            values = torch.cat([self._values(slots, piece) for piece in self._pieces(points)], 2)
        except OperatorError:  # It refuses these points.
            return None
        return slots.only(_agree(values[:, 0], values[middle]))

    def _values(self, slots: Slots, points: Tensor) -> Tensor:
        return self._chosen(slots, self._call(self._arranged(slots, points))).T[:, None]

    def _values_and_gradients(self, slots: Slots, points: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            slots = Slots(
                slots.outputs.clone(), slots.inputs
            )  # Autograd saves no inference tensor.
            given = self._arranged(slots, points.clone()).requires_grad_()
            values = self._chosen(slots, self._call(given))
            if values.requires_grad:
                (gradient,) = torch.autograd.grad(values.sum(), given, materialize_grads=True)
            else:
                gradient = torch.zeros_like(given)
        if not self._footprint.pointwise:
            gradient = gradient.flatten(1).index_select(1, slots.inputs.flatten())
        gradient = gradient.reshape(-1, *points.shape[:2])
        return torch.cat([values.detach()[..., None], gradient], 2).permute(1, 2, 0)

    def _pieces(self, points: Tensor) -> list[Tensor]:
        each = points[..., 0].numel() if self._footprint.pointwise else self._member.numel()
        return [points[..., rows] for rows in memory.pieces(points.shape[2], each, points.device)]

    def _arranged(self, slots: Slots, points: Tensor) -> Tensor:
        """Return the argument of h in which these inputs have these values."""
        columns = points.flatten(0, 1).T
        if not self._footprint.pointwise:
            # These outputs depend on no other input, so any member can fill the rest.
            whole = self._member.expand(len(columns), -1).clone()
            columns = whole.index_copy_(1, slots.inputs.flatten(), columns)
        return columns.reshape(len(columns), -1, *self._inner).contiguous()

    def _call(self, given: Tensor) -> Tensor:
        return call_operator(self.module, given, 1 + len(self._inner))

    def _chosen(self, slots: Slots, output: Tensor) -> Tensor:
        return output if self._footprint.pointwise else output.index_select(1, slots.outputs)

    @cached_property
    def _member(self) -> Tensor:
        """All inputs of h in the first member, `(1, inputs)`."""
        problem = self._problem
        inputs = problem.observe.select(problem.forecast[:1])[:, self._inputs]
        if self._interpolated is not None:
            inputs = self._interpolated.interpolate(inputs)
        return inputs.flatten(1)

    @cached_property
    def _is_stateless(self) -> bool:
        module = self.module
        return not (module._parameters or module._modules) and all(
            buffer is None or buffer.ndim == 0 for buffer in module._buffers.values()
        )


def _regrouped(values: Tensor, count: int, rows: int | None = None) -> Tensor:
    """Deal the points of `(·, m, ·)` values out anew, as `(count, m, rows)`. By default all fit."""
    points = values.transpose(0, 1).flatten(1)
    rows = rows or -(-points.shape[1] // count)
    padding = points[:, :1].expand(-1, max(0, count * rows - points.shape[1]))
    points = torch.cat([points[:, : count * rows], padding], 1)
    return points.unflatten(1, (count, rows)).transpose(0, 1)


def _agree(first: Tensor, second: Tensor) -> Tensor:
    """Return which rows are equal to rounding."""
    if (equal := (first == second).all(1)).all():
        return equal
    size = second.abs() + second.abs().nanmedian(0).values.nan_to_num(0.0, 0.0)
    close = (first - second).abs() < 8 * torch.finfo(first.dtype).eps * size
    return (close | (first == second) | (first.isnan() & second.isnan())).all(1)
