"""What the serial filter does with each observation of a pass.

1. Choose a scalar u: the one input that the observation reads, or the combination of several on
   which it depends most (direction.py).
2. Widen the ensemble if the observation contradicts it (guard.py).
3. Move each member to the posterior quantile of its prior quantile, u ← F_post⁻¹(F_prior(u)).
   That is the update of Anderson (2022), https://doi.org/10.1175/MWR-D-21-0229.1.
4. Hand the increments to the regression.
"""

import warnings
from collections.abc import Callable, Iterator
from functools import partial, reduce
from itertools import zip_longest
from typing import NamedTuple, Protocol
from weakref import WeakSet

import numpy as np
import torch
from torch import Tensor, nn

from ensf_lr.errors import InputNote, OperatorError
from ensf_lr.filters.base import Problem
from ensf_lr.filters.serial.direction import Profile, Regression, leading_scalar, update_of_rest
from ensf_lr.filters.serial.forward import Batch, ForwardOperator, Sources
from ensf_lr.filters.serial.guard import Guard
from ensf_lr.filters.serial.priors import GaussianPrior, KernelPrior, RankHistogram
from ensf_lr.filters.serial.table import Samples, Table, quantiles, tabulate
from ensf_lr.observations.angles import on_one_branch, whole_turns
from ensf_lr.observations.footprint import Footprint
from ensf_lr.observations.likelihood import check_finite
from ensf_lr.observations.noise import Gaussian, Noise
from ensf_lr.runtime.boundary import name_of

_ROUNDING = 4  # A spread within this many units in the last place is none.
_LONG_STEP = 1024.0  # A slope from a step this long is not lost in the rounding of a large mean.
_EXTREME_LEVEL = 1e-14  # Closer to 1, a float64 CDF has no digits left.
_NEAR_BOUND = 3.0  # standard deviations from the mean; further off, a Gaussian prior serves
_NEGLIGIBLE_GAIN, _SMALL_GAIN = 1e-3, 0.1
_MOST_OVERLAPPING = 64  # Observations that share an input need a call of h each.

_noted: WeakSet[nn.Module] = WeakSet()


class State(Protocol):
    """The ensemble, as far as a pass needs it."""

    def read(self, reads: Tensor) -> Tensor:
        """Return a copy of these components, with the members along a new last axis."""

    def widen(self, factors: Tensor, standardised: Tensor) -> None:
        """Widen around each observation by its `(batch, 1)` λ."""

    def regress(self, standardised: Tensor, increments: Tensor) -> None:
        """Spread the `(batch, members)` increments of scalars with mean 0 and variance 1."""


class Observed(NamedTuple):
    """A batch's y, 1 / σ and period, each `(batch, 1)`. 1 / σ is 0 where y is missing."""

    y: Tensor
    whitener: Tensor
    period: Tensor | None
    noise: Noise

    def where(self, chosen: Tensor) -> "Observed":
        """Return these observations with all but the chosen ones missing."""
        return self._replace(whitener=self.whitener * chosen)


class Scalar:
    """One number for each observation and member, and the likelihood of y given that number.

    Args:
        values: `(batch, members)` in float64.
        h: What is observed at `(batch, nodes)` values. None for the value itself.
        affine: Whether h is.
        precision: The ensemble's dtype, below whose rounding there is no spread.
        bounds: The `(batch, 1)` least and greatest values that are possible.

    Attributes:
        u: The values with mean 0 and variance 1, or all 0 where not `active`.
        active: `(batch, 1)`: whether the observation is present and the scalar has spread.
        profile: In place of h, its mean and spread at each u.
    """

    def __init__(
        self,
        values: Tensor,
        observed: Observed,
        precision: torch.dtype,
        h: Callable[[Tensor], Tensor] | None = None,
        affine: bool = True,
        bounds: tuple[Tensor, Tensor] | None = None,
    ) -> None:
        self.mean = values.mean(1, keepdim=True)
        anomalies = values - self.mean
        self.std = (anomalies.square().sum(1, keepdim=True) / (values.shape[1] - 1)).sqrt()
        floor = self.mean.abs() * (_ROUNDING * torch.finfo(precision).eps)
        self.active = (self.std > floor) & (observed.whitener > 0)
        self.u = torch.where(self.active, anomalies / self.std, 0.0)
        self.observed, self.h, self.bounds = observed, h, bounds
        self.profile: Profile | None = None
        self.kalman = affine and observed.period is None and isinstance(observed.noise, Gaussian)
        self._table: Table | None = None

    def keep(self, chosen: Tensor) -> "Scalar":
        """Deactivate all but the chosen rows."""
        self.active, self.u = self.active & chosen, self.u * chosen
        return self

    def likelihood(self, u: Tensor, power: int = 1, within_bounds: bool = False) -> Samples:
        """Return the likelihood at `(batch, nodes)` values of u, with its noise's to `power`."""
        y, whitener, period, noise = self.observed
        log_peak = None
        if self.profile is None:
            predicted = torch.addcmul(self.mean, self.std, u)
            if within_bounds and self.bounds is not None:
                predicted = predicted.clamp(*self.bounds)
            if self.h is not None:
                predicted = self.h(predicted)
        else:
            predicted, tau = self.profile(u)
            excess = power * (tau * whitener).square()
            whitener, log_peak = whitener * (1 + excess).rsqrt(), -0.5 * excess.log1p()
        residual = y - predicted
        if period is not None:
            residual = residual - whole_turns(residual, period)
        residual = torch.where(self.active, residual * whitener, 0.0)
        return Samples.of(residual, power * noise.log_density(residual), log_peak)

    def widening(self, guard: Guard, power: int) -> Tensor | None:
        """Return the guard's choice for the likelihood raised to `power`."""
        if self.kalman:
            misfit, slope = self._linear_residual()
            return guard.linear_widening(power * misfit.square(), power * slope.square())
        table = tabulate(guard.log_envelope, partial(self.likelihood, power=power), self.u)
        self._table = table if power == 1 else None
        return guard.widening(table)

    def moved(self, prior: GaussianPrior | KernelPrior, levels: Tensor | None) -> Tensor:
        """Return the posterior's quantiles at `levels`, or at those that u has in the prior."""
        if self.bounds is None:
            return self._moved(prior, levels)
        lower, upper = ((bound - self.mean) / self.std for bound in self.bounds)
        near = self.active & ((lower > -_NEAR_BOUND) | (upper < _NEAR_BOUND))
        some, every = torch.stack([near.any(), (near == self.active).all()]).tolist()
        if not some:
            return self._moved(prior, levels)
        # A rank histogram is a Gaussian z seen through a monotone map, so z is what is moved.
        histogram, normal = RankHistogram(self.u, lower, upper), GaussianPrior()
        table = tabulate(
            normal.log_density, lambda z: self.likelihood(histogram.values(z), 1, True), self.u
        )
        z = _quantiles(table, normal, histogram.levels if levels is None else levels)
        return histogram.values(z).where(near, self.u if every else self._moved(prior, levels))

    def _moved(self, prior: GaussianPrior | KernelPrior, levels: Tensor | None) -> Tensor:
        gaussian, table = isinstance(prior, GaussianPrior), self._table
        if self.kalman and gaussian:
            misfit, slope = self._linear_residual()
            variance = 1 / (1 + slope.square())
            draws = self.u if levels is None else torch.special.ndtri(_inside(levels))
            return variance * slope * misfit + variance.sqrt() * draws
        if table is None or not gaussian:  # The guard's grid is for Gaussians.
            table = tabulate(prior.log_density, self.likelihood, self.u)
        return _quantiles(table, prior, prior.cdf(self.u) if levels is None else levels)

    def _linear_residual(self) -> tuple[Tensor, Tensor]:
        """Return r and a of the residual r − a u."""
        u = torch.arange(2, dtype=torch.float64, device=self.u.device) * _LONG_STEP
        misfit, far = self.likelihood(u).residual.split(1, 1)
        return misfit, (misfit - far) / _LONG_STEP


class ScalarUpdate:
    """The update of each pass's scalars, for one analysis. `SerialEnSFLR` explains the settings.

    Args:
        cap: Each component's climatological spread, or None to go without the guard.

    Attributes:
        operators: The h of each of `sources.parts`.
    """

    def __init__(
        self,
        problem: Problem,
        sources: Sources,
        footprint: Footprint,
        *,
        prior: str,
        bandwidth: float | None,
        transport: str,
        cap: Tensor | None,
        penalty: float,
    ) -> None:
        self.problem, self.sources, self.cap, self.penalty = problem, sources, cap, penalty
        self.prior, self.bandwidth, self.transport = prior, bandwidth, transport
        self.operators = ForwardOperator.each(problem, footprint)
        self._levels = _stratified(problem) if transport == "sde" else None

    @property
    def bounded(self) -> bool:
        """Whether some component that is read has a bound."""
        if self.problem.bounds is None:
            return False
        lower, upper = self.problem.bounds
        limited = (lower.isfinite() | upper.isfinite()).cpu().numpy()
        return bool(np.any(limited[self.sources.reads.indices]))

    def run(self, batch: Batch, state: State) -> None:
        """Assimilate one batch. Each observation is active in at most one scalar."""
        scalars, refitted = self._scalars(batch, state), []
        if self.cap is not None and (factors := self._widening(batch, state, scalars)) is not None:
            state.widen(factors, reduce(torch.add, [scalar.u for scalar in scalars]))
            changed = (factors > 1) | batch.overlap  # A common input may have been widened.
            part = batch.only(rows := changed[:, 0].nonzero()[:, 0])
            refitted = [self._regressions(part, state, s) for s in self._scalars(part, state)]
            refitted = [map(partial(_in_rows, rows, len(factors)), each) for each in refitted]
            scalars = [scalar.keep(~changed) for scalar in scalars if len(rows) < len(factors)]
        # All scalars take their first regression together, and then any further ones.
        for step in zip_longest(*(self._regressions(batch, state, s) for s in scalars), *refitted):
            if taken := [each for each in step if each is not None]:
                state.regress(*(reduce(torch.add, terms) for terms in zip(*taken, strict=True)))

    def _regressions(
        self, batch: Batch, state: State, scalar: Scalar
    ) -> Iterator[Regression | None]:
        """Yield the update of u, and steps 3 and 4 of direction.py. Each sees those before it."""
        prior = KernelPrior(scalar.u, self.bandwidth) if self.prior == "kernel" else GaussianPrior()
        levels = None if self._levels is None else self._levels[batch.observations]
        u = torch.where(scalar.active, scalar.moved(prior, levels), 0.0)
        observed, profile, gain = scalar.observed, scalar.profile, None
        if profile is not None and isinstance(observed.noise, Gaussian):
            gain = _gain(profile.interpolated(u)[1], observed)
            needed = scalar.active & (gain.amax(1, keepdim=True) >= _NEGLIGIBLE_GAIN)
        if profile is None or gain is None or not needed.any():
            yield scalar.u, u - scalar.u
            return
        mu, tau = profile(u)
        stretch, shift = profile.stretch(u, mu, tau * needed)
        yield scalar.u, u + shift - scalar.u
        yield stretch
        rest = self._h(batch, batch.interpolate(state.read(batch.reads))) - mu
        yield update_of_rest(u, rest, observed.y - mu, gain * needed)

    def innovations(self, batch: Batch, state: State) -> tuple[Tensor, Tensor]:
        """Return y less the members' mean of H, and its expected variance, each `(batch,)`."""
        observed = self._observed(batch)
        predicted = self._predicted(batch, batch.interpolate(state.read(batch.reads)), observed)
        variance = predicted.var(1) + observed.whitener[:, 0] ** -2
        return observed.y[:, 0] - predicted.mean(1), variance

    def _scalars(self, batch: Batch, state: State) -> list[Scalar]:
        rows, observed = state.read(batch.reads), self._observed(batch)
        operator, inputs = self.operators[batch.part], batch.interpolate(rows)
        if not batch.several:
            bounds = self._bounds(batch)
            return [
                Scalar(
                    inputs[:, 0],
                    observed,
                    rows.dtype,
                    lambda points: operator(batch, points[:, None]),
                    operator.affine,
                    None if bounds is None else (bounds[0][:, 0], bounds[1][:, 0]),
                )
            ]
        scalars, flat = [], None
        if not operator.affine and (found := self._jacobian(batch, inputs)) is not None:
            jacobian, flat, curved = found
            if observed.period is not None:
                curved = curved & observed.period.isnan()
            if curved.any():
                scalars = [self._along_direction(batch, inputs, jacobian, observed.where(curved))]
                observed = observed.where(~scalars[0].active)
                if not observed.whitener.any():
                    return scalars
        # Where no direction serves, the scalar is H(x) itself.
        predicted = Scalar(self._predicted(batch, inputs, observed), observed, rows.dtype)
        if flat is not None and (flat & predicted.active).any():
            _note(operator, "has no gradient for autograd to find")
        return [*scalars, predicted]

    def _jacobian(self, batch: Batch, inputs: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
        """Return J, and as `(batch, 1)` masks where it is 0 and where h is not affine."""
        operator, members = self.operators[batch.part], inputs.shape[2]
        if batch.overlap and len(inputs) > _MOST_OVERLAPPING:
            _note(operator, f"gives over {_MOST_OVERLAPPING} observations a common input")
            return None
        centre = inputs.mean(2, keepdim=True)
        anomalies = inputs - centre
        far = _LONG_STEP * anomalies[..., :2]  # An affine h has the same gradient there too.
        points = self._within(batch, torch.cat([inputs, centre + far, centre - far], 2))
        try:
            gradients = operator.jacobian(batch, points)
        except (OperatorError, RuntimeError) as error:
            if isinstance(error, torch.OutOfMemoryError):
                raise
            _note(operator, "fails under autograd, or far from the members")
            return None
        scaled = gradients * anomalies.abs().amax(2, keepdim=True)
        size = scaled[..., :members].abs().amax((1, 2))[:, None]
        change = (scaled - scaled[..., :1]).abs().amax((1, 2))[:, None]
        rounding = 16 * torch.finfo(self.problem.ensemble.dtype).eps * size
        return gradients[..., :members], size == 0, (size > 0) & (change > rounding)

    def _along_direction(
        self, batch: Batch, inputs: Tensor, jacobian: Tensor, observed: Observed
    ) -> Scalar:
        """Steps 1 and 2 of direction.py."""
        u = leading_scalar(inputs - inputs.mean(2, keepdim=True), jacobian)
        scalar = Scalar(u, observed, self.problem.ensemble.dtype, affine=False)
        profile = scalar.profile = Profile(partial(self._h, batch), inputs, jacobian, scalar.u)
        if not isinstance(observed.noise, Gaussian):  # Its law holds only while τ is small.
            gain = _gain(profile.interpolated(scalar.u)[1], observed).mean(1, keepdim=True)
            scalar.keep(gain < _SMALL_GAIN)
        return scalar

    def _widening(self, batch: Batch, state: State, scalars: list[Scalar]) -> Tensor | None:
        """Return the guard's `(batch, 1)` λ, or None if it is 1 for all."""
        assert self.cap is not None
        caps = self.cap[batch.reads]
        if batch.several or batch.shares is not None:
            spread = state.read(batch.reads).std(2)
            headroom = torch.where(spread > 0, caps / spread, 1.0).amax(1, keepdim=True).double()
        else:
            headroom = caps / scalars[0].std
        # The guard judges by the whole likelihood, of which a round uses only a part.
        choices = (
            s.widening(Guard(headroom.where(s.active, 1.0), self.penalty), self.problem.rounds)
            for s in scalars
        )
        factors = [choice for choice in choices if choice is not None]
        return reduce(torch.mul, factors) if factors else None

    def _observed(self, batch: Batch) -> Observed:
        likelihood = self.problem.likelihood
        y, whitener, period = (
            v if v is None or not v.ndim else v.index_select(0, batch.observations)[:, None]
            for v in (likelihood.values, likelihood.whitener, likelihood.period)
        )
        assert y is not None and whitener is not None
        return Observed(y, whitener, period, likelihood.noise)

    def _predicted(self, batch: Batch, inputs: Tensor, observed: Observed) -> Tensor:
        """Return H of each member, checked to be finite, with angles on one branch."""
        # The members agree on any input that observations share, so one call serves.
        operator, together = self.operators[batch.part], batch._replace(overlap=False)
        predicted = operator(together, inputs) if operator.affine else self._h(together, inputs)
        predicted = predicted.where(observed.whitener > 0, 0.0)
        if not predicted.isfinite().all():
            whole = predicted.new_zeros(len(self.problem.y), predicted.shape[1])
            whole.index_copy_(0, batch.observations, predicted)
            check_finite(operator.module, inputs.to(self.problem.ensemble.dtype), whole.T, 0)
        if observed.period is None:
            return predicted
        return on_one_branch(predicted.T, observed.y[:, 0], observed.period.flatten()).T

    def _h(self, batch: Batch, points: Tensor) -> Tensor:
        return self.operators[batch.part](batch, self._within(batch, points))

    def _within(self, batch: Batch, points: Tensor) -> Tensor:
        """Earlier passes may have carried a member beyond its bounds, where h can be undefined."""
        if (bounds := self._bounds(batch)) is None:
            return points
        tiny = torch.finfo(self.problem.ensemble.dtype).tiny
        return points.clamp(bounds[0] + tiny, bounds[1] - tiny)

    def _bounds(self, batch: Batch) -> tuple[Tensor, Tensor] | None:
        """Return the least and the greatest value of each input, `(batch, m, 1)`."""
        if self.problem.bounds is None:
            return None
        lower, upper = (bound[batch.reads][..., None].double() for bound in self.problem.bounds)
        if (shares := batch.shares) is None:
            return lower, upper
        ends = torch.stack([lower.view_as(shares), upper.view_as(shares)]) * shares
        ends = ends.where(shares != 0, 0.0)
        return ends.amin(0).sum(2), ends.amax(0).sum(2)


def _in_rows(rows: Tensor, count: int, regression: Regression | None) -> Regression | None:
    """Return the regression of some rows as that of a batch of `count`."""
    if regression is None:
        return None
    u, increments = (v.new_zeros(count, v.shape[1]).index_copy_(0, rows, v) for v in regression)
    return u, increments


def _quantiles(table: Table, prior: GaussianPrior | KernelPrior, levels: Tensor) -> Tensor:
    log_posterior = prior.log_density(table.nodes) + table.log_likelihood
    return quantiles(table.nodes, log_posterior, _inside(levels))


def _inside(levels: Tensor) -> Tensor:
    return levels.clamp(_EXTREME_LEVEL, 1 - _EXTREME_LEVEL)


def _gain(tau: Tensor, observed: Observed) -> Tensor:
    """Return K = τ² / (τ² + σ²)."""
    return 1 - 1 / (1 + (tau * observed.whitener).square())


def _stratified(problem: Problem) -> Tensor:
    """Return for each observation one uniform from each of N strata, in random order."""
    members, shape = len(problem.ensemble), (2, len(problem.y), len(problem.ensemble))
    draws = problem.y.new_empty(shape, dtype=torch.float64).uniform_(generator=problem.generator)
    return (draws[0].argsort(1) + draws[1]) / members


def _note(operator: ForwardOperator, cause: str) -> None:
    if operator.module not in _noted:
        _noted.add(operator.module)
        message = (
            f"operator {name_of(operator.module)} {cause}, so SerialEnSFLR gives its observations "
            "that read several components a Kalman update of H(x). That is exact if H is linear"
        )
        warnings.warn(message, InputNote, stacklevel=2)
