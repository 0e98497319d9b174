"""The forward operator, as a function of the inputs that a pass's observations read.

An observation is h(inputs), and an input is a component of the state or a weighted sum of a few.
A network that mixes types has one h for each type.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from ensf_lr.filters.base import Problem
from ensf_lr.observations.footprint import Footprint
from ensf_lr.observations.model import ObservationModel
from ensf_lr.observations.operators import Concatenated, Interpolated, Linear
from ensf_lr.runtime import memory
from ensf_lr.runtime.boundary import call_operator
from ensf_lr.runtime.native.expression import Expression, trace


class Batch(NamedTuple):
    """Observations of one kind that are assimilated together.

    Attributes:
        observations: `(batch,)` places in y. `listed` has them on the host.
        part: Which h they have. `outputs` are their places among its outputs.
        several: Whether each reads several inputs.
        inputs: `(batch, m)` places among the inputs of h, padded by repetition.
        distinct: Which of `inputs` are not padding.
        overlap: Whether two observations share an input, such as an unknown gain.
        reads: `(batch, m × k)` state components, k for each input.
        shares: Their `(batch, m, k, 1)` weights, or None if each input is one component.
    """

    observations: Tensor
    listed: np.ndarray
    part: int
    outputs: Tensor
    several: bool
    inputs: Tensor
    distinct: Tensor
    overlap: bool
    reads: Tensor
    shares: Tensor | None

    def interpolate(self, rows: Tensor) -> Tensor:
        """Return the `(batch, m, members)` inputs in float64, given the rows of `reads`."""
        if self.shares is None:
            return rows.double()
        return (rows.unflatten(1, self.shares.shape[1:3]) * self.shares).sum(2)

    def only(self, row: int) -> "Batch":
        """Return one observation, as far as calls of h need it."""
        part = slice(row, row + 1)
        return self._replace(outputs=self.outputs[part], inputs=self.inputs[part], overlap=False)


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
        entries, distinct = padded(part.footprint.reads, outputs)
        inputs = part.footprint.reads.indices[entries].astype(np.int64)
        return Batch(
            observations=moved(observations),
            listed=observations,
            part=number,
            outputs=moved(outputs),
            several=bool(several),
            inputs=moved(inputs),
            distinct=moved(distinct),
            overlap=not part.footprint.pointwise and len(np.unique(inputs)) < distinct.sum(),
            reads=moved(part.corners[inputs].reshape(len(inputs), -1)),
            shares=None if part.shares is None else moved(part.shares[inputs][..., None]),
        )


def padded(matrix: sparse.csr_array, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the places of each row's entries, and which of them are not padding."""
    start, end = matrix.indptr[rows, None], matrix.indptr[rows + 1, None]
    places = start + np.arange((end - start).max())
    return np.minimum(places, end - 1).clip(0), places < end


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
        if batch.overlap:
            return torch.cat([self(batch.only(k), own[None]) for k, own in enumerate(points)])
        parts = [self._call(self._arranged(batch, piece)) for piece in self._pieces(points)]
        return torch.cat([self._outputs(batch, part) for part in parts], 1).double()

    def jacobian(self, batch: Batch, points: Tensor) -> Tensor:
        """Return the gradient of each observation at its `(batch, m, rows)` points, in float64.

        The observations read different inputs, so one backward pass gives them all. The gradient
        is zero where autograd has none or it is not finite.
        """
        if batch.overlap:
            alone = [self._gradients(batch.only(k), own[None]) for k, own in enumerate(points)]
            gradients = torch.cat(alone)
        else:
            gradients = torch.cat([self._gradients(batch, p) for p in self._pieces(points)], 2)
        return gradients.double().nan_to_num(0.0, 0.0, 0.0) * batch.distinct[..., None]

    def _gradients(self, batch: Batch, points: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            given = self._arranged(batch, points).clone().requires_grad_()
            output = self._call(given)
            if not output.requires_grad:
                return torch.zeros_like(points)
            seeds = torch.ones_like(output)
            if not self._footprint.pointwise:
                seeds.zero_().index_fill_(1, batch.outputs, 1.0)
            (gradient,) = torch.autograd.grad(output, given, seeds, materialize_grads=True)
        if not self._footprint.pointwise:
            gradient = gradient.flatten(1).index_select(1, batch.inputs.flatten())
        return gradient.reshape(-1, *points.shape[:2]).permute(1, 2, 0)

    def _pieces(self, points: Tensor) -> list[Tensor]:
        each = points[..., 0].numel() if self._footprint.pointwise else self._member.numel()
        return [points[..., rows] for rows in memory.pieces(points.shape[2], each, points.device)]

    def _arranged(self, batch: Batch, points: Tensor) -> Tensor:
        """Return the argument of h in which the batch's inputs have these values."""
        columns = points.flatten(0, 1).T.to(self._problem.ensemble.dtype)
        if not self._footprint.pointwise:
            # The batch's outputs depend on no other input, so any member can fill the rest.
            whole = self._member.repeat(len(columns), 1)
            columns = whole.index_copy_(1, batch.inputs.flatten(), columns)
        return columns.reshape(len(columns), -1, *self._inner).contiguous()

    def _call(self, given: Tensor) -> Tensor:
        return call_operator(self.module, given, 1 + len(self._inner))

    def _outputs(self, batch: Batch, output: Tensor) -> Tensor:
        return (output if self._footprint.pointwise else output.index_select(1, batch.outputs)).T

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
