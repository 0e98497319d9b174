"""The symmetric square-root update that ETKF and LETKF share."""

from typing import Any

import torch
from torch import Tensor

from ensf_lr.filters.base import Problem
from ensf_lr.runtime.randomness import normal_like

_MOST_MATRICES = 2**14  # cuSOLVER's batched eigensolver fails above about 32,000.


def whitened_departures(problem: Problem) -> tuple[Tensor, Tensor]:
    """Return S, `(p, members)`, and δ, `(p,)`: anomalies and innovation over √(R (N − 1))."""
    likelihood = problem.likelihood
    residuals = likelihood.whiten(likelihood.residual(problem.predicted.double()))
    innovation = residuals.mul_((len(residuals) - 1) ** -0.5).mean(0)
    return residuals.neg_().add_(innovation).T, innovation


def transform(anomalies: Tensor, observed: Tensor, innovation: Tensor) -> Tensor:
    """Return the analysis minus the forecast mean, X (A^(−1/2) + A⁻¹ Sᵀ δ 1ᵀ), with A = I + SᵀS.

    Args:
        anomalies: X, `(..., components, members)`.
        observed: S, `(..., p, members)`.
        innovation: δ, `(..., p)`.
    """
    size, members = observed.shape[-2:]
    innovation = innovation[..., None]
    if size >= members:
        return transform_by_gram(anomalies, observed.mT @ observed, observed.mT @ innovation)
    # With B = I + S Sᵀ and Q = B^(−1/2), A^(−1/2) = I − Sᵀ Q (I + Q)⁻¹ Q S.
    root = _ShiftedInverseRoot.apply(observed @ observed.mT)
    identity = torch.eye(size, dtype=root.dtype, device=root.device)
    projected = anomalies @ observed.mT @ root
    shrink = torch.linalg.solve_ex(identity + root, projected.mT).result.mT @ root
    return anomalies - shrink @ observed + projected @ (root @ innovation)


def transform_by_gram(anomalies: Tensor, gram: Tensor, projected: Tensor) -> Tensor:
    """`transform` from SᵀS, `(..., members, members)`, and Sᵀδ, `(..., members, 1)`."""
    root = _ShiftedInverseRoot.apply(gram)
    return anomalies @ (root + root @ (root @ projected))


def random_rotation(members: int, like: Tensor, generator: torch.Generator | None) -> Tensor:
    """Draw, uniformly, an orthogonal `(members, members)` matrix that keeps the ensemble mean."""
    # The Q factor of [1, noise] has a fixed first column and is uniform on its complement.
    draws = normal_like(like.new_empty(members, members), generator)
    draws[:, 0] = 1
    q, r = torch.linalg.qr(draws)
    q = q * r.diagonal().sign()
    # A reflection swaps e_1 with that first column.
    normal = q[:, 0].clone()
    normal[0] -= 1
    return torch.addmm(q, q @ normal[:, None], normal[None], alpha=-1 / (1 - members**-0.5))


def _eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    if matrices.shape[:-2].numel() <= _MOST_MATRICES:
        return torch.linalg.eigh(matrices)
    parts = map(torch.linalg.eigh, matrices.flatten(0, -3).split(_MOST_MATRICES))
    spectra, modes = map(torch.cat, zip(*parts, strict=True))
    return spectra.view(matrices.shape[:-1]), modes.view(matrices.shape)


class _ShiftedInverseRoot(torch.autograd.Function):
    """(I + M)^(−1/2). The derivative of `eigh` would divide by zero at a repeated eigenvalue."""

    @staticmethod
    def forward(ctx: Any, gram: Tensor) -> Tensor:
        # Overflow must come out as NaN, which is reported as divergence, and not as LAPACK's error.
        overflow = 0 * gram.sum((-2, -1))[..., None]
        spectrum, modes = _eigh(gram.nan_to_num(0.0, 0.0, 0.0))
        roots = (1 + spectrum.clamp(min=0) + overflow).sqrt()
        ctx.save_for_backward(roots, modes)
        return (modes / roots[..., None, :]) @ modes.mT

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> Tensor:
        roots, modes = ctx.saved_tensors
        row, column = roots[..., :, None], roots[..., None, :]
        divided_differences = -1 / (row * column * (row + column))
        return modes @ (divided_differences * (modes.mT @ upstream @ modes)) @ modes.mT
