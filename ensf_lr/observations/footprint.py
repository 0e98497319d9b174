"""Which components each observation reads."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse
from torch import Tensor, nn

from ensf_lr.errors import InputError
from ensf_lr.observations.operators import Interpolated, is_known_pointwise
from ensf_lr.runtime import checks
from ensf_lr.runtime.randomness import normal_like, stream

_MAX_PROBED_ELEMENTS = 2e10  # about a minute of work
_FEW_INPUTS = 64


@dataclass(frozen=True, eq=False)
class Footprint:
    """The dependence of an operator's outputs on its inputs.

    Attributes:
        reads: Boolean `(p, len(indices))` matrix: does output i depend on input j?
        pointwise: Whether the operator applies one function to each entry of any shape of input.
        outer: For an `Interpolated` operator, the footprint of what follows the interpolation.
    """

    reads: sparse.csr_array
    pointwise: bool = False
    outer: "Footprint | None" = None

    def equals(self, other: "Footprint") -> bool:
        return (
            self.pointwise == other.pointwise
            and (
                self.outer.equals(other.outer)
                if self.outer and other.outer
                else self.outer is other.outer
            )
            and self.reads.shape == other.reads.shape
            and not (self.reads != other.reads).nnz
        )


def stated_footprint(reads: Sequence[Sequence[int]], indices: Tensor, size: int) -> Footprint:
    """Build the footprint from the state components that the user lists for each observation."""
    if len(reads) != size:
        raise InputError(f"reads has {len(reads)} entries, but the operator has {size} outputs")
    places: dict[int, list[int]] = {}
    for place, component in enumerate(indices.tolist()):
        places.setdefault(component, []).append(place)
    rows, columns = [], []
    for row, components in enumerate(reads):
        listed = checks.indices(f"reads[{row}]", np.atleast_1d(components), may_repeat=True)
        for component in dict.fromkeys(listed.tolist()):
            if component not in places:
                raise InputError(f"reads[{row}] names component {component}, not one of indices")
            rows += [row] * len(places[component])
            columns += places[component]
    return Footprint(_matrix(np.array(rows), np.array(columns), (size, len(indices))))


def components_read(footprint: Footprint, indices: Sequence[int]) -> list[list[int]]:
    """List the state components that each observation reads: the inverse of `stated_footprint`."""
    components = np.asarray(indices)[footprint.reads.indices]
    return [row.tolist() for row in np.split(components, footprint.reads.indptr[1:-1])]


@torch.no_grad()
def probe_footprint(operator: nn.Module, components: Tensor) -> Footprint:
    """Find the footprint by changing inputs and watching which outputs follow.

    Args:
        components: Typical `(members, len(indices))` inputs.
    """
    inputs = components.shape[1]
    if isinstance(operator, Interpolated):
        used = operator.weights.cpu().numpy() != 0
        starts = np.append(0, used.sum(1).cumsum())
        corners = sparse.csr_array((used[used], np.flatnonzero(used), starts), (len(used), inputs))
        outer = probe_footprint(operator.operator, operator.interpolate(components))
        return Footprint(corners if outer.pointwise else outer.reads @ corners, outer=outer)
    if not is_known_pointwise(operator):
        before, after = probe_points(components, 16 if inputs <= _FEW_INPUTS else 1)
        if not _is_pointwise(operator, before):
            return Footprint(_Prober(operator, before, after).reads())
    diagonal = np.ones(inputs, dtype=bool), np.arange(inputs), np.arange(inputs + 1)
    return Footprint(sparse.csr_array(diagonal, (inputs, inputs)), pointwise=True)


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


def _is_pointwise(operator: nn.Module, points: Tensor) -> bool:
    try:
        whole = operator(points.clone())
        column = operator(points.reshape(-1, 1).clone())
        folded = operator(points.flip(1).T.clone())
    except Exception:  # Any refusal of another shape is the answer.
        return False
    if (whole.shape, column.numel(), folded.T.shape) != (points.shape, whole.numel(), whole.shape):
        return False
    # Vectorised and scalar code may round differently.
    tolerance = 8 * torch.finfo(points.dtype).eps
    return bool(whole.isfinite().any()) and all(
        torch.allclose(whole, other, rtol=tolerance, atol=0, equal_nan=True)
        for other in (column.view_as(whole), folded.T.flip(1))
    )


class _Prober:
    """Group testing: O(log k) calls for an operator whose outputs each read a few neighbours."""

    def __init__(self, operator: nn.Module, before: Tensor, after: Tensor) -> None:
        self.operator, self.before, self.after = operator, before, after
        self.reference = operator(before.clone())
        self.inputs, self.outputs = before.shape[1], self.reference.shape[1]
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
        self._spend(self.before.numel() + self.reference.numel() + 20_000)
        points = self.before.clone()
        index = torch.from_numpy(changed).to(points.device)
        points[:, index] = self.after[:, index]
        output = self.operator(points)
        same = (output == self.reference) | (output.isnan() & self.reference.isnan())
        return (~same).any(0).cpu().numpy()

    def _spend(self, elements: int) -> None:
        self.probed += elements
        if self.probed > _MAX_PROBED_ELEMENTS:
            raise InputError(
                f"cannot find out which components operator {type(self.operator).__name__} reads "
                "at this size; list them for each observation in reads"
            )
