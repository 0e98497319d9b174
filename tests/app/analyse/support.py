"""Small ensembles and tables, and `ensf-lr analyse` in this process."""

from functools import cache

import numpy as np
import pandas as pd
import xarray as xr
from hydra import compose, initialize_config_dir
from omegaconf import OmegaConf

from ensf_lr.app.commands.analyse import analyse_files, analysis_job
from ensf_lr.app.config import CONF
from ensf_lr.errors import naming_config_keys

USUAL = ("data.ensemble=prior.nc", "data.observations=obs.csv", "observation.std=0.3")


@cache
def defaults(*choice):
    with initialize_config_dir(str(CONF), version_base="1.3"):
        return OmegaConf.to_container(
            compose("analyse", [*USUAL, *choice, "figure=false", "compile=false"])
        )


def analyse(folder, *overrides, output="out"):
    """Hydra takes longer than a small analysis, so it only chooses the filter."""
    choice = [override for override in overrides if override.startswith("filter=")]
    config = OmegaConf.create(defaults(*choice))
    config.merge_with_dotlist([override for override in overrides if override not in choice])
    with naming_config_keys():
        return analyse_files(analysis_job(config, overrides, str(folder / output), str(folder)))


def sea(members=8):
    """Temperature at the surface and below it, across the date line, with an island."""
    rng = np.random.default_rng(0)
    lat, lon = np.arange(20.0, -21, -10), np.arange(160.0, 211, 10)
    shape = members, 2, len(lat), len(lon)
    temp = 15 + rng.normal(size=(members, 1, 1, 1)) + 0.5 * rng.normal(size=shape)
    temp[..., 1:3, 1:3] = np.nan
    variables = {
        "sst": (("lat", "lon", "member"), temp[:, 0].transpose(1, 2, 0) + 1, {"units": "degC"}),
        "temp": (("member", "depth", "lat", "lon"), temp),
        "floor": (("lat", "lon"), rng.uniform(size=shape[2:])),
        "steps": ("member", np.arange(members, dtype="i4")),
    }
    depth = "depth", [5.0, 50], {"units": "m", "positive": "down"}
    return xr.Dataset(variables, {"lat": lat, "lon": lon, "depth": depth}, {"title": "sea"})


def buoys(**columns):
    rows = {
        "lat": [-15, 12, 18, 5, 60, 0, np.nan],
        "lon": [-165, 205, 195, 175, 180, 200, 200],
        "sst": [17, 17.5, 17, 17, 17, np.nan, 17],
        "use": [True, True, False, True, True, True, True],
    }
    return pd.DataFrame(rows | columns)


def write_members(folder, prior, name="member_{}.nc"):
    for k in range(prior.sizes["member"]):
        path = folder / "members" / name.format(k + 5)
        path.parent.mkdir(parents=True, exist_ok=True)
        prior.isel(member=k).to_netcdf(path)


def outcomes(folder):
    return pd.read_csv(folder / "out" / "observations.csv")
