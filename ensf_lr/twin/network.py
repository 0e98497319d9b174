"""A network made of a random share of the points."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ensf_lr.errors import InputError
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks
from ensf_lr.runtime.randomness import stream

_CPU = torch.device("cpu")


class RandomNetwork:
    """A random `share` of the horizontal points that `observe` sees, each with all its levels.

    Args:
        sample: A few states, to try the operator on.
        redraw: Choose other points in each cycle.
    """

    def __init__(
        self,
        model: nn.Module,
        observe: ObservationModel,
        sample: Tensor,
        *,
        share: float,
        redraw: bool,
        seed: int,
    ) -> None:
        share = checks.number("share", share, above=0, at_most=1)
        if not observe.footprint(sample).pointwise:
            raise InputError(
                "share needs an operator that applies one function to each component, which "
                f"{type(observe.operator).__name__} does not"
            )
        self.observe, self.redraw, self.seed = observe, checks.flag("redraw", redraw), seed
        self._components = observe.components(sample).cpu()
        horizontal = _horizontal_positions(model, sample.shape[1])[self._components.numpy()]
        points, point_of_row = np.unique(horizontal, axis=0, return_inverse=True)
        self._points, self._point_of_row = len(points), torch.from_numpy(point_of_row.ravel())
        self._chosen = max(1, round(share * len(points)))
        self._fixed = None if redraw else self._draw(0)

    def at(self, cycle: int) -> tuple[Tensor, ObservationModel]:
        """Return which outputs of `observe` this cycle has, and the model of those alone."""
        return self._fixed or self._draw(cycle)

    def _draw(self, cycle: int) -> tuple[Tensor, ObservationModel]:
        # On the CPU, so that a seed gives the same points on any device. Part 0 is the noise's.
        generator = stream(self.seed, "observations", _CPU, 1 + cycle)
        chosen = torch.randperm(self._points, generator=generator) < self._chosen
        rows = chosen[self._point_of_row].nonzero()[:, 0]
        return rows, _subset(self.observe, rows, self._components[rows])


def _horizontal_positions(model: nn.Module, dim: int) -> np.ndarray:
    """Return a row for each component, which is equal for those that lie above one another."""
    grid = getattr(model, "grid", None)
    coordinates = getattr(grid, "coordinates", None) or getattr(model, "coordinates", None)
    if getattr(coordinates, "sphere", False):
        columns = [0, 1]
    else:
        axes = getattr(coordinates, "axes", None) or ()
        columns = [column for column, axis in enumerate(axes) if axis in ("x", "y")]
    if coordinates is None or not columns:
        return np.arange(dim)[:, None]
    horizontal = coordinates.positions[:, columns]
    own_point = np.where(np.isnan(horizontal).any(1), 1 + np.arange(dim), 0)
    return np.column_stack([np.nan_to_num(horizontal), own_point])


def _subset(observe: ObservationModel, rows: Tensor, components: Tensor) -> ObservationModel:
    def of_rows(values: Any) -> Any:
        return values if values is None or values.ndim == 0 else values[rows.to(values.device)]

    covariance = observe.covariance
    subset = ObservationModel(
        observe.operator,
        components.to(observe.noise_std().device),
        of_rows(observe.std),
        covariance=None if covariance is None else of_rows(of_rows(covariance).T),
        positions=of_rows(observe.positions),
        period=of_rows(observe.period),
    )
    subset.noise = observe.noise
    return subset
