import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ensf_lr as da
from ensf_lr.diagnostics import columns
from ensf_lr.diagnostics.ensemble_scores import crps_and_rank
from ensf_lr.diagnostics.moments import mean_and_spread
from ensf_lr.diagnostics.seeds import mean_and_interval
from ensf_lr.diagnostics.window import Window
from ensf_lr.runtime.shard import WHOLE
from tests.support import close, correlated


@given(st.integers(2, 30), st.integers(0, 1000))
def test_the_crps_matches_its_definition(members, seed):
    ensemble, truth = correlated(members, 3, seed), correlated(1, 3, seed + 1)[0]
    pairs = (ensemble[:, None] - ensemble).abs().mean((0, 1))
    close(da.crps(ensemble, truth), (ensemble - truth).abs().mean(0) - pairs / 2)


def test_a_calibrated_ensemble_has_flat_ranks_and_spread_equal_to_error():
    source = np.random.default_rng(0)
    assert da.rank_histogram(source.integers(0, 31, 200_000), 30) == pytest.approx(1, abs=0.05)
    spread = source.uniform(0.1, 2, 200_000)
    spreads, errors = da.spread_against_error(spread, source.normal(0, spread))
    assert errors == pytest.approx(spreads, rel=0.03)


def test_innovations_are_scaled_by_spread_and_noise_together():
    assert da.normalised_innovations([11.0], [1.0], [3.0], [4.0]).tolist() == [2.0]


def test_the_interval_is_students():
    values = [0.3, 0.9, 0.4, 1.7]
    expected = stats.ttest_1samp(values, 0).confidence_interval()
    assert mean_and_interval(values)[1:] == pytest.approx(expected)


def test_the_window_counts_from_the_right_cycle():
    times = (0.1 * torch.arange(1, 11, dtype=torch.float64)).tolist()
    windows = (
        Window(),
        Window(last=3),
        Window(last=99),
        Window(after=0.3),
        Window(last_fraction=0.5),
    )
    assert [window.first(times) for window in windows] == [0, 7, 0, 3, 5]
    with pytest.raises(da.InputError, match="nothing would be scored"):
        Window(after=1.0).first(times)


@pytest.mark.parametrize("members", [2, 3, 8, 21, 40, 130])
def test_the_native_statistics_are_those_of_torch(members, monkeypatch):
    monkeypatch.setattr(columns, "_WORTH_COMPILING", 1)
    values = (288 + torch.randn(3, members, 1103)).transpose(0, 1)[..., :1100]
    truth = values[0].clone()
    truth[0], truth[1, 5] = 288.0, torch.nan

    def statistics():
        scores, ranks = crps_and_rank(values, truth, WHOLE)
        return *mean_and_spread(values, WHOLE), scores[truth == truth].float(), ranks

    with da.compilation("auto"):
        outputs = {"mean": truth.double(), "sum_of_squares": truth.double()}
        assert columns.ran_natively("moments", values, **outputs)
        native = statistics()
    torch.testing.assert_close(native, statistics())
