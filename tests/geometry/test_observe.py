"""Observations that read several variables, or a whole column."""

import numpy as np
import pytest
import torch
from torch import nn

import ensf_lr as da
from ensf_lr.observations.located import concatenated
from tests.geometry.support import SLOPE, along, region

PROFILE = along("depth", [1, 2, 4])
LAT, LON = np.array([40.5, 42.0]), np.array([11.25, 13.5])
AT_POINTS = (LAT - 40) / 6 + (LON - 10) / 8


class Apply(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


SPEED = Apply(lambda x: x.norm(dim=-1))


@pytest.fixture(scope="module")
def sea():
    size = along("member", [1, 2, 3])
    u = 3 * size * PROFILE * (SLOPE + 1 / 16).rename(lon="lon_u")
    prior = region(u=u, v=4 * size * PROFILE * SLOPE, ssh=size * SLOPE)
    prior = prior.assign_coords(lon_u=np.arange(10.5, 15))
    prior = prior.assign_coords(depth=along("depth", [5, 15, 50], units="m", positive="down"))
    grid = da.Grid(prior, mask=False)
    return grid, grid.pack(prior)


def test_a_speed_reads_both_components_each_on_its_own_grid(sea):
    grid, ensemble = sea
    for count in (1, 2):  # Two points for two variables is not one variable a point.
        points = {"lat": LAT[:count], "lon": LON[:count], "depth": 10}
        observe = grid.observe(["u", "v"], **points, operator=SPEED, std=1)
        np.testing.assert_allclose(observe(ensemble)[0], 5 * 1.5 * AT_POINTS[:count])
        np.testing.assert_allclose(observe.positions[0], [40.5, 11.25, 10])


def test_a_network_reads_a_column(sea):
    grid, ensemble = sea
    net = nn.Sequential(nn.Linear(3, 1, bias=False), nn.Flatten(-2))
    net[0].weight.data = torch.tensor([[1.0, 10, 100]])
    observe = grid.observe("v", lat=LAT, lon=LON, column=True, operator=net, std=1)
    np.testing.assert_allclose(observe(ensemble)[0].detach(), 4 * 421 * AT_POINTS, rtol=1e-6)
    assert observe.positions[:, 2].isnan().all()
    peak = grid.observe("v", lat=LAT, lon=LON, depth=20, column=True, operator=net, std=1)
    assert peak.positions[:, 2].tolist() == [20, 20]


def test_a_surface_field_repeats_along_a_column(sea):
    grid, ensemble = sea
    operator = Apply(lambda x: x[..., 0, 2] + x[..., 1, :].sum(-1))
    observe = grid.observe(["u", "ssh"], lat=LAT, lon=LON, column=True, operator=operator, std=1)
    np.testing.assert_allclose(observe(ensemble)[0], (12 + 3) * AT_POINTS)


def test_a_linear_column_gives_the_kalman_update(sea):
    grid, ensemble = sea
    ensemble = ensemble.repeat(4, 1) + torch.randn(12, grid.size, generator=torch.manual_seed(0))
    mean = Apply(lambda x: x.mean(-1))
    observe = grid.observe("v", lat=41, lon=12, column=True, operator=mean, std=0.5)
    predicted = grid.unpack(ensemble).v.sel(lat=41, lon=12).mean("depth").values
    covariance = np.cov(predicted, ensemble.T)[0]
    right = ensemble.mean(0).numpy() + covariance[1:] / (covariance[0] + 0.25) * (
        7 - predicted.mean()
    )
    for method in (da.SerialEnSFLR(), da.LETKF()):
        np.testing.assert_allclose(method(ensemble, [7.0], observe).mean(0), right, atol=1e-6)


def test_groups_of_observations_follow_one_another(sea):
    grid, ensemble = sea
    points = {"lat": LAT, "lon": LON, "std": 1}
    groups = grid.observe("ssh", **points), grid.observe(["u", "v"], SPEED, depth=5, **points)
    both = concatenated(groups, std=[1, 2, 3, 4])
    np.testing.assert_allclose(both(ensemble)[0], [*AT_POINTS, *5 * AT_POINTS])
    assert len(both.positions) == 4


@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        (
            ["u", "v"],
            {"operator": da.Arctan(), "depth": 5},
            r"\(..., 3, 2\) to \(..., 3\).*returned",
        ),
        (["u", "v"], {"depth": 5}, "one name or one a point.*give an operator"),
        ("v", {"column": True}, r"\(..., 3, 3\) to \(..., 3\).*None was given"),
        ("v", {"column": True, "operator": nn.Linear(3, 1)}, r"to \(..., 3\).*3, 1\)"),
        ("v", {"column": True, "operator": nn.Linear(5, 1)}, r"\(..., 3, 3\).*it failed"),
        (["u", "v"], {"column": True, "operator": SPEED}, r"\(..., 3, 2, 3\) to \(..., 3\)"),
        ("ssh", {"column": True, "operator": SPEED}, "a column needs levels"),
        (["u", "w"], {"operator": SPEED}, "unknown variable 'w'"),
    ],
)
def test_a_wrong_shape_is_refused_with_the_right_one(sea, variables, options, message):
    with pytest.raises(da.InputError, match=message):
        sea[0].observe(variables, lat=[41, 42, 43], lon=12, std=1, **options)


def test_components_may_be_appended_at_positions(sea):
    more = [[41, 12, np.nan], [np.nan] * 3]
    prior = sea[0].unpack(sea[1])
    for own in (
        da.Grid(prior, mask=False).coordinates,
        da.Coordinates(sea[0].coordinates.positions),
    ):
        longer = own.extended(more).extended(1)
        np.testing.assert_equal(longer.positions, np.vstack([own.positions, more, more[1:]]))
