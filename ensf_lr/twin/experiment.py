"""A simulated truth and its observations."""

import copy
from collections.abc import Iterator
from typing import TypeVar

import torch
from torch import Tensor, nn

from ensf_lr.cycle.loop import WORKING_COPIES
from ensf_lr.cycle.measurements import Measurement
from ensf_lr.dynamics.base import Dynamics, forecast_with
from ensf_lr.errors import DivergenceError, InputError
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks, memory
from ensf_lr.runtime.randomness import stream
from ensf_lr.runtime.shard import WHOLE, Shard
from ensf_lr.twin.starts import ClimatologyStart, GaussianStart, truth_compilation

Start = ClimatologyStart | GaussianStart
M = TypeVar("M", bound=nn.Module)


class TwinExperiment:
    """A truth that `model` runs in float64, observed by `observe`, and an ensemble at time 0.

    For one seed, the truth and observations do not depend on the ensemble's size or dtype.

    Args:
        members: The size of the ensemble.
        cycles: The number of observation times.
        interval: The time between them.
        start: How truth and ensemble begin. Default: the paper's `ClimatologyStart`.
        observe_at_start: Whether the first observation is at time 0, or one interval later.
        substeps: Also stop this many times per interval, with every observation missing at the
            extra stops, to record the forecast between analyses.
        dim: The size of the state, for a model that does not tell.
        shard: Set when each rank will go on with `ensemble[shard.take(members)]` only.

    Attributes:
        ensemble: The `(members, state)` ensemble at time 0.
        times: The time of each cycle.
    """

    def __init__(
        self,
        model: nn.Module,
        observe: ObservationModel,
        *,
        members: int,
        cycles: int,
        interval: float,
        start: Start | None = None,
        observe_at_start: bool = True,
        substeps: int = 1,
        seed: int = 0,
        dim: int | None = None,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str = "cpu",
        shard: Shard = WHOLE,
    ) -> None:
        self.seed = seed
        self.substeps = checks.integer("substeps", substeps)
        self._first = 0 if checks.flag("observe_at_start", observe_at_start) else 1
        stops = checks.integer("cycles", cycles) * substeps
        memory.require(
            100 * stops, torch.device("cpu"), f"a run of {stops:,} cycles", "lower cycles"
        )
        step = checks.number("interval", interval, above=0) / substeps
        self.times = [(k + self._first) * step for k in range(stops)]
        if isinstance(model, Dynamics):
            model.check_times([0.0, *self.times])
        self.model, self.observe = in_float64(model, device), in_float64(observe, device)
        device = torch.device(device)
        self.ensemble = empty_ensemble(model, members, dim, dtype, device, shard.ranks)
        self.observe.components(self.ensemble)
        self._truth = draw_start(start or ClimatologyStart(), self.model, self.ensemble, seed)

    def simulate(self) -> tuple[Tensor, Tensor]:
        """Return the `(cycles, p)` observations and the `(cycles, state)` truth."""
        size = 4 * 8 * len(self.times) * len(self._truth)
        memory.require(size, self._truth.device, "the truth", "lower cycles")
        _, observations, _, truth, _ = zip(*self.starting_at(0), strict=True)
        return torch.stack(observations), torch.stack(truth)

    def starting_at(self, cycle: int) -> Iterator[Measurement]:
        """Simulate on demand, so that memory does not grow with the number of cycles."""
        truth, now = self._truth[None], 0.0
        model_noise = stream(self.seed, "truth noise", truth.device)
        observation_noise = stream(self.seed, "observations", truth.device)
        for k, time in enumerate(self.times):
            with torch.no_grad(), truth_compilation(len(self.times)):
                try:
                    if time > now:
                        truth, now = forecast_with(self.model, truth, now, time, model_noise), time
                    if not checks.all_finite(truth):
                        raise DivergenceError("it is not finite")
                    if (k + self._first) % self.substeps:
                        y = torch.full_like(self.observe(truth)[0], torch.nan)
                    else:
                        y = self.observe.sample(truth, observation_noise)[0]
                except DivergenceError as error:
                    raise InputError(f"the truth diverged at time {time:g}: {error}") from error
            if k >= cycle:
                yield Measurement(time, y, None, truth[0])

    def check(self, observe: ObservationModel, size: int, dim: int) -> None:
        if dim != len(self._truth):
            raise InputError(
                f"the truth has {len(self._truth)} components, but the model has {dim}"
            )


def in_float64(module: M, device: torch.device | str) -> M:
    return copy.deepcopy(module).to(device, torch.float64)


def empty_ensemble(
    model: nn.Module,
    members: int,
    dim: int | None,
    dtype: torch.dtype,
    device: torch.device,
    ranks: int,
) -> Tensor:
    """Allocate an ensemble, unless a run with it could not fit in memory."""
    members = checks.integer("members", members, at_least=2)
    dim = dim or getattr(model, "dim", None)
    if dim is None:
        raise InputError(f"{type(model).__name__} does not tell the size of its state; give dim")
    size = (1 + WORKING_COPIES / ranks) * members * checks.integer("dim", dim) * dtype.itemsize
    what = f"a run with {members:,} members of {dim:,} components"
    memory.require(size, device, what, "lower members or dim")
    return torch.empty(members, dim, dtype=dtype, device=device)


@torch.no_grad()
def draw_start(start: Start, model: nn.Module, ensemble: Tensor, seed: int) -> Tensor:
    """Fill `ensemble` and return the truth."""
    try:
        truth = start.draw(model, ensemble, seed)
        if not (checks.all_finite(truth) and checks.all_finite(ensemble)):
            raise DivergenceError("the state is not finite")
    except DivergenceError as error:
        raise InputError(f"the model diverged in the spin-up ({error}); lower dt") from error
    return truth
