"""Learning a factor of inflation for each component from the innovations."""

import math
from functools import partial
from pathlib import Path

import torch
from torch import Tensor

from ensf_lr.filters.base import Problem, Tile
from ensf_lr.filters.localization.reach import Reach
from ensf_lr.filters.localization.tiles import one_tile, small_tiles
from ensf_lr.runtime import memory
from ensf_lr.runtime.native.library import Library, NativeKernel
from ensf_lr.runtime.shard import Shard

_RATE, _DAMPING = 0.01, 0.998
_HALF_WEIGHT = 0.6  # Observations that weigh this much together take half of the full step.
_LARGEST_SURPRISE = 9.0  # One outlier, at more than three standard deviations, counts no more.
_USUAL_SURPRISE = 0.995  # the mean of χ² with that limit
_MARGIN = 3.0  # over the members: few of them lose the truth unless their spread exceeds the error
_LARGEST_FACTOR = 2.0
_FEW_PAIRS, _FEW_PRODUCTS = 2**15, 2**20

_kernel = NativeKernel(Path(__file__).with_suffix(".cpp"))


def adapted(factors: Tensor | None, problem: Problem, tile: Tile, reach: Reach | None) -> Tensor:
    """Return a tile's factors λ after one gradient step on the likelihood of Anderson (2009).

        log λ_k ← max(0, γ log λ_k + η Σ_j w_kj (min(d²/θ², 9) − e_j) / (w₀ + Σ_j w_kj))
        w_kj = ρ_kj |corr(x_k, H_j)| s²/θ²        e_j = 0.995 − m s²/θ²

    For observation j, s² is the ensemble's variance of H_j, θ² = s² + R_j, and d is the innovation.
    Dividing by the weights lets one rate serve few vague observations and many sharp ones.
    The margin m aims at a variance of the error that is 1 − m times the ensemble's.
    """
    likelihood, shard, forecast = problem.likelihood, tile.shard, tile.forecast
    pairs = forecast.shape[1] * len(problem.y)
    small = pairs <= _FEW_PAIRS and pairs * len(forecast) <= _FEW_PRODUCTS and shard.ranks == 1
    if small and (library := _kernel.load(forecast)) is not None:
        return _natively(library, factors, problem, forecast.contiguous(), reach)
    residuals = likelihood.residual(problem.predicted.double(), shard)
    innovation = shard.mean(residuals)
    anomalies = residuals - innovation
    squares = shard.sum(anomalies.square().sum(0))
    variance = squares / (shard.count(forecast) - 1)
    total = variance + problem.observe.noise_std().to(variance).square()
    expected = _USUAL_SURPRISE - _margin(shard.count(forecast)) * variance / total
    surprise = (innovation.square() / total).clamp(max=_LARGEST_SURPRISE) - expected
    # Dividing by the anomalies' lengths turns their products into correlations.
    weights = _finite(variance / total * squares.rsqrt() * likelihood.present)
    terms = torch.stack([weights * surprise, weights], 1)
    evidence, weight = _weighted_sums(forecast, anomalies, terms, reach, shard).unbind(1)
    step = _RATE * _finite(evidence / (_HALF_WEIGHT + weight))
    if factors is not None:
        step.add_(factors.to(step).log(), alpha=_DAMPING)
    return step.clamp_(0, math.log(_LARGEST_FACTOR)).exp_()


def _margin(members: int) -> float:
    return min(_MARGIN / members, 0.5)


def _natively(
    library: Library,
    factors: Tensor | None,
    problem: Problem,
    forecast: Tensor,
    reach: Reach | None,
) -> Tensor:
    likelihood, taper = problem.likelihood, None
    if reach is not None:
        whole = partial(one_tile, reach, forecast.dtype, forecast.device)
        taper = reach.keep(("whole", forecast.dtype), whole).batches[0].weights
    residuals = likelihood.residual(problem.predicted).to(forecast).contiguous()
    (members, dim), size = forecast.shape, residuals.shape[1]
    noise_std = problem.observe.noise_std().to("cpu", torch.float64).expand(size).contiguous()
    updated = (torch.ones(dim) if factors is None else factors).to("cpu", torch.float64, copy=True)
    library.adapt(
        forecast=forecast,
        residuals=residuals,
        noise_std=noise_std,
        present=likelihood.present.contiguous(),
        taper=taper,
        members=members,
        dim=dim,
        size=size,
        rate=_RATE,
        damping=_DAMPING,
        half_weight=_HALF_WEIGHT,
        largest_surprise=_LARGEST_SURPRISE,
        usual_surprise=_USUAL_SURPRISE,
        margin=_margin(members),
        largest_factor=_LARGEST_FACTOR,
        factors=updated,
    )
    return updated


def _weighted_sums(
    forecast: Tensor, predicted: Tensor, terms: Tensor, reach: Reach | None, shard: Shard
) -> Tensor:
    """Return Σ_j ρ_kj |x_k · H_j| t_j / |x_k| for each component's anomalies x_k and `(p, ·)` t."""
    mean = shard.mean(forecast)[:, None]
    sums = terms.new_zeros(len(mean), terms.shape[1])

    def add(columns: Tensor, observed: Tensor, listed: Tensor, taper: Tensor | None) -> None:
        local = (forecast.T[columns] - mean[columns]).double()
        products = shard.sum(local.flatten(1, 2) @ observed.mT).abs_()
        if taper is not None:
            products.view(*columns.shape, -1).mul_(taper[:, :, None])
        lengths = shard.sum(local.square().sum(-1, keepdim=True)).sqrt_()
        sums[columns] = (products @ listed).view(*columns.shape, -1) / lengths

    if reach is None:
        everywhere = torch.arange(len(mean), device=mean.device)
    else:
        batches, everywhere = small_tiles(reach, shard.count(forecast), forecast)
        for components, observations, taper, _ in batches:
            add(components, predicted.T[observations], terms[observations], taper)
    each = max(len(terms), shard.count(forecast))
    for part in memory.pieces(len(everywhere), each, mean.device):
        add(everywhere[None, part, None], predicted.T[None], terms[None], None)
    return sums


def _finite(values: Tensor) -> Tensor:
    """What has no spread is correlated with nothing."""
    return values.nan_to_num(0.0, 0.0, 0.0)
