"""Each file's field `f` is its cells' own depth, height or log pressure, by CF or the model."""

import numpy as np
import pytest
import xarray as xr

import ensf_lr as da
from tests.geometry.support import SLOPE, along, grid_of, positions, read, region

PS, OROG = (1e5 - 4e4 * SLOPE).assign_attrs(units="Pa"), (3000 * SLOPE).assign_attrs(units="m")
FLOOR, ETA = (200 + 2000 * SLOPE).assign_attrs(units="m"), (2 - 3 * SLOPE).assign_attrs(units="m")
A, B = along("lev", [0.05, 0.15, 0.12, 0.04, 0]), along("lev", [0, 0.1, 0.4, 0.8, 0.99])
A_FACES = np.array([100.0, 9000, 15000, 8000, 2000, 0])
B_FACES = np.array([0, 0, 0.25, 0.6, 0.9, 1])
S = along("lev", [-0.9, -0.7, -0.5, -0.3, -0.1])
C = -(S**2)


def middle(x):
    return (x[1:] + x[:-1]) / 2


def cf(name, truth, **terms):
    attrs = {"standard_name": name, "formula_terms": " ".join(f"{t}: {t}_" for t in terms)}
    variables = {f"{term}_": values for term, values in terms.items()}
    return region(f=truth, **variables).assign_coords(lev=("lev", np.arange(5.0), attrs))


def sigma():
    truth = np.log(500 + (1 + S) * (PS - 500))
    return cf("atmosphere_sigma_coordinate", truth, sigma=1 + S, ps=PS, ptop=500.0)


def ln_pressure():
    truth = (np.log(1e5) + 3 * S).broadcast_like(PS)
    return cf("atmosphere_ln_pressure_coordinate", truth, p0=1e5, lev=-3 * S)


def hybrid():
    name = "atmosphere_hybrid_sigma_pressure_coordinate"
    return cf(name, np.log(1e5 * A + B * PS), a=A, b=B, ps=PS, p0=1e5)


def hybrid_in_hectopascals():
    ap, ps = (1e3 * A).assign_attrs(units="hPa"), (PS / 100).assign_attrs(units="hPa")
    name = "atmosphere_hybrid_sigma_pressure_coordinate"
    return cf(name, np.log(1e5 * A + B * PS), ap=ap, b=B, ps=ps)


def ncar():
    file = region(f=np.log(1e5 * A + B * PS), hyam=A, hybm=B, PS=PS)
    return file.assign_coords(lev=(1e3 * (A + B)).assign_attrs(units="hPa"))


def ifs_by_cdo():
    """Some of the levels, all of the coefficients, and the logarithm of the surface pressure."""
    terms = "ap: hyam b: hybm ps: aps"
    lev = along("lev", range(1, 6), standard_name="hybrid_sigma_pressure", formula_terms=terms)
    file = region(f=np.log(1e5 * A + B * PS), lnsp=np.log(PS).drop_attrs().expand_dims("lev_2"))
    file = file.assign(hyam=along("nhym", 1e5 * A, units="Pa"), hybm=along("nhym", B))
    return file.assign_coords(lev=lev).isel(lev=slice(1, None))


def echam():
    return ifs_by_cdo().drop_vars("lnsp").assign(aps=PS)


def _fv3(**variables):
    a, b = along("pfull", middle(A_FACES)), along("pfull", middle(B_FACES))
    nominal = ((a + 1e5 * b) / 100).assign_attrs(units="mb", positive="down")
    return region(f=np.log(a + b * PS), **variables).assign_coords(pfull=nominal)


def gfs():
    return _fv3(pressfc=PS).assign_attrs(ak=A_FACES, bk=B_FACES)


def gfdl():
    return _fv3(ps=PS, pk=along("phalf", A_FACES, units="pascal"), bk=along("phalf", B_FACES))


def hybrid_height():
    """As iris writes the Unified Model's: the formula is on an auxiliary coordinate."""
    file = region(f=2e4 * (1 + S) + C**2 * OROG, sigma=C**2, surface_altitude=OROG)
    attrs = {"standard_name": "atmosphere_hybrid_height_coordinate", "units": "m", "axis": "Z"}
    attrs["formula_terms"] = "a: level_height b: sigma orog: surface_altitude"
    file = file.assign_coords(level_height=(2e4 * (1 + S)).assign_attrs(attrs), lev=range(1, 6))
    return file.rename(lev="model_level_number")


def sleve():
    truth = 2e4 * (1 + S) + S**2 * 0.8 * OROG + S**4 * 0.2 * OROG
    terms = {"a": 1 + S, "b1": S**2, "b2": S**4, "zsurf1": 0.8 * OROG, "zsurf2": 0.2 * OROG}
    return cf("atmosphere_sleve_coordinate", truth, ztop=2e4, **terms)


def _faces(dim, faces):
    share = along(faces, [0, 0.1, 0.25, 0.5, 0.7, 1])
    heights = OROG + share * (2e4 - OROG)
    return heights, (OROG + along(dim, middle(share.values)) * (2e4 - OROG))


def wrf():
    faces, centres = _faces("bottom_top", "bottom_top_stag")
    potential = (9.81 * faces).assign_attrs(units="m2 s-2")
    return region(f=centres, PH=0.1 * potential, PHB=0.9 * potential, HGT=OROG)


def cosmo():
    faces, centres = _faces("level", "level1")
    return region(f=centres, HHL=faces, HSURF=OROG).isel(level=np.s_[::-1], level1=np.s_[::-1])


def icon():
    faces, centres = _faces("height", "height_2")
    count = along("height", range(1, 6), standard_name="height", long_name="generalized_height")
    return region(f=centres, z_ifc=faces).assign_coords(height=count)


def mpas():
    faces, centres = _faces("nVertLevels", "nVertLevelsP1")
    return region(f=centres, zgrid=faces)


def altitude_by_standard_name():
    centres = _faces("k", "faces")[1]
    return region(
        f=centres.drop_attrs(),
        zz=(centres / 1e3).assign_attrs(standard_name="altitude", units="km"),
    )


def heights_above_the_ground():
    z = along("z", [10, 500, 4000, 9000, 16000], standard_name="height", units="m")
    return region(f=z + OROG, orog=OROG).assign_coords(z=z)


def ocean_sigma():
    return cf("ocean_sigma_coordinate", -S * (FLOOR + ETA), sigma=S, eta=ETA, depth=FLOOR)


def ocean_s():
    c = 0.6 * np.sinh(5 * S) / np.sinh(5) + 0.4 * (np.tanh(5 * (S + 0.5)) / np.tanh(2.5) - 1) / 2
    z = ETA * (1 + S) + 20 * S + (FLOOR - 20) * c
    return cf("ocean_s_coordinate", ETA - z, s=S, eta=ETA, depth=FLOOR, a=5.0, b=0.4, depth_c=20.0)


def ocean_s_g1():
    rest = 20 * S + (FLOOR - 20) * C
    z = rest + ETA * (1 + rest / FLOOR)
    return cf("ocean_s_coordinate_g1", ETA - z, s=S, C=C, eta=ETA, depth=FLOOR, depth_c=20.0)


def ocean_s_g2():
    z = ETA + (ETA + FLOOR) * (20 * S + FLOOR * C) / (20 + FLOOR)
    return cf("ocean_s_coordinate_g2", ETA - z, s=S, C=C, eta=ETA, depth=FLOOR, depth_c=20.0)


def ocean_sigma_z():
    sigma = along("lev", [-0.2, -0.7, np.nan, np.nan, np.nan])
    zlev = along("lev", [np.nan, np.nan, -120, -150, -190], units="m")
    z = (ETA + sigma * (100 + ETA)).fillna(zlev)
    terms = {"sigma": sigma, "eta": ETA, "depth": FLOOR, "depth_c": 100.0, "zlev": zlev}
    return cf("ocean_sigma_z_coordinate", ETA - z, **terms)


def ocean_double_sigma():
    sigma = along("lev", [0.3, 0.9, 1.2, 1.5, 1.9])
    split = 60 + 10 * np.tanh(2 * 0.01 / 20 * (FLOOR - 900))
    depth = xr.where(sigma < 1, sigma * split, split + (sigma - 1) * (FLOOR - split))
    terms = {"sigma": sigma, "depth": FLOOR, "z1": 70.0, "z2": 50.0, "a": 0.01, "href": 900.0}
    return cf("ocean_double_sigma_coordinate", depth, k_c=2, **terms)


def roms_without_formula_terms():
    names = {"eta_": "zeta", "depth_": "h", "depth_c_": "hc", "C_": "Cs_r", "lev": "s_rho"}
    file = ocean_s_g2().drop_vars(["lev", "s_"]).rename(names)
    return file.assign(Vtransform=2)


def fvcom():
    """Its sigma differs from node to node, and has the name of its dimension."""
    sigma = (S * (1 - 0.05 * SLOPE)).rename(lev="siglay").drop_attrs()
    attrs = {"standard_name": "ocean_sigma/general_coordinate", "positive": "up"}
    attrs["formula_terms"] = "sigma: siglay eta: zeta depth: h"
    file = region(f=-sigma * (FLOOR + ETA), zeta=ETA, h=FLOOR).stack(node=["lat", "lon"])
    file = file.reset_index("node")
    values = sigma.values.reshape(5, -1)
    return file.assign_coords(siglay=xr.Variable(("siglay", "node"), values, attrs))


def _layers(dim):
    shares = along(dim, [0.05, 0.1, 0.2, 0.25, 0.4])
    return (shares.cumsum() - shares / 2) * FLOOR, shares * FLOOR


def layers_by_thickness():
    centres, thickness = _layers("zl")
    file = region(f=centres, h=thickness.assign_attrs(standard_name="cell_thickness"))
    return file.assign_coords(zl=along("zl", range(1025, 1030), units="kg m-3", axis="Z"))


def mom6_restart():
    centres, thickness = _layers("Layer")
    file = region(f=centres, h=thickness.assign_attrs(long_name="Layer Thickness"))
    return file.assign_coords(Layer=along("Layer", [1, 2, 3, 4, 5], units="meter", axis="Z"))


def mpas_ocean():
    centres, thickness = _layers("nVertLevels")
    return region(f=centres, layerThickness=thickness)


def depth_as_an_auxiliary_coordinate():
    centres = _layers("k")[0]
    return region(f=centres).assign_coords(zt=(-centres).assign_attrs(positive="up"))


FILES = {
    "pressure": [
        sigma, ln_pressure, hybrid, hybrid_in_hectopascals, ncar, ifs_by_cdo, echam, gfs, gfdl,
    ],
    "height": [
        hybrid_height, sleve, wrf, cosmo, icon, mpas, altitude_by_standard_name,
        heights_above_the_ground,
    ],
    "depth": [
        ocean_sigma, ocean_s, ocean_s_g1, ocean_s_g2, ocean_sigma_z, ocean_double_sigma,
        roms_without_formula_terms, fvcom, layers_by_thickness, mom6_restart, mpas_ocean,
        depth_as_an_auxiliary_coordinate,
    ],
}  # fmt: skip
WITHIN = {"pressure": (3e4, 5e4), "height": (6000, 15000), "depth": (130, 150)}


@pytest.mark.parametrize(
    ("quantity", "make"), [(quantity, make) for quantity in FILES for make in FILES[quantity]]
)
def test_cells_and_points_lie_where_the_manual_says(quantity, make):
    file, random = make(), np.random.default_rng(0)
    file.f.attrs = {}
    direction = "log_pressure" if quantity == "pressure" else quantity
    xr.testing.assert_allclose(positions(file, direction), file.f, rtol=1e-6)
    low, high = zip((40, 40.5), (10, 10.5), WITHIN[quantity], strict=True)
    lat, lon, x = random.uniform(low, high, (20, 3)).T
    found = read(file, lat=lat, lon=lon, **{quantity: x})
    np.testing.assert_allclose(found, np.log(x) if quantity == "pressure" else x, rtol=1e-6)
    assert f"{quantity} from" in grid_of(file).describe()


def test_a_point_under_the_ground_or_above_the_top_is_refused():
    grid, place = grid_of(wrf()), {"lat": 43, "lon": 14}
    found = grid.locate("f", place | {"height": [2900, 3010, 5000, 19000]})
    assert found.usable.tolist() == [False, True, True, False]
    assert found.inside.tolist() == [True, True, True, False]
    assert read(wrf(), **place, height=3010) == pytest.approx(wrf().f[-1, -1, 0].item())
    assert np.isnan(read(hybrid(), **place, pressure=6.1e4))
    assert np.isnan(read(ocean_s_g2(), **place, depth=2300))


def test_levels_follow_the_mean_of_the_members():
    prior = hybrid()
    offsets = along("member", [-3000, 0, 6000])
    prior = prior.assign(f=prior.f + 0 * offsets, ps_=prior.ps_ + offsets - 1000)
    grid = da.Grid(prior, variables=["f"])
    np.testing.assert_allclose(grid.coordinates.positions[:, -1], grid.pack(prior)[0])


def test_staggered_variables_share_the_levels_and_w_is_read_between_its_own():
    file = wrf().drop_vars(["lat", "lon"]).rename(lat="south_north", lon="west_east")
    faces = (file.PH + file.PHB).drop_attrs() / 9.81
    u = file.f.rolling(west_east=2).mean().pad(west_east=(0, 1)).rename(west_east="west_east_stag")
    file = file.assign(W=faces, U=u, T2=file.HGT)
    grid = grid_of(file, ["f", "W", "U", "T2"])
    heights = grid.unpack(grid.coordinates.positions[:, grid.axes.index("height")])
    for name, right in {"W": faces, "U": u, "T2": file.HGT + 2}.items():
        np.testing.assert_allclose(heights[name], right.transpose(*heights[name].dims))
    second = grid.fields["W"].at_level_numbers(np.array([2]))
    assert read(file, "W", x=1, y=2, **{"bottom_top_stag": second["bottom_top"]}) == pytest.approx(
        file.f[2, 1, 1].item()
    )


@pytest.mark.parametrize("make", [hybrid, ncar, ocean_s_g2, icon, gfs])
def test_level_numbers_count_from_one(make):
    file = make()
    field = grid_of(file).fields["f"]
    found = read(file, lat=40, lon=10, **field.at_level_numbers(np.array([1, 4, 6])))
    np.testing.assert_allclose(found, [*file.f.sel(lat=40, lon=10)[[0, 3]], np.nan])


@pytest.mark.parametrize("vertical", ["cell_depth", ["cell_depth"], {"depth": "zz"}])
def test_the_user_may_name_the_positions(vertical):
    centres = _layers("k")[0].drop_attrs()
    file = region(f=centres, cell_depth=centres, zz=(-100 * centres).assign_attrs(units="cm"))
    assert read(file, options={"vertical": vertical}, lat=41, lon=11, depth=99) == pytest.approx(99)
    with pytest.raises(da.InputError, match="depth, which is not known.*vertical may name"):
        read(file, lat=41, lon=11, depth=99)


@pytest.mark.parametrize(
    ("vertical", "message"),
    [
        ("z", "names 'z', which the ensemble lacks"),
        ("f", "cannot tell whether f is a depth"),
        ({"sigma": "f"}, "maps depth, height or pressure"),
        ({"height": "PS"}, "its unit is Pa"),
        ({"pressure": "PS"}, "does not lie on the levels"),
    ],
)
def test_a_wrong_vertical_is_named(vertical, message):
    file = ncar()
    file.f.attrs = {}
    with pytest.raises(da.InputError, match=message):
        grid_of(file, vertical=vertical)


@pytest.mark.parametrize(("make", "term"), [(ncar, "PS"), (hybrid, "ps_"), (gfs, "pressfc")])
def test_nominal_pressures_never_stand_in_for_a_missing_term(make, term):
    file = make().drop_vars(term)
    assert "is missing" in grid_of(file).describe()
    with pytest.raises(da.InputError, match="a term of the levels .* is missing.*vertical"):
        read(file, lat=41, lon=11, pressure=5e4)


def test_coefficients_left_from_an_interpolation_are_ignored():
    plev = along("plev", [900, 800, 700, 600, 500], units="hPa")
    file = ncar().assign(f=np.log(100 * plev) + 0 * SLOPE).assign_coords(plev=plev)
    assert read(file, lat=41, lon=11, pressure=55000) == pytest.approx(np.log(55000))


@pytest.mark.parametrize("method", [da.SerialEnSFLR, da.LETKF])
@pytest.mark.parametrize(
    ("make", "point", "width"),
    [
        (wrf, {"height": 6000}, {"height": 2000}),
        (hybrid, {"pressure": 5e4}, {"log_pressure": 0.2}),
        (ocean_s_g2, {"depth": 100}, {"depth": 120}),
    ],
)
def test_an_observation_reaches_by_true_distance(method, make, point, width):
    prior = make()
    ((quantity, x),), (half_width,) = point.items(), width.values()
    distance = abs(prior.f - (np.log(x) if quantity == "pressure" else x))
    prior["f"] = 0 * distance + along("member", [-1, 0, 1])
    grid = da.Grid(prior, variables=["f"])
    observe = grid.observe("f", lat=41, lon=12, **point, std=1)
    analyse = method(localization=da.Localization(grid.coordinates, width))
    change = grid.unpack(analyse(grid.pack(prior), [1.0], observe).mean(0)).f
    assert (abs(change.where(distance > 2 * half_width, 0)) < 1e-12).all()
    assert (change.where(distance < half_width, 1) > 0.1).all()


def test_a_wind_on_edges_takes_the_heights_of_the_cells_beside_it():
    file = mpas().stack(nCells=["lat", "lon"]).reset_index("nCells")
    cells = mpas().f.values
    heights = np.stack([cells[1, 1] + cells[1, 2], cells[2, 3] + cells[2, 4]], axis=1) / 2
    places = {"lat_e": ("nEdges", [41.0, 42]), "lon_e": ("nEdges", [11.5, 13.5])}
    file = file.assign(u=(("nVertLevels", "nEdges"), heights)).assign_coords(places)
    grid = grid_of(file, ["u", "f"])
    np.testing.assert_allclose(grid.coordinates.positions[grid.columns("u"), -1], heights.ravel())


def test_several_times_each_have_their_own_levels():
    file = xr.concat([hybrid(), hybrid()], "time", data_vars=["f", "ps_"])
    file = file.assign(ps_=file.ps_ * along("time", [1, 0.9])).assign_coords(time=[0.0, 6])
    file["f"] = np.log(1e5 * file.a_ + file.b_ * file.ps_)
    found = read(file, lat=41.2, lon=11.5, time=[0, 2, 6], pressure=4e4)
    np.testing.assert_allclose(found, np.log(4e4))


def test_a_description_names_the_unit_the_grid_the_levels_and_the_mask():
    file = ocean_s_g2().assign(mask_rho=SLOPE > 0.2)
    file = file.assign(sst=SLOPE.assign_attrs(standard_name="sea_surface_temperature", units="K"))
    file.f.attrs = {}
    assert grid_of(file, ["f", "sst"]).describe().splitlines() == [
        "f [no unit]: 4 lat × 5 lon × 5 lev on axes lat, lon; levels lev, with depth from "
        "ocean_s_coordinate_g2; 15 of 100 cells masked by mask_rho",
        "sst [K]: 4 lat × 5 lon on axes lat, lon; at the sea surface; 3 of 20 cells masked by "
        "mask_rho",
    ]
