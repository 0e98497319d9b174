"""Cycled runs from located tables and from DART's files."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

from ensf_lr import read_located, write_obs_seq
from ensf_lr.app.interruptions import Interrupted, JobFailed
from tests.app.support import run_here, series

DIM, MEMBERS = 12, 20
DART = "experiment=dart_l96", "data.observations=obs_seq.out", "data.ensemble=filter_input.nc"
DART = (*DART, "figure=false")
PLAIN = "filter=etkf", "localization.half_width=null", "inflation.factor=1"
GRIDDED_MODEL = """
import numpy as np
import ensf_lr as da


class Sea(da.DiscreteModel):
    def __init__(self):
        super().__init__(dt=1.0, dim=6)
        self.grid = da.Grid.regular("sst", {"lat": [0.0, 10.0], "lon": [170.0, 180.0, 190.0]})

    def step(self, t, state):
        return state
"""
TWO_FIELDS = """
import numpy as np
import torch
import xarray as xr
import ensf_lr as da


class Sea(da.DiscreteModel):
    def __init__(self):
        super().__init__(dt=1.0, dim=12)
        field = ("lat", "lon"), np.zeros((2, 3)), {"units": "m/s"}
        coords = {"lat": [0.0, 10.0], "lon": [170.0, 180.0, 190.0]}
        self.grid = da.Grid(xr.Dataset({"u": field, "v": field}, coords), False)

    def step(self, t, state):
        return state


class Speed(torch.nn.Module):
    def forward(self, x):
        return x.norm(dim=-1)
"""


def an_hour_on(x):
    def slope(x):
        return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + 8

    k1 = slope(x)
    k2 = slope(x + 0.025 * k1)
    k3 = slope(x + 0.025 * k2)
    return x + 0.05 / 6 * (k1 + 2 * k2 + 2 * k3 + slope(x + 0.05 * k3))


def on_circle(state, places):
    return np.interp(places, np.arange(DIM) / DIM, state, period=1)


def kalman(predicted, y, std):
    """The posterior mean and spread of a linear H, from `(members, p)` predictions."""
    mean, covariance = predicted.mean(0), np.atleast_2d(np.cov(predicted.T))
    gain = covariance @ np.linalg.inv(covariance + np.diag(np.square(std)))
    return mean + gain @ (y - mean), np.diag(covariance - gain @ covariance) ** 0.5


@pytest.fixture
def dart(here):
    """A stock of 30 members, and six hours of observations whose places and number change."""
    random = np.random.default_rng(0)
    truth = 8 + random.normal(size=DIM)
    for _ in range(100):
        truth = an_hour_on(truth)
    members = truth + 0.5 * random.normal(size=(30, DIM))
    state = ("time", "member", "location"), members[None]
    xr.Dataset({"state": state}, {"time": [41.7]}).to_netcdf(here / "filter_input.nc")
    hours = []
    for hour in range(1, 7):
        truth, x = an_hour_on(truth), np.append(random.random(4 + hour), 0.99)
        exact = on_circle(truth, x)
        columns = {"x": x, "truth": exact, "value": exact + 0.5 * random.normal(size=len(x))}
        hours.append(pd.DataFrame({"time": pd.Timedelta(hours=hour), "std": 0.5, **columns}))
    table = pd.concat(hours, ignore_index=True).assign(variable="RAW_STATE_VARIABLE", QC=0.0)
    write_obs_seq(here / "obs_seq.out", table)
    return table, members[:MEMBERS]


def test_a_dart_run_is_repeated_from_its_files(here, dart):
    table, members = dart
    scores = run_here(here, *DART, *PLAIN)
    final = read_located(here / "out/obs_seq.final")
    assert_array_equal(final[["x", "value", "truth"]], table[["x", "value", "truth"]])
    assert (final["DART quality control"] == 0).all()
    first = final[final.time == final.time[0]]
    predicted = np.array([on_circle(member, first.x) for member in an_hour_on(members)])
    expected = predicted.mean(0), predicted.std(0, ddof=1)
    expected += kalman(predicted, first.value, first["std"])
    names = [f"{a} ensemble {b}" for a in ("prior", "posterior") for b in ("mean", "spread")]
    assert_allclose(first[names].T, expected, rtol=1e-9)
    errors = (final["posterior ensemble mean"] - final.truth)[final.time > final.time[0]]
    assert scores["truth"]["posterior_rmse"] == pytest.approx((errors**2).mean() ** 0.5)
    assert scores["rmse"] < 0.5


def test_what_is_not_assimilated_is_counted_and_marked(here, dart):
    table, members = dart
    table.loc[0, "QC"], table.loc[1, "value"], table.loc[2, "value"] = 4, np.nan, 500
    table.loc[3, "variable"] = "RAW_TRACER_CONCENTRATION"
    table.loc[4, ["variable", "index", "value"]] = "IDENTITY", 7, an_hour_on(members)[:, 7].mean()
    write_obs_seq(here / "obs_seq.out", table)
    with pytest.raises(JobFailed, match="RAW_TRACER_CONCENTRATION.*data.types"):
        run_here(here, *DART, output="untyped")
    scores = run_here(here, *DART, "+data.types={RAW_STATE_VARIABLE: state}", "reject_beyond=9")
    final = read_located(here / "out/obs_seq.final")
    assert final["DART quality control"][:6].tolist() == [6, 6, 7, 5, 0, 0]
    assert final["prior ensemble mean"][4] == pytest.approx(table.value[4])
    statuses = pd.read_csv(here / "out/observations.csv").status
    assert statuses[:4].tolist() == ["bad quality", "missing", "rejected", "type not used"]
    assert {key: n for key, n in scores["observations"].items() if n} == dict(
        statuses.value_counts()
    )


@pytest.mark.parametrize("has_values", [True, False])
def test_a_resumed_run_writes_the_same_sequence(here, dart, monkeypatch, has_values):
    if not has_values:
        write_obs_seq(here / "obs_seq.out", dart[0][["time", "x", "std"]])
    keys = *DART, "filter=enkf", "filter._target_=mine.Troubled", "localization.half_width=null"
    run_here(here, *keys, output="whole")
    monkeypatch.setenv("TROUBLE", "SIGTERM")
    with pytest.raises(Interrupted):
        run_here(here, *keys)
    monkeypatch.delenv("TROUBLE")
    run_here(here, *keys)
    assert (here / "out/obs_seq.final").read_text() == (here / "whole/obs_seq.final").read_text()


def test_a_network_of_one_time_is_repeated_for_a_model_without_a_grid(here):
    network = {"variable": ["IDENTITY", "RAW_STATE_VARIABLE"], "index": [2, 0], "x": [0.6, 1 / 6]}
    write_obs_seq(here / "obs_seq.in", pd.DataFrame({**network, "std": [0.5, 2.0]}))
    keys = "experiment=sakov2012", "filter=etkf", "twin.interval=0.02", "score.after=null"
    run_here(here, *keys, "data.observations=obs_seq.in", "twin.cycles=80", "figure=false")
    final, truth = read_located(here / "out/obs_seq.final"), series(here / "out").truth.values
    expected = np.column_stack([truth[:, 2], truth[:, :2].mean(1)])
    assert_allclose(final.truth, expected.ravel(), atol=1e-4)
    noise = (final.value - final.truth).to_numpy().reshape(-1, 2)
    assert_allclose(noise.std(0), [0.5, 2], rtol=0.2)
    assert final.time.nunique() == 80


def test_a_gridded_model_is_cycled_from_fields_and_a_station_table(here):
    (here / "sea.py").write_text(GRIDDED_MODEL)
    fields = np.random.default_rng(0).normal(size=(9, 2, 3))
    coords = {"lat": [0.0, 10.0], "lon": [170.0, 180.0, 190.0]}
    prior = xr.DataArray(fields, coords, ("member", "lat", "lon"), "tos")
    prior.transpose("lon", "member", "lat").to_netcdf(here / "prior.nc")
    prior[:2].rename(member="time").assign_coords(time=[0, 1]).to_netcdf(here / "truth.nc")
    (here / "stations.csv").write_text(
        "date,name,lat,lon,sst,use\n2024-01-02,late,5,175,0.3,no\n"
        "2024-01-01,=A1,0,-175,1.5,yes\n2024-01-01,ashore,40,0,9,yes\n"
    )
    files = "data.observations=stations.csv", "data.ensemble=prior.nc", "data.truth=truth.nc"
    keys = "dynamics._target_=sea.Sea", "data.time_unit=1d", "observation.std=0.5", "figure=false"
    scores = run_here(here, "experiment=l63", "dtype=float64", *PLAIN, *files, *keys)
    rows = pd.read_csv(here / "out/observations.csv")
    assert rows.status.tolist() == ["withheld", "used", "off grid"]
    mean, spread = kalman(fields[:, 0, 1:].mean(1, keepdims=True), [1.5], [0.5])
    assert_allclose(rows.loc[1, ["posterior_mean", "posterior_spread"]].tolist(), [*mean, *spread])
    assert rows.prior_mean[0] == pytest.approx(rows.posterior_mean[0])
    assert scores["withheld"]["posterior_rmse"] == pytest.approx(abs(rows.prior_mean[0] - 0.3))
    assert_allclose(series(here / "out").truth, fields[:2])

    prior.assign_coords(lat=[10.0, 0.0]).to_netcdf(here / "prior.nc")
    with pytest.raises(JobFailed, match="prior.nc.*different grid"):
        run_here(here, "experiment=l63", *PLAIN, *files, *keys, output="flipped")


def test_a_table_along_a_ring_is_located_by_the_models_own_names(here, dart):
    (here / "obs.csv").write_text("time,x,state\n0,2.5,1.0\n0,11.5,2.0\n")
    run_here(here, *DART, *PLAIN, "data.observations=obs.csv", "data.time_unit=null")
    expected = dart[1][:, [[2, 3], [11, 0]]].mean((0, 2))
    assert_allclose(pd.read_csv(here / "out/observations.csv").prior_mean, expected)


def test_a_run_does_not_write_over_its_observations(here, dart):
    (here / "obs_seq.out").rename(here / "obs_seq.final")
    with pytest.raises(JobFailed, match="would write over data.observations"):
        run_here(here, *DART, "data.observations=obs_seq.final", output=".")


def cycled_sea(here, table, *keys, **options):
    """Two perfectly correlated fields that stand still. Returns observations.csv."""
    (here / "currents.py").write_text(TWO_FIELDS)
    offsets = np.linspace(-1, 1, 8) / np.linspace(-1, 1, 8).std(ddof=1)
    np.save(here / "prior.npy", offsets[:, None] + np.repeat([30.0, 40.0], 6))
    (here / "obs.csv").write_text(table)
    files = "data.observations=obs.csv", "data.ensemble=prior.npy", "dynamics._target_=currents.Sea"
    usual = "experiment=l63", "dtype=float64", "inflation.factor=1", "figure=false"
    run_here(here, *usual, *files, "filter=letkf", *keys, **options)
    return pd.read_csv(here / "out/observations.csv")


def test_a_cycled_run_converts_averages_and_localizes_each_type(here):
    table = "time,variable,lat,lon,value\n0,BUOY,0,170,3050\n0,BUOY,0,170,3150\n"
    table += "1,u,0,170,30\n1,v,0,170,40\n1,u,0,190,30\n2,u,0,170,30\n"
    types = "observation.types={BUOY: {reads: u, std: 1, half_width: 50, updates: [u], average: 9}}"
    rows = cycled_sea(here, table, types, "+data.units={BUOY: cm/s}", "data.time={before: 2}")
    assert rows.status.tolist() == ["used", "averaged", "used", "used", "used"]
    assert_allclose(rows.prior_mean[2:], [30.5, 40, 30])
    with pytest.raises(JobFailed, match="observation.types.*ETKF takes no localization"):
        cycled_sea(here, table, types, "filter=etkf", output="global")


def test_a_cycled_run_builds_a_types_operator(here):
    types = "observation.types={SPEED: {reads: [u, v], operator: {_target_: %s}}}"
    table, keys = "time,variable,lat,lon,value\n0,u,0,170,30\n1,SPEED,5,175,50\n", "filter=etkf"
    with pytest.raises(JobFailed, match=r"SPEED must map \(..., points, variables\)"):
        cycled_sea(here, table, keys, types % "ensf_lr.Arctan")
    rows = cycled_sea(here, table, keys, types % "currents.Speed")
    assert rows.prior_mean[1] == pytest.approx(50, abs=1e-3)


def test_members_in_another_unit_are_converted_and_a_wrong_one_is_named(here):
    field = ("member", "lat", "lon"), np.arange(2990.0, 3011, 10)[:, None, None] + np.zeros((2, 3))
    coords = {"lat": [0.0, 10.0], "lon": [170.0, 180.0, 190.0]}
    xr.Dataset(dict.fromkeys("uv", (*field, {"units": "cm/s"})), coords).to_netcdf(here / "cm.nc")
    table = "time,lat,lon,u\n0,0,170,3000\n1,0,170,3000\n"
    with pytest.warns(UserWarning, match="100 times too small.*data.units"):
        rows = cycled_sea(here, table, "data.ensemble=cm.nc")
    assert rows.prior_mean[0] == pytest.approx(30)


@pytest.mark.parametrize("key", ["observation.average=50", "observation.types={A: {std: 1}}"])
def test_keys_for_located_rows_are_refused_without_such_rows(here, key):
    with pytest.raises(JobFailed, match=f"{key.split('=')[0]} needs data.observations"):
        run_here(here, "experiment=l63", key)
