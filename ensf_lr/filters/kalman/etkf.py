"""The ensemble transform Kalman filter."""

from torch import Tensor

from ensf_lr.filters.base import Filter, Problem
from ensf_lr.filters.kalman.transform import random_rotation, transform, whitened_departures
from ensf_lr.runtime import checks, memory


class ETKF(Filter):
    """The ETKF (Bishop et al., 2001) with the symmetric square root.

    Args:
        rotate: Follow each analysis with a random rotation that keeps mean and covariance.
    """

    differentiable = True
    gaussian_only = True
    smoothable = True

    def __init__(self, *, rotate: bool = False) -> None:
        super().__init__()
        self.rotate = checks.flag("rotate", rotate)

    def analyse(self, problem: Problem) -> Tensor:
        analysis = self.update(problem)
        if not self.rotate:
            return analysis
        members = len(analysis)
        size = 4 * members**2 * analysis.element_size()
        memory.require(size, analysis.device, f"rotating {members:,} members", "turn rotate off")
        mean = analysis.mean(0)
        return mean.addmm(random_rotation(members, analysis, problem.generator), analysis - mean)

    def update(self, problem: Problem) -> Tensor:
        """Return the analysis before any rotation."""
        return global_update(problem.ensemble, *whitened_departures(problem))


def global_update(ensemble: Tensor, observed: Tensor, innovation: Tensor) -> Tensor:
    """Update every component with every observation."""
    members = ensemble.double()
    mean = members.mean(0)
    return (mean + transform((members - mean).T, observed, innovation).T).to(ensemble.dtype)
