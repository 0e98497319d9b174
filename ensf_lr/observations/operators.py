"""Built-in operators. Any other `nn.Module` serves as well."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ensf_lr.errors import InputError
from ensf_lr.runtime import checks
from ensf_lr.runtime.boundary import call_operator
from ensf_lr.runtime.buffers import like, register


class Identity(nn.Module):
    """H(x) = x."""

    def forward(self, x: Tensor) -> Tensor:
        return x


class Arctan(nn.Module):
    """H(x) = arctan(x)."""

    def forward(self, x: Tensor) -> Tensor:
        return torch.atan(x)


class Abs(nn.Module):
    """H(x) = |x|."""

    def forward(self, x: Tensor) -> Tensor:
        return x.abs()


class Power(nn.Module):
    """H(x) = x ** exponent. A fractional exponent needs x ≥ 0."""

    def __init__(self, exponent: float = 2.0) -> None:
        super().__init__()
        self.exponent = checks.number("exponent", exponent)

    def forward(self, x: Tensor) -> Tensor:
        return x.pow(self.exponent)


class Linear(nn.Module):
    """H(x) = M x, for a `(p, len(indices))` matrix M. An `nn.Parameter` can be learnt."""

    matrix: Tensor

    def __init__(self, matrix: Any) -> None:
        super().__init__()
        register(self, "matrix", checks.constant("matrix", matrix))
        if self.matrix.ndim != 2:
            raise InputError(f"matrix must have 2 axes, got shape {tuple(self.matrix.shape)}")

    def forward(self, x: Tensor) -> Tensor:
        return x @ self.matrix.to(x).T


class Intensity(nn.Module):
    """H(x) = gain · x² + offset: what a photodetector makes of a field x."""

    gain: Tensor
    offset: Tensor

    def __init__(self, gain: Any = 1.0, offset: Any = 0.0) -> None:
        super().__init__()
        register(self, "gain", checks.scalar("gain", gain))
        register(self, "offset", checks.scalar("offset", offset))

    def forward(self, x: Tensor) -> Tensor:
        return like(self.gain, x) * x.square() + like(self.offset, x)


class Interpolated(nn.Module):
    """H(x) = h(Σ w x), where each interpolated value has k consecutive inputs.

    Args:
        weights: w, `(p, k)`; or `(p, *inner, k)` if a point reads several variables or levels.
        operator: h, from `(..., p, *inner)` to `(..., p)`.
    """

    weights: Tensor

    def __init__(self, weights: Any, operator: nn.Module) -> None:
        super().__init__()
        self.register_buffer("weights", checks.constant("weights", weights))
        if self.weights.ndim < 2:
            raise InputError(f"weights needs 2 axes or more, got shape {tuple(self.weights.shape)}")
        self.operator = operator

    def interpolate(self, x: Tensor) -> Tensor:
        return (x.unflatten(-1, self.weights.shape) * self.weights.to(x)).sum(-1)

    def forward(self, x: Tensor) -> Tensor:
        return call_operator(self.operator, self.interpolate(x), self.weights.ndim - 1)


class Concatenated(nn.Module):
    """The outputs of several operators, each of which takes its own run of the inputs.

    Args:
        sizes: How many consecutive inputs each operator takes.
    """

    def __init__(self, operators: Sequence[nn.Module], sizes: Sequence[int]) -> None:
        super().__init__()
        self.operators, self.sizes = nn.ModuleList(operators), list(sizes)

    def forward(self, x: Tensor) -> Tensor:
        pairs = zip(self.operators, x.split(self.sizes, -1), strict=True)
        return torch.cat([call_operator(operator, part) for operator, part in pairs], -1)


def is_known_pointwise(operator: nn.Module) -> bool:
    """Tell by its class that an operator applies one function to each component."""
    known = Identity, nn.Identity, Arctan, Abs, Power, Intensity
    return type(operator) in known and not ("forward" in vars(operator) or operator._forward_hooks)
