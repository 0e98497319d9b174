"""What an overview shows, read from the figure that it would save."""

import numpy as np
import pytest
import torch
import xarray as xr

import ensf_lr as da
from ensf_lr.plotting import style
from ensf_lr.plotting.overview import draw_overview
from ensf_lr.store.results import RESULT, write_result
from tests.support import close, correlated

ATTRIBUTES = {"experiment": "mine", "filter": "etkf", "members": 6, "seed": 0, "status": "ok"}


@pytest.fixture
def overview(tmp_path, monkeypatch):
    def draw(result, grid=None):
        figures = []
        monkeypatch.setattr(style, "save", lambda figure, stem: figures.append(figure))
        series = {name: values.numpy() for name, values in result.series.items()}
        write_result(tmp_path / RESULT, [series | {"smoothed_from": 0}], ATTRIBUTES, grid=grid)
        draw_overview(tmp_path)
        return figures[0].axes

    return draw


def titled(axes, title):
    return [
        one.collections[0].get_array().filled(np.nan) for one in axes if one.get_title() == title
    ]


def lines(axes, label):
    return [line.get_ydata() for one in axes for line in one.lines if line.get_label() == label]


def still(ensemble, truth=None, method=None, **options):
    model, y = da.from_torch(step=lambda x: x), torch.randn(3, 2)
    observe = da.ObservationModel(indices=[0, 1], std=1.0)
    parts = model, observe, method or da.ETKF(), ensemble
    return da.assimilate(*parts, [1, 2, 3], y, truth=truth, start_time=0, **options)


def test_both_levels_have_maps_of_truth_analysis_error_and_spread(overview):
    truth = torch.randn(3, 32).double()
    truth[-1] = torch.nan
    result = still(correlated(6, 32), truth)
    axes = overview(result, da.SQG(4).grid)
    mean = result.analysis_mean[1]
    expected = truth[1], mean, mean - truth[1], result.analysis_spread[1]
    for title, values in zip(("truth", "analysis", "error", "spread"), expected, strict=True):
        close(values.view(2, 4, 4), np.stack(titled(axes, title)))


def test_without_a_truth_each_variable_shows_its_increment_with_north_up(overview):
    values = np.random.default_rng(0).normal(size=(6, 3, 2))
    values[:, 2, 0] = np.nan
    prior = xr.Dataset(
        {"sst": (("member", "lon", "lat"), values), "zonal": (("member", "lat"), values[:, 0])},
        {"lon": [0.0, 10, 30], "lat": [5.0, -5]},
    )
    grid = da.Grid(prior)
    result = still(grid.pack(prior), method=da.Inflated(da.ETKF(), adaptive=True))
    axes = overview(result, grid)
    increment = grid.unpack(result.analysis_mean[-1] - result.forecast_mean[-1])
    mapped, line = (one for one in axes if one.get_title() == "increment")
    np.testing.assert_allclose(titled([mapped], "increment")[0], increment.sst.T, atol=1e-6)
    np.testing.assert_allclose(line.lines[0].get_ydata(), increment.zonal, atol=1e-6)
    assert mapped.get_ylim() == (-10, 10)
    close(result.inflation_factor.mean(1), lines(axes, "mean")[0], 1e-6)


@pytest.mark.parametrize("lag", [0, 2])
def test_the_smoothed_series_are_shown_where_they_differ(overview, lag):
    result = still(correlated(6, 2), torch.zeros(3, 2), smoother=da.Smoother(lag, rounds=2))
    drawn = lines(overview(result), "smoothed")
    assert len(drawn) == (3 if lag else 0)
    for line, series in zip(drawn, [*result.smoothed_mean.T, result.smoothed_rmse], strict=False):
        close(series, np.asarray(line))


def test_a_changing_network_is_shown_against_its_forecast(overview):
    run = da.Assimilation(da.from_torch(step=lambda x: x), None, da.ETKF(), correlated(6, 3))
    run.step(1, [1.0], observe=da.ObservationModel(indices=[2], std=1.0))
    run.step(2, [2.0, 3.0], observe=da.ObservationModel(indices=[0, 1], std=2.0))
    result = run.result()
    axes = overview(result)
    assert np.asarray(lines(axes, "assimilated")[0]).tolist() == [1, 2, 3]
    variance = result.record_prior_spread**2 + torch.tensor([1, 4, 4])
    expected = torch.stack([variance[0], variance[1:].mean()]).sqrt()
    close(expected, np.asarray(lines(axes, "expected")[0]), 1e-6)
