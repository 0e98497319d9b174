import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ensf_lr as da
from ensf_lr.errors import InputError
from tests.app.analyse.support import analyse, sea

SEQUENCE = "data.observations=obs_seq.out"
TYPES = "data.types={SATELLITE_SST: sst, ARGO_TEMPERATURE: temp}"


def final(folder):
    return da.read_located(folder / "out" / "obs_seq.final")


def test_a_sequence_comes_back_with_darts_copies_and_codes(files):
    rows = [
        ("SATELLITE_SST", 0, 200, 0, -1, 17, 3, np.nan),
        ("ARGO_TEMPERATURE", 0, 200, 14, 3, 16, 0, np.nan),
        ("IDENTITY", 0, 0, 0, -2, 17, 0, 15),
        ("IDENTITY", 0, 0, 0, -2, 17, 0, 7),
        ("SATELLITE_SST", 50, 200, 0, -1, 17, 0, np.nan),
        ("AIRCRAFT_U_WIND", 0, 200, 25000, 2, 17, 0, np.nan),
        ("SATELLITE_SST", 0, 200, 0, -1, 17, 4, np.nan),
        ("SATELLITE_SST", 0, 200, 0, -1, 99, 0, np.nan),
    ]
    names = "variable", "lat", "lon", "vertical", "vertical_kind", "value", "Data QC", "index"
    table = pd.DataFrame(rows, columns=names).assign(std=0.5, truth=16.5)
    da.write_obs_seq(files / "obs_seq.out", table.assign(**{"prior ensemble member 1": 0.0}))
    metrics = analyse(files, SEQUENCE, TYPES, "reject_beyond=5")
    found, prior = final(files), sea()
    assert list(found["DART quality control"]) == [0, 0, 0, 4, 4, 5, 6, 7]
    assert list(found["Data QC"]) == list(table["Data QC"]) and (found["truth"] == 16.5).all()
    assert "prior ensemble member 1" not in found
    seen = [prior.sst[2, 4], prior.temp.interp(depth=14)[:, 2, 4], prior.sst[2, 3]]
    np.testing.assert_allclose(found["prior ensemble mean"][:3], np.mean(seen, axis=1))
    np.testing.assert_allclose(found["prior ensemble spread"][:3], np.std(seen, axis=1, ddof=1))
    errors = found["posterior ensemble mean"].dropna() - 16.5
    assert len(errors) == 4
    assert metrics["truth"]["posterior_rmse"] == pytest.approx(np.sqrt(np.mean(errors**2)))
    assert (
        analyse(files, SEQUENCE, TYPES, "data.max_quality=4", output="lax")["observations"]["used"]
        == 5
    )
    with pytest.raises(InputError, match="unknown variable 'SATELLITE_SST'.*data.types"):
        analyse(files, SEQUENCE)


@pytest.mark.parametrize(
    ("axis", "values", "units", "kind", "vertical"),
    [
        ("lev", [1000.0, 500], "hPa", 2, 90000),
        ("height", [0.0, 5], "km", 3, 1000),
        ("z", [-10.0, -60], "m", 3, 20),
        ("level", [0, 1], "", 1, 1.2),
        ("depth", [0.0, 50], "m", 2, None),
        ("lev", [1000.0, 500], "hPa", 1, None),
        ("lev", [1000.0, 500], "hPa", -1, None),
        ("level", [1000, 500], "", 2, None),
        ("level", [1000, 500], "", 1, None),
    ],
)
def test_a_vertical_coordinate_is_converted_or_refused(files, axis, values, units, kind, vertical):
    prior = sea()[["temp"]].rename(depth=axis) if axis != "depth" else sea()[["temp"]]
    prior.assign_coords({axis: (axis, values, {"units": units})}).to_netcdf(files / "prior.nc")
    row = {"lat": 0, "lon": 200, "vertical": vertical or 1, "vertical_kind": kind}
    table = pd.DataFrame([row | {"variable": "TEMP", "value": 15, "std": 1}])
    da.write_obs_seq(files / "obs_seq.out", table)
    if vertical is None:
        with pytest.raises(InputError, match="TEMP is placed in the vertical by .* does not have"):
            analyse(files, SEQUENCE)
    else:
        analyse(files, SEQUENCE)
        expected = prior.temp[:, :, 2, 4].to_numpy().mean(0) @ [0.8, 0.2]
        assert final(files)["prior ensemble mean"][0] == pytest.approx(expected)


def test_darts_own_ensemble_file_is_a_ring(tmp_path):
    state = np.random.default_rng(0).normal(size=(1, 6, 4))
    variables = {
        "MemberMetadata": ("member", np.array([b"ensemble member"] * 6)),
        "state": (("time", "member", "location"), state),
        "state_priorinf_mean": (("time", "location"), np.ones((1, 4))),
    }
    time = "time", [41.7], {"units": "days", "calendar": "none"}
    prior = xr.Dataset(variables, {"location": np.arange(4) / 4, "time": time})
    prior.to_netcdf(tmp_path / "prior.nc", format="NETCDF3_CLASSIC", unlimited_dims=["time"])
    da.write_obs_seq(tmp_path / "obs_seq.out", pd.DataFrame({"x": [0.875], "value": 1, "std": 1}))
    analyse(tmp_path, SEQUENCE, "ensemble.size=5", "localization.half_width=0.1")
    assert final(tmp_path)["prior ensemble mean"][0] == pytest.approx(state[0, :5, [3, 0]].mean())
    analysis = xr.load_dataset(tmp_path / "out" / "analysis.nc", decode_times=False)
    changed = (analysis.state != state[:, :5]).all(["time", "member"])
    assert list(changed) == [True, False, False, True]
    xr.testing.assert_identical(
        analysis.drop_vars("state"), prior.drop_vars("state").head(member=5)
    )
