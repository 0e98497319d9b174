"""The posterior of standardised scalars: in closed form where there is one, else as a table."""

import torch
from torch import Tensor

from ensf_lr.filters.serial.guard import Guard
from ensf_lr.filters.serial.priors import GaussianPrior, KernelPrior
from ensf_lr.filters.serial.scalars import Scalars
from ensf_lr.filters.serial.table import Table, quantiles, tabulate
from ensf_lr.observations.noise import Noise

_EXTREME_LEVEL = 1e-14  # Closer to 1, a float64 CDF has no digits left.
# A slope from a step this long is not lost in the rounding of a large mean.
_LONG_STEP = 1024.0


class LinearLikelihood:
    """Gaussian noise on a residual r − a u, for which the quantile map is the Kalman update."""

    def __init__(self, scalars: Scalars) -> None:
        points = torch.arange(2, dtype=torch.float64, device=scalars.std.device) * _LONG_STEP
        self.misfit, far = scalars.residual(points).split(1, 1)
        self.slope = (self.misfit - far) / _LONG_STEP

    def widening(self, guard: Guard, power: int) -> Tensor | None:
        return guard.choose_linear(power * self.misfit.square(), power * self.slope.square())

    def moved(self, prior: GaussianPrior | KernelPrior, u: Tensor, levels: Tensor | None) -> Tensor:
        variance = 1 / (1 + self.slope.square())
        draws = u if levels is None else torch.special.ndtri(_inside(levels))
        return variance * self.slope * self.misfit + variance.sqrt() * draws


class TabulatedLikelihood:
    """Any likelihood, on a grid that finds the posterior's mass."""

    def __init__(self, scalars: Scalars, noise: Noise, grid: Tensor) -> None:
        self.residual, self.noise = scalars.residual, noise
        self.nodes = grid.expand(len(scalars.std), -1)
        self.table: Table | None = None

    def widening(self, guard: Guard, power: int) -> Tensor | None:
        """Return the guard's choice for the likelihood raised to `power`."""
        table = tabulate(guard.log_envelope, self.residual, self.noise, self.nodes, power)
        self.table = table if power == 1 else None
        return guard.choose(table)

    def moved(self, prior: GaussianPrior | KernelPrior, u: Tensor, levels: Tensor | None) -> Tensor:
        """Return the posterior's quantiles at `levels`, or at those that `u` has in the prior."""
        table = self.table
        if table is None or isinstance(prior, KernelPrior):  # The guard's grid is for Gaussians.
            table = tabulate(prior.log_density, self.residual, self.noise, self.nodes)
        levels = _inside(prior.cdf(u) if levels is None else levels)
        return quantiles(table.nodes, prior.log_density(table.nodes) + table.log_likelihood, levels)


def _inside(levels: Tensor) -> Tensor:
    return levels.clamp(_EXTREME_LEVEL, 1 - _EXTREME_LEVEL)
