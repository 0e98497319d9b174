"""Priors of a batch of scalars, in units of their own mean and standard deviation."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ensf_lr.runtime import memory
from ensf_lr.runtime.shard import Shard

_KERNELS = 128
_ONE = 2**36  # Weights are added as integers, whose sum does not depend on a GPU's order.


class GaussianPrior:
    def log_density(self, u: Tensor) -> Tensor:
        """Return the log density at `(batch, points)`, up to a constant."""
        return -0.5 * u.square()

    def cdf(self, u: Tensor) -> Tensor:
        return torch.special.ndtr(u)


class KernelPrior:
    """A Gaussian kernel mixture with the members' mean and variance.

    The members are binned first, so that cost and communication do not grow with their number.

    Args:
        members: Standardised values, `(batch, members)`.
        bandwidth: The kernels' width over the ensemble's. Default: Silverman's rule.
    """

    def __init__(self, members: Tensor, bandwidth: float | None, shard: Shard) -> None:
        count = shard.count(members.T)
        low = -shard.max(-members.amin(1, keepdim=True))
        spacing = (shard.max(members.amax(1, keepdim=True)) - low).clamp(min=1e-6) / (_KERNELS - 1)
        place = (members - low) / spacing
        left = place.floor().clamp(0, _KERNELS - 2)
        share = ((place - left).clamp(0, 1) * _ONE).round().long()
        weights = share.new_zeros(len(members), _KERNELS)
        weights.scatter_add_(1, left.long(), _ONE - share).scatter_add_(1, left.long() + 1, share)
        self.weights = shard.sum(weights.to(members.dtype)) / (count * _ONE)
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
