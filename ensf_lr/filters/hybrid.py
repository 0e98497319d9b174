"""A covariance that is part forecast and part climatology (Hamill and Snyder, 2000)."""

import copy
from typing import Any

import torch
from torch import Tensor, nn

from ensf_lr.errors import InputError
from ensf_lr.filters.base import Problem, Tile, Update, Wrapper, prepare_filter
from ensf_lr.filters.bounded import bounded_within
from ensf_lr.filters.samples import Samples
from ensf_lr.observations.model import ObservationModel
from ensf_lr.runtime import checks
from ensf_lr.runtime.shard import WHOLE, Shard


class Hybrid(Wrapper):
    """A serial or Kalman filter with the covariance (1 − β) P_forecast + β P_static.

    The N forecast anomalies are scaled by a, and the M static ones by b, where

        a² = (1 − β) (N + M − 1) / (N − 1)        b² = β (N + M − 1) / (M − 1)

    The filter analyses them together, about the forecast's mean. The result has the mean of all,
    and the anomalies of the forecast's members over a. With β = 1 every member gets the increment
    of the mean, and a single state may be given: that is ensemble optimal interpolation.
    See https://doi.org/10.1175/1520-0493(2000)128%3C2905:AHEKFV%3E2.0.CO;2.

    Args:
        filter: One that moves each member, and so neither rotates nor resamples them.
        static: `(samples, state)` states, such as an archive of past ones. Their mean is dropped.
            For a model with `history` they may cover the newest level alone.
        weight: β, from 0 to 1.

    >>> from ensf_lr import ETKF
    >>> archive = torch.tensor([[-1.0, -2.0], [0.0, 0.0], [1.0, 2.0]])
    >>> observe = ObservationModel(indices=[0], std=1.0)
    >>> Hybrid(ETKF(), archive, weight=1)(torch.tensor([10.0, 20.0]), [12.0], observe)
    tensor([11., 22.])
    """

    def __init__(self, filter: nn.Module, static: Any, weight: float = 0.5) -> None:
        super().__init__(filter)
        self.static = Samples("static", static)
        self.weight = checks.number("weight", weight, at_least=0, at_most=1)
        if 0 < self.weight < 1:
            require_own_members(filter, "Hybrid", also_sampling=True)

    def __call__(self, ensemble: Tensor, *arguments: Any, **options: Any) -> Tensor:
        """Return the analysis of `(members, state)`, or at a weight of 1 also of `(state,)`."""
        single = checks.state("ensemble", ensemble).shape[:-1] in ((), (1,))
        if not single or options.get("shard", WHOLE).ranks > 1:
            return super().__call__(ensemble, *arguments, **options)
        if self.weight < 1:
            raise InputError(f"weight must be 1 for a single state, not {self.weight}")
        return super().__call__(ensemble.expand(2, -1), *arguments, **options)[0].view_as(ensemble)

    def check(self, ensemble: Tensor, observe: ObservationModel, shard: Shard) -> None:
        super().check(ensemble, observe, shard)
        self.static.check(ensemble)

    def prepare(self, problem: Problem) -> Update:
        if problem.bounds is None and (bounded := bounded_within(self)) is not None:
            return bounded.around(problem, self.prepare)
        if not self.weight:
            return prepare_filter(self.filter, problem)
        if problem.rounds > 1:
            raise InputError("Hybrid needs smoother rounds=1: a new forecast loses the static part")
        # At β = 1 the forecast's members would all lie on the mean, so they stay out.
        n, m = problem.shard.count(problem.ensemble) * (self.weight < 1), self.static.count
        a = ((1 - self.weight) * (n + m - 1) / (n - 1)) ** 0.5 if n else 0.0
        b = (self.weight * (n + m - 1) / (m - 1)) ** 0.5
        own = len(problem.ensemble) if n else 0
        joint_shard: Any = copy.copy(problem.shard)
        joint_shard.members = n + m

        def joined(tile: Tile) -> Tile:
            mean, static = tile.shard.mean(tile.ensemble), self.static.of(tile)
            static = WHOLE.anomalies(static)[tile.shard.take(m)]
            members = torch.cat([a * (tile.ensemble[:own] - mean), b * static]).add_(mean)
            return tile._replace(ensemble=members, shard=joint_shard)

        members = joined(problem.tile).ensemble
        scales = members.new_full((len(members), 1), b)
        scales[:own] = a
        predicted = problem.observe.predict(members, problem.y, shard=joint_shard)
        joint = problem._replace(ensemble=members, predicted=predicted, shard=joint_shard)
        update = prepare_filter(self.filter, joint._replace(anomaly_scales=scales))

        def separated(tile: Tile) -> Tensor:
            increments = update(prior := joined(tile)) - prior.ensemble
            analysis = tile.ensemble + joint_shard.mean(increments)
            return analysis + tile.shard.anomalies(increments[:own]) / a if n else analysis

        return separated


def require_own_members(filter: nn.Module, user: str, also_sampling: bool = False) -> None:
    """Raise unless each member of the analysis comes from the same member of the forecast."""
    for part in filter.modules():
        name = type(part).__name__
        if getattr(part, "rotate", False):
            raise InputError(f"{user} follows each member, so the filter needs rotate=false")
        if getattr(part, "transport", None) == "sde":
            raise InputError(f"{user} follows each member, so the filter needs transport=ode")
        if name == "ParticleFilter" or (also_sampling and name == "ReverseSDE"):
            raise InputError(
                f"{user} follows each member, but {type(filter).__name__} draws new ones; use "
                "SerialEnSFLR or a Kalman filter"
            )
