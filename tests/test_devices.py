"""What can be checked of other devices without a GPU, and what needs one."""

import pytest
import torch

import ensf_lr as da
from tests.simulated_device import DEVICE, DeviceGenerator, simulated_device
from tests.support import FILTERS, LOCALIZED, close, correlated, generator, ring, small_twin

ALL = FILTERS | {f"local_{k}": lambda v=v: v(ring(8, 2)) for k, v in LOCALIZED.items()}
ALL |= {
    "ensf": lambda: da.EnSF(steps=5),
    "ensf_lr": lambda: da.EnSFLR(steps=5),
    "local_ensf_lr": lambda: da.EnSFLR(steps=5, localization=ring(8, 2)),
    "centred": lambda: da.EnSFLR(steps=5, center=True),
    "adaptive": lambda: da.Inflated(da.LETKF(localization=ring(8, 2)), adaptive=True),
    "bounded": lambda: da.Inflated(da.Bounded(da.EnKF(), -50), 1.02),
}
# The most times that a cycle waits for the device, or copies to it.
WAITS = {
    "ensf": 5,
    "ensf_lr": 6,
    "centred": 6,
    "local_ensf_lr": 7,
    "enkf": 3,
    "enkf_two_step": 4,
    "local_enkf": 4,
    "serial": 8,
    "serial_kernel_sde": 16,
    "local_serial": 8,
    "etkf": 4,
    "letkf": 4,
    "local_letkf": 6,
    "particle": 3,
    "inflated": 4,
    "adaptive": 7,
    "bounded": 4,
}


def run_on(device, name, **options):
    model, observe, twin = small_twin(cycles=2)
    y, truth = twin.simulate()
    modules = (module.to(device) for module in (model, observe, ALL[name]()))
    return da.assimilate(*modules, twin.ensemble.to(device), twin.times, y, truth=truth, **options)


def waits_in_a_cycle(method):
    model, observe, twin = small_twin(cycles=3)
    y, truth = twin.simulate()
    with simulated_device() as counts:
        modules = (module.to(DEVICE) for module in (model, observe, method))
        run = da.Assimilation(*modules, twin.ensemble.to(DEVICE))
        run.step(0.0, y[0], truth=truth[0])
        counts.clear()
        run.step(0.02, y[1])
        counted = counts.waits.copy()
        assert run.result().ensemble.device == DEVICE
    return counted


@pytest.mark.parametrize("name", ALL)
def test_a_cycle_stays_on_the_device_and_seldom_waits_for_it(name):
    waits = waits_in_a_cycle(ALL[name]())
    assert 0 < waits.total() <= WAITS[name], dict(waits)


@pytest.mark.parametrize("increments", ["binary", "gaussian"])
def test_the_pseudo_time_loop_never_waits_for_the_device(increments):
    few, many = (waits_in_a_cycle(da.EnSF(steps=n, increments=increments)) for n in (5, 7))
    assert few == many


@pytest.mark.parametrize("name", LOCALIZED)
def test_tiles_and_gaps_stay_on_the_device(name):
    coordinates = da.Coordinates(range(599), period=599).extended(1)
    method = da.Inflated(LOCALIZED[name](da.Localization(coordinates, 2)), 1.1, 0.2, adaptive=True)
    ensemble, y = (
        torch.randn(6, 600).double(),
        torch.zeros(300).index_fill(0, torch.arange(9), torch.nan),
    )
    observe = da.ObservationModel(indices=range(0, 600, 2), std=1.0)
    expected = method(ensemble, y, observe, generator())
    method.reset()
    on_device = DeviceGenerator().manual_seed(generator().initial_seed())
    with simulated_device():
        analysis = method(ensemble.to(DEVICE), y, observe.to(DEVICE), on_device).cpu()
    close(analysis, expected, 1e-8)


@pytest.mark.cuda
@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("name", ALL)
def test_every_filter_runs_on_cuda(name, compile):
    result = run_on("cuda", name, compile=compile)
    assert result.status == "ok"
    assert result.ensemble.is_cuda
    if name in ("serial", "letkf", "inflated", "local_serial", "local_letkf"):
        close(result.analysis_mean, run_on("cpu", name).analysis_mean, 1e-7)


@pytest.mark.cuda
@pytest.mark.parametrize("method", ["classical_rk4", "dopri5"])
def test_a_forecast_on_cuda_matches_the_cpu(method):
    ensemble, model = correlated(9, 8), da.Lorenz96(8, method=method)
    expected = model(ensemble, 0.0, 0.2)
    close(model.cuda()(ensemble.cuda(), 0.0, 0.2).cpu(), expected, 1e-7)
