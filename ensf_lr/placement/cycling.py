"""A located table as the measurements of a cycled run, or as the network of a twin experiment."""

import dataclasses
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

from ensf_lr import formats
from ensf_lr.cycle.measurements import Measurement
from ensf_lr.errors import InputError
from ensf_lr.geometry.grid import Grid
from ensf_lr.geometry.vocabulary import DIRECT
from ensf_lr.placement.network import Placement
from ensf_lr.placement.states import grid_of
from ensf_lr.placement.status import Status, counted, note
from ensf_lr.placement.table import place
from ensf_lr.runtime.randomness import stream


def place_on_model(
    model: nn.Module, dim: int, path: Path, own_positions: bool, **options: Any
) -> Placement:
    """Place a table on the model's grid, and say which rows are skipped.

    Args:
        own_positions: Whether localization has positions other than the model's.
        options: Those of `place`.
    """
    # DART lays the state of a model that has no grid evenly around its circle.
    grid = grid_of(model) or Grid.regular("state", {"x": range(dim)}, period={"x": dim})
    try:
        placed = place(grid, path, **options)
    except InputError:
        if grid is not grid_of(model):
            _check_needs_no_grid(path, formats.read_located(path, **_reading(options)))
        raise
    if grid is not grid_of(model):
        _check_needs_no_grid(path, placed.rows)
    if not len(placed.compared):
        raise InputError(f"{path} has no observation that can be used: {counted(placed.status)}")
    if (placed.status != Status.USED).any():
        note(f"{path}: {counted(placed.status)}")
    if own_positions or not _shares_coordinates(model, grid):
        # Localization then goes by the components that an observation reads.
        placed.with_positions = False
    return placed


def _reading(options: dict[str, Any]) -> dict[str, Any]:
    return {key: options[key] for key in ("variable", "dayfirst", "decimal", "encoding")}


def _check_needs_no_grid(path: Path, rows: pd.DataFrame) -> None:
    on_circle = rows.attrs.get("place") == "circle"
    if not on_circle and (rows["variable"] != DIRECT).any():
        raise InputError(f"{path}: its observations have positions, but the model has no grid")


def _shares_coordinates(model: nn.Module, grid: Grid) -> bool:
    """Whether the model measures its distances along the grid's own axes."""
    if (own := getattr(model, "coordinates", None)) is None or not grid.axes:
        return bool(grid.axes) and grid is grid_of(model)
    # A model with a history repeats the grid.
    return np.array_equal(own.positions[: grid.size], grid.coordinates.positions, equal_nan=True)


@dataclasses.dataclass
class LocatedMeasurements:
    """The `Measurements` of a placed table, with the `(times, state)` truth if there is one."""

    placed: Placement
    truth: np.ndarray | None

    @property
    def times(self) -> list[float]:
        return self.placed.times

    def check(self, observe: Any, size: Any, dim: int) -> None:
        """The table was placed on this model's state when it was read."""

    def starting_at(self, cycle: int) -> Iterator[Measurement]:
        for number, found in enumerate(self.placed.starting_at(cycle), cycle):
            truth = None if self.truth is None else torch.from_numpy(self.truth[number])
            yield found._replace(truth=truth)


def simulated(
    placed: Placement, truths: Iterable[Any], cycle: int, seed: int, dtype: torch.dtype
) -> Iterator[Measurement]:
    """Observe true states, one for each time from `cycle` on, with a network that has no values."""
    # All at once and on the CPU: the same after a resumption, and on every rank.
    std = torch.from_numpy(placed.std)
    errors = placed.first_model().noise.sample(std, stream(seed, "observations", std.device)) * std
    for truth, found in zip(truths, placed.starting_at(cycle), strict=False):
        if found.observe is not None and truth is not None:
            exact = found.observe.predict(truth.to(dtype)[None])[0].detach().cpu().double()
            found = found._replace(y=exact + errors[found.row], true_y=exact)
        yield found._replace(truth=truth)
