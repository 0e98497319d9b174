import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ensf_lr as da
from ensf_lr.errors import naming_config_keys
from ensf_lr.filters.base import Problem, Tile, prepare_filter, read_columns
from ensf_lr.filters.compose import compose
from tests.support import LOCALIZED, close, correlated, generator, kalman_update, ring

MATRIX = torch.eye(6, dtype=torch.float64)[[0, 3]]
NOISE, Y = 0.25 * torch.eye(2, dtype=torch.float64), MATRIX.new_tensor([1.0, -2.0])
OBSERVE = da.ObservationModel(indices=[0, 3], std=0.5)


@pytest.mark.parametrize("method", [da.ETKF, da.LETKF, da.EnKF, da.SerialEnSFLR])
@given(weight=st.floats(0.01, 1), members=st.integers(2, 9), samples=st.integers(2, 30))
def test_the_mean_moves_by_the_exact_hybrid_gain(method, weight, members, samples):
    forecast, static = correlated(members, 6), 2 * correlated(samples, 6, seed=1) + 50
    covariance = (1 - weight) * forecast.T.cov() + weight * static.T.cov()
    analysis = da.Hybrid(method(), static, weight)(forecast, Y, OBSERVE, generator())
    close(analysis.mean(0), kalman_update(forecast.mean(0), covariance, MATRIX, NOISE, Y)[0], 1e-8)


@pytest.mark.parametrize("weight", [0.3, 0.9])
def test_the_enkfs_members_have_the_error_that_the_hybrid_gain_leaves(weight):
    forecast, static = correlated(20_000, 6), 2 * correlated(50, 6, seed=1)
    covariance = (1 - weight) * forecast.T.cov() + weight * static.T.cov()
    gain = covariance @ MATRIX.T @ torch.linalg.inv(MATRIX @ covariance @ MATRIX.T + NOISE)
    keep = torch.eye(6) - gain @ MATRIX
    analysis = da.Hybrid(da.EnKF(), static, weight)(forecast, Y, OBSERVE, generator())
    close(analysis.T.cov(), keep @ forecast.T.cov() @ keep.T + gain @ NOISE @ gain.T, 0.02)


def test_the_ends_are_the_filter_itself_and_optimal_interpolation():
    forecast, static = correlated(5, 6), correlated(20, 6, seed=1)
    plain = da.ETKF()(forecast, Y, OBSERVE)
    assert torch.equal(da.Hybrid(da.ETKF(), static, 0)(forecast, Y, OBSERVE), plain)
    method = da.Hybrid(da.SerialEnSFLR(), static.numpy(), 1)
    mean = kalman_update(forecast.mean(0), static.T.cov(), MATRIX, NOISE, Y)[0]
    close(method(forecast, Y, OBSERVE), forecast - forecast.mean(0) + mean)
    close(method(forecast.mean(0), Y, OBSERVE), mean)
    close(method(forecast.mean(0)[None], Y, OBSERVE), mean[None])


@pytest.mark.parametrize("name", ["serial", "letkf", "enkf"])
def test_what_no_observation_reaches_keeps_its_members(name):
    forecast, observe = correlated(5, 20), da.ObservationModel(indices=[0], std=0.5)
    method = da.Hybrid(LOCALIZED[name](ring(20, 1.0)), correlated(9, 20, seed=1))
    changed = (method(forecast, [3.0], observe, generator()) != forecast).any(0)
    assert changed.nonzero()[:, 0].tolist() == [0, 1, 19]


class OnDisk:
    def __init__(self, values):
        self.values, self.shape = values, values.shape

    def __getitem__(self, key):
        return self.values[key]


def test_every_wrapper_gives_the_same_analysis_tile_by_tile():
    forecast, static, errors = (correlated(n, 90, seed=n) for n in (8, 12, 10))
    observe = da.ObservationModel(da.Arctan(), indices=range(0, 90, 7), std=0.2)
    y, read = torch.linspace(-1, 1, 13).double(), read_columns(observe, 90)

    def method(kind):
        options = {"factor": 1.1, "relaxation": 0.2, "perturbations": 0.3, "adaptive": True}
        samples = {"static": kind(static), "additive": kind(errors)}
        inner = da.LETKF(localization=ring(90, 4.0))
        return compose(inner, **options, **samples, observation_error=2, lower=-5)

    problem = Problem.of_columns(forecast[:, read], read, 90, y, observe, generator())
    update, whole = prepare_filter(method(OnDisk), problem), method(torch.clone)
    expected = whole(forecast, y, observe, generator())
    for columns in np.split(np.random.default_rng(0).permutation(90), [1, 20]):
        columns.sort()
        close(update(Tile(forecast[:, columns], columns)), expected[:, columns])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda s: da.Hybrid(da.ETKF(), s[:, :3]), "static has 3 components, but the state has 6"),
        (lambda s: da.Hybrid(da.ETKF(), s[:1]), "static must be .samples, state."),
        (lambda s: da.Hybrid(da.ETKF(), s / 0), "static must be finite"),
        (lambda s: da.Hybrid(da.ETKF(), s, 1.5), "weight must be at most 1"),
        (lambda s: da.Hybrid(da.ETKF(rotate=True), s), "rotate=false"),
        (lambda s: da.Hybrid(da.EnSFLR(), s), "EnSFLR draws new ones"),
        (lambda s: da.Inflated(da.ParticleFilter(), perturbations=0.5), "draws new ones"),
        (lambda s: da.Inflated(da.ETKF(), additive=s[:, :5]), "additive has 5 components"),
        (lambda s: compose(da.ETKF(), weight=0.5), "weight needs static"),
    ],
)
def test_bad_samples_and_filters_that_shuffle_members_are_refused(make, message):
    with pytest.raises(da.InputError, match=message):
        make(correlated(9, 6))(correlated(5, 6), Y, OBSERVE)


def test_a_single_state_needs_a_weight_of_one_and_the_command_names_its_keys():
    with pytest.raises(da.InputError, match="weight must be 1"):
        da.Hybrid(da.ETKF(), correlated(9, 6))(torch.zeros(6), Y, OBSERVE)
    with naming_config_keys(), pytest.raises(da.InputError, match=r"^inflation\.factor must be"):
        compose(da.ETKF(), factor=-1)
