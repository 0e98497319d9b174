"""Tabulating prior × likelihood for a batch of scalars, on a grid that finds the mass."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_NEW_NODES = 64
_FEWEST_ROUNDS, _MOST_ROUNDS = 2, 16
_LARGEST_SHARE = 1 / 28  # about 0.15 standard deviations at the peak of a Gaussian
_NO_DENSITY = -1e300  # finite, so that differences of log densities are too


class Samples(NamedTuple):
    """A likelihood at `(batch, nodes)` points.

    Attributes:
        residual: y − H in units of the noise. Where it changes sign, the likelihood peaks.
        log_peak: The height of such a peak. None if that is 0 everywhere.
    """

    residual: Tensor
    log_likelihood: Tensor
    log_peak: Tensor | None

    @classmethod
    def of(cls, residual: Tensor, log_density: Tensor, log_peak: Tensor | None) -> "Samples":
        """Return the samples, with a likelihood of zero outside the operator's domain."""
        value = log_density if log_peak is None else log_density + log_peak
        return cls(residual, value.nan_to_num_(_NO_DENSITY, 0.0, _NO_DENSITY), log_peak)


class Table(NamedTuple):
    """`(batch, nodes)` tensors, with the nodes in increasing order."""

    nodes: Tensor
    log_likelihood: Tensor


@cache
def first_grid(device: torch.device) -> Tensor:
    """Return standardised nodes that are even out to 6, and then reach 10⁹."""
    tail = 6 * (1e9 / 6) ** np.linspace(0, 1, 17)[1:] ** 2.2
    return torch.from_numpy(np.concatenate([-tail[::-1], np.linspace(-6, 6, 96), tail])).to(device)


def tabulate(
    log_prior: Callable[[Tensor], Tensor], likelihood: Callable[[Tensor], Samples], like: Tensor
) -> Table:
    """Add nodes to a grid for each row of `like`, until no cell holds much of the posterior.

    Args:
        log_prior, likelihood: Functions of `(batch, nodes)` standardised points.
    """
    nodes = first_grid(like.device).expand(len(like), -1)
    comb = (torch.arange(_NEW_NODES, dtype=nodes.dtype, device=nodes.device) + 0.5) / _NEW_NODES
    samples = likelihood(nodes)
    for done in range(1, _MOST_ROUNDS):
        widths = nodes.diff()
        shares = _shares(widths, log_prior(nodes), samples)
        unfinished = None
        if done >= _FEWEST_ROUNDS:
            unfinished = shares.amax(1, keepdim=True) > _LARGEST_SHARE
            if not unfinished.any():
                break
        cells, within = _locate(shares, comb.expand(len(nodes), -1))
        added = torch.addcmul(nodes.gather(1, cells), within, widths.gather(1, cells))
        if unfinished is not None:  # The others repeat a node, so no row depends on its batch.
            added = added.where(unfinished, nodes[:, -1:])
        nodes, order = torch.cat([nodes, added], 1).sort()
        samples = Samples._make(
            None if old is None else torch.cat([old, new], 1).gather(1, order)  # type: ignore[list-item]
            for old, new in zip(samples, likelihood(added), strict=True)
        )
    return Table(nodes, samples.log_likelihood)


def quantiles(nodes: Tensor, log_density: Tensor, levels: Tensor) -> Tensor:
    """Invert the CDF of a density whose logarithm is linear between nodes."""
    widths, rise = nodes.diff(), log_density.diff()
    steepness = rise.abs().clamp(min=1e-12)
    drop = torch.expm1(-steepness)
    top = torch.maximum(log_density[:, 1:], log_density[:, :-1])
    masses = (top - top.amax(1, keepdim=True)).exp() * widths * (drop / -steepness)
    cells, within = _locate(masses / masses.sum(1, keepdim=True), levels)
    # Measured from the cell's higher end, where the formula cannot overflow.
    rising = rise.gather(1, cells) > 0
    from_top = torch.where(rising, 1 - within, within) * drop.gather(1, cells)
    distance = (torch.log1p(from_top) / -steepness.gather(1, cells)).clamp(max=1)
    fraction = torch.where(rising, 1 - distance, distance)
    return torch.addcmul(nodes.gather(1, cells), fraction, widths.gather(1, cells))


def _shares(widths: Tensor, log_prior: Tensor, samples: Samples) -> Tensor:
    """Return each cell's claim on new nodes: its width times the cube root of its peak density."""
    log_density = log_prior + samples.log_likelihood
    peak = torch.maximum(log_density[:, 1:], log_density[:, :-1])
    # Where the residual changes sign the likelihood peaks, however narrowly, inside the cell.
    left, right = samples.residual[:, :-1], samples.residual[:, 1:]
    top = log_prior if samples.log_peak is None else log_prior + samples.log_peak
    at_root = torch.lerp(top[:, :-1], top[:, 1:], left / (left - right))
    peak = torch.where(left * right < 0, torch.fmax(peak, at_root), peak)
    return widths.log().add(peak, alpha=1 / 3).softmax(1)


def _locate(shares: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
    """Return the cell in which each cumulative level falls, and how far into its share."""
    cumulative = shares.cumsum(1)
    levels = levels * cumulative[:, -1:]
    cells = torch.searchsorted(cumulative, levels).clamp(max=shares.shape[1] - 1)
    beyond = (cumulative.gather(1, cells) - levels) / shares.gather(1, cells)
    return cells, (1 - beyond).nan_to_num(0.5).clamp(0, 1)
