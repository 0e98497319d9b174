"""A simulated truth and its observations."""

import inspect
from collections.abc import Iterator, Mapping
from contextlib import nullcontext, suppress
from itertools import islice
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from ensf_lr.cycle.measurements import Measurement
from ensf_lr.cycle.validation import WORKING_COPIES
from ensf_lr.dynamics.base import Dynamics, forecast_with, time_levels
from ensf_lr.errors import DivergenceError, InputError
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import boundary, checks, memory
from ensf_lr.runtime.compiler import compilation
from ensf_lr.runtime.isolation import isolated
from ensf_lr.runtime.randomness import global_stream, keeping_global_state, normal_like, stream
from ensf_lr.runtime.shard import WHOLE, Shard
from ensf_lr.twin.network import RandomNetwork
from ensf_lr.twin.starts import ClimatologyStart, GaussianStart, truth_compilation

Start = ClimatologyStart | GaussianStart
M = TypeVar("M", bound=nn.Module)

_LARGEST_ON_CPU = 2**17


class TwinExperiment:
    """A truth that `model` runs in float64, observed by `observe`, and an ensemble at time 0.

    For one seed, the truth and observations do not depend on the ensemble's size or dtype. Nor do
    they depend on the device for a packaged model of up to 2¹⁷ components, whose spin-up and truth
    run on the CPU.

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
            `{"forcing": 9}`. The spin-up runs it too. It need not have the `history` of `model`.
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
        self._dim = dim = self.ensemble.shape[1] // time_levels(model)
        self.model = _truth_model(model, dynamics, device, dim)
        for stepped in (model, self.model):
            if isinstance(stepped, Dynamics):
                stepped.check_times([0.0, *self.times])
        home = _truth_device(self.model, dim, device)
        self._observe_on = home if boundary.all_packaged(observe) else device
        self.observe = in_float64(observe, self._observe_on, dim)
        self.observe.components(self.ensemble[:, :dim])
        if checks.flag("redraw", redraw) and share is None:
            raise InputError("redraw needs a share of the points to draw")
        self.network = None
        if share is not None:
            sample = normal_like(self.ensemble[:2, :dim], stream(seed, "probe", device))
            options: dict[str, Any] = {"share": share, "redraw": redraw, "seed": seed}
            self.network = RandomNetwork(model, observe, sample, **options)
        start, drawn = start or ClimatologyStart(), self.ensemble
        own = WHOLE if whole else shard
        if time_levels(self.model) == time_levels(model):
            truth = draw_start(start, self.model, drawn, seed, own)
        else:
            truth = self._draw_time_levels(start, model, own)
        self.model, truth = self.model.to(home), truth.to(home)
        self._truth = shard.from_first(lambda: truth, truth)
        if whole:
            self.ensemble = shard.from_first(lambda: drawn, drawn)

    @torch.no_grad()
    def _draw_time_levels(self, start: Start, model: Any, shard: Shard) -> Tensor:
        """Draw a start of the truth's model, and run that on to give `model` its history."""
        dim, levels = self._dim, time_levels(model)
        members = self.ensemble.new_empty(len(self.ensemble), dim * time_levels(self.model))
        truth = draw_start(start, self.model, members, self.seed, shard)[None]
        members = members.to(truth)
        noise = stream(self.seed, "truth", truth.device, 1)
        own_noise = stream(self.seed, "ensemble", truth.device, 1 + shard.rank)
        for level in reversed(range(levels)):
            self.ensemble[:, level * dim : (level + 1) * dim] = members[:, :dim].to(self.ensemble)
            if level:
                span = -level * model.dt, (1 - level) * model.dt
                with global_stream(noise, level), truth_compilation(1):
                    truth = forecast_with(self.model, truth, *span, noise)
                with global_stream(own_noise, level):
                    members = forecast_with(self.model, members, *span, own_noise)
        return truth[0]

    @isolated
    def simulate(self) -> tuple[Tensor, Tensor]:
        """Return the `(cycles, p)` observations and the `(cycles, state)` truth.

        The columns are those of `observe`. With a `share`, the points left out hold NaN.
        """
        dim, device = self._dim, self.ensemble.device
        memory.require(32 * len(self.times) * dim, device, "the truth", "lower cycles")
        rows = torch.stack(list(self.shared(self.history(), 0))).to(device)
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
        truth, now, dim = self._truth[None], 0.0, self._dim
        model_noise = stream(self.seed, "truth noise", truth.device)
        observation_noise = stream(self.seed, "observations", truth.device)
        packaged = boundary.all_packaged(self.model, self.observe)
        for cycle, time in enumerate(self.times):
            seeded = nullcontext() if packaged else global_stream(model_noise, cycle)
            with torch.no_grad(), truth_compilation(len(self.times)), seeded:
                try:
                    if time > now:
                        truth, now = forecast_with(self.model, truth, now, time, model_noise), time
                    # A stored truth may have lost digits, so it is used only if ours differs.
                    if known and cycle == known[0] and not _agrees(truth[0, :dim], known[1]):
                        truth = torch.cat([known[1].to(truth)[None], truth[:, dim:]], 1)
                    if not checks.all_finite(truth):
                        raise DivergenceError("it is not finite")
                    state = truth[:, :dim].to(self._observe_on)
                    if cycle in self._observed:
                        y = self.observe.sample(state, observation_noise)[0]
                    else:
                        y = torch.full_like(self.observe(state)[0], torch.nan)
                except DivergenceError as error:
                    raise InputError(f"the truth diverged at time {time:g}: {error}") from error
            yield torch.cat([truth[0, :dim], y.to(truth.device)])

    def measurements(self, rows: Iterator[Tensor], first: int) -> Iterator[Measurement]:
        """Turn rank 0's rows of `history`, from cycle `first` on, into every rank's series."""
        dim = self._dim
        for cycle, row in enumerate(self.shared(rows, first), first):
            y, observe = row[dim:], None
            if self.network is not None:
                kept, observe = self.network.at(cycle)
                y = y[kept.to(y.device)]
            yield Measurement(self.times[cycle], y, None, row[:dim], observe)

    def check(self, observe: ObservationModel | None, size: int | None, dim: int) -> None:
        if dim != self._dim:
            raise InputError(f"the truth has {self._dim} components, but the model has {dim}")

    def shared(self, rows: Iterator[Tensor], first: int) -> Iterator[Tensor]:
        """Yield rank 0's `rows` on every rank."""
        with torch.no_grad(), keeping_global_state():
            size = self.observe(self._truth[None, : self._dim].to(self._observe_on)).shape[1]
        like = self._truth.new_empty(self._dim + size)
        for _ in range(first, len(self.times)):
            yield self.shard.from_first(lambda: next(rows).to(like.device), like)


def in_float64(module: M, device: torch.device | str, dim: int | None = None) -> M:
    """Return a copy of a model or an observation model, in double precision if it can be.

    Args:
        dim: The size of the state at one time.
    """

    def trial(copy: nn.Module) -> None:
        size = getattr(copy, "dim", None) or (dim or 1) * time_levels(copy)
        state = torch.ones(2, size, dtype=torch.float64, device=device)
        if isinstance(copy, ObservationModel):
            copy(state)
        else:
            with compilation(False), suppress(DivergenceError):
                forecast_with(copy, state, 0.0, getattr(copy, "dt", 1.0), None)

    return boundary.in_float64(module, device, trial)


def _truth_model(model: nn.Module, dynamics: Any, device: torch.device, dim: int) -> nn.Module:
    if not isinstance(dynamics, nn.Module):
        return _with_constants(in_float64(model, device, dim), {} if dynamics is None else dynamics)
    if (own := getattr(dynamics, "dim", None)) not in (None, dim * time_levels(dynamics)):
        raise InputError(f"dynamics gives the truth {own} components, but the model has {dim}")
    return in_float64(dynamics, device, dim)


def _with_constants(model: nn.Module, constants: Any) -> nn.Module:
    """Give `model` other values for the numbers that it holds, and return it."""
    if not isinstance(constants, Mapping):
        raise InputError(f"dynamics must be a model or a mapping of constants, got {constants!r}")
    held = {**vars(model), **model._buffers, **model._parameters}
    names = [
        name
        for name, value in held.items()
        if isinstance(value, Tensor | float) and not name.startswith("_")
    ]
    for name, value in constants.items():
        if name not in names:
            raise InputError(
                f"dynamics names {name}, but the constants of {type(model).__name__} are "
                f"{', '.join(names) or 'none'}; for another change, give the truth's model itself"
            )
        if isinstance(old := held[name], Tensor):
            new = checks.constant(f"dynamics[{name}]", value).detach().to(old)
            if new.ndim and old.ndim and new.shape != old.shape:
                raise InputError(f"dynamics[{name}] must have shape {tuple(old.shape)}")
            old.data = new if new.ndim else new.expand_as(old).clone()
        else:
            lowest = 0 if name == "dt" else None
            setattr(model, name, checks.number(f"dynamics[{name}]", value, above=lowest))
    return model


def _agrees(truth: Tensor, recorded: Tensor) -> bool:
    return torch.equal(truth.to(recorded), recorded)


def _truth_device(model: nn.Module, dim: int, device: torch.device) -> torch.device:
    """A single small state runs fastest on the CPU, where a seed also has one truth."""
    on_cpu = dim <= _LARGEST_ON_CPU and boundary.all_packaged(model)
    return torch.device("cpu") if on_cpu else device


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
    """Fill `ensemble` with the members of `shard`, and return the truth.

    Args:
        model: A copy, since it is moved to the device of the spin-up. The truth lies there too.
    """
    home = _truth_device(model, ensemble.shape[1], ensemble.device)
    if home != ensemble.device and isinstance(start, Start):
        drawn = torch.empty(ensemble.shape, dtype=ensemble.dtype, device=home)
        truth = draw_start(start, model.to(home), drawn, seed, shard)
        ensemble.copy_(drawn)
        return truth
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
