import torch

import ensf_lr as da
from tests.support import close, correlated, ring


class Listener(da.Filter):
    def __init__(self):
        super().__init__()
        self.told = []

    def analyse(self, problem):
        self.told.append(problem.climate_std)
        return torch.lerp(problem.ensemble, problem.ensemble.mean(0), 0.5)


def test_it_is_the_pooled_spread_of_the_forecasts_or_that_of_the_start():
    start, listener = 288 + correlated(6, 2), Listener()
    model = da.from_torch(step=lambda x, rate: x + rate * torch.eye(2)[0], constants={"rate": 1.0})
    guess = {"rate": da.Unknown(3.0, 0.1, drift=1.0)}
    parts = da.add_unknowns(model, da.ObservationModel(std=1.0), start, dynamics=guess)
    y = torch.zeros(5, 2)
    result = da.assimilate(*parts[:2], listener, parts[2], range(5), y, keep_members=True)
    first = result.forecast_members[..., 0]
    travelling = (first.mean(1).var(correction=0) + first.var(1).mean()).sqrt()
    close(listener.told[-1], [travelling, start[:, 1].std(), parts[2][:, 2].std()])


def test_a_long_run_learns_the_spread_of_any_short_period():
    periods, listener = torch.arange(3.0, 17.0).double(), Listener()

    class Waves(da.DiscreteModel):
        def step(self, t, state):
            return (2 * torch.pi * (t + 1) / periods).sin().expand_as(state).clone()

    start, observe = torch.zeros(2, 14).double(), da.ObservationModel(indices=[0], std=1.0)
    da.assimilate(Waves(), observe, listener, start, range(600), torch.zeros(600, 1))
    close(listener.told[-1], torch.full((14,), 0.5**0.5), 0.08)


def test_the_guard_recovers_a_run_that_starts_narrow_and_wrong():
    model, observe = da.Lorenz96(12, dt=0.05), da.ObservationModel(std=1.0)
    twin = da.TwinExperiment(
        model, observe, members=10, cycles=120, interval=0.05, start=da.GaussianStart("e1", 0.03)
    )
    y, truth = twin.simulate()
    narrow = twin.ensemble[0] + 1e-3 * correlated(10, 12).float()
    method = da.Inflated(da.SerialEnSFLR(localization=ring(12, 4)), 1.03)
    arguments = model, observe, method, narrow, twin.times, y
    result = da.assimilate(*arguments, truth=truth, compile="auto")
    assert result.scores(last=30)["rmse"] < 0.5
