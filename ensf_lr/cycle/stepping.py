"""One forecast and one analysis."""

from typing import Any

import torch
from torch import Tensor, nn

from ensf_lr.cycle.measurements import Measurement
from ensf_lr.cycle.screening import gross_errors
from ensf_lr.diagnostics.recorder import Cycle
from ensf_lr.dynamics.base import forecast_with
from ensf_lr.errors import DivergenceError
from ensf_lr.filters.base import Problem, run_filter
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks, memory
from ensf_lr.runtime.randomness import stream
from ensf_lr.runtime.shard import Shard


class Stepper:
    """Runs the model and the filter, and owns their random streams."""

    def __init__(
        self, model: nn.Module, filter: nn.Module, ensemble: Tensor, seed: int, shard: Shard
    ) -> None:
        self.model, self.filter, self.shard = model, filter, shard
        self._generators = {
            name: stream(seed, name, ensemble.device, shard.rank) for name in ("filter", "model")
        }
        self._climate_std = shard.variance(shard.anomalies(ensemble.detach())).sqrt()

    def cycle(
        self,
        start: Tensor,
        now: float | None,
        measurement: Measurement,
        observe: ObservationModel,
        reject_beyond: float | None,
    ) -> Cycle:
        time, y, std, truth, _ = measurement
        observe = observe if std is None else observe.with_std(std)
        forecast, predicted = self._forecast(start, now, time, observe)
        y = used = observe.checked_values(y, predicted)
        noise_std = observe.noise_std().to(y.device, torch.float64, copy=True)
        rejected = None
        if reject_beyond is not None:
            rejected = gross_errors(y, predicted, noise_std, reject_beyond, self.shard)
            used = y.masked_fill(rejected, torch.nan)
        analysis = forecast
        likelihood = observe.likelihood(used)
        if likelihood.present.any():
            context = self._generators["filter"], self.shard, self._climate_std
            problem = Problem(forecast, predicted, used, observe, likelihood, *context)
            memory.make_room_for(forecast)
            analysis = run_filter(self.filter, problem)
            if self.shard.any(not checks.all_finite(analysis)):
                raise DivergenceError("the analysis is not finite")
        if truth is not None:
            truth = truth.to(analysis)
        return Cycle(time, forecast, analysis, predicted, y, noise_std, rejected, truth, False)

    def state_dict(self) -> dict[str, Any]:
        return {
            "climate_std": self._climate_std,
            "generators": {name: g.get_state() for name, g in self._generators.items()},
            "modules": {"model": self.model.state_dict(), "filter": self.filter.state_dict()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.model.load_state_dict(state["modules"]["model"])
        self.filter.load_state_dict(state["modules"]["filter"])
        for name, generator in self._generators.items():
            generator.set_state(state["generators"][name])
        self._climate_std = state["climate_std"]

    def _forecast(
        self, forecast: Tensor, now: float | None, time: float, observe: ObservationModel
    ) -> tuple[Tensor, Tensor]:
        """Return the forecast and H of it. If one rank diverges, all of them raise."""
        memory.make_room_for(forecast)
        try:
            if now is not None and time > now:
                forecast = forecast_with(self.model, forecast, now, time, self._generators["model"])
                if not checks.all_finite(forecast):
                    raise DivergenceError("the forecast is not finite")
            predicted = observe.predict(forecast)
        except DivergenceError:
            self.shard.any(True)
            raise
        if self.shard.any(False):
            raise DivergenceError("the forecast is not finite on another rank")
        return forecast, predicted
