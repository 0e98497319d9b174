"""Distrusting weak correlations where the ensemble has not yet found the truth."""

from typing import NamedTuple

import torch
from torch import Tensor


class Shrinkage(NamedTuple):
    """Multiplies a slope by r² / (r² + κ q (1 − r²)² / N).

    r is the sample correlation, and (1 − r²)² / N its sampling variance. q is the component's
    spread over its climatological one, at most 1: a narrow ensemble evolves almost linearly, so
    even its weak correlations are real.

    Attributes:
        noise: κ / N.
        climate: Each component's climatological spread.
    """

    noise: float
    climate: Tensor

    def factors(self, covariances: Tensor, spreads: Tensor, reach: Tensor | None) -> Tensor:
        """Take `(batch, width, 1)` covariances with a scalar of variance 1, and the spreads."""
        climate = (self.climate if reach is None else self.climate[reach])[..., None]
        signal = (covariances / spreads).square().clamp(max=1)
        noise = self.noise * (spreads / climate).clamp(max=1) * (1 - signal).square()
        return torch.where(signal > 0, signal / (signal + noise), 0.0)
