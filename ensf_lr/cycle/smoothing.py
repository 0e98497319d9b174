"""A fixed-lag smoother with rounds of re-forecasting: its options, and its window of states."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from ensf_lr.diagnostics.recorder import Smoothed
from ensf_lr.errors import InputError
from ensf_lr.filters.base import Filter
from ensf_lr.runtime import checks


@dataclass(frozen=True)
class Smoother:
    """Lets observations also correct earlier states, and forecast again from the corrected one.

    On a linear Gaussian problem this is the Rauch–Tung–Striebel smoother, with any `rounds`.

    Args:
        lag: Each analysis is updated by the observations of this many later cycles, and then
            recorded as `smoothed_mean` and `smoothed_spread`.
        rounds: Use the observations this many times, with the likelihood to the power 1 / `rounds`
            (ES-MDA; Emerick and Reynolds, 2013). Each round but the last updates the previous
            cycle's ensemble and forecasts again from it, so that the model itself, and not a linear
            regression, carries the correction forward. It multiplies the cost of a cycle.
    """

    lag: int = 0
    rounds: int = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "lag", checks.integer("lag", self.lag, at_least=0))
        object.__setattr__(self, "rounds", checks.integer("rounds", self.rounds))


def check_smoother(smoother: Any, filter: nn.Module) -> None:
    """Raise unless `filter`, and each filter that it wraps, can work under `smoother`."""
    if smoother is None or smoother == Smoother():
        return
    if not isinstance(smoother, Smoother):
        raise InputError(f"smoother must be an instance of Smoother, got {smoother!r:.60}")
    name = type(filter).__name__
    if not isinstance(filter, Filter) or type(filter).forward is not Filter.forward:
        raise InputError(
            f"filter {name} cannot be combined with a smoother: a module that is called as "
            "filter(ensemble, y, observe) is not told of earlier states and rounds; subclass "
            "Filter, define analyse and set smoothable = True"
        )
    if isinstance(inner := getattr(filter, "filter", None), nn.Module):
        check_smoother(smoother, inner)
    elif not filter.smoothable:
        raise InputError(
            f"filter {name} cannot be combined with a smoother, which needs one that carries its "
            "update to unobserved states: use SerialEnSFLR, EnSFLR, EnKF, ETKF, LETKF or "
            "ParticleFilter, or set smoothable = True in a Filter of your own"
        )


class LagWindow:
    """The last `lag` analyses, newest first, as the observations since have left them."""

    def __init__(self, lag: int) -> None:
        self.lag = lag
        self.states: list[Smoothed] = []

    def ensembles(self, latest: Tensor) -> list[Tensor]:
        """Return their members. The first are `latest`, since the user may have changed them."""
        return [latest, *(state.ensemble for state in self.states[1:])] if self.states else []

    def advance(self, newest: Smoothed, updated: Sequence[Tensor]) -> Smoothed | None:
        """Add a cycle's analysis, update the others, and return the one that drops out, if any."""
        pairs = zip(self.states, updated, strict=True)
        self.states = [newest, *(state._replace(ensemble=members) for state, members in pairs)]
        return self.states.pop() if len(self.states) > self.lag else None
