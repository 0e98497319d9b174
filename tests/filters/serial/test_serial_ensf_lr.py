import numpy as np
import pytest
import torch
from scipy import stats
from torch import nn

import ensf_lr as da
from tests.support import close, correlated, generator, kalman_update, ring


class InUnits(nn.Module):
    def __init__(self, units, scale):
        super().__init__()
        self.units, self.scale = units, scale

    def forward(self, x):
        return self.scale * (x / self.units).atan()


@pytest.mark.parametrize(
    "matrix", [[[1, 0, 0, 0], [0, 0, 2, 0]], [[1, 1, 0, 0], [0, -1, 2, 1]], [[0, 1, 0, 0]] * 2]
)
def test_a_linear_problem_gets_the_kalman_moments(matrix):
    ensemble, matrix = correlated(50, 4), torch.tensor(matrix, dtype=torch.float64)
    y, std = torch.tensor([1.0, -0.5]).double(), torch.tensor([0.3, 0.6]).double()
    analysis = da.SerialEnSFLR()(ensemble, y, da.ObservationModel(da.Linear(matrix), std=std))
    mean, covariance = kalman_update(
        ensemble.mean(0), ensemble.T.cov(), matrix, std.square().diag(), y
    )
    close(analysis.mean(0), mean, 1e-9)
    close(analysis.T.cov(), covariance, 1e-9)


@pytest.mark.parametrize(
    "options", [{}, {"prior": "kernel"}, {"transport": "sde"}, {"shrinkage": 8}]
)
@pytest.mark.parametrize("units", [[1e6] * 4, [1e-6] * 4, [1e3, 1, 1, 1], [1, 1e-5, 1, 1]])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-8), (torch.float32, 2e-3)])
def test_a_change_of_units_only_rescales_the_analysis(options, units, dtype, tolerance):
    def analyse(units):
        scale = float(units[2])
        observe = da.ObservationModel(InUnits(units[[0, 2]], scale), [0, 2], std=0.02 * scale)
        method = da.SerialEnSFLR(climatological_std=3 * units, localization=ring(4, 1), **options)
        ensemble, y = (0.2 * correlated(40, 4)).to(dtype) * units, [1.0 * scale, 0.1 * scale]
        return method(ensemble, y, observe, generator()) / units

    close(analyse(torch.tensor(units, dtype=dtype)), analyse(torch.ones(4, dtype=dtype)), tolerance)


@pytest.mark.parametrize("y", [0.1, 0.45, 0.8, 3.0, 50.0])
@pytest.mark.parametrize("period", [None, 1e12])
def test_the_guard_picks_the_width_with_the_best_penalised_evidence(y, period):
    ensemble = correlated(60, 2)
    ensemble = 0.1 * (ensemble - ensemble.mean(0)) / ensemble.std(0)
    ladder = 2 ** (np.arange(9) / 2)  # up to the cap, 1.7
    best = ladder[
        np.argmax(stats.norm.logpdf(y, 0, np.hypot(0.1 * ladder, 0.05)) - 4 * np.log(ladder))
    ]
    observe = da.ObservationModel(indices=[0], std=0.05, period=period)
    guarded = da.SerialEnSFLR(climatological_std=1.7)(ensemble, [y], observe)
    close(guarded, da.SerialEnSFLR(guard=False)(ensemble * best, [y], observe), 2e-3)


@pytest.mark.parametrize("localization", [None, ring(6, 2)])
def test_shrinkage_damps_each_slope_by_its_correlation_and_spread(localization):
    ensemble, climate = correlated(20, 6), torch.tensor([9, 0.1, 9, 20, 9, 9]).double()
    ensemble[:, 5] = 1.0
    options = {"guard": False, "climatological_std": climate, "localization": localization}
    arguments = ensemble, [0.7], da.ObservationModel(indices=[0], std=0.3)
    plain, shrunk = (da.SerialEnSFLR(shrinkage=k, **options)(*arguments) for k in (0, 5))
    r, q = ensemble.T.corrcoef()[0].nan_to_num(1.0), (ensemble.std(0) / climate).clamp(max=1)
    close(shrunk - ensemble, (plain - ensemble) * r**2 / (r**2 + 5 * q * (1 - r**2) ** 2 / 20))


def test_shrinkage_without_a_climate_is_refused():
    with pytest.raises(da.InputError, match="shrinkage needs climatological_std"):
        da.SerialEnSFLR(shrinkage=1)(correlated(5, 1), [0.0], da.ObservationModel(std=1.0))


@pytest.mark.parametrize("members", [3, 8, 43])
def test_the_rotation_keeps_mean_and_covariance_and_shares_out_a_stray(members):
    ensemble = torch.randn(members, 3, dtype=torch.float64)
    ensemble[0, 2] = 1000
    arguments = ensemble, [0.0], da.ObservationModel(indices=[0], std=100.0)
    plain, rotated = da.SerialEnSFLR()(*arguments), da.SerialEnSFLR(rotate=True)(*arguments)
    torch.testing.assert_close(rotated.mean(0), plain.mean(0))
    torch.testing.assert_close(rotated.T.cov(), plain.T.cov())
    assert rotated[:, 2].abs().max() == pytest.approx(500 if members > 3 else 1000, rel=0.02)


def test_the_guard_can_widen_each_component_by_its_correlation():
    ensemble, observe = 0.1 * correlated(60, 3), da.ObservationModel(indices=[0], std=0.05)
    mean, spread = ensemble.mean(0), ensemble.std(0)
    # So far an observation asks for all that the cap allows, which is 4.
    guarded = da.SerialEnSFLR(climatological_std=4.1 * spread, widen="correlated")
    widened = mean + (ensemble - mean) * (1 + 3 * ensemble.T.corrcoef()[0].abs())
    close(guarded(ensemble, [9.0], observe), da.SerialEnSFLR()(widened, [9.0], observe))
