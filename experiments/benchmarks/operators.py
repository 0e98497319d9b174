"""Time a serial cycle whose observations each read three components, beside the elementwise arctan.

The setting is that of `nl96_small` with `compile=false`, once the filter follows the truth.
"""

import argparse
import time
from collections.abc import Iterator
from statistics import median

import torch
from torch import Tensor, nn

import ensf_lr as da
from ensf_lr.observations.neighbourhood import WeightedSum, with_neighbours
from experiments.benchmarks.measure import DEVICE, in_new_process, peak_bytes

_WEIGHTS = [0.25, 0.5, 0.25]
_SETTLING = 4  # cycles that are not timed


class Convolution(nn.Module):
    """One of the two operators as a user would write it: a module of the whole state."""

    def __init__(self, radiance: bool) -> None:
        super().__init__()
        self.radiance = radiance
        self.mean = nn.Conv1d(1, 1, 3, stride=4, padding=1, padding_mode="circular", bias=False)
        self.mean.weight.data[:] = torch.tensor(_WEIGHTS)

    def forward(self, x: Tensor) -> Tensor:
        terms = (x / 2).tanh() if self.radiance else x
        mean = self.mean(terms.reshape(-1, 1, x.shape[-1])).reshape(*x.shape[:-1], -1)
        return mean if self.radiance else mean.atan()


def observations(dim: int) -> dict[str, da.ObservationModel]:
    centres = torch.arange(0, dim, 4)
    mean = WeightedSum(_WEIGHTS, after=da.Arctan())
    radiance = WeightedSum(_WEIGHTS, before=nn.Tanh(), scale=0.5)
    operators = {
        "arctan": (da.Arctan(), centres),
        "`arctan_of_mean`": with_neighbours(mean, centres, [-1, 0, 1], dim),
        "`radiance`": with_neighbours(radiance, centres, [-1, 0, 1], dim),
        "the arctan of a `Conv1d`": (Convolution(radiance=False), None),
        "a `Conv1d` of tanh": (Convolution(radiance=True), None),
    }
    return {name: da.ObservationModel(*each, std=0.01) for name, each in operators.items()}


def cycles(observe: da.ObservationModel, dim: int) -> Iterator[float]:
    """Yield the seconds of each cycle: CPU seconds, unless it runs on a GPU."""
    torch.manual_seed(0)
    model, observe = da.Lorenz96(dim).to(DEVICE), observe.to(DEVICE)
    tuned = {"guard_penalty": 3, "shrinkage": 8, "climatological_std": 3.6}
    method = da.SerialEnSFLR(localization=da.Localization(model.coordinates, 14), **tuned)
    truth = model(3 * torch.randn(dim, device=DEVICE), 0.0, 2.0)
    ensemble = truth + 0.1 * torch.randn(40, dim, device=DEVICE)
    truth = truth + 0.1 * torch.randn_like(truth)
    inflated = da.Inflated(method, 1.02).to(DEVICE)
    run = da.Assimilation(model, observe, inflated, ensemble, start_time=0.0, compile=False)
    clock = time.process_time if DEVICE.type == "cpu" else time.perf_counter
    while True:
        truth = model(truth, 0.0, 0.2)
        y, start = observe.sample(truth), clock()
        run.step(run.time + 0.2, y)
        run.flush()
        yield clock() - start


@torch.no_grad()
def timed(dim: int, count: int, only: str | None = None) -> tuple[dict[str, float], int]:
    """Return the median seconds of each operator, which take turns, and the peak of memory."""
    with da.compilation(False):
        runs = {k: cycles(v, dim) for k, v in observations(dim).items() if only in (None, k)}
        turns = [[next(run) for run in runs.values()] for _ in range(_SETTLING + count)]
    return dict(
        zip(runs, map(median, zip(*turns[_SETTLING:], strict=True)), strict=True)
    ), peak_bytes()


def main() -> None:
    parser = argparse.ArgumentParser(
        "python -m experiments.benchmarks.operators", description=__doc__
    )
    parser.add_argument("--quick", action="store_true", help="without d = 100,000")
    options = parser.parse_args()
    small, large = in_new_process(timed, 40, 30)[0], in_new_process(timed, 10**4, 3)[0]
    print(
        "| operator | s at d = 40 | × arctan | s at d = 10,000 | × arctan |\n" + "| --- " * 5 + "|"
    )
    for name in small:
        cells = (f"{each[name]:.3g} | {each[name] / each['arctan']:.2f}" for each in (small, large))
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    if not options.quick:
        print(f"\n| d, for {name} | s | peak MiB |\n" + "| --- " * 3 + "|")
        for dim in 10**4, 3 * 10**4, 10**5:
            seconds, peak = in_new_process(timed, dim, 1, name)
            print(f"| {dim:,} | {seconds[name]:.3g} | {peak >> 20} |", flush=True)


if __name__ == "__main__":
    main()
