"""What all filters share."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ensf_lr.errors import DivergenceError, InputError
from ensf_lr.filters.localization.localization import Localization
from ensf_lr.filters.localization.reach import Reach, ReachCache
from ensf_lr.observations.likelihood import Likelihood
from ensf_lr.observations.model import ObservationModel
from ensf_lr.observations.noise import Gaussian
from ensf_lr.runtime import checks
from ensf_lr.runtime.shard import WHOLE, Shard


class Problem(NamedTuple):
    """The checked inputs of one analysis, with at least one observation present.

    Attributes:
        ensemble: The `(members, state)` forecast.
        predicted: H of each member, `(members, p)`.
        y: The `(p,)` observations, NaN where missing.
        climate_std: Each column's climatological spread, if the filter is part of a run.
        copies: Under a smoother, the number of states that lie side by side in `ensemble`. The
            first is the forecast, and only it is observed. The others are from earlier times.
        round, rounds: Under a smoother, the observations are used `rounds` times, and `likelihood`
            is raised to the power 1 / `rounds`. `round` counts from 0.
        complete: Whether no observation is missing. If known, it saves waiting for a GPU.
    """

    ensemble: Tensor
    predicted: Tensor
    y: Tensor
    observe: ObservationModel
    likelihood: Likelihood
    generator: torch.Generator | None
    shard: Shard = WHOLE
    climate_std: Tensor | None = None
    copies: int = 1
    round: int = 0
    rounds: int = 1
    complete: bool = False

    @property
    def present(self) -> np.ndarray:
        """Which observations are not missing, on the host."""
        if self.complete:
            return np.ones(len(self.y), dtype=bool)
        return self.likelihood.present.cpu().numpy()

    @property
    def forecast(self) -> Tensor:
        """The first copy."""
        ensemble = self.ensemble
        return ensemble if self.copies == 1 else ensemble[:, : ensemble.shape[1] // self.copies]


class Filter(nn.Module):
    """A map from a forecast ensemble to an analysis ensemble. A subclass defines `analyse`.

    Attributes:
        shardable: Whether every statistic across members goes through `Problem.shard`.
        differentiable: Whether gradients of the analysis are right.
        gaussian_only: Whether the filter assumes Gaussian observation noise.
        independent_only: Whether it needs a diagonal R.
        smoothable: Whether it honours `Problem.copies`, and takes the noise from
            `Problem.likelihood` alone.
    """

    shardable = False
    differentiable = False
    gaussian_only = False
    independent_only = False
    smoothable = False

    def __init__(self) -> None:
        super().__init__()
        self._reaches = ReachCache()

    def forward(
        self,
        ensemble: Tensor,
        y: Any,
        observe: ObservationModel,
        generator: torch.Generator | None = None,
        *,
        shard: Shard = WHOLE,
    ) -> Tensor:
        """Return the analysis of a `(members, state)` ensemble given `(p,)` observations `y`."""
        checks.ensemble(ensemble)
        if not isinstance(observe, ObservationModel):
            raise InputError(f"observe must be an ObservationModel, got {type(observe).__name__}")
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.differentiable):
            predicted = observe.predict(ensemble, y)
            y = observe.checked_values(y, predicted)
            self.check(ensemble, observe, shard)
            self.check_members(ensemble)
            if (missing := int(y.isnan().sum())) == len(y):
                return ensemble.clone()
            likelihood = observe.likelihood(y)
            given = ensemble, predicted, y, observe, likelihood, generator, shard
            analysis = self.analyse(Problem(*given, complete=not missing))
        if shard.any(not checks.all_finite(analysis)):
            raise DivergenceError(f"the analysis of {type(self).__name__} is not finite")
        return analysis

    def analyse(self, problem: Problem) -> Tensor:
        """Return the analysis ensemble, leaving the inputs as they are."""
        raise NotImplementedError(f"{type(self).__name__} must define analyse(problem)")

    def reach(self, problem: Problem) -> Reach | None:
        """Return how far each observation acts in one copy of the state, or None for everywhere."""
        localization = getattr(self, "localization", None)
        if not isinstance(localization, Localization):
            return None
        return self._reaches.get(localization, problem.observe, problem.forecast)

    def reset(self) -> None:
        """Forget what earlier analyses have taught this filter. A new run calls it."""

    def check_members(self, ensemble: Tensor) -> None:
        """Raise if the members given in a lone call have values that this filter cannot take."""

    def check(self, ensemble: Tensor, observe: ObservationModel, shard: Shard) -> None:
        """Raise if this filter cannot work in this setting."""
        name = type(self).__name__
        if shard.ranks > 1 and not self.shardable:
            raise cannot_shard(self)
        if self.gaussian_only and not isinstance(observe.noise, Gaussian):
            raise InputError(
                f"{name} needs distribution gaussian, not {type(observe.noise).__name__}; "
                "EnSF, EnSFLR, SerialEnSFLR and ParticleFilter take any"
            )
        if self.independent_only and observe.covariance is not None:
            raise InputError(
                f"{name} needs independent observation errors, but covariance is correlated; "
                "use EnSFLR, EnKF or ETKF, or whiten the observations in the operator"
            )


class Wrapper(Filter):
    """A filter that works through another, and can do what that one can."""

    def __init__(self, filter: nn.Module) -> None:
        super().__init__()
        if not isinstance(filter, nn.Module):
            raise InputError(f"filter must be an nn.Module instance, got {filter!r:.80}")
        self.filter = filter
        self.differentiable = getattr(filter, "differentiable", True)
        self.smoothable = getattr(filter, "smoothable", False)

    def reach(self, problem: Problem) -> Reach | None:
        return self.filter.reach(problem) if isinstance(self.filter, Filter) else None

    def check_members(self, ensemble: Tensor) -> None:
        if isinstance(self.filter, Filter):
            self.filter.check_members(ensemble)

    def check(self, ensemble: Tensor, observe: ObservationModel, shard: Shard) -> None:
        check_filter(self.filter, ensemble, observe, shard)


def cannot_shard(method: nn.Module) -> InputError:
    return InputError(
        f"filter {type(method).__name__} cannot shard its members; run it in one process, "
        "or use EnSF, EnSFLR, EnKF or SerialEnSFLR"
    )


def check_filter(
    method: nn.Module, ensemble: Tensor, observe: ObservationModel, shard: Shard
) -> None:
    """`Filter.check` for any module that is called like a filter."""
    if isinstance(method, Filter):
        method.check(ensemble, observe, shard)
    elif shard.ranks > 1:
        raise cannot_shard(method)


def run_filter(method: nn.Module, problem: Problem) -> Tensor:
    """`Filter.analyse` for any module that is called like a filter."""
    ensemble = problem.ensemble
    if isinstance(method, Filter) and type(method).forward is Filter.forward:
        analysis = method.analyse(problem)
    else:
        sharding = {"shard": problem.shard} if problem.shard.ranks > 1 else {}
        arguments = ensemble.clone(), problem.y, problem.observe
        analysis = method(*arguments, generator=problem.generator, **sharding)
    if not isinstance(analysis, Tensor) or analysis.shape != ensemble.shape:
        got = tuple(analysis.shape) if isinstance(analysis, Tensor) else type(analysis).__name__
        raise InputError(
            f"filter {type(method).__name__} must return a tensor of the ensemble's shape "
            f"{tuple(ensemble.shape)}, got {got}"
        )
    return analysis if analysis.dtype == ensemble.dtype else analysis.to(ensemble.dtype)
