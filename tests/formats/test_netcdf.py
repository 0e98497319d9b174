import netCDF4
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from ensf_lr.errors import InputError
from ensf_lr.formats import read_observations, read_truth

VALUES = np.array([[1.5, np.nan], [2.5, 3.5], [4.0, 5.0]])
WIDE = (("time", "x"), VALUES)


@pytest.fixture
def save(tmp_path):
    def save_dataset(variables, time=(0, 1, 3), **keywords):
        coords = {} if time is None else {"time": list(time)}
        xr.Dataset(variables, coords).to_netcdf(tmp_path / "data.nc", **keywords)
        return tmp_path / "data.nc"

    return save_dataset


@pytest.mark.parametrize("file_format", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize(
    "variables",
    [
        {"y": WIDE},
        {"y": (("x", "time"), VALUES.T), "latitude": ("x", [50, 60])},
        {"y": (("level", "time", "x"), VALUES[None])},
        {"b": ("time", VALUES[:, 0]), "a": ("time", VALUES[:, 1])},
        {"y": (*WIDE, {"ancillary_variables": "flag"}), "flag": WIDE},
    ],
)
def test_wide_layouts_agree(save, variables, file_format):
    series = read_observations(save(variables, format=file_format))
    assert_array_equal(series.times, [0, 1, 3])
    assert_array_equal(series.values, VALUES)
    assert series.indices is None


def test_labels_and_errors_follow_the_columns(save):
    series = read_observations(save({"y": WIDE, "x": ["north", "south"], "std": ("x", [1, 2])}))
    assert series.names == ("north", "south")
    assert_array_equal(series.std, [[1, np.nan], [1, 2], [1, 2]])


def test_the_long_form(save):
    columns = {"time": [1, 0, 1], "index": [4, 4, 2], "value": [1.5, 2.5, 3.5], "std": [1, 2, 3]}
    series = read_observations(save({k: ("row", v) for k, v in columns.items()}, time=None))
    assert_array_equal(series.indices, [2, 4])
    assert_array_equal(series.values, [[np.nan, 2.5], [3.5, 1.5]])
    assert_array_equal(series.std, [[np.nan, 2], [3, 1]])


def test_the_result_of_a_run_needs_no_variable(save):
    state = (("time", "state"), np.arange(12.0).reshape(3, 4))
    observations = (("time", "observation"), VALUES)
    path = save(
        {"analysis_mean": (state[0], -state[1]), "truth": state, "observations": observations}
    )
    assert_array_equal(read_observations(path).values, VALUES)
    assert_array_equal(read_truth(path).values, state[1])


def test_variable_picks_among_several(save):
    path = save({"u": WIDE, "v": (WIDE[0], -VALUES)})
    assert_array_equal(read_observations(path, variable="v").values, -VALUES)
    for variable in (None, "w"):
        with pytest.raises(InputError, match="data.variable.*'u', 'v'"):
            read_observations(path, variable=variable)


@pytest.mark.parametrize("file_format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_packed_values_are_unpacked(save, file_format):
    packing = {"dtype": "int16", "scale_factor": 0.5, "add_offset": 10.0, "_FillValue": -999}
    path = save({"y": WIDE}, encoding={"y": packing}, format=file_format)
    assert_array_equal(read_observations(path).values, VALUES)


@pytest.mark.parametrize("dtype", ["f4", "f8", "i2"])
def test_unwritten_flagged_and_invalid_values_are_missing(tmp_path, dtype):
    with netCDF4.Dataset(tmp_path / "data.nc", "w") as file:
        file.createDimension("time", 3)
        file.createVariable("time", "f8", "time")[:] = [0, 1, 2]
        file.createVariable("unwritten", dtype, "time")[:2] = [1, 2]
        flagged = file.createVariable("flagged", dtype, "time")
        flagged[:] = [-99, 3, 500]
        flagged.setncatts({"missing_value": np.array(-99, dtype), "valid_max": np.array(9, dtype)})
    series = read_observations(tmp_path / "data.nc")
    assert_array_equal(series.values, [[1, np.nan], [2, 3], [np.nan, np.nan]])


@pytest.mark.parametrize(("calendar", "days"), [("standard", 2), ("noleap", 1), ("360_day", 3)])
def test_cf_times_follow_their_calendar(save, calendar, days):
    attrs = {"units": "hours since 2024-03-01", "calendar": calendar}
    path = save({"y": WIDE, "time": ("time", [0, 12, 48], attrs)}, time=None)
    assert read_observations(path, time_unit="1 day").time_origin == "2024-03-01T00:00:00"
    series = read_observations(path, time_unit="1 day", time_origin="2024-02-28")
    assert_array_equal(series.times, np.array([0, 0.5, 2]) + days)
    with pytest.raises(InputError, match="data.time_unit"):
        read_observations(path)


def test_durations_are_converted_only_with_a_time_unit(save):
    path = save({"y": WIDE, "time": ("time", [0, 3, 12], {"units": "hours"})}, time=None)
    assert_array_equal(read_observations(path).times, [0, 3, 12])
    assert_array_equal(read_observations(path, time_unit="6h").times, [0, 0.5, 2])


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"y": WIDE}, "variable named 'time'"),
        ({"y": WIDE, "time": [0, np.nan, 1]}, "row 1.*time is missing"),
        ({"time": [0, 1]}, "no numeric variable"),
        ({"y": (("time", "a", "b"), np.ones((1, 2, 2))), "time": [0]}, "at most one other"),
        ({"y": WIDE, "time": ("time", [0, 1, 2], {"units": "moons since 2024"})}, "moons"),
    ],
)
def test_a_wrong_file_is_refused(save, variables, message):
    with pytest.raises(InputError, match=f"data.nc.*{message}"):
        read_observations(save(variables, time=None))


@pytest.mark.parametrize("file_format", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_a_truncated_file_is_refused(save, write, file_format):
    content = save({"y": WIDE}, format=file_format).read_bytes()
    with pytest.raises(InputError, match="cannot be read as NetCDF"):
        read_observations(write(content[:-8], "cut.nc"))


@pytest.mark.parametrize("missing", [np.float64(-99.9), "-99.9", np.array([-99.9, -1.0])])
def test_attributes_are_read_as_programs_write_them(tmp_path, missing):
    with netCDF4.Dataset(tmp_path / "data.nc", "w") as file:
        file.createDimension("time", 3)
        time, level = (file.createVariable(name, "f4", "time") for name in ("time", "level"))
        time[:], level[:] = [0, 6, 12], [1, -99.9, 3]
        time.setncatts({"units": "Hours Since 2020-01-01T00:00:00Z", "calendar": "Gregorian"})
        level.set_auto_mask(False)
        level.setncatts({"missing_value": missing})
    series = read_observations(tmp_path / "data.nc", time_unit="6h")
    assert_array_equal(series.values[:, 0], [1, np.nan, 3])
    assert_array_equal(series.times, [0, 1, 2])


@pytest.mark.parametrize("scale", [0.1, -0.1])
def test_a_valid_range_is_in_packed_units(tmp_path, scale):
    with netCDF4.Dataset(tmp_path / "data.nc", "w") as file:
        file.createDimension("time", 4)
        file.createVariable("time", "f8", "time")[:] = range(4)
        packed = file.createVariable("y", "i2", "time")
        packed[:] = [2, 3, 7, 8]
        packed.setncatts({"scale_factor": np.float32(scale), "valid_range": np.int16([3, 7])})
    missing = np.isnan(read_observations(tmp_path / "data.nc").values[:, 0])
    assert missing.tolist() == [True, False, False, True]


def test_labels_and_dates_may_be_characters(save):
    dates = np.array(["2024-01-01", "2024-01-02", "2024-01-04"], dtype="S")
    path = save({"y": WIDE, "x": np.array([b"z", b"x"])}, time=dates, format="NETCDF3_CLASSIC")
    series = read_observations(path, time_unit="1 day")
    assert (series.names, series.times.tolist()) == (("z", "x"), [0, 1, 3])


def test_points_with_their_own_places_are_not_a_series(save):
    path = save({name: ("time", [1.0, 2.0, 3.0]) for name in ("lat", "lon", "value")})
    with pytest.raises(InputError, match="located measurements"):
        read_observations(path)
