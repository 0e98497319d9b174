import io

import numpy as np
import pytest
import torch
from torch import nn

import ensf_lr as da
from tests.support import close, correlated, generator, ring, small_twin

MATRIX = np.array([[0.9, 0.3, 0.0], [-0.3, 0.9, 0.2], [0.1, 0.0, 0.8]])
SITES, STD, CYCLES = [0, 2], 0.6, 7
OBSERVE = da.ObservationModel(indices=SITES, std=STD)
Y = np.random.default_rng(0).normal(size=(CYCLES, 2))
Y[2], Y[4, 0] = np.nan, np.nan


def linear(**options):
    return da.from_torch(step=lambda x: x @ torch.from_numpy(MATRIX.T), **options)


def rauch_tung_striebel(ensemble, y, noise_std=0.0, first_forecast=False):
    """Return the mean and spread at each time, given all of `y`."""
    mean, covariance = ensemble.mean(0).numpy(), np.cov(ensemble.numpy().T)
    priors, states = [], []
    for cycle, values in enumerate(y):
        if cycle or first_forecast:
            mean = MATRIX @ mean
            covariance = MATRIX @ covariance @ MATRIX.T + noise_std**2 * np.eye(3)
        priors.append((mean, covariance))
        present = ~np.isnan(values)
        h = np.eye(3)[SITES][present]
        gain = covariance @ h.T @ np.linalg.inv(h @ covariance @ h.T + STD**2 * np.eye(len(h)))
        mean = mean + gain @ (values[present] - h @ mean)
        covariance = covariance - gain @ h @ covariance
        states.append((mean, covariance))
    for k in reversed(range(len(y) - 1)):
        (mean, covariance), later, prior = states[k], states[k + 1], priors[k + 1]
        gain = covariance @ MATRIX.T @ np.linalg.inv(prior[1])
        states[k] = (
            mean + gain @ (later[0] - prior[0]),
            covariance + gain @ (later[1] - prior[1]) @ gain.T,
        )
    return np.array([(mean, np.sqrt(np.diag(covariance))) for mean, covariance in states])


def expected(ensemble, lag, **options):
    return np.array(
        [rauch_tung_striebel(ensemble, Y[: k + lag + 1], **options)[k] for k in range(CYCLES)]
    )


def moments(result, name):
    return torch.stack([result.series[f"{name}_mean"], result.series[f"{name}_spread"]], 1)


SQUARE_ROOT = {
    "etkf": lambda: da.ETKF(rotate=True),
    "letkf": lambda: da.LETKF(localization=ring(3, 1e9)),
}


@pytest.mark.parametrize("name", SQUARE_ROOT)
@pytest.mark.parametrize(("lag", "rounds"), [(0, 3), (1, 1), (2, 4), (50, 2)])
@pytest.mark.parametrize("start_time", [None, -1])
def test_square_root_filters_give_the_rts_smoother(name, lag, rounds, start_time):
    ensemble = correlated(8, 3)
    arguments = linear(), OBSERVE, SQUARE_ROOT[name](), ensemble, range(CYCLES), Y
    result = da.assimilate(*arguments, smoother=da.Smoother(lag, rounds), start_time=start_time)
    first_forecast = start_time is not None
    close(moments(result, "smoothed"), expected(ensemble, lag, first_forecast=first_forecast))
    close(moments(result, "analysis"), expected(ensemble, 0, first_forecast=first_forecast))


@pytest.mark.parametrize("make", [da.EnKF, da.ETKF, da.SerialEnSFLR, da.ParticleFilter])
def test_with_model_noise_many_members_approach_it(make):
    ensemble = correlated(20_000, 3)
    arguments = linear(noise_std=0.7), OBSERVE, make(), ensemble, range(CYCLES), Y
    if make is da.ParticleFilter:
        arguments[2].bandwidth = 0.2
    result = da.assimilate(*arguments, smoother=da.Smoother(2, 3))
    close(moments(result, "smoothed"), expected(ensemble, 2, noise_std=0.7), 0.06)


def test_rounds_keep_and_update_each_members_noise_and_drift():
    model = da.from_torch(step=lambda x, push: x + push, constants={"push": 0.0}, noise_std=0.5)
    guess = {"push": da.Unknown(0.0, 1.0, drift=0.3)}
    model, observe, ensemble = da.add_unknowns(model, OBSERVE, correlated(12, 3), dynamics=guess)
    arguments = model, observe, da.ETKF(), ensemble, [1], Y[:1]
    once, thrice = (
        da.assimilate(*arguments, start_time=0, smoother=da.Smoother(rounds=rounds)).ensemble
        for rounds in (1, 3)
    )
    close(thrice.mean(0), once.mean(0))
    close(thrice.T.cov(), once.T.cov())


def test_rounds_follow_a_nonlinear_forecast_better_than_one_regression():
    # The exact posterior of x₀² given y = 4 ± 0.05, for x₀ = 1.5 ± 0.3, with x₀ itself beside it.
    model = da.from_torch(step=lambda x: torch.cat([x[:, :1], x[:, :1] ** 2], 1))
    start = 1.5 + 0.3 * torch.randn(500, 2, generator=generator()).double()
    arguments = model, da.ObservationModel(indices=[1], std=0.4), da.ETKF(), start, [1], [[4.0]]
    grid = torch.linspace(0, 4, 4001).double()
    weights = (-0.5 * ((grid - 1.5) / 0.3) ** 2 - 0.5 * ((grid**2 - 4) / 0.4) ** 2).softmax(0)
    errors = [
        abs(result.analysis_mean[0, 0] - weights @ grid)
        for rounds in (1, 8)
        for result in [da.assimilate(*arguments, start_time=0, smoother=da.Smoother(rounds=rounds))]
    ]
    assert errors[1] < errors[0] / 2


def lorenz_run(method=None, **options):
    model, observe, twin = small_twin()
    method = method or da.Inflated(da.EnKF(localization=ring(8, 2)), 1.05, adaptive=True)
    return da.Assimilation(model, observe, method, twin.ensemble, **options), twin


def test_a_lag_leaves_the_filter_alone_and_improves_on_it():
    (plain, twin), (lagged, _) = lorenz_run(), lorenz_run(smoother=da.Smoother(lag=3))
    for run in (plain, lagged):
        run.run(twin)
    result = lagged.result()
    close(result.analysis_mean, plain.result().analysis_mean)
    close(result.smoothed_rmse, (result.smoothed_mean - result.truth).square().mean(1).sqrt())
    assert result.scores()["smoothed_rmse"] < result.scores()["rmse"]
    assert plain.result().scores()["smoothed_rmse"] is None


def test_looking_at_the_result_and_resuming_change_nothing():
    whole, twin = lorenz_run(smoother=da.Smoother(3, 2))
    whole.run(twin)
    run = lorenz_run(smoother=da.Smoother(3, 2))[0]
    for cycle, (time, y, truth) in enumerate(zip(twin.times, *twin.simulate(), strict=True)):
        if cycle in (1, 6):
            assert run.result().smoothed_mean.shape == (cycle, 8)
        if cycle in (2, 9):
            torch.save(run.state_dict(), saved := io.BytesIO())
            run = lorenz_run(smoother=da.Smoother(3, 2))[0]
            run.load_state_dict(torch.load(io.BytesIO(saved.getvalue()), weights_only=True))
        run.step(time, y, truth=truth)
    assert torch.equal(run.ensemble, whole.ensemble)
    close(run.result().inflation_factor[-1], whole.filter.factors)
    torch.testing.assert_close(run.result().series, whole.result().series, rtol=0, atol=1e-13)
    with pytest.raises(da.InputError, match="state is of a run with smoother"):
        lorenz_run(smoother=da.Smoother(2, 2))[0].load_state_dict(run.state_dict())


def test_only_the_window_is_held():
    arguments = linear(), OBSERVE, da.ETKF(), correlated(5, 3)
    run, sizes = da.Assimilation(*arguments, smoother=da.Smoother(4), sink=lambda block: None), []
    for cycle in range(192):
        run.step(cycle, Y[0])
        if cycle % 64 == 63:
            torch.save(run.state_dict(), saved := io.BytesIO())
            sizes.append(saved.tell())
    assert sizes[0] == sizes[-1]


def test_a_rejected_observation_is_left_out_of_every_round():
    ensemble, spoilt = correlated(8, 3), Y.copy()
    spoilt[4, 0] = 500
    arguments = linear(), OBSERVE, da.ETKF(), ensemble, range(CYCLES), spoilt
    result = da.assimilate(*arguments, smoother=da.Smoother(2, 3), reject_beyond=9)
    close(moments(result, "smoothed"), expected(ensemble, 2))


def test_a_forecast_starts_again_only_from_the_models_domain():
    class Root(da.DiscreteModel):
        def step(self, t, state):
            return state.sqrt()

        def constrain(self, state):
            return state.clamp(min=0.01)

    start = torch.rand(30, 1, generator=generator())
    arguments = Root(), da.ObservationModel(std=0.1), da.ETKF(), start, [1, 2], [[0.1], [0.1]]
    result = da.assimilate(*arguments, start_time=0, smoother=da.Smoother(1, 4))
    assert result.status == "ok"
    assert result.smoothed_mean.min() >= 0.00999


class Plain(nn.Module):
    def forward(self, ensemble, y, observe, generator=None):
        return ensemble


@pytest.mark.parametrize("method", [da.EnSF(), da.Inflated(da.EnSF(), 1.1), Plain()])
def test_a_filter_that_cannot_smooth_is_refused(method):
    with pytest.raises(da.InputError, match="(EnSF|Plain) cannot be combined with a smoother"):
        lorenz_run(method, smoother=da.Smoother(lag=1))


def test_noise_that_the_model_hides_is_refused_before_the_first_cycle():
    source = np.random.default_rng(0)
    model = da.from_numpy(step=lambda x: x + source.normal(size=3))
    arguments = model, OBSERVE, da.ETKF(), correlated(8, 3), range(CYCLES), Y
    with pytest.raises(da.InputError, match="need a model that repeats its forecast"):
        da.assimilate(*arguments, smoother=da.Smoother(rounds=2), sink=pytest.fail)
    assert da.assimilate(*arguments, smoother=da.Smoother(lag=2)).status == "ok"


@pytest.mark.parametrize("options", [{"lag": -1}, {"lag": 1.5}, {"rounds": 0}, {"rounds": True}])
def test_bad_options_are_named(options):
    with pytest.raises(da.InputError, match=f"{next(iter(options))} must be"):
        da.Smoother(**options)
