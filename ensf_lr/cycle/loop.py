"""The one forecast–analysis loop."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from ensf_lr.cycle import validation
from ensf_lr.cycle.checkpoints import restored
from ensf_lr.cycle.estimation import AugmentedModel, on_all_columns, state_size
from ensf_lr.cycle.measurements import ArrayMeasurements, Measurement, Measurements, checked_truth
from ensf_lr.cycle.recording import Recording
from ensf_lr.cycle.result import Result, join_blocks
from ensf_lr.cycle.smoothing import LagWindow, Smoother, check_smoother
from ensf_lr.cycle.stepping import Stepper
from ensf_lr.diagnostics.recorder import Cycle, Recorder, Smoothed
from ensf_lr.diagnostics.series import Series
from ensf_lr.errors import DivergenceError, DivergenceWarning, InputError, OperatorError
from ensf_lr.filters.base import check_filter
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks, memory
from ensf_lr.runtime.compiler import Mode, check_mode, compilation, current_mode
from ensf_lr.runtime.isolation import isolated
from ensf_lr.runtime.shard import WHOLE, Shard


class Assimilation:
    """A run that advances one observation time at a time.

    Each `step` forecasts the ensemble to the time of the observations, and then analyses it:

        forecast = model(analysis, t₀, t₁)
        analysis = filter(forecast, y, observe)

    Args:
        model: The dynamics, or any module called as `model(ensemble, t0, t1)`.
        observe: The observation model, or None if each step brings its own.
        filter: A `Filter`, or any module called as `filter(ensemble, y, observe, generator=…)`.
        ensemble: The `(members, state)` start. The run takes its device and dtype.
        start_time: The time of `ensemble`. Default: that of the first step.
        seed: Seeds the filter and the model noise.
        reject_beyond: Skip an observation that is more than this many standard deviations, of
            spread and noise together, from its forecast.
        smoother: Also correct earlier states, or forecast again in rounds.
        keep_members: True, or the numbers of the cycles whose ensembles are recorded.
        differentiable: Keep the autograd graph.
        compile: True, False or "auto". Default: that of an enclosing `compilation` block.
        shard: Set when `ensemble` holds only this rank's members.
        sink: Receives each block of series, which the run then does not keep.

    Attributes:
        ensemble: The latest analysis.
        time: Its time.
        cycle: The number of steps taken.
        latest: The last step's `forecast`, `analysis`, `predicted` observations and `y`, until the
            next step begins.

    >>> import ensf_lr as da
    >>> observe, members = da.ObservationModel(std=1.0), torch.tensor([[0.0], [1.0], [2.0]])
    >>> run = Assimilation(da.from_torch(step=torch.neg), observe, da.ETKF(), members, start_time=0)
    >>> run.step(1.0, [-3.0]).mean()
    tensor(-2.)
    """

    @isolated
    def __init__(
        self,
        model: nn.Module,
        observe: ObservationModel | None,
        filter: nn.Module,
        ensemble: Tensor,
        *,
        start_time: float | None = None,
        seed: int = 0,
        reject_beyond: float | None = None,
        smoother: Smoother | None = None,
        keep_members: bool | Iterable[int] = False,
        differentiable: bool = False,
        compile: Mode | None = None,
        shard: Shard = WHOLE,
        sink: Callable[[Series], None] | None = None,
    ) -> None:
        validation.check_arguments(model, observe, filter, ensemble, shard, differentiable)
        check_smoother(smoother, filter)
        if observe is not None and not isinstance(model, AugmentedModel):
            observe = on_all_columns(observe, model, ensemble)
        self.model, self.observe, self.filter, self.shard = model, observe, filter, shard
        self.smoother, self.differentiable = smoother, differentiable
        self.compile = current_mode() if compile is None else check_mode(compile)
        self.keep_members = validation.kept_cycles(keep_members)
        if reject_beyond is not None:
            reject_beyond = checks.number("reject_beyond", reject_beyond, above=0)
        self.reject_beyond = reject_beyond

        self.ensemble = (ensemble if differentiable else ensemble.detach()).clone()
        self.time = None if start_time is None else checks.number("start_time", start_time)
        self.cycle = 0
        self.failure: str | None = None
        self.latest: Cycle | None = None
        self._operator_failure: str | None = None

        augmented = model if isinstance(model, AugmentedModel) else None
        self.parameters = augmented.names if augmented else ()
        self.dim = state_size(model, ensemble.shape[1])
        modelled = ensemble.shape[1] - len(self.parameters)
        options = smoother or Smoother()
        self._stepper = Stepper(model, filter, ensemble, modelled, options.rounds, seed, shard)
        self._window = LagWindow(options.lag)
        recorder = Recorder(self.dim, shard, augmented and augmented.decode)
        self._recording = Recording(recorder, filter, sink)

    @property
    def lost_at(self) -> int | None:
        """The cycle by which the scored innovations showed that the truth was lost."""
        return self._recording.monitor.lost_at

    @isolated
    def step(
        self,
        time: float,
        y: Any,
        *,
        std: Any = None,
        truth: Any = None,
        observe: ObservationModel | None = None,
    ) -> Tensor:
        """Forecast to `time`, assimilate the `(p,)` observations `y`, and return the analysis.

        Args:
            y: NaN where missing. Empty, or None, if there are no observations.
            std: The noise levels of these observations, if not those of the network.
            truth: The true state, for the scores.
            observe: The network of this step, of any size, in place of the run's own.

        Raises:
            DivergenceError: The ensemble is no longer finite. The run keeps its last analysis.
            OperatorError: H is undefined at an observation that is present. Likewise.
        """
        time = checks.number("time", time)
        if self.time is not None and time < self.time:
            raise InputError(f"time {time:g} is before the run's current time, {self.time:g}")
        if truth is not None:
            truth = checked_truth(truth, (self.dim,)).to(self.ensemble, copy=True)
        y = checks.tensor("y", [] if y is None else y).clone()
        with compilation(self.compile), torch.set_grad_enabled(self.differentiable):
            self._advance(Measurement(time, y, std, truth, observe))
        return self.ensemble.clone()

    @isolated
    def run(
        self, measurements: Measurements, after_cycle: Callable[[], None] | None = None
    ) -> None:
        """Take the cycles of `measurements` that are still to do, or stop at one that diverges."""
        times = measurements.times[self.cycle :]
        validation.check_times(self.model, self.time, times)
        validation.check_measurements(
            measurements, self.observe, self.ensemble, self.dim, self.keep_members, self.shard
        )
        rounds = self._stepper.rounds
        copies = 1 + max(min(self._window.lag, len(measurements.times)), rounds > 1)
        validation.require_room(self.ensemble, self.filter, copies)
        with (
            compilation(self.compile, calls=rounds * len(measurements.times)),
            torch.set_grad_enabled(self.differentiable),
        ):
            stops = sorted({*times[:2], *([] if self.time is None else [self.time])})
            if len(stops) > 1:
                self._stepper.check_repeatable(self.ensemble, (stops[0], stops[1]))
            try:
                for measurement in measurements.starting_at(self.cycle):
                    self._advance(measurement)
                    if after_cycle is not None:
                        after_cycle()
            except DivergenceError as error:
                warnings.warn(str(error), DivergenceWarning, stacklevel=3)

    @isolated
    def result(self) -> Result:
        """Return what has been recorded so far. With a `sink`, the series have gone there."""
        self.flush()
        diverged = self.failure is not None
        return Result(
            join_blocks(self._recording.blocks),
            self.ensemble,
            status="diverged" if diverged else "failed" if self._operator_failure else "ok",
            diverged_at=self.cycle if diverged else None,
            message=self.failure or self._operator_failure,
            lost_at=self.lost_at,
            parameters=self.parameters,
        )

    @isolated
    def flush(self) -> None:
        """Score the cycles that are waiting for their block to fill, or for a smoother's lag."""
        with torch.set_grad_enabled(self.differentiable):
            self._recording.flush(self.cycle, self._window.states[::-1])

    def state_dict(self) -> dict[str, Any]:
        """Return all that is needed to continue exactly, as tensors and plain values."""
        own = {
            "cycle": self.cycle,
            "time": self.time,
            "ensemble": self.ensemble,
            "smoother": self.smoother and asdict(self.smoother),
            "trail": [state._asdict() for state in self._window.states],
        }
        return own | self._stepper.state_dict() | self._recording.state_dict()

    @isolated
    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from the `state_dict` of a run that was built with the same arguments."""
        state = restored(state, self.state_dict(), self.observe)
        self._stepper.load_state_dict(state)
        self._recording.load_state_dict(state)
        self._window.states = [Smoothed(**entry) for entry in state["trail"]]
        self.cycle, self.time, self.ensemble = state["cycle"], state["time"], state["ensemble"]
        self.failure = self._operator_failure = self.latest = None

    def _advance(self, measurement: Measurement) -> None:
        """Do one cycle and record it. A cycle that fails leaves the last analysis in place."""
        observe, number = self._network(measurement), self.cycle
        self.failure = self._operator_failure = self.latest = None
        start = self.ensemble, self.time, self._window.ensembles(self.ensemble)
        try:
            with self._stepper.seeding_users_modules(number, observe):
                cycle, earlier = self._stepper.cycle(
                    *start, measurement, observe, self.reject_beyond
                )
                if observe is not None:
                    cycle = self._recording.with_network(cycle, measurement, observe)
        except DivergenceError as error:
            self.failure = f"diverged at cycle {number} (time {measurement.time:g}): {error}"
            raise DivergenceError(self.failure) from error
        except OperatorError as error:
            self._operator_failure = f"at cycle {number} (time {measurement.time:g}): {error}"
            raise OperatorError(self._operator_failure) from error
        del start  # Free the old ensemble before the scores need memory.
        analysis, truth = cycle.analysis, measurement.truth
        self.latest = cycle = cycle._replace(
            truth=None if truth is None else truth.to(analysis, non_blocking=truth.is_cpu),
            keep_members=self.keep_members is None or number in self.keep_members,
            factors=self._recording.inflation_factors(analysis),
        )
        self.ensemble, self.time, self.cycle = analysis, cycle.time, number + 1
        smoothed = None
        if self.smoother is not None:
            smoothed = self._window.advance(Smoothed(number, analysis, cycle.truth), earlier)
        self._recording.add(cycle, number, smoothed)

    def _network(self, measurement: Measurement) -> ObservationModel | None:
        """Return the observation model of a measurement, or None if it has no observations."""
        observe = measurement.observe
        if observe is None:
            if not measurement.y.numel():
                return None
            if (observe := self.observe) is None:
                raise InputError("this run has no network of its own, so step needs observe")
        elif not isinstance(observe, ObservationModel):
            raise InputError(f"observe must be an ObservationModel, got {observe!r:.60}")
        elif observe is not self.observe:
            observe = on_all_columns(observe, self.model, self.ensemble)
            check_filter(self.filter, self.ensemble, observe, self.shard)
        return observe if measurement.std is None else observe.with_std(measurement.std)


@isolated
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

    A run that diverges stops with a warning, and returns what it had with status "diverged". So
    does one whose operator fails after the first cycle, with status "failed".

    Args:
        model, observe, filter, ensemble: As for `Assimilation`.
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
    try:
        run.run(measurements)
    except OperatorError as error:
        if not run.cycle:
            raise
        warnings.warn(f"the run stopped {error}", DivergenceWarning, stacklevel=2)
    return run.result()
