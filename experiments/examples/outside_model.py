"""A stand-in for a model that knows nothing of ensf_lr: dye that drifts round a channel.

python outside_model.py start FOLDER           members in FOLDER, and stations.csv here
python outside_model.py FILE ... FOLDER        advance each file by a day, into FOLDER
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

X, MEMBERS, DAYS, NOISE = np.arange(0.0, 600, 10), 20, 10, 0.1


def advance(dye):
    moved = np.roll(dye, 3)
    return 0.9 * moved + 0.05 * (np.roll(moved, 1) + np.roll(moved, -1))


def start(folder):
    rng = np.random.default_rng(0)
    waves = np.exp(2j * np.pi * np.outer(range(1, 7), X) / 600)
    truth, *members = np.exp(0.2 * (rng.normal(size=(MEMBERS + 1, 6, 2)) @ [1, 1j] @ waves).real)
    for number, dye in enumerate(members):
        state = xr.Dataset({"dye": ("x", dye)}, {"x": ("x", X, {"units": "km", "period": 600})})
        state.to_netcdf(folder / f"member_{number}.nc")
    days = []
    for day in range(1, DAYS + 1):
        truth, x = advance(truth), rng.uniform(0, 600, 12)
        dye = np.interp(x, X, truth, period=600) + NOISE * rng.normal(size=12)
        days.append(pd.DataFrame({"time": day, "x": x, "dye": dye, "use": np.arange(12) < 6}))
    pd.concat(days).to_csv("stations.csv", index=False)


def main(*sources, folder):
    folder.mkdir(parents=True, exist_ok=True)
    if sources == ("start",):
        return start(folder)
    for path in map(Path, sources):
        state = xr.load_dataset(path)
        state["dye"].values = advance(state["dye"].values)
        state.to_netcdf(folder / path.name)
    return None


if __name__ == "__main__":
    main(*sys.argv[1:-1], folder=Path(sys.argv[-1]))
