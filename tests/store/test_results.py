"""result.nc, with grids and long tables."""

import numpy as np
import pytest
import torch
import xarray as xr

import ensf_lr as da
from ensf_lr.cycle.result import join_blocks
from ensf_lr.geometry.grid import Grid
from ensf_lr.store import result_writer
from ensf_lr.store.results import state_series, write_result
from tests.support import correlated

STILL = da.from_torch(step=lambda x: x)


def coast():
    values = np.ones((2, 2, 3))
    values[:, 0, 1] = np.nan
    fields = {"sst": (("member", "lat", "lon"), values, {"units": "K"})}
    fields["ice"] = ("member", "lat", "lon"), np.ones((2, 2, 3))
    return Grid(xr.Dataset(fields, {"lat": [10.0, 20.0], "lon": [0.0, 5.0, 9.0]}))


def stored(folder, blocks, grid=None):
    arrays = [{name: values.numpy() for name, values in block.items()} for block in blocks]
    summary = write_result(folder / "result.nc", arrays, {"status": "ok"}, (), grid, np.array([0]))
    with da.open_result(folder) as dataset:
        return dataset.load(), summary


def blocks_of(dim, networks, **options):
    """Run with a truth at one time only, and one block for each cycle."""
    blocks, own = [], da.ObservationModel(indices=[0], std=1.0)
    run = da.Assimilation(STILL, own, da.ETKF(), correlated(4, dim), sink=blocks.append, **options)
    for cycle, observe in enumerate(networks):
        y = torch.full_like((observe or own)(run.ensemble[0]), 9.0 * (cycle == 2))
        run.step(cycle, y, observe=observe, truth=torch.zeros(dim) if cycle == 1 else None)
        run.flush()
    return blocks


@pytest.mark.parametrize("batch_bytes", [1, 2**22])
def test_the_file_holds_the_joined_blocks(tmp_path, monkeypatch, batch_bytes):
    monkeypatch.setattr(result_writer, "_BATCH_BYTES", batch_bytes)
    pair = da.ObservationModel(indices=[1, 2], std=1.0)
    options = {"smoother": da.Smoother(lag=2), "keep_members": [1, 3], "reject_beyond": 4}
    blocks = blocks_of(3, [None, pair, pair, None, pair], **options)
    dataset, summary = stored(tmp_path, blocks)
    joined = join_blocks(blocks)
    assert set(dataset.variables) == {*joined, "observation_component"}
    assert (dataset.sizes["record"], dataset.format_version) == (6, 2)
    for name, values in joined.items():
        np.testing.assert_array_equal(dataset[name], values.numpy(), strict=True)
    assert summary.pop("rejected_count") == 2
    assert {"time", "rmse", "smoothed_rmse", "observation_count"} <= set(summary)
    for name, values in summary.items():
        np.testing.assert_array_equal(dataset[name], values)


def test_a_ring_stays_flat_and_in_the_first_format(tmp_path):
    ring = Grid.regular("state", {"x": range(3)}, period={"x": 3})
    dataset = stored(tmp_path, blocks_of(3, [None, None]), ring)[0]
    assert (dataset.analysis_mean.dims, dataset.format_version) == (("time", "state"), 1)
    np.testing.assert_array_equal(state_series(dataset, "truth")[1], np.zeros(3))


def test_one_field_gives_the_series_its_dimensions(tmp_path):
    grid = Grid.regular("theta", {"y": [0, 5], "x": [1, 2, 3]}, units={"theta": "K", "x": "km"})
    blocks = blocks_of(6, [grid.observe(x=[1.5], y=[2.0], std=1.0)], keep_members=True)
    dataset = stored(tmp_path, blocks, grid)[0]
    assert dataset.analysis_members.dims == ("kept_time", "member", "y", "x")
    assert (dataset.analysis_mean.units, dataset.x.units) == ("K", "km")
    assert dataset.analysis_mean.sel(y=5, x=1) == blocks[0]["analysis_mean"][0, 3].item()
    assert dataset.record_position.sel(axis="x") == 1.5


def test_several_fields_come_back_masked_and_can_be_read_flat(tmp_path):
    grid = coast()
    blocks = blocks_of(grid.size, [None] * 3)
    dataset, means = stored(tmp_path, blocks, grid)[0], join_blocks(blocks)["analysis_mean"].numpy()
    for name, field in grid.unpack(means, "time").items():
        np.testing.assert_array_equal(dataset[f"{name}_analysis_mean"], field)
    assert dataset.sst_truth_rank[1, 0, 1] == -1
    flat = state_series(dataset, "analysis_mean")
    assert (flat.shape, state_series(dataset, "smoothed_mean")) == (means.shape, None)
    for key in (-1, slice(1, None), (slice(None), 1), (slice(None), 7), (2, slice(3, 8))):
        np.testing.assert_array_equal(flat[key], means[key])
