"""One pass of the serial filter: guard, update the scalars, regress."""

from typing import NamedTuple

import torch
from torch import Tensor

from ensf_lr.filters.base import Problem
from ensf_lr.filters.serial.guard import Guard
from ensf_lr.filters.serial.passes import Pass
from ensf_lr.filters.serial.posterior import LinearLikelihood, TabulatedLikelihood
from ensf_lr.filters.serial.priors import GaussianPrior, KernelPrior
from ensf_lr.filters.serial.scalars import Scalars
from ensf_lr.filters.serial.sensor import Sensor
from ensf_lr.filters.serial.shrinkage import Shrinkage
from ensf_lr.filters.serial.table import first_grid
from ensf_lr.filters.serial.working_state import WorkingState
from ensf_lr.observations.noise import Gaussian


class SerialUpdate(NamedTuple):
    """An analysis in progress. `SerialEnSFLR` documents the settings.

    Attributes:
        cap: Each component's climatological spread, or None to go without the guard.
    """

    state: WorkingState
    problem: Problem
    sensor: Sensor
    cap: Tensor | None
    penalty: float
    by_correlation: bool
    prior: str
    bandwidth: float | None
    transport: str
    shrinkage: Shrinkage | None

    def run(self, batch: Pass) -> None:
        scalars, likelihood = self._fit(batch)
        if self.cap is not None:
            guard = Guard(scalars.headroom(self.cap), self.penalty)
            # The guard judges by the whole likelihood, of which a round uses only a part.
            if (factors := likelihood.widening(guard, self.problem.rounds)) is not None:
                along = scalars.standardised if self.by_correlation else None
                self.state.widen(batch, factors, self.cap, along)
                scalars, likelihood = self._fit(batch)
        members = scalars.standardised
        prior: GaussianPrior | KernelPrior = GaussianPrior()
        if self.prior == "kernel":
            prior = KernelPrior(members, self.bandwidth, self.problem.shard)
        levels = None if self.transport == "ode" else self._stratified(members)
        moved = likelihood.moved(prior, members, levels)
        increments = torch.where(scalars.active, moved - members, 0.0)
        self.state.regress(batch, members, increments, self.shrinkage)

    def _fit(self, batch: Pass) -> tuple[Scalars, LinearLikelihood | TabulatedLikelihood]:
        scalars = Scalars(self.state, batch, self.problem, self.sensor)
        noise = self.problem.likelihood.noise
        if scalars.linear and isinstance(noise, Gaussian) and self.prior == "gaussian":
            return scalars, LinearLikelihood(scalars)
        return scalars, TabulatedLikelihood(scalars, noise, first_grid(scalars.std.device))

    def _stratified(self, members: Tensor) -> Tensor:
        """Return one uniform from each of this rank's strata, in random order."""
        draws = members.new_empty((2, *members.shape)).uniform_(generator=self.problem.generator)
        return (draws[0].argsort(1) + draws[1]) / members.shape[1]
