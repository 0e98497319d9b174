"""Tiles against the one tapered system that they stand for."""

import pytest
import torch

import ensf_lr as da
from ensf_lr.filters.localization import local_regression
from tests.support import LOCALIZED, close, generator

SIDE = 20


def problem():
    """Two smooth levels and a parameter, with a quarter of the cells observed."""
    waves = torch.fft.rfft2(torch.randn(15, 3, SIDE, SIDE, dtype=torch.float64))
    k = torch.fft.fftfreq(SIDE)[:, None] ** 2 + torch.fft.rfftfreq(SIDE) ** 2
    fields = torch.fft.irfft2(waves / (1 + 100 * k))
    ensemble = (fields[:, :2] + fields[:, 2:]).flatten(1)
    ensemble = torch.cat([ensemble, ensemble.mean(1, keepdim=True)], 1)
    cells = torch.cartesian_prod(torch.arange(2), torch.arange(SIDE), torch.arange(SIDE))
    coordinates = da.Coordinates(cells, [None, SIDE, SIDE], axes=("level", "y", "x")).extended(1)
    observe = da.ObservationModel(indices=torch.randperm(2 * SIDE**2)[:300], std=0.1)
    y = observe(ensemble[0]).index_fill(0, torch.arange(5), torch.nan)
    return coordinates, ensemble[1:], y, observe


@pytest.mark.parametrize("half_width", [2.0, {"horizontal": 2.0}])
@pytest.mark.parametrize("name", ["ensf_lr", "enkf"])
def test_tiles_give_nearly_the_increments_of_one_system(name, half_width, monkeypatch):
    coordinates, ensemble, y, observe = problem()

    def increments():
        method = LOCALIZED[name](da.Localization(coordinates, half_width))
        return method(ensemble, y, observe, generator()) - ensemble

    tiled = increments()
    monkeypatch.setattr(local_regression, "_FEW_PREDICTORS", 1000)
    whole = increments()
    for part in (slice(-1), -1):
        assert 0 < (tiled - whole)[:, part].norm() < 0.05 * whole[:, part].norm()


def test_the_localized_ensf_lr_regresses_with_both_covariances_tapered():
    coordinates, ensemble, _, _ = problem()
    localization, seen = da.Localization(coordinates, 3.0), list(range(0, 800, 9))
    arguments = ensemble, torch.zeros(len(seen)), da.ObservationModel(indices=seen, std=0.5)
    first = da.EnSF(steps=20)(*arguments, generator())
    taper = localization.dense(coordinates.positions[seen], coordinates.positions, ensemble)
    covariance = ensemble.T.cov()[seen] * taper
    expected = ensemble + (first - ensemble)[:, seen] @ covariance[:, seen].inverse() @ covariance
    close(LOCALIZED["ensf_lr"](localization)(*arguments, generator()), expected, 1e-8)


def test_gradients_pass_through_the_tiles():
    coordinates, ensemble, y, observe = problem()
    method = da.EnKF(localization=da.Localization(coordinates, 2.0))
    direction, step = torch.randn_like(ensemble), torch.zeros((), requires_grad=True)

    def loss(step):
        return method(ensemble + step * direction, y, observe, generator()).square().sum()

    (slope,) = torch.autograd.grad(loss(step), step)
    assert slope == pytest.approx((loss(1e-6) - loss(-1e-6)).item() / 2e-6, rel=1e-4)
