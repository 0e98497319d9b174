"""The random increments of the reverse SDE, a block of steps at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

BLOCK = 10
_BLOCKS_PER_WORD = 3


class Block(NamedTuple):
    """Consecutive steps, and the noise of each.

    Attributes:
        rows: The coefficients of each step.
        draws: Normal draws for a single step, or else random words: one bit is one sign.
        bits: The bit of each step.
        idle: The number of leading steps that change nothing, and only fill the block.
    """

    rows: Tensor
    draws: Tensor
    bits: Tensor | None = None
    idle: int = 0

    def noise(self, step: int) -> Tensor:
        if self.bits is None:
            return self.draws
        return torch.where(self.draws & self.bits[step] != 0, 1.0, -1.0).to(self.rows.dtype)


def blocks(
    table: Tensor, binary: int, z: Tensor, generator: torch.Generator | None
) -> Iterator[Block]:
    """Yield the steps of `table`: `binary` of them with increments of ±1, and then normal ones."""
    if binary:
        idle = -binary % BLOCK
        filler = table.new_zeros(idle, table.shape[1])
        filler[:, 0] = 1  # z ← z
        padded = torch.cat([filler, table[:binary]])
        exponents = torch.arange(BLOCK * _BLOCKS_PER_WORD, dtype=torch.int32, device=z.device)
        bits = (2**exponents).split(BLOCK)
        # Drawing 64 bits costs little more than drawing 32.
        draws = z.new_empty(-(-z.numel() // 2), dtype=torch.int64)
        words = _laid_out(draws.view(torch.int32)[: z.numel()], z)
        for number, rows in enumerate(padded.split(BLOCK)):
            if number % _BLOCKS_PER_WORD == 0:
                draws.random_(-(2**63), None, generator=generator)
            yield Block(rows, words, bits[number % _BLOCKS_PER_WORD], 0 if number else idle)
    for row in table[binary:]:
        yield Block(row[None], _laid_out(z.new_empty(z.numel()).normal_(generator=generator), z))


def _laid_out(values: Tensor, z: Tensor) -> Tensor:
    """Give a vector the shape of `z` and the layout of `long_axis_last`."""
    members, size = z.shape
    return values.view(size, members).T if members > size else values.view(members, size)
