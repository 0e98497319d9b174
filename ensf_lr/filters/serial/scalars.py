"""The scalars that a pass updates, and their likelihoods."""

import torch
from torch import Tensor

from ensf_lr.filters.base import Problem
from ensf_lr.filters.serial.passes import Pass
from ensf_lr.filters.serial.sensor import Sensor
from ensf_lr.filters.serial.working_state import WorkingState
from ensf_lr.observations.angles import whole_turns

_ROUNDING = 4  # A spread within this many units in the last place is none.


class Scalars:
    """The component or interpolated value that each observation of a pass reads, or else H(x).

    Attributes:
        standardised: `(batch, members)` float64 values with mean 0 and variance 1.
        active: `(batch, 1)`: whether the observation is present and its scalar has spread.
    """

    def __init__(self, state: WorkingState, batch: Pass, problem: Problem, sensor: Sensor) -> None:
        self.state, self.batch, self.sensor = state, batch, sensor
        likelihood, observations = problem.likelihood, batch.observations
        self.y = likelihood.values.index_select(0, observations)[:, None]
        whitener = likelihood.whitener.index_select(0, observations)[:, None]
        self.period = likelihood.period
        if self.period is not None and self.period.ndim:
            self.period = self.period.index_select(0, observations)[:, None]
        # Under bounds the scalar is transformed like the component that has most weight in it.
        self.anchor = batch.reads[:, :1]
        if batch.inputs is None:
            predicted = problem.observe.predict(state.values.T, problem.y)
            values = predicted.T[observations].double()
        elif batch.shares is None:
            values = state.values.index_select(0, batch.reads[:, 0]).double()
        else:
            values = self._interpolated(batch.shares)
        self.mean = state.mean(values)
        anomalies = values - self.mean
        self.std = state.spread(anomalies)
        floor = self.mean.abs() * (_ROUNDING * torch.finfo(state.values.dtype).eps)
        self.active = (self.std > floor) & (whitener > 0)
        self.whitener = whitener * self.active
        self.standardised = torch.where(self.active, anomalies / self.std, 0.0)

    def _interpolated(self, shares: Tensor) -> Tensor:
        reads, bounds = self.batch.reads, self.sensor.bounds
        corners = self.state.values[reads].double()
        if bounds is None:
            return (corners * shares).sum(1)
        self.anchor = reads.gather(1, shares[..., 0].argmax(1, keepdim=True))
        values = (bounds.from_line(corners, reads[..., None]) * shares).sum(1)
        return bounds.to_line(values, self.anchor)

    @property
    def linear(self) -> bool:
        """Whether the residual is an affine function of the scalar."""
        return self.period is None and (self.batch.inputs is None or self.sensor.affine)

    def residual(self, u: Tensor) -> Tensor:
        """Return (y − H) / std where the scalars take the `(batch, nodes)` standardised values."""
        points = torch.addcmul(self.mean, self.std, u)
        if self.batch.inputs is not None:
            if self.sensor.bounds is not None:
                points = self.sensor.bounds.from_line(points, self.anchor)
            points = self.sensor(points, self.batch.inputs, self.batch.observations)
        residual = self.y - points
        if self.period is not None:
            residual = residual - whole_turns(residual, self.period)
        return torch.where(self.active, residual * self.whitener, 0.0)

    def headroom(self, cap: Tensor) -> Tensor:
        """Return the factor by which each scalar may be widened."""
        reads = self.batch.reads
        if self.batch.inputs is not None and self.batch.shares is None:
            return torch.where(self.active, cap[reads] / self.std, 1.0)
        rows = self.state.values[reads]
        spread = self.state.spread(rows - self.state.mean(rows))[..., 0]
        ratios = torch.where(self.active & (spread > 0), cap[reads] / spread, 1.0)
        return ratios.amax(1, keepdim=True).double()
