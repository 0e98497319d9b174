"""One forecast and one analysis, in as many rounds as the smoother asks for."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from ensf_lr.cycle import screening
from ensf_lr.cycle.climate import Climate
from ensf_lr.cycle.estimation import AugmentedModel, with_buffers
from ensf_lr.cycle.measurements import Measurement
from ensf_lr.cycle.screening import require_finite
from ensf_lr.diagnostics.recorder import Cycle
from ensf_lr.dynamics.base import Dynamics, forecast_with
from ensf_lr.errors import InputError
from ensf_lr.filters.base import Filter, Problem, run_filter
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import boundary, memory
from ensf_lr.runtime.randomness import global_stream, keeping_global_state, stream
from ensf_lr.runtime.rank_errors import on_all_ranks
from ensf_lr.runtime.shard import Shard

Span = tuple[float, float]


class Stepper:
    """Runs the model and the filter, and keeps their random streams and the climatological spread.

    Args:
        dim: The number of columns of `ensemble` that are not estimated parameters.
        rounds: How many times each cycle uses its observations; see `Smoother`.
    """

    def __init__(
        self,
        model: nn.Module,
        filter: nn.Module,
        ensemble: Tensor,
        dim: int,
        rounds: int,
        seed: int,
        shard: Shard,
    ) -> None:
        self.model, self.filter, self.rounds, self.shard = model, filter, rounds, shard
        self.climate = Climate.of_start(ensemble, dim, shard)
        self._generators = {
            name: stream(seed, name, ensemble.device, shard.rank) for name in ("filter", "model")
        }
        self._repeatable, self._packaged = False, boundary.all_packaged(model, filter)
        boundary.check_afresh(model)
        for module in filter.modules():
            if isinstance(module, Filter):
                module.reset()

    def seeding_users_modules(
        self, cycle: int, observe: ObservationModel | None
    ) -> AbstractContextManager[None]:
        """Seed the global generators for one cycle, if a user's module could draw from them."""
        if self._packaged and boundary.all_packaged(observe):
            return nullcontext()
        return global_stream(self._generators["model"], cycle)

    def cycle(
        self,
        start: Tensor,
        now: float | None,
        earlier: Sequence[Tensor],
        measurement: Measurement,
        observe: ObservationModel | None,
        reject_beyond: float | None,
    ) -> tuple[Cycle, Sequence[Tensor]]:
        """Forecast the analysis `start` from time `now`, and assimilate `measurement`.

        Args:
            earlier: The analyses that a smoother still updates, from `start` backwards.
            observe: None at a time without observations.

        Returns:
            The cycle, and the updates of `earlier`.
        """
        time, shard = measurement.time, self.shard
        span = (now, time) if now is not None and time > now else None
        if span is not None:
            self.check_repeatable(start, span)

        # The forecast x = M(start), and H(x).
        with on_all_ranks(shard, start.device):
            forecast = start if span is None else self._forecast(self.model, start, span)
            if observe is None:
                require_finite("the forecast", forecast, shard)
            else:
                seen = screening.compare(observe, forecast, "the forecast", measurement, shard)
        climate = self.climate.after(forecast, shard)  # It is kept only if the cycle succeeds.
        if observe is None:
            self.climate = climate
            return Cycle.unobserved(time, forecast), earlier

        # Quality control.
        seen = seen._replace(
            predicted=screening.unwrap_angles(observe, seen.predicted, seen.y, shard)
        )
        noise_std = observe.noise_std().to(start.device, torch.float64, copy=True)
        if reject_beyond is not None:
            seen = screening.background_check(seen, noise_std, reject_beyond, shard)

        # The analysis.
        analysis = forecast
        if seen.usable_count:
            problem = Problem(
                ensemble=forecast,
                predicted=seen.predicted,
                y=seen.usable,
                observe=observe,
                likelihood=observe.likelihood(seen.usable),
                generator=self._generators["filter"],
                shard=shard,
                climate_std=climate.std,
                complete=seen.usable_count == seen.y.numel(),
            )
            if span is None or self.rounds == 1:
                analysis, *earlier = self._analyse(problem, earlier)
            else:
                used = (
                    measurement if seen.rejected is None else Measurement(time, seen.usable.cpu())
                )
                analysis, *updated = self._in_rounds(problem, earlier or [start], span, used)
                earlier = updated[: len(earlier)]
        self.climate = climate
        observations = seen.recorded, seen.y, noise_std, seen.rejected
        return Cycle(time, forecast, analysis, *observations), earlier

    def _forecast(self, model: nn.Module, start: Tensor, span: Span) -> Tensor:
        memory.make_room_for(start)
        return forecast_with(model, start, *span, self._generators["model"])

    def _analyse(self, problem: Problem, others: Sequence[Tensor]) -> list[Tensor]:
        """Analyse the forecast and `others` as one augmented state, and return each part."""
        forecast, copies = problem.ensemble, 1 + len(others)
        if others:
            assert problem.climate_std is not None
            problem = problem._replace(
                ensemble=torch.cat([forecast, *others], 1),
                observe=problem.observe.for_state(forecast.shape[1]),
                climate_std=problem.climate_std.repeat(copies),
                copies=copies,
            )
        memory.make_room_for(forecast)
        analysis = run_filter(self.filter, problem)
        with on_all_ranks(self.shard, forecast.device):
            require_finite("the analysis", analysis, self.shard)
            parts = analysis.chunk(copies, 1) if others else [analysis]
            return [_constrained(self.model, part.contiguous()) for part in parts]

    def _in_rounds(
        self, problem: Problem, earlier: Sequence[Tensor], span: Span, used: Measurement
    ) -> list[Tensor]:
        """Analyse `rounds` times, forecasting again from the updated `earlier[0]` between them.

        A member must keep its model noise from round to round, and each round must update it. So
        the forecast without noise joins the augmented state, and the noise is the difference.
        """
        model, observe, device = _without_noise(self.model), problem.observe, problem.y.device
        likelihood = problem.likelihood.tempered(1 / self.rounds)
        problem = problem._replace(likelihood=likelihood, rounds=self.rounds)
        noiseless = []
        if model is not self.model:
            with on_all_ranks(self.shard, device):
                noiseless = [self._forecast(model, earlier[0], span)]
                require_finite("the forecast without noise", noiseless[0], self.shard)
        count = len(earlier)
        analysis, *others = self._analyse(problem, [*earlier, *noiseless])
        for number in range(1, self.rounds):
            with on_all_ranks(self.shard, device):
                name = f"the forecast of round {number + 1}"
                forecast = self._forecast(model, others[0], span)
                if noiseless:
                    noise, others[-1] = analysis - others[-1], forecast
                    forecast = _constrained(model, forecast + noise)
                predicted = screening.compare(observe, forecast, name, used, self.shard).predicted
            predicted = screening.unwrap_angles(observe, predicted, problem.y, self.shard)
            problem = problem._replace(ensemble=forecast, predicted=predicted, round=number)
            analysis, *others = self._analyse(problem, others)
        return [analysis, *others[:count]]

    def check_repeatable(self, start: Tensor, span: Span) -> None:
        """Refuse rounds with a model that draws noise of its own, which no round could update."""
        if self.rounds == 1 or self._repeatable:
            return
        model, generator = _without_noise(self.model), stream(0, "probe", start.device)
        with torch.no_grad(), keeping_global_state(), on_all_ranks(self.shard, start.device):
            first, second = (forecast_with(model, start, *span, generator) for _ in range(2))
            # A GPU may add in another order each time, which is no noise.
            allowed = 1e3 * torch.finfo(start.dtype).eps * first.abs().amax(0)
            differs = bool(((first - second).abs() > allowed).any())
        if self.shard.any(differs):
            raise InputError(
                f"smoother rounds need a model that repeats its forecast, but "
                f"{type(self.model).__name__} gave two different ones from one start; give its "
                "noise as noise_std, or use rounds=1"
            )
        self._repeatable = True

    def state_dict(self) -> dict[str, Any]:
        return {
            "climate": self.climate._asdict(),
            "generators": {name: g.get_state() for name, g in self._generators.items()},
            "modules": {"model": self.model.state_dict(), "filter": self.filter.state_dict()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.model.load_state_dict(state["modules"]["model"])
        self.filter.load_state_dict(state["modules"]["filter"])
        for name, generator in self._generators.items():
            generator.set_state(state["generators"][name])
        self.climate = Climate(**state["climate"])


def _constrained(model: nn.Module, ensemble: Tensor) -> Tensor:
    """Return the members on the model's domain, as the end of a forecast would leave them."""
    if isinstance(model, AugmentedModel):
        has_domain = model.model.clip is not None or model.model._overrides_constrain()
        return model.map_state(_constrained, ensemble) if has_domain else ensemble
    if not isinstance(model, Dynamics):
        return ensemble
    ensemble = model._constrained(ensemble)
    return ensemble if model.clip is None else ensemble.clamp(-model.clip, model.clip)


def _without_noise(model: nn.Module) -> nn.Module:
    """Return the model without the noise that it declares: itself, if it declares none."""
    if isinstance(model, AugmentedModel):
        return model.without_drift(_without_noise(model.model))
    if isinstance(model, Dynamics) and model.noise_std is not None:
        return with_buffers(model, {"noise_std": None})
    return model
