"""The two-step Ensemble Score Filter with Linear Regression."""

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from ensf_lr.filters.base import Filter, Problem
from ensf_lr.filters.localization.local_regression import plan_regression
from ensf_lr.filters.localization.localization import Localization, checked_localization
from ensf_lr.filters.localization.reach import Reach
from ensf_lr.filters.regression import fit_regression, rounding_variance, solve_covariance
from ensf_lr.filters.score.ensf import EnSF
from ensf_lr.filters.score.inputs import Inputs


class EnSFLR(EnSF):
    """EnSF-LR (Xiong et al., 2026): EnSF for the observed components, regression for the rest.

    `EnSF` gives each member's increment Δx_o of the observed components. The others get

        Δx_u = P_uo P_oo⁻¹ Δx_o

    with the covariances of the forecast. See https://github.com/ZixiangXiong/EnSF-LR.

    Args:
        localization: Tapers both covariances. The published method has none. A large state is
            regressed in tiles, each on the observed components that reach it.
        options: See `EnSF`.
    """

    smoothable = True

    def __init__(self, *, localization: Localization | None = None, **options: Any) -> None:
        super().__init__(**options)
        self.localization = checked_localization(localization)

    def reach(self, problem: Problem) -> Reach | None:
        return Filter.reach(self, problem)

    def _second_step(self, problem: Problem, inputs: Inputs) -> Callable[[Tensor], Tensor]:
        ensemble, observed = problem.ensemble, inputs.observed
        if len(observed) == ensemble.shape[1]:
            return super()._second_step(problem, inputs)
        prior = ensemble[:, observed]
        if (reach := self.reach(problem)) is None:
            regress = fit_regression(prior, ensemble, problem.shard)
        else:
            regress = _fit_locally(problem, reach, inputs.listed, prior)

        def complete(updated: Tensor) -> Tensor:
            analysis = regress(updated - prior).to(ensemble.dtype).add_(ensemble)
            return analysis.index_copy_(1, observed, updated)

        return complete


def _fit_locally(
    problem: Problem, reach: Reach, observed: np.ndarray, prior: Tensor
) -> Callable[[Tensor], Tensor]:
    shard = problem.shard
    regression = reach.keep(
        "regression",
        lambda: plan_regression(Reach.of_components(reach.spatial_index, observed), problem),
        version=(observed.tobytes(), shard.count(prior), prior.device),
    )
    anomalies = shard.anomalies(prior.double())
    floor = rounding_variance(shard.mean(prior.double().square()), prior.dtype)

    def regress(increments: Tensor) -> Tensor:
        right = increments.double().T

        def solve(own: Tensor, predictors: Tensor) -> Tensor:
            return solve_covariance(own, right[predictors], floor[predictors])

        return regression.increments(problem, anomalies, solve)

    return regress
