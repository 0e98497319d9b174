"""Published figures and the package's own claims, on as many seeds as a test has time for."""

from statistics import mean

import pytest

from tests.app.support import run_here, series

pytestmark = pytest.mark.filterwarnings("ignore::ensf_lr.LostTruthWarning")


def mean_scores(folder, seeds, *overrides):
    runs = [
        run_here(folder, *overrides, f"seed={seed}", "figure=false", output=str(seed))
        for seed in range(seeds)
    ]
    return {name: mean(run[name] for run in runs) for name in ("rmse", "spread")}


@pytest.mark.parametrize(
    ("overrides", "seeds", "published"),
    [
        (("experiment=sakov2008", "filter=enkf"), 3, 0.22),
        (("experiment=sakov2008", "filter=etkf"), 3, 0.18),
        (("experiment=sakov2008", "filter=letkf"), 3, 0.22),
        (("experiment=sakov2012", "filter=enkf"), 2, 0.56),
        # DAPPER quotes 0.89, but DAPPER 1.7.1 itself gives this (experiments/presets_in_dapper.py).
        (("experiment=spantini2019", "twin.cycles=500"), 1, 1.10),
        (("experiment=bao2024", "filter.steps=200"), 3, 0.193),
    ],
)
def test_an_outside_benchmark_is_reproduced(tmp_path, overrides, seeds, published):
    assert mean_scores(tmp_path, seeds, *overrides)["rmse"] == pytest.approx(published, rel=0.1)


def test_bocquet2019_is_reproduced_between_its_episodes(tmp_path):
    # Six members lose the truth now and then, and rounding decides when, so a mean is a lottery.
    run_here(
        tmp_path, "experiment=bocquet2019", "twin.cycles=3000", "score.after=500", "figure=false"
    )
    assert series(tmp_path / "out").rmse[500:].median() == pytest.approx(0.14, rel=0.1)


def test_ensf_lr_reproduces_nl63(tmp_path):
    scores = mean_scores(tmp_path, 10, "experiment=nl63", "filter=ensf_lr")
    assert scores["rmse"] == pytest.approx(2.746, rel=0.15)


@pytest.mark.parametrize(
    ("overrides", "bound"),
    [
        (("experiment=nl63",), 0.05),
        (("experiment=nl96", "ensemble.size=1000"), 0.07),
        (("experiment=nl96_small",), 0.09),
    ],
)
def test_the_serial_filter_is_accurate_and_calibrated(tmp_path, overrides, bound):
    scores = mean_scores(tmp_path, 5, *overrides, "filter=serial_ensf_lr")
    assert scores["rmse"] < bound
    assert 0.7 < scores["spread"] / scores["rmse"] < 1.5


def test_forty_members_find_the_forcing_from_6(tmp_path):
    guess = "+estimate.dynamics.forcing={mean: 6, std: 1, positive: true}"
    for seed in range(6):
        overrides = "experiment=nl96_small", guess, f"seed={seed}", "figure=false"
        found = run_here(tmp_path, *overrides, output=str(seed))["parameters"]["forcing"]
        assert found["mean"] == pytest.approx(8, rel=0.02)
