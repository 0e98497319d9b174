"""The divergence guard: widen a prior that the observation contradicts."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from ensf_lr.filters.serial.table import Table

_RUNGS = 41  # λ = 1, √2, …, 2²⁰


class Guard:
    """Chooses λ from 1, √2, 2, … to maximise p(y | m, λs) λ^(−penalty).

    Args:
        headroom: The largest λ allowed for each scalar, `(batch, 1)`.
    """

    def __init__(self, headroom: Tensor, penalty: float) -> None:
        self.exponent = penalty + 1  # The Gaussian's own normalisation adds one power.
        # The slack keeps rounding from deciding when the headroom is itself on the ladder.
        rung = (2 * headroom.log2() + 1e-4).floor().clamp(0, _RUNGS - 1)
        self.widest = torch.exp2(rung / 2)

    def log_envelope(self, u: Tensor) -> Tensor:
        """Return the largest penalised prior at each point. A grid that suits it suits every λ."""
        best = torch.minimum((u.abs() * self.exponent**-0.5).clamp(min=1), self.widest)
        return self._log_prior(u, best)

    def _doubts(self, table: Table) -> Tensor:
        """Return a `(batch,)` mask that is False wherever λ is certainly 1."""
        nodes, weights = table.nodes, _log_weights(table)
        # The envelope bounds every λ's evidence. The ladder starts at √2, and near the centre the
        # prior is 2^(exponent / 2) times lower there, so usually this settles it.
        wider = torch.minimum((nodes.abs() * self.exponent**-0.5).clamp(min=2**0.5), self.widest)
        unchanged = weights.addcmul(nodes, nodes, value=-0.5).logsumexp(1)
        bound = (weights + self._log_prior(nodes, wider)).logsumexp(1)
        return (bound > unchanged) & (self.widest[:, 0] > 1)

    def widening(self, table: Table) -> Tensor | None:
        """Return λ, `(batch, 1)`, or None if it is 1 for every scalar."""
        nodes, doubtful = table.nodes, self._doubts(table).nonzero()[:, 0]
        if not len(doubtful):
            return None
        candidates = _ladder(self.widest[doubtful])
        priors = self._log_prior(nodes[doubtful, None], candidates[..., None])
        best = (_log_weights(table)[doubtful, None] + priors).logsumexp(2).argmax(1, keepdim=True)
        if not best.any():
            return None
        return torch.ones_like(self.widest).index_copy(0, doubtful, candidates.gather(1, best))

    def linear_widening(self, misfit: Tensor, slope: Tensor) -> Tensor | None:
        """`widening` for a Gaussian residual r − a u, given r² and a²."""
        candidates = _ladder(self.widest)
        variance = 1 + slope * candidates.square()
        penalty = (self.exponent - 1) * candidates.log()
        best = (-0.5 * (misfit / variance + variance.log()) - penalty).argmax(1, keepdim=True)
        return candidates.gather(1, best) if best.any() else None

    def _log_prior(self, u: Tensor, width: Tensor) -> Tensor:
        scaled = u / width
        return torch.addcmul(width.log() * -self.exponent, scaled, scaled, value=-0.5)


def _ladder(widest: Tensor) -> Tensor:
    """Return the `(batch, rungs)` choices of λ."""
    rungs = _RUNGS
    if widest.is_cpu:  # Elsewhere, asking how many are needed costs more than trying all.
        rungs = round(2 * math.log2(float(widest.nan_to_num(1.0).max()))) + 1
    ladder = torch.exp2(torch.arange(rungs, dtype=widest.dtype, device=widest.device) / 2)
    return torch.minimum(ladder, widest)


def _log_weights(table: Table) -> Tensor:
    """Return the likelihood times the trapezoidal rule's weights, up to a constant."""
    widths = pad(table.nodes.diff(), (1, 1))
    return (widths[:, 1:] + widths[:, :-1]).log() + table.log_likelihood
