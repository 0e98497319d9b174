import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ensf_lr as da
from ensf_lr.filters.kalman import transform
from ensf_lr.filters.localization.reach import ObservationTypes
from tests.filters.tensors import LargestTensor
from tests.support import close, correlated, generator, kalman_update, ring

MATRIX = torch.tensor([[1.0, 0.5, 0.0], [0.0, -1.0, 2.0]], dtype=torch.float64)
R = torch.tensor([[0.5, 0.2], [0.2, 0.3]], dtype=torch.float64)


def test_the_enkf_converges_to_the_kalman_filter_at_the_monte_carlo_rate():
    step = torch.tensor([[0.9, 0.3, 0], [-0.3, 0.9, 0], [0.1, 0, 0.7]], dtype=torch.float64)
    model = da.from_torch(step=lambda x: x @ step.T, noise_std=0.2)
    observe, observations = da.ObservationModel(da.Linear(MATRIX), covariance=R), correlated(10, 2)
    identity = torch.eye(3, dtype=torch.float64)
    mean, covariance, means = torch.zeros(3, dtype=torch.float64), identity, []
    for y in observations:
        forecast = step @ mean, step @ covariance @ step.T + 0.04 * identity
        mean, covariance = kalman_update(*forecast, MATRIX, R, y)
        means.append(mean)

    def run(members, seed):
        ensemble = torch.randn(members, 3, dtype=torch.float64, generator=generator(seed))
        arguments = model, observe, da.EnKF(), ensemble, range(1, 11), observations
        return da.assimilate(*arguments, truth=torch.stack(means), start_time=0, seed=seed)

    few, many = ([run(members, seed) for seed in range(6)] for members in (200, 20_000))
    errors = [sum(result.rmse.mean() for result in results) for results in (few, many)]
    assert 6 < errors[0] / errors[1] < 16
    close(many[0].ensemble.T.cov(), covariance, 0.01)


@given(st.integers(2, 15), st.integers(1, 8), st.integers(0, 1000))
def test_the_two_forms_of_the_enkf_agree_whatever_the_rank(members, size, seed):
    ensemble, y = correlated(members, 9, seed), correlated(1, size, seed + 1)[0]
    observe = da.ObservationModel(da.Arctan(), range(size), std=0.3)
    one, two = (da.EnKF(two_step=s)(ensemble, y, observe, generator()) for s in (False, True))
    close(one, two, 1e-7)


@pytest.mark.parametrize("two_step", [False, True])
def test_the_localized_enkf_uses_the_tapered_gain(two_step):
    ensemble, localization, observed = correlated(10, 12), ring(12, 2.0), [0, 3, 4, 9]
    positions = localization.coordinates.positions
    tapered = ensemble.T.cov() * localization.dense(positions, positions, ensemble)
    y, identity = correlated(1, 4)[0], torch.eye(12, dtype=torch.float64)
    mean, _ = kalman_update(ensemble.mean(0), tapered, identity[observed], identity[:4, :4] / 4, y)
    method = da.EnKF(two_step=two_step, center_perturbations=True, localization=localization)
    close(method(ensemble, y, da.ObservationModel(indices=observed, std=0.5)).mean(0), mean)


@pytest.mark.parametrize("members", [2, 3, 20])
@pytest.mark.parametrize("rotate", [False, True])
def test_the_etkf_has_exactly_the_kalman_moments(members, rotate):
    ensemble, y = correlated(members, 3), torch.tensor([1.0, -1.0], dtype=torch.float64)
    analysis = da.ETKF(rotate=rotate)(
        ensemble, y, da.ObservationModel(da.Linear(MATRIX), covariance=R)
    )
    mean, covariance = kalman_update(ensemble.mean(0), ensemble.T.cov(), MATRIX, R, y)
    close(analysis.mean(0), mean)
    close(analysis.T.cov(), covariance)


def hunt_letkf(ensemble, y, observe, taper):
    """Hunt et al. (2007), one component at a time."""
    members, predicted = len(ensemble), observe(ensemble)
    spread, analysis = predicted - predicted.mean(0), torch.empty_like(ensemble)
    for k, column in enumerate(ensemble.T):
        weighted = spread * taper[k] / observe.std**2
        values, vectors = torch.linalg.eigh(
            (members - 1) * torch.eye(members) + weighted @ spread.T
        )
        shift = vectors / values @ vectors.T @ weighted @ (y - predicted.mean(0))
        root = vectors * ((members - 1) / values).sqrt() @ vectors.T
        analysis[:, k] = column.mean() + (root + shift) @ (column - column.mean())
    return analysis


@pytest.mark.parametrize("std", [3.0, 0.3, 1e-3])
@pytest.mark.parametrize(("members", "dim", "stride"), [(7, 40, 1), (20, 101, 4), (5, 90, 30)])
def test_the_letkf_matches_a_loop_over_components(members, dim, stride, std):
    coordinates = da.Coordinates(range(dim - 1), period=dim - 1).extended(1)
    localization, observed = da.Localization(coordinates, 4.0), list(range(0, dim - 1, stride))
    ensemble, observe = correlated(members, dim), da.ObservationModel(da.Arctan(), observed, std)
    y, positions = correlated(1, len(observed))[0].atan(), coordinates.positions
    taper = localization.dense(positions, positions[observed], ensemble)
    actual = da.LETKF(localization=localization)(ensemble, y, observe)
    close(actual, hunt_letkf(ensemble, y, observe, taper), 1e-6)


@pytest.mark.parametrize("std", [3.0, 1e-3])
@pytest.mark.parametrize(("members", "width"), [(12, 1.0), (12, 4.0), (60, 4.0)])
def test_the_letkf_shares_its_transforms_between_levels(members, width, std):
    cells = torch.cartesian_prod(torch.arange(2), torch.arange(9), torch.arange(5))
    coordinates = da.Coordinates(cells, [None, 9, None], axes=("level", "y", "x"))
    localization = da.Localization(coordinates, {"horizontal": width})
    ensemble, observed = correlated(members, 90), list(range(0, 90, 1 if width > 1 else 7))
    observe, y = da.ObservationModel(None, observed, std), correlated(1, len(observed))[0]
    taper = localization.dense(coordinates.positions, coordinates.positions[observed], ensemble)
    actual = da.LETKF(localization=localization)(ensemble, y, observe)
    close(actual, hunt_letkf(ensemble, y, observe, taper), 1e-5)


def test_a_batch_too_large_for_a_gpus_eigensolver_is_split(monkeypatch):
    arguments = correlated(6, 40), correlated(1, 40)[0], da.ObservationModel(std=1e-3)
    whole, sizes, eigh = da.LETKF(localization=ring(40, 4))(*arguments), [], torch.linalg.eigh
    monkeypatch.setattr(transform, "_MOST_MATRICES", 16)
    monkeypatch.setattr(torch.linalg, "eigh", lambda batch: sizes.append(len(batch)) or eigh(batch))
    close(da.LETKF(localization=ring(40, 4))(*arguments), whole)
    assert sizes == [16, 16, 8]


@pytest.mark.parametrize("std", [10.0, 0.01])
def test_the_letkfs_memory_stays_near_the_ensembles_with_many_members(std):
    ensemble, observe = torch.randn(10_000, 32), da.ObservationModel(std=std)
    with LargestTensor() as largest:
        da.LETKF(localization=ring(32, 4))(ensemble, torch.zeros(32), observe)
    assert largest.elements <= 2 * ensemble.numel()


def test_the_localized_enkf_takes_a_global_mean_beside_many_points():
    # Each kind of observation alone says 1 everywhere, so together they must not overshoot.
    ensemble = torch.randn(20, 1, dtype=torch.float64) + 0.5 * torch.randn(20, 100)
    matrix = torch.cat([torch.eye(100)[::2], torch.full((1, 100), 0.01)])
    observe = da.ObservationModel(da.Linear(matrix), std=[0.1] * 50 + [0.01])
    analysis = da.EnKF(localization=ring(100, 2.0))(ensemble, torch.ones(51), observe)
    assert abs(analysis.mean() - 1) < 0.02
    assert (analysis.mean(0) - 1).abs().max() < 1


def test_the_enkf_gives_each_type_the_gain_of_its_own_half_width():
    ensemble, y = correlated(30, 12), torch.tensor([1.0, -1.0], dtype=torch.float64)
    observe = da.ObservationModel(indices=[2, 4], std=1e-6)
    observe.types = ObservationTypes(np.arange(2), [1.0, 3.0], [(), ()])
    expected = ensemble
    for index, half_width, value in zip([2, 4], [1.0, 3.0], y, strict=True):
        alone = da.ObservationModel(indices=[index], std=1e-6)
        expected = da.EnKF(localization=ring(12, half_width))(expected, value[None], alone)
    close(da.EnKF(localization=ring(12, 2.0))(ensemble, y, observe), expected, 1e-4)
