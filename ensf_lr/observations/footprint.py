"""Which components each observation reads, and noticing when that changes."""

import pickle
import random
import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from ensf_lr.errors import InputError
from ensf_lr.observations.operators import Concatenated, Interpolated, is_known_pointwise
from ensf_lr.runtime import checks
from ensf_lr.runtime.boundary import call_operator, name_of
from ensf_lr.runtime.randomness import normal_like, stream

_MAX_PROBED_ELEMENTS = 2e10  # about a minute of work
_FEW_INPUTS = 64
_NOISE_REPEATS, _NOISE_MARGIN = 8, 8


@dataclass(frozen=True, eq=False)
class Footprint:
    """The dependence of an operator's outputs on its inputs.

    Attributes:
        reads: Boolean `(p, len(indices))` matrix: does output i depend on input j?
        pointwise: Whether the operator applies one function to each point, of however many. A point
            is one input, or after an interpolation all the variables and levels of one place.
        outer: For an `Interpolated` operator, the footprint of what follows the interpolation.
        parts: For a `Concatenated` operator, the footprint of each of its operators.
    """

    reads: sparse.csr_array
    pointwise: bool = False
    outer: "Footprint | None" = None
    parts: tuple["Footprint", ...] = ()

    def equals(self, other: "Footprint") -> bool:
        own, others = ([f.outer] if f.outer else f.parts for f in (self, other))
        return (
            (self.pointwise, self.reads.shape) == (other.pointwise, other.reads.shape)
            and not (self.reads != other.reads).nnz
            and len(own) == len(others)
            and all(map(Footprint.equals, own, others))
        )


class FootprintCache:
    """Keeps one `Footprint` object for as long as the network is the same.

    A change to a user's operator can hide in any attribute, closure or global, so it is told by
    what the operator makes of a few fixed inputs.
    """

    def __init__(self) -> None:
        self._found: Footprint | None = None
        self._network: list[Any] = []
        self._response: _Response | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return FootprintCache, ()

    @torch.no_grad()
    def get(
        self,
        operator: nn.Module,
        components: Tensor,
        reads: Any,
        positions: Any,
        ensemble: Tensor,
        apply: Callable[[Tensor], Tensor],
    ) -> Footprint:
        """Return the footprint. `apply` runs the operator with its model's checks."""
        determinants = _determinants(operator)
        network = [components, positions, reads is not None and pickle.dumps(reads), ensemble.dtype]
        network += determinants
        found, response = self._found, self._response
        if len(network) != len(self._network) or not all(map(_matches, self._network, network)):
            found = None
        if found and (response is None or not response.moved(apply, response.points).any()):
            return found
        inputs = ensemble[:32].detach().index_select(1, components)
        opaque = any(each is _OPAQUE for each in determinants)
        response = _Response(apply, probe_points(inputs, 1)[0][::2]) if opaque else None
        if reads is None:
            fresh = probe_footprint(operator, inputs)
        else:
            fresh = stated_footprint(reads, components, apply(inputs).shape[-1])
        self._found = found if found and found.equals(fresh) else fresh
        self._network = [_Snapshot(v) if isinstance(v, Tensor) else v for v in network]
        self._response = response
        return self._found


_OPAQUE = object()


def _determinants(operator: nn.Module) -> list[Any]:
    """List what decides the footprint, with `_OPAQUE` for an operator that only calls can tell."""
    if isinstance(operator, Concatenated):
        return [*operator.sizes, *(v for part in operator.operators for v in _determinants(part))]
    if isinstance(operator, Interpolated):
        return [operator.weights, *_determinants(operator.operator)]
    return [None if is_known_pointwise(operator) else _OPAQUE]


class _Snapshot:
    """A tensor's values. On a GPU, where comparing them waits, an untouched tensor is trusted."""

    def __init__(self, tensor: Tensor) -> None:
        self.values = tensor.clone()
        self.source = None if tensor.is_cpu else tensor
        self.version = _version(tensor)

    def matches(self, tensor: Tensor) -> bool:
        if tensor is self.source and _version(tensor) == self.version:
            return True
        kept = self.values
        if (kept.shape, kept.device, kept.dtype) != (tensor.shape, tensor.device, tensor.dtype):
            return False
        return torch.equal(kept, tensor) or not _differ(kept, tensor).any()


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def _matches(kept: Any, value: Any) -> bool:
    if isinstance(value, Tensor):
        return isinstance(kept, _Snapshot) and kept.matches(value)
    return type(kept) is type(value) and kept == value


def stated_footprint(reads: Sequence[Sequence[int]], indices: Tensor, size: int) -> Footprint:
    """Build the footprint from the state components that the user lists for each observation."""
    if len(reads) != size:
        raise InputError(f"reads has {len(reads)} entries, but the operator has {size} outputs")
    columns_of: dict[int, list[int]] = {}
    for column, component in enumerate(indices.tolist()):
        columns_of.setdefault(component, []).append(column)
    rows, columns = [], []
    for row, components in enumerate(reads):
        listed = checks.indices(f"reads[{row}]", np.atleast_1d(components), may_repeat=True)
        for component in dict.fromkeys(listed.tolist()):
            if component not in columns_of:
                raise InputError(f"reads[{row}] names component {component}, not one of indices")
            rows += [row] * len(columns_of[component])
            columns += columns_of[component]
    return Footprint(_matrix(np.array(rows), np.array(columns), (size, len(indices))))


def components_read(footprint: Footprint, indices: Sequence[int]) -> list[list[int]]:
    """List the state components that each observation reads: the inverse of `stated_footprint`."""
    components = np.asarray(indices)[footprint.reads.indices]
    return [row.tolist() for row in np.split(components, footprint.reads.indptr[1:-1])]


@torch.no_grad()
def probe_footprint(operator: nn.Module, components: Tensor) -> Footprint:
    """Find the footprint by changing inputs and watching which outputs follow.

    Args:
        components: Typical `(members, points)` inputs, with further axes after an interpolation.
    """
    if isinstance(operator, Concatenated):
        inputs = components.split(operator.sizes, 1)
        parts = tuple(map(probe_footprint, operator.operators, inputs))
        reads = sparse.block_diag([part.reads for part in parts], "csr")
        return Footprint(sparse.csr_array(reads), parts=parts)
    if isinstance(operator, Interpolated):
        used = operator.weights.flatten(0, -2).cpu().numpy() != 0
        entries = used[used], np.flatnonzero(used), np.append(0, used.sum(1).cumsum())
        corners = sparse.csr_array(entries, (len(used), used.size))
        outer = probe_footprint(operator.operator, operator.interpolate(components))
        one_each = outer.pointwise and operator.weights.ndim == 2
        return Footprint(corners if one_each else outer.reads @ corners, outer=outer)
    points, each = components.shape[1], components[0, 0].numel()
    if not is_known_pointwise(operator):
        before, after = probe_points(components, 16 if points <= _FEW_INPUTS else 1)
        call = partial(call_operator, operator, axes=components.ndim - 1)
        response = _Response(call, before)
        if not _is_pointwise(call, response):
            reads = _Prober(call, name_of(operator), response, after).reads()
            if each > 1:
                reads = sparse.csr_array(sparse.kron(reads, np.ones((1, each), dtype=bool), "csr"))
            return Footprint(reads)
    inputs = points * each
    entries = np.ones(inputs, dtype=bool), np.arange(inputs), np.arange(0, inputs + 1, each)
    return Footprint(sparse.csr_array(entries, (points, inputs)), pointwise=True)


def _matrix(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), shape=shape)


def probe_points(components: Tensor, repeats: int) -> tuple[Tensor, Tensor]:
    """Return two sets of points: near the members, far from them, and of either sign."""
    generator = stream(0, "probe", components.device)
    members = components[torch.arange(2 * repeats, device=components.device) % len(components)]
    size = members.abs().amax(0)
    size = torch.where(size > 0, size, 1.0)

    def points() -> Tensor:
        draw = normal_like(members, generator)
        return torch.cat([members + 0.01 * size * draw, 3 * size * draw, size * draw.abs(), draw])

    return points(), points()


class _Response:
    """What an operator makes of some points, to be told from its own randomness.

    An operator that does not repeat is called with the global generators reset. What still varies,
    such as the draws of its own generator, sets the change that an output must exceed.
    """

    def __init__(self, operator: Callable[[Tensor], Tensor], points: Tensor) -> None:
        self.points = points
        self.noise: Tensor | None = None
        self.outputs = _with_fixed_seeds(operator, points)
        self.random = bool(_differ(self.outputs, _with_fixed_seeds(operator, points, 1)).any())
        if self.random:
            again = torch.stack([self.call(operator, points) for _ in range(_NOISE_REPEATS)])
            self.noise = _NOISE_MARGIN * (again - self.outputs).abs().nan_to_num(0.0).amax(0)

    def call(self, operator: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        return _with_fixed_seeds(operator, points) if self.random else operator(points.clone())

    def moved(self, operator: Callable[[Tensor], Tensor], points: Tensor) -> Tensor:
        """Return which outputs are no longer the same at these points."""
        outputs = self.call(operator, points)
        if outputs.shape != self.outputs.shape:
            return torch.ones_like(self.outputs, dtype=torch.bool)
        moved = _differ(outputs, self.outputs)
        if self.noise is not None:
            moved &= ~((outputs - self.outputs).abs() <= self.noise)
        return moved


def _differ(left: Tensor, right: Tensor) -> Tensor:
    return (left != right) & ~(left.isnan() & right.isnan())


def _with_fixed_seeds(
    operator: Callable[[Tensor], Tensor], points: Tensor, seed: int = 0
) -> Tensor:
    """Call the operator with torch's, NumPy's and Python's generators seeded, and restore them."""
    generators = [torch.default_generator]
    if points.is_cuda:
        generators.append(torch.cuda.default_generators[points.device.index])
    states = [generator.get_state() for generator in generators]
    numpy_state, python_state = np.random.get_state(), random.getstate()
    try:
        for generator in generators:
            generator.manual_seed(seed)
        np.random.seed(seed)
        random.seed(seed)
        return operator(points).clone()
    finally:
        for generator, state in zip(generators, states, strict=True):
            generator.set_state(state)
        np.random.set_state(numpy_state)
        random.setstate(python_state)


def _is_pointwise(operator: Callable[[Tensor], Tensor], response: _Response) -> bool:
    points, whole, shape = response.points, response.outputs, response.points.shape[:2]
    if whole.shape != shape:
        return False
    # A compiled operator would compile anew for these shapes, and log each failure at length.
    compiling = "torch._dynamo" in sys.modules
    try:
        with torch.compiler.set_stance("force_eager") if compiling else nullcontext():
            column = response.call(operator, points.flatten(0, 1)[:, None])
            folded = response.call(operator, points.flip(1).transpose(0, 1).contiguous())
    except Exception:  # Any refusal of another shape is the answer.
        return False
    if (column.numel(), folded.shape[::-1]) != (shape.numel(), shape):
        return False
    # Vectorised and scalar code may round differently, and a sum within a point may cancel.
    tolerance = 8 * torch.finfo(points.dtype).eps
    floor = (
        0.0 if points.ndim == 2 else 8 * tolerance * float(whole.nan_to_num(0, 0, 0).abs().max())
    )
    return bool(whole.isfinite().any()) and all(
        torch.allclose(whole, other, rtol=tolerance, atol=floor, equal_nan=True)
        for other in (column.view_as(whole), folded.T.flip(1))
    )


class _Prober:
    """Group testing: O(log k) calls for an operator whose outputs each read a few neighbours."""

    def __init__(
        self, operator: Callable[[Tensor], Tensor], name: str, response: _Response, after: Tensor
    ) -> None:
        self.operator, self.name, self.response = operator, name, response
        self.before, self.after = response.points, after
        self.inputs, self.outputs = after.shape[1], response.outputs.shape[1]
        self.probed = 0

    def reads(self) -> sparse.csr_array:
        """Split the inputs by index modulo 1, 2, 4, … until no output reads two of one group."""
        rows, columns = [], []
        groups = [(np.arange(self.inputs), np.ones(self.outputs, dtype=bool))]
        while groups:
            group, undecided = groups.pop()
            source, several = self._sources(group)
            single = np.flatnonzero(undecided & (source >= 0) & ~several)
            rows.append(single)
            columns.append(group[source[single]])
            if (undecided := undecided & several).any():
                groups += [(group[::2], undecided), (group[1::2], undecided)]
        # An output that never moved may be saturated here, so it could read anything.
        still = np.setdiff1d(np.arange(self.outputs), np.concatenate(rows))
        self._spend(len(still) * self.inputs * 1000)
        rows.append(np.repeat(still, self.inputs))
        columns.append(np.tile(np.arange(self.inputs), len(still)))
        return _matrix(np.concatenate(rows), np.concatenate(columns), (self.outputs, self.inputs))

    def _sources(self, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each output's place in `group` (−1 for none), and whether it reads several."""
        source, several = np.zeros(self.outputs, dtype=int), np.zeros(self.outputs, dtype=bool)
        if len(group) <= _FEW_INPUTS:
            moved = np.stack([self._moves(group[k : k + 1]) for k in range(len(group))])
            return np.where(moved.any(0), moved.argmax(0), -1), moved.sum(0) > 1
        moved = self._moves(group)
        for bit in range((len(group) - 1).bit_length()):
            is_set = (np.arange(len(group)) >> bit) % 2 == 1
            with_bit, without = self._moves(group[is_set]), self._moves(group[~is_set])
            source += with_bit.astype(int) << bit
            several |= moved & (with_bit == without)
        return np.where(moved, source, -1), several | (source >= len(group))

    def _moves(self, changed: np.ndarray) -> np.ndarray:
        self._spend(self.before.numel() + self.response.outputs.numel() + 20_000)
        points = self.before.clone()
        index = torch.from_numpy(changed).to(points.device)
        points[:, index] = self.after[:, index]
        return self.response.moved(self.operator, points).any(0).cpu().numpy()

    def _spend(self, elements: int) -> None:
        self.probed += elements
        if self.probed > _MAX_PROBED_ELEMENTS:
            raise InputError(
                f"cannot find out which components operator {self.name} reads "
                "at this size; list them for each observation in reads"
            )
