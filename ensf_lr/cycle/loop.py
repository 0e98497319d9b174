"""The one forecast–analysis loop."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ensf_lr.cycle.estimation import AugmentedModel
from ensf_lr.cycle.measurements import ArrayMeasurements, Measurement, Measurements, checked_truth
from ensf_lr.cycle.result import Result, join_blocks
from ensf_lr.diagnostics.innovations import LostTruthMonitor, gross_errors
from ensf_lr.diagnostics.recorder import Cycle, Recorder, Series
from ensf_lr.dynamics.base import Dynamics, forecast_with
from ensf_lr.errors import DivergenceError, DivergenceWarning, InputError
from ensf_lr.filters.base import Problem, check_filter, run_filter
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks, memory
from ensf_lr.runtime.compiler import Mode, check_mode, compilation, current_mode
from ensf_lr.runtime.randomness import stream
from ensf_lr.runtime.shard import WHOLE, Shard

# A cycle holds about this many copies of the ensemble at its peak.
WORKING_COPIES = 10


class Assimilation:
    """A run that advances one observation time at a time.

    Args:
        model: The dynamics, or any module called as `model(ensemble, t0, t1)`.
        filter: A `Filter`, or any module called as `filter(ensemble, y, observe, generator=…)`.
        ensemble: The `(members, state)` start. The run takes its device and dtype.
        start_time: The time of `ensemble`. Default: that of the first step.
        seed: Seeds the filter and the model noise.
        reject_beyond: Skip an observation that is more than this many standard deviations, of
            spread and noise together, from its forecast.
        keep_members: True, or the numbers of the cycles whose ensembles are recorded.
        differentiable: Keep the autograd graph.
        compile: True, False or "auto". Default: that of an enclosing `compilation` block.
        shard: Set when `ensemble` holds only this rank's members.
        sink: Receives each block of series, which the run then does not keep.

    Attributes:
        ensemble: The latest analysis.
        time: Its time.
        cycle: The number of steps taken.
    """

    def __init__(
        self,
        model: nn.Module,
        observe: ObservationModel,
        filter: nn.Module,
        ensemble: Tensor,
        *,
        start_time: float | None = None,
        seed: int = 0,
        reject_beyond: float | None = None,
        keep_members: bool | Iterable[int] = False,
        differentiable: bool = False,
        compile: Mode | None = None,
        shard: Shard = WHOLE,
        sink: Callable[[Series], None] | None = None,
    ) -> None:
        _check_setting(model, observe, filter, ensemble, shard, differentiable)
        self.model, self.observe, self.filter, self.shard = model, observe, filter, shard
        self.differentiable = differentiable
        self.compile = current_mode() if compile is None else check_mode(compile)
        self.keep_members = _kept_cycles(keep_members)
        if reject_beyond is not None:
            reject_beyond = checks.number("reject_beyond", reject_beyond, above=0)
        self.reject_beyond = reject_beyond

        self.ensemble = (ensemble if differentiable else ensemble.detach()).clone()
        self.time = None if start_time is None else checks.number("start_time", start_time)
        self.cycle = 0
        self.failure: str | None = None
        self._generators = {
            name: stream(seed, name, ensemble.device, shard.rank) for name in ("filter", "model")
        }
        self._climate_std = shard.variance(shard.anomalies(ensemble.detach())).sqrt()

        augmented = model if isinstance(model, AugmentedModel) else None
        self.parameters = augmented.names if augmented else ()
        self.dim = ensemble.shape[1] - len(self.parameters)
        observed = torch.zeros_like(ensemble[0], dtype=torch.bool)
        observed[observe.components(ensemble)] = True
        self._recorder = Recorder(observed[: self.dim], shard, augmented and augmented.decode)
        self._monitor = LostTruthMonitor()
        self._pending: list[Cycle] = []
        self._blocks: list[Series] = []
        self._sink = self._blocks.append if sink is None else sink

    @property
    def lost_at(self) -> int | None:
        """The cycle by which the scored innovations showed that the truth was lost."""
        return self._monitor.lost_at

    def step(self, time: float, y: Any, *, std: Any = None, truth: Any = None) -> Tensor:
        """Forecast to `time`, assimilate the `(p,)` observations `y`, and return the analysis.

        Args:
            std: The noise levels of these observations, if not those of `observe`.
            truth: The true state, for the scores.

        Raises:
            DivergenceError: The ensemble is no longer finite. The run keeps its last analysis.
        """
        time = checks.number("time", time)
        if self.time is not None and time < self.time:
            raise InputError(f"time {time:g} is before the run's current time, {self.time:g}")
        if truth is not None:
            truth = checked_truth(truth, (self.dim,)).to(self.ensemble, copy=True)
        y = checks.tensor("y", y).clone()
        with compilation(self.compile), torch.set_grad_enabled(self.differentiable):
            self._advance(Measurement(time, y, std, truth))
        return self.ensemble.clone()

    def run(
        self, measurements: Measurements, after_cycle: Callable[[], None] | None = None
    ) -> None:
        """Take the cycles of `measurements` that are still to do, or stop at one that diverges."""
        self._check_run(measurements)
        with (
            compilation(self.compile, calls=len(measurements.times)),
            torch.set_grad_enabled(self.differentiable),
        ):
            try:
                for measurement in measurements.starting_at(self.cycle):
                    self._advance(measurement)
                    if after_cycle is not None:
                        after_cycle()
            except DivergenceError as error:
                warnings.warn(str(error), DivergenceWarning, stacklevel=3)

    def result(self) -> Result:
        """Return what has been recorded so far. With a `sink`, the series have gone there."""
        self.flush()
        failed = self.failure is not None
        return Result(
            join_blocks(self._blocks),
            self.ensemble,
            status="diverged" if failed else "ok",
            diverged_at=self.cycle if failed else None,
            message=self.failure,
            lost_at=self.lost_at,
            parameters=self.parameters,
        )

    def flush(self) -> None:
        """Score the cycles that are waiting for their block to fill."""
        if self._pending:
            with torch.set_grad_enabled(self.differentiable):
                block = self._recorder.series(self._pending)
            first, self._pending = self.cycle - len(self._pending), []
            self._sink(block)
            self._monitor.update(block["innovation_ratio"].tolist(), first)

    def state_dict(self) -> dict[str, Any]:
        """Return all that is needed to continue exactly, as tensors and plain values."""
        return {
            "cycle": self.cycle,
            "time": self.time,
            "ensemble": self.ensemble,
            "climate_std": self._climate_std,
            "generators": {name: g.get_state() for name, g in self._generators.items()},
            "modules": {"model": self.model.state_dict(), "filter": self.filter.state_dict()},
            "monitor": dict(vars(self._monitor)),
            "pending": [cycle._asdict() for cycle in self._pending],
            "blocks": list(self._blocks),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from the `state_dict` of a run that was built with the same arguments."""
        saved, own = state["ensemble"], self.ensemble
        if (saved.shape, saved.dtype) != (own.shape, own.dtype):
            raise InputError(
                f"state has a {saved.dtype} ensemble of shape {tuple(saved.shape)}, but this run "
                f"has a {own.dtype} one of shape {tuple(own.shape)}"
            )

        def moved(value: Any) -> Any:
            return value.to(own.device) if isinstance(value, Tensor) else value

        self.model.load_state_dict(state["modules"]["model"])
        self.filter.load_state_dict(state["modules"]["filter"])
        for name, generator in self._generators.items():
            generator.set_state(state["generators"][name])
        self.cycle, self.time, self.failure = state["cycle"], state["time"], None
        self.ensemble, self._climate_std = moved(saved), moved(state["climate_std"])
        vars(self._monitor).update(state["monitor"])
        self._pending = [Cycle(**{k: moved(v) for k, v in c.items()}) for c in state["pending"]]
        self._blocks[:] = state["blocks"]

    def _advance(self, measurement: Measurement) -> None:
        try:
            cycle = self._forecast_and_analyse(measurement)
        except DivergenceError as error:
            self.failure = f"diverged at cycle {self.cycle} (time {measurement.time:g}): {error}"
            raise DivergenceError(self.failure) from error
        self.ensemble, self.time, self.failure = cycle.analysis, cycle.time, None
        self.cycle += 1
        self._pending.append(cycle)
        if len(self._pending) >= self._recorder.block_length(cycle):
            self.flush()

    def _forecast_and_analyse(self, measurement: Measurement) -> Cycle:
        time, y, std, truth, _ = measurement
        observe = self.observe if std is None else self.observe.with_std(std)
        forecast, predicted = self._forecast(time)
        y = used = observe.checked_values(y, predicted)
        noise_std = observe.noise_std().to(y.device, torch.float64, copy=True)
        rejected = None
        if self.reject_beyond is not None:
            rejected = gross_errors(y, predicted, noise_std, self.reject_beyond, self.shard)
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
        keep = self.keep_members is None or self.cycle in self.keep_members
        return Cycle(time, forecast, analysis, predicted, y, noise_std, rejected, truth, keep)

    def _forecast(self, time: float) -> tuple[Tensor, Tensor]:
        """Return the forecast and H of it. If one rank diverges, all of them raise."""
        forecast = self.ensemble
        memory.make_room_for(forecast)
        try:
            if self.time is not None and time > self.time:
                generator = self._generators["model"]
                forecast = forecast_with(self.model, forecast, self.time, time, generator)
                if not checks.all_finite(forecast):
                    raise DivergenceError("the forecast is not finite")
            predicted = self.observe.predict(forecast)
        except DivergenceError:
            self.shard.any(True)
            raise
        if self.shard.any(False):
            raise DivergenceError("the forecast is not finite on another rank")
        return forecast, predicted

    def _check_run(self, measurements: Measurements) -> None:
        times = measurements.times[self.cycle :]
        if self.time is not None and len(times):
            if times[0] < self.time:
                raise InputError(f"start_time {self.time:g} is after the first time, {times[0]:g}")
            times = [self.time, *times]
        if isinstance(self.model, Dynamics):
            self.model.check_times(times)
        with torch.no_grad():
            measurements.check(self.observe, self.observe(self.ensemble[:2]).shape[1], self.dim)
        if self.keep_members and max(self.keep_members) >= len(measurements.times):
            raise InputError(
                f"keep_members is out of range: it has cycle {max(self.keep_members)}, but the "
                f"run has {len(measurements.times)} cycles"
            )


def assimilate(
    model: nn.Module,
    observe: ObservationModel,
    filter: nn.Module,
    ensemble: Tensor,
    times: Any,
    observations: Any,
    *,
    truth: Any = None,
    std: Any = None,
    **options: Any,
) -> Result:
    """Alternate forecasts and analyses over a series of observations.

    A run that diverges stops with a warning, and returns what it had with status "diverged".

    Args:
        times: `(cycles,)`, increasing.
        observations: `(cycles, p)`, NaN where missing.
        truth: `(cycles, state)`, NaN where unknown. The RMSE and CRPS need it.
        std: `(cycles, p)` noise levels, NaN where those of `observe` hold.
        options: `seed`, `start_time` and the other arguments of `Assimilation`.
    """
    run = Assimilation(model, observe, filter, ensemble, **options)
    measurements = ArrayMeasurements(times, observations, std, truth)
    cycles = len(measurements.times)
    kept = cycles if run.keep_members is None else len(run.keep_members)
    elements = 2 * (10 * cycles * ensemble.shape[1] + 2 * kept * ensemble.numel())
    remedy = "use fewer cycles or keep_members, or give Assimilation a sink"
    memory.require(elements * ensemble.element_size(), torch.device("cpu"), "the result", remedy)
    run.run(measurements)
    return run.result()


def _check_setting(
    model: Any, observe: Any, filter: Any, ensemble: Tensor, shard: Shard, differentiable: bool
) -> None:
    for name, value, kind in (
        ("model", model, nn.Module),
        ("observe", observe, ObservationModel),
        ("filter", filter, nn.Module),
    ):
        if not isinstance(value, kind):
            raise InputError(f"{name} must be an instance of {kind.__name__}, got {value!r:.60}")
    if isinstance(ensemble, Tensor):
        size = WORKING_COPIES * ensemble.numel() * ensemble.element_size()
        memory.require(size, ensemble.device, "a cycle with this ensemble", "use fewer members")
    checks.ensemble(ensemble)
    if isinstance(model, Dynamics):
        model.check_state(ensemble)
    check_filter(filter, ensemble, observe, shard)
    if checks.flag("differentiable", differentiable):
        if not getattr(filter, "differentiable", True):
            raise InputError(
                f"differentiable needs EnKF, ETKF, EnSF or EnSFLR, not {type(filter).__name__}"
            )
        if shard.ranks > 1:
            raise InputError("differentiable cannot be combined with a shard")


def _kept_cycles(keep_members: bool | Iterable[int]) -> frozenset[int] | None:
    """Return the numbers of the cycles to keep, or None for all."""
    if isinstance(keep_members, bool):
        return None if keep_members else frozenset()
    if not isinstance(keep_members, Iterable):
        raise InputError(f"keep_members must be true, false or cycle numbers, got {keep_members!r}")
    cycles = list(keep_members)
    return frozenset(checks.indices("keep_members", cycles).tolist() if cycles else ())
