"""The one forecast–analysis loop."""

import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from ensf_lr.cycle import setting
from ensf_lr.cycle.estimation import AugmentedModel
from ensf_lr.cycle.history import History
from ensf_lr.cycle.measurements import ArrayMeasurements, Measurement, Measurements, checked_truth
from ensf_lr.cycle.result import Result, join_blocks
from ensf_lr.cycle.setting import WORKING_COPIES as WORKING_COPIES
from ensf_lr.cycle.state import restored
from ensf_lr.cycle.stepping import Stepper
from ensf_lr.diagnostics.recorder import Recorder, Series
from ensf_lr.errors import DivergenceError, DivergenceWarning, InputError
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks, memory
from ensf_lr.runtime.compiler import Mode, check_mode, compilation, current_mode
from ensf_lr.runtime.shard import WHOLE, Shard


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
        setting.check_setting(model, observe, filter, ensemble, shard, differentiable)
        self.model, self.observe, self.filter, self.shard = model, observe, filter, shard
        self.differentiable = differentiable
        self.compile = current_mode() if compile is None else check_mode(compile)
        self.keep_members = setting.kept_cycles(keep_members)
        if reject_beyond is not None:
            reject_beyond = checks.number("reject_beyond", reject_beyond, above=0)
        self.reject_beyond = reject_beyond

        self.ensemble = (ensemble if differentiable else ensemble.detach()).clone()
        self.time = None if start_time is None else checks.number("start_time", start_time)
        self.cycle = 0
        self.failure: str | None = None
        self._stepper = Stepper(model, filter, ensemble, seed, shard)

        augmented = model if isinstance(model, AugmentedModel) else None
        self.parameters = augmented.names if augmented else ()
        self.dim = ensemble.shape[1] - len(self.parameters)
        observed = torch.zeros_like(ensemble[0], dtype=torch.bool)
        observed[observe.components(ensemble)] = True
        recorder = Recorder(observed[: self.dim], shard, augmented and augmented.decode)
        self._history = History(recorder, sink)

    @property
    def lost_at(self) -> int | None:
        """The cycle by which the scored innovations showed that the truth was lost."""
        return self._history.monitor.lost_at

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
        setting.check_times(self.model, self.time, measurements.times[self.cycle :])
        setting.check_measurements(
            measurements, self.observe, self.ensemble, self.dim, self.keep_members
        )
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
            join_blocks(self._history.blocks),
            self.ensemble,
            status="diverged" if failed else "ok",
            diverged_at=self.cycle if failed else None,
            message=self.failure,
            lost_at=self.lost_at,
            parameters=self.parameters,
        )

    def flush(self) -> None:
        """Score the cycles that are waiting for their block to fill."""
        with torch.set_grad_enabled(self.differentiable):
            self._history.flush(self.cycle)

    def state_dict(self) -> dict[str, Any]:
        """Return all that is needed to continue exactly, as tensors and plain values."""
        own = {"cycle": self.cycle, "time": self.time, "ensemble": self.ensemble}
        return own | self._stepper.state_dict() | self._history.state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Continue from the `state_dict` of a run that was built with the same arguments."""
        state = restored(state, self.ensemble)
        self._stepper.load_state_dict(state)
        self._history.load_state_dict(state)
        self.cycle, self.time, self.ensemble = state["cycle"], state["time"], state["ensemble"]
        self.failure = None

    def _advance(self, measurement: Measurement) -> None:
        try:
            cycle = self._stepper.cycle(
                self.ensemble, self.time, measurement, self.observe, self.reject_beyond
            )
        except DivergenceError as error:
            self.failure = f"diverged at cycle {self.cycle} (time {measurement.time:g}): {error}"
            raise DivergenceError(self.failure) from error
        keep = self.keep_members is None or self.cycle in self.keep_members
        self.ensemble, self.time, self.failure = cycle.analysis, cycle.time, None
        self.cycle += 1
        self._history.add(cycle._replace(keep_members=keep), self.cycle)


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
