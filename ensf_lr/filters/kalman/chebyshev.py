"""Local transforms by polynomial expansion, without a decomposition per component.

Component k needs only A_k^(−1/2) x_k and A_k⁻¹ x_k, where A_k = I + Sᵀ diag(ρ_k) S. Both are sums
of the same Chebyshev polynomials of A_k applied to x_k, each one or two products with a matrix that
the tile shares.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from ensf_lr.runtime import memory

_FEW_MEMBERS = 10
SHARED_PRODUCTS = 48  # Up to this many members, a tile can hold each observation's outer product.


def degree(bound: float, tolerance: float) -> int:
    """Return the degree that reaches `tolerance` when no eigenvalue of A − I is above `bound`."""
    root = math.sqrt(1 + _rounded_up(bound))
    return math.ceil(math.log(root / tolerance) / math.log1p(2 / (root - 1)))


def local_transform(
    anomalies: Tensor,
    observed: Tensor,
    innovation: Tensor,
    weights: Tensor,
    bound: float,
    terms: int,
) -> Tensor:
    """Return the analysis minus the forecast mean.

    Args:
        anomalies: `(tiles, size × depth, members)`, where `depth` rows in turn share weights..
        observed: S, `(tiles, width, members)`.
        innovation: δ, `(tiles, width)`.
        weights: ρ, `(tiles, size, width)`.
    """
    bound = _rounded_up(bound)
    # T(A) = 2 (A − I) / bound − I has its spectrum in [−1, 1].
    scaled, (width, members) = weights * (4 / bound), observed.shape[1:]
    depth = anomalies.shape[1] // weights.shape[1]
    # A matrix for each location costs more to make, and less to apply.
    pays = members * (width + 10 * terms) < 3 * terms * depth * width
    if members <= _FEW_MEMBERS or (members <= SHARED_PRODUCTS and pays):
        parts = memory.pieces(len(weights), members**2 * max(weights.shape[1:]), weights.device)
        given = anomalies, observed, innovation, scaled
        if len(parts) == 1:
            return _by_matrices(*given, bound, terms)
        return torch.cat(
            [
                _by_matrices(anomalies[k], observed[k], innovation[k], scaled[k], bound, terms)
                for k in parts
            ]
        )
    if depth > 1:
        scaled = scaled.repeat_interleave(depth, 1)
    if width <= members:
        seen = anomalies.bmm(observed.mT)
        basis = _with_gram(seen, observed.bmm(observed.mT), scaled)
        coefficients, constant = _divided_coefficients(bound, terms, seen.device)
        quotient, inverse = _sums(coefficients, basis, seen)
        root = anomalies.baddbmm(quotient.mul_(scaled), observed, beta=constant, alpha=0.5)
    else:
        basis = _with_products(anomalies, observed, scaled)
        root, inverse = _sums(_coefficients(bound, terms, weights.device), basis, anomalies)
        inverse = inverse.bmm(observed.mT)
    return root.add_(inverse.mul_(scaled).bmm(innovation[..., None]), alpha=bound / 4)


def weighted_grams(observed: Tensor, weights: Tensor) -> Tensor:
    """Return Sᵀ diag(ρ) S of each location, `(tiles, size, members, members)`."""
    members = observed.shape[-1]
    outer = (observed[..., None] * observed[..., None, :]).flatten(2)
    return weights.bmm(outer).view(*weights.shape[:2], members, members)


def _by_matrices(
    x: Tensor, observed: Tensor, innovation: Tensor, scaled: Tensor, bound: float, terms: int
) -> Tensor:
    """The transform from each location's own 2 T(A): cheapest where it sees many observations."""
    doubled = weighted_grams(observed, scaled).flatten(0, 1)
    doubled.diagonal(0, 1, 2).sub_(2)
    rows = x.reshape(len(doubled), -1, x.shape[-1])
    basis = _with_matrices(rows, doubled)
    root, inverse = _sums(_coefficients(bound, terms, x.device), basis, rows)
    projected = (scaled * innovation[:, None]).bmm(observed).view(len(rows), -1, 1)
    return root.add_(inverse.bmm(projected), alpha=bound / 4).view_as(x)


def _sums(table: Tensor, basis: Iterator[Tensor], like: Tensor) -> tuple[Tensor, Tensor]:
    """Sum two series, holding only as many terms at once as the memory budget allows."""
    parts = memory.pieces(table.shape[1], like.numel(), like.device)
    first, *others = (table,) if len(parts) == 1 else (table[:, part] for part in parts)

    def next_terms(block: Tensor) -> Tensor:
        return torch.stack(list(islice(basis, block.shape[1]))).flatten(1)

    both = first @ next_terms(first)
    for block in others:
        both.addmm_(block, next_terms(block))
    root, inverse = both.view(2, *like.shape)
    return root, inverse


def _with_gram(seen: Tensor, gram: Tensor, scaled: Tensor) -> Iterator[Tensor]:
    """S times the polynomials, from S x and S Sᵀ: cheapest where a tile sees few observations."""
    yield (older := seen)
    latest = seen.baddbmm(seen * scaled, gram, beta=-1, alpha=0.5)
    while True:
        yield latest
        older, latest = latest, older.add(latest, alpha=2).baddbmm_(latest * scaled, gram, beta=-1)


def _with_products(x: Tensor, observed: Tensor, scaled: Tensor) -> Iterator[Tensor]:
    across = observed.mT
    yield (older := x)
    latest = x.baddbmm(x.bmm(across).mul_(scaled), observed, beta=-1, alpha=0.5)
    while True:
        yield latest
        seen = latest.bmm(across).mul_(scaled)
        older, latest = latest, older.add(latest, alpha=2).baddbmm_(seen, observed, beta=-1)


def _with_matrices(x: Tensor, doubled: Tensor) -> Iterator[Tensor]:
    yield (older := x)
    latest = x.bmm(doubled).mul_(0.5)
    while True:
        yield latest
        older, latest = latest, older.baddbmm(latest, doubled, beta=-1)


def _rounded_up(bound: float) -> float:
    # A few fixed bounds let the coefficients be reused.
    return 2 ** (math.ceil(2 * math.log2(max(bound, 1e-3))) / 2)


def _series(bound: float, terms: int, power: float) -> np.ndarray:
    return np.polynomial.chebyshev.chebinterpolate(
        lambda t: (1 + bound * (t + 1) / 2) ** power, terms
    )


@lru_cache(maxsize=256)
def _coefficients(bound: float, terms: int, device: torch.device) -> Tensor:
    rows = _series(bound, terms, -0.5), _series(bound, terms, -1.0)
    return torch.from_numpy(np.stack(rows)).to(device)


@lru_cache(maxsize=256)
def _divided_coefficients(bound: float, terms: int, device: torch.device) -> tuple[Tensor, float]:
    """Write the root's series as c + (T + 1) q(T), since q(T) needs only S x. Return q and c."""
    root, inverse = _series(bound, terms, -0.5), _series(bound, terms, -1.0)
    quotient, remainder = map(np.asarray, np.polynomial.chebyshev.chebdiv(root, [1, 1]))
    rows = np.pad(quotient, (0, len(root) - len(quotient))), inverse
    return torch.from_numpy(np.stack(rows)).to(device), remainder[0]
