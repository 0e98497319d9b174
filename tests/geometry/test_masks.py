"""Land, the sea floor, the ground and the surface."""

import numpy as np
import pytest
import xarray as xr

import ensf_lr as da
from tests.geometry.support import LAT, LON, SLOPE, along, as_field, grid_of, read, region

DEPTH = along("depth", [5, 100, 500, 1000], units="m", positive="down")
SEA = (LON > 11).broadcast_like(SLOPE)
OPEN = (DEPTH < 300 * (LON - 11)).broadcast_like(DEPTH * SLOPE).drop_attrs()


def ocean(**more):
    """`f` is about 20 in the sea, and 0 on land."""
    return region(f=OPEN * (LAT - 21), **more).assign_coords(depth=DEPTH)


def is_open(file, name="f", **options):
    grid = grid_of(file, name, **options)
    return as_field(grid, name, np.ones(grid.size)).notnull().drop_attrs()


@pytest.mark.parametrize(
    "masks",
    [
        {"tmask": OPEN.astype("i1")},
        {"tmask": OPEN.rename(depth="z", lat="y", lon="x").expand_dims("t")},
        {"hFacC": 0.3 * OPEN},
        {"KMT": OPEN.sum("depth")},
        {"wet_c": OPEN.where(OPEN)},
        {"sea": OPEN.assign_attrs(standard_name="sea_binary_mask")},
        {"land": (~OPEN).assign_attrs(standard_name="land_binary_mask")},
        {"mask": ~OPEN},
    ],
    ids=lambda masks: next(iter(masks)),
)
def test_a_mask_is_found_by_its_name_or_by_cf(masks):
    file = ocean(**masks)
    assert (is_open(file) == OPEN).all()
    assert read(file, lat=41, lon=11.5, depth=5) == pytest.approx(20)
    assert f"masked by {next(iter(masks))}" in grid_of(file).describe()
    assert read(file, options={"mask": False}, lat=41, lon=11.5, depth=5) == pytest.approx(10)


def test_a_land_mask_does_not_close_the_air():
    land = (~SEA).assign_attrs(standard_name="land_binary_mask")
    assert is_open(region(f=280 + SLOPE, land=land, LANDMASK=land)).all()


def test_a_face_is_open_between_two_open_cells():
    mask = xr.DataArray([[1, 1, 0, 1, 1]] * 2, dims=("eta_rho", "xi_rho"))
    file = xr.Dataset({"f": (("eta_rho", "xi_u"), np.ones((2, 4))), "mask_rho": mask})
    assert is_open(file)[0].values.tolist() == [True, False, False, True]


def test_zeros_are_land_only_if_the_user_says_so():
    with pytest.warns(UserWarning, match="f is exactly 0.*mask=zeros"):
        assert is_open(ocean()).all()
    for mask in ("zeros", "mine", {"f": "mine"}):
        assert (is_open(ocean(mine=OPEN), mask=mask) == OPEN).all()


def test_masked_cells_keep_what_each_member_had():
    prior = ocean(tmask=OPEN)
    prior["f"] = prior.f + along("member", [0, 1, 2])
    prior.f[0, 0, -1, 1] = np.nan
    with pytest.warns(UserWarning, match="mask of f differs between members: 1 cells"):
        grid = da.Grid(prior)
    change = grid.unpack(grid.pack(prior) + 1).f - prior.f
    expected = 1.0 * OPEN + 0 * prior.f
    expected[0, 0, -1] *= 0
    xr.testing.assert_equal(change, expected)


def test_the_top_layer_reaches_the_surface_and_the_floor_ends_a_column():
    file = region(f=DEPTH.drop_attrs().where(OPEN)).assign_coords(depth=DEPTH)
    found = read(file, lat=41, lon=13, depth=[-1, 0, 1, 300, 500, 501, 990, 2000])
    np.testing.assert_allclose(found, [np.nan, 5, 5, 300, 500, np.nan, np.nan, np.nan])
    # The column at 12 E ends at 100 m. Its weight goes sideways, and not upwards.
    assert read(file, lat=41, lon=12.1, depth=300) == pytest.approx(300)
    found = grid_of(file).locate("f", {"lat": 41, "lon": [13, 13, 20], "depth": [990, 2000, 5]})
    assert found.inside.tolist() == [True, True, False]


def test_levels_that_start_deep_do_not_stand_for_the_surface():
    file = region(f=(DEPTH + SLOPE).drop_attrs()).assign_coords(depth=DEPTH + 2000)
    assert np.isnan(read(file, lat=41, lon=13, depth=10))


def test_pressure_is_linear_in_its_logarithm_and_an_axis_in_itself():
    plev = along("plev", [1000, 850, 500], units="hPa")
    file = region(f=(plev + 0 * SLOPE).drop_attrs()).assign_coords(plev=plev)
    share = np.log(850 / 700) / np.log(850 / 500)
    assert read(file, lat=41, lon=12, plev=700) == pytest.approx(700)
    assert read(file, lat=41, lon=12, pressure=7e4) == pytest.approx(850 - 350 * share)
    file["sp"] = (1e5 - 4e4 * SLOPE).assign_attrs(units="Pa")
    found = read(file, lat=40, lon=[10, 14], pressure=8.5e4)
    np.testing.assert_allclose(found, [850, np.nan])


@pytest.mark.parametrize(("unit", "scale"), [("centimeters", 100), ("km", 1e-3), ("m", -1)])
def test_depth_is_in_metres_whatever_the_axis(unit, scale):
    z = along("z_t", scale * DEPTH, units=unit, positive="down" if scale > 0 else "up")
    file = region(f=along("z_t", DEPTH) + 0 * SLOPE).assign_coords(z_t=z)
    assert read(file, lat=41, lon=12, depth=300) == pytest.approx(300)
    assert read(file, lat=41, lon=12, z_t=300 * scale) == pytest.approx(300)


def test_a_sea_pressure_is_a_depth():
    """UNESCO's table has 990.81 m for 1,000 dbar at 30 N."""
    file = xr.Dataset(
        {"f": DEPTH.drop_attrs() + along("lat", [0, 0])}, {"lat": [29, 31], "depth": DEPTH}
    )
    assert read(file, lat=30, pressure=1e7) == pytest.approx(990.81, abs=0.01)


def test_only_a_stated_surface_has_a_depth():
    flat = 20 + SLOPE
    file = ocean(tmask=OPEN, sst=flat.assign_attrs(standard_name="sea_surface_temperature"))
    file = file.assign(zos=flat, t50=flat.assign_attrs(coordinates="z50"))
    file = file.assign_coords(z50=((), 50.0, DEPTH.attrs))
    grid = grid_of(file, ["f", "sst", "zos", "t50"])
    depths = grid.coordinates.positions[:, 2]
    found = [depths[grid.columns(name)].max() for name in ("sst", "zos", "t50")]
    np.testing.assert_equal(found, [0, np.nan, 50])
    found = grid.locate(["sst", "zos", "t50"], {"lat": 41, "lon": 13}).positions[:, 2]
    np.testing.assert_equal(found, [0, np.nan, 50])


@pytest.mark.parametrize("levels", [{}, {"zlev": [0.0]}], ids=["no level", "one level"])
def test_a_deep_sample_of_a_surface_field_is_noted(levels):
    file = region(f=(20 + SLOPE).expand_dims(levels))
    with pytest.warns(UserWarning, match="depth of up to 1000 m; they are used"):
        assert np.isfinite(read(file, lat=41, lon=12, depth=[1, 1000])).all()
    file.f.attrs["standard_name"] = "sea_surface_temperature"
    with pytest.warns(UserWarning, match="depth of up to 1000 m; they count as off"):
        assert np.isfinite(read(file, lat=41, lon=12, depth=[1, 1000])).tolist() == [True, False]


@pytest.mark.parametrize(
    ("mask", "message"),
    [
        ("lsm", "names 'lsm', which the ensemble lacks; grid may name"),
        ({"g": False}, "names the variable 'g'"),
        (3, "must name a variable, or be zeros or false"),
        ("other", r"other\(a, b\) does not fit f"),
    ],
)
def test_a_wrong_mask_is_named(mask, message):
    with pytest.raises(da.InputError, match=message):
        grid_of(ocean(other=(("a", "b"), np.ones((2, 9)))), mask=mask)
