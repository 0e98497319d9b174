"""Ways to draw the initial truth and ensemble."""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ensf_lr.dynamics.base import forecast_with, time_levels
from ensf_lr.dynamics.discrete import DiscreteModel
from ensf_lr.errors import InputError
from ensf_lr.runtime import checks
from ensf_lr.runtime.compiler import compilation, current_mode
from ensf_lr.runtime.randomness import normal_like, stream
from ensf_lr.runtime.shard import WHOLE, Shard

# A step of this many numbers costs no more than a step of one small state.
_FREE_BATCH, _MOST_CHAINS = 4000, 100
# torch's CPU generator makes normals in groups of 16, so such pieces give the numbers of one draw.
_NORMALS_AT_ONCE = 16 * 2**14


def truth_compilation(calls: int) -> Any:
    """Keep `compile=true` from changing the truth, whose rounding errors grow without bound."""
    return compilation(False if current_mode() is False else "auto", calls=calls)


@dataclass(frozen=True)
class ClimatologyStart:
    """The paper's start: run from N(0, I), draw the members from the run, and go on as the truth.

    The run is split into parallel chains, which samples the same climate many times faster.

    Args:
        steps: The number of states to draw from.
        dt: The time between them. A discrete model uses its own step.
        chains: Default: as many as cost no extra time. 1 is the paper's single run.
        settle: Steps that each chain discards first. Default: 3,000, or none for a single chain.
    """

    steps: int = 50_000
    dt: float = 0.01
    chains: int | None = None
    settle: int | None = None

    def __post_init__(self) -> None:
        checks.integer("steps", self.steps)
        checks.number("dt", self.dt, above=0)
        if self.chains is not None:
            checks.integer("chains", self.chains)
        if self.settle is not None:
            checks.integer("settle", self.settle, at_least=0)

    def draw(self, model: nn.Module, ensemble: Tensor, seed: int, shard: Shard = WHOLE) -> Tensor:
        """Fill `ensemble` with the members of `shard`, and return the float64 truth."""
        members, dim = shard.count(ensemble), ensemble.shape[1]
        if members > self.steps:
            raise InputError(
                f"cannot draw {members:,} members from {self.steps:,} spin-up steps; raise steps"
            )
        chains = self.chains or max(1, min(_MOST_CHAINS, _FREE_BATCH // dim))
        settle = self.settle if self.settle is not None else 3000 if chains > 1 else 0
        dt = model.dt if isinstance(model, DiscreteModel) else self.dt
        length = settle + -(-self.steps // chains)

        wanted = defaultdict(list)
        order = stream(seed, "ensemble", torch.device("cpu"))
        draws = torch.randperm(self.steps, generator=order)[:members]
        # Every rank stops at the same steps, since the stops decide how the run rounds.
        stops = (settle + draws // chains).unique().tolist()
        for member, draw in enumerate(draws[shard.take(members)].tolist()):
            wanted[settle + draw // chains].append((member, draw % chains))
        generator = stream(seed, "truth", ensemble.device)
        state = normal_like(ensemble.new_empty(chains, dim, dtype=torch.float64), generator)
        now = 0
        for step in [*stops, length]:
            with truth_compilation(length // max(1, step - now)):
                span = (now - length) * dt, (step - length) * dt
                state, now = forecast_with(model, state, *span, generator), step
            if step in wanted:
                rows, sources = zip(*wanted[step], strict=True)
                ensemble[list(rows)] = state[list(sources)].to(ensemble.dtype)
        return state[0]


@dataclass(frozen=True)
class GaussianStart:
    """Truth and members drawn from a Gaussian.

    Args:
        mean: A scalar, a vector, "e1" for (1, 0, 0, …), or "reference" for the model's
            `reference_state()`.
        std: A scalar or a vector.
        mean_spinup: Run the mean for this long first.
        truth_std: The truth's `std`, if it differs.
        truth_spinup: Run the truth alone for this long first.
        around_truth: Centre the members on the truth, after its spin-up, rather than on `mean`.
    """

    mean: Any = 0.0
    std: Any = 1.0
    mean_spinup: float = 0.0
    truth_std: Any = None
    truth_spinup: float = 0.0
    around_truth: bool = False

    def __post_init__(self) -> None:
        checks.number("mean_spinup", self.mean_spinup, at_least=0)
        checks.number("truth_spinup", self.truth_spinup, at_least=0)
        checks.flag("around_truth", self.around_truth)

    def draw(self, model: nn.Module, ensemble: Tensor, seed: int, shard: Shard = WHOLE) -> Tensor:
        """Fill `ensemble` with the members of `shard`, and return the float64 truth."""
        dim, device = ensemble.shape[1], ensemble.device
        levels = time_levels(model)

        def per_component(name: str, value: Tensor) -> Tensor:
            if levels > 1 and value.shape == (dim // levels,):
                value = value.repeat(levels)
            checks.fits(name, value, dim, "state components")
            return value.to(device)

        truth_std = std = per_component("std", checks.scale("std", self.std))
        if self.truth_std is not None:
            given = checks.scale("truth_std", self.truth_std, allow_zero=True)
            truth_std = per_component("truth_std", given)
        generator = stream(seed, "truth", device)

        def spun_up(state: Tensor, duration: float) -> Tensor:
            with truth_compilation(1):
                return forecast_with(model, state, -duration, 0.0, generator) if duration else state

        def mean_and_truth() -> Tensor:
            mean = per_component("mean", self._mean(model, dim // levels))
            mean = spun_up(mean.expand(1, dim), self.mean_spinup)
            truth = spun_up(mean + truth_std * normal_like(mean, generator), self.truth_spinup)
            return torch.cat([mean, truth])

        mean, truth = shard.from_first(mean_and_truth, std.new_empty(2, dim))
        _fill_with_normals(ensemble, stream(seed, "ensemble", device), shard)
        ensemble.mul_(std).add_(truth if self.around_truth else mean)
        return truth.clone()

    def _mean(self, model: nn.Module, dim: int) -> Tensor:
        if not isinstance(self.mean, str):
            return checks.constant("mean", self.mean)
        if checks.choice("mean", self.mean, ("e1", "reference")) == "e1":
            return torch.eye(1, dim, dtype=torch.float64)[0]
        reference = getattr(model, "reference_state", None)
        if reference is None:
            raise InputError(
                f"mean is reference, but {type(model).__name__} has no reference_state"
            )
        return reference().double()


def _fill_with_normals(own: Tensor, generator: torch.Generator, shard: Shard) -> None:
    """Give `own` this rank's rows of one `(members, state)` draw, which is never held whole."""
    members, dim = shard.count(own), own.shape[1]
    rows, total = shard.take(members), members * dim
    first, last = rows.start * dim, rows.stop * dim
    flat = own.view(-1) if own.is_contiguous() else own.new_empty(own.numel())
    start = 0
    while start < last:
        stop = total if total - start < 2 * _NORMALS_AT_ONCE else start + _NORMALS_AT_ONCE
        piece = own.new_empty(stop - start).normal_(generator=generator)
        low, high = max(start, first), min(stop, last)
        if low < high:
            flat[low - first : high - first] = piece[low - start : high - start]
        start = stop
    if not own.is_contiguous():
        own.copy_(flat.view(own.shape))
