"""Priors of a batch of scalars, in units of their own mean and standard deviation."""

from collections.abc import Iterator
from statistics import NormalDist

import torch
from torch import Tensor

from ensf_lr.runtime import memory

_KERNELS = 128
_FAR = 20.0  # standard deviations
_ONE = 2**36  # Weights are added as integers, whose sum does not depend on a GPU's order.


class GaussianPrior:
    def log_density(self, u: Tensor) -> Tensor:
        """Return the log density at `(batch, points)`, up to a constant."""
        return -0.5 * u.square()

    def cdf(self, u: Tensor) -> Tensor:
        return torch.special.ndtr(u)


class KernelPrior:
    """A Gaussian kernel mixture with the members' mean and variance.

    The members are binned first, so that the cost does not grow with their number.

    Args:
        members: Standardised values, `(batch, members)`.
        bandwidth: The kernels' width over the ensemble's. Default: Silverman's rule.
    """

    def __init__(self, members: Tensor, bandwidth: float | None) -> None:
        count = members.shape[1]
        low = members.amin(1, keepdim=True)
        spacing = (members.amax(1, keepdim=True) - low).clamp(min=1e-6) / (_KERNELS - 1)
        place = (members - low) / spacing
        left = place.floor().clamp(0, _KERNELS - 2)
        share = ((place - left).clamp(0, 1) * _ONE).round().long()
        weights = share.new_zeros(len(members), _KERNELS)
        weights.scatter_add_(1, left.long(), _ONE - share).scatter_add_(1, left.long() + 1, share)
        self.weights = weights.to(members.dtype) / (count * _ONE)
        centres = low + spacing * torch.arange(_KERNELS, device=members.device)
        width = 1.06 * count**-0.2 if bandwidth is None else bandwidth
        self.width = spacing.clamp(min=width).clamp(max=1)
        variance = (self.weights * centres.square()).sum(1, keepdim=True).clamp(min=1e-12)
        self.centres = centres * ((1 - self.width.square()) / variance).sqrt()

    def log_density(self, u: Tensor) -> Tensor:
        log_weights, parts = self.weights.log()[:, None], []
        for distances in self._standardised(u):
            exponents = distances.square_().mul_(-0.5).add_(log_weights)
            top = exponents.amax(-1)
            # Unlike `logsumexp`, this keeps exp from underflowing, which is slow.
            terms = exponents.sub_(top[..., None]).clamp_(min=-100).exp_()
            parts.append(terms.sum(-1).log() + top)
        return torch.cat(parts, 1)

    def cdf(self, u: Tensor) -> Tensor:
        parts = [torch.special.ndtr(d) @ self.weights[..., None] for d in self._standardised(u)]
        return torch.cat(parts, 1)[..., 0]

    def _standardised(self, u: Tensor) -> Iterator[Tensor]:
        """Yield the `(batch, points, kernels)` distances of a few points at a time."""
        for part in memory.pieces(u.shape[1], 4 * self.centres.numel(), u.device):
            yield (u[:, part, None] - self.centres[:, None]).div_(self.width[..., None])


class RankHistogram:
    """A bounded prior with mass 1 / (N + 1) between neighbouring members, and in each tail.

    This follows Anderson (2023), https://doi.org/10.1175/MWR-D-23-0065.1. Members that are equal,
    as on a bound, make a point mass. The tails are normal, and cut off at the bounds.

    Args:
        members: Standardised values, `(batch, members)`.
        lower, upper: `(batch, 1)` bounds in the same units.

    Attributes:
        levels: The CDF at each member.
    """

    def __init__(self, members: Tensor, lower: Tensor, upper: Tensor) -> None:
        self._sorted, order = members.sort(stable=True)
        self.levels = (order.argsort() + 1).to(members.dtype) / (members.shape[1] + 1)
        self._rooms = self._sorted[:, :1] - lower, upper - self._sorted[:, -1:]

    def values(self, z: Tensor) -> Tensor:
        """Return the quantiles at the levels that `(batch, points)` z have in a standard normal."""
        count = self._sorted.shape[1]
        rank = (torch.special.ndtr(z) * (count + 1) - 1).clamp(0, count - 1)
        left = rank.long().clamp(0, count - 2)
        between = self._sorted.gather(1, left).lerp(self._sorted.gather(1, left + 1), rank - left)
        last = NormalDist().inv_cdf(count / (count + 1))
        return between - _tail(-z, last, self._rooms[0]) + _tail(z, last, self._rooms[1])


def _tail(z: Tensor, last: float, room: Tensor) -> Tensor:
    """Return how far beyond the last member z lies, in a normal tail that ends after `room`."""
    z, room = z.clamp(min=last), room.clamp(min=0)
    cut_off = _survival(last + room)
    level = cut_off + _survival(z) * (1 - cut_off / NormalDist().cdf(-last))
    # Far from the bound the cut changes nothing, and the levels would underflow.
    return (torch.where(room < _FAR, -torch.special.ndtri(level), z) - last).clamp(min=0).fmin(room)


def _survival(z: Tensor) -> Tensor:
    return 0.5 * torch.special.erfc(z * 0.5**0.5)
