"""An SQG forecast of 20 members over 3 hours, beside plain batched torch code."""

import argparse
import math

import torch
from torch import Tensor

from ensf_lr import SQG, compilation
from experiments.benchmarks.measure import DEVICE, race, seconds


def plain_forecast(temperature: Tensor, steps: int, dt: float) -> Tensor:
    """The model as one would first write it, in SI units: five padded transforms a level."""
    n, device = temperature.shape[-1], temperature.device
    half, fine, unit, depth, radius = n // 2, 3 * n // 2, 2 * math.pi / 2e7, 1e4, 1e6
    kx = unit * torch.arange(half + 1, device=device)
    ky = unit * n * torch.fft.fftfreq(n, device=device)[:, None]
    wavenumber, kelvin = torch.hypot(kx, ky), 1e-4 * 300 / 9.8
    mu = (wavenumber * radius).clamp(min=unit * radius)
    own, other = depth / mu / mu.tanh(), depth / mu / mu.sinh()
    damping = torch.exp(-dt / 86_400 * (wavenumber / (unit * half)) ** 8)
    cosine = torch.cos(2 * math.pi / n * torch.arange(n, device=device))[:, None].expand(n, n)
    jet = torch.fft.rfft2(-radius * 30 / (2 * depth * math.tanh(unit * radius / 2)) * cosine)

    def on_fine_grid(spectrum: Tensor) -> Tensor:
        padded = spectrum.new_zeros(*spectrum.shape[:-2], fine, fine // 2 + 1)
        padded[..., :half, :half] = 2.25 * spectrum[..., :half, :half]
        padded[..., -half:, :half] = 2.25 * spectrum[..., half:, :half]
        return torch.fft.irfft2(padded)

    def tendency(q: Tensor) -> Tensor:
        bottom, top = q.unbind(1)
        psi = torch.stack([other * top - own * bottom, own * top - other * bottom], 1)
        psi_x, psi_y, q_x, q_y = (on_fine_grid(1j * k * s) for s in (psi, q) for k in (kx, ky))
        product, advection = torch.fft.rfft2(psi_x * q_y - psi_y * q_x), torch.zeros_like(q)
        advection[..., :half, :half] = product[..., :half, :half]
        advection[..., half:, :half] = product[..., -half:, :half]
        return (jet - q) / 864_000 - advection

    q = torch.fft.rfft2(temperature / kelvin)
    for _ in range(steps):
        k1 = tendency(q)
        k2 = tendency(q + dt / 2 * k1)
        k3 = tendency(q + dt / 2 * k2)
        k4 = tendency(q + dt * k3)
        q = damping * (q + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4))
    return kelvin * torch.fft.irfft2(q)


def forecast(size: int, compiled: bool, rounds: int) -> dict[str, float]:
    model = SQG(size).to(DEVICE)
    ensemble = model.reference_state().float() + torch.randn(20, model.dim, device=DEVICE)
    steps = math.ceil(3 / model.dt - 1e-4)

    def plain() -> Tensor:
        return plain_forecast(ensemble.view(-1, 2, size, size), steps, 10_800 / steps).flatten(1)

    with compilation(compiled):
        outcome = race(lambda: model(ensemble, 0.0, 3.0), lambda: seconds(plain), rounds)
        return outcome | {"difference": float((model(ensemble, 0.0, 3.0) - plain()).abs().max())}


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.benchmarks.sqg", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a small size, to see that it runs")
    size, rounds = (16, 1) if parser.parse_args().quick else (64, 7)
    print(f"torch {torch.__version__} on {DEVICE}, {torch.get_num_threads()} threads\n")
    print("| `compile` | ours s | plain s | speed-up | median | largest difference K |")
    print("| --- " * 6 + "|")
    for compiled in (True, False):
        found = forecast(size, compiled, rounds)
        times = f"{found['warm']:.3g} | {found['beside']:.3g}"
        ratios = f"{found['beside'] / found['warm']:.3g}× | {found['median']:.3g}×"
        print(f"| {str(compiled).lower()} | {times} | {ratios} | {found['difference']:.1g} |")


if __name__ == "__main__":
    main()
