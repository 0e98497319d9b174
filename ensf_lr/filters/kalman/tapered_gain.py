"""The localized EnKF's update."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ensf_lr.filters.base import Problem
from ensf_lr.filters.localization.local_regression import LocalRegression, plan_regression
from ensf_lr.filters.localization.reach import Reach
from ensf_lr.filters.regression import solve_covariance, solve_shifted


class Stage(NamedTuple):
    """Observations that are assimilated together; None for all."""

    observations: Tensor | None
    regression: LocalRegression


def tapered_update(problem: Problem, reach: Reach, perturbations: Tensor, two_step: bool) -> Tensor:
    """Return x + (ρ ∘ Σ_xy) (ρ ∘ Σ_yy + R)⁻¹ (y_i − Y_i), given whitened perturbations."""
    ensemble, correlated = problem.ensemble, problem.likelihood.whitener.ndim == 2
    key = "gain", problem.shard.count(ensemble), ensemble.device, correlated
    stages = reach.keep(key, partial(_stages, reach, problem, correlated))
    for number, stage in enumerate(stages):
        if number:
            predicted = problem.observe.predict(ensemble, problem.y, shard=problem.shard)
            problem = problem._replace(ensemble=ensemble, predicted=predicted)
        ensemble = ensemble + _increments(problem, stage, perturbations, two_step)
    return ensemble


def _stages(reach: Reach, problem: Problem, correlated: bool) -> list[Stage]:
    # No taper is positive definite between an area and the many points inside it, or between
    # types of different half-widths, so such observations take turns.
    kinds = np.stack([reach.extents(), reach.types], 1)
    if correlated or not kinds.any():
        return [Stage(None, plan_regression(reach, problem, whole=correlated))]
    stages = []
    for extent, kind in np.unique(kinds, axis=0):
        chosen = np.flatnonzero((kinds == (extent, kind)).all(1))
        regression = plan_regression(reach.subset(chosen), problem, whole=bool(extent))
        if extent:
            regression = regression._replace(tapers=[_overlaps(regression)])
        stages.append(Stage(torch.from_numpy(chosen).to(problem.ensemble.device), regression))
    return stages


def _overlaps(regression: LocalRegression) -> Tensor:
    """The cosines between the observations' rows of weights, which are positive definite."""
    rows = torch.nn.functional.normalize(regression.tiling.batches[0].weights, dim=1)
    return rows.mT @ rows


def _increments(problem: Problem, stage: Stage, perturbations: Tensor, two_step: bool) -> Tensor:
    likelihood, predicted = problem.likelihood, problem.predicted.double()
    residuals, whitener = likelihood.residual(predicted, problem.shard), likelihood.whitener
    innovations = likelihood.whiten(residuals) + perturbations
    # The taper acts on observations where they lie, so a whitening that mixes them comes after it.
    mixes = whitener.ndim == 2
    scale = likelihood.present if mixes else whitener
    anomalies = (problem.shard.mean(residuals) - residuals) * scale
    if stage.observations is not None:
        anomalies, innovations = (
            anomalies[:, stage.observations],
            innovations[:, stage.observations],
        )

    def solve(own: Tensor, observations: Tensor) -> Tensor:
        right = innovations.T[observations]
        if mixes:
            solution = whitener.T @ solve_shifted(whitener @ own @ whitener.T, 1.0, right)
        else:
            solution = solve_shifted(own, 1.0, right)
        if not two_step:
            return solution
        return solve_covariance(own, own @ solution, own.new_zeros(observations.shape))

    return stage.regression.increments(problem, anomalies, solve)
