"""The components that a score filter samples, and the operator as a function of them."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ensf_lr.runtime.boundary import call_operator


class Inputs(NamedTuple):
    """The distinct components among an observation model's `indices`.

    Attributes:
        sampled: Those that the SDE runs on.
        expand: Where each of `indices` is among them, or None if none repeats.
        read: Where among them are those that a present observation reads, or None for all.
        observed: These components.
        listed: The same, on the host.
    """

    sampled: Tensor
    expand: Tensor | None
    read: Tensor | None
    observed: Tensor
    listed: np.ndarray


def distinct_inputs(indices: Tensor, read: np.ndarray) -> Inputs:
    """Merge repeated `indices`, of which `read` marks those that a present observation reads."""
    listed, expand = indices.cpu().numpy().copy(), None
    if (np.diff(listed) <= 0).any():
        distinct, inverse = np.unique(listed, return_inverse=True)
        if len(distinct) < len(listed):
            listed, expand = distinct, torch.from_numpy(inverse).to(indices.device)
            read = np.bincount(inverse, read) > 0
    sampled = torch.from_numpy(listed).to(indices.device)
    if read.all():
        return Inputs(sampled, expand, None, sampled, listed)
    chosen = torch.from_numpy(np.flatnonzero(read)).to(indices.device)
    return Inputs(sampled, expand, chosen, sampled[chosen], listed[read])


class OfSampled(nn.Module):
    """H as a function of the sampled components' departures from `centre`."""

    centre: Tensor | None
    expand: Tensor | None

    def __init__(self, operator: nn.Module, centre: Tensor | None, expand: Tensor | None) -> None:
        super().__init__()
        self.operator = operator
        self.register_buffer("centre", centre)
        self.register_buffer("expand", expand)

    def forward(self, z: Tensor) -> Tensor:
        x = z if self.centre is None else z + self.centre
        return call_operator(self.operator, x if self.expand is None else x[..., self.expand])
