"""The ensemble transform Kalman filter."""

from torch import Tensor

from ensf_lr.filters.base import Filter, Problem, Tile, Update
from ensf_lr.filters.kalman.transform import random_rotation, transform, whitened_departures
from ensf_lr.runtime import checks, memory


class ETKF(Filter):
    """The ensemble transform Kalman filter, with the symmetric square root.

    Let S be the anomalies of H(x) and δ the innovation, both over √(R (N − 1)). With A = I + SᵀS,
    the forecast's mean m and anomalies X give the analysis

        m + X (A^(−1/2) + A⁻¹ Sᵀ δ 1ᵀ)

    It is due to Bishop et al. (2001); this is the form of Hunt et al. (2007),
    https://arxiv.org/abs/physics/0511236.

    Args:
        rotate: Follow each analysis with a random rotation that keeps mean and covariance.
    """

    tileable = True
    differentiable = True
    gaussian_only = True
    smoothable = True

    def __init__(self, *, rotate: bool = False) -> None:
        super().__init__()
        self.rotate = checks.flag("rotate", rotate)

    def prepare(self, problem: Problem) -> Update:
        transformed, ensemble = self._transform(problem), problem.ensemble
        if not self.rotate:
            return transformed
        members = len(ensemble)
        size = 4 * members**2 * ensemble.element_size()
        memory.require(size, ensemble.device, f"rotating {members:,} members", "turn rotate off")
        rotation = random_rotation(members, ensemble, problem.generator)

        def rotated(tile: Tile) -> Tensor:
            mean = (analysis := transformed(tile)).mean(0)
            return mean.addmm(rotation, analysis - mean)

        return rotated

    def update(self, problem: Problem) -> Tensor:
        """Return the analysis before any rotation."""
        return self._transform(problem)(problem.tile)

    def _transform(self, problem: Problem) -> Update:
        departures = whitened_departures(problem)
        return lambda tile: global_update(tile.ensemble, *departures)


def global_update(ensemble: Tensor, observed: Tensor, innovation: Tensor) -> Tensor:
    """Update every component with every observation."""
    members = ensemble.double()
    mean = members.mean(0)
    return (mean + transform((members - mean).T, observed, innovation).T).to(ensemble.dtype)
