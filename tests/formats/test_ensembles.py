import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from ensf_lr.errors import InputError
from ensf_lr.formats import read_ensemble

MEMBERS = np.array([[0.0, 1.0, 2.0], [0.1, -1.5, 2.25]])
FRAME = pd.DataFrame(MEMBERS)
NAMED = pd.DataFrame(MEMBERS, columns=["x", "y", "T"])
ARRAY = xr.DataArray(MEMBERS, dims=("member", "x"), name="state")

SAVERS = {
    "savetxt.txt": lambda path: np.savetxt(path, MEMBERS, header="spun up for 5 days"),
    "bare.csv": lambda path: FRAME.to_csv(path, header=False, index=False),
    "numbered.csv": lambda path: FRAME.to_csv(path, index=False),
    "indexed.csv": FRAME.to_csv,
    "named.csv": lambda path: NAMED.to_csv(path, index=False),
    "labelled.csv": FRAME.set_axis(["a", "b"]).add_prefix("x").to_csv,
    "member.csv": lambda path: FRAME.to_csv(path, index_label="Member", sep=";", decimal=","),
    "units.csv": lambda path: path.write_text("x,y,z\n,m,m\n0,1,2\n0.1,-1.5,2.25\n"),
    "array.npy": lambda path: np.save(path, np.asfortranarray(MEMBERS)),
    "only.npz": lambda path: np.savez(path, MEMBERS),
    "named.npz": lambda path: np.savez(path, ensemble=MEMBERS, seed=1),
    "members-first.nc": ARRAY.to_netcdf,
    "members-last.nc": ARRAY.T.to_netcdf,
    "one-time.nc": ARRAY.expand_dims("time").to_netcdf,
}


@pytest.mark.parametrize("name", SAVERS)
def test_every_format_gives_members_by_state(tmp_path, name):
    SAVERS[name](tmp_path / name)
    members = read_ensemble(tmp_path / name)
    assert_array_equal(members, MEMBERS)
    assert members.dtype == np.float64
    assert members.flags.c_contiguous and members.flags.writeable


@pytest.mark.parametrize("content", ["1.5\n2.5\n", "x\n1.5\n2.5\n", "member,x\na,1.5\nb,2.5\n"])
def test_a_state_may_have_one_component(write, content):
    assert_array_equal(read_ensemble(write(content)), [[1.5], [2.5]])


def test_one_column_of_decimal_commas_needs_decimal(write):
    assert_array_equal(read_ensemble(write("1,5\n2,5\n"), decimal=","), [[1.5], [2.5]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("x,y\n1,2\n3,\n", "line 3: state component 1 is missing"),
        ("0,1\n0.5,1.5\ninf,1.5\n", "line 3: state component 0 is infinite"),
        ("NaN,NaN\n1.5,2.5\n", "line 1: state component 0 is missing"),
        ("about 1.5,2.5\n1.5,2.5\n", "line 1: 'about 1.5'"),
        ("1.5,2.5\n3.5\n", "line 2: wrong column count"),
        ("0,1,2\n3,4,5\n", "line 1: this row may be a member"),
        ("1,2,3\n0.5,1.5,2.5\n", "line 1: this row may be a member"),
        ("time,x\n0,1\n", "line 1: has the time column"),
    ],
)
def test_a_wrong_ensemble_is_refused(write, content, message):
    with pytest.raises(InputError, match=message):
        read_ensemble(write(content))


def test_a_trajectory_is_not_an_ensemble(tmp_path):
    ARRAY.rename(member="time").to_netcdf(tmp_path / "run.nc")
    with pytest.raises(InputError, match="runs over time"):
        read_ensemble(tmp_path / "run.nc")


@pytest.mark.parametrize("dims", [("lat", "lon"), ("time", "latitude", "longitude"), ("y", "x")])
def test_one_field_is_not_an_ensemble(tmp_path, dims):
    field = MEMBERS.reshape((1,) * (len(dims) - 2) + MEMBERS.shape)
    xr.Dataset({"sst": (dims, field)}).to_netcdf(tmp_path / "field.nc")
    with pytest.raises(InputError, match="one field and not an ensemble"):
        read_ensemble(tmp_path / "field.nc")


def test_darts_members_are_found_beside_its_inflation(tmp_path):
    xr.Dataset(
        {
            "state_priorinf_mean": (("time", "location"), np.ones((1, 3))),
            "state": (("time", "member", "location"), MEMBERS[None]),
        },
        {"time": ("time", [41.7], {"units": "days", "calendar": "none"})},
    ).to_netcdf(tmp_path / "filter_input.nc")
    assert_array_equal(read_ensemble(tmp_path / "filter_input.nc"), MEMBERS)
