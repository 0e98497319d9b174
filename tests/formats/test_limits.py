import zipfile

import netCDF4
import pytest
from numpy.lib import format as npy

from ensf_lr.errors import InputError
from ensf_lr.formats import limits, read_ensemble, read_observations


@pytest.mark.parametrize("limit", ["MAX_TEXT_BYTES", "MAX_TEXT_LINES", "MAX_VALUES"])
def test_a_text_table_over_a_limit_is_refused(write, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 3)
    with pytest.raises(InputError, match="over the limit of 3"):
        read_observations(write("time,x\n0,1\n1,2\n2,3\n"))


def test_a_long_table_is_limited_by_its_dense_size(write):
    path = write("time,index,value\n" + "".join(f"{row},{row},1\n" for row in range(10_001)))
    with pytest.raises(InputError, match="10,001 x 10,001 values, over the limit"):
        read_observations(path)


def test_a_declared_array_shape_is_refused_before_loading(tmp_path):
    with zipfile.ZipFile(tmp_path / "big.npz", "w") as archive, archive.open("x.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)}
        npy.write_array_header_1_0(file, header)
    with pytest.raises(InputError, match="over the limit"):
        read_ensemble(tmp_path / "big.npz")


@pytest.mark.parametrize(("times", "columns"), [(10**6, 10**6), (10**10, 1)])
def test_a_declared_netcdf_shape_is_refused_before_loading(tmp_path, times, columns):
    with netCDF4.Dataset(tmp_path / "big.nc", "w") as file:
        file.createDimension("time", times)
        file.createDimension("x", columns)
        file.createVariable("time", "f8", "time", zlib=True)
        file.createVariable("y", "f8", ("time", "x"), zlib=True)
    with pytest.raises(InputError, match="over the limit"):
        read_observations(tmp_path / "big.nc")
