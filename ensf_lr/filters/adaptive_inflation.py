"""Learning a factor of inflation for each component from the innovations."""

import math
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from ensf_lr.filters.base import Problem
from ensf_lr.filters.localization.reach import Reach
from ensf_lr.filters.localization.tiles import one_tile, small_tiles
from ensf_lr.runtime import memory
from ensf_lr.runtime.native.library import Library, NativeKernel
from ensf_lr.runtime.shard import Shard

_RATE = 0.01
_DAMPING = 0.98
_LARGEST_SURPRISE = 9.0  # One outlier, at more than three standard deviations, counts no more.
_LARGEST_FACTOR = 2.0
_FEW_PAIRS, _FEW_PRODUCTS = 2**15, 2**20

_kernel = NativeKernel(Path(__file__).with_suffix(".cpp"))


def adapted(factors: Tensor | None, problem: Problem, reach: Reach | None) -> Tensor:
    """Return the factors λ after one gradient step on the likelihood of Anderson (2009).

        log λ_k ← max(0, 0.98 log λ_k + η Σ_j ρ_kj |corr(x_k, H_j)| (s²/θ²) (min(d²/θ², 9) − 1))

    For observation j, s² is the ensemble's variance of H_j, θ² = s² + R_j, and d is the innovation.
    """
    likelihood, shard, forecast = problem.likelihood, problem.shard, problem.forecast
    pairs = forecast.shape[1] * len(problem.y)
    small = pairs <= _FEW_PAIRS and pairs * len(forecast) <= _FEW_PRODUCTS and shard.ranks == 1
    if small and (library := _kernel.load(forecast)) is not None:
        return _natively(library, factors, problem, reach)
    residuals = likelihood.residual(problem.predicted.double())
    innovation = shard.mean(residuals)
    anomalies = residuals - innovation
    squares = shard.sum(anomalies.square().sum(0))
    variance = squares / (shard.count(forecast) - 1)
    total = variance + problem.observe.noise_std().to(variance).square()
    surprise = (innovation.square() / total).clamp(max=_LARGEST_SURPRISE) - 1
    evidence = variance / total * surprise * likelihood.present
    # Dividing by the anomalies' lengths turns their products into correlations.
    step = _weighted_sums(forecast, anomalies, _finite(evidence * squares.rsqrt()), reach, shard)
    step = _RATE * _finite(step)
    if factors is not None:
        step.add_(factors.to(step).log(), alpha=_DAMPING)
    return step.clamp_(0, math.log(_LARGEST_FACTOR)).exp_()


def _natively(
    library: Library, factors: Tensor | None, problem: Problem, reach: Reach | None
) -> Tensor:
    forecast, likelihood, taper = problem.forecast.contiguous(), problem.likelihood, None
    if reach is not None:
        whole = partial(one_tile, reach, forecast.dtype, forecast.device)
        taper = reach.keep(("whole", forecast.dtype), whole).batches[0].weights
    residuals = likelihood.residual(problem.predicted).to(forecast).contiguous()
    (members, dim), size = forecast.shape, residuals.shape[1]
    noise_std = problem.observe.noise_std().to("cpu", torch.float64).expand(size).contiguous()
    updated = (torch.ones(dim) if factors is None else factors).to("cpu", torch.float64, copy=True)
    arrays = forecast, residuals, noise_std, likelihood.present.contiguous(), taper
    constants = _RATE, _DAMPING, _LARGEST_SURPRISE, _LARGEST_FACTOR
    library.call("adapt", *arrays, members, dim, size, *constants, updated)
    return updated


def _weighted_sums(
    forecast: Tensor, predicted: Tensor, weights: Tensor, reach: Reach | None, shard: Shard
) -> Tensor:
    """Return Σ_j ρ_kj |x_k · H_j| w_j / |x_k| for the anomalies x_k of each component."""
    mean = shard.mean(forecast)[:, None]
    sums = weights.new_zeros(len(mean))

    def add(columns: Tensor, observed: Tensor, tapered: Tensor) -> None:
        local = (forecast.T[columns] - mean[columns]).double()
        products = shard.sum(local.flatten(1, 2) @ observed.mT).abs_().view(*columns.shape, -1)
        lengths = shard.sum(local.square().sum(-1)).sqrt_()
        sums[columns] = products.mul_(tapered[:, :, None]).sum(-1) / lengths

    if reach is None:
        everywhere = torch.arange(len(mean), device=mean.device)
    else:
        batches, everywhere = small_tiles(reach, shard.count(forecast), forecast)
        for components, observations, taper, _ in batches:
            add(components, predicted.T[observations], taper * weights[observations][:, None])
    each = max(len(weights), shard.count(forecast))
    for part in memory.pieces(len(everywhere), each, mean.device):
        add(everywhere[None, part, None], predicted.T[None], weights[None, None])
    return sums


def _finite(values: Tensor) -> Tensor:
    """What has no spread is correlated with nothing."""
    return values.nan_to_num(0.0, 0.0, 0.0)
