import pytest
import torch

import ensf_lr as da
from ensf_lr.filters.base import Problem
from tests.support import FILTERS, LOCALIZED, close, correlated, generator, kalman_update, ring


def test_the_spread_is_relaxed_and_then_multiplied_about_the_same_mean():
    ensemble, observe = correlated(20, 4), da.ObservationModel(indices=[0], std=0.2)
    plain = da.ETKF()(ensemble, [1.0], observe)
    inflated = da.Inflated(da.ETKF(), factor=1.1, relaxation=0.3)(ensemble, [1.0], observe)
    close(inflated.mean(0), plain.mean(0))
    close(inflated.std(0), 1.1 * (0.7 * plain.std(0) + 0.3 * ensemble.std(0)))


@pytest.mark.parametrize("setting", [{"factor": 1.2}, {"relaxation": 0.5}, {"adaptive": True}])
@pytest.mark.parametrize("name", [*LOCALIZED, "ensf"])
def test_only_what_a_present_observation_reaches_is_inflated(name, setting):
    def make():
        return LOCALIZED[name](ring(20, 1.0)) if name in LOCALIZED else da.EnSF(steps=20)

    ensemble, observe = correlated(20, 20), da.ObservationModel(indices=[0, 10], std=0.5)
    method = da.Inflated(make(), **setting)
    for y, near in [([torch.nan, 4.0], [9, 10, 11]), ([4.0, torch.nan], [0, 1, 19])]:
        inflated, plain = (m(ensemble, y, observe, generator()) for m in (method, make()))
        expected = near if name in LOCALIZED else [k for k in near if k % 10 == 0]
        assert (inflated != plain).any(0).nonzero()[:, 0].tolist() == expected


@pytest.mark.parametrize(("dim", "half_width"), [(12, None), (12, 2.0), (101, 3.0)])
@pytest.mark.parametrize("native", [False, True])
def test_the_adaptive_factors_follow_their_formula(dim, half_width, native):
    coordinates = da.Coordinates(range(dim - 1), dim - 1).extended(1)
    localization = half_width and da.Localization(coordinates, half_width)
    ensemble, seen = correlated(15, dim), list(range(0, dim - 1, 2))
    observe, y = da.ObservationModel(indices=seen, std=0.7), 2 * correlated(1, len(seen), 1)[0]
    y[1] = torch.nan
    variance = ensemble[:, seen].var(0)
    surprise = ((y - ensemble[:, seen].mean(0)) ** 2 / (variance + 0.49)).clamp(max=9) - 0.995
    surprise += min(3 / len(ensemble), 0.5) * variance / (variance + 0.49)
    weights = ensemble.T.corrcoef()[:, seen].abs() * variance / (variance + 0.49) * y.isfinite()
    if localization:
        weights *= localization.dense(coordinates.positions, coordinates.positions[seen], ensemble)
    method = da.Inflated(da.LETKF(localization=localization), adaptive=True)
    logarithms = torch.zeros(dim)
    for _ in range(2):
        with da.compilation(native):
            analysis = method(ensemble, y, observe)
        step = (weights * surprise).nansum(1) / (0.6 + weights.sum(1))
        logarithms = (0.998 * logarithms + 0.01 * step).clamp(min=0)
    assert logarithms.max() > 0
    close(method.factors, logarithms.exp())
    close(analysis.std(0), method.filter(ensemble, y, observe).std(0) * method.factors)


def test_learnt_factors_load_into_a_fresh_filter_and_none_into_a_used_one():
    arguments = correlated(10, 3), [4.0], da.ObservationModel(indices=[0], std=0.5)
    used, fresh = (da.Inflated(da.ETKF(), adaptive=True) for _ in range(2))
    empty, first = fresh.state_dict(), used(*arguments)
    fresh.load_state_dict(used.state_dict())
    assert torch.equal(fresh(*arguments), second := used(*arguments))
    assert not torch.equal(first, second)
    used.load_state_dict(empty)
    assert torch.equal(used(*arguments), first)


def test_with_rounds_the_first_copy_is_inflated_once_towards_the_first_forecast():
    forecast, observe = correlated(20, 3), da.ObservationModel(indices=[0], std=0.3)
    y = torch.ones(1, dtype=torch.float64)

    def two_rounds(method):
        ensemble, likelihood = forecast.repeat(1, 2), observe.likelihood(y).tempered(0.5)
        for number in range(2):
            problem = Problem(ensemble, observe(ensemble), y, observe, likelihood, None)
            ensemble = method.analyse(problem._replace(copies=2, round=number, rounds=2))
        return ensemble.split(3, 1)

    method = da.Inflated(da.LETKF(localization=ring(3, 5.0, "boxcar")), 1.1, 0.3)
    latest, earlier = two_rounds(method)
    close(latest.T.cov(), method(forecast, y, observe).T.cov())
    close(earlier.T.cov(), da.ETKF()(forecast, y, observe).T.cov())


@pytest.mark.filterwarnings("ignore::ensf_lr.LostTruthWarning")
def test_adaptive_inflation_keeps_a_track_that_is_lost_without():
    model, observe = da.Lorenz96(12), da.ObservationModel(std=1.0)
    start = da.GaussianStart(2.0, 0.5, mean_spinup=2.0)
    twin = da.TwinExperiment(model, observe, members=8, cycles=120, interval=0.05, start=start)
    y, truth = twin.simulate()
    arguments = twin.ensemble, twin.times, y
    errors = [
        da.assimilate(da.Lorenz96(12, forcing=6.0), observe, method, *arguments, truth=truth).rmse
        for adaptive in (True, False)
        for method in [da.Inflated(da.LETKF(localization=ring(12, 3.0)), adaptive=adaptive)]
    ]
    assert errors[0][60:].mean() < 0.8 < 1.5 < errors[1][60:].mean()


def test_relaxation_to_prior_perturbations_blends_each_members_anomalies():
    ensemble, observe = correlated(20, 4), da.ObservationModel(indices=[0], std=0.2)
    plain = da.ETKF()(ensemble, [1.0], observe)
    anomalies = 0.2 * (plain - plain.mean(0)) + 0.8 * (ensemble - ensemble.mean(0))
    relaxed = da.Inflated(da.ETKF(), perturbations=0.8)(ensemble, [1.0], observe)
    close(relaxed, plain.mean(0) + anomalies)


def test_added_errors_are_centred_and_give_the_kalman_update_of_their_covariance():
    errors, state = correlated(30, 4) + 9, torch.arange(4).double()
    observe, matrix = da.ObservationModel(indices=[0], std=0.5), torch.eye(1, 4).double()
    analysis = da.Inflated(da.ETKF(), additive=errors)(state.repeat(30, 1), [1.0], observe)
    mean, covariance = kalman_update(state, errors.T.cov(), matrix, torch.tensor(0.25), 1.0)
    close(analysis.mean(0), mean)
    close(analysis.T.cov(), covariance)


def test_errors_are_added_everywhere_and_drawn_anew_each_time():
    ensemble, observe = correlated(5, 20), da.ObservationModel(indices=[0], std=0.5)
    method = da.Inflated(da.LETKF(localization=ring(20, 1.0)), additive=correlated(50, 20, 1))
    source = generator()
    first, second = (method(ensemble, [1.0], observe, source)[:, 10] for _ in range(2))
    close(first.mean(), ensemble[:, 10].mean())
    assert (first != ensemble[:, 10]).all() and (first != second).all()


@pytest.mark.parametrize("name", FILTERS)
def test_a_larger_observation_error_is_a_larger_std(name):
    ensemble, y = correlated(20, 4), [1.0, -1.0]
    told, true = (da.ObservationModel(da.Arctan(), [0, 2], std) for std in (0.25, 1.0))
    found = da.Inflated(FILTERS[name](), observation_error=4)(ensemble, y, told, generator())
    close(found, FILTERS[name]()(ensemble, y, true, generator()))
