"""Distance-based localization."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ensf_lr.errors import InputError
from ensf_lr.filters.localization.spatial_index import Locations, SpatialIndex
from ensf_lr.filters.localization.tapers import TAPERS
from ensf_lr.geometry.coordinates import Coordinates
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks

UNLIMITED = 1e30  # A half-width under which every weight is 1.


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
        coordinates.half_widths(self.half_width)
        self._spatial_index: SpatialIndex | None = None
        self._made_from: tuple[Any, Any] = None, None

    @classmethod
    def by_type(cls, coordinates: Coordinates, taper: str = "gaspari_cohn") -> "Localization":
        """Return one without a half-width, for a network whose types of observation have their own.

        A type that has none reaches every component that it may update.
        """
        localization = cls(coordinates, UNLIMITED, taper)
        localization.half_width = None
        return localization

    def spatial_index(self) -> SpatialIndex:
        """Return the state's spatial index: the same object until anything here is changed."""
        coordinates, taper = self.coordinates, checks.choice("taper", self.taper, TAPERS)
        half_widths = coordinates.half_widths(self.half_width or UNLIMITED)
        cache_key = coordinates, tuple(coordinates.period), coordinates.sphere, half_widths, taper
        (made_with, layout), index = self._made_from, self._spatial_index
        if index is None or cache_key != made_with or not _unmoved(coordinates, layout):
            # A grid gives the same stacks each time; plain positions may be changed in place.
            stacks = coordinates.stacks
            layout = stacks if stacks is coordinates.stacks else np.array(coordinates.positions)
            index = SpatialIndex(Locations.of_state(coordinates), half_widths, taper)
            self._spatial_index, self._made_from = index, (cache_key, layout)
        return index

    surroundings = spatial_index  # its name in earlier releases

    def weights(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Return the taper between positions that broadcast."""
        around = self.spatial_index()
        return around.between(around.metric.embed(start), around.metric.embed(end))

    def dense(self, rows: np.ndarray, columns: np.ndarray, ensemble: Tensor) -> Tensor:
        """Return the taper between every pair of positions, on the ensemble's device."""
        return torch.from_numpy(self.weights(rows[:, None], columns)).to(ensemble.device)

    def state_positions(self, ensemble: Tensor) -> np.ndarray:
        """Return the components' positions, checked to be as many as the ensemble's columns."""
        check_size(self, ensemble.shape[1])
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

    @property
    def reach(self) -> float:
        """The distance beyond which the weight is zero, along the first localized direction."""
        return self.spatial_index().radius


def check_size(localization: Localization, dim: int) -> None:
    if len(localization.coordinates) != dim:
        raise InputError(
            f"localization has coordinates for {len(localization.coordinates)} components, but the "
            f"state has {dim}"
        )


def _unmoved(coordinates: Coordinates, layout: Any) -> bool:
    if not isinstance(layout, np.ndarray):
        return coordinates.stacks is layout
    now = np.asarray(coordinates.positions, dtype=layout.dtype)
    return now.shape == layout.shape and now.tobytes() == layout.tobytes()


def checked_localization(localization: Any) -> Localization | None:
    if localization is not None and not isinstance(localization, Localization):
        raise InputError(
            "localization must be Localization(coordinates, half_width) or None, "
            f"got {localization!r:.60}"
        )
    return localization
