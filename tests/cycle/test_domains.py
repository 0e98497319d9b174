"""Constraints, operators that are undefined somewhere, angles, and members that fail."""

import math

import pytest
import torch
from torch import nn

import ensf_lr as da
from tests.support import close, correlated, generator

STILL = da.from_torch(step=lambda x: x)


class Log(nn.Module):
    def forward(self, x):
        return x.log()


class Tank(da.ODE):
    def __init__(self):
        super().__init__(dt=0.05)
        self.floor = 0.01

    def tendency(self, t, x):
        return 0.05 - 0.3 * x.sqrt()

    def constrain(self, state):
        return state.clamp(min=self.floor)


def drain(model, observe, ensemble):
    return da.assimilate(model, observe, da.EnKF(), ensemble, [0, 0.1], [[-0.5], [-0.5]])


def test_the_constraint_and_the_clip_hold_after_the_analysis():
    start, observe = torch.rand(50, 1, generator=generator()), da.ObservationModel(std=0.2)
    result = drain(Tank(), observe, start)
    assert (result.status, result.ensemble.min()) == ("ok", 0.01)
    assert (
        drain(da.from_torch(step=lambda x: x, dt=0.1, clip=0.1), observe, start).ensemble.min()
        == -0.1
    )


def test_each_member_is_constrained_with_its_own_constants():
    start, observe = torch.rand(50, 1, generator=generator()), da.ObservationModel(std=0.2)
    guess = {"floor": da.Unknown(0.05, 0.01, positive=True)}
    level, log_floor = drain(*da.add_unknowns(Tank(), observe, start, dynamics=guess)).ensemble.T
    assert (level >= log_floor.exp()).all()
    assert (level == log_floor.exp()).any()


def test_an_operator_may_be_undefined_where_nothing_was_measured():
    prior = 0.1 * correlated(20, 2) + torch.tensor([5.0, -5.0])
    both, first = (da.ObservationModel(Log(), sites, 0.01) for sites in ([0, 1], [0]))
    result = da.assimilate(STILL, both, da.ETKF(), prior, [0], [[1.6, math.nan]], reject_beyond=9)
    close(result.ensemble, da.ETKF()(prior, [1.6], first))
    assert result.predicted_mean.isnan().tolist() == [[False, True]]
    assert math.isfinite(result.scores()["innovation_ratio"])


class Refusing(nn.Module):
    def forward(self, x):
        if (x < 0).any():
            raise ValueError("math domain error")
        return x.log()


@pytest.mark.parametrize(
    ("operator", "message"),
    [(Log(), "at observation 1 for member 7"), (Refusing(), r"domain error \(for member 7\)")],
)
def test_an_operator_that_fails_leaves_the_cycles_so_far(operator, message):
    prior = 10 + 0.1 * correlated(9, 2)
    prior[7, 1] = 2.5
    arguments = da.from_torch(step=lambda x: x - 1), da.ObservationModel(operator, std=50.0)
    with pytest.warns(da.DivergenceWarning, match=f"cycle 3 .*{message}"):
        result = da.assimilate(*arguments, da.ETKF(), prior, range(6), torch.ones(6, 2))
    assert (result.status, len(result.analysis_mean), result.diverged_at) == ("failed", 3, None)
    assert "member 7" in result.message
    with pytest.raises(da.InputError, match=message):
        da.assimilate(*arguments, da.ETKF(), prior - 3, range(6), torch.ones(6, 2))


def test_a_failed_forecast_names_its_members():
    prior = 5 + 0.1 * correlated(10, 2)
    prior[[3, 7], 1] = -1
    arguments = da.from_torch(step=lambda x: x.sqrt()), da.ObservationModel(std=1.0), da.EnKF()
    run = da.Assimilation(*arguments, prior, start_time=0)
    with pytest.raises(da.DivergenceError, match="forecast is not finite for members 3, 7$"):
        run.step(1, [0.0, 0.0])


class Bearing(nn.Module):
    def forward(self, x):
        return x % (2 * math.pi)


def test_scores_and_rejection_take_the_short_way_round():
    prior, y = 0.1 * correlated(30, 2), torch.tensor([[-0.1, 3.0]], dtype=torch.float64)
    compass = da.ObservationModel(Bearing(), std=0.2, period=2 * math.pi)
    turned, plain = (
        da.assimilate(STILL, observe, da.ETKF(), prior, [0], values, reject_beyond=4)
        for observe, values in ((compass, y % (2 * math.pi)), (da.ObservationModel(std=0.2), y))
    )
    assert turned.rejected.tolist() == [[0, 1]]
    for name in ("analysis_mean", "predicted_spread", "forecast_rmse", "innovation_ratio"):
        close(turned.series[name], plain.series[name])
