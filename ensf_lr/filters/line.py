"""The monotone map between bounded components and the whole line."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from ensf_lr.filters.moments import column_variance
from ensf_lr.runtime import memory
from ensf_lr.runtime.shard import Shard

# Distances from a bound, over the ensemble's mean distance: up to the first a member counts as on
# the bound, and is then analysed as if it were at the second.
_ON_BOUND, _STAND_IN = 1e-9, 0.05
_WIDEST = 2.0  # A spread on the line beyond this puts members at the bounds, and nowhere between.

Columns = Tensor | slice | None


class Line:
    """z = g(x), fitted to one ensemble.

    Between two bounds g is the logit. With one, it is the logarithm of the distance from the bound
    as far as the furthest member, where z = 0, and linear beyond, so that no regression can
    explode. Without bounds it is the identity.

    Attributes:
        members: The ensemble on the line.
    """

    def __init__(self, ensemble: Tensor, lower: Tensor, upper: Tensor, shard: Shard) -> None:
        self._ensemble, self._lower, self._upper, self._shard = ensemble, lower, upper, shard
        self._pieces = memory.pieces(len(lower), 4 * len(ensemble), ensemble.device)
        below, above = lower.isfinite(), upper.isfinite()
        self._logit, self._log = below & above, below ^ above
        self._sign = torch.where(above & ~below, -1.0, 1.0).double()
        self._origin = torch.where(below, lower, torch.where(above, upper, 0.0)).double()
        far_end = shard.max(torch.where(below, ensemble.amax(0), -ensemble.amin(0))).double()
        length = torch.where(self._logit, upper, far_end) - self._sign * self._origin
        # If every member is on the bound, any small length serves.
        least = torch.finfo(ensemble.dtype).tiny ** 0.5
        self._length = self._sign * torch.where(below | above, length.clamp(min=least), 1.0)
        totals = [self._fraction(self._forecast(k).double(), k).sum(0) for k in self._pieces]
        mean = shard.sum(torch.cat(totals)) / shard.count(ensemble)
        self._mean_gaps = torch.stack([mean, 1 - mean]).clamp(min=torch.finfo(ensemble.dtype).eps)
        self.members = self._in_pieces(lambda k: self.to_line(self._forecast(k), k))

    def to_line(self, x: Tensor, components: Columns = None) -> Tensor:
        """Return g(x). `components` are the columns that `x` holds, and broadcast against it."""
        k = slice(None) if components is None else components
        fraction = self._fraction(x.double(), k)
        near, far = (
            torch.where(gap > _ON_BOUND * mean[k], gap, _STAND_IN * mean[k])
            for gap, mean in zip((fraction, 1 - fraction), self._mean_gaps, strict=True)
        )
        one_sided = self._sign[k] * torch.where(near < 1, near.log(), near - 1)
        z = torch.where(self._logit[k], near.log() - far.log(), one_sided)
        return torch.where(self._logit[k] | self._log[k], z.to(x.dtype), x)

    def from_line(self, z: Tensor, components: Columns = None) -> Tensor:
        """Return g⁻¹(z)."""
        return _from_line(z, *self._constants(components, z.dtype))

    def before(self, operator: nn.Module, components: Tensor) -> nn.Module:
        """Return H(g⁻¹(z)), for an operator whose inputs are `components`."""
        return FromLine(operator, self._constants(components, self.members.dtype))

    def spread(self, std: Tensor) -> Tensor:
        """Return on the line what a standard deviation of each column amounts to."""
        given, own = (column_variance(e, self._shard) for e in (self._ensemble, self.members))
        stretched = std * torch.where(given > 0, own / given, 1.0).sqrt().to(std)
        return torch.where(self._logit | self._log, stretched.clamp(max=_WIDEST), std)

    def back(self, analysis: Tensor) -> Tensor:
        """Return the states that an analysis of `members` stands for."""
        return self._in_pieces(lambda k: self._back(analysis[:, k], k))

    def _in_pieces(self, columns: Callable[[slice], Tensor]) -> Tensor:
        result = torch.empty_like(self._ensemble)
        for k in self._pieces:
            result[:, k] = columns(k)
        return result

    def _forecast(self, k: slice) -> Tensor:
        return self._ensemble[:, k].clamp(self._lower[k], self._upper[k])

    def _back(self, analysis: Tensor, k: slice) -> Tensor:
        forecast, lower, upper = self._forecast(k), self._lower[k], self._upper[k]
        states = self.from_line(analysis.double(), k).to(forecast.dtype)
        states = states.clamp(lower.nextafter(upper), upper.nextafter(lower))
        # A member on a bound leaves it smoothly if it is moved inwards, and otherwise stays.
        fraction, moved = self._fraction(forecast.double(), k), analysis - self.members[:, k]
        at_origin = (fraction <= _ON_BOUND * self._mean_gaps[0, k]) & (self._logit | self._log)[k]
        at_far_end = (1 - fraction <= _ON_BOUND * self._mean_gaps[1, k]) & self._logit[k]
        inwards = torch.where(at_origin, self._sign[k].to(moved), -1.0) * moved
        leaving = forecast.lerp(states, -torch.expm1(-2 * inwards.clamp(min=0)))
        states = torch.where(at_origin | at_far_end, leaving, states)
        kept = forecast.detach() + (states - states.detach())  # exact, and with the right gradient
        return torch.where(analysis.isfinite(), torch.where(moved == 0, kept, states), analysis)

    def _fraction(self, x: Tensor, components: Columns) -> Tensor:
        """How far `x` lies from the first bound, towards the second or the furthest member."""
        k = slice(None) if components is None else components
        return (x - self._origin[k]) / self._length[k]

    def _constants(self, components: Columns, dtype: torch.dtype) -> list[Tensor]:
        k = slice(None) if components is None else components
        constants = self._origin, self._length, self._sign, self._log, self._logit
        return [constant[k].to(dtype) for constant in constants]


class FromLine(nn.Module):
    def __init__(self, operator: nn.Module, constants: list[Tensor]) -> None:
        super().__init__()
        self.operator = operator
        for name, constant in zip(_CONSTANTS, constants, strict=True):
            self.register_buffer(name, constant)

    def forward(self, z: Tensor) -> Tensor:
        return self.operator(_from_line(z, *(getattr(self, name) for name in _CONSTANTS)))


_CONSTANTS = "origin", "length", "sign", "log", "logit"


def _from_line(
    z: Tensor, origin: Tensor, length: Tensor, sign: Tensor, log: Tensor, logit: Tensor
) -> Tensor:
    outwards = sign * z
    one_sided = torch.where(outwards < 0, outwards.clamp(max=0).exp(), outwards + 1)
    return origin + length * torch.where(log > 0, one_sided, torch.where(logit > 0, z.sigmoid(), z))
