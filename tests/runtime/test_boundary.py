"""Users' models and operators of every kind give the right answer, or say why not."""

import copy
import functools
import random

import numpy as np
import pytest
import torch
from torch import nn

import ensf_lr as da
from ensf_lr.runtime import boundary
from ensf_lr.runtime.randomness import GlobalState, keeping_global_state
from tests.cycle.test_ranks import on_ranks
from tests.support import FILTERS, LOCALIZED, Apply, close, correlated, generator, ring

ALL = FILTERS | {f"local_{k}": lambda v=v: v(ring(4, 1.5)) for k, v in LOCALIZED.items()}
PRIOR, Y = (1 + 0.5 * correlated(12, 4)).float(), [0.9, 0.8, 0.3, 0.5]
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning",
    "ignore::DeprecationWarning",
    "ignore:The .grad attribute:UserWarning:torch._dynamo.variables.builder",
    "ignore:The .grad attribute:UserWarning:torch._subclasses.meta_utils",
)


def analysis(name, operator, prior=PRIOR, reads=None):
    before = prior.clone()
    found = ALL[name]()(prior, Y, da.ObservationModel(operator, std=0.3, reads=reads), generator())
    assert torch.equal(prior, before)
    assert found.dtype == prior.dtype
    return found.detach()


def layer(dtype=torch.float32):
    """A network whose weights every dtype holds exactly."""
    linear = nn.Linear(4, 4, bias=False, dtype=dtype)
    linear.weight.data = (torch.eye(4) + torch.eye(4).roll(1, 1) / 4).to(dtype)
    return linear


def plain(x):
    return x + x.roll(-1, -1) / 4


def only_float32(x):
    if x.dtype != torch.float32:
        raise AssertionError
    return plain(x)


class Reusing(nn.Module):
    def forward(self, x):
        if x.requires_grad:
            return plain(x)
        self.out = self.out if getattr(self, "out", x[:0]).shape == x.shape else x.clone()
        return self.out.copy_(plain(x))


class Fourier(nn.Module):
    def __init__(self):
        super().__init__()
        self.gain = nn.Parameter(1 + torch.exp(2j * torch.pi * torch.arange(3) / 4) / 4)

    def forward(self, x):
        return torch.fft.irfft(torch.fft.rfft(x) * self.gain, 4)


def exported(**options):
    return torch.export.export(layer(), (torch.ones(5, 4),), **options).module()


# Each computes `plain`.
KINDS = {
    "float32": layer,
    "float64": lambda: layer(torch.float64),
    "hidden": lambda: Apply(functools.partial(lambda x, net: net(x), net=layer())),
    "complex": Fourier,
    "in_place": lambda: Apply(lambda x: x.add_(x.roll(-1, -1) / 4)),
    "reusing": Reusing,
    "viewing": lambda: Apply(lambda x: plain(x.view(-1).view(x.shape))),
    "asserting": lambda: Apply(only_float32),
    "compiled": lambda: torch.compile(layer(), backend="eager"),
    "scripted": lambda: torch.jit.script(layer()),
    "traced": lambda: torch.jit.trace(layer(), torch.ones(5, 4)),
    "exported": lambda: exported(dynamic_shapes=({0: torch.export.Dim("members")},)),
    "exported_for_5": exported,
    "eval": lambda: nn.Sequential(layer(), nn.Dropout(), nn.BatchNorm1d(4, eps=1e-12)).eval(),
    "no_dropout": lambda: nn.Sequential(layer(), nn.Dropout(0.0)),
}


@pytest.mark.parametrize("kind", KINDS)
def test_any_kind_of_operator_gives_every_filter_the_same_analysis(kind):
    operator = KINDS[kind]()
    # By its rounding, a Fourier transform reads everything.
    reads = [[k, (k + 1) % 4] for k in range(4)] if kind == "complex" else None
    for name in ALL if kind == "in_place" else [name for name in ALL if "local" in name]:
        prior = PRIOR if kind == "float64" else PRIOR.double()
        close(analysis(name, operator, prior, reads), expected(name, prior.dtype), 2e-3)


@functools.cache
def expected(name, dtype):
    return analysis(name, Apply(plain), PRIOR.to(dtype))


@pytest.mark.parametrize("kind", KINDS)
def test_any_kind_of_network_is_a_step_a_tendency_and_a_truth(kind):
    network, start, matrix = KINDS[kind](), PRIOR.double(), plain(torch.eye(4).double())
    with torch.no_grad():
        close(da.from_torch(step=network, batch=7)(start, 0, 2), start @ matrix @ matrix, 1e-5)
        for method in ("classical_rk4", "rk4", "dopri5"):
            model = da.from_torch(tendency=network, dt=0.05, method=method)
            close(model(start, 0, 0.2), start @ torch.matrix_exp(0.2 * matrix), 1e-4)
    assert torch.equal(start, PRIOR.double())
    parts = da.from_torch(step=network, dim=4), da.ObservationModel(network, std=1e-9)
    twin = da.TwinExperiment(*parts, members=3, cycles=2, interval=1, start=da.GaussianStart())
    y, truth = twin.simulate()
    close(torch.stack([truth[1], y[0]]), (truth[0] @ matrix).expand(2, 4), 1e-5)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_network_keeps_its_half_precision(dtype):
    network = layer(dtype)
    assert torch.equal(da.from_torch(step=network)(PRIOR, 0, 1), network(PRIOR.to(dtype)).float())


def passing_on(function):
    return lambda *arguments, **options: function(*arguments, **options)


class Forced(nn.Module):
    """dx/dt = t, through a float32 layer that takes the time."""

    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(1, 4, bias=False)
        nn.init.ones_(self.layer.weight)

    def forward(self, t, x):
        return self.layer(t.expand(x.shape[0], 1))


@pytest.mark.parametrize(
    "wrap",
    [
        lambda net: net,
        passing_on,
        torch.no_grad(),
        nn.DataParallel,
        torch.jit.script,
        functools.partial,
        lambda net: torch.compile(net, backend="eager"),
        lambda net: torch.export.export(net, (torch.tensor(0.0), PRIOR)).module(),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_time_reaches_a_wrapped_network_in_its_own_dtype(wrap, dtype):
    model = da.from_torch(tendency=wrap(Forced()), dt=0.5)
    with torch.no_grad():
        close(model(PRIOR.to(dtype), 1, 3), PRIOR + 4, 1e-5)


def test_the_time_stays_in_float64_for_a_function_that_can_take_it():
    model = da.from_torch(step=lambda t, x: x + (t - 1e9))
    close(model(PRIOR, 1e9 + 1, 1e9 + 2), PRIOR + 1, 1e-6)


class Shaken(nn.Module):
    def forward(self, x):
        return x * 2 if self.training else x


@pytest.mark.parametrize("make", [nn.Dropout, nn.RReLU, Shaken, lambda: torch.jit.script(Shaken())])
def test_train_mode_that_changes_the_output_is_named_once(make):
    network, start = nn.Sequential(nn.Tanh(), make()), PRIOR - 1
    uses = (
        lambda: da.from_torch(step=lambda x: network(x))(start, 0, 3),
        lambda: da.from_torch(tendency=network)(start, 0, 0.03),
        lambda: analysis("etkf", network, start),
    )
    for use in uses:
        with pytest.warns(UserWarning, match=r"train mode.*eval\(\)") as caught:
            use()
        assert len(caught) == 1


@pytest.mark.parametrize("name", ["ensf", "serial"])
def test_batch_statistics_are_refused_before_they_change(name):
    network = nn.BatchNorm1d(4)
    saved, observe = copy.deepcopy(network.state_dict()), da.ObservationModel(network, std=1.0)
    for parts in (
        (da.from_torch(step=network), da.ObservationModel(std=1.0)),
        (da.from_torch(step=torch.neg), observe),
    ):
        with pytest.raises(da.InputError, match=r"train mode.*eval\(\)"):
            da.assimilate(*parts, ALL[name](), PRIOR, [1], [Y], start_time=0)
    torch.testing.assert_close(network.state_dict(), saved)


def test_a_network_that_returns_to_train_mode_is_noticed():
    network = nn.Dropout().eval()
    model = da.from_torch(step=network)
    model(PRIOR, 0, 1)
    network.train()
    with pytest.warns(UserWarning, match="train mode"):
        model(PRIOR, 0, 1)


def test_a_network_that_was_exported_in_train_mode_is_named():
    network = torch.export.export(nn.Dropout(), (PRIOR,)).module()
    with pytest.warns(UserWarning, match="exported in train mode"):
        da.from_torch(step=network)(PRIOR, 0, 1)


def test_batch_statistics_that_eval_mode_leaves_are_named():
    with pytest.warns(UserWarning, match="mixes the members"):
        da.from_torch(step=nn.BatchNorm1d(4, track_running_stats=False).eval())(PRIOR, 0, 1)


def test_an_operator_that_does_not_repeat_is_named():
    with pytest.warns(UserWarning, match="does not repeat"):
        analysis("etkf", Apply(lambda x: x + 1e-3 * torch.randn_like(x)))


@pytest.mark.parametrize("name", ["ensf", "local_ensf_lr"])
@pytest.mark.parametrize("flat", [torch.round, torch.sign, torch.detach, lambda x: (x > 1) * 1.0])
def test_observations_without_a_gradient_are_listed(name, flat):
    operator = Apply(lambda x: torch.cat([x[..., :2], flat(x[..., 2:])], -1))
    with pytest.warns(UserWarning, match="gradient.*observations 2, 3"):
        analysis(name, operator)
    analysis(name, Apply(lambda x: (x - 1).relu()))
    analysis("serial", operator)


@pytest.mark.parametrize("name", ALL)
def test_the_callers_autocast_and_default_device_change_nothing(name):
    def run():
        model, observe = da.from_torch(step=network), da.ObservationModel(linear, std=0.3)
        return da.assimilate(model, observe, ALL[name](), PRIOR, [0, 1], [Y, Y]).analysis_mean

    network, linear = layer(), da.Linear(torch.eye(4) * 1.001)
    right = run()
    for context in (torch.autocast("cpu", torch.bfloat16), torch.device("meta")):
        with context:
            found = run()
        assert torch.equal(found, right)


@pytest.mark.parametrize(
    "draw", [lambda: torch.rand(()).item(), lambda: np.random.rand(), lambda: random.random()]
)
def test_the_seed_fixes_every_generator_and_the_callers_draws_go_on(draw):
    def forecasts(seed):
        parts = da.from_torch(step=lambda x: x + draw()), None, da.EnKF(), PRIOR
        run = da.Assimilation(*parts, start_time=0, seed=seed)
        return torch.stack([PRIOR, run.step(1, None), run.step(2, None)]).diff(dim=0)[:, 0, 0]

    with keeping_global_state():
        following = draw()
    first = forecasts(0)
    assert draw() == following
    assert torch.equal(forecasts(0), first)
    assert len({*first.tolist(), *forecasts(1).tolist()}) == 4


class Gain(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.gain = layer(), 1.0

    def forward(self, x):
        return self.layer(x.mul_(self.gain))


def test_an_operator_with_an_unknown_passes_the_boundary_too():
    parts = da.from_torch(step=torch.neg), da.ObservationModel(Gain(), std=1.0), PRIOR.double()
    _, observe, members = da.add_unknowns(*parts, operator={"gain": da.Unknown(2.0, 0.1)})
    close(observe(members).detach(), plain(members[:, :4] * members[:, 4:]), 1e-5)


class Fussy(da.DiscreteModel):
    def __init__(self, where):
        super().__init__()
        self.where = where

    def step(self, t, state):
        return self.refuse("step", state)

    def constrain(self, state):
        return self.refuse("constrain", state)

    def refuse(self, where, state):
        if where == self.where and state.max() > 50:
            raise KeyError(where)
        return state


@pytest.mark.parametrize("where", ["step", "constrain", "operator"])
@pytest.mark.parametrize("rounds", [1, 2])
def test_an_error_on_one_rank_is_raised_on_all(where, rounds):
    prior, model = PRIOR.clone(), Fussy(where)
    prior[8, 3] = 100
    observe = da.ObservationModel(Apply(functools.partial(model.refuse, "operator")), std=100.0)

    def work(members, shard):
        options = {"start_time": None if where == "constrain" else 0, "shard": shard}
        parts = model, observe, da.EnKF(), members, [1], [Y]
        with pytest.raises(KeyError, match=where):
            da.assimilate(*parts, smoother=da.Smoother(rounds=rounds), **options)

    on_ranks(prior, work)


@pytest.mark.parametrize("name", ALL)
def test_packaged_modules_never_enter_the_boundary(name, monkeypatch):
    monkeypatch.setattr(boundary, "call", None)
    monkeypatch.setattr(GlobalState, "now", None)
    model, observe = da.Lorenz96(4), da.ObservationModel(da.Arctan(), std=0.3)
    run = da.Assimilation(model, observe, ALL[name](), PRIOR, start_time=0)
    assert run.step(0.1, Y).isfinite().all()
