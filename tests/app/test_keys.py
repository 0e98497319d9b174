"""What the config's optional keys do, and a config that lacks them."""

import shutil

import numpy as np
import pytest
import torch
import xarray as xr
import yaml

import ensf_lr as da
from ensf_lr.app.commands.run import execute
from experiments.configs import job_of
from tests.app.support import FORMAT_1, FORMAT_1_RUN, TINY, metrics, run_here, series, succeed
from tests.support import close

RING = "experiment=sakov2008", "twin.cycles=6", "score.after=null", "figure=false"
EXACT = *TINY, "filter=etkf", "filter.rotate=false", "inflation.factor=1", "observation.std=0.5"
EXACT += "dtype=float64", "keep_members=true"


@pytest.mark.parametrize("redraw", [False, True])
def test_the_command_and_the_library_make_the_same_twin(here, redraw):
    twin = "twin.share=0.25", f"twin.redraw={redraw}", "twin.dynamics.forcing=9"
    run_here(here, *RING, *twin, "dtype=float64")
    start, observe = da.GaussianStart("e1", 0.001**0.5), da.ObservationModel(std=1.0)
    options = {"share": 0.25, "redraw": redraw, "dynamics": {"forcing": 9}, "start": start}
    options |= {"members": 2, "cycles": 6, "interval": 0.05, "observe_at_start": False}
    y, truth = da.TwinExperiment(da.Lorenz96(dt=0.05), observe, **options).simulate()
    stored = series(here / "out")
    close(torch.tensor(stored.truth.values), truth)
    values = stored["record_value" if redraw else "observations"].values
    close(torch.tensor(values).flatten(), y[~y.isnan()])


def test_a_share_of_a_grid_has_the_same_points_on_every_level():
    model = da.from_torch(step=lambda state: state, dim=40)
    model.grid = da.Grid.regular("t", {"level": [0, 1], "y": range(4), "x": range(5)})
    options = {"members": 2, "cycles": 3, "interval": 1, "start": da.GaussianStart()}
    twin = da.TwinExperiment(model, da.ObservationModel(std=1), share=0.3, redraw=True, **options)
    bottom, top = (~twin.simulate()[0].isnan()).view(3, 2, 20).unbind(1)
    assert torch.equal(bottom, top)
    assert bottom.sum(1).tolist() == [6] * 3


def test_the_smoother_bounds_and_adaptive_inflation_are_set_from_config(here):
    # The truth grows away from the bound, and a plain analysis follows it.
    options = "ensemble.start.mean=[1,1,5]", "ensemble.start.std=0.1", "twin.dynamics.beta=-5"
    options += "observation.std=0.1", "twin.cycles=3", "keep_members=true"
    options += "smoother.lag=2", "inflation.adaptive=true"
    scores = run_here(here, *TINY, *options, "bounds.z=[null,5.5]")
    stored = series(here / "out")
    assert scores["smoothed_rmse"] > 0
    assert stored.inflation_factor.max() > 1
    assert stored.analysis_members[..., 2].max() <= 5.5
    run_here(here, *TINY, *options, output="free")
    assert series(here / "free").analysis_members[..., 2].max() > 5.5


def test_a_config_written_for_the_first_release_runs_and_matches_its_result(here):
    shutil.copytree(FORMAT_1 / "finished", here / "out")
    old = yaml.safe_load((here / "out" / "config.yaml").read_text())
    own = {key: value for key, value in old.items() if key not in ("names", "digests")}
    (here / "own.yaml").write_text(yaml.safe_dump(own))
    succeed(here, "--config-dir", ".", "--config-name", "own", "hydra.run.dir=new")
    assert metrics(here / "new")["rmse"] == pytest.approx(metrics(here / "out")["rmse"])
    assert run_here(here, *FORMAT_1_RUN)["skipped"]


def test_open_mappings_take_entries_with_or_without_a_plus(here):
    entries = "bounds.state=[-99,99]", "+twin.dynamics.forcing=9", "localization.half_width.x=4"
    succeed(here, *RING, *entries, "hydra.run.dir=out")
    flipped = [entry[1:] if entry[0] == "+" else f"+{entry}" for entry in entries]
    assert "skipped" in succeed(here, *RING, *flipped, "hydra.run.dir=out").stdout
    assert metrics(here / "out")["config"]["localization"]["half_width"] == {"x": 4}


def kalman_mean(stored, covariance, std):
    """The last analysis by the Kalman filter's own formula, where every component is observed."""
    mean = stored.forecast_mean[-1].values
    gain = covariance @ np.linalg.inv(covariance + std**2 * np.eye(len(mean)))
    return mean + gain @ (stored.observations[-1].values - mean)


@pytest.mark.parametrize("suffix", ["npy", "nc"])
def test_static_members_and_a_larger_error_give_the_hybrid_gain(here, suffix):
    static = np.random.default_rng(0).normal(size=(30, 3)) @ [[2, 1, 0], [0, 1, 1], [0, 0, 3]]
    np.save(here / "past.npy", static)
    xr.DataArray(static, dims=("time", "x"), name="u").to_netcdf(here / "past.nc")
    keys = f"data.static=past.{suffix}", "hybrid.weight=0.3", "inflation.observation_error=2"
    run_here(here, *EXACT, *keys, *["data.member_dim=time"] * (suffix == "nc"))
    stored = series(here / "out")
    covariance = 0.7 * np.cov(stored.forecast_members[-1].values.T) + 0.3 * np.cov(static.T)
    np.testing.assert_allclose(stored.analysis_mean[-1], kalman_mean(stored, covariance, 1.0))


def test_additive_errors_and_relaxed_perturbations_are_set_from_config(here):
    run_here(here, *EXACT, "inflation.perturbations=1", output="relaxed")
    stored = series(here / "relaxed")
    np.testing.assert_allclose(stored.analysis_spread, stored.forecast_spread)
    np.save(here / "errors.npy", np.random.default_rng(0).normal(size=(50, 3)) * [0, 0, 1000])
    run_here(here, *EXACT, "inflation.additive=errors.npy")
    stored = series(here / "out")  # With so large an error, z is what was observed.
    np.testing.assert_allclose(stored.analysis_mean[:, 2], stored.observations[:, 2], atol=0.01)
    assert abs(stored.analysis_mean[:, 0] - stored.observations[:, 0].values).max() > 0.1


def test_the_keys_under_data_describe_the_grid_of_a_network(here):
    values = np.random.default_rng(0).normal(size=(12, 2, 3))
    axes = {"lat": [0.0, 1], "lon": [0.0, 1, 2]}
    fields = dict.fromkeys(("sst", "unused"), (("time", *axes), values))
    xr.Dataset(fields, axes).to_netcdf(here / "past.nc")
    xr.Dataset({"wet": (tuple(axes), [[1, 1, 0], [1, 1, 1]])}, axes).to_netcdf(here / "land.nc")
    model = "{_target_: ensf_lr.from_torch, step: {_target_: torch.nn.Identity}, dt: 0.05}"
    keys = "ensemble.start.mean=0", "data.static=past.nc"
    keys += "data.member_dim=time", "data.variables=[sst]", "data.grid=land.nc", "data.mask=wet"
    job = job_of(*EXACT, *keys)
    job.config["dynamics"] = yaml.safe_load(model) | {"grid": "past.nc"}
    job.cwd, job.folder = str(here), str(here / "out")
    assert {"dynamics.grid", "data.grid", "data.static"} <= set(execute(job)["digests"])
    missing = series(here / "out").analysis_mean[-1].isnull()
    assert missing.values.tolist() == [[False, False, True], [False] * 3]
