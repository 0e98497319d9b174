"""Time and peak memory of the whole `ensf-lr analyse` command on a global ocean, with one thread.

python -m experiments.benchmarks.analyse [--large] [--repeats N] [OVERRIDE ...]

There are 40 member files on a grid of one degree, 20,000 observations and a half-width of 250 km.
The members and the truth are sums of random waves. The commands of one problem take turns, and the
fastest of each counts. Ratios are to the first row with as many levels. `--large` instead streams
up to 10⁷ values a member within 1 GiB, and needs 6 GB of disk. A small first run fills the cache of
kernels.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

MEMBERS, OBSERVATIONS, WAVES, MODES, DEEPEST = 40, 20_000, 500, 4, 1000.0
RANKS = [
    *("-m", "torch.distributed.run", "--nproc-per-node=2"),
    *("--master-addr=127.0.0.1", "--local-addr=127.0.0.1"),
]
# For each number of levels, and whether they follow the terrain: the options of its runs.
USUAL = {
    (5, False): ["", "localization.half_width=auto"],
    (50, False): ["", "max_memory=300MiB", "two ranks"],
    (50, True): ["", "max_memory=300MiB"],
}
LARGE = {(levels, False): ["max_memory=1GiB"] for levels in (39, 78, 155)}


def write_case(folder: Path, levels: int, terrain: bool, observations: int = OBSERVATIONS) -> None:
    """Write the members, the truth and the table."""
    import numpy as np
    import pandas as pd
    import xarray as xr

    rng = np.random.default_rng(0)
    waves, phases = rng.normal(size=(WAVES, 3)) * 6371 / 300, rng.uniform(0, 2 * np.pi, (WAVES, 1))
    shares = (rng.normal(size=(MEMBERS + 1, MODES, WAVES)) / np.sqrt(WAVES)).astype("f4")

    def patterns(lat, lon):
        lat, lon = np.radians(lat).ravel(), np.radians(lon).ravel()
        places = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        return shares @ np.cos((waves @ places + phases).astype("f4"))

    def modes(depth):
        return np.stack([np.cos(k * depth / DEEPEST) / (1 + k / 2) for k in range(MODES)]).astype(
            "f4"
        )

    def floor(lat, lon):
        return DEEPEST * (1 - 0.4 * terrain * np.sin(np.radians(3 * lat + 2 * lon)) ** 2)

    lat, lon, share = np.arange(-89.5, 90), np.arange(360.0), np.linspace(0, 1, levels)
    cells = np.meshgrid(lat, lon, indexing="ij")
    grid = xr.Dataset(coords={"lat": lat, "lon": lon})
    if terrain:
        formula = {"formula_terms": "sigma: level eta: zeta depth: h", "positive": "up"}
        grid["level"] = "level", -share, {"standard_name": "ocean_sigma_coordinate", **formula}
        grid["h"] = ("lat", "lon"), floor(*cells), {"units": "m"}
        grid["zeta"] = 0 * grid.h
    else:
        grid["level"] = "level", DEEPEST * share, {"units": "m", "positive": "down"}
    upright = modes(share[:, None] * floor(*cells).ravel())
    (folder / "prior").mkdir(parents=True)
    for number, across in enumerate(patterns(*cells)):
        temp = np.einsum("mlc,mc->lc", upright, across).reshape(levels, len(lat), len(lon))
        member = grid.assign(temp=(("level", "lat", "lon"), temp))
        member.to_netcdf(folder / (f"prior/member{number}.nc" if number else "truth.nc"))

    table = pd.DataFrame({"lat": np.degrees(np.arcsin(rng.uniform(-1, 1, observations)))})
    table["lon"] = rng.uniform(0, 360, observations)
    table["depth"] = rng.uniform(0, 0.98, observations) * floor(table.lat, table.lon)
    truth = (patterns(table.lat.values, table.lon.values)[0] * modes(table.depth.values)).sum(0)
    table = table.assign(temp=truth + 0.3 * rng.normal(size=observations))
    table.to_csv(folder / "profiles.csv", index=False)


class Figures(NamedTuple):
    seconds: float
    cpu_seconds: float
    peak: float
    ensemble: float
    rmse: float


def run_case(inputs: Path, option: str, overrides: list[str], python: str) -> Figures:
    """Run one command on the `prior` and the table in a folder."""
    table = [f"data.observations={inputs / 'profiles.csv'}", "observation.std=0.3"]
    if (sequence := inputs / "obs_seq.out").exists():
        table = [f"data.observations={sequence}", "+data.types={RADIOSONDE_TEMPERATURE: temp}"]
    arguments = [
        *(RANKS if option == "two ranks" else []),
        *("-m", "ensf_lr", "analyse", f"data.ensemble={inputs / 'prior'}", *table),
        *("localization.half_width=250", "figure=false", "hydra.run.dir=out"),
        *([option] if "=" in option else []),
        *overrides,
    ]
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryFile("w+") as log:
        began = time.perf_counter()
        process = subprocess.Popen(
            [python, *arguments], cwd=folder, env=one_thread, stdout=log, stderr=log
        )
        _, failed, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        if failed:
            log.seek(0)
            raise RuntimeError(log.read())
        metrics = json.loads(Path(folder, "out", "metrics.json").read_text())
        error = in_new_process(error_of, Path(folder, "out", "analysis"), inputs / "truth.nc")
    peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    size = metrics["state_size"] * MEMBERS * 4 / 2**20
    return Figures(seconds, usage.ru_utime + usage.ru_stime, peak, size, error)


def error_of(analysis: Path, truth: Path) -> float:
    """Return the RMSE of the members' mean."""
    import netCDF4

    def read(path):
        with netCDF4.Dataset(path) as file:
            return file["temp"][:].data

    return float(((sum(map(read, analysis.iterdir())) / MEMBERS - read(truth)) ** 2).mean() ** 0.5)


def in_new_process(function, *arguments):
    """A command inherits this process's peak of memory, so this one must stay small."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main(large: bool, repeats: int, against: str | None, inputs: str | None, overrides: list[str]):
    heads = "levels", "ensemble, MiB", "option", "seconds", "ratio", "CPU seconds", "peak MiB"
    print(f"| {' | '.join(heads)} | ratio | RMSE |\n" + "| --- " * 9 + "|")
    first: dict[int, Figures] = {}
    for (levels, terrain), options in {(2, False): [""], **(LARGE if large else USUAL)}.items():
        commands = [(option, sys.executable) for option in options]
        if against and not (terrain or large):
            commands.append(("the other installation", against))
        with tempfile.TemporaryDirectory() as folder:
            case = Path(inputs.format(levels=levels) if inputs else folder).absolute()
            if terrain or not (case / "prior").exists():
                case, count = Path(folder), 100 if levels == 2 else OBSERVATIONS
                in_new_process(write_case, case, levels, terrain, count)
            turns = [
                [run_case(case, option, overrides, python) for option, python in commands]
                for _ in range(1 if levels == 2 else repeats)
            ]
        for (option, _), *runs in zip(commands, *turns, strict=True) if levels > 2 else ():
            own = min(runs)
            base = first.setdefault(0 if large else levels, own)
            print(
                f"| {levels}{', terrain-following' * terrain} | {own.ensemble:,.0f} | {option} "
                f"| {own.seconds:.1f} | {own.seconds / base.seconds:.2f} | {own.cpu_seconds:.1f} "
                f"| {own.peak:,.0f} | {own.peak / base.peak:.2f} | {own.rmse:.3f} |",
                flush=True,
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--large", action="store_true")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--against", help="the Python of another installation, to time in turns")
    parser.add_argument(
        "--inputs", help="folders such as global{levels}, with prior/, truth.nc and obs_seq.out"
    )
    parser.add_argument("overrides", nargs="*")
    main(**vars(parser.parse_args()))
