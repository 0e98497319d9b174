import pickle

import numpy as np
import pytest
import torch
import xarray as xr

from ensf_lr.errors import InputError
from ensf_lr.geometry.grid import Grid


def ocean(members=3):
    """Staggered and masked, with 2-D beside 3-D, a parameter, and things that are not fields."""
    draw = np.random.default_rng(0).normal
    sst = draw(size=(3, members, 4)).astype("f4")
    sst[0, :, 1] = np.nan
    variables = {
        "sst": (("lat", "member", "lon"), sst, {"units": "K"}),
        "area": (("lat", "lon"), np.ones((3, 4))),
        "u": (("member", "time", "depth", "lat", "i"), draw(size=(members, 1, 2, 3, 4))),
        "w": (("member", "depthw", "lat", "lon"), draw(size=(members, 3, 3, 4))),
        "drag": ("member", draw(size=members)),
        "label": ("member", np.arange(members)),
    }
    coords = {
        "lat": [20.0, 10, -5],
        "lon": [170.0, 175, -180, -175],
        "i": ("i", [172.5, 177.5, 182.5, 187.5], {"units": "degrees_east"}),
        "depth": [5.0, 50],
        "depthw": [0.0, 10, 100],
        "time": [np.datetime64("2000-01-01", "ns")],
        "member": np.arange(members) + 1,
    }
    return xr.Dataset(variables, coords, {"title": "sea"})


def test_a_dataset_comes_back_as_it_went_in():
    prior = ocean()
    grid = pickle.loads(pickle.dumps(Grid(prior)))
    assert (grid.variables, grid.axes) == (("sst", "u", "w", "drag"), ("lat", "lon", "depth"))
    ensemble = grid.pack(prior)
    assert ensemble.shape == (3, 11 + 24 + 36 + 1)
    back = grid.unpack(ensemble)
    xr.testing.assert_identical(back, prior)
    assert list(back) == list(prior) and back.sst.dtype == np.float32
    assert torch.equal(grid.pack(prior.transpose(*reversed(list(prior.sizes)))), ensemble)


def test_any_leading_shape_unpacks_and_one_member_packs():
    prior = ocean()
    grid = Grid(prior)
    ensemble = grid.pack(prior)
    assert torch.equal(grid.pack(prior.isel(member=1)), ensemble[1])
    xr.testing.assert_equal(grid.unpack(ensemble[1]).u, prior.u.isel(member=1, drop=True))
    assert grid.unpack(ensemble[:2]).sizes["member"] == 2
    series = grid.unpack(ensemble.expand(5, -1, -1), dims=["cycle", "member"])
    assert series.sst.dims == ("cycle", "member", "lat", "lon")


def test_each_component_has_the_position_of_its_cell():
    prior = ocean()
    grid = Grid(prior)
    lat, lon, depth = (grid.unpack(column) for column in grid.coordinates.positions.T)
    assert (lat.u == prior.lat).all() and (lon.u == prior.i).all()
    assert (depth.w == prior.depthw).all() and depth.sst.isnull().all() and lat.drag.isnull()
    assert grid.coordinates.sphere


def test_a_regular_grid_needs_no_dataset():
    axes = {"level": [0, 1], "y": [0.0, 5, 10], "x": range(4)}
    grid = Grid.regular("theta", axes, period={"y": 15, "x": 4}, units={"theta": "K", "x": "km"})
    assert grid.coordinates.period == [None, 15, 4]
    assert grid.coordinates.positions[17].tolist() == [1, 5, 1]
    state = torch.arange(48.0).view(2, 24)
    fields = grid.unpack(state)
    assert fields.theta.sel(level=1, y=5, x=1).values.tolist() == [17, 41]
    assert (fields.theta.units, fields.x.units) == ("K", "km")
    assert torch.equal(grid.pack(fields), state)
    assert grid.layout()["theta"]["shape"] == (2, 3, 4)


def test_a_packed_history_is_an_ensemble_and_its_packing_never_wraps_round(tmp_path):
    history = ocean(4)[["sst"]].rename(member="time").assign_coords(time=[0.0, 1, 2, 3])
    history = history.assign(time_bnds=(("time", "two"), np.zeros((4, 2))))
    history.time.attrs["bounds"] = "time_bnds"
    packing = {"dtype": "i2", "scale_factor": 0.001, "_FillValue": -32768}
    history.to_netcdf(tmp_path / "history.nc", encoding={"sst": packing})
    with pytest.raises(InputError, match="member_dim=time"):
        Grid(history)
    for decoded in (True, False):
        with xr.open_dataset(tmp_path / "history.nc", mask_and_scale=decoded) as stored:
            grid = Grid(stored, member_dim="time")
            ensemble = grid.pack(stored)
            assert grid.variables == ("sst",)
            assert grid.unpack(ensemble).sst.encoding["dtype"] == "i2"
            grid.unpack(ensemble + 100).to_netcdf(tmp_path / "warm.nc")
        warm = xr.load_dataarray(tmp_path / "warm.nc", drop_variables="time_bnds")
        np.testing.assert_allclose(warm, history.sst + 100, atol=1e-3)


@pytest.fixture(scope="module")
def grid():
    return Grid(ocean())


def test_a_model_with_staggered_curvilinear_variables():
    j, i = np.mgrid[:4, :5] - 0.0
    places = {"": (j[:, :4], i[:, :4], "west_east"), "_U": (j, i - 0.5, "west_east_stag")}
    prior = xr.Dataset()
    for name, (suffix, (rows, columns, across)) in zip("TU", places.items(), strict=True):
        dims, lat, lon = (
            ("Time", "south_north", across),
            40 + rows + columns / 5,
            columns - rows / 5,
        )
        prior[f"XLAT{suffix}"], prior[f"XLONG{suffix}"] = (dims, lat[None]), (dims, lon[None])
        prior[name] = dims, (lat + lon)[None]
    prior = xr.concat([prior, prior], "ens")  # Even the coordinates get the members' dimension.
    grid = Grid(prior)
    observe = grid.observe(["T", "U"], latitude=41.5, longitude=[1, 359.5], std=1)
    assert observe(grid.pack(prior))[0].tolist() == pytest.approx([42.5, 41])
    prior["XLAT"][1] += 1
    with pytest.raises(InputError, match="different grid: its XLAT"):
        Grid(prior)


def test_a_zonal_mean_has_a_place_only_among_its_like():
    prior = ocean()[["sst"]].assign(mean=lambda fields: fields.sst.mean("lon"))
    assert np.isnan(Grid(prior).coordinates.positions[-3:]).all()
    alone = Grid(prior, variables=["mean"]).coordinates
    assert alone.distance(*alone.positions[:2]) == pytest.approx(1112, abs=1)


def with_value(value, **where):
    prior = ocean()
    prior["sst"][where] = value
    return prior


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda g: g.pack(with_value(np.nan, member=2, lat=1)), "sst differs.*member 2.* 4 "),
        (lambda grid: grid.pack(with_value(0, member=1)), "mask of sst differs.*member 1.* 1 "),
        (lambda _: Grid(with_value(np.inf, lat=1)), "sst is infinite"),
        (lambda _: Grid(with_value(np.nan), variables="sst"), "every cell of sst is masked"),
        (lambda _: Grid(ocean(), variables=["sss"]), "unknown variable 'sss'.*sst"),
        (lambda _: Grid(ocean(), variables=["area"]), "area does not have the dimension member"),
        (lambda _: Grid(ocean(), member_dim="run"), "member_dim is 'run'"),
        (lambda _: Grid(ocean().assign_coords(lat=[0, 50, 100])), "beyond ±90"),
        (lambda _: Grid(ocean().assign_coords(depth=[5, 5])), "depth has a value twice"),
        (lambda _: Grid(np.ones((3, 3))), "xarray Dataset"),
        (lambda grid: grid.pack(ocean().assign_coords(lat=[1, 2, 3])), "different grid: its lat"),
        (lambda grid: grid.pack(ocean().isel(lon=[0, 1])), "different grid: its shape"),
        (lambda grid: grid.unpack(torch.ones(3, 5)), r"shape \(…, 72\)"),
        (lambda grid: grid.observe("salt", lat=0, lon=175, std=1), "unknown variable 'salt'"),
        (lambda grid: grid.observe("u", lat=0, lon=175, std=1), "u needs depth"),
        (lambda grid: grid.observe("sst", lat=0, lon=175, p=1, std=1), "no coordinate p"),
        (lambda grid: grid.observe("sst", lat=[0, 0], lon=[175, 0], std=1), "point 1 .* off the"),
        (lambda grid: grid.observe("sst", lat=20, lon=175, std=1), "only masked cells"),
        (lambda grid: grid.observe("sst", lat=np.nan, lon=175, std=1), "lacks a coordinate"),
        (lambda grid: grid.observe("sst", lat=[0, 1], lon=[1, 2, 3], std=1), "one a point"),
        (lambda grid: grid.observe("sst", lat=[], lon=[], std=1), "no points"),
    ],
)
def test_a_mistake_is_named(call, message, grid):
    with pytest.raises(InputError, match=message):
        call(grid)


def test_a_dataset_in_another_unit_is_packed_in_the_grids():
    def sea(value, unit):
        field = ("member", "x"), np.full((2, 3), value), {"units": unit}
        return xr.Dataset({"sst": field}, {"x": [0.0, 1, 2]})

    grid = Grid(sea(290.0, "K"))
    assert grid.pack(sea(20.0, "degC")).numpy() == pytest.approx(293.15)
    with pytest.raises(InputError, match="sst.*'m' to 'K'"):
        grid.pack(sea(20.0, "m"))
