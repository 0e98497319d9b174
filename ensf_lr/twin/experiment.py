"""A simulated truth and its observations."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ensf_lr.cycle.measurements import Measurement
from ensf_lr.cycle.validation import WORKING_COPIES
from ensf_lr.dynamics.base import Dynamics, forecast_with
from ensf_lr.errors import DivergenceError, InputError
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import boundary, checks, memory
from ensf_lr.runtime.compiler import compilation
from ensf_lr.runtime.isolation import isolated
from ensf_lr.runtime.randomness import global_stream, keeping_global_state, normal_like, stream
from ensf_lr.runtime.shard import WHOLE, Shard
from ensf_lr.twin.network import RandomNetwork
from ensf_lr.twin.starts import ClimatologyStart, GaussianStart
from ensf_lr.twin.truth import history, with_constants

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
        share: Observe only this random share of the horizontal points that `observe` sees, the
            same on every level. Without a grid, each component is a point.
        redraw: Draw those points anew in each cycle.
        dynamics: The truth's own model, or the constants in which it differs from `model`, as in
            `{"forcing": 9}`. The spin-up runs it too.
        dim: The size of the state, for a model that does not tell.
        shard: Set when each rank will go on with `ensemble[shard.take(members)]` only. Rank 0
            then simulates the truth for all, so the ranks must make the same calls.
        own_members: Draw only that part, as `ensemble`.

    Attributes:
        ensemble: The `(members, state)` ensemble at time 0.
        times: The time of each cycle.
    """

    @isolated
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
        share: float | None = None,
        redraw: bool = False,
        dynamics: nn.Module | Mapping[str, Any] | None = None,
        seed: int = 0,
        dim: int | None = None,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str = "cpu",
        shard: Shard = WHOLE,
        own_members: bool = False,
    ) -> None:
        self.seed, self.shard = seed, shard
        self.substeps = checks.integer("substeps", substeps)
        first = 0 if checks.flag("observe_at_start", observe_at_start) else 1
        stops = checks.integer("cycles", cycles) * substeps
        memory.require(
            100 * stops, torch.device("cpu"), f"a run of {stops:,} cycles", "lower cycles"
        )
        step = checks.number("interval", interval, above=0) / substeps
        self.times = [(k + first) * step for k in range(stops)]
        self._observed = range(first * (substeps - 1), stops, substeps)
        whole = not checks.flag("own_members", own_members)
        device = torch.device(device)
        self.ensemble = empty_ensemble(model, members, dim, dtype, device, shard, whole)
        dim = self.ensemble.shape[1]
        self.model = _truth_model(model, dynamics, device, dim)
        for stepped in (model, self.model):
            if isinstance(stepped, Dynamics):
                stepped.check_times([0.0, *self.times])
        self.observe = in_float64(observe, device, dim)
        self.observe.components(self.ensemble)
        if checks.flag("redraw", redraw) and share is None:
            raise InputError("redraw needs a share of the points to draw")
        self.network = None
        if share is not None:
            sample = normal_like(self.ensemble[:2], stream(seed, "probe", device))
            options: dict[str, Any] = {"share": share, "redraw": redraw, "seed": seed}
            self.network = RandomNetwork(model, observe, sample, **options)
        start, drawn = start or ClimatologyStart(), self.ensemble
        truth = draw_start(start, self.model, drawn, seed, WHOLE if whole else shard)
        self._truth = shard.from_first(lambda: truth, truth)
        if whole:
            self.ensemble = shard.from_first(lambda: drawn, drawn)

    @isolated
    def simulate(self) -> tuple[Tensor, Tensor]:
        """Return the `(cycles, p)` observations and the `(cycles, state)` truth.

        The columns are those of `observe`. With a `share`, the points left out hold NaN.
        """
        dim = len(self._truth)
        memory.require(32 * len(self.times) * dim, self._truth.device, "the truth", "lower cycles")
        rows = torch.stack(list(self.shared(self.history(), 0)))
        truth, observations = rows[:, :dim].clone(), rows[:, dim:].clone()
        if self.network is not None:
            for cycle, y in enumerate(observations):
                kept = self.network.at(cycle)[0].to(y.device)
                y.copy_(torch.full_like(y, torch.nan).index_copy(0, kept, y[kept]))
        return observations, truth

    def starting_at(self, cycle: int) -> Iterator[Measurement]:
        """Simulate on demand, so that memory does not grow with the number of cycles."""
        return self.measurements(islice(self.history(), cycle, None), cycle)

    def history(self, known: tuple[int, Tensor] | None = None) -> Iterator[Tensor]:
        """Yield each cycle's truth and all its observations in one row, as this process has them.

        Args:
            known: A cycle and its truth, as recorded earlier, from which the truth must go on.
        """
        parts = self.model, self.observe, self._truth, self.times, self._observed
        return history(*parts, self.seed, known)

    def measurements(self, rows: Iterator[Tensor], first: int) -> Iterator[Measurement]:
        """Turn rank 0's rows of `history`, from cycle `first` on, into every rank's series."""
        dim = len(self._truth)
        for cycle, row in enumerate(self.shared(rows, first), first):
            y, observe = row[dim:], None
            if self.network is not None:
                kept, observe = self.network.at(cycle)
                y = y[kept.to(y.device)]
            yield Measurement(self.times[cycle], y, None, row[:dim], observe)

    def check(self, observe: ObservationModel | None, size: int | None, dim: int) -> None:
        if dim != len(self._truth):
            raise InputError(
                f"the truth has {len(self._truth)} components, but the model has {dim}"
            )

    def shared(self, rows: Iterator[Tensor], first: int) -> Iterator[Tensor]:
        """Yield rank 0's `rows` on every rank."""
        with torch.no_grad(), keeping_global_state():
            like = torch.cat([self._truth, self.observe(self._truth[None])[0]])
        for _ in range(first, len(self.times)):
            yield self.shard.from_first(lambda: next(rows).to(like.device), like)


def in_float64(module: M, device: torch.device | str, dim: int | None = None) -> M:
    """Return a copy of a model or an observation model, in double precision if it can be."""

    def trial(copy: nn.Module) -> None:
        size = dim or getattr(copy, "dim", None) or 1
        state = torch.ones(2, size, dtype=torch.float64, device=device)
        if isinstance(copy, ObservationModel):
            copy(state)
        else:
            with compilation(False), suppress(DivergenceError):
                forecast_with(copy, state, 0.0, getattr(copy, "dt", 1.0), None)

    return boundary.in_float64(module, device, trial)


def _truth_model(model: nn.Module, dynamics: Any, device: torch.device, dim: int) -> nn.Module:
    if not isinstance(dynamics, nn.Module):
        return with_constants(in_float64(model, device, dim), {} if dynamics is None else dynamics)
    if (own := getattr(dynamics, "dim", None)) not in (None, dim):
        raise InputError(f"dynamics gives the truth {own} components, but the model has {dim}")
    return in_float64(dynamics, device, dim)


def empty_ensemble(
    model: nn.Module,
    members: int,
    dim: int | None,
    dtype: torch.dtype,
    device: torch.device,
    shard: Shard = WHOLE,
    whole: bool = False,
) -> Tensor:
    """Allocate the members of `shard`, or the `whole` ensemble, unless its run could not fit."""
    members = checks.integer("members", members, at_least=2)
    dim = dim or getattr(model, "dim", None)
    if dim is None:
        raise InputError(f"{type(model).__name__} does not tell the size of its state; give dim")
    rows = shard.take(members)
    own = rows.stop - rows.start
    held = members if whole else own
    size = (held + WORKING_COPIES * own) * checks.integer("dim", dim) * dtype.itemsize
    what = f"a run with {members:,} members of {dim:,} components"
    memory.require(size, device, what, "lower members or dim")
    return torch.empty(held, dim, dtype=dtype, device=device)


@torch.no_grad()
def draw_start(
    start: Start, model: nn.Module, ensemble: Tensor, seed: int, shard: Shard = WHOLE
) -> Tensor:
    """Fill `ensemble` with the members of `shard`, and return the truth."""
    try:
        with global_stream(stream(seed, "truth", ensemble.device), 0):
            if shard.ranks == 1:
                truth = start.draw(model, ensemble, seed)
            elif "shard" in inspect.signature(start.draw).parameters:
                truth = start.draw(model, ensemble, seed, shard=shard)
            else:  # A user's start that draws all members or none.
                whole = ensemble.new_empty(shard.count(ensemble), ensemble.shape[1])
                truth = start.draw(model, whole, seed)
                ensemble.copy_(whole[shard.take(len(whole))])
        if shard.any(not (checks.all_finite(truth) and checks.all_finite(ensemble))):
            raise DivergenceError("the state is not finite")
    except DivergenceError as error:
        raise InputError(f"the model diverged in the spin-up ({error}); lower dt") from error
    return truth
