"""Inflation, for any filter."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ensf_lr.diagnostics.moments import mean_and_variance
from ensf_lr.errors import InputError
from ensf_lr.filters.adaptive_inflation import adapted
from ensf_lr.filters.base import Problem, Tile, Update, Wrapper, prepare_filter
from ensf_lr.filters.bounded import bounded_within
from ensf_lr.filters.hybrid import require_own_members
from ensf_lr.filters.localization.reach import Reach
from ensf_lr.filters.samples import Samples
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks
from ensf_lr.runtime.shard import Shard


class Inflated(Wrapper):
    """A filter whose ensemble is kept from becoming too narrow.

    Before the analysis, `additive` errors are added everywhere. After it, the anomalies x′ become

        x′ ← x′ + α_p (x′_forecast − x′)            α_p = `perturbations`
        x′ ← x′ (1 + α (σ_forecast / σ − 1))        α = `relaxation`
        x′ ← x′ × `factor` × the adaptive factor

    wherever a present observation reaches. Without localization that is everywhere, except that
    `EnSF` reaches only what is observed. Any bounds are applied last.

    Args:
        filter: Any filter.
        factor: Multiplies the anomalies.
        relaxation: Relaxation to prior spread (Whitaker and Hamill, 2012).
        adaptive: Also multiply by a factor for each component that is learnt from the innovations.
            It carries over from one call to the next, until `reset`.
        perturbations: Relaxation to prior perturbations (Zhang et al., 2004), from 0 to 1.
        additive: `(samples, state)` errors of the model over one cycle. Each analysis draws one for
            each member, and centres them. For a model with `history` they may cover the newest
            level alone.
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
        perturbations: float = 0.0,
        additive: Any = None,
        observation_error: float = 1.0,
    ) -> None:
        super().__init__(filter)
        self.factor = checks.number("factor", factor, above=0)
        self.relaxation = checks.number("relaxation", relaxation, at_least=0)
        self.adaptive = checks.flag("adaptive", adaptive)
        self.perturbations = checks.number("perturbations", perturbations, at_least=0, at_most=1)
        self.additive = None if additive is None else Samples("additive", additive)
        self.observation_error = checks.number("observation_error", observation_error, above=0)
        if self.perturbations:
            require_own_members(filter, "perturbations")
        self.register_buffer("factors", None)
        self._first_forecast: Tensor | None = None

    def reset(self) -> None:
        self.factors = None

    def learnt(self) -> list[Tensor]:
        return super().learnt() + ([] if self.factors is None else [self.factors])

    def check(self, ensemble: Tensor, observe: ObservationModel, shard: Shard) -> None:
        super().check(ensemble, observe, shard)
        if self.additive is not None:
            self.additive.check(ensemble)

    def prepare(self, problem: Problem) -> Update:
        if problem.bounds is None and (bounded := bounded_within(self)) is not None:
            return bounded.around(problem, self.prepare)
        if self.observation_error != 1:
            problem = _with_larger_error(problem, self.observation_error)
        perturbed = None if self.additive is None else _drawn(self.additive, problem)
        if perturbed is not None:
            members = perturbed(problem.tile).ensemble
            predicted = problem.observe.predict(members, problem.y, shard=problem.shard)
            problem = problem._replace(ensemble=members, predicted=predicted)
        reach = self.reach(problem)
        # Only the first round's forecast has not seen the observations.
        is_first, is_last = problem.round == 0, problem.round == problem.rounds - 1
        adapt = self._adaptation(problem) if self.adaptive and is_first else None
        update = prepare_filter(self.filter, problem)

        def inflated(tile: Tile) -> Tensor:
            tile = tile if perturbed is None else perturbed(tile)
            near = None if reach is None else reach.within(tile.columns)
            if adapt is not None:
                adapt(tile, near)
            analysis = update(tile)
            if not is_last:
                if is_first and (self.relaxation or self.perturbations):
                    self._first_forecast = tile.forecast
                return analysis
            reached = None if near is None else _reached(near, problem)
            forecast = tile.forecast if is_first else self._first_forecast
            self._first_forecast, dim = None, tile.forecast.shape[1]
            if tile.copies == 1:
                return self._widened(analysis, forecast, tile, reached)
            widened = self._widened(analysis[:, :dim], forecast, tile, reached)
            return torch.cat([widened, analysis[:, dim:]], 1)

        return inflated

    def _widened(
        self, analysis: Tensor, forecast: Any, tile: Tile, reached: Tensor | None
    ) -> Tensor:
        shard = tile.shard
        if self.perturbations:
            analysis = analysis + self.perturbations * shard.anomalies(forecast - analysis)
        factors: Any = self.factor
        if self.factors is not None and self.adaptive:
            factors = factors * tile.take(self.factors)
        if self.relaxation:
            before, after = (mean_and_variance(x, shard)[1] for x in (forecast, analysis))
            spread = (after > 0) & (before > 0)
            ratio = (torch.where(spread, before, 1.0) / torch.where(spread, after, 1.0)).sqrt()
            factors = factors * (1 + self.relaxation * (ratio - 1))
        if not isinstance(factors, Tensor) and factors == 1:
            return analysis
        mean = shard.mean(analysis)
        if reached is not None:
            factors = torch.where(reached, factors, mean.new_ones(()))
        return mean.lerp(analysis, factors.to(mean) if isinstance(factors, Tensor) else factors)

    def _adaptation(self, problem: Problem) -> Callable[[Tile, Reach | None], None]:
        """Return the function that moves a tile's adaptive factors on from their present values."""
        size, device, old = problem.state_size, problem.ensemble.device, self.factors
        if old is not None and len(old) != size:
            raise InputError(
                f"Inflated has learnt factors for {len(old)} components, but the state has {size}; "
                "call its reset() first"
            )
        if problem.columns is not None:
            ones = torch.ones(size, dtype=torch.float64, device=device)
            self.factors = ones if old is None else ones.copy_(old)

        @torch.no_grad()
        def adapt(tile: Tile, reach: Reach | None) -> None:
            new = adapted(None if old is None else tile.take(old), problem, tile, reach)
            if tile.columns is None or self.factors is None:
                self.factors = new
            else:
                self.factors[torch.from_numpy(tile.columns).to(device)] = new

        return adapt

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


def _drawn(errors: Samples, problem: Problem) -> Callable[[Tile], Tile]:
    """Draw a sample for each member, and return the function that adds them, centred, to a tile."""
    if problem.rounds > 1:
        raise InputError("additive needs smoother rounds=1; give the model noise_std in its place")
    members, device = len(problem.ensemble), problem.ensemble.device
    order = torch.randperm(errors.count, generator=problem.generator, device=device)
    chosen = order.repeat(-(-members // errors.count))[:members]  # No repeats, while they last.

    def perturbed(tile: Tile) -> Tile:
        return tile._replace(ensemble=tile.ensemble + tile.shard.anomalies(errors.of(tile)[chosen]))

    return perturbed


def _reached(reach: Reach, problem: Problem) -> Tensor | None:
    """Return which components the present observations reach, or None for all."""
    present, device = problem.present, problem.ensemble.device

    def build() -> Tensor | None:
        reached = reach.reached(np.flatnonzero(present))
        return None if reached.all() else torch.from_numpy(reached).to(device)

    return reach.keep("reached", build, version=(present.tobytes(), device))
