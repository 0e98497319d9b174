"""Projections, meshes and staggered grids, against formulas that do without pyproj."""

import numpy as np
import pytest
import xarray as xr

import ensf_lr as da
from tests.geometry.support import along, grid_of, read

RADIUS = 6371e3


def lambert(lat, lon):
    """Snyder (1987), equations 14-1 to 15-2, for one standard parallel."""
    lat, origin, n = np.radians(lat), np.radians(50), np.sin(np.radians(50))
    rho, rho0 = (
        RADIUS / np.tan(origin) * (np.tan(np.pi / 4 + origin / 2) / np.tan(np.pi / 4 + x / 2)) ** n
        for x in (lat, origin)
    )
    turn = n * np.radians(lon - 10)
    return rho * np.sin(turn), rho0 - rho * np.cos(turn)


def stereographic(lat, lon):
    rho, turn = 2 * RADIUS * np.tan(np.radians(45 - lat / 2)), np.radians(lon + 45)
    return rho * np.sin(turn), -rho * np.cos(turn)


def mercator(lat, lon):
    return RADIUS * np.radians(lon - 10) + 5e5, RADIUS * np.arctanh(np.sin(np.radians(lat)))


def web_mercator(lat, lon):
    return 6378137 * np.radians(lon), 6378137 * np.arctanh(np.sin(np.radians(lat)))


def rotated(lat, lon):
    """With the pole at 40 N, 170 W, so that 50 N, 10 E is the origin."""
    lat, lon, tilt = np.radians(lat), np.radians(lon - 10), np.radians(50)
    x, y, z = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    x, z = x * np.cos(tilt) + z * np.sin(tilt), z * np.cos(tilt) - x * np.sin(tilt)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arcsin(z))


def from_a_satellite(lat, lon):
    """Scanning angles, from 35,786 km above 0 E."""
    lat, lon = np.radians(lat), np.radians(lon)
    x, y, z = RADIUS * np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
    x = RADIUS + 35786e3 - x
    return np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))


def mapping(name, **attrs):
    return {"grid_mapping_name": name, "earth_radius": RADIUS, **attrs}


LAMBERT = mapping(
    "lambert_conformal_conic",
    standard_parallel=50.0,
    longitude_of_central_meridian=10.0,
    latitude_of_projection_origin=50.0,
)
POLE = mapping(
    "rotated_latitude_longitude", grid_north_pole_latitude=40.0, grid_north_pole_longitude=-170.0
)
POLAR = mapping(
    "polar_stereographic",
    straight_vertical_longitude_from_pole=-45.0,
    latitude_of_projection_origin=90.0,
    scale_factor_at_projection_origin=1.0,
)
MERCATOR = mapping(
    "mercator", longitude_of_projection_origin=10.0, standard_parallel=0.0, false_easting=500.0
)
SATELLITE = mapping(
    "geostationary",
    perspective_point_height=35786e3,
    longitude_of_projection_origin=0.0,
    latitude_of_projection_origin=0.0,
    sweep_angle_axis="y",
)
PROJECTIONS = {
    "lambert": (lambert, LAMBERT, "m", 1),
    "lambert in km": (lambert, LAMBERT, "km", 1e-3),
    "polar": (stereographic, POLAR, "m", 1),
    "a false easting in km": (mercator, MERCATOR, "km", 1e-3),
    "a satellite": (from_a_satellite, SATELLITE, "rad", 1),
    "a rotated pole": (rotated, POLE, "degrees", 1),
    "an EPSG code": (
        web_mercator,
        {"grid_mapping_name": "Unknown projected", "epsg": 3857},
        "m",
        1,
    ),
    "a PROJ string": (mercator, {"proj4": "+proj=merc +lon_0=10 +x_0=5e5 +R=6371000"}, "m", 1),
}
LATS, LONS = np.random.default_rng(0).uniform([[47], [6]], [[53], [14]], (2, 30))


def projected(forward, attrs, unit, scale, names="xy", **axis_attrs):
    """Return a file whose fields `f` and `g` are its x and y, around LATS and LONS."""
    x, y = (
        along(name, scale * np.linspace(v.min(), v.max(), 14), units=unit, **axis_attrs)
        for name, v in zip(names, forward(*np.mgrid[46:55, 5:16]), strict=True)
    )
    file = xr.Dataset({"f": x + 0 * y, "g": y + 0 * x, "crs": ((), 0, attrs)})
    file.f.attrs = file.g.attrs = {"grid_mapping": "crs"}
    return file.assign_coords({names[0]: x, names[1]: y})


@pytest.mark.parametrize("case", PROJECTIONS)
def test_a_projection_takes_latitudes_and_measures_kilometres(case):
    forward, _, _, scale = PROJECTIONS[case]
    file = projected(*PROJECTIONS[case])
    for name, right in zip("fg", forward(LATS, LONS), strict=True):
        found = read(file, name, lat=LATS, lon=LONS)
        np.testing.assert_allclose(found, scale * right, atol=1e-7 * scale * np.ptp(right))
    assert np.isnan(read(file, lat=[-50, 50, 20], lon=[-170, 100, 10])).all()
    grid = grid_of(file)
    points = grid.locate("f", {"lat": [48, 51], "lon": 12}).positions
    assert grid.coordinates_in_km.distance(*points) == pytest.approx(6371 * np.radians(3))
    assert grid.coordinates.distance(*points) == pytest.approx(np.hypot(*np.subtract(*points)))
    assert read(file, x=file.x[3].item(), y=file.y[2].item()) == pytest.approx(file.x[3].item())


@pytest.mark.filterwarnings("ignore:.*taken as a rotated")
@pytest.mark.parametrize("names", [("lon", "lat"), ("longitude", "latitude"), ("rlon", "rlat")])
@pytest.mark.parametrize("standard", ["", "grid_", None])
@pytest.mark.parametrize("linked", [True, False])
def test_rotated_axes_are_rotated_whatever_their_names(names, standard, linked):
    file = projected(rotated, POLE, "degrees", 1, names)
    if standard is not None:
        for name, full in zip(names, ("longitude", "latitude"), strict=True):
            file[name].attrs["standard_name"] = standard + full
    if not linked:
        file.f.attrs = file.g.attrs = {}
    if linked or standard == "grid_" or names[0] == "rlon":
        found = read(file, lat=LATS, lon=LONS)
        np.testing.assert_allclose(found, rotated(LATS, LONS)[0], atol=1e-7)
    else:  # Nothing ties these axes to the pole.
        assert grid_of(file).coordinates.sphere


@pytest.mark.parametrize("attrs", [{"long_name": "rotated"}, {"standard_name": "grid_latitude"}])
def test_rotated_axes_without_their_pole_take_no_latitudes(attrs):
    file = projected(rotated, POLE, "degrees", 1, ("lon", "lat")).drop_vars("crs")
    file.lat.attrs |= attrs
    file.lon.attrs |= {key: text.replace("latitude", "longitude") for key, text in attrs.items()}
    with pytest.raises(da.InputError, match="no coordinate lat.*grid_mapping"):
        read(file, lat=1, lon=2)


def test_rotated_longitudes_may_count_to_360():
    file = projected(rotated, POLE, "degrees", 1)
    file = file.assign_coords(x=file.x.copy(data=file.x.values + 360))
    np.testing.assert_allclose(read(file, lat=LATS, lon=LONS), rotated(LATS, LONS)[0], atol=1e-7)


def test_a_broken_grid_mapping_is_named_once_it_is_needed():
    file = projected(lambert, {"grid_mapping_name": "lambert_conformal_conic"}, "m", 1)
    assert read(file, x=0, y=0) == pytest.approx(0)
    with pytest.raises(da.InputError, match="grid_mapping crs.*standard_parallel"):
        read(file, lat=50, lon=10)


def bay(start=0, transposed=False):
    """An L of two squares and a triangle. The square from (1, 1) to (2, 2) is land."""
    lon, lat = np.array([[0, 1, 2, 0, 1, 2, 0], [0, 0, 0, 1, 1, 1, 2.0]])
    faces = np.array([[0, 1, 4, 3], [1, 2, 5, 4], [3, 4, 6, np.nan]]) + start
    faces = xr.DataArray(faces, dims=("face", "corner"), attrs={"start_index": start})
    topology = {"node_coordinates": "node_lon node_lat", "face_node_connectivity": "faces"}
    variables = {
        "mesh": ((), 0, topology | {"cf_role": "mesh_topology", "face_dimension": "face"}),
        "faces": faces.T if transposed else faces,
        "f": along("node", 2 * lat - lon, mesh="mesh", location="node"),
        "g": along("face", [10, 20, 30], mesh="mesh", location="face"),
    }
    return xr.Dataset(variables, {"node_lon": ("node", lon), "node_lat": ("node", lat)})


@pytest.mark.parametrize(("start", "transposed"), [(0, False), (1, True)])
def test_a_mesh_ends_where_its_faces_do(start, transposed):
    file, points = (
        bay(start, transposed),
        {"lat": [0.2, 0.9, 1.2, 1.2], "lon": [0.7, 1.9, 0.3, 1.2]},
    )
    np.testing.assert_allclose(read(file, **points), [-0.3, -0.1, 2.1, np.nan])
    np.testing.assert_allclose(read(file, "g", **points), [10, 20, 30, np.nan])
    assert np.isfinite(read(file[["f"]], **points)).all()


def test_a_mesh_may_lie_on_a_projection():
    file = bay().rename(node_lon="mesh_node_x", node_lat="mesh_node_y")
    for axis in "xy":
        attrs = {"standard_name": f"projection_{axis}_coordinate", "units": "km"}
        file[f"mesh_node_{axis}"] = (100 * file[f"mesh_node_{axis}"]).assign_attrs(attrs)
    file.mesh.attrs["node_coordinates"] = "mesh_node_x mesh_node_y"
    x, y = lambert(50.3, 11)
    found = read(file.assign(crs=((), 0, LAMBERT)), lat=50.3, lon=11)
    assert found == pytest.approx((2 * y - x) / 1e5)


def test_faces_that_count_from_elsewhere_are_refused():
    file = bay(start=1)
    file.faces.attrs = {}
    with pytest.raises(da.InputError, match="faces must list.*start_index"):
        grid_of(file)


def sheared(j, i):
    return 60 + 0.1 * j + 0.03 * i, 5 + 0.2 * i - 0.05 * j


@pytest.mark.parametrize("columns", [6, 7], ids=["whole", "cut out"])
def test_blank_staggered_coordinates_come_from_the_centres(columns):
    centres, faces = ("eta_rho", "xi_rho"), ("eta_u", "xi_u")
    (lat, lon), i = sheared(*np.mgrid[:5, :7]), np.mgrid[:5, :columns][1]
    coords = {"lat_rho": (centres, lat), "lon_rho": (centres, lon)}
    coords |= {"lat_u": (faces, 0.0 * i), "lon_u": (faces, 0.0 * i)}
    file = xr.Dataset({"f": (faces, i + 0.5)}, coords)
    lat, lon = sheared(np.array([1, 2.5]), np.array([0.75, 5.25]))
    np.testing.assert_allclose(read(file, lat=lat, lon=lon), [0.75, 5.25], atol=1e-3)


def test_an_idealized_run_with_one_latitude_lies_on_its_own_axes():
    zero = ("south_north", "west_east"), np.zeros((3, 4))
    file = xr.Dataset({"f": (zero[0], np.arange(12.0).reshape(3, 4)), "XLAT": zero, "XLONG": zero})
    assert read(file, south_north=1, west_east=1.5) == pytest.approx(5.5)
    with pytest.raises(da.InputError, match="no coordinate lat.*grid may name"):
        read(file, lat=0, lon=0)


def test_blocks_of_land_without_coordinates_make_no_cells():
    """NEMO leaves -1 where a whole processor had only land."""
    lat, lon = sheared(*np.mgrid[:6, :6])
    values = np.ones((6, 6))
    lat[:2, :2], lon[:2, :2], values[:2, :2] = -1, -1, np.nan
    dims = "y", "x"
    file = xr.Dataset({"f": (dims, values)}, {"nav_lat": (dims, lat), "nav_lon": (dims, lon)})
    share = np.linspace(0.05, 0.95, 19)
    found = read(file, lat=-1 + share * (lat[2, 1] + 1), lon=-1 + share * (lon[2, 1] + 1))
    assert np.isnan(found).all()
    assert read(file, lat=lat[3, 3], lon=lon[3, 3]) == 1


@pytest.mark.parametrize("unit", ["radian", None])
def test_radians_are_turned_into_degrees(unit, recwarn):
    lat, lon = (x.ravel() for x in np.mgrid[30:35.0, 10:15.0])
    attrs = {"units": unit} if unit else {}
    places = {"latCell": np.radians(lat), "lonCell": np.radians(lon)}
    file = xr.Dataset({k: along("nCells", x, **attrs) for k, x in (places).items()})
    assert read(file.assign(f=along("nCells", lat)), lat=31.5, lon=12.2) == pytest.approx(31.5)
    assert any("radians" in str(each.message) for each in recwarn) == (unit is None)
