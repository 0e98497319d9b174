import pickle

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from ensf_lr.errors import InputError
from ensf_lr.formats import read_ensemble, read_observations, read_truth

VALUES = np.array([[1.5, np.nan], [2.5, 3.5]])


@pytest.fixture
def npz(tmp_path):
    def save(**arrays):
        np.savez_compressed(tmp_path / "data.npz", **arrays)
        return tmp_path / "data.npz"

    return save


def test_npy_has_time_first(tmp_path):
    np.save(tmp_path / "data.npy", np.column_stack([[0, 2], VALUES])[::-1].astype(">f4"))
    series = read_observations(tmp_path / "data.npy")
    assert_array_equal(series.times, [0, 2])
    assert_array_equal(series.values, VALUES)
    assert series.values.dtype == series.times.dtype == np.float64


@pytest.mark.parametrize(("time", "value"), [("times", "values"), ("time", "observations")])
def test_npz_has_named_arrays(npz, time, value):
    series = read_observations(npz(**{time: [0, 2], value: VALUES}, std=[0.1, 0.2]))
    assert_array_equal(series.values, VALUES)
    assert_array_equal(series.std, [[0.1, np.nan], [0.1, 0.2]])


def test_npz_arrays_are_picked_by_role_or_variable(npz):
    path = npz(times=[0, 2], observations=VALUES, truth=VALUES + 1, other=[7, 8])
    assert_array_equal(read_truth(path).values, VALUES + 1)
    assert_array_equal(read_observations(path, variable="other").values, [[7], [8]])


def test_npz_may_be_long(npz):
    series = read_observations(npz(time=[0, 2, 2], index=[4, 4, 9], value=[1.5, 2.5, 3.5]))
    assert_array_equal(series.indices, [4, 9])
    assert_array_equal(series.values, VALUES)


@pytest.mark.parametrize("dtype", ["datetime64[D]", "datetime64[ns]", str])
def test_npz_times_may_be_dates(npz, dtype):
    path = npz(times=np.array(["2024-01-01", "2024-01-03"], dtype=dtype), values=VALUES)
    series = read_observations(path, time_unit="12h")
    assert_array_equal(series.times, [0, 4])
    assert series.time_origin == "2024-01-01T00:00:00"


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"values": VALUES}, "needs one array named 'times'"),
        ({"times": [0, 1], "y": VALUES}, "data.variable.*'y'"),
        ({"times": [0, 1, 2], "values": VALUES}, "one row per time"),
        ({"times": [0, 1], "values": VALUES, "std": [1, 2, 3]}, "'std' has shape"),
        ({"times": [0, 1], "values": VALUES * 1j}, "real numbers"),
        ({"times": [0, np.nan], "values": VALUES}, "row 1.*time is missing"),
        ({"times": [0, 2**53 + 1], "values": VALUES}, "row 1.*too large"),
        ({"times": [0, 1], "values": VALUES.astype(object)}, "never loaded"),
    ],
)
def test_a_wrong_npz_is_refused(npz, arrays, message):
    with pytest.raises(InputError, match=f"data.npz.*{message}"):
        read_observations(npz(**arrays))


@pytest.mark.parametrize("read", [read_observations, read_ensemble])
def test_pickles_are_never_loaded(tmp_path, write, read):
    np.save(tmp_path / "objects.npy", VALUES.astype(object))
    for path in (tmp_path / "objects.npy", write(pickle.dumps(VALUES), "pickled.npy")):
        with pytest.raises(InputError, match="never loaded"):
            read(path)


def test_truncated_files_are_refused(tmp_path, write, npz):
    np.save(tmp_path / "data.npy", VALUES)
    for path in (tmp_path / "data.npy", npz(times=[0, 1], values=VALUES)):
        with pytest.raises(InputError, match="cannot be read"):
            read_observations(write(path.read_bytes()[:-8], path.name))


def test_what_is_not_a_data_file_is_named(tmp_path, write):
    for path, message in [
        (tmp_path / "absent.csv", "no such file"),
        (tmp_path, "is a folder"),
        (write(b"PK\x03\x04", "book.xlsx"), "save the sheet as CSV"),
        (write(b"\x1f\x8b\x08", "data.csv.gz"), "Compressed file ended"),
        (write(b"PK\x03\x04", "data.zip"), "unpack"),
        (write("<html>Not found</html>", "data.nc"), "damaged or misnamed"),
    ]:
        with pytest.raises(InputError, match=message):
            read_observations(path)
