"""Inflation, for any filter."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ensf_lr.errors import InputError
from ensf_lr.filters.adaptive_inflation import adapted
from ensf_lr.filters.base import Problem, Wrapper, run_filter
from ensf_lr.filters.bounded import bounded_within
from ensf_lr.filters.localization.reach import Reach
from ensf_lr.filters.moments import column_variance
from ensf_lr.runtime import checks


class Inflated(Wrapper):
    """A filter whose analysis anomalies are widened, wherever a present observation reaches.

    Without localization that is everywhere, except that `EnSF` reaches only what is observed.
    Around a `Bounded` filter it is the transformed anomalies that are widened.

    Args:
        filter: Any filter.
        factor: Multiplies the anomalies, after the relaxation.
        relaxation: α in relaxation to prior spread (Whitaker and Hamill, 2012): each component's
            spread becomes (1 − α) σ_analysis + α σ_forecast.
        adaptive: Also multiply by a factor for each component that is learnt from the innovations.
            It carries over from one call to the next, until `reset`.
        observation_error: A factor on the std of the noise that the filter is told. Above 1 it
            helps a Kalman filter with precise observations through a nonlinear operator.

    Attributes:
        factors: The `(state,)` adaptive factors, or None before the first analysis.
    """

    factors: Tensor | None

    def __init__(
        self,
        filter: nn.Module,
        factor: float = 1.0,
        relaxation: float = 0.0,
        adaptive: bool = False,
        *,
        observation_error: float = 1.0,
    ) -> None:
        super().__init__(filter)
        self.factor = checks.number("factor", factor, above=0)
        self.relaxation = checks.number("relaxation", relaxation, at_least=0)
        self.adaptive = checks.flag("adaptive", adaptive)
        self.observation_error = checks.number("observation_error", observation_error, above=0)
        self.register_buffer("factors", None)
        self._forecast_variance: Tensor | None = None

    def reset(self) -> None:
        self.factors = None

    def analyse(self, problem: Problem) -> Tensor:
        if (bounded := bounded_within(self)) is not None and not bounded.is_on_line(problem):
            return bounded.on_line(problem, self.analyse)
        shard, reach = problem.shard, self.reach(problem)
        if self.observation_error != 1:
            problem = _with_larger_error(problem, self.observation_error)
        if problem.round == 0:  # Later forecasts have seen the observations already.
            self._study_forecast(problem, reach)
        analysis = run_filter(self.filter, problem)
        if problem.round < problem.rounds - 1:
            return analysis
        dim = problem.forecast.shape[1]
        present = analysis if problem.copies == 1 else analysis[:, :dim]
        mean = shard.mean(present)
        factors: Any = self.factor
        if self.factors is not None and self.adaptive:
            factors = factors * self.factors
        if (before := self._forecast_variance) is not None:
            after = column_variance(present, shard)
            spread = (after > 0) & (before > 0)
            ratio = (torch.where(spread, before, 1.0) / torch.where(spread, after, 1.0)).sqrt()
            factors = factors * (1 + self.relaxation * (ratio - 1))
            self._forecast_variance = None
        if reach is not None and (reached := _reached(reach, problem)) is not None:
            factors = torch.where(reached, factors, mean.new_ones(()))
        widened = mean.lerp(present, factors.to(mean) if isinstance(factors, Tensor) else factors)
        return widened if problem.copies == 1 else torch.cat([widened, analysis[:, dim:]], 1)

    def _study_forecast(self, problem: Problem, reach: Reach | None) -> None:
        shard, forecast = problem.shard, problem.forecast
        if self.relaxation:
            self._forecast_variance = column_variance(forecast, shard)
        if not self.adaptive:
            return
        if self.factors is not None and len(self.factors) != forecast.shape[1]:
            raise InputError(
                f"Inflated has learnt factors for {len(self.factors)} components, but the state "
                f"has {forecast.shape[1]}; call its reset() first"
            )
        with torch.no_grad():
            self.factors = adapted(self.factors, problem, reach)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        # A fresh module does not know the state's size, so it takes the shape that was saved.
        saved = state.get(prefix + "factors")
        self.factors = None if saved is None else torch.empty_like(saved)
        super()._load_from_state_dict(state, prefix, *rest)


def _with_larger_error(problem: Problem, factor: float) -> Problem:
    observe, likelihood = problem.observe, problem.likelihood
    if observe.covariance is None:
        observe = observe._with_buffer("std", factor * observe.noise_std())
    else:
        observe = observe._with_buffer("covariance", factor**2 * observe.covariance)
    likelihood = likelihood._replace(whitener=likelihood.whitener / factor)
    return problem._replace(observe=observe, likelihood=likelihood)


def _reached(reach: Reach, problem: Problem) -> Tensor | None:
    """Return which components the present observations reach, or None for all."""
    present, device = problem.present, problem.ensemble.device

    def build() -> Tensor | None:
        reached = reach.reached(np.flatnonzero(present))
        return None if reached.all() else torch.from_numpy(reached).to(device)

    return reach.keep("reached", build, version=(present.tobytes(), device))
