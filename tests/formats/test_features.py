"""CF's discrete sampling geometries, Argo and IODA, on files that the tests write."""

import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from ensf_lr.errors import InputError, InputNote
from ensf_lr.formats import read_located, read_observations
from ensf_lr.formats.source import LocatedFile

DAYS = {"units": "days since 2024-01-01"}
DOWN = {"units": "m", "positive": "down"}


def read(dataset, tmp_path, **options):
    dataset.to_netcdf(tmp_path / "data.nc")
    return read_located(tmp_path / "data.nc", **options)


def profiles(seed):
    """Return the true table, and the same profiles in each of CF's layouts."""
    random = np.random.default_rng(seed)
    sizes = random.permutation([0, 1, 3, 5])
    owner = np.arange(4).repeat(sizes)
    station = np.array([1, 0, 1, 0])
    lat, lon = random.uniform(-80, 80, (2, 2))
    z, temp = np.sort(random.uniform(0, 500, 9)), random.normal(10, 3, 9)
    true = {"day": owner + 1, "lat": lat[station][owner], "lon": lon[station][owner]}
    true = pd.DataFrame(true | {"depth": z, "value": temp})

    def features(dim, at=station):
        places = {"north": (dim, lat[at], {"units": "degrees_north"}), "longitude": (dim, lon[at])}
        return {"when": ("cast", np.arange(4.0), DAYS), **places}

    def padded(values):
        grid = np.full((4, 5), np.nan)
        grid[np.arange(5) < sizes[:, None]] = values
        return grid

    counts = {"size": ("cast", sizes, {"sample_dimension": "obs"})}
    flat = {"z": ("obs", z, DOWN), "temp": ("obs", temp)}
    mixed = random.permutation(9)
    # Here the empty cast has a depth, but no temperature.
    lengths = np.maximum(sizes, 1)
    own_z = np.insert(z, sizes.cumsum()[sizes == 0], 999.0)
    layouts = {
        "incomplete": features("cast")
        | {"z": (("cast", "k"), padded(z), DOWN), "temp": (("k", "cast"), padded(temp).T)},
        "contiguous": features("cast") | counts | flat,
        "indexed": features("cast")
        | {"z": ("obs", z[mixed], DOWN), "temp": ("obs", temp[mixed])}
        | {"of": ("obs", owner[mixed], {"instance_dimension": "cast"})},
        "profiles of stations": features("station", np.arange(2))
        | counts
        | flat
        | {"of": ("cast", station, {"instance_dimension": "station"})},
        "a dimension for each variable": features("cast")
        | counts
        | {"z_size": ("cast", lengths, {"sample_dimension": "z_obs"})}
        | {"z": ("z_obs", own_z, DOWN), "temp": ("obs", temp)},
    }
    return true, layouts


@pytest.mark.parametrize("seed", range(3))
def test_every_layout_of_profiles_gives_the_same_table(tmp_path, seed):
    true, layouts = profiles(seed)
    for name, variables in layouts.items():
        table = read(xr.Dataset(variables), tmp_path, variable="temp").sort_values("depth")
        assert_array_equal(table.assign(day=table.time.dt.day)[list(true)], true, name)
        assert table.attrs["units"]["depth"] == "m"


def test_an_open_dataset_reads_as_its_file(tmp_path):
    table = read(xr.Dataset(profiles(0)[1]["contiguous"]), tmp_path)
    assert set(table.variable) == {"temp"}
    pd.testing.assert_frame_equal(read_located(xr.load_dataset(tmp_path / "data.nc")), table)
    with pytest.raises(LocatedFile):
        read_observations(tmp_path / "data.nc", time_unit="1d")


@pytest.mark.parametrize(
    ("layout", "name", "message"),
    [("contiguous", "size", "do not add up to 9"), ("indexed", "of", "must count along 'cast'")],
)
def test_a_ragged_array_that_does_not_fit_is_refused(tmp_path, layout, name, message):
    dataset = xr.Dataset(profiles(0)[1][layout])
    dataset[name].values += 4
    with pytest.raises(InputError, match=message):
        read(dataset, tmp_path)


def track(**more):
    place = {"lat": ("n", [1.0, 2, 3]), "lon": ("n", [4.0, 5, 6])}
    return xr.Dataset({"sst": ("n", [20.0, 21, 22], {"units": "degC"}), **place, **more})


def test_a_track_leaves_out_what_has_no_time(tmp_path):
    with pytest.warns(InputNote, match="1 rows whose time is missing"):
        table = read(track(time=("n", [0, np.nan, 2], DAYS)), tmp_path)
    assert (table.value.tolist(), table.time.dt.day.tolist()) == ([20, 22], [1, 3])


def test_ancillary_variables_give_errors_and_flags(tmp_path):
    meanings = {"flag_values": [1, 2, 3, 4], "flag_meanings": "pass not_evaluated suspect fail"}
    error = {"standard_name": "sea_surface_temperature standard_error", "units": "mK"}
    dataset = track(a=("n", [100.0, 200, 300], error), b=("n", [1, 4, 2], meanings))
    dataset.sst.attrs["ancillary_variables"] = "a b"
    table = read(dataset, tmp_path)
    assert_allclose(table[["std", "qc"]].T, [[0.1, 0.2, 0.3], [1, 4, 2]])
    assert table.attrs["quality"] == {"column": "qc", "limit": 2}
    assert table.attrs["units"]["sst"] == "degC"


def test_predictions_may_have_a_dimension_of_members(tmp_path):
    hofx = np.arange(6.0).reshape(3, 2)
    table = read(track(hofx=(("n", "member"), hofx)), tmp_path)
    assert_array_equal(table[["hofx_1", "hofx_2"]], hofx)
    assert set(table.variable) == {"sst"}


def test_a_surface_value_is_not_repeated_down_its_profile(tmp_path):
    dataset = track(temp=(("n", "z"), np.ones((3, 4))), z=("z", [0.0, 5, 10, 20], DOWN))
    table = read(dataset, tmp_path, variable=["sst", "temp"])
    assert table.variable.value_counts().to_dict() == {"temp": 12, "sst": 3}
    assert table.depth[table.variable == "sst"].isna().all()


@pytest.mark.parametrize(
    ("attrs", "axes", "column", "expected"),
    [
        ({"standard_name": "altitude", "units": "m"}, [], "height", 1e4),
        ({"standard_name": "depth", "units": "m", "positive": "up"}, [], "depth", -1e4),
        ({"axis": "Z", "units": "Pa"}, [], "pressure", 1e4),
        ({"axis": "Z", "units": "Pa"}, ["K"], "K", 1e4),
        # UNESCO's check value, at 30° north
        ({"standard_name": "sea_water_pressure", "units": "dbar"}, [], "depth", 9712.653),
    ],
)
def test_attributes_name_the_vertical(tmp_path, attrs, axes, column, expected):
    dataset = track(k=("n", [1e4] * 3, attrs), lat=("n", [30.0] * 3))
    assert_allclose(read(dataset, tmp_path, axes=axes)[column], expected, atol=1e-3)


def write_argo(path, per_parameter):
    """Three profiles of two levels: in real time, delayed, and delayed with a bad position."""
    with netCDF4.Dataset(path, "w", format="NETCDF3_CLASSIC") as file:
        for name, size in {"N_PROF": 3, "N_LEVELS": 2, "N_PARAM": 2, "STRING4": 4}.items():
            file.createDimension(name, size)

        def add(name, values, dims=("N_PROF", "N_LEVELS"), **attrs):
            is_text = isinstance(values, str)
            kind, fill = ("S1", b" ") if is_text else ("f8", 99999.0)
            variable = file.createVariable(name, kind, dims, fill_value=fill)
            variable[...] = np.reshape(list(values), variable.shape).astype(kind)
            variable.setncatts(attrs)

        add("STATION_PARAMETERS", "PRESTEMP" * 3, ("N_PROF", "N_PARAM", "STRING4"))
        if per_parameter:
            add("PARAMETER_DATA_MODE", "RRDDAA", ("N_PROF", "N_PARAM"))
        else:
            add("DATA_MODE", "RDA", "N_PROF")
        add("JULD", [0, 10, 20], "N_PROF", **DAYS)
        add("LATITUDE", [30] * 3, "N_PROF")
        add("LONGITUDE", [-40] * 3, "N_PROF")
        add("POSITION_QC", "184", "N_PROF")
        add("PRES", [0, 99999, 7, 7, 7, 7], units="decibar")
        add("PRES_QC", "1 1111")
        add("PRES_ADJUSTED", [99999, 99999, 0, 1e4, 0, 0])
        add("PRES_ADJUSTED_QC", "  1311")
        add("TEMP", [1, 99999, 3, 4, 5, 6], units="degree_Celsius")
        add("TEMP_QC", "1 4444")
        add("TEMP_ADJUSTED", [99999, 99999, 13, 14, 15, 16])
        add("TEMP_ADJUSTED_QC", "  1111")
        add("TEMP_ADJUSTED_ERROR", [99999, 99999, 0.1, 0.2, 0.3, 0.4])


@pytest.mark.parametrize("per_parameter", [False, True])
def test_argo_gives_the_values_of_each_mode_with_their_worst_flag(tmp_path, per_parameter):
    write_argo(path := tmp_path / "float.nc", per_parameter)
    for table in (read_located(path), read_located(xr.load_dataset(path))):
        expected = [[1, 13, 14, 15, 16], [np.nan, 0.1, 0.2, 0.3, 0.4], [1, 2, 3, 4, 4]]
        assert_array_equal(table[["value", "std", "qc"]].T, expected)
        assert_allclose(table.depth, [0, 0, 9712.653, 0, 0], atol=1e-3)
        assert table.time.dt.day.tolist() == [1, 11, 11, 21, 21]
        assert table.attrs["quality"] == {"column": "qc", "limit": 2}
        assert table.attrs["units"]["TEMP"] == "degree_Celsius"


def write_ioda(path, groups, flat=False):
    with netCDF4.Dataset(path, "w") as file:
        file.createDimension("Location", 2)
        file.createDimension("Channel", 2)
        file.createVariable("Channel", "i4", "Channel")[:] = [7, 9]
        for key, (values, units) in groups.items():
            values, name = np.array(values), "@".join(key.split("/")[::-1]) if flat else key
            variable = file.createVariable(
                name, values.dtype, ("Location", "Channel")[: values.ndim]
            )
            variable[:], variable.units = values, units


METADATA = {
    "MetaData/latitude": ([10.0, 20.0], "degrees_north"),
    "MetaData/longitude": ([30.0, 40.0], "degrees_east"),
    "MetaData/dateTime": ([0, 3600], "seconds since 2024-01-01T00:00:00Z"),
}


@pytest.mark.parametrize("flat", [False, True])
def test_ioda_gives_values_errors_and_flags(tmp_path, flat):
    groups = {
        "MetaData/air_pressure": ([85000.0, 50000.0], "Pa"),
        "ObsValue/airTemperature": ([280.0, -3.3687953e38], "K"),
        "ObsValue/windEastward": ([5.0, 6.0], "m s-1"),
        "ObsError/airTemperature": ([1.5, 2.5], "K"),
        "ObsError/windEastward": ([2.0, 0.0], "m s-1"),
        "PreQC/airTemperature": ([2, 9], ""),
    }
    write_ioda(path := tmp_path / "sondes.nc4", METADATA | groups, flat)
    table = read_located(path)
    assert table.variable.tolist() == ["airTemperature"] * 2 + ["windEastward"] * 2
    expected = [[280, np.nan, 5, 6], [1.5, 2.5, 2, np.nan], [2, 9, np.nan, np.nan]]
    assert_array_equal(table[["value", "std", "qc"]].T, expected)
    assert_array_equal(table[["lat", "lon", "pressure"]][2:], [[10, 30, 85000], [20, 40, 50000]])
    assert table.time.dt.hour.tolist() == [0, 1, 0, 1]
    assert table.attrs["units"] == {
        "airTemperature": "K",
        "windEastward": "m s-1",
        "pressure": "Pa",
    }
    assert table.attrs["quality"] == {"column": "qc", "limit": 3}
    assert read_located(path, variable="windEastward").value.tolist() == [5, 6]


def test_ioda_gives_each_channel_with_the_priors_predictions(tmp_path):
    values = np.array([[250.0, 260.0], [251.0, 261.0]])
    shifts = {"ObsValue": 0, "hofx0_2": 2, "hofx0_1": 1, "hofx1_1": 50}
    groups = {f"{group}/brightnessTemperature": (values + k, "K") for group, k in shifts.items()}
    write_ioda(path := tmp_path / "amsua.nc4", METADATA | groups)
    table = read_located(path)
    assert_array_equal(table[["Channel", "lat"]].T, [[7, 9, 7, 9], [10, 10, 20, 20]])
    assert_array_equal(table[["value", "hofx_1", "hofx_2"]], values.reshape(4, 1) + np.arange(3))
