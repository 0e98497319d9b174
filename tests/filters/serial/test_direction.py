"""Observations that read several components, against quadrature and importance sampling."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import ensf_lr as da
from ensf_lr.errors import InputNote
from ensf_lr.filters.serial import forward
from tests.support import Apply, close, correlated, exact_quantiles, generator, kalman_update, ring

pytestmark = pytest.mark.filterwarnings("error::ensf_lr.errors.InputNote")

W = torch.tensor([0.5, -0.3, 0.8], dtype=torch.float64)


def observed(function, std, **options):
    """One observation of the whole state."""
    return da.ObservationModel(Apply(lambda x: function(x)[..., None]), std=std, **options)


def smoothed(x):
    return (0.25 * x.roll(1, -1) + 0.5 * x + 0.25 * x.roll(-1, -1))[..., ::4]


def radiance(x):
    return smoothed((x / 2).tanh())


def exact_analysis(ensemble, log_likelihood):
    """Move w·x by quadrature, and regress on it."""
    s = (ensemble[:, :3] @ W).numpy()
    prior = stats.norm(s.mean(), s.std(ddof=1))
    moved = exact_quantiles(lambda v: prior.logpdf(v) + log_likelihood(v), prior.cdf(s), -15, 15)
    slopes = np.cov(ensemble.T, s)[-1, :-1] / s.var(ddof=1)
    return ensemble.numpy() + np.outer(moved - s, slopes), moved.std()


@pytest.mark.parametrize(
    ("h", "y", "std"),
    [
        (torch.atan, 1.2, 0.01),
        (torch.atan, 1.4, 0.001),
        (torch.exp, 0.2, 0.1),
        (torch.relu, 0.0, 0.05),
        (lambda s: s**3, 0.0, 0.01),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_function_of_a_weighted_sum_is_exact_whatever_hides_the_weights(h, y, std, dtype):
    ensemble, observe = correlated(60, 5), observed(lambda x: h(x[..., :3] @ W.to(x)), std)
    law = stats.norm(y, std)
    expected, spread = exact_analysis(ensemble, lambda s: law.logpdf(h(torch.tensor(s))))
    analysis = da.SerialEnSFLR()(ensemble.to(dtype), [y], observe)
    close(analysis.double(), expected, 0.02 * spread)


def test_heavy_tailed_noise_keeps_its_own_likelihood():
    ensemble, law = correlated(60, 3), stats.t(4, 1.0, 0.05 / 2**0.5)
    observe = observed(lambda x: (x @ W).atan(), 0.05, distribution="student_t")
    expected, spread = exact_analysis(ensemble, lambda s: law.logpdf(np.arctan(s)))
    close(da.SerialEnSFLR()(ensemble, [1.0], observe), expected, 0.02 * spread)


def errors_against_importance_sampling(method, h, prior, y, std):
    """Return the largest errors of mean and spread, in posterior standard deviations."""
    draws = torch.randn(500_000, 2, generator=generator()).double() + torch.tensor(prior)
    weights = (-0.5 * ((h(draws) - y) / std) ** 2).softmax(0)
    mean = weights @ draws
    spread = (weights @ (draws - mean) ** 2).sqrt()
    analysis = method(draws[:4000], [y], observed(h, std), generator())
    return ((analysis.mean(0) - mean) / spread).abs().max(), (
        analysis.std(0) / spread - 1
    ).abs().max()


@pytest.mark.parametrize(
    ("prior", "y", "std"),
    [((3, 1), 6.0, 0.3), ((3, 1), 2.0, 0.3), ((3, 1), 4.0, 0.05), ((5, 3), 4.0, 0.3)],
)
def test_a_wind_speed_has_the_moments_of_importance_sampling(prior, y, std):
    case = lambda x: x.norm(dim=-1), prior, y, std
    assert max(errors_against_importance_sampling(da.SerialEnSFLR(), *case)) < 0.2


def test_a_saturated_radiance_is_nearer_the_posterior_than_the_kalman_update():
    case = lambda x: x[..., 0].tanh() + (x[..., 1] / 3).tanh(), (1, 0), 1.3, 0.05
    ours, kalman = (
        max(errors_against_importance_sampling(method(), *case))
        for method in (da.SerialEnSFLR, da.EnKF)
    )
    assert ours < kalman / 2


@settings(max_examples=10)
@given(st.integers(2, 6), st.integers(1, 4), st.integers(0, 99))
def test_a_linear_module_gives_the_kalman_update(dim, count, seed):
    ensemble, y = correlated(15, dim, seed), correlated(1, count, seed + 1)[0]
    matrix, noise = correlated(count, dim, seed + 2), 0.09 * torch.eye(count).double()
    observe = da.ObservationModel(Apply(lambda x: x @ matrix.T + 1), std=0.3)
    analysis = da.SerialEnSFLR()(ensemble, y + 1, observe)
    mean, covariance = kalman_update(ensemble.mean(0), ensemble.T.cov(), matrix, noise, y)
    close(analysis.mean(0), mean, 1e-7)
    close(analysis.T.cov(), covariance, 1e-7)


def kalman_update_of_h(ensemble, h, y, std):
    joint = torch.cat([ensemble, h(ensemble)[:, None]], 1)
    observe = da.ObservationModel(indices=[ensemble.shape[1]], std=std)
    return da.ETKF()(joint, [y], observe)[:, :-1]


@pytest.mark.parametrize(
    "h",
    [
        lambda x: torch.from_numpy(np.arctan(x.numpy() @ W.numpy())),
        lambda x: (x @ W).detach().atan(),
        lambda x: (100 * (x @ W).atan()).round() / 100,
    ],
    ids=["numpy", "detached", "rounded"],
)
def test_without_gradients_there_is_one_note_and_a_kalman_update(h):
    ensemble, method, observe = correlated(30, 3), da.SerialEnSFLR(), observed(h, 0.1)
    with pytest.warns(InputNote, match="Kalman update") as caught:
        analyses = [method(ensemble, [0.7], observe) for _ in range(2)]
    assert len(caught) == 1
    close(analyses[1], kalman_update_of_h(ensemble, h, 0.7, 0.1), 1e-8)


def test_an_observation_without_gradients_leaves_the_others_of_its_pass_exact():
    def h(x):
        return torch.stack([(x[..., :3] @ W).atan(), (x[..., 10:13] @ W).detach().atan()], -1)

    ensemble, method = correlated(30, 20), da.SerialEnSFLR(localization=ring(20, 1.5))
    observe = da.ObservationModel(Apply(h), std=0.05)
    with pytest.warns(InputNote, match="no gradient"):
        both, second = (method(ensemble, [y, 0.5], observe) for y in (1.0, np.nan))
    first = method(ensemble, [1.0, np.nan], observe)
    close(both, first + second - ensemble, 1e-9)
    assert (h(first)[:, 0].mean() - 1).abs() < 0.03


def test_the_analysis_does_not_depend_on_the_units():
    ensemble, units = correlated(30, 4), torch.tensor([1e-8, 1.0, 1e5, 3.0]).double()
    plain = da.SerialEnSFLR()(ensemble, [0.3], observed(lambda x: x.tanh().sum(-1), 0.05))
    observe = observed(lambda x: (x / units).tanh().sum(-1), 0.05)
    close(da.SerialEnSFLR()(ensemble * units, [0.3], observe) / units, plain, 1e-6)


@pytest.mark.parametrize("members", [2, 3, 20])
def test_inputs_without_spread_and_tiny_ensembles_are_ordinary(members):
    ensemble, observe = correlated(members, 3), observed(lambda x: x.norm(dim=-1), 0.1)
    ensemble[:, 1] = 0.0
    analysis = da.SerialEnSFLR()(ensemble, [1.5], observe)
    assert not analysis[:, 1].any()
    assert (observe(analysis) - 1.5).abs().mean() < (observe(ensemble) - 1.5).abs().mean()


def test_the_guard_widens_an_ensemble_that_the_observation_contradicts():
    ensemble, observe = 0.01 * correlated(40, 3), observed(lambda x: (x @ W).atan(), 0.05)
    guarded = da.SerialEnSFLR(climatological_std=3.0)(ensemble, [1.0], observe)
    assert (observe(guarded).mean() - 1).abs() < 0.05
    assert observe(da.SerialEnSFLR()(ensemble, [1.0], observe)).mean() < 0.2


def test_an_operator_that_is_undefined_beyond_the_bounds_is_ordinary():
    ensemble, observe = (
        correlated(50, 3).exp(),
        da.ObservationModel(Apply(lambda x: x.sqrt() + x.roll(1, -1).sqrt()), std=0.05),
    )
    analysis = da.Bounded(da.SerialEnSFLR(), 0)(ensemble, [0.9, 0.9, 0.9], observe)
    assert analysis.min() > 0
    assert (observe(analysis) - 0.9).abs().mean() < 0.3 * (observe(ensemble) - 0.9).abs().mean()


GAINS = torch.linspace(0.5, 1.5, 100, dtype=torch.float64)
WIDE = {
    "convolution": radiance,
    "padded with zeros": lambda x: radiance(torch.nn.functional.pad(x, (4, 0)))[..., 1:],
    "a gain for each": lambda x: GAINS * radiance(x),
    "one is capped": lambda x: radiance(x).minimum(torch.where(GAINS[37] == GAINS, 0.6, 9.0)),
    "overlapping": lambda x: (x * x.roll(1, -1))[..., :100],
}


@pytest.mark.parametrize("name", WIDE)
def test_outputs_that_stand_in_for_others_change_nothing(name, monkeypatch):
    ensemble, observe = correlated(12, 400), da.ObservationModel(Apply(WIDE[name]), std=0.05)
    arguments = ensemble, observe(correlated(1, 400, 1))[0], observe
    method = da.SerialEnSFLR(localization=ring(400, 3), climatological_std=2.0)
    analysis = method(*arguments)
    monkeypatch.setattr(forward, "_MANY_INPUTS", 401)
    close(analysis, method(*arguments), 1e-8)


def test_the_calls_of_a_local_operator_do_not_grow_with_the_state():
    def work(dim):
        rows, backward = [], []

        def h(x):
            rows.append(len(x))
            backward.append(x.requires_grad)
            return radiance(x)

        ensemble, observe = 0.1 * correlated(12, dim), da.ObservationModel(Apply(h), std=0.05)
        method = da.SerialEnSFLR(localization=ring(dim, 3))
        for _ in range(2):  # The first also finds what each observation reads.
            rows.clear(), backward.clear()
            method(ensemble, torch.zeros(dim // 4), observe)
        return len(rows), sum(backward), sum(rows)

    small, large = work(320), work(1280)
    assert large[:2] == small[:2]
    assert large[2] < 1.2 * small[2]


def lorenz_run(observe, cycles, **options):
    model = da.Lorenz96(16)
    truth = [model(8 + correlated(1, 16)[0], 0.0, 3.0)]
    for _ in range(cycles):
        truth.append(model(truth[-1], 0.0, 0.1))
    ensemble = truth[0] + 0.5 * correlated(20, 16, 1)

    def start():
        method = da.Inflated(da.SerialEnSFLR(localization=ring(16, 4)), 1.02)
        return da.Assimilation(model, observe, method, ensemble, start_time=0.0, **options)

    return start, truth[1:]


@pytest.mark.parametrize("rounds", [1, 2])
def test_a_run_with_changing_networks_finds_the_truth_and_resumes_exactly(rounds):
    networks = [
        da.ObservationModel(Apply(lambda x, k=k: radiance(x.roll(k, -1))), std=0.01)
        for k in range(4)
    ]
    start, truth = lorenz_run(networks[0], 16, smoother=da.Smoother(rounds=rounds))

    def advance(run, cycles):
        for k in cycles:
            observe = networks[k % 4]
            analysis = run.step(0.1 * (k + 1), observe(truth[k]), observe=observe)
        return analysis

    run, resumed = start(), start()
    advance(run, range(13))
    resumed.load_state_dict(run.state_dict())
    analysis = advance(run, range(13, 16))
    assert torch.equal(advance(resumed, range(13, 16)), analysis)
    assert (analysis.mean(0) - truth[-1]).square().mean().sqrt() < 0.2
