import math
from functools import partial, wraps

import numpy as np
import pytest
import torch

import ensf_lr as da
from tests.support import close, correlated


@pytest.mark.parametrize("batched", [False, True])
def test_a_numpy_tendency_is_integrated(batched):
    model = da.from_numpy(
        tendency=lambda x, rate: -rate * x, constants={"rate": 2}, batched=batched
    )
    ensemble = correlated(3, 2)
    close(model(ensemble, 0.0, 0.5), ensemble / math.e, 1e-8)


def test_a_function_of_one_vector_does_not_mix_members_or_change_its_input():
    def step(x):
        x[:] = np.roll(x, 1)
        return x

    ensemble = correlated(3, 3)
    before = ensemble.clone()
    close(da.from_numpy(step=step, dt=0.5)(ensemble, 0.0, 1.0), before.roll(2, 1))
    close(ensemble, before)


def test_a_network_is_a_model_with_its_parameters():
    network = torch.nn.Linear(2, 2).double()
    model, ensemble = da.from_torch(step=network), correlated(4, 2)
    close(model(ensemble, 0, 2), network(network(ensemble)))
    assert len(list(model.parameters())) == 2


def test_times_between_steps_are_refused_or_rounded_without_drift():
    with pytest.raises(da.InputError, match="whole steps"):
        da.from_torch(step=lambda x: x + 1)(torch.zeros(1), 0.0, 1.4)
    model, state = da.from_torch(step=lambda x: x + 1, off_step="nearest"), torch.zeros(1)
    for k in range(10):
        state = model(state, 1.4 * k, 1.4 * (k + 1))
    assert state == 14


def test_a_wrong_shape_and_a_gradient_through_numpy_are_named():
    with pytest.raises(da.InputError, match="must return a tensor of the state's shape"):
        da.from_numpy(step=lambda x: x[:1])(torch.zeros(2, 3), 0, 1)
    with pytest.raises(da.InputError, match="gradients cannot flow"):
        da.from_numpy(step=np.sin)(torch.zeros(2, 3, requires_grad=True), 0, 1)


class Forced(torch.nn.Module):
    def forward(self, t, x):
        return 2 * t + 0 * x


def passing_on(function):
    return wraps(function)(lambda *args, **named: function(*args, **named))


@pytest.mark.parametrize(
    "wrap", [da.from_torch, da.from_numpy, partial(da.from_numpy, batched=True)]
)
@pytest.mark.parametrize(
    ("function", "constants"),
    [
        (lambda t, x: 2 * t + 0 * x, {}),
        (lambda x, t: 2 * t + 0 * x, {}),
        (lambda x, *, time: 2 * time + 0 * x, {}),
        (lambda s, y, rate, offset=0: rate * s + offset * y, {"rate": 2}),
        (passing_on(lambda t, x: 2 * t + 0 * x), {}),
        (Forced(), {}),
    ],
)
def test_a_tendency_may_take_the_time(wrap, function, constants):
    model = wrap(tendency=function, constants=constants, dt=0.1)
    close(model(torch.zeros(2, 1).double(), 1.0, 2.0), torch.full((2, 1), 2.0**2 - 1).double())


@pytest.mark.parametrize(("wrap", "cos"), [(da.from_torch, torch.cos), (da.from_numpy, np.cos)])
def test_a_step_gets_the_time_at_which_it_starts(wrap, cos):
    forecast = wrap(step=lambda t, x: x + cos(t), dt=0.5)(torch.zeros(1).double(), 1.0, 2.0)
    assert forecast.item() == pytest.approx(math.cos(1) + math.cos(1.5))


@pytest.mark.parametrize(
    ("function", "constants"),
    [
        (torch.neg, {}),
        (lambda x, t=-1: t * x, {}),
        (lambda x, t: t * x, {"t": -1}),
        (lambda *args: -args[0], {}),
        (partial(lambda a, x: a * x, -1), {}),
        (wraps(lambda a, x: a * x)(lambda x: -x), {}),
    ],
)
def test_a_function_of_the_state_alone_gets_no_time(function, constants):
    assert da.from_torch(step=function, constants=constants)(torch.ones(1), 4, 5) == -1


def test_a_parameter_that_nothing_supplies_is_named():
    with pytest.raises(da.InputError, match="needs t, x, rate"):
        da.from_numpy(tendency=lambda t, x, rate: x)
