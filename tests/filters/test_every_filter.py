"""What must hold for all filters."""

import pytest
import torch
from torch import nn

import ensf_lr as da
from tests.support import FILTERS, LOCALIZED, close, correlated, generator, ring

OBSERVE = da.ObservationModel(da.Arctan(), [0, 2], std=0.3)
Y = torch.tensor([0.5, -0.2])
ALL = FILTERS | {f"local_{k}": lambda v=v: v(ring(5, 1.5)) for k, v in LOCALIZED.items()}


@pytest.fixture(params=ALL)
def method(request):
    return ALL[request.param]()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_inputs_are_kept_and_the_generator_decides(method, dtype):
    ensemble = correlated(30, 5).to(dtype)
    before, global_state = ensemble.clone(), torch.get_rng_state()
    analysis = method(ensemble, Y, OBSERVE, generator=generator())
    assert (analysis.shape, analysis.dtype) == (ensemble.shape, dtype)
    assert torch.equal(ensemble, before)
    assert torch.equal(torch.get_rng_state(), global_state)
    assert not analysis.is_inference()
    with torch.inference_mode():
        assert torch.equal(analysis, method(ensemble, Y, OBSERVE, generator=generator()))


def test_the_analysis_moves_towards_the_observation(method):
    ensemble, y = correlated(200, 5), torch.tensor([0.9, -0.9])
    misfit = [(OBSERVE(e).mean(0) - y).norm() for e in (ensemble, method(ensemble, y, OBSERVE))]
    assert misfit[1] < misfit[0]


def test_with_everything_missing_nothing_changes(method):
    ensemble = correlated(10, 5)
    assert torch.equal(method(ensemble, torch.full((2,), torch.nan), OBSERVE), ensemble)


@pytest.mark.parametrize("case", ["two members", "no spread", "twins", "collapsed", "all observed"])
def test_degenerate_ensembles_just_work(method, case):
    ensemble = correlated(2 if case == "two members" else 12, 5)
    if case == "no spread":
        ensemble[:, :2] = 0.1
    if case == "twins":
        ensemble[:, 2] = ensemble[:, 0]
    if case == "collapsed":
        ensemble[:] = 0.1
    indices = range(5) if case == "all observed" else [0, 2, 3]
    observe = da.ObservationModel(indices=indices, std=0.5)
    analysis = method(ensemble.float(), torch.zeros(len(indices)), observe)
    assert analysis.abs().max() < 20


@pytest.mark.parametrize("name", ["etkf", "serial", "local_serial", "local_letkf"])
def test_a_missing_observation_is_one_that_was_never_made(name):
    ensemble = correlated(15, 5)
    with_gap = ALL[name]()(ensemble, [torch.nan, -0.2], OBSERVE, generator())
    without = ALL[name]()(ensemble, [-0.2], da.ObservationModel(da.Arctan(), [2], 0.3), generator())
    close(with_gap, without, 1e-9)


# The published score filter is not meant to give the Kalman answer.
EXACT = [name for name in ALL if "ensf" not in name and name != "inflated"]


@pytest.mark.parametrize("name", EXACT)
def test_two_readings_of_one_component_give_the_kalman_answer(name):
    observe = da.ObservationModel(indices=[0, 0], std=1.0)
    analysis = ALL[name]()(standard_normal(), [1.0, 2.0], observe, generator())[:, 0]
    assert abs(analysis.mean() - 1) < 0.1
    assert abs(analysis.std() - 3**-0.5) < 0.07


def standard_normal(members=400):
    draws = torch.randn(members, 5, dtype=torch.float64, generator=generator(5))
    return (draws - draws.mean(0)) / draws.std(0)


def test_whole_turns_of_an_angle_change_nothing(method):
    ensemble, y = 0.2 * correlated(30, 5), torch.tensor([-0.1, 0.2], dtype=torch.float64)
    plain = method(ensemble, y, da.ObservationModel(None, [0, 2], 0.3), generator())
    observe = da.ObservationModel(None, [0, 2], 0.3, period=[20.0, torch.nan])
    close(method(ensemble, y + torch.tensor([40, 0]), observe, generator()), plain, 1e-3)


def test_the_operator_may_be_undefined_where_nothing_was_measured(method):
    ensemble, y = standard_normal(), [1.0, torch.nan]
    analyses = [
        method(ensemble, y, da.ObservationModel(operator, [0, 2], 0.5), generator())[:, 0]
        for operator in (RootOfSecond(), None)
    ]
    # A score filter draws afresh once it has met the NaN, so only the moments agree.
    close(*(torch.stack(torch.std_mean(analysis)) for analysis in analyses), 0.05)


class RootOfSecond(nn.Module):
    def forward(self, x):
        return torch.stack([x[..., 0], x[..., 1].sqrt()], -1)


def test_an_operator_may_mix_components_and_change_their_number(method):
    observe = da.ObservationModel(nn.Sequential(nn.Linear(2, 3), nn.Tanh()), [1, 2], std=0.2)
    ensemble, y = correlated(200, 5).float(), observe(torch.full((5,), 1.5)).detach()
    with torch.no_grad():
        misfit = [(observe(e).mean(0) - y).norm() for e in (ensemble, method(ensemble, y, observe))]
    assert misfit[1] < misfit[0]


@pytest.mark.parametrize(
    ("ensemble", "y", "observe", "message"),
    [
        (torch.zeros(1, 5), Y, OBSERVE, "at least 2 members"),
        (torch.zeros(5), Y, OBSERVE, "ensemble must have shape"),
        (torch.full((3, 5), torch.inf), Y, OBSERVE, "ensemble is not finite"),
        (torch.zeros(3, 5, dtype=torch.int64), Y, OBSERVE, "float32 or float64"),
        (torch.zeros(3, 2), Y, OBSERVE, "indices is out of range"),
        (torch.zeros(3, 5), torch.zeros(3), OBSERVE, r"y must have shape \(2,\)"),
        (torch.zeros(3, 5), Y * torch.inf, OBSERVE, "y is infinite"),
        (torch.zeros(3, 5), Y, da.ObservationModel(None, [0, 1], [1, 1, 1]), "std has 3 entries"),
        (-torch.ones(3, 5), Y, da.ObservationModel(da.Power(0.5), [0, 1], 1), "Power returned NaN"),
    ],
)
def test_bad_input_is_named(method, ensemble, y, observe, message):
    with pytest.raises(da.InputError, match=message):
        method(ensemble, y, observe)


def test_noise_that_a_filter_cannot_honour_is_refused():
    heavy = da.ObservationModel(indices=[0, 2], std=1.0, distribution="laplace")
    tied = da.ObservationModel(indices=[0, 2], covariance=[[1, 0.5], [0.5, 1]])
    for name, observe, message in [
        ("enkf", heavy, "needs distribution gaussian"),
        ("inflated", heavy, "needs distribution gaussian"),
        ("serial", tied, "covariance is correlated"),
        ("local_letkf", tied, "covariance is correlated"),
    ]:
        with pytest.raises(da.InputError, match=message):
            ALL[name]()(correlated(5, 5), Y, observe)
