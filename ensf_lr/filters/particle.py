"""The regularised bootstrap particle filter."""

import torch
from torch import Tensor

from ensf_lr.filters.base import Filter, Problem
from ensf_lr.runtime import checks
from ensf_lr.runtime.randomness import normal_like

_SEARCHES, _CANDIDATES = 6, 8


class ParticleFilter(Filter):
    """The regularised bootstrap particle filter (Musso et al., 2001).

    Members are weighted by w_i ∝ p(y | x_i) and resampled systematically. Each then gets a jitter
    from N(0, h² P_w), where P_w is the weighted covariance and h = (4 / (N (d + 2)))^(1 / (d + 4)).
    See https://doi.org/10.1007/978-1-4757-3437-9_12.

    Args:
        bandwidth: The jitter, in multiples of Silverman's rule applied to the weighted
            covariance. Zero gives the plain bootstrap filter.
    """

    smoothable = True

    def __init__(self, bandwidth: float = 1.0) -> None:
        super().__init__()
        self.bandwidth = checks.number("bandwidth", bandwidth, at_least=0)

    def analyse(self, problem: Problem) -> Tensor:
        ensemble, generator = problem.ensemble, problem.generator
        members, dim = problem.forecast.shape
        log_weights = problem.likelihood.log_prob(problem.predicted.double())

        offset = log_weights.new_empty(()).uniform_(generator=generator)
        comb = (torch.arange(members, device=ensemble.device) + offset.expand(members)) / members
        chosen = torch.searchsorted(log_weights.softmax(0).cumsum(0), comb).clamp(max=members - 1)
        resampled = ensemble[chosen]
        if not self.bandwidth:
            return resampled

        # A covariance from one or two heavy particles is zero, and the filter would never recover.
        weights = _tempered(log_weights, min(dim + 1, (members + 1) / 2))
        anomalies = ensemble - weights @ ensemble.double()
        scaled = anomalies * (weights / (1 - weights.square().sum())).sqrt()[:, None]
        root = torch.linalg.qr(scaled, mode="r").R if ensemble.shape[1] < members else scaled
        width = self.bandwidth * (4 / (members * (dim + 2))) ** (1 / (dim + 4))
        jitter = normal_like(root.new_empty(members, len(root)), generator) @ root
        return (resampled + width * jitter).to(ensemble.dtype)


def _tempered(log_weights: Tensor, effective_size: float) -> Tensor:
    """Return weights raised to the largest power up to 1 that leaves `effective_size` particles."""
    # The search for the power's logarithm stays on the device.
    steps = torch.arange(1, _CANDIDATES + 1, dtype=log_weights.dtype, device=log_weights.device)
    low, span = log_weights.new_full((), -256.0), 256.0
    for _ in range(_SEARCHES):
        span /= _CANDIDATES
        powers = low.add(steps, alpha=span).clamp(max=0).exp2()
        weights = (powers[:, None] * log_weights).softmax(1)
        low = low.add((weights.square().sum(1) * effective_size <= 1).sum(), alpha=span)
    return (log_weights * low.clamp(max=0).exp2()).softmax(0)
