"""Networks as forecast models: their shapes, time levels, batches and precision."""

import copy

import numpy as np
import pandas as pd
import pytest
import torch
import xarray as xr
from torch import nn

import ensf_lr as da
from tests.cycle.test_ranks import on_ranks
from tests.simulated_device import DEVICE, simulated_device
from tests.support import FILTERS, close, correlated, generator, kalman_update, ring

LINE = da.Coordinates(range(6), period=6)


class Autoregression(nn.Module):
    """x(t + 1) = A₀ x(t) + A₁ x(t − 1) + …, on arrays of any shape."""

    def __init__(self, history, size=6):
        super().__init__()
        weights = torch.randn(size, history * size, generator=generator(), dtype=torch.float64)
        self.register_buffer("matrix", weights / (history * size) ** 0.5)
        self.seen = []

    def forward(self, x):
        self.seen.append(tuple(x.shape))
        return (x.flatten(1) @ self.matrix.T).view(x[:, 0].shape)

    def companion(self):
        size, columns = self.matrix.shape
        return torch.cat([self.matrix, torch.eye(columns - size, columns).double()])


def coast():
    values = np.random.default_rng(0).normal(size=(5, 3, 4, 6))
    values[:, :, 1, 2:4] = values[:, 2, 3] = np.nan
    fields = {
        "zeta": (("member", "y", "x"), values[:, 0]),
        "temp": (("member", "level", "y", "x"), values[:, 1:]),
    }
    return xr.Dataset(fields, {"level": [0.0, 1], "y": np.arange(4.0), "x": np.arange(6.0)}), values


@pytest.mark.parametrize(
    ("history", "options"), [(1, {"dim": 6}), (2, {"shape": (2, 3), "batch": 7}), (3, {})]
)
def test_the_etkf_on_an_autoregression_is_the_kalman_filter_of_its_companion(history, options):
    network, members = Autoregression(history), correlated(30, 6 * history)
    model = da.from_torch(step=network, dt=0.5, history=history, **options)
    observations = correlated(5, 6, seed=1)
    times, observe = 1.0 + torch.arange(5), da.ObservationModel(std=0.7)
    result = da.assimilate(
        model, observe, da.ETKF(), members, times, observations, start_time=0, truth=observations
    )
    mean, covariance = members.mean(0), members.T.cov()
    forward, read = network.companion().matrix_power(2), torch.eye(6, 6 * history).double()
    for y, recorded in zip(observations, result.analysis_mean, strict=True):
        prior = forward @ mean, forward @ covariance @ forward.T
        mean, covariance = kalman_update(*prior, read, 0.49 * torch.eye(6).double(), y)
        close(recorded, mean[:6])
    close(result.ensemble.mean(0), mean)
    close(result.ensemble.T.cov(), covariance)
    close(result.rmse[-1], (mean[:6] - y).square().mean().sqrt())


@pytest.mark.parametrize("name", FILTERS)
def test_every_filter_sees_a_history_as_the_companion_model(name):
    network, members, y = Autoregression(2), correlated(20, 12), correlated(2, 6, seed=1)

    def run(model, indices):
        observe = da.ObservationModel(da.Arctan(), indices, std=0.5)
        return da.assimilate(model, observe, FILTERS[name](), members, [0, 1], y).ensemble

    companion = da.from_torch(step=lambda x: x @ network.companion().T)
    close(run(da.from_torch(step=network, history=2), None), run(companion, range(6)), 1e-8)


def test_members_pass_in_batches_with_their_own_constants():
    sizes = []

    def grow(x, rate):
        sizes.append(len(x))
        return rate * x[:, 0] + x[:, 1]

    model = da.from_torch(step=grow, shape=(3, 2), history=2, batch=4, constants={"rate": 1})
    guess = {"rate": da.Unknown(1.0, 0.5)}
    model, observe, members = da.add_unknowns(
        model, da.ObservationModel(std=1.0), correlated(10, 12), dynamics=guess
    )
    newest, older, rate = members.split(6, 1)
    close(model(members, 0, 1), torch.cat([rate * newest + older, newest, rate], 1))
    assert sizes == [4, 4, 2]
    result = da.assimilate(model, observe, da.ETKF(), members, [0, 1], torch.zeros(2, 6))
    close(result.parameter_mean[-1], result.ensemble[:, 12:].mean(0))
    close(result.analysis_mean[-1], result.ensemble[:, :6].mean(0))


def test_masked_cells_stay_out_of_the_state():
    (dataset, values), seen = coast(), []

    def shift(x):
        seen.append(x.clone())
        return x[:, 0].roll(1, -1).where(x[:, 0] != 0, torch.nan)

    model = da.from_torch(step=shift, grid=da.Grid(dataset), history=2)
    state = model.grid.pack(dataset)
    forecast = model(torch.cat([state, 2 * state], 1), 0, 1)
    filled = torch.from_numpy(np.nan_to_num(values))
    close(seen[0], torch.stack([filled, 2 * filled], 1))
    is_open = torch.from_numpy(~np.isnan(values[0]))
    close(forecast, torch.cat([filled.roll(1, -1)[:, is_open], state], 1))
    np.testing.assert_array_equal(
        model.coordinates.positions, np.tile(model.grid.coordinates.positions, (2, 1))
    )


def test_one_variable_keeps_its_shape_unless_another_is_given():
    grid, seen = da.Grid(coast()[0], variables=["zeta"]), []
    for shape in (None, (1, 4, 6)):
        model = da.from_torch(step=lambda x: seen.append(x.shape) or x, grid=grid, shape=shape)
        model(torch.ones(2, 22), 0, 1)
    assert seen == [(2, 4, 6), (2, 1, 4, 6)]


def test_a_tendency_takes_shapes_and_batches_too():
    model = da.from_torch(tendency=lambda x: x.mT, shape=(2, 2), batch=2, dt=0.001)
    state = correlated(3, 4)
    transposed = torch.eye(4).double()[[0, 2, 1, 3]]
    close(model(state, 0, 0.1), state @ torch.matrix_exp(0.1 * transposed))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_only_the_network_runs_in_low_precision(dtype):
    network, members = nn.Conv1d(2, 1, 1), correlated(5, 12).to(dtype)
    model = da.from_torch(step=lambda x: network(x)[:, 0], history=2, autocast="bfloat16")
    with torch.autocast("cpu", torch.bfloat16):
        expected = network(members.float().view(5, 2, 6))[:, 0]
    assert expected.dtype == torch.bfloat16
    assert torch.equal(model(members, 0, 1), torch.cat([expected.to(dtype), members[:, :6]], 1))


def test_noise_is_added_to_the_newest_level_alone():
    model = da.from_torch(step=lambda x: x[:, 0], dim=2, history=2, noise_std=[1.0, 3.0])
    forecast = model(torch.zeros(4000, 4), 0, 1, generator())
    close(forecast.std(0), [1, 3, 0, 0], 0.1)


def test_a_history_is_localized_smoothed_sharded_and_resumed():
    model = da.from_torch(step=Autoregression(2), shape=(6,), history=2, coordinates=LINE)
    start, observe = correlated(12, 12), da.ObservationModel(indices=[0], std=0.5)

    def new_run(members, **options):
        method = da.SerialEnSFLR(localization=da.Localization(model.coordinates, 1))
        return da.Assimilation(model, observe, method, members, smoother=da.Smoother(1), **options)

    def work(members, **options):
        run = new_run(members, **options)
        first = run.step(0, [1.0])
        resumed = new_run(members, **options)
        resumed.load_state_dict(copy.deepcopy(run.state_dict()))
        last = resumed.step(1, [2.0])
        assert torch.equal(last, run.step(1, [2.0]))
        return torch.cat([first, last], 1)

    expected = work(start)
    moved = (expected[:, :12] != start).any(0).nonzero()[:, 0]
    assert moved.tolist() == [0, 1, 5, 6, 7, 11]
    close(torch.cat(on_ranks(start, work)), expected, 1e-8)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shape": (2, 3), "history": 2}, r"\(4, 2, 3\) for an input .*, got \(4, 2, 2, 3\)"),
        ({"shape": (2, 3), "history": 3}, r"12 components.*\(members, 3 × 6\)"),
        ({"history": 5}, r"\(members, 5 × state\)"),
        ({"history": 0}, "history must be at least 1"),
        ({"batch": 0}, "batch must be at least 1"),
        ({"shape": (2, -1)}, "shape must be at least 1"),
        ({"shape": (2, 3), "dim": 5}, "dim is 5, but the shape or grid has 6"),
        ({"autocast": torch.float64}, "autocast must be one of bfloat16, float16"),
        ({"grid": "absent.nc"}, "grid must be a Grid"),
        ({"grid": da.Grid.regular("u", {"x": range(6)}), "shape": (5,)}, "but the grid has 6"),
        ({"step": None, "tendency": torch.neg, "history": 2}, "history needs step"),
    ],
)
def test_a_wrong_shape_or_option_is_refused(options, message):
    with pytest.raises(da.InputError, match=message):
        da.from_torch(**{"step": torch.neg} | options)(torch.ones(4, 12), 0, 1)


def test_a_run_refuses_observations_and_coordinates_that_miss_the_history():
    model, members = da.from_torch(step=Autoregression(2), history=2), correlated(5, 12)
    with pytest.raises(da.InputError, match="it has 6, but the state has 6"):
        da.Assimilation(model, da.ObservationModel(indices=[6], std=1), da.ETKF(), members)
    with pytest.raises(da.InputError, match=r"one time level.*model\.coordinates"):
        da.Assimilation(model, None, da.LETKF(localization=ring(6, 1)), members)


def test_samples_of_the_error_may_cover_the_newest_level_alone():
    model, members = da.from_torch(step=Autoregression(2), history=2), correlated(8, 12)
    errors, observe = correlated(9, 6, seed=1), da.ObservationModel(std=1.0)

    def analysis(samples):
        method = da.Inflated(da.ETKF(), additive=samples)
        return da.Assimilation(model, observe, method, members).step(0, torch.zeros(6))

    close(analysis(errors), analysis(nn.functional.pad(errors, (0, 6))))


class Doubling(da.DiscreteModel):
    def step(self, t, state):
        return 2 * state


@pytest.mark.parametrize("truth", [None, Doubling(dim=3)])
def test_a_twin_observes_the_newest_level_of_its_truth(truth):
    model = da.from_torch(step=lambda x: 2 * x[:, 0], dim=3, history=2)
    observe, start = da.ObservationModel(std=1e-9), da.GaussianStart([1.0, 2, 3], 0.1)
    options = {"members": 5, "cycles": 3, "interval": 1, "start": start, "dynamics": truth}
    twin = da.TwinExperiment(model, observe, **options)
    y, states = twin.simulate()
    close(y, states, 1e-7)
    close(states[1:], 2 * states[:-1])
    newest, older = twin.ensemble.chunk(2, 1)
    close(older.mean(0), [1, 2, 3], 0.2)
    close(newest.mean(0), states[0], 0.7)
    if truth is not None:
        close(newest, 2 * older)


def test_a_type_spares_its_variables_at_every_time_level(tmp_path):
    dataset = coast()[0]
    model = da.from_torch(step=lambda x: x[:, 0], grid=da.Grid(dataset), history=2)
    members = model.grid.pack(dataset).repeat(1, 2)
    table = {"variable": ["zeta"], "y": [0.0], "x": [1.0], "value": [3.0]}
    pd.DataFrame(table).to_csv(path := tmp_path / "obs.csv", index=False)
    placed = model.grid.place(path, std=0.1, types={"zeta": {"updates": ["zeta"]}})
    method = da.SerialEnSFLR(localization=da.Localization(model.coordinates, 3))
    ((time, y, observe),) = placed
    change = da.Assimilation(model, None, method, members).step(time, y, observe=observe) - members
    newest, older = change.chunk(2, 1)
    close(older, newest)
    assert newest[:, model.grid.columns("zeta")].any()
    assert not newest[:, model.grid.columns("temp")].any()


def test_a_masked_history_stays_on_its_device():
    dataset = coast()[0]
    model = da.from_torch(step=lambda x: x.mean(1), grid=da.Grid(dataset), history=2, batch=2)
    members = model.grid.pack(dataset).repeat(1, 2).cumsum(1)
    expected = model(members, 0, 2)
    with simulated_device() as counts:
        model, members = model.to(DEVICE), members.to(DEVICE)
        counts.clear()
        forecast = model(members, 0, 2)
        assert not counts.waits
        close(forecast.cpu(), expected)


def test_a_numpy_function_takes_a_shape_and_a_history():
    model = da.from_numpy(step=lambda x: x[0].T - x[1], shape=(2, 2), history=2)
    close(model(torch.arange(8.0), 0, 1), [-4, -3, -5, -4, 0, 1, 2, 3])
