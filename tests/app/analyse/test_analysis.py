import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from eofs.examples import example_data_path
from matplotlib.image import imread
from scipy.interpolate import RegularGridInterpolator

import ensf_lr as da
from ensf_lr.app.commands.analyse import report
from ensf_lr.app.interruptions import JobFailed
from ensf_lr.errors import InputError
from tests.app.analyse.support import analyse, buoys, outcomes, sea


def analysed(folder, output="out"):
    return xr.load_dataset(folder / output / "analysis.nc", decode_times=False)


@pytest.mark.parametrize(("method", "share"), [("etkf", 1e-9), ("serial_ensf_lr", 0.01)])
def test_on_real_fields_the_mean_is_the_kalman_update(tmp_path, method, share):
    path = example_data_path("sst_ndjfm_anom.nc")
    sst = xr.load_dataset(path).sst
    fields, axes = sst.to_numpy(), [sst[dim].to_numpy().astype(float) for dim in sst.dims[1:]]
    rng = np.random.default_rng(0)
    points = rng.uniform([-15, 165], [15, 255], (25, 2))  # the open sea
    seen = RegularGridInterpolator(axes, fields.transpose(1, 2, 0))(points).T
    y = seen[-1] + 0.3 * rng.normal(size=len(points))
    table = pd.DataFrame({"lat": points[:, 0], "lon": points[:, 1] - 360, "sst": y})
    table.to_csv(tmp_path / "obs.csv", index=False)

    x, hx = fields[:40].reshape(40, -1), seen[:40]
    gain = (
        (x - x.mean(0)).T @ (hx - hx.mean(0)) / 39 @ np.linalg.inv(np.cov(hx.T) + 0.09 * np.eye(25))
    )
    expected = x.mean(0) + gain @ (y - hx.mean(0))

    options = f"data.ensemble={path}", "data.member_dim=time", "ensemble.size=40"
    analyse(tmp_path, *options, f"filter={method}")
    found = analysed(tmp_path).sst.to_numpy().reshape(40, -1)
    assert np.array_equal(np.isnan(found[0]), np.isnan(expected))
    assert np.nanmax(np.abs(found.mean(0) - expected) / found.std(0)) < share
    np.testing.assert_allclose(outcomes(tmp_path).prior_spread, hx.std(0, ddof=1))


def test_the_command_is_the_python_call_and_accounts_for_every_row(files):
    buoys(station="=1+1", sst=[27, 7, 17, 17, 17, np.nan, 17]).to_csv(
        files / "obs.csv", index=False
    )
    half_width = "localization.half_width={horizontal: 2000, depth: 30}"
    metrics = analyse(files, half_width, "inflation.factor=1.1", "figure=true")

    grid = da.Grid(sea())
    observe = grid.observe("sst", lat=[-15, 12], lon=[-165, 205], std=0.3)
    localization = da.Localization(grid.coordinates, {"horizontal": 2000, "depth": 30})
    method = da.Inflated(da.SerialEnSFLR(localization=localization), 1.1)
    expected = grid.unpack(method(grid.pack(sea()), torch.tensor([27.0, 7.0]), observe))
    xr.testing.assert_allclose(analysed(files), expected)

    table = outcomes(files)
    assert ", ".join(table.status) == "used, used, withheld, masked, off grid, missing, no position"
    assert set(table.station) == {"'=1+1"} and table.prior_mean[3:].isna().all()
    after = expected.sst.interp(lat=18, lon=195).mean().item()
    assert table.posterior_mean[2] == pytest.approx(after)
    assert metrics["withheld"]["posterior_rmse"] == pytest.approx(abs(after - 17))
    text = report(metrics, "out")
    assert "2 of 7" in text and "4 (1 missing, 1 off grid, 1 masked, 1 no position)" in text
    assert f"{abs(after - 17):.4g} after" in text
    red, _, blue, _ = imread(files / "out" / "maps.png").T
    assert (np.abs(red - blue) > 0.1).mean() > 0.2


@pytest.mark.parametrize(
    "method", ["letkf", "enkf", "enkf_two_step", "ensf", "ensf_lr", "particle"]
)
def test_every_filter_moves_towards_the_observations(files, method):
    shorter = ["filter.steps=50"] if "ensf" in method else []
    errors = analyse(files, f"filter={method}", *shorter)["assimilated"]
    assert errors["posterior_rmse"] < 0.8 * errors["prior_rmse"]


def test_an_operator_bounds_and_the_screening_of_outliers(files):
    (sea()[["sst"]] - 16).map(np.exp).to_netcdf(files / "prior.nc")
    buoys(sst=[-0.2, 40, 0, 0, 0, 0, 0]).to_csv(files / "obs.csv", index=False)
    options = (
        "observation.operator._target_=ensf_lr.Arctan",
        "observation.std=0.1",
        "reject_beyond=8",
    )
    analyse(files, *options)
    assert analysed(files).sst.min() < 0
    analyse(files, *options, "bounds.sst=[0,null]", "overwrite=true")
    assert analysed(files).sst.min() > 0
    table = outcomes(files)
    assert table.status[1] == "rejected"
    seen = np.arctan(analysed(files).sst.interp(lat=-15, lon=195))
    assert table.posterior_mean[0] == pytest.approx(seen.mean().item())


@pytest.mark.parametrize(("exponent", "failure"), [(0.5, InputError), (1e9, JobFailed)])
def test_an_operator_that_fails_leaves_no_output(files, exponent, failure):
    (sea()[["sst"]] - 30).to_netcdf(files / "prior.nc")
    with pytest.raises(failure, match="^(?!.*cycle).*Power"):
        analyse(files, f"observation.operator={{_target_: ensf_lr.Power, exponent: {exponent}}}")
    assert not list((files / "out").glob("[!.]*"))


def test_a_table_of_many_days_and_variables(files):
    days = ["2020-01-01 12:00"] * 2 + ["2020-01-02 00:00"] * 5
    buoys(time=days, temp=16.0, depth=20).to_csv(files / "obs.csv", index=False)
    with pytest.warns(UserWarning, match="has 2 times"):
        analyse(files, output="all")
    metrics = analyse(files, "data.time=2020-01-01", "observation.std={sst: 0.1, temp: 100}")
    assert list(outcomes(files).variable) == ["sst", "temp"] * 2
    sst, temp = (metrics["variables"][name]["assimilated"] for name in ("sst", "temp"))
    assert sst["posterior_spread"] < 0.1 < temp["posterior_spread"]


def test_many_observations_without_localization_get_a_warning(files):
    table = pd.DataFrame({"lat": np.linspace(-20, 20, 17), "lon": 200, "sst": 16})
    table.to_csv(files / "obs.csv", index=False)
    with pytest.warns(UserWarning, match="8 members are far fewer than 17 observations"):
        analyse(files)


@pytest.mark.parametrize(
    ("table", "override", "message"),
    [
        (buoys(lat=70), "tag=a", r"no point is on the grid \(.*6 off grid\); it covers lat -20 to"),
        (buoys().rename(columns={"sst": "salt"}), "tag=a", "unknown variable 'salt'"),
        (buoys().rename(columns={"sst": "temp"}), "tag=a", "temp needs depth"),
        (buoys().rename(columns={"sst": "value"}), "tag=a", "which of sst, temp"),
        (buoys(), "data.variables=[salt]", "unknown variable 'salt'"),
        (buoys(), "data.types.sst=salt", "unknown variable 'salt'"),
        (buoys(), "bounds.salt=[0,1]", "salt"),
        (buoys(), "observation.std=null", "no std for 3 observations.*observation.std"),
        (buoys(), "observation.indices=[1]", "observation.indices does not apply"),
        (buoys(), "localization.half_width={height: 3}", "height"),
        (buoys(), "data.max_quality=1", "needs a column qc"),
        (buoys(), "data.time=3", "has no times"),
        (buoys(), "data.ensemble=a*.grib", "no file matches"),
        (buoys(), "data.ensemble=null", "needs data.ensemble"),
        (buoys(), "data.member_dim=run", "member_dim is 'run'"),
        (buoys(), "ensemble.size=9", "has 8 members"),
    ],
)
def test_a_mistake_is_named_and_nothing_is_written(files, table, override, message):
    table.to_csv(files / "obs.csv", index=False)
    with pytest.raises(InputError, match=message):
        analyse(files, override)
    assert not list((files / "out").glob("[!.]*"))
