"""Rebuild the Pacific's sea-surface temperature in the El Niño winter of 1997/98 from 20 points.

The anomalies of 50 winters come with the package `eofs`. Those before 1997 are the ensemble.
"""

import numpy as np
import xarray as xr
from eofs.examples import example_data_path

import ensf_lr as da

winters = xr.load_dataset(example_data_path("sst_ndjfm_anom.nc"))
prior = winters.sel(time=slice(None, "1996"))
grid = da.Grid(prior, member_dim="time")
ensemble, truth = grid.pack(prior), grid.pack(winters.sel(time="1998"))[0]

rng = np.random.default_rng(0)
lat, lon = grid.coordinates.positions[rng.choice(grid.size, 20, replace=False)].T
observe = grid.observe("sst", lat=lat, lon=lon, std=0.2)
y = observe(truth).numpy() + 0.2 * rng.normal(size=20)

method = da.SerialEnSFLR(localization=da.Localization(grid.coordinates, half_width=6000))
analysis = grid.unpack(method(ensemble, y, observe))

for name, fields in (("prior", prior), ("analysis", analysis)):
    error = fields.sst.mean("time") - grid.unpack(truth).sst
    print(f"{name} RMSE {np.sqrt((error**2).mean()):.2f} K")
