import json

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr

import ensf_lr as da
from ensf_lr.app.config import CONF
from ensf_lr.offline.methods import FILTERS
from tests.app.analyse import support
from tests.app.analyse.support import buoys, sea, write_members
from tests.simulated_device import simulated_device

PACKED = {"dtype": "i2", "scale_factor": 0.001, "add_offset": 15.0, "_FillValue": -32768}


def flat(mean, spread, **attrs):
    """All cells are perfectly correlated, so one observation has a known effect on each."""
    steps = np.linspace(-1, 1, 8)
    values = (mean + spread * steps / steps.std(ddof=1))[:, None, None] * np.ones((5, 5))
    coords = {"lat": np.arange(5.0), "lon": np.arange(10.0, 15)}
    return xr.Dataset({"sst": (("member", "lat", "lon"), values, attrs)}, coords)


def one(value, **columns):
    return pd.DataFrame({"lat": [2.0], "lon": 12.0, "value": value} | columns)


@pytest.mark.parametrize("name", ["serial_ensf_lr", "letkf", "enkf_two_step"])
def test_a_dataset_paths_and_the_command_agree_exactly(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    sea().to_netcdf("prior.nc", encoding={"sst": PACKED})
    buoys().to_csv("obs.csv", index=False)
    options = {"std": 0.3, "half_width": 900, "filter": name, "factor": 1.1, "compile": False}
    prior, table = xr.load_dataset("prior.nc"), buoys()
    calls = da.analyse(prior, table, **options), da.analyse("prior.nc", "obs.csv", **options)
    assert {path.name for path in tmp_path.iterdir()} == {"prior.nc", "obs.csv"}
    xr.testing.assert_identical(prior, xr.load_dataset("prior.nc"))
    pd.testing.assert_frame_equal(table, buoys())

    keys = f"filter={name}", "localization.half_width=900", "inflation.factor=1.1"
    metrics = support.analyse(tmp_path, *keys)
    for done in (*calls, da.analyse(prior, table, output="other", figure=False, **options)):
        xr.testing.assert_identical(done.fields, xr.load_dataset("out/analysis.nc"))
        assert list(done.observations.status) == list(support.outcomes(tmp_path).status)
        for key in ("observations", "variables", "withheld", "half_width", "device"):
            assert done.metrics[key] == metrics[key]
    assert not done.fields.sst.equals(prior.sst)
    assert json.loads((tmp_path / "other" / "metrics.json").read_text())["config"]["std"] == 0.3


def test_each_filter_of_the_command_has_a_name():
    assert {path.stem for path in (CONF / "filter").glob("*.yaml")} == set(FILTERS)


def test_a_filter_may_be_a_module_which_stays_as_it_is():
    method, options = da.LETKF(), {"std": 0.3, "half_width": 900}
    found = da.analyse(sea(), buoys(), filter=method, **options).fields
    xr.testing.assert_identical(found, da.analyse(sea(), buoys(), filter="letkf", **options).fields)
    assert method.localization is None


def test_members_in_files_or_in_a_list_are_joined(tmp_path):
    write_members(tmp_path, sea(), "wrfout_{}")
    (tmp_path / "members" / "namelist.input").write_text("&time_control\n/\n")
    whole = da.analyse(sea(), buoys(), std=0.3).fields
    for prior in (tmp_path / "members", [sea().isel(member=k) for k in range(8)]):
        for output in (None, tmp_path / "out"):
            options = {"output": output, "overwrite": True, "figure": False}
            found = da.analyse(prior, buoys(), std=0.3, **options).fields
            xr.testing.assert_identical(found.transpose(*whole.dims), whole.transpose(*whole.dims))


def test_an_input_in_memory_is_not_taken_for_the_same_analysis(tmp_path):
    da.analyse(sea(), buoys(), std=0.3, output=tmp_path, figure=False)
    with pytest.raises(da.InputError, match="holds another analysis.*overwrite"):
        da.analyse(sea() + 1, buoys(), std=0.3, output=tmp_path, figure=False)


def test_an_encoding_that_the_values_have_outgrown_is_dropped():
    prior = flat(300, 1)
    prior.sst.encoding = dict(PACKED)
    found = da.analyse(prior, one(301), std=1).fields.sst
    assert found.mean() == pytest.approx(300.5, abs=1e-3) and "scale_factor" not in found.encoding


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"members": 9}, "^members is 9, but prior has 8"),
        ({"std": None}, "give std$"),
        ({"filter": "etkf", "half_width": 100}, "^half_width needs a filter that localizes"),
        ({"filter": "kalman"}, "serial_ensf_lr"),
        ({"max_memory": "much"}, "max_memory must be a size"),
        ({"static": sea().isel(member=0)}, "^static needs .* one more dimension"),
        ({"static": sea()[["sst"]]}, "^static: the variable temp is missing"),
        ({"static": sea().assign(sst=sea().sst.assign_attrs(units="degF"))}, "sst is in degF"),
        ({"filter": "etkf", "types": {"sst": {"updates": ["sst"]}}}, "updates in types needs"),
        ({"grid": xr.Dataset({"h": ("lat", [1.0, 2])})}, "grid has 2 cells along lat"),
    ],
)
def test_an_error_names_the_argument(options, message):
    with pytest.raises(da.InputError, match=message):
        da.analyse(sea(), buoys(), **{"std": 0.3} | options)


def test_it_first_says_what_it_understood(capsys):
    da.analyse(sea(), buoys(), std=0.3, verbose=True)
    first, sst, temp, alone = capsys.readouterr().out.splitlines()
    assert "8 members along member" in first and "degC" in sst and "depth" in temp
    assert alone == "left alone: floor"


@pytest.mark.parametrize("member", [0, 3])
def test_cells_that_some_members_lack_are_left_alone(member):
    prior = flat(1, 0.1)
    prior.sst[member, 2, 3] = np.nan
    with pytest.warns(UserWarning, match="mask of sst differs between members: 1 cells"):
        found = da.analyse(prior, one(1.1, lon=12.5), std=0.1).fields.sst
    assert found[:, 2, 3].equals(prior.sst[:, 2, 3])
    assert found[:, 0, 0].mean() == pytest.approx(1.05, abs=1e-3)


def test_a_day_without_observations_gives_the_prior():
    with pytest.warns(UserWarning) as said:
        done = da.analyse(flat(20, 1), one(21, time=1), std=1, time=2, factor=1.5)
    assert any("the analysis is the prior" in str(each.message) for each in said)
    xr.testing.assert_identical(done.fields, flat(20, 1))


def test_members_without_spread_are_said_to_be():
    with pytest.warns(UserWarning, match="members agree at every observation"):
        assert (da.analyse(flat(20, 0), one(21), std=1).fields.sst == 20).all()


def test_a_positive_quantity_that_goes_negative_is_named():
    prior = flat(20, 1).assign(rain=lambda d: d.sst - 18.5)
    table = one(10).rename(columns={"value": "sst"})
    with pytest.warns(UserWarning, match=r"negative values .*: rain \(200\); .*bounds.rain"):
        da.analyse(prior, table, std=1)
    assert da.analyse(prior, table, std=1, bounds={"rain": (0, None)}).fields.rain.min() >= 0


def test_a_history_file_with_dozens_of_fields_gets_advice():
    prior = flat(20, 1).assign({f"flux{k}": lambda d: -d.sst for k in range(20)})
    with pytest.warns(UserWarning, match="21 variables differ.* in variables"):
        da.analyse(prior, one(21).rename(columns={"value": "sst"}), std=1)


def test_coordinates_from_a_grid_file_with_its_own_dimensions():
    prior = sea()[["sst"]]
    lat, lon = xr.broadcast(prior.lat, prior.lon)
    mesh = {"nav_lat": lat.data[None], "nav_lon": lon.data[None]}
    grid = xr.Dataset({name: (("t", "j", "i"), values) for name, values in mesh.items()})
    bare = prior.drop_vars(["lat", "lon", "depth"], errors="ignore").rename(lat="row", lon="col")
    found = da.analyse(bare, buoys(), std=0.3, grid=grid, half_width=900).fields
    expected = da.analyse(prior, buoys(), std=0.3, half_width=900).fields
    np.testing.assert_allclose(found.sst, expected.sst)
    assert set(found.variables) == {"sst"}


@pytest.mark.parametrize("name", ["serial_ensf_lr", "etkf", "enkf"])
def test_one_state_with_static_members_is_optimal_interpolation(tmp_path, name):
    history = sea(30)[["sst"]].rename(member="time")
    state = history.isel(time=0, drop=True) + 0.5
    table = pd.DataFrame({"lat": [20.0, -10], "lon": [160.0, 200], "sst": [18.0, 15]})
    done = da.analyse(state, table, std=0.3, static=history, filter=name, output=tmp_path)

    x, b = state.sst.data.ravel(), np.cov(history.sst.data.reshape(-1, 30))
    seen = [0, 3 * 6 + 4]
    gain = b[:, seen] @ np.linalg.inv(b[np.ix_(seen, seen)] + 0.09 * np.eye(2))
    expected = x + gain @ (table.sst - x[seen])
    assert done.fields.sst.dims == ("lat", "lon")
    np.testing.assert_allclose(
        done.fields.sst.data.ravel(), expected, atol=0.1 if name == "enkf" else 5e-3
    )
    np.testing.assert_allclose(done.observations.prior_spread, np.sqrt(b[seen, seen]))
    for other in (history.assign_coords(lon=history.lon + 1), history.isel(lat=[0, 1, 2])):
        with pytest.raises(da.InputError, match="sst is on a different grid"):
            da.analyse(state, table, std=0.3, static=other)


def test_the_hybrid_gain_and_a_larger_observation_error():
    options = {"static": flat(-7, 2), "weight": 0.25, "observation_error": 2.0, "filter": "etkf"}
    variance = 0.75 * 1 + 0.25 * 4
    found = da.analyse(flat(20, 1), one(21), std=0.5, **options).fields.sst
    assert found.mean() == pytest.approx(20 + variance / (variance + 1))


@pytest.mark.parametrize("name", ["serial_ensf_lr", "enkf"])
def test_on_a_gpu_the_metrics_say_so(name):
    options = {"std": 0.3, "half_width": 900, "filter": name}
    expected = da.analyse(sea(), buoys(), device="cpu", **options)
    with simulated_device():
        done = da.analyse(sea(), buoys(), device="cuda", **options)
    assert done.metrics["device"] != "cpu" == expected.metrics["device"]
    xr.testing.assert_allclose(done.fields, expected.fields)


def test_the_callers_random_numbers_are_not_disturbed():
    state = torch.get_rng_state()
    first, second = (da.analyse(sea(), buoys(), std=0.3, filter="enkf", seed=k) for k in (0, 1))
    assert torch.equal(state, torch.get_rng_state()) and not first.fields.equals(second.fields)
