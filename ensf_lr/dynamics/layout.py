"""Between the flat state of a filter and the arrays that a network takes."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ensf_lr.errors import InputError
from ensf_lr.geometry.grid import Grid
from ensf_lr.runtime import checks


class Layout(nn.Module):
    """How a network wants its input and gives its output. `from_torch` explains the arguments.

    Attributes:
        shape: That of one member at one time, or None for a flat state of any size.
        size: The number of components at one time, without masked cells, if it is known.
        cells: Each component's flat index in `shape`, or None if no cell is masked.
    """

    cells: Tensor | None

    def __init__(self, shape: Any, grid: Any, history: int | None, dim: int | None) -> None:
        super().__init__()
        self.history = None if history is None else checks.integer("history", history)
        self.shape = None if shape is None else _checked_shape(shape)
        if grid is not None and not isinstance(grid, Grid):
            raise InputError(f"grid must be a Grid, such as Grid(dataset); got {grid!r:.60}")
        self.grid = grid
        self.size, cells = dim if self.shape is None else math.prod(self.shape), None
        if self.grid is not None:
            own, cells = _stacked_fields(self.grid)
            if self.shape is not None and math.prod(self.shape) != math.prod(own):
                raise InputError(
                    f"shape {self.shape} has {math.prod(self.shape):,} cells, but the grid has "
                    f"{math.prod(own):,}, in the shape {own}"
                )
            self.shape, self.size = self.shape or own, self.grid.size
        if dim not in (None, self.size):
            raise InputError(f"dim is {dim}, but the shape or grid has {self.size} components")
        self.register_buffer("cells", cells, persistent=False)

    def to_input(self, state: Tensor) -> Tensor:
        """Turn `(batch, history × size)` into `(batch, [history,] *shape)`, with 0 where masked."""
        if self.history is not None:
            state = state.unflatten(1, (self.history, -1))
        if self.shape is None:
            return state
        if self.cells is not None:
            filled = state.new_zeros(*state.shape[:-1], math.prod(self.shape))
            state = filled.index_copy_(-1, self.cells.to(state.device), state)
        return state.unflatten(-1, self.shape)

    def output_shape(self, state: Tensor) -> tuple[int, ...]:
        return len(state), *(self.shape or [state.shape[1] // (self.history or 1)])

    def to_state(self, output: Tensor) -> Tensor:
        """Turn `(batch, *shape)` into `(batch, size)`."""
        flat = output.flatten(1)
        return flat if self.cells is None else flat.index_select(1, self.cells.to(flat.device))


def _checked_shape(shape: Any) -> tuple[int, ...]:
    sizes = list(shape) if np.iterable(shape) and not isinstance(shape, str) else [shape]
    if not sizes:
        raise InputError("shape must have at least one size, as in (channels, height, width)")
    return tuple(checks.integer("shape", size) for size in sizes)


def _stacked_fields(grid: Grid) -> tuple[tuple[int, ...], Tensor | None]:
    """Return the shape of all variables as channels, and the indices of the open cells in it."""
    fields = list(grid.layout().values())
    shared = [*zip(fields[0]["dims"], fields[0]["shape"], strict=True)]
    for field in fields:
        own = [*zip(field["dims"], field["shape"], strict=True)]
        while shared and own[-len(shared) :] != shared:
            del shared[0]
    starts = np.cumsum([0, *(math.prod(field["shape"]) for field in fields)])
    shape, total = tuple(size for _, size in shared), int(starts[-1])
    if len(fields) > 1 or not shape:
        shape = total // math.prod(shape), *shape
    if total == grid.size:
        return shape, None
    cells = [start + field["cells"] for start, field in zip(starts, fields, strict=False)]
    return shape, torch.from_numpy(np.concatenate(cells))
