import math

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp

import ensf_lr as da
from tests.support import close


def test_a_small_mode_grows_at_its_linear_rate():
    model, k = da.KuramotoSivashinsky(), 10 / 16
    start = 1e-9 * torch.cos(k * torch.arange(128).double() * model.length / 128)
    close(model(start, 0.0, 5.0), start * math.exp(5 * (k**2 - k**4)), 1e-15)


def errors(dim, steps):
    start, k = da.KuramotoSivashinsky(dim).reference_state(), np.arange(dim // 2 + 1) / 16

    def tendency(t, u):
        return np.fft.irfft((k**2 - k**4) * np.fft.rfft(u) - 0.5j * k * np.fft.rfft(u * u))

    target = solve_ivp(tendency, (0, 10), start.numpy(), "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    forecasts = (da.KuramotoSivashinsky(dim, dt=dt)(start, 0.0, 10.0).numpy() for dt in steps)
    return [np.linalg.norm(forecast - target) for forecast in forecasts]


def test_etdrk4_has_order_four_where_the_grid_is_not_stiff():
    coarse, fine = errors(32, (0.25, 0.125))
    assert math.log2(coarse / fine) == pytest.approx(4, abs=0.3)


def test_etdrk4_is_accurate_on_the_usual_stiff_grid():
    assert errors(128, [0.125])[0] < 1e-5


def test_every_inverse_transform_is_of_a_real_field(monkeypatch):
    # cuFFT's result is undefined otherwise.
    inverse, imaginary = torch.fft.irfft, []

    def watched(spectrum, size):
        imaginary.append(spectrum[:, [0, -1]].imag.abs().max())
        return inverse(spectrum, size)

    monkeypatch.setattr(torch.fft, "irfft", watched)
    da.KuramotoSivashinsky(16)(torch.randn(2, 16).double(), 0.0, 1.0)
    assert max(imaginary) == 0
