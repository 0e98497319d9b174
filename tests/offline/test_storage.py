import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ensf_lr as da
from tests.app.analyse.support import buoys, sea
from tests.app.support import contents
from tests.offline.test_analyse import PACKED, flat, one

QUIET = {"figure": False}


def test_least_significant_digit_does_not_round_the_analysis(tmp_path):
    flat(20.2, 0.1).to_netcdf(tmp_path / "prior.nc")
    with netCDF4.Dataset(tmp_path / "prior.nc", "a") as file:
        file["sst"].least_significant_digit = np.int16(0)
    for members in (None, 7):
        options = {"std": 0.1, "members": members, "output": tmp_path / str(members), **QUIET}
        found = da.analyse(tmp_path / "prior.nc", one(20.4), **options).fields.sst
        expected = da.analyse(flat(20.2, 0.1), one(20.4), std=0.1, members=members).fields.sst
        np.testing.assert_array_equal(found, expected)


def test_half_precision_and_a_coordinate_of_characters(tmp_path):
    prior = flat(20, 1).astype("f2").assign_coords(member=np.array(list("abcdefgh"), "S1"))
    da.analyse(prior, one(21), std=1, output=tmp_path / "first", **QUIET)
    again = da.analyse(tmp_path / "first" / "analysis.nc", one(22), std=1).fields
    assert again.member.equals(prior.member) and again.sst.mean() == pytest.approx(21, abs=0.01)


def test_fewer_members_keep_chunks_checksums_and_types(tmp_path):
    storage = {"chunksizes": (2, 5, 3), "fletcher32": True, "zlib": True, "complevel": 2}
    flat(20, 1).to_netcdf(tmp_path / "prior.nc", encoding={"sst": storage})
    with netCDF4.Dataset(tmp_path / "prior.nc", "a") as file:
        kind = file.createEnumType("u1", "surface", {"sea": 0, "ice": 1})
        file.createVariable("cover", kind, ("member",), fill_value=0)[:] = np.arange(8) % 2
        file.createVariable("label", str, ("member",))[:] = np.array(list("abcdefgh"), object)
        file.createGroup("run").createVariable("cover", kind, ("lat",), fill_value=0)[:] = [1] * 5
    da.analyse(tmp_path / "prior.nc", one(21), std=1, members=5, output=tmp_path / "out", **QUIET)
    with netCDF4.Dataset(tmp_path / "out" / "analysis.nc") as file:
        sst, filters = file["sst"], file["sst"].filters()
        assert sst.shape == (5, 5, 5) and sst.chunking() == [2, 5, 3]
        assert filters["fletcher32"] and filters["zlib"] and filters["complevel"] == 2
        assert (
            file["cover"].datatype.enum_dict
            == file["run/cover"].datatype.enum_dict
            == {"sea": 0, "ice": 1}
        )
        assert list(file["cover"][:].data) == [0, 1, 0, 1, 0] and list(file["label"][:]) == list(
            "abcde"
        )


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
@pytest.mark.parametrize(("version", "members"), [(2, 5), (3, None), (3, 5)])
def test_a_zarr_store_gives_a_zarr_store(tmp_path, version, members):
    zarr = pytest.importorskip("zarr")
    if not hasattr(zarr, "create_array"):
        pytest.skip("needs zarr 3")
    encoding = {"sst": PACKED | {"chunks": (2, 3, 4)}}
    sea().to_zarr(tmp_path / "prior.zarr", zarr_format=version, encoding=encoding)
    sea().to_netcdf(tmp_path / "prior.nc", encoding={"sst": PACKED})
    before, options = contents(tmp_path / "prior.zarr"), {"std": 0.3, "members": members, **QUIET}
    for _ in range(2):
        da.analyse(
            tmp_path / "prior.zarr", buoys(), output=tmp_path / "out", overwrite=True, **options
        )
    found = xr.open_dataset(tmp_path / "out" / "analysis.zarr", engine="zarr")
    xr.testing.assert_identical(found, da.analyse(tmp_path / "prior.nc", buoys(), **options).fields)
    assert found.sst.encoding["chunks"] == (2, 3, 4) and contents(tmp_path / "prior.zarr") == before
    with pytest.raises(da.InputError, match="within the input"):
        da.analyse(
            tmp_path / "prior.zarr", buoys(), output=tmp_path / "prior.zarr" / "x", **options
        )


def test_a_grib_ensemble_on_several_kinds_of_level_gives_netcdf(tmp_path):
    eccodes = pytest.importorskip("eccodes")
    pytest.importorskip("cfgrib")
    fields = [("t", "isobaricInhPa", 850, 280), ("t", "isobaricInhPa", 500, 250)]
    fields += [("2t", "heightAboveGround", 2, 290), ("10u", "heightAboveGround", 10, -5)]
    with (tmp_path / "prior.grib2").open("wb") as file:
        for number, step in enumerate([-1, 0, 1]):
            for name, kind, level, mean in fields:
                message = eccodes.codes_grib_new_from_samples("regular_ll_pl_grib2")
                keys = {"productDefinitionTemplateNumber": 1, "number": number}
                eccodes.codes_set_key_vals(
                    message, keys | {"typeOfLevel": kind, "level": level, "shortName": name}
                )
                size = eccodes.codes_get(message, "numberOfPoints")
                eccodes.codes_set_values(message, np.full(size, float(mean + step)))
                eccodes.codes_write(message, file)
                eccodes.codes_release(message)
    table = pd.DataFrame({"lat": [30], "lon": 10, "pressure (hPa)": 850, "t": 282})
    da.analyse(tmp_path / "prior.grib2", table, std=1, output=tmp_path / "out", **QUIET)
    assert {path.name for path in tmp_path.iterdir()} == {"prior.grib2", "out"}
    found = xr.load_dataset(tmp_path / "out" / "analysis.nc", decode_timedelta=False)
    assert set(found.data_vars) == {"t", "t2m", "u10"}
    means = [*found.t.mean(["number", "latitude", "longitude"]), found.t2m.mean(), found.u10.mean()]
    np.testing.assert_allclose(means, [281, 251, 291, -4], atol=1e-2)
