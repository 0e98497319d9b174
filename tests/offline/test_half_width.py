import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import ensf_lr as da


def problem(length, points=150):
    """Fields with a known correlation length: 20 members, a truth and its observations."""
    rng, axis = np.random.default_rng(0), np.arange(64.0)
    fields = gaussian_filter(rng.normal(size=(21, 64, 64)), (0, length, length), mode="wrap")
    fields /= fields.std()
    y, x = np.divmod(rng.choice(64**2, points, replace=False), 64)
    table = pd.DataFrame({"y": y, "x": x, "value": fields[0, y, x] + 0.2 * rng.normal(size=points)})
    prior = xr.Dataset({"q": (("member", "y", "x"), fields[1:])}, {"y": axis, "x": axis})
    return prior, table.assign(std=0.2), fields[0]


def test_the_choice_follows_the_field_and_is_nearly_the_best(capsys):
    chosen = []
    for length in (2, 6):
        prior, table, truth = problem(length)
        runs = [da.analyse(prior, table, half_width=c) for c in (3, 6, 12, 24)]
        runs.append(da.analyse(prior, table, half_width="auto", verbose=True))
        *fixed, auto = (float((run.fields.q.mean("member") - truth).std()) for run in runs)
        chosen.append(runs[-1].metrics["half_width"])
        assert auto < 1.08 * min(fixed) < max(fixed)
        assert f"half_width: {chosen[-1]:g}, chosen" in capsys.readouterr().out
    assert chosen[1] > 1.5 * chosen[0]
    xr.testing.assert_identical(
        runs[-1].fields, da.analyse(prior, table, half_width=chosen[1]).fields
    )


def test_it_serves_other_filters_one_state_and_a_mapping():
    prior, table, _ = problem(3)
    usual = da.analyse(prior, table, half_width="auto").metrics["half_width"]
    state = prior.mean("member")
    options = {"static": prior, "filter": "letkf", "half_width": {"horizontal": "auto"}}
    assert da.analyse(state, table, **options).metrics["half_width"] == {"horizontal": usual}


def test_too_few_observations_are_said_to_be():
    prior, table, _ = problem(3, points=4)
    with pytest.warns(UserWarning, match="4 observations are too few to choose half_width"):
        assert da.analyse(prior, table, half_width="auto").metrics["half_width"] is None
