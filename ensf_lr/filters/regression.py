"""The second step of a two-step filter: carrying increments to other components."""

from collections.abc import Callable

import torch
from torch import Tensor

from ensf_lr.runtime import memory
from ensf_lr.runtime.shard import WHOLE, Shard

_ROUNDING = 4  # Anomalies within this many units in the last place count as no spread.
_CLEAR_PIVOT = 1e-6  # With this share of its own variance, a predictor is plainly not redundant.
_EPS = torch.finfo(torch.float64).eps


def fit_regression(
    predictors: Tensor, targets: Tensor, shard: Shard = WHOLE
) -> Callable[[Tensor], Tensor]:
    """Return the map from `(members, k)` increments Δo to Δu = P_uo P_oo⁺ Δo, in float64.

    Where P_oo is singular, this is the least-squares solution of minimum norm.

    Args:
        predictors: The forecast of o, `(members, k)`.
        targets: The forecast of u, `(members, m)`.
    """
    members, size = shard.count(predictors), predictors.shape[1]
    if size >= members and shard.ranks == 1:
        # A⁺ = Aᵀ (A Aᵀ)⁺ needs only matrices of the ensemble's size.
        left, right = shard.anomalies(predictors.double()), shard.anomalies(targets.double())
        floor = rounding_variance(predictors.double().square().sum(0), predictors.dtype)
        inverse = _pseudo_inverse(left @ left.T, floor, size)
        return lambda increments: increments.double() @ left.T @ inverse @ right
    require_covariances(size, size + targets.shape[1], predictors.device)
    moments = shard.moments(torch.cat([predictors, targets], 1).double(), size)

    def regress(increments: Tensor) -> Tensor:
        mean, covariance = moments()
        own, cross = covariance[:, :size], covariance[:, size:]
        floor = rounding_variance(mean[:size].square() + own.diagonal(), predictors.dtype)
        return increments.double() @ solve_covariance(own[None], cross[None], floor[None])[0]

    return regress


def rounding_variance(mean_square: Tensor, dtype: torch.dtype) -> Tensor:
    """Return the variance that rounding to `dtype` alone could give values of this size."""
    return (_ROUNDING * torch.finfo(dtype).eps) ** 2 * mean_square.detach()


def require_covariances(rows: int, columns: int, device: torch.device) -> None:
    memory.require(
        5 * 8 * rows * columns,
        device,
        f"a dense {rows:,} × {columns:,} covariance",
        "use a localized SerialEnSFLR or LETKF",
    )


def solve_shifted(matrix: Tensor, shift: float, right: Tensor) -> Tensor:
    """Return (matrix + shift I)⁻¹ right."""
    # LU, because a taper on a small ring need not be positive definite. A singular matrix gives
    # non-finite values, which the caller reports as divergence.
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    return torch.linalg.solve_ex(matrix.add(identity, alpha=shift), right).result


def solve_covariance(own: Tensor, right: Tensor, floor: Tensor) -> Tensor:
    """Return own⁺ right for a batch of covariances. A variance up to `floor` counts as none."""
    # Rank is judged on correlations, so a component in small units is not taken for a null one.
    variances = own.diagonal(0, -2, -1)
    alive = variances > floor
    scale = alive * torch.where(alive, variances, 1.0).rsqrt()
    correlation = own * scale[:, :, None] * scale[:, None]
    correlation.diagonal(0, -2, -1).add_(~alive)
    noise, scale = floor * scale.detach().square(), scale[:, :, None]
    root, failed = torch.linalg.cholesky_ex(correlation)
    clear = root.diagonal(0, -2, -1).square() > _CLEAR_PIVOT + 100 * noise.amax(-1, keepdim=True)
    if (clear & (failed == 0)[:, None]).all():
        half = torch.linalg.solve_triangular(root, scale * right, upper=False)
        return scale * torch.linalg.solve_triangular(root.mT, half, upper=True)
    if not correlation.isfinite().all():
        return torch.full_like(right, torch.nan)  # Reported as divergence by the caller.
    spectrum, modes = torch.linalg.eigh(correlation.detach())
    size = own.shape[-1]
    blur = (noise[:, None] @ modes.square())[:, 0] + 16 * size * _EPS * spectrum[:, -1:]
    if (spectrum.abs() > blur).all():
        return scale * torch.linalg.solve_ex(correlation, scale * right).result
    return _pseudo_inverse(own * alive[:, :, None] * alive[:, None], floor * alive, size) @ right


def _pseudo_inverse(gram: Tensor, floor: Tensor, size: int) -> Tensor:
    # Overflow must come out as NaN, which is reported as divergence, and not as LAPACK's error.
    overflow = 0 * gram.detach().sum()
    tolerances = {"atol": floor.amax(-1), "rtol": gram.new_full((), 16 * size * _EPS)}
    inverse = torch.linalg.pinv(gram.nan_to_num(0.0, 0.0, 0.0), hermitian=True, **tolerances)
    return inverse + overflow
