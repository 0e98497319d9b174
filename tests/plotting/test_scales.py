"""Axes and colours that stay readable, and say what they leave out."""

from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib.figure import Figure

from ensf_lr.plotting import style, sweep


@pytest.mark.parametrize(("last", "top"), [(1e100, 15), (30, pytest.approx(31.5))])
def test_only_what_has_diverged_is_cut_off(last, top):
    axes = Figure().subplots()
    axes.plot([0, 5, last])
    style.keep_in_view(axes, [0, 10, np.nan])
    assert axes.get_ylim()[1] == top


@pytest.mark.parametrize(
    ("marks", "arrows"), [([], "neither"), ([9], "max"), ([-9, np.nan], "min"), ([-9, 9], "both")]
)
def test_a_colour_bar_has_an_arrow_where_it_clips(marks, arrows):
    axes, values = Figure().subplots(), np.repeat([[1.0], [2.0]], 5, axis=1)
    shown = axes.pcolormesh(values, **style.colour_scale(values))
    style.colour_bar(axes, shown, 0.03, values, marks)
    assert shown.colorbar.extend == arrows


def test_a_band_stays_within_its_seeds(monkeypatch):
    curves = [np.array([0.1, 1.0]), np.array([0.2, 1.01]), np.array([3.0, 1.02])]
    monkeypatch.setattr(sweep, "_curves", lambda *_: (np.arange(2.0), curves))
    variant = SimpleNamespace(
        labels={"filter": "etkf"}, interval=lambda score: (1, 0, 2), with_status=lambda status: []
    )
    sweep.draw_curves(axes := Figure().subplots(), [variant], "rmse")
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (0.1, 3)
    assert 0.05 < axes.get_ylim()[0] < 0.1
