"""Where the components of a state lie."""

from typing import Any

import numpy as np

from ensf_lr.errors import InputError
from ensf_lr.runtime import checks


class Coordinates:
    """Positions of state components in 1 to 3 dimensions.

    Args:
        positions: Shape `(state,)` or `(state, dimensions)`. A row of NaN marks a component that
            has no position, such as a parameter.
        period: The length of the domain: one number, or one per dimension with None where that
            dimension is not periodic.

    >>> Coordinates(range(40), period=40).distance([[1.0]], [[39.0]]).tolist()
    [2.0]
    """

    def __init__(self, positions: Any, period: Any = None) -> None:
        points = checks.tensor("positions", positions).detach().cpu().double().numpy()
        points = points[:, None] if points.ndim == 1 else points
        if points.ndim != 2 or not 1 <= points.shape[1] <= 3 or len(points) == 0:
            raise InputError(
                f"positions must have shape (state,) or (state, 1 to 3), got {points.shape}"
            )
        self.placed = np.isfinite(points).all(1)
        if not (self.placed | np.isnan(points).all(1)).all():
            raise InputError("positions must be finite, or NaN in every dimension of a component")
        periods = list(period) if np.ndim(period) else [period] * points.shape[1]
        if len(periods) != points.shape[1]:
            raise InputError(f"period has {len(periods)} entries for {points.shape[1]} dimensions")
        self.period = [None if p is None else checks.number("period", p, above=0) for p in periods]
        self.positions = self.wrap(points)

    def __len__(self) -> int:
        return len(self.positions)

    def wrap(self, points: np.ndarray) -> np.ndarray:
        """Return `(·, dimensions)` points with periodic dimensions folded into [0, period)."""
        points = points.copy()
        for axis, period in enumerate(self.period):
            if period is not None:
                # Twice, because a tiny negative number folds onto the period itself.
                points[:, axis] = points[:, axis] % period % period
        return points

    def offset(self, start: Any, end: Any) -> np.ndarray:
        """Return the shortest vectors from `start` to `end`, which broadcast."""
        offsets = np.subtract(end, start)
        for axis, period in enumerate(self.period):
            if period is not None:
                offsets[..., axis] -= period * np.round(offsets[..., axis] / period)
        return offsets

    def distance(self, start: Any, end: Any) -> np.ndarray:
        return np.linalg.norm(self.offset(start, end), axis=-1)

    def extended(self, count: int) -> "Coordinates":
        """Return these coordinates followed by `count` components without a position."""
        nowhere = np.full((count, self.positions.shape[1]), np.nan)
        return Coordinates(np.vstack([self.positions, nowhere]), self.period)
