"""Independent truths and small problems that several test files use."""

import numpy as np
import torch

import ensf_lr as da

FILTERS = {
    "ensf": lambda: da.EnSF(steps=20),
    "ensf_lr": lambda: da.EnSFLR(steps=20),
    "enkf": da.EnKF,
    "enkf_two_step": lambda: da.EnKF(two_step=True),
    "serial": da.SerialEnSFLR,
    "serial_kernel_sde": lambda: da.SerialEnSFLR(prior="kernel", transport="sde"),
    "etkf": lambda: da.ETKF(rotate=True),
    "letkf": da.LETKF,
    "particle": da.ParticleFilter,
    "inflated": lambda: da.Inflated(da.ETKF(), 1.05, 0.5),
}
LOCALIZED = {
    "ensf_lr": lambda localization: da.EnSFLR(steps=20, localization=localization),
    "enkf": lambda localization: da.EnKF(localization=localization),
    "serial": lambda localization: da.SerialEnSFLR(localization=localization),
    "letkf": lambda localization: da.LETKF(localization=localization),
}


class Apply(torch.nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x):
        return self.function(x)


def generator(seed=0):
    return torch.Generator().manual_seed(seed)


def correlated(members, dim, seed=0):
    """A float64 ensemble whose components are all correlated."""
    source = generator(seed)
    mixing = torch.eye(dim) + 0.5 * torch.randn(dim, dim, generator=source) / dim**0.5
    return (torch.randn(members, dim, generator=source) @ mixing).double()


def ring(dim, half_width, taper="gaspari_cohn"):
    return da.Localization(da.Coordinates(range(dim), period=dim), half_width, taper)


def kalman_update(mean, covariance, matrix, noise, y):
    gain = covariance @ matrix.T @ torch.linalg.inv(matrix @ covariance @ matrix.T + noise)
    return mean + gain @ (y - matrix @ mean), covariance - gain @ matrix @ covariance


def exact_quantiles(log_density, levels, low, high):
    """Invert a CDF by brute force on two million points."""
    grid = np.linspace(low, high, 2_000_001)
    log_values = log_density(grid)
    cdf = np.cumsum(np.exp(log_values - log_values.max()))
    return np.interp(levels, cdf / cdf[-1], grid)


def small_twin(seed=0, members=20, cycles=12, dtype=torch.float64):
    model, observe = da.Lorenz96(8), da.ObservationModel(indices=[0, 2, 4, 6], std=0.5)
    start = da.GaussianStart(2.0, 1.0, mean_spinup=0.5)
    options = {"start": start, "seed": seed, "dtype": dtype}
    twin = da.TwinExperiment(
        model, observe, members=members, cycles=cycles, interval=0.06, **options
    )
    return model, observe, twin


def close(actual, expected, tolerance=1e-10):
    expected = torch.as_tensor(expected, dtype=actual.dtype)
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=0, equal_nan=True)
