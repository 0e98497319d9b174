"""The stochastic ensemble Kalman filter."""

from torch import Tensor

from ensf_lr.filters.base import Filter, Problem
from ensf_lr.filters.kalman.tapered_gain import tapered_update
from ensf_lr.filters.localization.localization import Localization, checked_localization
from ensf_lr.filters.regression import fit_regression, require_covariances, solve_shifted
from ensf_lr.runtime import checks
from ensf_lr.runtime.randomness import normal_like


class EnKF(Filter):
    """The ensemble Kalman filter with perturbed observations (Burgers et al., 1998).

    Member i predicts Y_i = H(x_i), draws its own observation y_i ~ N(y, R), and moves by

        Δx_i = Σ_xy (Σ_yy + R)⁻¹ (y_i − Y_i)

    See https://doi.org/10.1175/1520-0493(1998)126%3C1719:ASITEK%3E2.0.CO;2.

    Args:
        two_step: First find ΔY_i = Σ_yy (Σ_yy + R)⁻¹ (y_i − Y_i), and then regress,
            Δx_i = Σ_xy Σ_yy⁺ ΔY_i. That is the same up to rounding.
        center_perturbations: Subtract the perturbations' mean.
        localization: Tapers Σ_xy and Σ_yy. A large state is solved in tiles, each from the
            observations that reach it.
    """

    peak_ensembles = 16
    shardable = True
    differentiable = True
    gaussian_only = True
    smoothable = True

    def __init__(
        self,
        *,
        two_step: bool = False,
        center_perturbations: bool = False,
        localization: Localization | None = None,
    ) -> None:
        super().__init__()
        self.two_step = checks.flag("two_step", two_step)
        self.center_perturbations = checks.flag("center_perturbations", center_perturbations)
        self.localization = checked_localization(localization)

    def analyse(self, problem: Problem) -> Tensor:
        ensemble, shard = problem.ensemble, problem.shard
        perturbations = normal_like(problem.predicted, problem.generator)
        if problem.anomaly_scales is not None:
            perturbations = shard.anomalies(perturbations * problem.anomaly_scales)
        elif self.center_perturbations:
            perturbations = shard.anomalies(perturbations)
        if (reach := self.reach(problem)) is not None:
            return tapered_update(problem, reach, perturbations, self.two_step)
        return ensemble + self._global_increments(problem, perturbations).to(ensemble.dtype)

    def _global_increments(self, problem: Problem, perturbations: Tensor) -> Tensor:
        # In whitened units R = I, and a missing observation is a column of zeros.
        likelihood, shard = problem.likelihood, problem.shard
        predicted = problem.predicted.double()
        residuals = likelihood.whiten(likelihood.residual(predicted, shard))
        anomalies = shard.mean(residuals) - residuals
        innovations = residuals + perturbations
        if not self.two_step:
            targets = shard.anomalies(problem.ensemble.double())
            return _gain_times(innovations, anomalies, targets, problem)
        observed = _gain_times(innovations, anomalies, anomalies, problem)
        return fit_regression(likelihood.whiten(predicted), problem.ensemble, shard)(observed)


def _gain_times(
    innovations: Tensor, anomalies: Tensor, targets: Tensor, problem: Problem
) -> Tensor:
    """Return D (YᵀY + (N − 1) I)⁻¹ Yᵀ X, solving in the smaller of the two spaces."""
    shard = problem.shard
    members, size = shard.count(anomalies), anomalies.shape[1]
    if size > members and shard.ranks == 1:
        gram = anomalies @ anomalies.T
        return solve_shifted(gram, members - 1, anomalies @ innovations.T).T @ targets
    require_covariances(size, size + targets.shape[1], anomalies.device)
    transposed = anomalies.T
    own, cross = shard.sum(transposed @ anomalies), shard.sum(transposed @ targets)
    return innovations @ solve_shifted(own, members - 1, cross)
