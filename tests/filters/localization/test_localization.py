import numpy as np
import pytest
import torch

import ensf_lr as da
from ensf_lr.filters.localization.tapers import TAPERS
from tests.filters.tensors import LargestTensor
from tests.support import LOCALIZED, close, correlated, generator, ring


def test_gaspari_cohn_has_its_published_values():
    values = TAPERS["gaspari_cohn"](np.array([0, 0.5, 1, 1.5, 2, 3]))
    assert values == pytest.approx([1, 263 / 384, 5 / 24, 19 / 1152, 0, 0])


@pytest.mark.parametrize("name", TAPERS)
def test_a_taper_falls_from_one_to_zero(name):
    values = TAPERS[name](np.linspace(0, 2.01, 100))
    assert (values[0], values[-1]) == (1, 0)
    assert (np.diff(values) <= 0).all()


@pytest.mark.parametrize("name", LOCALIZED)
def test_only_components_within_reach_or_without_a_position_change(name):
    localization = da.Localization(da.Coordinates(range(20), period=20).extended(1), 1.5)
    ensemble, observe = correlated(30, 21), da.ObservationModel(indices=[0], std=0.3)
    change = (LOCALIZED[name](localization)(ensemble, [2.0], observe) - ensemble).abs().amax(0)
    assert (change > 1e-9).nonzero()[:, 0].tolist() == [0, 1, 2, 18, 19, 20]


@pytest.mark.parametrize("name", LOCALIZED)
def test_a_taper_of_ones_changes_nothing(name):
    ensemble, observe = correlated(30, 8), da.ObservationModel(da.Arctan(), [1, 4, 6], std=0.3)
    local, plain = (
        LOCALIZED[name](localization)(ensemble, [0.1, 0.5, -0.3], observe, generator())
        for localization in (ring(8, 10, "boxcar"), None)
    )
    close(local, plain, 1e-8)


@pytest.mark.parametrize("name", LOCALIZED)
def test_no_tensor_grows_with_the_square_of_the_size(name):
    def largest_tensor(dim):
        observe = da.ObservationModel(indices=range(0, dim, 4), std=1.0)
        with LargestTensor() as largest:
            LOCALIZED[name](ring(dim, 4))(torch.randn(10, dim), torch.zeros(dim // 4), observe)
        return largest.elements

    assert 0 < largest_tensor(20_000) < 6 * largest_tensor(4_000)


@pytest.mark.parametrize("name", LOCALIZED)
@pytest.mark.parametrize("cells", [range(10), [3, 50]])
@pytest.mark.parametrize("dim", [60, 200])
def test_an_observation_reaches_from_all_that_it_reads(name, cells, dim):
    observe = da.ObservationModel(da.Linear(torch.full((1, len(cells)), 0.5)), cells, std=0.1)
    ensemble = correlated(20, dim)
    change = (LOCALIZED[name](ring(dim, 2.0))(ensemble, [1.0], observe) - ensemble).abs().amax(0)
    near = {(cell + step) % dim for cell in cells for step in range(-3, 4)}
    assert set((change > 1e-9).nonzero()[:, 0].tolist()) == near


@pytest.mark.parametrize("name", LOCALIZED)
def test_a_filter_follows_a_sensor_that_moves_and_a_taper_that_changes(name):
    class Drifter(torch.nn.Module):
        cell = 5

        def forward(self, x):
            return x[..., self.cell : self.cell + 1]

    ensemble, observe = correlated(20, 40), da.ObservationModel(Drifter(), std=0.1)
    method = LOCALIZED[name](ring(40, 1.0))

    def moved():
        change = (method(ensemble, [3.0], observe) - ensemble).abs().amax(0)
        return (change > 1e-9).nonzero()[:, 0].tolist()

    assert moved() == [4, 5, 6]
    observe.operator.cell = 25
    assert moved() == [24, 25, 26]
    method.localization.half_width = 1.5
    assert moved() == [23, 24, 25, 26, 27]


def test_missing_or_misfitting_coordinates_are_named():
    with pytest.raises(da.InputError, match="needs coordinates"):
        da.Localization(da.Lorenz63().coordinates, 2.0)
    with pytest.raises(da.InputError, match="coordinates for 8 components"):
        da.LETKF(localization=ring(8, 2))(correlated(5, 4), [0.0] * 4, da.ObservationModel(std=1))
