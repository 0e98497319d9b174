"""Distance-based localization."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ensf_lr.errors import InputError
from ensf_lr.filters.localization.tapers import TAPERS
from ensf_lr.geometry.coordinates import Coordinates
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks

T = TypeVar("T")


class Localization:
    """Weights that fall with distance. Whatever has no position gets weight 1 with everything.

    Args:
        coordinates: Where the state components lie, such as `model.coordinates`.
        half_width: c. Every taper is zero beyond a distance of 2c.
        taper: "gaspari_cohn", "gaussian", "wendland", "triangular" or "boxcar".
    """

    def __init__(
        self, coordinates: Coordinates | None, half_width: float, taper: str = "gaspari_cohn"
    ) -> None:
        if not isinstance(coordinates, Coordinates):
            raise InputError(
                "localization needs coordinates: Coordinates(positions, period), from you or from "
                f"the model; got {coordinates!r:.60}"
            )
        self.coordinates = coordinates
        self.half_width = checks.number("half_width", half_width, above=0)
        self.taper = checks.choice("taper", taper, TAPERS)

    @property
    def reach(self) -> float:
        """The distance beyond which the weight is zero."""
        return self.half_width * (1 if self.taper == "boxcar" else 2)

    def weights(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Return the taper between positions that broadcast."""
        distance = np.nan_to_num(self.coordinates.distance(start, end), nan=0.0)
        return TAPERS[self.taper](distance / self.half_width)

    def dense(self, rows: np.ndarray, columns: np.ndarray, ensemble: Tensor) -> Tensor:
        """Return the taper between every pair of positions, on the ensemble's device."""
        return torch.from_numpy(self.weights(rows[:, None], columns)).to(ensemble.device)

    def state_positions(self, ensemble: Tensor) -> np.ndarray:
        if len(self.coordinates) != ensemble.shape[1]:
            raise InputError(
                f"localization has coordinates for {len(self.coordinates)} components, but the "
                f"state has {ensemble.shape[1]}"
            )
        return self.coordinates.positions

    def observation_positions(self, observe: ObservationModel, ensemble: Tensor) -> np.ndarray:
        """Return the stated positions, or else the centre of what each observation reads."""
        inputs = self.state_positions(ensemble)[observe.components(ensemble).cpu().numpy()]
        reads = observe.footprint(ensemble).reads
        shape = (reads.shape[0], inputs.shape[1])
        if observe.positions is not None:
            stated = Coordinates(observe.positions).positions
            if stated.shape != shape:
                raise InputError(f"positions must have shape {shape}, got {stated.shape}")
            return self.coordinates.wrap(stated)
        rows, columns = reads.nonzero()
        placed = ~np.isnan(inputs[columns, 0])
        rows, points = rows[placed], inputs[columns[placed]]
        anchors, offsets = np.full(shape, np.nan), np.zeros(shape)
        anchors[rows] = points
        # Offsets from one of the components, so that the centre is right across a periodic edge.
        np.add.at(offsets, rows, self.coordinates.offset(anchors[rows], points))
        counts = np.bincount(rows, minlength=shape[0]).clip(1)[:, None]
        centres = self.coordinates.wrap(anchors + offsets / counts)
        # An observation that reads further than the taper reaches, such as a global mean, has no
        # meaningful centre.
        centres[rows[self.coordinates.distance(centres[rows], points) >= self.reach]] = np.nan
        return centres


def checked_localization(localization: Any) -> Localization | None:
    if localization is not None and not isinstance(localization, Localization):
        raise InputError(
            "localization must be Localization(coordinates, half_width) or None, "
            f"got {localization!r:.60}"
        )
    return localization


class PlanCache:
    """Keeps a filter's index tables for as long as the observation network stays the same."""

    def __init__(self) -> None:
        self._key: Any = None
        self._plan: Any = None

    def get(
        self,
        localization: Localization | None,
        observe: ObservationModel,
        ensemble: Tensor,
        build: Callable[[], T],
    ) -> T:
        settings = None if localization is None else tuple(vars(localization).values())
        key = (settings, observe.footprint(ensemble), ensemble.dtype, ensemble.device)
        if key != self._key:
            self._key = self._plan = None  # Free the old tables before building new ones.
            with torch.inference_mode(False):
                self._plan = build()
            self._key = key
        return self._plan
