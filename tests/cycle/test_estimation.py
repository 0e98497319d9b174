import pytest
import torch

import ensf_lr as da
from tests.support import correlated


@pytest.mark.parametrize("make", [da.SerialEnSFLR, da.LETKF])
def test_the_lorenz96_forcing_is_recovered_from_6(make):
    model, observe = da.Lorenz96(), da.ObservationModel(indices=range(0, 40, 2), std=0.5)
    start = da.GaussianStart("e1", 0.5, mean_spinup=10)
    twin = da.TwinExperiment(model, observe, members=40, cycles=120, interval=0.1, start=start)
    guess = {"forcing": da.Unknown(6.0, 1.0)}
    model, observe, ensemble = da.add_unknowns(model, observe, twin.ensemble, dynamics=guess)
    method = da.Inflated(make(localization=da.Localization(model.coordinates, 8)), 1.03)
    result = da.assimilate(model, observe, method, ensemble, twin.times, twin.simulate()[0])
    assert result.parameters == ("forcing",)
    assert result.parameter_mean[-1, 0] == pytest.approx(8, rel=0.02)


@pytest.mark.parametrize("make", [da.EnKF, da.SerialEnSFLR])
def test_a_constant_of_the_operator_is_recovered(make):
    still, observe = da.from_torch(step=lambda x: x), da.ObservationModel(da.Intensity(), std=0.1)
    guess = {"gain": da.Unknown(1.0, 0.5, positive=True)}
    model, observe, ensemble = da.add_unknowns(
        still, observe, 2 + 1e-4 * correlated(200, 1), operator=guess
    )
    result = da.assimilate(model, observe, make(), ensemble, range(30), torch.full((30, 1), 6.0))
    assert result.parameter_mean[-1, 0] == pytest.approx(1.5, rel=0.02)


def test_a_positive_constant_stays_positive_against_the_data():
    model = da.from_torch(step=lambda x, shift: x + shift, constants={"shift": 1.0})
    guess = {"shift": da.Unknown(1.0, 1.0, positive=True)}
    parts = da.add_unknowns(model, da.ObservationModel(std=1.0), correlated(50, 1), dynamics=guess)
    result = da.assimilate(*parts[:2], da.EnKF(), parts[2], range(6), -torch.arange(6.0)[:, None])
    assert 0 < result.parameter_mean[-1, 0] < 0.3
    assert model.shift == 1.0


def test_an_unknown_name_lists_the_constants():
    arguments = da.Lorenz63(), da.ObservationModel(std=1.0), correlated(5, 3)
    with pytest.raises(da.InputError, match="no scalar constant ro .* sigma, rho, beta"):
        da.add_unknowns(*arguments, dynamics={"ro": da.Unknown(1, 1)})
