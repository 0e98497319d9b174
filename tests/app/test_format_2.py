"""The stored files of format 2: a long table, fields, and a smoother's checkpoint."""

import shutil

import numpy as np
import pytest
import xarray as xr

import ensf_lr as da
from ensf_lr.store.results import state_series
from tests.app.support import FORMAT_1, metrics, run_here, series

FORMAT_2 = FORMAT_1.with_name("format_2")
RUN = (
    "experiment=sakov2008",
    "filter=letkf",
    "filter.rotate=false",
    "localization.half_width=2",
    "inflation.factor=1.02",
    "dynamics.dim=4",
    "ensemble.size=3",
    "twin.cycles=8",
    "twin.share=0.5",
    "twin.redraw=true",
    "smoother.lag=2",
    "smoother.rounds=2",
    "score.after=null",
    "dtype=float64",
    "device=cpu",
    "compile=false",
    "figure=false",
)


def test_its_results_open():
    with da.open_result(FORMAT_2 / "finished") as stored:
        assert (stored.format_version, stored.sizes["record"]) == (2, 16)
        score = metrics(FORMAT_2 / "finished")["smoothed_rmse"]
        assert float(stored.smoothed_rmse.mean()) == pytest.approx(score)
    with da.open_result(FORMAT_2 / "fields.nc") as stored:
        np.testing.assert_array_equal(stored.sst_analysis_mean[0], [[0, np.nan, 1], [2, 3, 4]])
        assert state_series(stored, "analysis_mean")[0].tolist() == list(range(11))


def test_its_checkpoint_resumes(here, capsys):
    shutil.copytree(FORMAT_2 / "interrupted", here / "out")
    run_here(here, *RUN)
    assert "after 5 cycles" in capsys.readouterr().err
    expected = series(FORMAT_2 / "finished")
    xr.testing.assert_allclose(series(here / "out")[list(expected)], expected, rtol=1e-7)
