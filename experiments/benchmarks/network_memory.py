"""The peak memory of a network's forecast, as `batch` and the ensemble grow."""

import argparse

import torch
from torch import nn

import ensf_lr as da
from experiments.benchmarks.measure import DEVICE, in_new_process, peak_bytes, seconds

CHANNELS, HISTORY, WIDTH = 2, 2, 128


def forecast(members: int, batch: int | None, size: int) -> tuple[float, float, float]:
    """Return the MiB of the ensemble, the peak MiB beyond the imports, and one step's seconds."""
    network = nn.Sequential(
        nn.Flatten(1, 2),
        *(nn.Conv2d(HISTORY * CHANNELS, WIDTH, 3, padding=1), nn.GELU()),
        nn.Conv2d(WIDTH, CHANNELS, 3, padding=1),
    )
    shape = CHANNELS, size, size
    model = da.from_torch(step=network, shape=shape, history=HISTORY, batch=batch).to(DEVICE)
    ensemble = torch.randn(members, HISTORY * CHANNELS * size**2, device=DEVICE)
    with torch.no_grad():
        elapsed = seconds(lambda: model(ensemble, 0, 1))
    return ensemble.nbytes / 2**20, peak_bytes() / 2**20, elapsed


def main() -> None:
    name = "python -m experiments.benchmarks.network_memory"
    parser = argparse.ArgumentParser(name, description=__doc__)
    parser.add_argument("--size", type=int, default=128, help="cells along each side")
    size = parser.parse_args().size
    print(
        f"{HISTORY} times of {CHANNELS} × {size} × {size}, {WIDTH} hidden channels, on {DEVICE}\n"
    )
    print("| members | batch | ensemble, MiB | peak, MiB | seconds |\n" + "| --- " * 5 + "|")
    for members, batch in ((64, None), (64, 16), (64, 4), (64, 1), (256, 4)):
        held, peak, elapsed = in_new_process(forecast, members, batch, size)
        row = members, batch or "all", f"{held:.0f}", f"{peak:.0f}", f"{elapsed:.1f}"
        print(f"| {' | '.join(map(str, row))} |", flush=True)


if __name__ == "__main__":
    main()
