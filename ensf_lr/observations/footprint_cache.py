"""Noticing that an observation network has changed."""

import pickle
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from ensf_lr.observations.footprint import (
    Footprint,
    probe_footprint,
    probe_points,
    stated_footprint,
)
from ensf_lr.observations.operators import Interpolated, is_known_pointwise


class FootprintCache:
    """Keeps one `Footprint` object for as long as the network is the same.

    A change can hide in any attribute, closure or global, so it is told by content: by the
    network's own tensors, and by what the operator makes of a few fixed inputs.
    """

    def __init__(self) -> None:
        self._found: Footprint | None = None
        self._network: list[Any] = []
        self._points: Tensor | None = None
        self._outputs: list[Any] = []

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
        interpolated = isinstance(operator, Interpolated)
        inner = operator.operator if isinstance(operator, Interpolated) else operator
        known = is_known_pointwise(inner)
        network = [components, positions, reads is not None and pickle.dumps(reads)]
        network += [operator.weights if interpolated else None, ensemble.dtype]
        unchanged = self._found is not None and _same(network, self._network)
        if unchanged and self._found and _same(self._behaviour(apply, known), self._outputs):
            return self._found
        inputs = ensemble[:32].detach().index_select(1, components)
        self._points = None if known else probe_points(inputs, 1)[0][::2]
        outputs = self._behaviour(apply, known)
        if reads is None:
            found = probe_footprint(operator, inputs)
        else:
            found = stated_footprint(reads, components, apply(inputs).shape[-1])
        if not (unchanged and self._found and found.equals(self._found)):
            self._found = found
        self._network = [v.clone() if isinstance(v, Tensor) else v for v in network]
        self._outputs = outputs
        return self._found

    def _behaviour(self, apply: Callable[[Tensor], Tensor], known: bool) -> list[Any]:
        return [known, None if known or self._points is None else apply(self._points.clone())]


def _same(left: list[Any], right: list[Any]) -> bool:
    def same(a: Any, b: Any) -> bool:
        if not (isinstance(a, Tensor) and isinstance(b, Tensor)):
            return type(a) is type(b) and a == b
        if (a.shape, a.device, a.dtype) != (b.shape, b.device, b.dtype):
            return False
        return torch.equal(a, b) or bool(((a == b) | (a.isnan() & b.isnan())).all())

    return all(map(same, left, right))
