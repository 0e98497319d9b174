"""Stored states that a filter draws on: a climatology, or errors of the model."""

from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ensf_lr.errors import InputError
from ensf_lr.filters.base import Tile
from ensf_lr.runtime import checks


class Samples(nn.Module):
    """`(samples, state)` values, in memory or on disk.

    Args:
        name: The argument that gave them, for messages.
        values: An array, or an object with a `shape` that reads `[..., columns]` from disk.

    Attributes:
        parts: The sizes of the leading parts of the state that the samples may cover in place of
            the whole, such as its newest time level. A run sets them, with `allow_parts`.
    """

    values: Tensor | None

    def __init__(self, name: str, values: Any) -> None:
        super().__init__()
        on_disk = hasattr(values, "shape") and not hasattr(values, "__array__")
        self.name = name
        self._on_disk: Any = values if on_disk else None
        held = None if on_disk else checks.tensor(name, values).detach().clone()
        self.register_buffer("values", held, persistent=False)
        shape = tuple((values if held is None else held).shape)
        if len(shape) != 2 or shape[0] < 2:
            raise InputError(f"{name} must be (samples, state) with 2 or more, got {shape}")
        if held is not None and not checks.all_finite(held):
            raise InputError(f"{name} must be finite")
        self.count, self.size = shape
        self.parts: Collection[int] = ()

    def check(self, ensemble: Tensor) -> None:
        if self.size != ensemble.shape[1] and self.size not in self.parts:
            raise InputError(
                f"{self.name} has {self.size} components, but the state has {ensemble.shape[1]}"
            )

    def of(self, tile: Tile) -> Tensor:
        """Return the samples in the columns of a tile, with 0 in those that they do not cover."""
        like, columns = tile.ensemble, tile.columns
        if self.values is None:
            columns = np.arange(tile.forecast.shape[1]) if columns is None else columns
            part = self._on_disk[..., columns[columns < self.size]]
        elif columns is None:
            part = self.values
        else:
            part = self.values[
                :, torch.from_numpy(columns[columns < self.size]).to(self.values.device)
            ]
        return nn.functional.pad(part.to(like), (0, like.shape[1] - part.shape[1]))


def allow_parts(filter: nn.Module, *sizes: int) -> None:
    """Let a filter's samples cover only the first `size` components, for any of `sizes`."""
    for module in filter.modules():
        if isinstance(module, Samples):
            module.parts = sizes
