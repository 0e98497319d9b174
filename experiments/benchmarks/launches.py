"""What a serial analysis asks of a GPU, counted on the tests' simulated device. No GPU is needed.

python -m experiments.benchmarks.launches
"""

from typing import Any
from unittest import mock

import ensf_lr as da
from ensf_lr.cycle import stepping
from experiments.configs import setup_of
from tests.simulated_device import DEVICE, simulated_device

CASES = {
    "`nl96_small`": ["experiment=nl96_small"],
    "`sqg`": ["experiment=sqg"],
    "`sqg`, 40 members": ["experiment=sqg", "ensemble.size=40"],
    "`nl96_small`, d = 20,000": ["experiment=nl96_small", "dynamics.dim=20000"],
}


def counted(*overrides: str, cycles: int = 4) -> list[tuple[int, int]]:
    """Return the launches and the waits of each analysis of a run, inflation included."""
    _, setup = setup_of(*overrides, f"twin.cycles={cycles}", "score.last=1", "device=cpu")
    found: list[tuple[int, int]] = []
    run_filter = stepping.run_filter

    def counting(*arguments: Any) -> Any:
        counts.clear()
        with da.compilation("auto"):
            analysis = run_filter(*arguments)
        found.append((counts.launches.total(), counts.waits.total()))
        return analysis

    measurements = list(setup.measurements.starting_at(0))
    with simulated_device() as counts, mock.patch.object(stepping, "run_filter", counting):
        model, observe, method = (part.to(DEVICE) for part in setup[:3])
        ensemble = setup.ensemble.to(DEVICE)
        run = da.Assimilation(model, observe, method, ensemble, start_time=0.0, compile=False)
        for measurement in measurements:
            run.step(measurement.time, measurement.y, observe=measurement.observe)
    return found


def main() -> None:
    print("| run | first analysis: launches | waits | later ones, at most: launches | waits |")
    print("| --- " * 5 + "|")
    for name, overrides in CASES.items():
        first, *later = counted(*overrides)
        figures = *first, *map(max, zip(*later, strict=True))
        print(f"| {name} | {' | '.join(f'{figure:,}' for figure in figures)} |", flush=True)


if __name__ == "__main__":
    main()
