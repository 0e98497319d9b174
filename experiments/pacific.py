"""Rebuild monthly sea-surface temperature anomalies of the Pacific from a few points.

python -m experiments.pacific pacific_sst.nc [--points 30 100 400]

The file holds sst(time, lat, lon) from January 1970, as NOAA's Climate Prediction Center gives it
and the R package STRbook ships it. Every eighth of the first 320 months is a member. Each month
from 1997 on is a truth, observed with a noise of 0.3 K in random sea cells. The score is the RMSE
of the ensemble mean over the sea, averaged over the months. Each seed draws other cells. "auto"
chooses a half-width anew each month, from that month's observations.
"""

import argparse
from collections import defaultdict

import numpy as np
import pandas as pd
import torch
import xarray as xr

import ensf_lr as da

NOISE, HALF_WIDTHS = 0.3, (None, 1000, 2000, 3000, 4000, 6000, 8000, 12000)


def errors(history: xr.Dataset, seed: int, points: int, every: int = 1) -> dict[str, float]:
    """Return, for each setting, the score of one network."""
    prior = history.isel(time=slice(0, 320, 8))
    grid, rng = da.Grid(prior, member_dim="time"), np.random.default_rng(seed)
    ensemble, found = grid.pack(prior), defaultdict(list)
    methods = {
        f"{width:,} km" if width else "no localization": da.SerialEnSFLR(
            localization=width and da.Localization(grid.coordinates, width)
        )
        for width in HALF_WIDTHS
    }
    lat, lon = grid.coordinates.positions[rng.choice(grid.size, points, replace=False)].T
    observe = grid.observe(lat=lat, lon=lon, std=NOISE)
    for truth in grid.pack(history.sel(time=slice("1997", None)))[seed % every :: every]:
        y = observe(truth) + NOISE * torch.from_numpy(rng.normal(size=points))
        analyses = {name: method(ensemble, y, observe) for name, method in methods.items()}
        table = pd.DataFrame({"lat": lat, "lon": lon, "value": y})
        done = da.analyse(prior, table, member_dim="time", std=NOISE, half_width="auto")
        analyses["auto"] = grid.pack(done.fields)
        for name, members in ({"prior": ensemble} | analyses).items():
            found[name].append(float((members.mean(0) - truth).square().mean().sqrt()))
    return {name: np.mean(months) for name, months in found.items()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("path")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--points", type=int, nargs="+", default=[100])
    parser.add_argument("--every", type=int, default=1, help="give each network every n-th month")
    options = parser.parse_args()
    history = xr.load_dataset(options.path)
    print("| points | half-width | RMSE, K | best and worst network |\n| --- | --- | --- | --- |")
    for points in options.points:
        scores = [errors(history, seed, points, options.every) for seed in range(options.seeds)]
        for name in scores[0]:
            each = [score[name] for score in scores]
            spread = f"{min(each):.3f} to {max(each):.3f}"
            print(f"| {points} | {name} | {np.mean(each):.3f} | {spread} |", flush=True)
