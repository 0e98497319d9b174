"""Networks that change at every step."""

import io

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ensf_lr as da
from ensf_lr.cycle.measurements import Measurement
from ensf_lr.observations.located import located
from tests.support import close, correlated, kalman_update

STILL = da.from_torch(step=lambda x: x)
SITES = st.lists(st.lists(st.integers(0, 3), max_size=5), min_size=1, max_size=5)


def network(sites):
    return da.ObservationModel(indices=sites, std=0.7) if sites else None


def readings(sites):
    return 0.3 * torch.tensor(sites, dtype=torch.float64) - 0.5


class Listed:
    def __init__(self, *measurements):
        self.measurements, self.times = measurements, [m.time for m in measurements]

    def starting_at(self, cycle):
        return iter(self.measurements[cycle:])

    def check(self, observe, size, dim):
        assert (observe, size) == (None, None)


@given(SITES)
def test_the_long_table_is_that_of_the_kalman_filter(days):
    ensemble, rows = correlated(9, 4), []
    run = da.Assimilation(STILL, None, da.ETKF(), ensemble)
    mean, covariance = ensemble.mean(0), ensemble.T.cov()
    for day, sites in enumerate(days):
        run.step(day, readings(sites), observe=network(sites))
        prior = mean, covariance.diagonal().sqrt()
        matrix, noise = torch.eye(4).double()[sites], 0.49 * torch.eye(len(sites)).double()
        mean, covariance = kalman_update(mean, covariance, matrix, noise, readings(sites))
        moments = *prior, mean, covariance.diagonal().sqrt()
        rows += [[day, site, *(values[site] for values in moments)] for site in sites]
    result = run.result()
    close(result.analysis_mean[-1], mean)
    assert result.observation_count.tolist() == [len(sites) for sites in days]
    assert result.observations is None
    if rows:
        names = [
            "cycle",
            "component",
            "prior_mean",
            "prior_spread",
            "posterior_mean",
            "posterior_spread",
        ]
        table = torch.stack([result.series[f"record_{name}"].double() for name in names], 1)
        close(table, rows)
        error = result.record_value - result.record_prior_mean
        assert result.scores()["forecast_rmse"] == pytest.approx(error.square().mean().sqrt())


def test_a_saved_run_continues_exactly():
    days = [[0, 1], [], [3], [2, 2, 0], [1], []]

    def fresh():
        return da.Assimilation(da.Lorenz96(4), None, da.EnKF(), correlated(9, 4), reject_beyond=1)

    whole, resumed = fresh(), fresh()
    for day, sites in enumerate(days):
        torch.save(resumed.state_dict(), saved := io.BytesIO())
        resumed = fresh()
        resumed.load_state_dict(torch.load(io.BytesIO(saved.getvalue()), weights_only=True))
        for run in (whole, resumed):
            run.step(0.1 * day, readings(sites), observe=network(sites), truth=torch.zeros(4))
    series = resumed.result().series, whole.result().series
    torch.testing.assert_close(*series, rtol=0, atol=0, equal_nan=True)


def test_the_runs_own_network_keeps_its_axis_beside_the_others():
    run = da.Assimilation(STILL, network([0, 1]), da.ETKF(), correlated(9, 4))
    truth = torch.tensor([0.0, 0.0, 9.0, 9.0])
    run.step(0, [1.0, 2.0], truth=truth)
    run.step(1, [3.0], observe=network([2]), truth=truth)
    run.step(2, None, truth=truth)
    run.observe.indices = torch.tensor([3])
    run.step(3, [4.0], truth=truth)
    result = run.result()
    close(result.observations, [[1, 2], *[[torch.nan] * 2] * 3])
    assert result.record_value.tolist() == [3, 4]
    assert result.record_time.tolist() == [1, 3]
    errors = (result.analysis_mean - truth).abs()
    close(result.rmse_observed[1:], [errors[1, 2], torch.nan, errors[3, 3]])


def test_withheld_rows_are_only_scored_and_a_truth_of_the_observations_gives_the_rmse():
    ensemble, y = correlated(9, 4), torch.tensor([1.0, 5.0])
    between = located([[0, 1], [2, 3]], [[0.5, 0.5], [0.25, 0.75]], [[0.5], [2.75]], std=1.0)
    notes = {"row": torch.tensor([7, 3]), "withheld": torch.tensor([False, True]), "true_y": y / 2}
    run = da.Assimilation(STILL, None, da.ETKF(), ensemble)
    run.run(Listed(Measurement(0.0, y, observe=between, **notes), Measurement(1.0, y[:0])))
    result, expected = run.result(), da.ETKF()(ensemble, [1.0, torch.nan], between)
    close(result.ensemble, expected)
    close(result.rmse, [(between(expected).mean(0) - y / 2).square().mean().sqrt(), torch.nan])
    assert result.record_row.tolist() == [7, 3]
    assert result.record_withheld.tolist() == [0, 1]
    assert result.record_position.tolist() == [[0.5], [2.75]]


def test_constants_are_estimated_through_networks_that_change():
    guess = {"gain": da.Unknown(1.0, 0.5, positive=True)}
    start = 2 + 1e-4 * correlated(100, 3)
    model, observe, ensemble = da.add_unknowns(STILL, None, start, operator=guess)
    run = da.Assimilation(model, observe, da.EnKF(), ensemble)
    for day in range(20):
        today = located([[day % 2, 2]], [[0.3, 0.7]], operator=da.Intensity(), std=0.1)
        run.step(day, [6.0], observe=today)
    assert run.result().parameter_mean[-1, 0] == pytest.approx(1.5, rel=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "step needs observe"),
        ({"observe": da.Arctan()}, "observe must be an ObservationModel"),
        ({"observe": network([0, 1])}, r"y must have shape \(2,\)"),
        ({"observe": network([4])}, "indices is out of range"),
        ({"observe": da.ObservationModel(None, [0], 1, distribution="laplace")}, "needs .* gauss"),
    ],
)
def test_a_bad_network_is_named_and_the_run_goes_on(options, message):
    run = da.Assimilation(STILL, None, da.ETKF(), correlated(9, 4))
    with pytest.raises(da.InputError, match=message):
        run.step(0, [1.0], **options)
    run.step(0, [1.0], observe=network([0]))
    assert (run.result().status, run.cycle) == ("ok", 1)
