import numpy as np
import pandas as pd
import pytest
import xarray as xr

from ensf_lr.app.interruptions import JobFailed
from tests.app.support import TINY, run_here, series

TWO = (*TINY, "observation.indices=[2,0]", "dtype=float64")


def test_a_twins_files_give_the_twins_result_in_every_layout(here):
    expected = run_here(here, *TWO, output="twin")
    twin = series(here / "twin")
    wide = twin.observations.to_pandas().set_axis(["z", "x"], axis=1)
    wide.to_csv(here / "wide.csv")
    long = wide.set_axis([2, 0], axis=1).reset_index().melt("time", var_name="index")
    long.sample(frac=1, random_state=0).to_csv(here / "long.csv", index=False)
    twin.truth.to_pandas().add_prefix("x").to_csv(here / "truth.csv")
    for name, truth in [
        ("wide.csv", "truth.csv"),
        ("long.csv", "truth.csv"),
        ("twin/result.nc",) * 2,
    ]:
        files = f"data.observations={name}", f"data.truth={truth}", "data.start_time=0"
        scores = run_here(here, *TWO, *files, output=name[:4] + "_out")
        assert scores["rmse"] == pytest.approx(expected["rmse"], rel=1e-9)


def test_dates_gaps_own_members_and_changing_errors_without_a_truth(here):
    (here / "obs.csv").write_text(
        "time,index,value,std\n"
        "2024-01-01,1,0.5,0.1\n2024-01-01 05:00,0,0.7,\n2024-01-02,1,900,0.3\n"
    )
    members = np.random.default_rng(0).normal(size=(7, 3))
    np.save(here / "members.npy", members)
    files = "data.observations=obs.csv", "data.ensemble=members.npy", "data.time_unit=10d"
    scores = run_here(
        here, "experiment=l63", "filter=etkf", "figure=false", *files, "reject_beyond=5"
    )
    stored = series(here / "out")
    assert (scores["rmse"], scores["rejected"]) == (None, 1)
    np.testing.assert_allclose(stored.time, [0, 5 / 240, 0.1])
    np.testing.assert_allclose(stored.forecast_mean[0], members.mean(0), rtol=1e-5)
    np.testing.assert_allclose(stored.observation_std[:, 1], [0.1, 0.1, 0.3], rtol=1e-6)
    assert stored.attrs["time_origin"].startswith("2024-01-01")


@pytest.mark.parametrize(
    ("key", "table", "message"),
    [
        ("observations", {"time": [0, 1], "a": [1, 2]}, "has 1 columns of values, but .* give 2"),
        ("observations", {"time": [0], "index": [3], "value": [1]}, "the state has 3 components"),
        ("truth", {"time": [0, 1], "a": [1, 2]}, "has 1 state components, but the model has 3"),
        ("truth", {"time": [7], "a": [1], "b": [1], "c": [1]}, "no time in common"),
        ("ensemble", {"a": [1, 2], "b": [3, 4]}, "has 2 columns, but the model has 3"),
    ],
)
def test_a_file_that_does_not_fit_is_named(here, key, table, message):
    (here / "good.csv").write_text("time,a,b\n0,1,2\n1,2,3\n")
    pd.DataFrame(table).to_csv(here / "bad.csv", index=False)
    with pytest.raises(JobFailed, match=f"bad.csv.*{message}"):
        run_here(here, *TWO, "data.observations=good.csv", f"data.{key}=bad.csv")


def start_from(here, members, table, *overrides, output="out"):
    """The ETKF's first forecast and analysis mean, for Lorenz-63."""
    (here / "obs.csv").write_text(table)
    files = "data.observations=obs.csv", f"data.ensemble={members}"
    keys = "experiment=l63", "filter=etkf", "dtype=float64", "observation.std=1", "figure=false"
    run_here(here, *keys, *files, *overrides, output=output)
    stored = series(here / output)
    return stored.forecast_mean[0].to_numpy(), stored.analysis_mean[0].to_numpy()


@pytest.fixture
def unit_members(here):
    """Six members with mean 0 and covariance I."""
    np.save(here / "unit.npy", 2.5**0.5 * np.vstack([np.eye(3), -np.eye(3)]))
    return "unit.npy"


@pytest.mark.parametrize(
    ("header", "expected"),
    [
        ("Z (m),X", [2, 0, 1]),
        ("x2,x0", [2, 0, 1]),
        ("x_3,x_1", [2, 0, 1]),
        ("x,z", [1, 0, 2]),
        ("z,wind", [1, 0, 2]),
        ("sensor2,sensor1", [1, 0, 2]),
    ],
)
def test_columns_are_matched_by_name_or_else_by_position(here, unit_members, header, expected):
    table = f"time,{header},sky\n0,2,4,clear\n"
    _, analysis = start_from(here, unit_members, table, "observation.indices=[0,2]")
    np.testing.assert_allclose(analysis, expected, atol=1e-9)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        (["observation.indices=[0]"], [1, 0, 0]),
        (["observation.indices=[2]"], [1, 0, 0]),
        (["observation.indices=[2,0]", "observation.std=[1,2]"], [0.5, 0, 0]),
        (
            [
                "observation.indices=[0,1]",
                "observation.operator._target_=ensf_lr.Linear",
                "+observation.operator.matrix=[[1,1]]",
            ],
            [0.6, 0.6, 0],
        ),
    ],
)
def test_two_rows_observe_one_component_twice(here, unit_members, keys, expected):
    _, analysis = start_from(here, unit_members, "time,index,value\n0,0,1\n0,0,2\n", *keys)
    np.testing.assert_allclose(analysis, expected, atol=1e-9)


def test_the_ensemble_and_the_truth_are_matched_by_name(here):
    (here / "members.csv").write_text("z,x,y\n30,1,2\n32,3,4\n99,99,99\n")
    (here / "truth.csv").write_text("time,y,z,x\n0,2,3,1\n")
    keys = "observation.indices=[0]", "data.truth=truth.csv", "ensemble.size=2"
    forecast, _ = start_from(here, "members.csv", "time,x\n0,1\n", *keys)
    assert forecast.tolist() == [2, 3, 31]
    assert series(here / "out").truth.values.tolist() == [[1, 2, 3]]
    with pytest.raises(JobFailed, match="ensemble.size is 4, but members.csv has 3"):
        start_from(here, "members.csv", "time,x\n0,1\n", *keys, "ensemble.size=4", output="more")


@pytest.mark.parametrize(
    ("observations", "variable", "seen"),
    [
        ("obs.csv", "prior", 1),
        ("obs.nc", "prior", 7),
        ("two.nc", "{observations: v, ensemble: prior}", 9),
    ],
)
def test_each_file_has_its_own_variable(here, observations, variable, seen):
    members = np.arange(6.0).reshape(2, 3)
    both = {"noise": (("member", "state"), -members), "prior": (("member", "state"), members)}
    xr.Dataset(both).to_netcdf(here / "start.nc")
    measured = xr.Dataset({"u": ("time", [7.0]), "v": ("time", [9.0])}, {"time": [0]})
    measured.to_netcdf(here / "two.nc")
    measured[["u"]].to_netcdf(here / "obs.nc")
    keys = f"data.observations={observations}", f"++data.variable={variable}"
    forecast, _ = start_from(here, "start.nc", "time,x\n0,1\n", "observation.indices=[0]", *keys)
    assert (forecast.tolist(), series(here / "out").observations.item()) == ([1.5, 2.5, 3.5], seen)
