import copy
import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import ensf_lr as da
from ensf_lr.dynamics.steppers import rk4
from ensf_lr.runtime import memory
from ensf_lr.runtime.compiler import LOOPS_COMPILE
from tests.support import close, correlated, generator


def lorenz63(t, s):
    return [10 * (s[1] - s[0]), s[0] * (28 - s[2]) - s[1], s[0] * s[1] - 8 / 3 * s[2]]


def lorenz96(t, s):
    return [(s[(k + 1) % len(s)] - s[k - 2]) * s[k - 1] - s[k] + 8 for k in range(len(s))]


def haken(t, s):
    return 0.47 * np.array([2 * (s[1] - s[0]), s[0] * (15 - s[2]) - s[1], s[0] * s[1] - s[2] / 4])


def exact(tendency, start, duration):
    path = solve_ivp(tendency, (0, duration), start.numpy(), "DOP853", rtol=1e-12, atol=1e-12)
    return torch.from_numpy(path.y[:, -1])


class Clock(da.ODE):
    def tendency(self, t, state):
        return t.cos().to(state.dtype).expand_as(state)


class Counting(da.ODE):
    def __init__(self):
        super().__init__(noise_std=0.1)
        self.register_buffer("calls", torch.zeros(()))

    def tendency(self, t, state):
        self.calls += 1
        return t.cos() - state


class Growth(da.ODE):
    def tendency(self, t, state):
        return state * state


@pytest.mark.parametrize(
    ("make", "tendency", "dim"),
    [
        (da.Lorenz63, lorenz63, 3),
        (da.LorenzHaken, haken, 3),
        (lambda dt: da.Lorenz96(5, dt=dt), lorenz96, 5),
        (lambda dt: da.Lorenz96(130, dt=dt), lorenz96, 130),
    ],
)
def test_rk4_converges_with_order_four(make, tendency, dim):
    start = 3 + correlated(1, dim)[0]
    target = exact(tendency, start, 0.2)
    coarse, fine = ((make(dt=dt)(start, 0.0, 0.2) - target).norm() for dt in (0.005, 0.0025))
    assert math.log2(coarse / fine) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize("method", ["rk4", "dopri5", "dopri8", "bosh3", "scipy_solver"])
def test_torchdiffeq_agrees_with_the_classical_rk4(method):
    ensemble = correlated(4, 6)
    other = da.Lorenz96(6, dt=0.005, method=method, rtol=1e-8, atol=1e-9)
    close(other(ensemble, 0.1, 0.4), da.Lorenz96(6, dt=0.005)(ensemble, 0.1, 0.4), 1e-5)


def test_error_control_holds_for_one_hard_member_among_many():
    model, hard = Growth(method="dopri5", rtol=1e-5), torch.tensor([[0.95]], dtype=torch.float64)
    among_many = model(torch.cat([hard, hard.new_zeros(999, 1)]), 0.0, 1.0)[0]
    close(among_many, model(hard, 0.0, 1.0)[0], 1e-9)
    close(among_many, [19.0], 0.02)


@pytest.mark.parametrize("method", ["classical_rk4", "rk4", "dopri5"])
def test_a_forecast_ends_exactly_on_a_time_off_the_step(method):
    t0, t1 = 1000.03, 1000.7777
    close(
        Clock(dt=0.05, method=method)(torch.zeros(1), t0, t1), [math.sin(t1) - math.sin(t0)], 1e-5
    )


def test_model_noise_grows_with_the_root_of_time_and_follows_the_generator():
    model, start = Clock(dt=0.3, noise_std=[0.5, 0.0]), torch.zeros(40_000, 2)
    forecast = model(start, 0.0, 4.0, generator())
    close(forecast.std(0), [1.0, 0.0], 0.02)
    assert torch.equal(forecast, model(start, 0.0, 4.0, generator()))


def compiled_calls(work):
    with da.compilation(True), torch.profiler.profile() as profile:
        result = work()
    return result, sum("Torch-Compiled Region" in event.name for event in profile.events())


class OwnLorenz96(da.Lorenz96):
    def tendency(self, t, state):
        return super().tendency(t, state)


def test_a_users_compiled_rk4_matches_eager_and_torchdiffeq():
    ensemble, model = correlated(50, 6), OwnLorenz96(6)
    for end, steps in [(0.2, 10), (0.13, 7)]:
        compiled, calls = compiled_calls(lambda end=end: model(ensemble, 0.0, end))
        assert calls == (1 if LOOPS_COMPILE else steps)
        close(compiled, model(ensemble, 0.0, end))
        close(compiled, da.Lorenz96(6, method="dopri5")(ensemble, 0.0, end), 1e-4)


@pytest.mark.parametrize("shape", [(1, 4), (11, 40), (3, 1000), (2, 3073), (2, 10_000)])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-12)])
def test_the_native_ring_matches_torch(shape, dtype, tolerance, monkeypatch):
    ensemble, forcing = 3 * torch.randn(shape, dtype=dtype), 6 + torch.rand(shape)
    models = [da.Lorenz96(shape[1], f, dt=0.01) for f in (8.0, forcing[0], forcing)]
    models.append(da.Lorenz96(shape[1], dt=0.01, noise_std=0.1 if shape[1] < 100 else None, clip=5))
    expected = [model(ensemble, 0.0, 0.19, generator()) for model in models]
    monkeypatch.delattr(rk4, "advance")
    with da.compilation(True):
        for model, forecast in zip(models, expected, strict=True):
            close(model(ensemble, 0.0, 0.19, generator()), forecast, tolerance)


def test_native_lorenz63_matches_torch_also_with_a_constant_for_each_member(monkeypatch):
    start, guess = 5 * correlated(37, 3), {"rho": da.Unknown(28, 2)}
    model, _, members = da.add_unknowns(
        da.Lorenz63(), da.ObservationModel(std=1.0), start, dynamics=guess
    )
    cases = (da.Lorenz63(9.0, noise_std=0.1), start), (da.Lorenz63(), start[0]), (model, members)
    expected = [model(state, 0.0, 0.19, generator()) for model, state in cases]
    monkeypatch.delattr(rk4, "advance")
    with da.compilation(True):
        for (model, state), forecast in zip(cases, expected, strict=True):
            close(model(state, 0.0, 0.19, generator()), forecast, 1e-12)


@pytest.mark.filterwarnings("error::ensf_lr.CompilationWarning")
@pytest.mark.parametrize("model", [Clock(), Counting()])
def test_time_noise_and_side_effects_survive_compilation(model):
    start, twin = correlated(3, 2), copy.deepcopy(model)
    compiled, calls = compiled_calls(lambda: model(start, 1.0, 1.05, generator()))
    assert calls
    close(compiled, twin(start, 1.0, 1.05, generator()))
    assert model.state_dict() == twin.state_dict()


def test_overlapping_groups_of_a_large_ensemble_cover_every_member():
    ensemble, model = correlated(10_007, 40), da.Lorenz96()
    in_parts = torch.cat([model(part, 0.0, 0.04) for part in ensemble.split(1000)])
    close(model(ensemble, 0.0, 0.04), in_parts)


def test_members_forecast_in_groups_match_those_forecast_together(monkeypatch):
    ensemble, forcing = correlated(7, 6), torch.linspace(6, 9, 7)[:, None].expand(7, 6)
    models = da.Lorenz96(6), da.Lorenz96(6, forcing)
    together = [model(ensemble, 0.0, 0.1) for model in models]
    monkeypatch.setattr(memory, "_CPU_PIECE", 108)
    for model, expected in zip(models, together, strict=True):
        close(model(ensemble, 0.0, 0.1), expected)


def test_the_laser_is_folded_onto_positive_fields():
    start = torch.tensor([[1.0, 2.0, 12.0], [-1.0, -2.0, 12.0]])
    forecast = da.LorenzHaken()(start, 0.0, 1.0)
    assert forecast[0, 0] > 0
    close(forecast[0], forecast[1])


def test_clip_bounds_the_forecast():
    assert Growth(clip=3.0)(torch.tensor([0.9]), 0.0, 1.0) == 3.0


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: da.Lorenz96(3), "dim must be at least 4"),
        (lambda: da.Lorenz96(dt=0), "dt must be positive"),
        (lambda: da.Lorenz63(method="rk5"), "method must be one of"),
        (lambda: da.Lorenz63(noise_std=[1, 2]), "noise_std has 2 entries"),
        (lambda: da.Lorenz63()(torch.zeros(3, 5), 0, 1), "ensemble has 5 components"),
        (lambda: da.Lorenz63()(torch.zeros(3), 1, 0), "t1 must not be before t0"),
    ],
)
def test_bad_input_is_named(action, message):
    with pytest.raises(da.InputError, match=message):
        action()
