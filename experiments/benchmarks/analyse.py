"""Time and peak memory of `ensf-lr analyse` on a global grid, and on a tenth of it.

python -m experiments.benchmarks.analyse [OVERRIDE ...]

Each case runs the whole command in a new process, after a first run that fills the kernel cache.
The small case has a tenth of the cells and of the observations, and each observation reaches as
many cells as in the large one.
"""

import io
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import redirect_stderr, redirect_stdout
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import xarray as xr

MEMBERS, DEPTHS, HALF_WIDTH = 40, [5.0, 25, 50, 100, 200], 500
CASES = {"114 × 57 × 5": (114, 57, 2_000), "360 × 180 × 5": (360, 180, 20_000)}


def write_case(folder: Path, columns: int, rows: int, observations: int) -> None:
    """Members and a truth of random waves, and noisy observations of the truth."""
    rng = np.random.default_rng(0)
    lon, lat = np.arange(columns) * 360 / columns, (np.arange(rows) + 0.5) * 180 / rows - 90
    waves = rng.normal(size=(200, 4)) * [*[rows / 15] * 3, 0.01]
    shares = rng.normal(size=(MEMBERS + 1, 200)).astype("f4") / 10
    phases = rng.uniform(0, 2 * np.pi, (200, 1))

    def states(lat, lon, depth):
        lat, lon = np.radians(lat), np.radians(lon)
        place = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat), depth + 0 * lat
        return shares @ np.cos(waves @ np.reshape(place, (4, -1)) + phases).astype("f4")

    cells = np.meshgrid(lat, lon, indexing="ij")
    members = np.stack([states(*cells, depth)[1:] for depth in DEPTHS], axis=1)
    field = ("member", "depth", "lat", "lon"), members.reshape(MEMBERS, len(DEPTHS), rows, columns)
    coords = {"depth": DEPTHS, "lat": lat, "lon": lon}
    xr.Dataset({"temp": field}, coords).to_netcdf(folder / "prior.nc")
    points = {
        "lat": np.degrees(np.arcsin(rng.uniform(-1, 1, observations))),
        "lon": rng.uniform(-180, 180, observations),
        "depth": rng.uniform(DEPTHS[0], DEPTHS[-1], observations),
    }
    values = states(**points)[0] + 0.3 * rng.normal(size=observations)
    pd.DataFrame({**points, "temp": values}).to_csv(folder / "profiles.csv", index=False)


def run_case(arguments: list[str]) -> tuple[float, float, int]:
    """Return the seconds, the CPU seconds and the peak bytes, all beyond those of the imports."""
    import matplotlib.backends.backend_agg  # noqa: F401

    import ensf_lr.app.commands.analyse_files
    import ensf_lr.plotting.maps  # noqa: F401
    from ensf_lr import SerialEnSFLR  # noqa: F401
    from ensf_lr.app.cli import run_command

    idle, began, used = psutil.Process().memory_info().rss, time.perf_counter(), time.process_time()
    with redirect_stdout(io.StringIO()), redirect_stderr(io.StringIO()) as errors:
        if run_command(["analyse", *arguments]):
            raise RuntimeError(errors.getvalue())
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit - idle
    return time.perf_counter() - began, time.process_time() - used, peak


def in_new_process(function, *arguments):
    # A process inherits its parent's peak, so this one must stay small.
    with ProcessPoolExecutor(1, get_context("spawn")) as process:
        return process.submit(function, *arguments).result()


def main(overrides: list[str]) -> None:
    print("| grid | observations | seconds | CPU seconds | peak MiB | in ensembles |")
    print("| --- | --- | --- | --- | --- | --- |")
    results = []
    for name, (columns, rows, observations) in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            in_new_process(write_case, Path(folder), columns, rows, observations)
            arguments = [
                f"data.ensemble='{folder}/prior.nc'",
                f"data.observations='{folder}/profiles.csv'",
                f"hydra.run.dir='{folder}/out'",
                "observation.std=0.3",
                f"localization.half_width={{horizontal: {HALF_WIDTH * 180 / rows}, depth: 100}}",
                *overrides,
            ]
            if not results:
                in_new_process(run_case, arguments)
            results.append(in_new_process(run_case, arguments))
        seconds, cpu, peak = results[-1]
        ensembles = peak / (4 * MEMBERS * len(DEPTHS) * rows * columns)
        figures = f"{seconds:.1f} | {cpu:.1f} | {peak / 2**20:.0f} | {ensembles:.1f}"
        print(f"| {name} | {observations:,} | {figures} |", flush=True)
    ratios = " | ".join(f"{large / small:.1f}" for small, large in zip(*results, strict=True))
    print(f"| ratio | 10 | {ratios} | |")


if __name__ == "__main__":
    main(sys.argv[1:])
