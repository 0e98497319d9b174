import numpy as np
import pytest
import torch
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.interpolate import RegularGridInterpolator

from ensf_lr import Arctan
from ensf_lr.geometry.charts import embedded
from ensf_lr.geometry.grid import Grid


def at(field, **points):
    """Interpolate a DataArray, with NaN where the grid refuses."""
    grid = Grid(field, member_dim=False)
    found = grid.locate(None, points)
    values = (grid.pack(field).numpy()[found.components] * found.weights).sum(1)
    assert (found.weights >= 0).all()
    return np.where(found.weights.any(1), values, np.nan)


def smooth(lat, lon):
    return embedded(np.stack(np.broadcast_arrays(lat, lon), -1), True) @ [1.0, 2.0, 3.0]


def anywhere(count, seed=0):
    rng = np.random.default_rng(seed)
    return np.degrees(np.arcsin(rng.uniform(-1, 1, count))), rng.uniform(-180, 360, count)


@settings(max_examples=10)
@given(st.integers(0, 10**6), st.lists(st.booleans(), min_size=3, max_size=3))
def test_uneven_axes_in_either_order_agree_with_scipy(seed, descending):
    rng = np.random.default_rng(seed)
    axes = {
        name: rng.uniform(0.1, 2, rng.integers(2, 6)).cumsum()[:: -1 if down else 1]
        for name, down in zip(("depth", "lon", "lat"), descending, strict=True)
    }
    values = rng.normal(size=[len(axis) for axis in axes.values()])
    points = {
        name: rng.permutation([*rng.uniform(x.min(), x.max(), 27), x[0], x[-1], x.max() + 0.01])
        for name, x in axes.items()
    }
    scipy = RegularGridInterpolator(list(axes.values()), values, bounds_error=False)
    expected = scipy(np.column_stack(list(points.values())))
    found = at(xr.DataArray(values, axes, list(axes)), **points)
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(
    "lon", [np.arange(0, 360, 5), np.arange(-177.5, 180, 5), np.arange(360, -1, -5)]
)
def test_a_global_grid_wraps_and_reaches_the_poles(lon):
    lat = np.arange(87.5, -90, -5)
    field = xr.DataArray(smooth(lat[:, None], lon), {"lat": lat, "lon": lon})
    lats, lons = np.hstack([anywhere(300), [[90, -90, 89, -88.5, 0], [0, 7, 200, -33, 359.9]]])
    np.testing.assert_allclose(at(field, lat=lats, lon=lons), smooth(lats, lons), atol=0.007)
    assert np.isnan(at(field, lat=91, lon=0))
    assert np.isnan(at(field.sel(lat=slice(60, -60)), lat=62, lon=0))
    assert at(field.rename("u"), lat=90, lon=lon[3]) == pytest.approx(field.values[0, 3])


@pytest.mark.parametrize("lon", [[170, 180, 190], [170, -180, -170], [-180, -170, 170]])
def test_a_region_across_the_date_line_does_not_wrap(lon):
    field = xr.DataArray([np.mod(lon, 360.0)], {"lat": [3.0], "lon": lon})
    found = at(field, lon=[175, -175, 185, -170, 170, 0, 191, 169])
    np.testing.assert_allclose(found, [175, 185, 185, 190, 170, *[np.nan] * 3])
    np.testing.assert_allclose(at(field, lat=[3, 4], lon=175), [175, np.nan])


def test_the_weight_of_a_masked_corner_goes_to_the_others():
    field = xr.DataArray([[np.nan, 1, np.nan], [2, 4, np.nan]], dims=("y", "x"))
    found = at(field, y=[0.5, 0.25, 0, 0.5], x=[0.5, 0.5, 0, 2])
    np.testing.assert_allclose(found, [7 / 3, (0.375 + 0.25 + 0.5) / 0.625, np.nan, np.nan])


def test_a_sheared_grid_across_the_date_line_is_exact_for_a_linear_field():
    j, i = np.mgrid[:12, :15]
    lat, lon = 10 + j + 0.3 * i + 0.02 * i * j, 172 + i - 0.4 * j
    coords = {"nav_lat": (("y", "x"), lat), "nav_lon": (("y", "x"), (lon + 180) % 360 - 180)}
    field = xr.DataArray(2 * lat - lon, coords, ("y", "x"))
    j, i = np.random.default_rng(0).uniform(0, [[11], [14]], (2, 200))
    j, i = np.append(j, [0, 11, -0.1, 5]), np.append(i, [0, 14, 3, 14.1])
    lat, lon = 10 + j + 0.3 * i + 0.02 * i * j, 172 + i - 0.4 * j
    found = at(field, lat=lat, lon=lon)
    np.testing.assert_allclose(found[:-2], (2 * lat - lon)[:-2], atol=1e-8)
    assert np.isnan(found[-2:]).all()


def test_curvilinear_grids_cover_the_pole_and_their_seam():
    y, x = np.mgrid[-20.5:21, -20.5:21]
    cap = 90 - np.hypot(x, y), np.degrees(np.arctan2(y, x))
    j, i = np.mgrid[-40:41:2, :360:2]
    belt = j + 2 * np.sin(np.radians(i)), i + 0.1 * j
    rows, lons = anywhere(400)
    for (lat, lon), lats in ((cap, np.append(80 + rows[1:] / 9, 90)), (belt, 0.4 * rows)):
        coords = {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon)}
        field = xr.DataArray(smooth(lat, lon), coords, ("j", "i"))
        np.testing.assert_allclose(at(field, lat=lats, lon=lons), smooth(lats, lons), atol=2e-3)
        assert np.isnan(at(field, lat=-80, lon=0))


def stations(lat, lon, values, **more):
    coords = {name: ("site", x) for name, x in {"lat": lat, "lon": lon, **more}.items()}
    return xr.DataArray(np.asarray(values, float), coords, "site")


def test_a_list_of_points_is_linear_within_its_outline():
    lat, lon = np.random.default_rng(0).uniform([[30], [170]], [[40], [190]], (2, 60))
    field = stations(lat, (lon + 180) % 360 - 180, 2 * lat - lon)
    lats, lons = np.append(lat, [35, 33, 45, -35]), np.append(lon, [180, 184, 180, 0])
    found = at(field, lat=lats, lon=lons)
    np.testing.assert_allclose(found[:-2], (2 * lats - lons)[:-2])
    assert np.isnan(found[-2:]).all()


def test_a_list_may_be_global_a_line_one_point_or_profiles():
    lat, lon = anywhere(3000, seed=1)
    lats, lons = np.hstack([anywhere(300), [[90, -90], [0, 0]]])
    found = at(stations(lat, lon, smooth(lat, lon)), lat=lats, lon=lons)
    np.testing.assert_allclose(found, smooth(lats, lons), atol=0.04)
    line = stations([0, 1, 3.0], [0, 1, 3.0], [0, 10, 50])
    found = at(line, lat=[0.5, 1.5, 3, 1], lon=[0.5, 1.5, 3, 2])
    np.testing.assert_allclose(found, [5, 20, 50, np.nan], rtol=1e-3)
    np.testing.assert_allclose(at(line[1:2], lat=[1, 2], lon=1), [10, np.nan])
    profiles = stations([0, 0, 5.0, 5], [0, 0, 1.0, 1], [1, 2, 3, 4], depth=[0, 10, 0, 10.0])
    found = at(profiles, lat=[0, 5, 5, 5], lon=[0, 1, 1, 1], depth=[10, 0, 2.5, 20])
    np.testing.assert_allclose(found, [2, 3, 3.25, np.nan])


def test_axes_of_dates_and_of_text():
    days = np.array(["2000-01-01", "2000-01-03"], "datetime64[ns]")
    field = xr.DataArray([[0, 1.0], [4, 9]], {"time": days, "gas": ["co", "o3"]})
    found = at(field, time="2000-01-02", gas=["co", "o3", "no2"])
    np.testing.assert_allclose(found, [2, 5, np.nan])


def test_several_variables_are_observed_through_an_operator():
    coords = {"x": [0.0, 1], "x_u": [0.5, 1.5], "z": [0.0, 10]}
    fields = {
        "h": (("member", "x"), [[0, 2.0]]),
        "u": (("member", "z", "x_u"), [[[0, 1], [2, 3.0]]]),
    }
    prior = xr.Dataset(fields, coords)
    grid = Grid(prior)
    points = {"x": [1, 0.25], "z": [5, np.nan]}
    observe = grid.observe(["u", "h"], **points, operator=Arctan(), std=[1, 2])
    assert torch.allclose(observe(grid.pack(prior)), torch.tensor([[1.5, 0.5]]).double().atan())


def test_only_a_rounded_axis_draws_a_point_onto_its_node():
    for nodes, expected in (([82000, 84000], 2e-6), ([82000.1, 84000.1], 0)):
        field = xr.DataArray([0, 1.0], {"x": np.float32(nodes)})
        assert at(field, x=nodes[0] + 0.004) == pytest.approx(expected)
