import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import ensf_lr as da
from ensf_lr.offline import workspace
from ensf_lr.offline.ranks import Ranks
from ensf_lr.offline.workspace import Workspace, parse_size, tiles_of
from tests.app.analyse.support import sea


def least(prior, table, **options):
    with pytest.raises(da.InputError, match="max_memory is too small") as refusal:
        da.analyse(prior, table, max_memory="1MiB", **options)
    return re.search(r"at least (\d+MiB)", str(refusal.value))[1]


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    points = {"lat": rng.uniform(-20, 20, 30), "lon": rng.uniform(160, 210, 30), "depth": 20.0}
    return pd.DataFrame(points | {"temp": rng.normal(15, 1, 30)})


@pytest.mark.parametrize(
    "options",
    [
        {"filter": da.SerialEnSFLR(rotate=True), "relaxation": 0.5, "bounds": {"temp": (12, 17)}},
        {"filter": "letkf", "perturbations": 0.5, "additive": sea(5) / 10},
        {"static": sea(12), "weight": 0.4, "factor": 1.1},
    ],
)
def test_tiles_and_scratch_files_do_not_change_the_analysis(tmp_path, monkeypatch, table, options):
    options = options | {"std": 0.3, "half_width": 700, "figure": False}
    whole = da.analyse(sea(), table, **options)
    plans = []

    def plan(*arguments):
        plans.append(workspace.Plan(tiles=7, at_once=3, on_disk=True, is_tight=False))
        return plans[-1]

    monkeypatch.setattr("ensf_lr.offline.analysis.plan_within", plan)
    streamed = da.analyse(sea(), table, output=tmp_path, **options)
    assert plans and not whole.fields.equals(sea())
    xr.testing.assert_allclose(streamed.fields, whole.fields, rtol=1e-12)
    pd.testing.assert_frame_equal(streamed.observations, whole.observations)
    assert {p.name for p in tmp_path.iterdir()} == {
        ".lock",
        *streamed.metrics["outputs"],
        "metrics.json",
    }


def test_the_least_memory_that_is_named_is_enough_and_needs_no_room_for_the_ensemble(
    tmp_path, table
):
    lat, lon = np.linspace(-20, 20, 150), np.linspace(160, 210, 200)
    values = np.random.default_rng(0).normal(15, 1, size=(100, 2, 150, 200)).astype("f4")
    coords = {"depth": [5.0, 50], "lat": lat, "lon": lon}
    prior = xr.Dataset({"temp": (("member", *coords), values)}, coords)
    options = {"std": 1, "half_width": 100, "figure": False}
    enough = least(prior, table, output=tmp_path, **options)
    assert not list(tmp_path.iterdir())
    assert parse_size(enough) + values.nbytes < parse_size(least(prior, table, **options))
    assert parse_size(enough) + values.nbytes < parse_size(
        least(prior, table, output=tmp_path, filter="enkf", **options)
    )
    streamed = da.analyse(prior, table, output=tmp_path, max_memory=enough, **options)
    xr.testing.assert_allclose(
        streamed.fields, da.analyse(prior, table, **options).fields, atol=1e-5
    )


@settings(max_examples=15, deadline=None)
@given(st.integers(1, 9), st.integers(1, 4), st.integers(1, 100), st.booleans())
def test_a_workspace_transposes(tmp_path_factory, members, size, count, on_disk):
    grid = da.Grid(sea())
    tiles = tiles_of(grid, count)
    assert sorted(np.concatenate([tile.columns() for tile in tiles])) == list(range(grid.size))
    values, ranks = np.random.default_rng(0).normal(size=(members, grid.size)), Ranks()
    ranks.size = size
    scratch = tmp_path_factory.mktemp("scratch") / "x" if on_disk else None
    space = Workspace(members, tiles, float, scratch, ranks)
    for k in range(members):
        space.put_members(slice(k, k + 1), values[k : k + 1])
    for number, columns in enumerate(tile.columns() for tile in tiles):
        np.testing.assert_array_equal(space.tile(number), values[:, columns])
        space.put_tile(number, -values[:, columns])
    np.testing.assert_array_equal(space.members(slice(0, members)), -values)


@pytest.mark.parametrize(
    ("text", "size"), [("2GiB", 2**31), ("1.5 MB", 1.5e6), ("300mib", 300 * 2**20), (4096, 4096)]
)
def test_sizes(text, size):
    assert parse_size(text) == size
