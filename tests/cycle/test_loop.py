import io
import warnings

import pytest
import torch
from torch import nn

import ensf_lr as da
from tests.support import FILTERS, close, correlated, small_twin


def run(method, **options):
    model, observe, twin = small_twin()
    y, truth = twin.simulate()
    return da.assimilate(
        model, observe, method, twin.ensemble, twin.times, y, truth=truth, **options
    )


def test_the_series_are_those_of_the_members():
    result = run(da.EnKF(), keep_members=True)
    members, error = result.analysis_members, result.analysis_members.mean(1) - result.truth
    close(result.rmse, error.square().mean(1).sqrt())
    close(result.rmse_observed, error[:, ::2].square().mean(1).sqrt())
    close(result.rmse_unobserved, error[:, 1::2].square().mean(1).sqrt())
    close(result.spread, members.var(1).mean(1).sqrt())
    close(result.crps, da.crps(members.transpose(0, 1), result.truth).mean(1))
    assert torch.equal(result.truth_rank.long(), (members < result.truth[:, None]).sum(1))
    innovations = result.observations - result.forecast_members.mean(1)[:, ::2]
    scores = result.scores(last=4)
    assert scores["rmse"] == pytest.approx(result.rmse[-4:].mean())
    assert scores["forecast_rmse"] == pytest.approx(innovations[-4:].square().mean().sqrt())


def test_members_are_kept_only_where_asked():
    assert run(da.EnKF()).analysis_members is None
    assert run(da.EnKF(), keep_members=[0, 5]).analysis_members.shape == (2, 20, 8)


@pytest.mark.parametrize("name", FILTERS)
def test_stepping_by_hand_and_resuming_equal_one_call(name):
    model, observe, twin = small_twin()
    stepper = da.Assimilation(model, observe, FILTERS[name](), twin.ensemble, seed=3)
    for cycle, (time, y, truth) in enumerate(zip(twin.times, *twin.simulate(), strict=True)):
        if cycle == 5:
            torch.save(stepper.state_dict(), saved := io.BytesIO())
            stepper = da.Assimilation(model, observe, FILTERS[name](), 2 * twin.ensemble)
            stepper.load_state_dict(torch.load(io.BytesIO(saved.getvalue()), weights_only=True))
        stepper.step(time, y, truth=truth)
    torch.testing.assert_close(
        stepper.result().series, run(FILTERS[name](), seed=3).series, rtol=0, atol=0
    )


def test_another_seed_gives_other_noise():
    assert not torch.equal(run(da.EnKF(), seed=0).ensemble, run(da.EnKF(), seed=1).ensemble)


def test_without_a_truth_only_the_forecast_is_scored_and_gaps_are_skipped():
    model, observe, twin = small_twin()
    y = twin.simulate()[0]
    y[3] = torch.nan
    result = da.assimilate(model, observe, da.ETKF(), twin.ensemble, twin.times, y)
    assert torch.equal(result.analysis_mean[3], result.forecast_mean[3])
    assert result.scores()["rmse"] is None
    assert 0 < result.scores()["forecast_rmse"] < 2


def test_noise_levels_can_change_with_time():
    still, ensemble = da.from_torch(step=lambda x: x), correlated(30, 1)
    arguments = still, da.ObservationModel(std=2.0), da.ETKF(), ensemble, [0, 1], [[0.0], [0.0]]
    result = da.assimilate(*arguments, std=[[0.5], [torch.nan]])
    close(result.ensemble.var(), 1 / (1 / ensemble.var() + 4 + 1 / 4))


def test_a_gross_error_is_rejected_and_reported():
    model, observe, twin = small_twin()
    spoilt, gap = twin.simulate()[0], twin.simulate()[0]
    spoilt[4, 1], gap[4, 1] = 500.0, torch.nan
    arguments = model, observe, da.ETKF(), twin.ensemble, twin.times
    result = da.assimilate(*arguments, spoilt, reject_beyond=6)
    assert result.rejected.nonzero().tolist() == [[4, 1]]
    assert torch.equal(result.ensemble, da.assimilate(*arguments, gap).ensemble)


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.filterwarnings("ignore::ensf_lr.LostTruthWarning")
def test_a_diverging_run_names_its_cycle_and_keeps_its_series(name):
    model = da.from_torch(step=lambda x: torch.cat([x[:, :1], 1e7 * x[:, 1:].square()], 1))
    arguments = (
        model,
        da.ObservationModel(indices=[0], std=1.0),
        FILTERS[name](),
        correlated(9, 2).float(),
    )
    with pytest.warns(da.DivergenceWarning, match="diverged at cycle 3"):
        result = da.assimilate(*arguments, range(8), torch.zeros(8, 1))
    assert (result.status, result.diverged_at, len(result.analysis_mean)) == ("diverged", 3, 3)
    assert result.analysis_mean.isfinite().all()
    assert set(result.scores().values()) == {None}


def test_losing_the_truth_is_noticed_and_keeping_it_is_not():
    model, observe, twin = small_twin(cycles=60)
    y = twin.simulate()[0]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert (
            da.assimilate(model, observe, da.ETKF(), twin.ensemble, twin.times, y).lost_at is None
        )
    with pytest.warns(da.LostTruthWarning):
        result = da.assimilate(model, observe, da.ETKF(), 1e-9 * twin.ensemble, twin.times, y)
    assert result.lost_at is not None


def test_a_start_that_soon_finds_the_truth_has_not_lost_it():
    arguments = da.from_torch(step=lambda x: x / 2), da.ObservationModel(std=1.0), da.ETKF()
    result = da.assimilate(*arguments, 300 + 0.01 * correlated(5, 1), range(12), torch.zeros(12, 1))
    assert (result.innovation_ratio[:7] > 6).all()
    assert result.lost_at is None


@pytest.mark.parametrize(
    "make", [da.EnKF, lambda: da.EnKF(two_step=True), da.ETKF, lambda: da.EnSFLR(steps=8)]
)
def test_gradients_reach_the_model_and_the_operator(make):
    ensemble, y = 1 + correlated(6, 4), 1 + correlated(3, 2, seed=1)
    y[1, 0] = torch.nan

    def outputs(forcing, gain):
        observe = da.ObservationModel(da.Intensity(gain), [0, 2], std=2.0)
        arguments = da.Lorenz96(4, forcing), observe, make(), ensemble, [0, 0.04, 0.08], y
        result = da.assimilate(*arguments, differentiable=True)
        return result.analysis_mean[-1], result.forecast_rmse[-1]

    constants = [torch.tensor(v, dtype=torch.float64, requires_grad=True) for v in (8.0, 0.5)]
    assert torch.autograd.gradcheck(outputs, constants)


def test_no_graph_is_kept_unless_asked():
    _, observe, twin = small_twin()
    model = da.Lorenz96(8, nn.Parameter(torch.tensor(8.0)))
    result = da.assimilate(model, observe, da.EnKF(), twin.ensemble, twin.times, twin.simulate()[0])
    assert not any(v.requires_grad for v in (result.ensemble, *result.series.values()))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"times": [0, 2, 1]}, "times must increase"),
        ({"observations": torch.zeros(3, 2)}, "observations must have shape"),
        ({"truth": torch.zeros(2, 3)}, "truth must have shape"),
        ({"std": torch.zeros(3, 1)}, "std must be positive"),
        ({"start_time": 0.5}, "start_time 0.5 is after"),
        ({"keep_members": [3]}, "keep_members is out of range"),
        ({"filter": da.EnKF}, "filter must be an instance"),
        ({"filter": da.SerialEnSFLR(), "differentiable": True}, "differentiable needs"),
        ({"ensemble": torch.zeros(1, 3).expand(10**13, 3)}, "GiB of memory"),
        ({"compile": "yes"}, "compile must be"),
    ],
)
def test_bad_input_is_named(changes, message):
    arguments = {
        "model": da.Lorenz63(),
        "observe": da.ObservationModel(indices=[0], std=1.0),
        "filter": da.EnKF(),
        "ensemble": correlated(4, 3),
        "times": [0, 1, 2],
        "observations": torch.zeros(3, 1),
    }
    with pytest.raises(da.InputError, match=message):
        da.assimilate(**arguments | changes)
