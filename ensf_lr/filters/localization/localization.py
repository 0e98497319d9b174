"""Distance-based localization."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ensf_lr.errors import InputError
from ensf_lr.filters.localization.spatial_index import SpatialIndex
from ensf_lr.filters.localization.tapers import TAPERS
from ensf_lr.geometry.coordinates import Coordinates
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks


class Localization:
    """Weights that fall with distance. Whatever has no position gets weight 1 with everything.

    Args:
        coordinates: Where the state components lie, such as `model.coordinates`.
        half_width: c. Every taper is zero beyond a distance of 2c. One number covers all axes of a
            box, and on the sphere the horizontal alone, in km. A mapping such as
            `{"horizontal": 500, "depth": 50}` gives each direction its own, and the taper is then
            taken at √Σ (distance / c)². A direction that is left out or None is not localized.
        taper: "gaspari_cohn", "gaussian", "wendland", "triangular" or "boxcar".
    """

    def __init__(
        self,
        coordinates: Coordinates | None,
        half_width: float | Mapping[str, float | None],
        taper: str = "gaspari_cohn",
    ) -> None:
        if not isinstance(coordinates, Coordinates):
            raise InputError(
                "localization needs coordinates: Coordinates(positions, period), from you or from "
                f"the model; got {coordinates!r:.60}"
            )
        self.coordinates = coordinates
        self.half_width: Any = (
            dict(half_width)
            if isinstance(half_width, Mapping)
            else checks.number("half_width", half_width, above=0)
        )
        self.taper = checks.choice("taper", taper, TAPERS)
        self._half_widths()
        self._spatial_index: SpatialIndex | None = None

    def spatial_index(self) -> SpatialIndex:
        """Return the state's spatial index: the same object until anything here is changed."""
        settings = self.coordinates, self._half_widths(), checks.choice("taper", self.taper, TAPERS)
        if self._spatial_index is None or not self._spatial_index.made_from(*settings):
            self._spatial_index = SpatialIndex(*settings)
        return self._spatial_index

    def weights(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Return the taper between positions that broadcast."""
        around = self.spatial_index()
        return around.between(around.metric.embed(start), around.metric.embed(end))

    def dense(self, rows: np.ndarray, columns: np.ndarray, ensemble: Tensor) -> Tensor:
        """Return the taper between every pair of positions, on the ensemble's device."""
        return torch.from_numpy(self.weights(rows[:, None], columns)).to(ensemble.device)

    def state_positions(self, ensemble: Tensor) -> np.ndarray:
        """Return the components' positions, checked to be as many as the ensemble's columns."""
        if len(self.coordinates) != ensemble.shape[1]:
            raise InputError(
                f"localization has coordinates for {len(self.coordinates)} components, but the "
                f"state has {ensemble.shape[1]}"
            )
        return self.coordinates.positions

    def observation_positions(self, observe: ObservationModel, ensemble: Tensor) -> np.ndarray:
        """Return the stated positions, or else the centre of what each observation reads.

        An observation that reads further than the taper reaches, such as a global mean, gets NaN.
        """
        coordinates = self.coordinates
        inputs = self.state_positions(ensemble)[observe.components(ensemble).cpu().numpy()]
        reads = observe.footprint(ensemble).reads
        shape = reads.shape[0], inputs.shape[1]
        if observe.positions is not None:
            if (stated := coordinates.checked(observe.positions)).shape != shape:
                raise InputError(f"positions must have shape {shape}, got {stated.shape}")
            return stated
        rows, columns = reads.nonzero()
        placed = ~np.isnan(inputs[columns]).all(1)
        rows, points = rows[placed], inputs[columns[placed]]
        anchors, offsets = np.full(shape, np.nan), np.zeros(shape)
        anchors[rows] = points
        # Offsets from one of the components, so that the centre is right across a periodic edge.
        np.add.at(offsets, rows, np.nan_to_num(coordinates.offset(anchors[rows], points)))
        counts = np.bincount(rows, minlength=shape[0]).clip(1)[:, None]
        centres = coordinates.wrap(anchors + offsets / counts)
        centres[rows[coordinates.distance(centres[rows], points) >= self.reach]] = np.nan
        return centres

    def _half_widths(self) -> dict[int, float]:
        """Return the half-width of each dimension that is localized."""
        coordinates = self.coordinates
        if not isinstance(self.half_width, Mapping):
            width = checks.number("half_width", self.half_width, above=0)
            return dict.fromkeys(range(2 if coordinates.sphere else len(coordinates.axes)), width)
        directions = coordinates.directions
        widths: dict[int, float] = {}
        for name, width in self.half_width.items():
            axes = directions[checks.choice("a direction of half_width", name, directions)]
            if width is None:
                continue
            if twice := widths.keys() & axes:
                raise InputError(f"half_width is given twice along {coordinates.axes[min(twice)]}")
            widths |= dict.fromkeys(axes, checks.number(f"half_width.{name}", width, above=0))
        if not widths:
            raise InputError(f"half_width needs a number for one of {', '.join(directions)}")
        return widths

    @property
    def reach(self) -> float:
        """The distance beyond which the weight is zero, along the first localized direction."""
        return self.spatial_index().radius


def checked_localization(localization: Any) -> Localization | None:
    if localization is not None and not isinstance(localization, Localization):
        raise InputError(
            "localization must be Localization(coordinates, half_width) or None, "
            f"got {localization!r:.60}"
        )
    return localization
