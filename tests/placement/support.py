"""Small ensembles whose cells are perfectly correlated, so that an analysis is known by hand."""

import numpy as np
import pandas as pd
import torch
import xarray as xr

import ensf_lr as da

PLANE = {"lat": np.arange(5.0), "lon": np.arange(10.0, 15)}
OFFSETS = np.linspace(-1, 1, 8) / np.linspace(-1, 1, 8).std(ddof=1)  # mean 0, spread 1


def surface(mean=20.0, **attrs):
    values = (mean + OFFSETS)[:, None, None] + np.zeros((5, 5))
    return xr.Dataset({"sst": (("member", "lat", "lon"), values, attrs)}, PLANE)


def layered(profile, levels, axis="depth", **attrs):
    values = (np.array(profile, float) + OFFSETS[:, None])[..., None, None] + np.zeros((5, 5))
    levels = axis, np.array(levels, float), attrs or {"units": "m", "positive": "down"}
    return xr.Dataset({"temp": (("member", axis, "lat", "lon"), values)}, PLANE | {axis: levels})


def winds(seed=0):
    """Independent u, v and temp on three levels, and sst."""
    random, dims = np.random.default_rng(seed), ("member", "depth", "lat", "lon")
    fields = {name: (dims, 3 + random.normal(size=(8, 3, 5, 5))) for name in ("u", "v", "temp")}
    fields["sst"] = ("member", "lat", "lon"), random.normal(size=(8, 5, 5))
    return xr.Dataset(fields, PLANE | {"depth": [0.0, 10, 20]})


def rows(**columns):
    columns = {"lat": 2.0, "lon": 12.0, "value": 21.0} | columns
    return pd.DataFrame(columns, range(max(np.size(cells) for cells in columns.values())))


def predicted(prior, table, **options):
    """Each member's H of each row, NaN for those that are skipped; and the placed table."""
    grid = da.Grid(prior)
    placed, found = grid.place(table, **{"std": 1} | options), np.full((8, len(table)), np.nan)
    if (each := placed.measurement()).observe is not None:
        found[:, each.row.numpy()] = each.observe(grid.pack(prior)).detach().numpy()
    return found, placed


class Speed(torch.nn.Module):
    def forward(self, x):
        return x.square().sum(-1).sqrt()
