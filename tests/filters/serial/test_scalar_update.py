"""The update of one scalar, against exact posteriors."""

from itertools import pairwise

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import logsumexp

import ensf_lr as da
from ensf_lr.observations.located import located
from tests.support import close, exact_quantiles, generator


def standard_members(count=400):
    members = stats.norm.ppf((np.arange(count) + 0.5) / count)
    return members / members.std(ddof=1)


def update(members, y, observe, **options):
    ensemble = torch.tensor(members)[:, None]
    return da.SerialEnSFLR(**options)(ensemble, [y], observe, generator())[:, 0].numpy()


@pytest.mark.parametrize(
    ("y", "std"), [(0.5, 1.0), (0.0, 30.0), (1.0, 1e-3), (9.0, 1e-3), (-300.0, 1e-5), (40.0, 1.0)]
)
@pytest.mark.parametrize(("period", "tolerance"), [(None, 1e-8), (1e12, 0.01)])
def test_a_gaussian_likelihood_gives_the_kalman_update(y, std, period, tolerance):
    # A period, however long, takes the update from the closed form to the table.
    members, variance = standard_members(), 1 / (1 + std**-2)
    expected = variance * y / std**2 + variance**0.5 * members
    actual = update(members, y, da.ObservationModel(std=std, period=period))
    assert np.abs(actual - expected).max() < tolerance * variance**0.5


@pytest.mark.parametrize(
    ("operator", "function", "y", "std"),
    [
        (da.Arctan(), np.arctan, 1.4, 0.001),
        (da.Arctan(), np.arctan, 1.5, 0.05),
        (da.Power(2), np.square, 2.0, 0.1),
        (da.Power(2), np.square, 9.0, 0.01),
        (da.Power(2), np.square, -0.05, 0.01),
        (da.Abs(), np.abs, 1.0, 0.002),
        (da.Power(3), lambda x: x**3, 0.0, 0.01),
    ],
)
def test_nonlinear_and_bimodal_posteriors_are_exact(operator, function, y, std):
    members = standard_members()

    def log_posterior(x):
        return -((x - 0.2) ** 2) / 2 - ((function(x) - y) / std) ** 2 / 2

    actual = update(members + 0.2, y, da.ObservationModel(operator, std=std))
    # Between two modes a quantile jumps, so each member is bracketed by nearby levels.
    levels = stats.norm.cdf(members)
    low, high = (exact_quantiles(log_posterior, levels + s, -12, 12) for s in (-2e-3, 2e-3))
    assert ((low - 2e-5 <= actual) & (actual <= high + 2e-5)).all()


@pytest.mark.parametrize(
    ("options", "law"),
    [
        ({"distribution": "laplace"}, stats.laplace(scale=0.2 / 2**0.5)),
        ({"distribution": "student_t"}, stats.t(4, scale=0.2 / 2**0.5)),
    ],
)
@pytest.mark.parametrize("y", [1.0, 12.0])
def test_heavy_tailed_noise_gives_its_exact_posterior(options, law, y):
    members = standard_members()
    actual = update(members, y, da.ObservationModel(std=0.2, **options))
    levels = stats.norm.cdf(members)
    expected = exact_quantiles(lambda x: law.logpdf(y - x) - x**2 / 2, levels, -15, 15)
    assert np.abs(actual - expected).max() < 0.02 * expected.std()


def test_the_sde_map_samples_the_same_posterior_and_forgets_the_order():
    members, observe = standard_members(2000), da.ObservationModel(da.Power(2), std=0.3)
    ode, sde = (update(members, 1.0, observe, transport=name) for name in ("ode", "sde"))
    assert stats.ks_2samp(ode, sde).statistic < 0.003
    assert abs(np.corrcoef(members, sde)[0, 1]) < 0.1


def test_the_kernel_prior_keeps_the_modes_of_the_forecast():
    half = standard_members(1000) * 0.4
    members, observe = np.concatenate([half - 2, half + 2]), da.ObservationModel(std=2.0)
    analysis = update(members, 1.0, observe, prior="kernel", bandwidth=0.05)
    weights = stats.norm.pdf(1.0, members, 2.0)
    assert (analysis > 0).mean() == pytest.approx(weights[1000:].sum() / weights.sum(), abs=0.005)
    assert (np.abs(analysis) < 0.5).mean() < 0.005


def test_the_probability_flow_ode_converges_to_the_quantile_map():
    members, y, std = standard_members(12), 1.0, 0.5
    grid = np.linspace(-6, 6, 1201)
    log_posterior = -((grid - 0.2) ** 2) / 2 - ((grid**2 - y) / std) ** 2 / 2

    def velocity(x, sigma):
        # dx/dσ = −σ ∇ log p_σ, for the posterior blurred by N(0, σ²).
        exponents = log_posterior - (x[:, None] - grid) ** 2 / (2 * sigma**2)
        return (x - np.exp(exponents - logsumexp(exponents, 1, keepdims=True)) @ grid) / sigma

    def integrate(steps):
        sigmas = np.geomspace(1e4, 0.01, steps + 1)
        x = 0.2 + members * np.hypot(1, sigmas[0])  # the Gaussian prior's own flow
        for now, following in pairwise(sigmas):
            slope, h = velocity(x, now), following - now
            x = x + h / 2 * (slope + velocity(x + h * slope, following))
        return x

    mapped = update(members + 0.2, y, da.ObservationModel(da.Power(2), std=std))
    errors = [np.abs(integrate(steps) - mapped).mean() for steps in (25, 50, 100, 1000)]
    assert errors[0] > 3 * errors[1] > 9 * errors[2]
    assert errors[3] < 2e-3


def test_outside_the_operators_domain_the_likelihood_is_zero():
    members = 4 + standard_members(50)
    analysis = update(members, 0.1, da.ObservationModel(da.Power(0.5), std=0.05))
    assert analysis.min() >= 0
    close(torch.tensor(analysis).sqrt().mean(), 0.125, 0.02)


@pytest.mark.parametrize(("y", "std"), [(1.3, 0.01), (-0.2, 0.3)])
def test_a_located_observation_gets_the_exact_posterior_of_its_interpolated_value(y, std):
    scalar, other = 0.4 + 1.5 * standard_members(), np.random.default_rng(0).normal(size=400)
    ensemble = torch.tensor(np.stack([(scalar - 0.7 * other) / 0.3, other], 1))
    observe = located([[0, 1]], [[0.3, 0.7]], operator=da.Arctan(), std=std)
    actual = da.SerialEnSFLR()(ensemble, [y], observe).numpy() @ [0.3, 0.7]

    def log_posterior(x):
        return -(((x - 0.4) / 1.5) ** 2) / 2 - ((np.arctan(x) - y) / std) ** 2 / 2

    expected = exact_quantiles(log_posterior, stats.norm.cdf(standard_members()), -15, 15)
    assert np.abs(actual - expected).max() < 0.02 * expected.std()


def test_an_angle_gets_the_posterior_of_every_branch():
    members, observe = 2 * standard_members(), da.ObservationModel(std=0.3, period=2 * np.pi)

    def log_posterior(x):
        return -((x / 2) ** 2) / 2 - (np.angle(np.exp(1j * (x - 9.0))) / 0.3) ** 2 / 2

    levels = stats.norm.cdf(members / 2)
    low, high = (exact_quantiles(log_posterior, levels + s, -20, 20) for s in (-2e-3, 2e-3))
    actual = update(members, 9.0, observe)
    assert ((low - 1e-3 <= actual) & (actual <= high + 1e-3)).all()
