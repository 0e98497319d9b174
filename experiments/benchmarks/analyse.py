"""Time and peak memory of the whole `ensf-lr analyse` command on a global ocean, with one thread.

python -m experiments.benchmarks.analyse [--large] [OVERRIDE ...]

There are 40 member files on a grid of one degree, 20,000 observations and a half-width of 250 km.
The members and the truth are sums of random waves. `--large` instead streams up to 10⁷ values a
member within 1 GiB, and needs 5 GB of disk. A first, small run fills the kernel cache.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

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
    """Write the members, and a table of which every tenth row is withheld."""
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
    for number, across in enumerate(patterns(*cells)[1:]):
        temp = np.einsum("mlc,mc->lc", upright, across).reshape(levels, len(lat), len(lon))
        member = grid.assign(temp=(("level", "lat", "lon"), temp))
        member.to_netcdf(folder / "prior" / f"member{number}.nc")

    table = pd.DataFrame({"lat": np.degrees(np.arcsin(rng.uniform(-1, 1, observations)))})
    table["lon"] = rng.uniform(0, 360, observations)
    table["depth"] = rng.uniform(0, 0.98, observations) * floor(table.lat, table.lon)
    truth = (patterns(table.lat.values, table.lon.values)[0] * modes(table.depth.values)).sum(0)
    table = table.assign(temp=truth + 0.3 * rng.normal(size=observations), truth=truth)
    table.assign(use=table.index % 10 > 0).to_csv(folder / "profiles.csv", index=False)


def run_case(folder: Path, option: str, overrides: list[str]) -> str:
    """Return the figures of one command: a row of the table."""
    arguments = [
        *(RANKS if option == "two ranks" else []),
        *("-m", "ensf_lr", "analyse", "data.ensemble=prior", "data.observations=profiles.csv"),
        *("observation.std=0.3", "localization.half_width=250", "figure=false"),
        *("hydra.run.dir=out", *([option] if "=" in option else []), *overrides),
    ]
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    log, began = folder / "log", time.perf_counter()
    with log.open("w") as said:
        process = subprocess.Popen(
            [sys.executable, *arguments], cwd=folder, env=one_thread, stdout=said, stderr=said
        )
        _, failed, usage = os.wait4(process.pid, 0)
    seconds = time.perf_counter() - began
    if failed:
        raise RuntimeError(log.read_text())
    metrics = json.loads((folder / "out" / "metrics.json").read_text())
    shutil.rmtree(folder / "out")
    peak = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    size, error = metrics["state_size"] * MEMBERS * 4 / 2**20, metrics["withheld"]["posterior_rmse"]
    cpu = usage.ru_utime + usage.ru_stime
    return f"{size:,.0f} | {option} | {seconds:.1f} | {cpu:.1f} | {peak:,.0f} | {error:.3f}"


def main(large: bool, overrides: list[str]) -> None:
    print("| levels | ensemble, MiB | option | seconds | CPU seconds | peak MiB | withheld RMSE |")
    print("| --- " * 7 + "|")
    for (levels, terrain), options in {(2, False): [], **(LARGE if large else USUAL)}.items():
        with tempfile.TemporaryDirectory() as folder:
            # A process inherits its parent's peak, so this one must stay small.
            with ProcessPoolExecutor(1, get_context("spawn")) as writer:
                count = OBSERVATIONS if options else 100
                writer.submit(write_case, Path(folder), levels, terrain, count).result()
            for option in options or [""]:
                figures = run_case(Path(folder), option, overrides)
                if options:
                    print(f"| {levels}{', terrain-following' * terrain} | {figures} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--large", action="store_true")
    parser.add_argument("overrides", nargs="*")
    main(**vars(parser.parse_args()))
