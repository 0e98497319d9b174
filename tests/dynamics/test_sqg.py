import math
from pathlib import Path

import numpy as np
import pytest
import torch

import ensf_lr as da
from ensf_lr.dynamics import state_cache
from ensf_lr.dynamics.sqg import spinup
from ensf_lr.runtime.threads import using_threads
from tests.support import close, generator

KELVIN = 1e-4 * 300 / 9.8  # per unit of the potential vorticity q


def noise(members, size, std=3.0):
    return std * torch.randn(members, 2 * size**2, dtype=torch.float64, generator=generator())


@pytest.mark.parametrize("native", [False, True])
def test_a_forecast_matches_sqgturb(native):
    with np.load(Path(__file__).parents[1] / "data" / "sqg_forecast.npz") as stored:
        start, end = (torch.from_numpy(stored[name]).flatten(1) for name in ("start", "after_12h"))
    with da.compilation(native):
        assert (da.SQG()(start, 0, 12) - end).abs().max() < 1e-3


def fastest_wave(size, zonal):
    """Solve the equation linearised about the jet, in SI units, as an eigenvalue problem."""
    unit, depth, radius = 2 * np.pi / 2e7, 1e4, 1e-2 * 1e4 / 1e-4

    def inversion(wavenumber):
        mu = wavenumber * radius
        own, other = 1 / np.tanh(mu), 1 / np.sinh(mu)
        return depth / mu * np.array([[-own, other], [-other, own]])

    jet = -unit * radius * 30 / (2 * unit * depth * np.tanh(unit * radius / 2))
    jet_stream = inversion(unit) @ [jet, jet]
    meridional = np.arange(size) - size // 2
    sine = (np.eye(size, k=-1) - np.eye(size, k=1)) / 2j
    streams = np.array([inversion(unit * np.hypot(zonal, wave)) for wave in meridional])
    # ψ'_x q̄_y − ψ̄_y q'_x, where the y-derivative of the jet's cosine couples neighbouring waves.
    coupling = np.einsum("mn,nab->ambn", -unit * sine, jet * streams - np.diag(jet_stream))
    rates, modes = np.linalg.eig(-9 / 4 * 1j * zonal * unit * coupling.reshape(2 * size, -1))
    fastest = rates.real.argmax()
    angle = 2 * np.pi * np.arange(size) / size
    profile = modes[:, fastest].reshape(2, size) @ np.exp(1j * np.outer(meridional, angle))
    wave = profile[..., None] * np.exp(1j * zonal * angle)
    background = np.broadcast_to(KELVIN * jet * np.cos(angle)[:, None], wave.shape)
    return 3600 * (rates[fastest] - 1 / 864_000), wave.ravel(), background.ravel()


def test_a_small_wave_on_the_jet_grows_at_its_linear_rate():
    rate, wave, jet = fastest_wave(16, zonal=5)
    eady = 9 / 4 * 0.3098 * 1e-4 * 30 / (1e-2 * 1e4) * 3600  # for the jet's core everywhere
    assert 0.6 * eady < rate.real < eady
    model = da.SQG(16, diffusion_time=None, dt=0.5)
    forecast = model(torch.from_numpy(jet + 1e-7 * wave.real), 0, 24).numpy()
    np.testing.assert_allclose(1e7 * (forecast - jet), (np.exp(24 * rate) * wave).real, atol=1e-4)


@pytest.mark.parametrize(("diffusion_time", "order"), [(None, 4), (24.0, 1)])
def test_the_step_has_order_four_and_the_diffusion_after_it_order_one(diffusion_time, order):
    start = noise(1, 8, std=10.0)
    coarse, middle, fine = (
        da.SQG(8, diffusion_time=diffusion_time, dt=dt)(start, 0, 6) for dt in (1, 0.5, 0.25)
    )
    ratio = (coarse - middle).norm() / (middle - fine).norm()
    assert math.log2(ratio) == pytest.approx(order, abs=0.15)


def test_advection_keeps_the_variance_of_each_level():
    waves = torch.fft.rfft2(noise(1, 12).view(2, 12, 12))
    waves[:, 6] = 0  # The Nyquist row is the exception.
    start = torch.fft.irfft2(waves).flatten()
    end = da.SQG(12, shear=0, relaxation_time=1e30, diffusion_time=None)(start, 0, 0.1)
    change = (end - start).view(2, -1)
    assert (change.norm(dim=1) > 0.01).all()
    close(end.view(2, -1).var(1), start.view(2, -1).var(1), 1e-5)


@pytest.mark.parametrize("size", [10, 16])  # 10 has a factor of 5, and fills no vector.
def test_native_steps_are_those_of_torch_with_each_members_own_constants(size):
    shears, start = [10.0, 30.0, 50.0], noise(3, size)
    alone = [
        da.SQG(size, shear=shear, relaxation_time=shear, dt=1)(member, 0, 6)
        for shear, member in zip(shears, start, strict=True)
    ]
    column = torch.tensor(shears, dtype=torch.float64)[:, None]
    constants = {"shear": column, "relaxation_time": column}
    for native in (False, True):
        with da.compilation(native):
            together = torch.func.functional_call(da.SQG(size, dt=1), constants, (start, 0, 6))
        close(together, torch.stack(alone), 1e-10)


def test_a_failed_member_spoils_no_other():
    start = noise(3, 10)
    start[1, 0] = torch.nan
    with da.compilation(True):
        assert da.SQG(10)(start, 0, 3).isfinite().all(1).tolist() == [True, False, True]


def test_gradients_reach_the_state_and_the_constants():
    def forecast(state, shear, stratification):
        return da.SQG(6, shear=shear, stratification=1e-4 * stratification, dt=1)(state, 0, 1)

    inputs = noise(1, 6), *torch.tensor([30.0, 1.0], dtype=torch.float64)
    with da.compilation(True):
        assert torch.autograd.gradcheck(
            forecast, [value.clone().requires_grad_() for value in inputs], fast_mode=True
        )


def test_a_forecast_never_waits_for_the_device():
    assert da.SQG(8).to("meta")(torch.empty(2, 128, device="meta"), 0, 1).is_meta


@pytest.mark.cuda
def test_a_forecast_on_cuda_matches_the_cpu():
    model, start = da.SQG(16), noise(3, 16)
    expected = model(start, 0, 12)
    close(model.cuda()(start.cuda(), 0, 12).cpu(), expected, 1e-8)


def test_model_noise_grows_with_the_root_of_time():
    model = da.SQG(16, shear=0, relaxation_time=1e9, diffusion_time=None, noise_std=0.01)
    forecast = model(torch.zeros(4, 512), 0, 4, generator())
    assert forecast.std().item() == pytest.approx(0.02, rel=0.05)


def test_the_grid_is_periodic_and_in_km():
    model = da.SQG(8)
    assert model.grid.unpack(torch.zeros(128)).temperature.dims == ("level", "y", "x")
    places = model.coordinates.positions
    distances = model.coordinates.distance(places[[0, 0, 0]], places[[7, 56, 64]])
    assert distances.tolist() == [2500, 2500, 10]


def test_the_reference_state_is_turbulent_and_follows_the_constants(tmp_path, monkeypatch):
    monkeypatch.setenv("ENSF_LR_CACHE", str(tmp_path))
    model = da.SQG(16)
    state, calm = model.reference_state(), da.SQG(16, shear=10).reference_state()
    assert 4 < state.view(2, 16, 16).std(-1).mean() < 10
    assert calm.std() < state.std()
    with da.compilation(True):
        assert model(state + noise(4, 16), 0, 2400).abs().max() < 60
    assert torch.equal(da.SQG(16, dt=0.1, noise_std=1).reference_state(), state)


def test_the_reference_state_does_not_depend_on_the_run_that_made_it(tmp_path, monkeypatch):
    states = []
    for threads, mode in ((1, "auto"), (2, False)):
        monkeypatch.setenv("ENSF_LR_CACHE", str(tmp_path / str(threads)))
        monkeypatch.setattr(state_cache, "_in_memory", {})
        with using_threads(threads), da.compilation(mode):
            states.append(da.SQG(16).reference_state())
            assert torch.get_num_threads() == threads
    assert torch.equal(*states)


def test_a_spin_up_without_a_compiler_is_cached_apart(monkeypatch):
    keys = []
    monkeypatch.setattr(
        spinup, "cached_state", lambda _, key, *rest: keys.append(key) or np.ones(1)
    )
    da.SQG(16).reference_state()
    da.SQG(16).reference_state()
    monkeypatch.setattr("ensf_lr.dynamics.sqg.equation.native_steps", lambda *arguments: None)
    da.SQG(16).reference_state()
    assert keys[0] == keys[1] != keys[2]


def test_the_spin_up_shortens_a_step_that_blows_up(tmp_path, monkeypatch):
    monkeypatch.setenv("ENSF_LR_CACHE", str(tmp_path))
    constants = {"shear": 30.0, "stratification": 1e-4, "relaxation_time": 240.0}
    state = spinup.spun_up(16, 20.0, constants).flatten()
    assert state.abs().max() < 60
    assert not da.SQG(16, dt=20)(state, 0, 240).isfinite().all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"size": 33}, "size must be even"),
        ({"stratification": 0}, "stratification must be positive"),
        ({"relaxation_time": None}, "relaxation_time must be"),
        ({"shear": [1, 2]}, "shear must be one number"),
    ],
)
def test_a_bad_argument_is_named(arguments, message):
    with pytest.raises(da.InputError, match=message):
        da.SQG(**arguments)
