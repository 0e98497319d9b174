"""Operators that mix neighbouring components, for trying filters on more than one number at a time.

Each maps `(..., points, inputs)` to `(..., points)`, as the operator of `Grid.observe` does when it
reads several variables or a column.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ensf_lr.errors import InputError
from ensf_lr.observations.operators import Identity, Interpolated
from ensf_lr.runtime import checks
from ensf_lr.runtime.boundary import call_operator


def with_neighbours(
    operator: nn.Module, indices: Any, neighbours: Any, dim: int
) -> tuple[nn.Module, Tensor]:
    """Return the operator and indices that give `operator` some neighbours of each of `indices`.

    Args:
        neighbours: Offsets along a periodic state of `dim` components, such as [-1, 0, 1].
    """
    offsets = checks.tensor("neighbours", neighbours)
    if offsets.ndim != 1 or not len(offsets) or (offsets % 1 != 0).any():
        raise InputError(f"neighbours must list whole offsets, as in [-1, 0, 1], got {neighbours}")
    centres = checks.indices("indices", range(dim) if indices is None else indices, may_repeat=True)
    if (largest := int(centres.max())) >= dim:
        raise InputError(f"indices has {largest}, but the state has {dim} components")
    read = (centres[:, None] + offsets.long()) % dim
    return Interpolated(torch.ones(*read.shape, 1), operator), read.flatten()


class WeightedSum(nn.Module):
    """H(x) = after(Σ_k w_k before(scale · x_k)), for elementwise modules `before` and `after`."""

    weights: Tensor

    def __init__(
        self,
        weights: Sequence[float],
        before: nn.Module | None = None,
        after: nn.Module | None = None,
        scale: float = 1.0,
    ) -> None:
        super().__init__()
        self.register_buffer("weights", checks.constant("weights", weights))
        self.before = Identity() if before is None else before
        self.after = Identity() if after is None else after
        self.scale = checks.number("scale", scale)

    def forward(self, x: Tensor) -> Tensor:
        terms = call_operator(self.before, self.scale * x)
        return call_operator(self.after, terms @ self.weights.to(x))


class Speed(nn.Module):
    """H(x) = √(Σ_k x_k²)."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.linalg.vector_norm(x, dim=-1)


class Perceptron(nn.Module):
    """H(x) = w · tanh(W x + b) + c: a network with one hidden layer, given by its weights.

    Args:
        hidden: One row for each unit: its row of W, and then its b.
        output: w, and then c.
    """

    hidden: Tensor
    output: Tensor

    def __init__(self, hidden: Sequence[Sequence[float]], output: Sequence[float]) -> None:
        super().__init__()
        self.register_buffer("hidden", checks.constant("hidden", hidden))
        self.register_buffer("output", checks.constant("output", output))

    def forward(self, x: Tensor) -> Tensor:
        hidden, output = self.hidden.to(x), self.output.to(x)
        units = nn.functional.linear(x, hidden[:, :-1], hidden[:, -1]).tanh()
        return units @ output[:-1] + output[-1]
